"""The outputs that a unit may give in each period: its limits, forecasts, outages and prohibited zones."""

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.schema.case import Case, Unit
from jaxdispatch.schema.figures import by_period, column_by_period


def rating_mw(unit: Unit, periods: int) -> np.ndarray:
    """The most that a renewable unit can give in each period; a dark solar plant gives nothing."""
    rating = np.zeros(periods)
    for resource in (unit.wind, unit.hydro):
        if resource:
            rating += by_period(resource, "rated_mw", periods)
    if unit.solar:
        dark = np.isnan(by_period(unit.solar, "lognormal_mu", periods))
        rating += np.where(dark, 0.0, by_period(unit.solar, "rated_mw", periods))
    return np.where(unit.is_out[:periods], 0, rating) if unit.has_profile else rating


def stated_limits(case: Case, name: str) -> np.ndarray:
    """The p_min or the p_max that the case gives, [periods, units]."""
    return column_by_period(case.units, name, case.periods)


def output_limits(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Lowest and highest output, [periods, units]. A renewable is never scheduled above its rating."""
    low, high = stated_limits(case, "p_min"), stated_limits(case, "p_max")
    for i, unit in enumerate(case.units):
        if unit.wind or unit.solar:
            high[:, i] = np.minimum(high[:, i], rating_mw(unit, case.periods))
    return np.minimum(low, high), high


def outages(case: Case) -> np.ndarray:
    """Where a unit is out, [periods, units]."""
    out = np.zeros((case.periods, len(case.units)), bool)
    for i, unit in enumerate(case.units):
        if unit.has_profile:
            out[:, i] = unit.is_out
    return out


def allowed_ranges(unit: Unit, low: float, high: float) -> list[tuple[float, float]]:
    """The closed ranges of [low, high] that lie outside the unit's prohibited zones, in order."""
    ranges = []
    for start, stop in sorted(unit.prohibited_zones or ()):
        if low <= min(start, high):
            ranges.append((low, min(start, high)))
        low = max(low, stop)
    return [*ranges, (low, high)] if low <= high else ranges


def between_zones(case: Case, power: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limits, narrowed to the range between zones that is nearest to each output. All are [periods, units]."""
    low, high = low.copy(), high.copy()
    for i, unit in enumerate(case.units):
        for t in range(len(power)) if unit.prohibited_zones else ():
            ranges = np.array(allowed_ranges(unit, low[t, i], high[t, i]) or [(low[t, i], high[t, i])])
            low[t, i], high[t, i] = ranges[np.abs(np.clip(power[t, i], *ranges.T) - power[t, i]).argmin()]
    return low, high


def usable_cells(case: Case, edges: Numbers) -> np.ndarray:
    """Whether any of a cell lies outside the zones, for the edges [units, cells + 1] of cells."""
    usable = np.zeros((len(edges), edges.shape[1] - 1), bool)
    for row, own, unit in zip(usable, edges, case.units, strict=True):
        for floor, ceiling in allowed_ranges(unit, own[0], own[-1]):
            row |= (own[1:] >= floor) & (own[:-1] <= ceiling)
    return usable
