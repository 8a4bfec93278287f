// Runs the markup of explorer.py. A user's text goes in as text nodes alone.
(async () => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const { points, demand } = data;
  const unpack = (text) => {
    const bytes = Uint8Array.from(atob(text), (char) => char.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  };
  const values = new Float64Array(await unpack(data.schedules));
  const width = data.header.length - 1;
  let kept = data.first;
  let shown = kept;

  const least = (numbers) => numbers.reduce((a, b) => Math.min(a, b), Infinity);
  const most = (numbers) => numbers.reduce((a, b) => Math.max(a, b), -Infinity);
  const titleOf = (place) => data.titles[place] ?? `solution ${place + 1}`;
  const shortened = (name) => (name.length > 18 ? `${name.slice(0, 17)}\u2026` : name);
  const placeOfLeast = (numbers) => numbers.indexOf(least(numbers));
  const rounded = (value, digits) => value.toLocaleString("en-US", { maximumSignificantDigits: digits });
  const number = (value) => Math.abs(value) < 1e4
    ? rounded(value, 7)
    : value.toLocaleString("en-US", { minimumFractionDigits: 2, maximumFractionDigits: 2 });

  function add(parent, name, attributes = {}, text = "") {
    const child = document.createElementNS(parent.namespaceURI, name);
    for (const [key, value] of Object.entries(attributes)) child.setAttribute(key, value);
    child.textContent = text;
    return parent.appendChild(child);
  }

  function rowOf(place, period) {
    const start = (place * demand.length + period) * width;
    return values.subarray(start, start + width);
  }

  // Draws an axis for `numbers` between two coordinates, and returns its scale.
  function axis(svg, numbers, [from, to], isUpright, at, title, leastStep = 0) {
    const low = least(numbers);
    const span = most(numbers) - low || 1;
    const scale = (value) => from + ((value - low) / span) * (to - from);
    const decade = 10 ** Math.floor(Math.log10(span / 5));
    const step = Math.max(leastStep, decade * [1, 2, 5, 10].find((factor) => span / (factor * decade) <= 6));
    for (let count = 0; count < 8; count++) {
      const tick = (Math.ceil(low / step) + count) * step;
      if (tick > low + span) break;
      const place = isUpright ? { x: at - 8, y: scale(tick) + 4 } : { x: scale(tick), y: at + 18 };
      add(svg, "text", { ...place, "text-anchor": isUpright ? "end" : "middle" }, rounded(tick, 10));
    }
    const middle = (from + to) / 2;
    const transform = isUpright ? `translate(14 ${middle}) rotate(-90)` : `translate(${middle} ${at + 38})`;
    add(svg, "text", { transform, "text-anchor": "middle" }, title);
    add(svg, "path", { d: isUpright ? `M${at} ${from}V${to}` : `M${from} ${at}H${to}`, stroke: "#55626f" });
    return scale;
  }

  // The lowest price at which some cleaner solution pays; infinite for the cleanest.
  function nextPrice(place) {
    const [cost, emission] = points[place];
    return least(points.map(([dearer, cleaner]) => (cleaner < emission ? (dearer - cost) / (emission - cleaner) : Infinity)));
  }

  function showFacts() {
    const facts = data.objectives.map((title, m) => [title, number(points[shown][m])]);
    if (data.emissionUnit) {
      const price = nextPrice(shown);
      facts.push([`price of the next ${data.emissionUnit} avoided ($)`, price < Infinity ? rounded(price, 4) : "none is cleaner"]);
    }
    byId("facts").replaceChildren();
    for (const [title, value] of facts) {
      const pair = add(byId("facts"), "div");
      add(pair, "dt", {}, title);
      add(pair, "dd", {}, value);
    }
  }

  // The outputs of each unit, or of each value of the chosen label.
  function groups() {
    const { texts, colours } = data.groupings[byId("group").selectedIndex];
    const names = [...new Set(texts)];
    const layer = (name, place) => ({ name: name || "(none)", colour: colours[place], outputs: demand.map(() => 0), highest: 0 });
    const layers = new Map(names.map((name, place) => [name, layer(name, place)]));
    texts.forEach((text, unit) => (layers.get(text).highest += data.highest[unit]));
    demand.forEach((_, period) => {
      const row = rowOf(shown, period);
      texts.forEach((text, unit) => (layers.get(text).outputs[period] += row[unit]));
    });
    return [...layers.values()];
  }

  // The layers keep the order of the first solution. If they are many, the smallest are joined.
  let layerOrder = null;
  function layersOf(all) {
    const energy = all.map(({ outputs }) => outputs.reduce((sum, output) => sum + Math.abs(output), 0));
    layerOrder ??= all.map((_, place) => place).sort((a, b) => energy[b] - energy[a]);
    const layers = layerOrder.map((place) => all[place]);
    if (layers.length <= data.mostLayers) return layers;
    const rest = layers.splice(data.mostLayers - 1);
    const outputs = demand.map((_, period) => rest.reduce((sum, layer) => sum + layer.outputs[period], 0));
    return [...layers, { name: `${rest.length} others`, colour: "#9aa5b1", outputs }];
  }

  // For a single period. Behind each bar lies the most that it could be. The joined rest is only a figure.
  function showBars(layers) {
    const svg = byId("stack");
    const bottom = 6 + 22 * layers.length;
    const bars = layers.filter((layer) => "highest" in layer);
    svg.replaceChildren();
    svg.setAttribute("viewBox", `0 0 900 ${bottom + 45}`);
    const ends = bars.flatMap(({ outputs, highest }) => [0, outputs[0], Math.min(highest, 2 * most(demand))]);
    const x = axis(svg, ends, [230, 870], false, bottom, "output (MW), and in grey its upper limit");
    layers.forEach(({ name, colour, outputs: [output], highest }, place) => {
      const y = 4 + 22 * place;
      const bar = (to, fill) => add(svg, "path", { d: `M${x(0)} ${y}H${Math.min(x(to), 900)}v16H${x(0)}Z`, fill });
      if (place < bars.length) {
        bar(highest, "#e9edf1");
        bar(output, colour);
      }
      add(svg, "text", { x: 0, y: y + 13 }, shortened(name));
      add(svg, "text", { x: 218, y: y + 13, "text-anchor": "end" }, output.toFixed(1).replace(/^-(?=0\.0$)/, ""));
    });
  }

  function showStack(layers) {
    const svg = byId("stack");
    const [above, below] = [demand.map(() => 0), demand.map(() => 0)];
    const bars = layers.map(({ outputs }) => outputs.map((output, period) => {
      const ends = output < 0 ? below : above;
      return [ends[period], (ends[period] += output)];
    }));
    const bottom = Math.max(255, 19 * layers.length);
    svg.replaceChildren();
    svg.setAttribute("viewBox", `0 0 900 ${bottom + 45}`);
    const x = axis(svg, [0.5, demand.length + 0.5], [95, 740], false, bottom, "period", 1);
    const y = axis(svg, [...above, ...below, ...demand], [bottom, 10], true, 95, "output (MW)");
    const across = (period, level) => `M${x(period + 0.5)} ${y(level)}H${x(period + 1.5)}`;
    layers.forEach(({ name, colour }, place) => {
      const d = bars[place].map(([from, to], period) => `${across(period, from)}V${y(to)}H${x(period + 0.5)}Z`).join("");
      add(add(svg, "path", { d, fill: colour }), "title", {}, name);
      const height = 12 + 19 * (layers.length - place);
      add(svg, "rect", { x: 752, y: height, width: 12, height: 12, fill: colour });
      add(svg, "text", { x: 770, y: height + 11 }, shortened(name));
    });
    add(svg, "path", { d: `${demand.map((load, period) => across(period, load)).join("")}M752 18h12`, stroke: "#000", "stroke-width": 2 });
    add(svg, "text", { x: 770, y: 23 }, "demand");
  }

  function showTable(all) {
    const table = byId("outputs");
    table.replaceChildren();
    if (!byId("details").open) return;
    const head = add(table, "tr");
    for (const title of ["period", ...all.map(({ name }) => name)]) add(head, "th", { scope: "col" }, title);
    demand.forEach((_, period) => {
      const line = add(table, "tr");
      for (const cell of [period + 1, ...all.map(({ outputs }) => outputs[period].toFixed(2))]) add(line, "td", {}, cell);
    });
  }

  let mark = () => {};
  const showNetwork = data.network && (await setUpNetwork({ data, byId, add, unpack, choose, rowOf, titleOf }));
  function show(place) {
    shown = place;
    const all = groups();
    mark();
    showFacts();
    showNetwork?.(place);
    byId("outputs-title").textContent = `Outputs of ${titleOf(place)}`;
    (demand.length > 1 ? showStack : showBars)(layersOf(all));
    showTable(all);
  }

  function keep(place) {
    kept = place;
    byId("place").value = place + 1;
    show(place);
  }

  // Lays the solutions over the figure of the front. Each has a spot in every panel.
  function setUpFront() {
    const svg = add(byId("fronts").firstElementChild, "g", { id: "points" });
    add(svg, "rect", { width: "100%", height: "100%", fill: "transparent" });
    const spots = data.spots.flat();
    for (const [cx, cy] of spots) add(svg, "circle", { cx, cy, r: 2, fill: "transparent" });
    const rings = add(svg, "path", { fill: "none", stroke: "#e0191f", "stroke-width": 2 });
    mark = () => rings.setAttribute("d", data.spots[shown].map(([x, y]) => `M${x} ${y - 8}a8 8 0 1 0 .01 0`).join(""));
    const nearest = (event) => {
      const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
      return Math.floor(placeOfLeast(spots.map(([x, y]) => Math.hypot(x - at.x, y - at.y))) / data.spots[0].length);
    };
    svg.addEventListener("pointermove", (event) => nearest(event) !== shown && show(nearest(event)));
    svg.addEventListener("pointerleave", () => show(kept));
    svg.addEventListener("click", (event) => choose(nearest(event)));
    byId("place").max = points.length;
    byId("place").addEventListener("input", (event) => choose(event.target.value - 1));
  }

  // A solution that is chosen by its place answers to no price.
  function choose(place) {
    byId("price-number").value = "";
    keep(place);
  }

  // The slider goes from 0, where the cheapest wins, to where the cleanest does; most of the way by equal factors.
  function setUpPrice() {
    const [cost, emission] = points[placeOfLeast(points.map((point) => point[1]))];
    const top = 1.05 * most([1e-9, ...points.map((point) => (point[1] > emission ? (cost - point[0]) / (point[1] - emission) : 0))]);
    const usual = (cost - points[0][0]) / (points[0][1] - emission) || top;
    const stretch = Math.asinh((20 * top) / usual) / 1000;
    const [slider, box] = [byId("price"), byId("price-number")];
    function pick(price) {
      slider.setAttribute("aria-valuetext", `${rounded(price, 4)} $ for each ${data.emissionUnit}`);
      keep(placeOfLeast(points.map((point) => point[0] + price * point[1])));
    }
    slider.value = 0;
    slider.addEventListener("input", () => {
      box.value = Number(((usual / 20) * Math.sinh(stretch * slider.value)).toPrecision(3));
      pick(box.valueAsNumber);
    });
    box.addEventListener("input", () => {
      if (!(box.valueAsNumber >= 0)) return;
      slider.value = Math.asinh((20 * box.valueAsNumber) / usual) / stretch;
      pick(box.valueAsNumber);
    });
    byId("price-unit").textContent = `$ for each ${data.emissionUnit}`;
  }

  function save() {
    const columns = data.widths[shown];
    const header = data.header.slice(0, columns + 1).map((title) => (/^\w+$/.test(title) ? title : `"${title.replaceAll('"', '""')}"`));
    const lines = [header, ...demand.map((_, period) => [period + 1, ...rowOf(shown, period).subarray(0, columns)])];
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob(lines.map((line) => `${line.join(",")}\n`), { type: "text/csv" }));
    link.download = `${data.name.replace(/[^\w-]+/g, "_").slice(0, 40)}-solution-${shown + 1}.csv`;
    link.click();
  }

  byId("choosing").hidden = !data.spots.length;
  byId("pricing").hidden = !data.emissionUnit;
  byId("grouping").hidden = data.groupings.length < 2;
  if (data.spots.length) setUpFront();
  if (data.spots.length && data.emissionUnit) setUpPrice();
  for (const { title } of data.groupings) add(byId("group"), "option", {}, title);
  byId("group").selectedIndex = data.firstGrouping;
  byId("group").addEventListener("change", () => {
    layerOrder = null;
    show(shown);
  });
  byId("details").addEventListener("toggle", () => show(shown));
  byId("save").addEventListener("click", save);
  keep(kept);
  for (const part of document.querySelectorAll(".unscripted")) part.hidden = true;
  byId("explorer").hidden = byId("its-outputs").hidden = false;
})();
