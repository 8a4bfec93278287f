"""The drawing of a network, for a PNG or PDF file."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxdispatch.canvas import literal
from jaxdispatch.reports.network_map import FULL, LINK, OUTLINE, WIDTH, network_map
from jaxdispatch.results.result import ResultData

_ABOVE, _BELOW, _POINTS = 30, 75, 0.72  # pixels for the title and the keys; points for each pixel


def map_figure(result: ResultData) -> Figure:
    drawn = network_map(result)
    geometry, scale = drawn.geometry, drawn.scales[drawn.shown]
    height = _ABOVE + geometry.height + _BELOW
    figure = Figure(figsize=(WIDTH / 100, height / 100))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(height - _ABOVE, -_ABOVE))
    axes.set_axis_off()
    axes.text(WIDTH / 2, -8, literal(f"{drawn.caption}. {drawn.carbon_note}", 120), ha="center", fontsize=10)

    segments, thin = np.stack([geometry.links.real, geometry.links.imag], -1), _POINTS * geometry.link_width
    for own, colour, width, dashes in (
        (segments[: geometry.branches], LINK, thin, "solid"),
        (segments[geometry.branches :], OUTLINE, thin, "dashed"),
        (segments[drawn.full_links], FULL, thin + 2.5, "solid"),
    ):
        axes.add_collection(LineCollection(list(own), colors=colour, linewidths=width, linestyles=dashes, zorder=1))
    colours, area = np.array(drawn.bus_colours), (2 * _POINTS * geometry.radius) ** 2
    for marker, own in (("o", ~geometry.has_unit), ("s", geometry.has_unit)):
        at = geometry.buses[own]
        axes.scatter(at.real, at.imag, area, colours[own], marker=marker, edgecolors=OUTLINE, linewidths=thin / 3)
    for at, text in zip(geometry.buses, geometry.numbers, strict=True) if geometry.is_numbered else ():
        axes.text(at.real + geometry.radius + 1, at.imag - geometry.radius, text, fontsize=7)
    for at, text in zip(geometry.buses, drawn.bus_values, strict=False):
        axes.text(at.real, at.imag + geometry.radius + 13, text, fontsize=8, fontweight="bold", ha="center")

    bar = figure.add_axes((0.06, 45 / height, 0.4, 12 / height))
    key = figure.colorbar(ScalarMappable(cmap=ListedColormap(scale.colours)), bar, orientation="horizontal")
    key.set_ticks(np.linspace(0, 1, len(scale.ticks)).tolist(), labels=scale.ticks, fontsize=8)
    key.set_label(literal(scale.title), fontsize=9)
    marks = {"bus with a unit": Line2D([], [], color=OUTLINE, marker="s", fillstyle="none", linestyle="")}
    marks |= {"full line": Line2D([], [], color=FULL, linewidth=3)} if drawn.knows_flows else {}
    marks |= {"DC line": Line2D([], [], color=OUTLINE, linestyle="--")} if len(segments) > geometry.branches else {}
    figure.legend(marks.values(), marks, frameon=False, fontsize=9, ncols=3, loc=(0.52, 36 / height))
    return figure
