"""The stores' levels. The stacked outputs show all else of a dispatch."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdispatch.canvas import label_axes, literal, new_figure, side_legend
from jaxdispatch.kinds.interface import Arrays
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.stores import levels_mwh

_MOST_NAMED = 10


def pictures(case: Case, arrays: Arrays) -> dict:
    levels = levels_mwh(case, arrays["power_mw"])
    return {"storage": ("Storage levels", partial(_levels, case, levels))} if levels else {}


def _levels(case: Case, levels: dict[str, np.ndarray]) -> Figure:
    """A dotted line is a store's capacity."""
    figure, (axes,) = new_figure(height=3.2, right=0.78)
    edges, lines = np.arange(case.periods + 1) + 0.5, []
    for unit in (unit for unit in case.units if unit.name in levels):
        lines += axes.plot(edges, np.r_[unit.initial_mwh, levels[unit.name]], linewidth=1.6)
        axes.axhline(unit.energy_mwh or 0.0, color=lines[-1].get_color(), linestyle=":", linewidth=0.9)
    if len(lines) <= _MOST_NAMED:
        side_legend(axes, lines, list(map(literal, levels)))
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, None))
    label_axes(axes, "period", "stored energy (MWh)")
    return figure
