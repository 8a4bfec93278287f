"""Marginal prices and emission, as a picture."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdispatch.canvas import BLUE, label_axes, new_figure
from jaxdispatch.results.prices import Prices
from jaxdispatch.schema.case import Case

_MOST_NAMED = 8


def prices_figure(case: Case, prices: Prices) -> Figure:
    """Over the periods; or for one period on a network, over the buses."""
    tables = {"price ($/MWh)": prices.price}
    if prices.marginal_emission is not None:
        tables[f"marginal emission ({case.emission_unit or 'units'}/MWh)"] = prices.marginal_emission
    figure, panels = new_figure(len(tables), 3.6, left=0.08, top=0.88, wspace=0.25)
    for panel, (label, table) in zip(panels, tables.items(), strict=True):
        if prices.bus is not None and case.periods == 1:
            place = np.arange(len(prices.bus))
            panel.plot(place, table[0], "o", color=BLUE, markersize=4)
            shown = place[:: 1 + (len(place) - 1) // 10]
            panel.set_xticks(shown, map(str, prices.bus[shown]), fontsize=8)
        else:
            _draw_periods(panel, table, prices.bus)
        if np.isfinite(table).any() and np.nanmax(table) - np.nanmin(table) < 0.01 * np.nanmax(np.abs(table)):
            panel.set_ylim(*sorted([0, 1.1 * np.nanmean(table)]))  # or rounding would look like a pattern
        label_axes(panel, "period" if case.periods > 1 else "bus", label)
    if prices.bus is not None and case.periods > 1:
        handles = panels[0].get_legend_handles_labels()
        figure.legend(*handles, frameon=False, loc="upper center", ncols=_MOST_NAMED, fontsize=8)
    return figure


def _draw_periods(panel: Axes, table: np.ndarray, buses: np.ndarray | None) -> None:
    edges = np.arange(len(table) + 1) + 0.5

    def stepped(values: np.ndarray) -> np.ndarray:
        return np.r_[values, values[-1:]]

    if buses is None:
        panel.step(edges, stepped(table), where="post", color=BLUE)
    elif len(in_service := np.flatnonzero(np.isfinite(table).all(0))) <= _MOST_NAMED:
        panel.step(edges, stepped(table[:, in_service]), where="post", label=[f"bus {n}" for n in buses[in_service]])
    else:
        lowest, tenth, median, ninth, highest = np.quantile(stepped(table[:, in_service]), [0, 0.1, 0.5, 0.9, 1], 1)
        panel.fill_between(edges, lowest, highest, step="post", color="#dbe7f3", linewidth=0, label="all buses")
        panel.fill_between(edges, tenth, ninth, step="post", color="#a3c1e0", linewidth=0, label="the middle 80%")
        panel.step(edges, median, where="post", color=BLUE, label="median")
    panel.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    panel.set_xlim(edges[0], edges[-1])
