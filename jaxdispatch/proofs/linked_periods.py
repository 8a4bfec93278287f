"""Ramps and stores as rows of a conic programme, per unit. Every limit is widened by the tolerance of `check`."""

import numpy as np

from jaxdispatch.models.ramps import Ramps
from jaxdispatch.models.stores import Stores
from jaxdispatch.proofs.conic_programme import ConicProgramme
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW


def add_ramps(programme: ConicProgramme, power: np.ndarray, ramps: Ramps, base: float) -> None:
    """For the variables `power` and the ramps into their periods, both [periods, units]."""
    (low, high), (up, down) = programme.limits[:, power], np.array(ramps.widened(BALANCE_TOLERANCE_MW))[:, 1:] / base
    for ramp, widest, side in ((up, high[1:] - low[:-1], 1), (down, high[:-1] - low[1:], -1)):
        binds = ramp < widest
        programme.at_least_zero(
            programme.picked(power[:-1][binds], side) - programme.picked(power[1:][binds], side), ramp[binds]
        )


def add_stores(
    programme: ConicProgramme, power: np.ndarray, stores: Stores, periods: slice, horizon: int, base: float
) -> np.ndarray:
    """For some `periods` of the horizon. Returns the variables of the levels before and after them, [2, stores]."""
    own = power[:, stores.units]
    gives, takes = (programme.variables(*side) for side in stores.sides(np, *programme.limits[:, own]))
    floor = np.r_[[stores.initial], stores.least_levels(np, horizon) - BALANCE_TOLERANCE_MW]
    ceiling = np.r_[[stores.initial], np.tile(stores.capacity + BALANCE_TOLERANCE_MW, (horizon, 1))]
    edges = slice(periods.start, periods.stop + 1)
    levels = programme.variables(floor[edges] / base, ceiling[edges] / base)
    inflow = None if stores.inflow is None else programme.variables(0, stores.inflow[periods] / base)
    picked = programme.picked
    programme.zero(picked(own) - picked(gives) + picked(takes), 0)
    gain = (
        picked(levels[1:])
        - picked(levels[:-1])
        + picked(gives, stores.drain_per_mw)
        - picked(takes, stores.gain_per_mw)
    )
    programme.zero(gain if inflow is None else gain - picked(inflow), 0)
    return levels[[0, -1]]
