// Runs the markup of network_section.py. Returns the function that shows a solution, by its place.
async function setUpNetwork({ data, byId, add, unpack, choose, rowOf, titleOf }) {
  const { network } = data;
  const periods = data.demand.length;
  const states = new Uint16Array(await unpack(network.states));
  const prices = new Float64Array(await unpack(network.prices));
  const buses = [...byId("buses").children];
  const links = [...byId("links").querySelectorAll("path")];
  const firstFull = buses.length + network.ratings.length;
  const firstLimit = firstFull + links.length;
  const width = firstLimit + network.limits.length;
  let { period } = network;
  let shown, state;

  const hasPrices = () => prices.length > 0 && shown === network.priced;
  const valueOf = { price: (bus) => prices[period * buses.length + bus], voltage: (bus) => state[bus] / 1000 };

  function showBuses() {
    const quantity = hasPrices() ? byId("colouring").value : "voltage";
    const { low, high, colours, digits } = network.scales[quantity];
    buses.forEach((mark, bus) => {
      const step = Math.floor(((valueOf[quantity](bus) - low) / (high - low)) * colours.length);
      mark.setAttribute("fill", colours[Math.max(0, Math.min(step, colours.length - 1))] ?? network.noValue);
    });
    [...byId("values").children].forEach((label, bus) => {
      label.textContent = valueOf[quantity](bus).toFixed(digits).replace("NaN", "");
    });
    for (const name of Object.keys(network.scales)) byId(`${name}-scale`).hidden = name !== quantity;
    byId("colouring").parentNode.hidden = !hasPrices();
    byId("unpriced").hidden = hasPrices() || !prices.length;
  }

  function showLimits() {
    const [mostOpen, firstFew] = network.folding;
    const byKind = new Map();
    network.limits.forEach(([kind, name], limit) => {
      if (state[firstLimit + limit]) (byKind.get(kind) ?? byKind.set(kind, []).get(kind)).push(name);
    });
    byId("binding").replaceChildren();
    for (const [kind, names] of byKind) {
      const row = add(byId("binding"), "tr");
      add(row, "th", {}, kind);
      let cell = add(row, "td");
      if (names.length > mostOpen) {
        cell = add(cell, "details");
        const rest = (names.length - firstFew).toLocaleString("en-US");
        add(cell, "summary", {}, `${names.slice(0, firstFew).join(", ")} and ${rest} more`);
      }
      cell.append(names.join(", "));
    }
    if (!byKind.size) add(add(byId("binding"), "tr"), "td", {}, "none");
  }

  function show(place) {
    shown = place;
    state = states.subarray((place * periods + period) * width).subarray(0, width);
    byId("map-title").textContent = `The network at ${titleOf(place)}${periods > 1 ? `, in period ${period + 1}` : ""}`;
    byId("full").replaceChildren(...links.filter((_, link) => state[firstFull + link]).map((link) => link.cloneNode()));
    showBuses();
    showLimits();
  }

  function aboutBus(bus) {
    const lines = [`bus ${network.buses[bus]}`, `${valueOf.voltage(bus).toFixed(3)} pu`];
    if (hasPrices() && !Number.isNaN(valueOf.price(bus))) lines.push(`${valueOf.price(bus).toFixed(2)} $/MWh`);
    network.unitBuses.forEach((at, unit) => {
      if (at === bus) lines.push(`${data.groupings[0].texts[unit]}: ${rowOf(shown, period)[unit].toFixed(2)} MW`);
    });
    return lines.join("\n");
  }

  function aboutLink(link) {
    if (link >= network.ratings.length) return network.links[link];
    const rating = network.ratings[link];
    return `branch ${network.links[link]}${rating === "0" ? "" : `\n${state[buses.length + link]}% of ${rating} MVA`}`;
  }

  byId("map").addEventListener("pointerover", ({ target }) => {
    const [bus, link] = [buses.indexOf(target), links.indexOf(target)];
    if (bus < 0 && link < 0) return;
    target.replaceChildren();
    add(target, "title", {}, bus < 0 ? aboutLink(link) : aboutBus(bus));
  });
  if (periods > 1) {
    byId("period").value = period + 1;
    byId("period").addEventListener("input", (event) => {
      period = event.target.value - 1;
      show(shown);
    });
  }
  byId("colouring").addEventListener("change", showBuses);
  byId("to-priced").addEventListener("click", () => choose(network.priced));
  byId("map-controls").hidden = false;
  return show;
}
