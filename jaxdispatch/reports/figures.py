"""Figures, made without pyplot so that they touch no global state. Margins are fixed, which halves the drawing time."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxdispatch.cases.network import Bus, live_network
from jaxdispatch.reports.result import Result, Solution
from jaxdispatch.reports.wording import HIGHLIGHTS, emission_label
from jaxdispatch.runs.storage import writing

if TYPE_CHECKING:
    from jaxdispatch.reports.sweep import Sweep

_BLUE, _ORANGE, _GREEN, _PURPLE, _GREY = "#0b63a8", "#d55e00", "#009e73", "#8e4fa8", "#9aa5b1"
_MOST_NAMED, _MOST_POINTS, _MOST_RUNS = 20, 2000, 50


def _literal(text: str, longest: int = 24) -> str:
    """A name as Matplotlib will show it: a dollar sign would start mathematics."""
    return (text if len(text) <= longest else text[: longest - 1] + "\u2026").replace("$", r"\$")


def _figure(columns: int = 1, height: float = 4.2, **margins: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9.5, height))
    spacing = {"left": 0.11, "right": 0.96, "bottom": 0.6 / height, "top": 1 - 0.15 / height, "wspace": 0.33} | margins
    axes = list(figure.subplots(1, columns, squeeze=False, gridspec_kw=spacing)[0])
    for own in axes:
        own.spines[["top", "right"]].set_visible(False)
        own.tick_params(labelsize=9)
        for axis in (own.xaxis, own.yaxis):
            axis.set_major_locator(MaxNLocator(6 // columns + 2, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    return figure, axes


def _label(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=_literal(x, 60), ylabel=_literal(y, 60))


def fronts_figure(result: Result) -> Figure:
    figure, (axes,) = _figure(height=4.6)
    feasible, bounds = result.violation <= 0, result.summary.get("bounds") or {}
    points = result.objectives[feasible]
    dashed: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.9}
    if not result.case.has_emission:
        axes.plot(result.run[feasible], points[:, 0], "o", color=_BLUE, label="each run's best")
        if bounds.get("cost") is not None:
            axes.axhline(bounds["cost"], label="lower bound", **dashed)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        _label(axes, "run", "cost ($)")
    else:
        if result.summary["runs"] > 1:
            axes.plot(*points[:: 1 + len(points) // _MOST_POINTS].T, ".", color=_GREY, markersize=3, label="all runs")
        if result.feasible:
            axes.plot(
                *result.front[:: 1 + len(result.front) // _MOST_POINTS].T, ".", color=_BLUE, markersize=4, label="front"
            )
        for (name, best), marker, colour in zip(
            result.highlights().items(), "sDo", (_ORANGE, _GREEN, _PURPLE), strict=False
        ):
            axes.plot(best.cost, best.emission or 0, marker, color=colour, markersize=8, label=HIGHLIGHTS[name])
        if bounds.get("cost") is not None:
            axes.axvline(bounds["cost"], label="lower bounds", **dashed)
        if bounds.get("emission") is not None:
            axes.axhline(bounds["emission"], **dashed)
        _label(axes, "cost ($)", emission_label(result))
    if result.feasible:
        axes.legend(frameon=False, loc="upper right" if result.case.has_emission else "best")
    return figure


def convergence_figure(result: Result) -> Figure:
    evaluations, lowest = result.history["evaluations"], result.history["lowest"]
    figure, axes = _figure(lowest.shape[2], 3.4)
    for own, values, label in zip(axes, np.moveaxis(lowest, 2, 0), ("cost ($)", emission_label(result)), strict=False):
        if len(values) > 1:
            own.plot(evaluations, values[:_MOST_RUNS].T, color=_GREY, linewidth=0.6)
        median = np.median(np.nan_to_num(values, nan=np.inf), axis=0)
        own.plot(evaluations, np.where(median < np.inf, median, np.nan), ".-", color=_BLUE, markersize=3)
        _label(own, "evaluations", f"lowest {label}")
    return figure


def schedule_figure(result: Result, solution: Solution) -> Figure:
    case, power, scale = result.case, solution.power_mw, result.summary["settings"]["demand_scale"]
    figure, (axes,) = _figure(right=0.78)
    demand = scale * np.array(case.demand_mw or [live_network(case).bus[:, Bus.Pd].sum()])
    edges, order = np.arange(case.periods + 1) + 0.5, np.argsort(-power.sum(0), kind="stable")
    named = len(order) <= _MOST_NAMED
    if named:
        colours = matplotlib.colormaps["tab20"](np.r_[0:20:2, 1:20:2])[: len(order)]
    else:
        colours = matplotlib.colormaps["viridis"](
            np.linspace(0.1, 0.95, len(order)) + 0.03 * (-1) ** np.arange(len(order))
        )
    layers = axes.stackplot(edges, np.r_[power, power[-1:]].T[order], step="post", colors=colours, linewidth=0)
    handles: list[Any] = [axes.stairs(demand, edges, color="black", linewidth=1.6, baseline=None)]
    handles += layers[::-1] if named else [Patch(color=colours[0])]
    labels = (
        [_literal(case.unit_names[i]) for i in order[::-1]] if named else [f"{len(order)} units, the\nlargest lowest"]
    )
    # Texts are set afterwards, because a legend drops a label that starts with an underscore.
    legend = axes.legend(
        handles, ["demand"] * len(handles), frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1.02)
    )
    for text, label in zip(legend.get_texts()[1:], labels, strict=True):
        text.set_text(label)
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.set_xlim(edges[0], edges[-1])
    _label(axes, "period", "output (MW)")
    return figure


def commitment_figure(result: Result, solution: Solution) -> Figure:
    assert solution.on is not None
    (periods, units), names = solution.on.shape, [_literal(name, 16) for name in result.case.unit_names]
    figure, (axes,) = _figure(height=min(1.6 + 0.2 * units, 7.5), left=0.14, right=0.9)
    extent = (0.5, periods + 0.5, units - 0.5, -0.5)
    axes.imshow(
        solution.on.T,
        ListedColormap(["#eef1f4", _BLUE]),
        vmin=0,
        vmax=1,
        aspect="auto",
        interpolation="none",
        extent=extent,
    )
    if units <= 120:
        axes.hlines(np.arange(1, units) - 0.5, 0.5, periods + 0.5, color="white", linewidth=min(20 / units, 1.5))
    shown = range(0, units, 1 + (units - 1) // 35)
    axes.set_yticks(shown, [names[i] for i in shown], fontsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.legend(
        [Patch(color=_BLUE), Patch(color="#eef1f4")],
        ["on", "off"],
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    _label(axes, "hour", "")
    return figure


def network_figure(result: Result, solution: Solution) -> Figure:
    case, live = result.case, live_network(result.case)
    figure, axes = _figure(2, 4.0, left=0.08, bottom=0.2, wspace=0.22)
    buses, limits = (
        [f"{number:.0f}" for number in live.bus[:, Bus.bus_i]],
        [case.column(n, np.nan) for n in ("q_min", "q_max")],
    )
    for own, names, values, (low, high), labels in (
        (axes[0], buses, solution.network["bus_voltage_pu"], (live.v_min, live.v_max), ("bus", "voltage (per unit)")),
        (axes[1], case.unit_names, solution.network["q_mvar"], limits, ("", "reactive power (MVAr)")),
    ):
        place = np.arange(len(names))
        for limit in (low, high):
            own.hlines(
                np.where(np.abs(limit) < 1e6, limit, np.nan), place - 0.5, place + 0.5, color=_ORANGE, linewidth=1.2
            )
        own.plot(place, values, "o", color=_BLUE, markersize=4)
        shown = place[:: 1 + (len(place) - 1) // 15]
        own.set_xticks(shown, [_literal(names[i], 10) for i in shown], fontsize=8, rotation=0 if labels[0] else 45)
        _label(own, *labels)
    return figure


def figures_of(result: Result) -> dict[str, tuple[str, Callable[[], Figure]]]:
    """Each figure of a result by its file's name: its caption, and the function that draws it."""
    if not result.feasible:
        return {}
    figures: dict[str, tuple[str, Callable[[], Figure]]] = {
        "fronts": (
            "Cost against emission" if result.case.has_emission else "Cost of each run",
            lambda: fronts_figure(result),
        ),
        "convergence": ("Convergence: the median over runs in blue", lambda: convergence_figure(result)),
    }
    name, shown = list(result.highlights().items())[-1]
    losses = "; losses lie above the demand" if result.case.loss or result.case.network else ""
    figures["schedule"] = (
        f"Schedule of the {HIGHLIGHTS[name]}{losses}",
        lambda: schedule_figure(result, shown),
    )
    if result.case.kind == "commitment":
        figures["commitment"] = f"Commitment of the {HIGHLIGHTS[name]}", lambda: commitment_figure(result, shown)
    if result.case.kind == "network":
        caption = f"Voltages and reactive power of the {HIGHLIGHTS[name]}; limits in orange"
        figures["network"] = caption, lambda: network_figure(result, shown)
    return figures


def sweep_figure(sweep: "Sweep") -> Figure:
    figure, axes = _figure(len(sweep.keys), 3.8, left=0.08, wspace=0.25)
    for own, key in zip(axes, sweep.keys, strict=True):
        values, place = np.unique(sweep.table[key], return_inverse=True)
        volume, x = sweep.table["hypervolume"], np.arange(len(values)) if values.dtype.kind == "U" else values
        every = 1 + len(volume) // _MOST_POINTS
        own.plot(x[place][::every], volume[::every], ".", color=_GREY, markersize=4, label="run")
        own.plot(x, np.bincount(place, volume) / np.bincount(place), "o-", color=_BLUE, markersize=4, label="mean")
        if values.dtype.kind == "U":
            own.set_xticks(x, values)
        _label(own, key, "hypervolume" * (own is axes[0]))
    axes[0].legend(frameon=False)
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
