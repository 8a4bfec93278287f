"""Pictures of a schedule's outputs: stacked over the periods, or for one period a bar for each unit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxdispatch.canvas import GREY, label_axes, literal, new_figure, side_legend
from jaxdispatch.reports.colours import MOST_NAMED, Grouping


def schedule_figure(grouping: Grouping, power: np.ndarray, demand: np.ndarray) -> Figure:
    power = grouping.summed(power)
    order = np.argsort(-np.abs(power).sum(0), kind="stable")
    names = [literal(text or "(none)") for text in np.array(list(grouping.colours))[order]]
    colours = np.array(list(grouping.colours.values()))[order]
    if len(power) == 1:
        return _bars(names, colours.tolist(), power[0, order])
    return _stack(names, colours, power[:, order], demand)


def _bars(names: list[str], colours: list[str], outputs: np.ndarray) -> Figure:
    if len(names) > MOST_NAMED:
        last = MOST_NAMED - 1
        names, colours = [*names[:last], f"{len(names) - last} others"], [*colours[:last], GREY]
        outputs = np.r_[outputs[:last], outputs[last:].sum()]
    figure, (axes,) = new_figure(height=1 + 0.28 * len(names), left=0.2)
    bars = axes.barh(range(len(names)), outputs, color=colours)
    axes.bar_label(bars, fmt="{:z,.1f}", padding=3, fontsize=8)
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    label_axes(axes, "output (MW)", "")
    return figure


def _stack(names: list[str], colours: np.ndarray, power: np.ndarray, demand: np.ndarray) -> Figure:
    figure, (axes,) = new_figure(right=0.78)
    edges, rows = np.arange(len(power) + 1) + 0.5, np.r_[power, power[-1:]].T
    layers = axes.stackplot(edges, np.maximum(rows, 0), step="post", colors=colours, linewidth=0)
    if (takes := rows.min(1) < 0).any():
        axes.stackplot(edges, np.minimum(rows[takes], 0), step="post", colors=colours[takes], linewidth=0)
    handles: list[Any] = [axes.stairs(demand, edges, color="black", linewidth=1.6, baseline=None)]
    if len(names) <= MOST_NAMED:
        side_legend(axes, handles + layers[::-1], ["demand", *names[::-1]])
    else:
        side_legend(axes, [*handles, Patch(color=colours[0])], ["demand", f"{len(names)} units, the\nlargest lowest"])
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.set_xlim(edges[0], edges[-1])
    label_axes(axes, "period", "output (MW)")
    return figure
