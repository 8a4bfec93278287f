"""The figures that all results have."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxdispatch.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, label_axes, literal, new_figure, side_legend
from jaxdispatch.reports.equipment import equipment_figures
from jaxdispatch.reports.prices import prices_figure
from jaxdispatch.reports.wording import highlight_label, objective_labels
from jaxdispatch.results.gaps import least_costs
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.storage import writing
from jaxdispatch.results.sweep import SweepData
from jaxdispatch.schema.demand import total_demand

_MOST_NAMED, _MOST_POINTS, _MOST_RUNS, _MOST_PANELS = 20, 2000, 50, 4
_MOST_LABELS = 2
DASHED: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.9}


def fronts_figure(result: ResultData) -> Figure:
    """Each run's best for one objective, the front for two, its three sides for three, and parallel axes for more."""
    count = len(result.objective_names)
    figure, panels = new_figure(3, 3.9, wspace=0.45, top=0.87) if count == 3 else new_figure(height=4.6)
    if count == 1:
        _draw_runs(panels[0], result)
    elif count > 3:
        _draw_parallel(panels[0], result)
    else:
        for panel, pair in zip(panels, itertools.combinations(range(count), 2), strict=True):
            _draw_pair(panel, result, list(pair))
    if result.feasible and count == 3:
        figure.legend(*panels[0].get_legend_handles_labels(), frameon=False, loc="upper center", ncols=7, fontsize=8)
    elif result.feasible and count < 3:
        panels[0].legend(frameon=False, loc="upper right" if count == 2 else "best")
    return figure


def _bounds(result: ResultData) -> list[float | None]:
    return [(result.summary.get("bounds") or {}).get(name) for name in result.objective_names]


