"""Arrays derived from a case that validation, the models and the schedule check all need."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import Case, Record, Unit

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


def demand_by_period(case: Case) -> np.ndarray:
    return np.array(case.demand_mw)


def with_demand_by_period(case: Case, scenario: Sequence[float]) -> Case:
    if len(scenario) != case.periods:
        raise InputError(f"it has {len(scenario)} values, but the case has {case.periods} periods")
    return case.model_copy(update={"demand_mw": tuple(scenario)})
