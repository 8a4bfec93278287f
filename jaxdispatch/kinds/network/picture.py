"""Voltages and reactive power, between their limits."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from jaxdispatch.canvas import BLUE, ORANGE, label_axes, literal, new_figure
from jaxdispatch.kinds.interface import Arrays
from jaxdispatch.kinds.network.live import Bus, live_network
from jaxdispatch.schema.case import Case


def pictures(case: Case, arrays: Arrays) -> dict:
    return {"network": ("Voltages and reactive power, with limits in orange,", partial(_network, case, arrays))}


def _network(case: Case, arrays: Arrays) -> Figure:
    live = live_network(case)
    figure, axes = new_figure(2, 4.0, left=0.08, bottom=0.2, wspace=0.22)
    buses, limits = (
        [f"{number:.0f}" for number in live.bus[:, Bus.bus_i]],
        [case.column(n, np.nan) for n in ("q_min", "q_max")],
    )
    for panel, names, values, (low, high), labels in (
        (axes[0], buses, arrays["bus_voltage_pu"], (live.v_min, live.v_max), ("bus", "voltage (per unit)")),
        (axes[1], case.unit_names, arrays["q_mvar"], limits, ("", "reactive power (MVAr)")),
    ):
        place = np.arange(len(names))
        for limit in (low, high):
            panel.hlines(
                np.where(np.abs(limit) < 1e6, limit, np.nan), place - 0.5, place + 0.5, color=ORANGE, linewidth=1.2
            )
        panel.plot(place, values, "o", color=BLUE, markersize=4)
        shown = place[:: 1 + (len(place) - 1) // 15]
        panel.set_xticks(shown, [literal(names[i], 10) for i in shown], fontsize=8, rotation=0 if labels[0] else 45)
        label_axes(panel, *labels)
    return figure
