"""The figures that all results have."""

import io
import itertools
import warnings
from html import escape
from pathlib import Path
from typing import IO, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdispatch.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, label_axes, literal, new_figure
from jaxdispatch.reports.wording import highlight_label, objective_labels
from jaxdispatch.results.gaps import least_costs
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.storage import writing
from jaxdispatch.results.sweep import SweepData
from jaxdispatch.results.tables import tag

_MOST_POINTS, _MOST_RUNS, _MOST_PANELS = 2000, 50, 4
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


def front_spots(figure: Figure, front: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where the SVG of a drawn `fronts_figure` has some points of its front: [points, panels or axes, 2]."""
    count = front.shape[1]
    if count > 3:
        shares = _shares(points, front).T
        spots = [figure.axes[0].transData.transform(np.c_[np.full(len(points), i), up]) for i, up in enumerate(shares)]
    else:
        pairs = zip(figure.axes, itertools.combinations(range(count), 2), strict=True)
        spots = [panel.transData.transform(points[:, pair]) for panel, pair in pairs]
    inches = np.stack(spots, 1) / figure.dpi
    return 72 * ([0, figure.get_figheight()] + inches * [1, -1])


def _shares(points: np.ndarray, front: np.ndarray) -> np.ndarray:
    span = np.ptp(front, axis=0)
    return (points - front.min(0)) / np.where(span > 0, span, 1)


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
        panel.plot(thinned(_shares(result.front, result.front), 300).T, color=BLUE, linewidth=0.6, alpha=0.4)
    panel.set_xticks(range(len(result.objective_names)), map(literal, result.objective_names))
    label_axes(panel, "", "from the front's lowest to its highest")


def convergence_figure(result: ResultData, objectives: list[int]) -> Figure:
    evaluations, lowest = result.history["evaluations"], result.history["lowest"]
    figure, panels = new_figure(min(len(objectives), _MOST_PANELS), 3.4, wspace=0.33 if len(objectives) < 3 else 0.6)
    labels = objective_labels(result)
    if lowest.shape[2] < len(labels) and (price := result.summary["goal"].get("carbon_price")):
        labels = [f"cost + {price:g} x emission ($)"]
    for panel, objective in zip(panels, objectives, strict=False):
        values, label = lowest[..., objective], labels[objective]
        if len(values) > 1:
            panel.plot(evaluations, values[:_MOST_RUNS].T, color=GREY, linewidth=0.6)
        median = np.median(np.nan_to_num(values, nan=np.inf), axis=0)
        panel.plot(evaluations, np.where(median < np.inf, median, np.nan), ".-", color=BLUE, markersize=3)
        if len(panels) > 2:
            panel.xaxis.set_major_locator(MaxNLocator(2))
        label_axes(panel, "evaluations", f"lowest {label}")
    return figure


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


def figure_section(name: str, caption: str, figure: Figure) -> str:
    drawing = io.BytesIO()
    draw(figure, drawing, "svg")
    svg = drawing.getvalue().decode()
    picture = f'<div id="{name}" role="img" aria-label="{escape(caption)}">{svg[svg.index("<svg") :]}</div>'
    return f"{tag('h2', caption)}\n{picture}"


def save_figure(figure: Figure, path: Path) -> None:
    with writing(path, binary=True) as file:
        draw(figure, file, path.suffix[1:])
