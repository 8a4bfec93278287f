"""Arrays derived from a case that validation, the models and the schedule check all need."""

from typing import NamedTuple

import numpy as np

from jaxdispatch.cases.schema import Case, Record, Unit

BALANCE_TOLERANCE_MW = 1e-5


class LossTerms(NamedTuple):
    """Kron's formula with B made symmetric, which leaves every loss as it was."""

    quadratic: np.ndarray  # [units, units]
    linear: np.ndarray  # [units]
    constant: np.ndarray  # []

    def total(self, power: np.ndarray) -> np.ndarray:
        return ((power @ self.quadratic + self.linear) * power).sum(-1) + self.constant


def loss_terms(case: Case) -> LossTerms:
    count = len(case.units)
    if case.loss is None:
        return LossTerms(np.zeros((count, count)), np.zeros(count), np.zeros(()))
    matrix = np.array(case.loss.B)
    return LossTerms((matrix + matrix.T) / 2, np.array(case.loss.B0 or np.zeros(count)), np.array(case.loss.B00 or 0.0))


def by_period(resource: Record, name: str, periods: int) -> np.ndarray:
    """A figure of a wind, solar or hydro resource: [periods], NaN where it is null."""
    return np.broadcast_to(np.array(getattr(resource, name), float), (periods,))


def rating_mw(unit: Unit, periods: int) -> np.ndarray:
    """The most that a renewable unit can give in each period; a dark solar plant gives nothing."""
    rating = np.zeros(periods)
    for resource in (unit.wind, unit.hydro):
        if resource:
            rating += by_period(resource, "rated_mw", periods)
    if unit.solar:
        dark = np.isnan(by_period(unit.solar, "lognormal_mu", periods))
        rating += np.where(dark, 0.0, by_period(unit.solar, "rated_mw", periods))
    return rating


def output_limits(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Lowest and highest output, [periods, units]. A renewable is never scheduled above its rating."""
    low, high = (np.tile(case.column(name), (case.periods, 1)) for name in ("p_min", "p_max"))
    for i, unit in enumerate(case.units):
        if unit.kind != "thermal":
            high[:, i] = np.minimum(high[:, i], rating_mw(unit, case.periods))
    return np.minimum(low, high), high


def reachable_limits(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The output limits, narrowed to what the ramps allow from the initial outputs and toward later limits."""
    low, high = output_limits(case)
    up, down = case.column("ramp_up", np.inf), case.column("ramp_down", np.inf)
    initial = case.column("p_initial", np.nan)
    before_low, before_high = initial, initial
    for t in range(case.periods):
        before_low = low[t] = np.fmax(low[t], before_low - down)
        before_high = high[t] = np.fmin(high[t], before_high + up)
    for t in reversed(range(case.periods - 1)):
        low[t], high[t] = np.maximum(low[t], low[t + 1] - up), np.minimum(high[t], high[t + 1] + down)
    return low, high


def allowed_ranges(unit: Unit, low: float, high: float) -> list[tuple[float, float]]:
    """The closed ranges of [low, high] that lie outside the unit's prohibited zones, in order."""
    ranges = []
    for start, stop in sorted(unit.prohibited_zones or ()):
        if low <= min(start, high):
            ranges.append((low, min(start, high)))
        low = max(low, stop)
    return [*ranges, (low, high)] if low <= high else ranges


def hours_held(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Where the initial state holds a unit on, and where off: two boolean [periods, units]."""
    initial, hour = case.column("initial_hours"), np.arange(case.periods)[:, None]
    held_on = (initial > 0) & (hour < case.column("min_up", 1) - initial)
    held_off = (initial < 0) & (hour < case.column("min_down", 1) + initial)
    return held_on, held_off
