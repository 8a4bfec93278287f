"""Which figures a result has. One that would say nothing is left out, and Matplotlib is imported only to draw."""

import importlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from jaxdispatch.models.stores import levels_mwh
from jaxdispatch.reports.colours import MOST_NAMED, groupings
from jaxdispatch.reports.wording import highlight_label
from jaxdispatch.results.result import ResultData
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import total_demand
from jaxdispatch.schema.fields import commits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS, _SAME = 2, 1e-7
Place = Literal["page", "page without scripts", "file alone"]


class Entry(NamedTuple):
    name: str  # of its files
    caption: str
    drawer: str  # "module.function", in this folder
    arguments: tuple
    place: Place = "page"

    def figure(self) -> "Figure":
        module, function = self.drawer.split(".")
        return getattr(importlib.import_module(f"{__package__}.{module}"), function)(*self.arguments)


def figures_of(result: ResultData) -> list[Entry]:
    if not result.feasible:
        return []
    if result.case is None:
        return list(_of_search(result))
    return [*_of_schedule(result, result.case), *_of_prices(result, result.case), *_of_search(result)]


def _varies(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.size and np.ptp(known) > _SAME * np.abs(known).max())


def _of_search(result: ResultData) -> Iterator[Entry]:
    names = result.objective_names
    shows = " against ".join(names) if len(names) > 1 else f"{names[0]} of each run"
    caption = shows[0].upper() + shows[1:] if result.case else shows
    place: Place = "page" if any(map(_varies, result.objectives[result.violation <= 0].T)) else "file alone"
    yield Entry("fronts", caption, "figures.fronts_figure", (result,), place)
    courses = np.moveaxis(result.history["lowest"], 2, 0)  # [objectives, runs, points]
    if moving := [objective for objective, runs in enumerate(courses) if any(map(_varies, runs))]:
        median = ": the median over runs in blue" * (result.summary["runs"] > 1)
        yield Entry("convergence", f"Convergence{median}", "figures.convergence_figure", (result, moving))


def _of_schedule(result: ResultData, case: Case) -> Iterator[Entry]:
    name, shown = list(result.highlights().items())[-1]
    whose, power = f"of the {highlight_label(name)}", shown.power_mw
    demand = result.summary["settings"]["demand_scale"] * total_demand(case)
    losses = "; losses lie above the demand" * bool(case.periods > 1 and (power.sum(1) > demand + 1e-3).any())
    taken = "; what units take lies below zero" * bool(power.min() < -1e-3)
    caption = f"{'Outputs' if name == 'chosen' else 'Schedule'} {whose}{losses}{taken}"
    by_unit, *by_label = groupings(case)
    place: Place = "page without scripts" if case.periods > 1 else "file alone"
    yield Entry("schedule", caption, "schedules.schedule_figure", (by_unit, power, demand), place)
    numbered = enumerate((one for one in by_label if 1 < len(one.colours) <= MOST_NAMED), 1)
    for number, grouping in [pair for pair in numbered if pair[1].joins_units][:_MOST_LABELS]:
        file, caption = f"schedule_by_label_{number}", f"The same, by {grouping.title}"
        yield Entry(file, caption, "schedules.schedule_figure", (grouping, power, demand), place)
    place = "page" if case.periods > 1 else "file alone"
    if levels := levels_mwh(case, power):
        yield Entry("storage", f"Storage levels {whose}", "equipment.levels_figure", (case, levels, by_unit), place)
    if commits(case) and not shown.arrays["on"].all():
        yield Entry("commitment", f"Commitment {whose}", "equipment.commitment_figure", (case, shown.on), place)
    if case.network:
        caption = f"Voltages and reactive power {whose}"
        yield Entry("network", caption, "equipment.voltages_figure", (case, shown.arrays), "file alone")
        yield Entry("network_map", "The network", "network_figure.map_figure", (result,), "file alone")


def _of_prices(result: ResultData, case: Case) -> Iterator[Entry]:
    prices = result.reported_prices
    if prices and any(table is not None and _varies(table) for table in (prices.price, prices.marginal_emission)):
        caption = f"Prices of the {highlight_label(result.priced)}"
        place: Place = "page" if case.periods > 1 else "file alone"
        yield Entry("prices", caption, "prices.prices_figure", (case, prices), place)
