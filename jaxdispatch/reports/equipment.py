"""Pictures of what the stacked outputs cannot show: stores' levels, commitment, and a network's limits."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxdispatch.canvas import BLUE, ORANGE, label_axes, literal, new_figure, side_legend
from jaxdispatch.reports.colours import Grouping
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.network import network_in_service
from jaxdispatch.schema.tables import Bus

_MOST_NAMED = 10


def levels_figure(case: Case, levels: dict[str, np.ndarray], by_unit: Grouping) -> Figure:
    """Dotted lines are a store's capacity and its lowest level."""
    figure, (axes,) = new_figure(height=3.2, right=0.78)
    edges, lines = np.arange(case.periods + 1) + 0.5, []
    for unit in (unit for unit in case.units if unit.name in levels):
        lines += axes.plot(
            edges, np.r_[unit.initial_mwh, levels[unit.name]], color=by_unit.colours[unit.name], linewidth=1.6
        )
        for limit in filter(None, (unit.energy_mwh, unit.min_mwh)):
            axes.axhline(limit, color=lines[-1].get_color(), linestyle=":", linewidth=0.9)
    if len(lines) <= _MOST_NAMED:
        side_legend(axes, lines, list(map(literal, levels)))
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, None))
    label_axes(axes, "period", "stored energy (MWh)")
    return figure


def commitment_figure(case: Case, on: np.ndarray) -> Figure:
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


def voltages_figure(case: Case, arrays: Arrays) -> Figure:
    """With reactive power. The limits are orange, and a day has the range of each."""
    network = network_in_service(case)
    figure, axes = new_figure(2, 4.0, left=0.08, bottom=0.2, wspace=0.22)
    buses = [f"{number:.0f}" for number in network.bus[:, Bus.bus_i]]
    limits = [case.column(n, np.nan) for n in ("q_min", "q_max")]
    for panel, names, values, (low, high), labels in (
        (axes[0], buses, arrays["bus_voltage_pu"], (network.v_min, network.v_max), ("bus", "voltage (per unit)")),
        (axes[1], case.unit_names, arrays["q_mvar"], limits, ("", "reactive power (MVAr)")),
    ):
        place = np.arange(len(names))
        for limit in (low, high):
            panel.hlines(
                np.where(np.abs(limit) < 1e6, limit, np.nan), place - 0.5, place + 0.5, color=ORANGE, linewidth=1.2
            )
        if case.periods > 1:
            panel.vlines(place, values.min(0), values.max(0), color=BLUE, linewidth=1.2)
            values = np.median(values, 0)
        panel.plot(place, values, "o", color=BLUE, markersize=4 if len(place) < 60 or case.periods == 1 else 2)
        shown = place[:: 1 + (len(place) - 1) // 15]
        panel.set_xticks(shown, [literal(names[i], 10) for i in shown], fontsize=8, rotation=0 if labels[0] else 45)
        label_axes(panel, *labels)
    return figure
