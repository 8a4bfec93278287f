"""Where a reader of the page points at a solution. `explorer.js` runs it; without scripts it stays hidden."""

import base64
import json
import zlib
from pathlib import Path

import numpy as np

from jaxdispatch.formats.cells import as_text_cell
from jaxdispatch.formats.schedules import companion_columns
from jaxdispatch.reports.wording import objective_labels
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.tables import tag
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import companions_of
from jaxdispatch.schema.demand import total_demand

_MOST_BYTES, _MOST_UNPACKED = 2_800_000, 100_000_000  # of the schedules; base64 adds a third

_MARKUP = """
<section id="explorer" hidden><h2>Explore the front</h2>
<div id="choosing"><p class="note">Point at a solution, and click to keep it. The sliders take the arrow keys.</p>
<svg id="points" viewBox="0 0 900 340" role="img" aria-label="The front; the slider below chooses a solution"></svg>
<p class="control"><label for="place">Solution</label><input id="place" type="range" min="1" step="1"></p>
<p class="control" id="pricing">
<label for="price">Carbon price</label><input id="price" type="range" min="0" max="1000">
<input id="price-number" type="number" min="0" step="any" aria-label="Carbon price, as a number">
<span id="price-unit"></span></p></div>
<dl id="facts" aria-live="polite"></dl>
<p class="control"><button id="save" type="button">Save this schedule as CSV</button>
<span id="grouping"><label for="group">Group by</label> <select id="group"></select></span></p>
<svg id="stack" viewBox="0 0 900 300" role="img" aria-label="Its outputs, which the table below lists"></svg>
<details id="details"><summary>Its outputs in MW</summary><div class="wide"><table id="outputs"></table></div></details>
"""


def _table(case: Case, arrays: dict[str, np.ndarray]) -> tuple[list[str], np.ndarray, bool]:
    """A schedule with all its companions as further columns, and whether `check` needs those."""
    titles, parts, is_needed = list(case.unit_names), [arrays["power_mw"]], False
    for companion in companions_of(case):
        if (values := companion.of(arrays)) is not None:
            titles += companion_columns(case, companion)
            parts.append(values.reshape(case.periods, -1))
            is_needed |= companion.needs_file(case, arrays)
    return titles, np.hstack(parts), is_needed


def explorer(result: ResultData) -> str:
    """The schedules keep all their digits. If they would make the page too large, the front is thinned evenly."""
    assert result.case
    case, front, highlights = result.case, result.front, list(result.highlights().values())
    marked = [int(np.abs(front - list(one.objectives.values())).sum(1).argmin()) for one in highlights]
    count = min(len(front), _MOST_UNPACKED // (16 * case.periods * len(case.units)))
    while True:
        places = np.union1d(np.linspace(0, len(front) - 1, count).round().astype(int), marked).astype(int)
        titles, tables, needs = zip(
            *(_table(case, result.solution(row).arrays) for row in result.front_rows[places]), strict=True
        )
        columns = titles[0] if any(needs) else case.unit_names
        packed = zlib.compress(np.array(tables, "<f8")[..., : len(columns)].tobytes(), 3)
        if len(packed) <= _MOST_BYTES or not count:
            break
        count = int(0.95 * count * _MOST_BYTES / len(packed))
    data = {
        "name": result.name,
        "objectives": objective_labels(result),
        "emissionUnit": (case.emission_unit or "unit of emission") if case.has_emission else None,
        "points": front[places].tolist(),
        "first": int(np.searchsorted(places, marked[-1])),
        "units": case.unit_names,
        "labels": list(case.labels.items()),
        "header": ["period", *map(as_text_cell, columns)],
        "widths": [len(columns) if need else len(case.units) for need in needs],
        "demand": (result.summary["settings"]["demand_scale"] * total_demand(case)).tolist(),
        "schedules": base64.b64encode(packed).decode(),
    }
    thinned = f"This page holds {len(places):,} of the {len(front):,} solutions, to stay small."
    return (
        _MARKUP
        + tag("p", thinned, "note") * (len(places) < len(front))
        + "</section><noscript><p class='note'>With scripts, you can also explore the front here.</p></noscript>\n"
        + '<script id="data" type="application/json">'
        + json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
        + f"</script>\n<script>\n{Path(__file__).with_suffix('.js').read_text('utf-8')}</script>"
    )