def thinned(points: np.ndarray, most: int = _MOST_POINTS) -> np.ndarray:
    return points[:: 1 + len(points) // most]


def _draw_runs(panel: Axes, result: ResultData) -> None:
    feasible, (bound,) = result.violation <= 0, _bounds(result)
    panel.plot(result.run[feasible], result.objectives[feasible, 0], "o", color=BLUE, label="each run's best")
    if bound is not None:
        panel.axhline(bound, label="lower bound", **DASHED)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label_axes(panel, "run", objective_labels(result)[0])


def _draw_pair(panel: Axes, result: ResultData, pair: list[int]) -> None:
    if result.summary["runs"] > 1:
        points = thinned(result.objectives[result.violation <= 0])
        panel.plot(*points.T[pair], ".", color=GREY, markersize=3, label="all runs")
    if result.feasible:
        panel.plot(*thinned(result.front).T[pair], ".", color=BLUE, markersize=4, label="front")
    styles = iter([("s", ORANGE), ("D", GREEN), ("^", "black")])
    for name, best in result.highlights().items():
        marker, colour = {"compromise": ("o", PURPLE), "chosen": ("X", "black")}.get(name) or next(styles)
        point = np.array(list(best.objectives.values()))[pair]
        panel.plot(*point, marker, color=colour, markersize=8, label=literal(highlight_label(name)))
    across, up = (_bounds(result)[i] for i in pair)
    if across is not None:
        panel.axvline(across, label="lower bounds", **DASHED)
    if up is not None:
        panel.axhline(up, **DASHED)
    if pair == [0, 1] and across is not None and up is not None and len(result.front_bounds):
        shade_impossible(panel, result.front_bounds, up)
    if len(result.objective_names) > 2:
        panel.xaxis.set_major_locator(MaxNLocator(2, steps=[1, 2, 4, 5, 10]))
    label_axes(panel, *(objective_labels(result)[i] for i in pair))


def shade_impossible(panel: Axes, lines: np.ndarray, least_emission: float) -> None:
    """Where no schedule can lie."""
    (left, right), (bottom, top) = panel.get_xlim(), panel.get_ylim()
    emission = np.linspace(least_emission, top, 400)
    edge = np.r_[right, right, least_costs(lines, emission)]
    style: dict[str, Any] = {"color": "#e3e7ec", "linewidth": 0, "zorder": 0, "label": "no schedule lies here"}
    panel.fill_betweenx(np.r_[bottom, least_emission, emission], left, edge, **style)
    panel.set(xlim=(left, right), ylim=(bottom, top))


def _draw_parallel(panel: Axes, result: ResultData) -> None:
    if result.feasible:
        front = result.front
        scaled = (front - front.min(0)) / np.where(np.ptp(front, axis=0) > 0, np.ptp(front, axis=0), 1)
        panel.plot(thinned(scaled, 300).T, color=BLUE, linewidth=0.6, alpha=0.4)
    panel.set_xticks(range(len(result.objective_names)), map(literal, result.objective_names))
    label_axes(panel, "", "from the front's lowest to its highest")


def convergence_figure(result: ResultData) -> Figure:
    evaluations, lowest = result.history["evaluations"], result.history["lowest"]
    figure, panels = new_figure(min(lowest.shape[2], _MOST_PANELS), 3.4, wspace=0.33 if lowest.shape[2] < 3 else 0.6)
    labels = objective_labels(result)
    if lowest.shape[2] < len(labels) and (price := result.summary["goal"].get("carbon_price")):
        labels = [f"cost + {price:g} x emission ($)"]
    for panel, values, label in zip(panels, np.moveaxis(lowest, 2, 0), labels, strict=False):
        if len(values) > 1:
            panel.plot(evaluations, values[:_MOST_RUNS].T, color=GREY, linewidth=0.6)
        median = np.median(np.nan_to_num(values, nan=np.inf), axis=0)
        panel.plot(evaluations, np.where(median < np.inf, median, np.nan), ".-", color=BLUE, markersize=3)
        if len(panels) > 2:
            panel.xaxis.set_major_locator(MaxNLocator(2))
        label_axes(panel, "evaluations", f"lowest {label}")
    return figure


def schedule_figure(texts: list[str], power: np.ndarray, demand: np.ndarray) -> Figure:
    """Units with the same text, which is their name or a label, are summed."""
    names = list(dict.fromkeys(texts))
    power = power @ (np.array(texts)[:, None] == names)
    figure, (axes,) = new_figure(right=0.78)
    edges, order = np.arange(len(power) + 1) + 0.5, np.argsort(-power.sum(0), kind="stable")
    named = len(order) <= _MOST_NAMED
    if named:
        colours = matplotlib.colormaps["tab20"](np.r_[0:20:2, 1:20:2])[: len(order)]
    else:
        colours = matplotlib.colormaps["viridis"](
            np.linspace(0.1, 0.95, len(order)) + 0.03 * (-1) ** np.arange(len(order))
        )
    rows = np.r_[power, power[-1:]].T[order]
    layers = axes.stackplot(edges, np.maximum(rows, 0), step="post", colors=colours, linewidth=0)
    if (takes := rows.min(1) < 0).any():
        axes.stackplot(edges, np.minimum(rows[takes], 0), step="post", colors=colours[takes], linewidth=0)
    handles: list[Any] = [axes.stairs(demand, edges, color="black", linewidth=1.6, baseline=None)]
    handles += layers[::-1] if named else [Patch(color=colours[0])]
    labels = (
        [literal(names[i] or "(none)") for i in order[::-1]] if named else [f"{len(order)} units, the\nlargest lowest"]
    )
    side_legend(axes, handles, ["demand", *labels])
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.set_xlim(edges[0], edges[-1])
    label_axes(axes, "period", "output (MW)")
    return figure


def figures_of(result: ResultData) -> dict[str, tuple[str, Callable[[], Figure]]]:
    """Each figure of a result by its file's name: its caption, and the function that draws it."""
    if not result.feasible:
        return {}
    names, case = result.objective_names, result.case
    shows = " against ".join(names) if len(names) > 1 else f"{names[0]} of each run"
    figures: dict[str, tuple[str, Callable[[], Figure]]] = {
        "fronts": (shows[0].upper() + shows[1:] if case else shows, lambda: fronts_figure(result)),
        "convergence": ("Convergence: the median over runs in blue", lambda: convergence_figure(result)),
    }
    if case is None:
        return figures
    name, shown = list(result.highlights().items())[-1]
    demand = result.summary["settings"]["demand_scale"] * total_demand(case)
    losses = "; losses lie above the demand" * bool((shown.power_mw.sum(1) > demand + 1e-3).any())
    taken = "; what units take lies below zero" * bool(shown.power_mw.min() < -1e-3)
    caption = f"{'Outputs' if name == 'chosen' else 'Schedule'} of the {highlight_label(name)}{losses}{taken}"
    figures["schedule"] = caption, lambda: schedule_figure(case.unit_names, shown.power_mw, demand)
    labels = [item for item in case.labels.items() if 1 < len(set(item[1])) <= _MOST_NAMED]
    for number, (label, texts) in enumerate(labels[:_MOST_LABELS], 1):
        figures[f"schedule_by_label_{number}"] = (
            f"The same, by {label}",
            partial(schedule_figure, texts, shown.power_mw, demand),
        )
    for file, (what, make) in equipment_figures(case, shown.arrays).items():
        figures[file] = f"{what} of the {highlight_label(name)}", make
    if (prices := result.reported_prices) and prices.price.size > 1:
        figures["prices"] = f"Prices of the {highlight_label(result.priced)}", partial(prices_figure, case, prices)
    return figures


def sweep_figure(sweep: SweepData) -> Figure:
    figure, panels = new_figure(len(sweep.keys), 3.8, left=0.08, wspace=0.25)
    for panel, key in zip(panels, sweep.keys, strict=True):
        values = np.array(sweep.summary["grid"][key])
        values = values if values.dtype.kind == "U" else np.sort(values)
        place = np.array(
            list(map({value: i for i, value in enumerate(values.tolist())}.get, sweep.table[key].tolist()))
        )
        volume, x = sweep.table["hypervolume"], np.arange(len(values)) if values.dtype.kind == "U" else values
        panel.plot(thinned(x[place]), thinned(volume), ".", color=GREY, markersize=4, label="run")
        with np.errstate(invalid="ignore"):  # an interrupted sweep lacks some values
            means = np.bincount(place, volume, len(x)) / np.bincount(place, minlength=len(x))
        panel.plot(x, means, "o-", color=BLUE, markersize=4, label="mean")
        if values.dtype.kind == "U":
            most = 10 // len(panels) + 1
            panel.set_xticks(thinned(x, most), [literal(value, 12) for value in thinned(values, most)])
        label_axes(panel, key, "hypervolume" * (panel is panels[0]))
    panels[0].legend(frameon=False)
    return figure


def draw(figure: Figure, file: IO[bytes], kind: str) -> None:
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxdispatch"}):
        if kind == "svg":  # the browser has the fonts
            warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(
            file,
            format=kind,
            dpi=150,
            metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")) if kind == "svg" else None,
        )


def save_figure(figure: Figure, path: Path) -> None:
    with writing(path, binary=True) as file:
        draw(figure, file, path.suffix[1:])
