"""Which units run in which hours."""

from functools import partial

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxdispatch.canvas import BLUE, label_axes, literal, new_figure
from jaxdispatch.kinds.interface import Arrays
from jaxdispatch.schema.case import Case


def pictures(case: Case, arrays: Arrays) -> dict:
    return {"commitment": ("Commitment", partial(_commitment, case, arrays["on"]))}


def _commitment(case: Case, on: np.ndarray) -> Figure:
    (periods, units), names = on.shape, [literal(name, 16) for name in case.unit_names]
    figure, (axes,) = new_figure(height=min(1.6 + 0.2 * units, 7.5), left=0.14, right=0.9)
    extent = (0.5, periods + 0.5, units - 0.5, -0.5)
    axes.imshow(
        on.T,
        ListedColormap(["#eef1f4", BLUE]),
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
        [Patch(color=BLUE), Patch(color="#eef1f4")],
        ["on", "off"],
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    label_axes(axes, "hour" if case.hours == 1 else "period", "")
    return figure
