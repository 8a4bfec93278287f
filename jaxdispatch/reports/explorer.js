// Runs the markup of explorer.py. A user's text goes in as text nodes alone.
(async () => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const { points, demand } = data;
  const COLOURS = ["#0b63a8", "#d55e00", "#009e73", "#8e4fa8", "#e6b800", "#56b4e9", "#7f5539", "#cc79a7",
                   "#2f4858", "#8ac926", "#f4a261", "#9aa5b1"];
  const bytes = Uint8Array.from(atob(data.schedules), (char) => char.charCodeAt(0));
  const unpacked = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const values = new Float64Array(await new Response(unpacked).arrayBuffer());
  const width = data.header.length - 1;
  let kept = data.first;
  let shown = kept;

  const least = (numbers) => numbers.reduce((a, b) => Math.min(a, b), Infinity);
  const most = (numbers) => numbers.reduce((a, b) => Math.max(a, b), -Infinity);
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
    const texts = data.labels[byId("group").selectedIndex - 1]?.[1] ?? data.units;
    const sums = new Map(texts.map((text) => [text, demand.map(() => 0)]));
    demand.forEach((_, period) => {
      const row = rowOf(shown, period);
      texts.forEach((text, unit) => (sums.get(text)[period] += row[unit]));
    });
    return [...sums].map(([text, outputs]) => ({ name: text || "(none)", outputs }));
  }

  // Beyond the colours, the smallest layers of the first solution share the last, so that no colour changes hands.
  let layerOrder = null;
  function layersOf(all) {
    const energy = all.map(({ outputs }) => outputs.reduce((sum, output) => sum + Math.abs(output), 0));
    layerOrder ??= all.map((_, place) => place).sort((a, b) => energy[b] - energy[a]);
    const layers = layerOrder.map((place) => all[place]);
    if (layers.length <= COLOURS.length) return layers;
    const rest = layers.splice(COLOURS.length - 1);
    const outputs = demand.map((_, period) => rest.reduce((sum, layer) => sum + layer.outputs[period], 0));
    return [...layers, { name: `${rest.length} others`, outputs }];
  }

  function showStack(layers) {
    const svg = byId("stack");
    const [above, below] = [demand.map(() => 0), demand.map(() => 0)];
    const bars = layers.map(({ outputs }) => outputs.map((output, period) => {
      const ends = output < 0 ? below : above;
      return [ends[period], (ends[period] += output)];
    }));
    svg.replaceChildren();
    const x = axis(svg, [0.5, demand.length + 0.5], [95, 740], false, 255, "period", 1);
    const y = axis(svg, [...above, ...below, ...demand], [255, 10], true, 95, "output (MW)");
    const across = (period, level) => `M${x(period + 0.5)} ${y(level)}H${x(period + 1.5)}`;
    layers.forEach(({ name }, place) => {
      const d = bars[place].map(([from, to], period) => `${across(period, from)}V${y(to)}H${x(period + 0.5)}Z`).join("");
      add(add(svg, "path", { d, fill: COLOURS[place] }), "title", {}, name);
      const height = 12 + 19 * (layers.length - place);
      add(svg, "rect", { x: 752, y: height, width: 12, height: 12, fill: COLOURS[place] });
      add(svg, "text", { x: 770, y: height + 11 }, name.length > 18 ? `${name.slice(0, 17)}\u2026` : name);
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
  function show(place) {
    shown = place;
    const all = groups();
    mark();
    showFacts();
    showStack(layersOf(all));
    showTable(all);
  }

  function keep(place) {
    kept = place;
    byId("place").value = place + 1;
    show(place);
  }

  function setUpFront() {
    const svg = byId("points");
    const x = axis(svg, points.map((point) => point[0]), [105, 860], false, 295, data.objectives[0]);
    const y = axis(svg, points.map((point) => point[1]), [285, 12], true, 95, data.objectives[1]);
    const spots = points.map((point) => ({ cx: x(point[0]), cy: y(point[1]) }));
    for (const spot of spots) add(svg, "circle", { ...spot, r: 3, fill: COLOURS[0] });
    const ring = add(svg, "circle", { r: 8, fill: "none", stroke: COLOURS[1], "stroke-width": 3 });
    mark = () => Object.entries(spots[shown]).forEach(([key, value]) => ring.setAttribute(key, value));
    const nearest = (event) => {
      const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
      return placeOfLeast(spots.map(({ cx, cy }) => Math.hypot(cx - at.x, cy - at.y)));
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

  byId("choosing").hidden = points.length < 2;
  byId("pricing").hidden = !data.emissionUnit;
  byId("grouping").hidden = !data.labels.length;
  if (points.length > 1) setUpFront();
  if (points.length > 1 && data.emissionUnit) setUpPrice();
  for (const title of ["unit", ...data.labels.map(([name]) => name)]) add(byId("group"), "option", {}, title);
  byId("group").selectedIndex = data.labels.length && data.units.length > COLOURS.length ? 1 : 0;
  byId("group").addEventListener("change", () => {
    layerOrder = null;
    show(shown);
  });
  byId("details").addEventListener("toggle", () => show(shown));
  byId("save").addEventListener("click", save);
  keep(kept);
  byId("explorer").hidden = false;
})();
