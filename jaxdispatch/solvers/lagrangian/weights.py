"""The weighted sums of cost and emission that starts and bounds take along a front."""

import numpy as np

from jaxdispatch.models.underestimators import Cells

_SUMS = 11  # more give a closer outline of the front, and each costs a bound


def spread_weights(ends: np.ndarray) -> np.ndarray:
    """Weights [sums, objectives] from cost alone to emission alone, for a front whose ends are about `ends`.

    They are evenly spaced once each objective is divided by its range, and keep each sum in $.
    """
    if len(ends) == 1:
        return np.ones((1, 1))
    cost_range, emission_range = np.maximum(np.ptp(ends, axis=0), 0.02 * np.abs(ends).max(0)) + 1e-20
    share = np.linspace(0, 1, _SUMS)
    return np.c_[1 - share, share * cost_range / emission_range]


def merit_order_prices(cells: Cells, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each period's price in merit order with all else left out, and a scale for steps: [periods, objectives]."""
    width = np.diff(cells.edges)
    # The slope of the chord from p_min smooths out valve points, whose ripple says nothing of the price.
    slopes = (cells.right[0] - cells.left[0, ..., :1]) / np.maximum(width.cumsum(-1), 1e-9)
    prices = []
    for slope in slopes:
        order = np.argsort(slope, axis=None)
        prices.append(np.interp(demand, cells.edges[:, 0].sum() + width.ravel()[order].cumsum(), slope.ravel()[order]))
    price = np.transpose(prices)
    return price, np.abs(price) + 0.3 * np.abs(price).mean(0) + np.median(np.abs(slopes), (1, 2)) + 1e-20


def merit_order_ends(cells: Cells, demand: np.ndarray) -> np.ndarray:
    """The objectives [ends, objectives] where each in turn is lowest in merit order: roughly the front's ends."""
    price, unit = merit_order_prices(cells, demand)[0], np.arange(len(cells.edges))
    values = np.concatenate([cells.left, cells.right[..., -1:]], -1).mean(0)
    chosen = (values[:, None] - price.T[..., None, None] * cells.edges).argmin(-1)
    return values[:, unit, chosen].sum((2, 3)).T
