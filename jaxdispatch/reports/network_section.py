"""The page's drawing of a network, and its limits that bind. `network_section.js` turns them to other solutions."""

from html import escape

import numpy as np

from jaxdispatch.reports.binding import NEAR, NEAR_MW, Limits, branch_loading, limits_of
from jaxdispatch.reports.network_map import FULL, LINK, NO_VALUE, OUTLINE, WIDTH, NetworkMap, Scale, full_links
from jaxdispatch.reports.wording import listed
from jaxdispatch.results.tables import tag
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.network import network_in_service
from jaxdispatch.schema.tables import Branch

_MOST_SPANS, _MOST_OPEN, _FIRST_FEW = 8, 20, 3
_MEANING = f"Each is met to within {NEAR:.2%} or {NEAR_MW} MW. Units that are off, and fixed quantities, are left out."
_NO_FLOWS = "This folder has no angles, so it cannot say which branches are full. Solve the case again to see them."


def network_section(drawn: NetworkMap) -> str:
    periods = len(drawn.values["voltage"])
    options = "".join(tag("option", name) for name in drawn.scales)
    slider = (
        '<label for="period">Period</label>'
        f'<input id="period" type="range" min="1" max="{periods}" value="{drawn.period + 1}">'
    )
    in_period = [limits._replace(binds=limits.binds[[drawn.period]]) for limits in drawn.limits]
    parts = [
        f'<section id="network_map"><h2 id="map-title">{escape(drawn.caption)}</h2>',
        f'<p class="control" id="map-controls" hidden>{slider * (periods > 1)}',
        f'<span><label for="colouring">Colour by</label> <select id="colouring">{options}</select></span>',
        f'<span id="unpriced" hidden>Only the {escape(drawn.whose)} has prices.',
        '<button id="to-priced" type="button">Show it</button></span></p>',
        _drawing(drawn),
        _keys(drawn),
        tag("p", f"The places are not geographic. {drawn.carbon_note}", "note"),
        tag("p", _NO_FLOWS, "alert") * (not drawn.knows_flows),
        tag("h2", "Limits that bind" + " in that period" * (periods > 1)),
        f'<table id="binding" class="words">{_rows(in_period)}</table>',
        tag("p", _MEANING, "note"),
    ]
    if periods > 1:
        parts.append(tag("h2", f"Limits that bind at the {drawn.whose}, with their periods"))
        parts.append(f'<table class="words">{_rows(drawn.limits)}</table>')
    return "\n".join([*parts, "</section>"])


def _rows(every: list[Limits]) -> str:
    rows = []
    for kind, names, binds in every:
        bound = np.flatnonzero(binds.any(0)).tolist()
        texts = [names[i] + f" ({_period_spans(binds[:, i])})" * (len(binds) > 1) for i in bound]
        rows += [f"<tr>{tag('th', kind)}<td>{_folded(texts)}</td></tr>"] * bool(texts)
    return "".join(rows) or "<tr><td>none</td></tr>"


def _folded(texts: list[str]) -> str:
    """A long list opens on a click."""
    whole = escape(", ".join(texts))
    return (
        whole if len(texts) <= _MOST_OPEN else f"<details>{tag('summary', listed(texts, _FIRST_FEW))}{whole}</details>"
    )


