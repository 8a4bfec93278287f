"""Where a reader of the page points at a solution. `explorer.js` runs it; without scripts it stays hidden."""

import base64
import json
import zlib
from pathlib import Path

import numpy as np

from jaxdispatch.formats.cells import as_text_cell
from jaxdispatch.formats.schedules import companion_columns
from jaxdispatch.reports.colours import MOST_NAMED, first_grouping, groupings
from jaxdispatch.reports.network_map import NetworkMap
from jaxdispatch.reports.network_section import network_data, network_state
from jaxdispatch.reports.wording import highlight_label, objective_labels
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.tables import tag
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import companions_of
from jaxdispatch.schema.demand import total_demand
from jaxdispatch.schema.output_limits import output_limits

_MOST_BYTES, _MOST_UNPACKED = 3_700_000, 100_000_000  # of the solutions
_MOST_SOLUTIONS = 5_000  # more than a pointer or a slider can tell apart

_CONTROLS = """
<div id="choosing"><p class="note">Point at a solution, and click to keep it. The sliders take the arrow keys.</p>
<p class="control"><label for="place">Solution</label><input id="place" type="range" min="1" step="1"></p>
<p class="control" id="pricing">
<label for="price">Carbon price</label><input id="price" type="range" min="0" max="1000">
<input id="price-number" type="number" min="0" step="any" aria-label="Carbon price, as a number">
<span id="price-unit"></span></p>
<dl id="facts" aria-live="polite"></dl></div>
<p><button id="save" type="button">Save this schedule as CSV</button></p>
"""
OUTPUTS = """
<section id="its-outputs" hidden><h2 id="outputs-title"></h2>
<p id="grouping"><label for="group">Group by</label> <select id="group"></select></p>
<svg id="stack" role="img" aria-label="Its outputs, which the table below lists"></svg>
<details id="details"><summary>Its outputs in MW</summary><div class="wide"><table id="outputs"></table></div></details>
</section>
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


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(values.tobytes(), 3)).decode()


class Explorer:
    """The schedules keep all their digits. If they would make the page too large, the front is thinned evenly."""

    def __init__(self, result: ResultData, drawn: NetworkMap | None) -> None:
        assert result.case
        self._result, self._case, self._drawn = result, result.case, drawn
        front, highlights = result.front, result.highlights().items()
        self._marked = {
            name: int(np.abs(front - list(one.objectives.values())).sum(1).argmin()) for name, one in highlights
        }
        period_bytes = 16 * len(result.case.units) + (200 * len(drawn.geometry.buses) if drawn else 0)
        count = min(len(front), _MOST_SOLUTIONS, _MOST_UNPACKED // (result.case.periods * period_bytes))
        while True:
            even = np.linspace(0, len(front) - 1, count).round()
            self.places = np.union1d(even, list(self._marked.values())).astype(int)  # on the front, of those held
            self._held, size = self._solutions()
            if size <= _MOST_BYTES or not count:
                break
            count = int(0.95 * count * _MOST_BYTES / size)

    def controls(self) -> str:
        held, count = len(self.places), len(self._result.front)
        thinned = tag("p", f"This page holds {held:,} of the {count:,} solutions, to stay small.", "note")
        return f'<section id="explorer" hidden>{_CONTROLS}{thinned * (held < count)}</section>'

    def script(self, spots: list) -> str:
        """`spots` are the places of the solutions on the figure of the front, if there is one."""
        result, case, every = self._result, self._case, groupings(self._case)
        first = result.priced if self._drawn else list(self._marked)[-1]  # a network opens with its prices
        data = self._held | {
            "name": result.name,
            "objectives": objective_labels(result),
            "emissionUnit": (case.emission_unit or "unit of emission") if case.has_emission else None,
            "points": result.front[self.places].tolist(),
            "spots": spots,
            "first": self._place_of(first),
            "titles": {self._place_of(name): f"the {highlight_label(name)}" for name in (*self._marked, first)},
            "groupings": [one._asdict() | {"colours": list(one.colours.values())} for one in every],
            "firstGrouping": first_grouping(every),
            "mostLayers": MOST_NAMED,
            "highest": output_limits(case)[1][0].tolist(),
            "demand": (result.summary["settings"]["demand_scale"] * total_demand(case)).tolist(),
        }
        files = ["network_section.js"] * bool(self._drawn) + ["explorer.js"]
        code = "".join(Path(__file__).with_name(file).read_text("utf-8") for file in files)
        text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
        return f'<script id="data" type="application/json">{text}</script>\n<script>\n{code}</script>'

    def _place_of(self, highlight: str) -> int:
        return int(np.searchsorted(self.places, self._marked[highlight]))

    def _solutions(self) -> tuple[dict[str, object], int]:
        """The script's data for the solutions at `places`, and its bytes."""
        result, case, drawn = self._result, self._case, self._drawn
        solutions = [result.solution(row).arrays for row in result.front_rows[self.places]]
        titles, tables, needs = zip(*(_table(case, arrays) for arrays in solutions), strict=True)
        columns = titles[0] if any(needs) else case.unit_names
        schedules = _packed(np.array(tables, "<f8")[..., : len(columns)])
        data: dict[str, object] = {
            "header": ["period", *map(as_text_cell, columns)],
            "widths": [len(columns) if need else len(case.units) for need in needs],
            "schedules": schedules,
        }
        if drawn is None:
            return data, len(schedules)
        network, states = network_data(case, drawn, np.array([network_state(case, drawn, one) for one in solutions]))
        prices = drawn.values.get("price", np.zeros(0)).round(2).astype("<f8")
        packed = {"states": _packed(states), "prices": _packed(prices)}
        data["network"] = network | packed | {"priced": self._place_of(result.priced)}
        return data, len(schedules) + len(packed["states"])