def _period_spans(holds: np.ndarray) -> str:
    """The periods in which something holds, such as "1-6, 24"."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2).tolist()
    return listed([f"{start + 1}-{stop}" if stop > start + 1 else str(stop) for start, stop in edges], _MOST_SPANS)


def _drawing(drawn: NetworkMap) -> str:
    geometry = drawn.geometry
    radius, thin = geometry.radius, geometry.link_width
    paths = [f'<path d="M{a.real:.1f} {a.imag:.1f} {b.real:.1f} {b.imag:.1f}"/>' for a, b in geometry.links.tolist()]
    buses, numbers = [], []
    for at, has_unit, colour, text in zip(
        geometry.buses.tolist(), geometry.has_unit, drawn.bus_colours, geometry.numbers, strict=True
    ):
        x, y, side = at.real, at.imag, 2 * radius
        square = f'rect x="{x - radius:.1f}" y="{y - radius:.1f}" width="{side}" height="{side}"'
        circle = f'circle cx="{x:.1f}" cy="{y:.1f}" r="{radius}"'
        buses.append(f'<{square if has_unit else circle} fill="{colour}"/>')
        numbers.append(f'<text x="{x + radius + 1:.0f}" y="{y - radius:.0f}">{text}</text>')
    below = zip(geometry.buses + 1j * (radius + 14), drawn.bus_values, strict=False)
    values = "".join(f'<text x="{at.real:.0f}" y="{at.imag:.0f}">{text}</text>' for at, text in below)
    label = f"Buses coloured by {' or '.join(drawn.scales)}, and full lines, which the table below lists"
    return (
        f'<svg id="map" viewBox="0 0 {WIDTH} {geometry.height}" role="img" aria-label="{label}">'
        f'<g id="links" stroke="{LINK}" stroke-width="{thin:.2f}">{"".join(paths[: geometry.branches])}'
        f'<g stroke="{OUTLINE}" stroke-dasharray="6 4">{"".join(paths[geometry.branches :])}</g></g>'
        f'<g id="full" stroke="{FULL}" stroke-width="{thin + 3.5:.2f}" stroke-linecap="round" pointer-events="none">'
        f"{''.join(paths[i] for i in drawn.full_links)}</g>"
        f'<g id="buses" stroke="{OUTLINE}" stroke-width="{thin / 3:.2f}">{"".join(buses)}</g>'
        f'<g id="numbers" font-size="{min(radius + 4, 13)}">{"".join(numbers) * geometry.is_numbered}</g>'
        f'<g id="values">{values}</g></svg>'
    )


def _keys(drawn: NetworkMap) -> str:
    keys = [_scale_key(name, scale, name == drawn.shown) for name, scale in drawn.scales.items()]
    keys.append("<span>\u25a1 bus with a unit</span>")
    if drawn.knows_flows:
        keys.append(f'<span><span class="stroke" style="border-top: 5px solid {FULL}"></span> full line</span>')
    if len(drawn.geometry.links) > drawn.geometry.branches:
        keys.append('<span><span class="stroke" style="border-top: 2px dashed"></span> DC line</span>')
    return f'<div class="control">{"".join(keys)}</div>'


def _scale_key(name: str, scale: Scale, is_shown: bool) -> str:
    return (
        f'<div class="scale" id="{name}-scale"{" hidden" * (not is_shown)}>{escape(scale.title)}'
        f'<div class="bar" style="background: linear-gradient(90deg, {", ".join(scale.colours)})"></div>'
        f'<div class="ticks">{"".join(tag("span", tick) for tick in scale.ticks)}</div></div>'
    )


def network_state(case: Case, drawn: NetworkMap, arrays: Arrays) -> np.ndarray:
    """What the script shows of a solution, as whole numbers for each period.

    They are each bus's voltage in thousandths, each branch's loading in percent, whether each link is full, and then
    whether each limit binds.
    """
    limits, loading = limits_of(case, arrays), branch_loading(case, arrays)
    percent = np.zeros((case.periods, drawn.geometry.branches)) if loading is None else 100 * (loading + NEAR)
    voltage = np.atleast_2d(1000 * arrays["bus_voltage_pu"]).round()
    columns = [voltage, percent, full_links(drawn.geometry, limits), *(one.binds for one in limits)]
    return np.hstack(columns).astype("<u2")


def network_data(case: Case, drawn: NetworkMap, states: np.ndarray) -> tuple[dict[str, object], np.ndarray]:
    """For the script; and the `states` [solutions, periods, columns], without the limits that never bind."""
    geometry, network = drawn.geometry, network_in_service(case)
    limits = [(kind, name) for kind, names, _ in drawn.limits for name in names]
    first_limit = states.shape[2] - len(limits)
    bound = np.flatnonzero(states[..., first_limit:].any((0, 1)))
    data = {
        "period": drawn.period,
        "buses": geometry.numbers,
        "unitBuses": network.sources.bus[: len(case.units)].tolist(),
        "links": [name.removeprefix("branch ") for name in geometry.link_names],
        "ratings": [f"{rating * drawn.knows_flows:g}" for rating in network.branch[:, Branch.rateA]],
        "limits": [limits[i] for i in bound],
        "folding": [_MOST_OPEN, _FIRST_FEW],
        "scales": {name: scale._asdict() for name, scale in drawn.scales.items()},
        "noValue": NO_VALUE,
    }
    return data, states[..., np.r_[:first_limit, first_limit + bound]]
