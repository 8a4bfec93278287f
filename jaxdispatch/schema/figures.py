"""Arrays derived from a case that validation, the models and the schedule check all need."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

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
    return np.where(unit.is_out[:periods], 0, rating) if unit.has_profile else rating


def stated_limits(case: Case, name: str) -> np.ndarray:
    """The p_min or the p_max that the case gives, [periods, units]."""
    limits = np.empty((case.periods, len(case.units)))
    for i, unit in enumerate(case.units):
        limits[:, i] = getattr(unit, name)
    return limits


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


def freed_from_ramps(case: Case) -> np.ndarray:
    """The steps into and out of an outage, by the period that they lead to: [periods, units]."""
    out = outages(case)
    return out | np.r_[np.zeros_like(out[:1]), out[:-1]]


def ramp_limits(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The most by which an output may rise, and fall, on its way into each period: [periods, units]."""
    freed = freed_from_ramps(case)
    up, down = (np.where(freed, np.inf, case.column(name, np.inf)) for name in ("ramp_up", "ramp_down"))
    return up, down


def reachable_limits(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The output limits, narrowed to what the ramps allow from the initial outputs and toward later limits."""
    (low, high), (up, down) = output_limits(case), ramp_limits(case)
    before_low = before_high = case.column("p_initial", np.nan)
    for t in range(case.periods):
        before_low = low[t] = np.fmax(low[t], before_low - down[t])
        before_high = high[t] = np.fmin(high[t], before_high + up[t])
    for t in reversed(range(case.periods - 1)):
        low[t], high[t] = np.maximum(low[t], low[t + 1] - up[t + 1]), np.minimum(high[t], high[t + 1] + down[t + 1])
    return low, high


def allowed_ranges(unit: Unit, low: float, high: float) -> list[tuple[float, float]]:
    """The closed ranges of [low, high] that lie outside the unit's prohibited zones, in order."""
    ranges = []
    for start, stop in sorted(unit.prohibited_zones or ()):
        if low <= min(start, high):
            ranges.append((low, min(start, high)))
        low = max(low, stop)
    return [*ranges, (low, high)] if low <= high else ranges


def usable_cells(case: Case, edges: np.ndarray) -> np.ndarray:
    """Whether any of a cell lies outside the zones, for the edges [units, cells + 1] of cells."""
    usable = np.zeros((len(edges), edges.shape[1] - 1), bool)
    for row, own, unit in zip(usable, edges, case.units, strict=True):
        for floor, ceiling in allowed_ranges(unit, own[0], own[-1]):
            row |= (own[1:] >= floor) & (own[:-1] <= ceiling)
    return usable


def hourly_rate(unit: Unit, name: str, power: float) -> float:
    """A thermal unit's "cost" or "emission" for an hour."""
    curve = getattr(unit, name)
    if curve is not None and curve.points:
        return float(np.interp(power, *np.transpose(curve.points)))
    terms = "abcde" if name == "cost" else ("alpha", "beta", "gamma", "eta", "delta")
    constant, linear, square, height, rate = (getattr(curve, term, None) or 0.0 for term in terms)
    polynomial = constant + power * (linear + power * square)
    if name == "cost":
        return polynomial + abs(height * np.sin(rate * (unit.range_mw[0] - power)))
    return polynomial + (height * np.exp(rate * power) if height else 0.0)


class Times(NamedTuple):
    """A commitment's times in whole periods, each [units]."""

    min_up: np.ndarray
    min_down: np.ndarray
    hot: np.ndarray  # the most periods off after which a start is still hot
    initial: np.ndarray  # on if positive, off if negative


def in_periods(case: Case, hours: np.ndarray) -> np.ndarray:
    """A count that is nearly whole is taken as whole, since five minutes may be written as 0.0833."""
    periods = np.clip(hours / case.hours, -1e9, 1e9)
    return np.where(np.abs(periods - periods.round()) < 1e-3 * np.abs(periods), periods.round(), periods)


def times_in_periods(case: Case) -> Times:
    least = (np.ceil(in_periods(case, case.column(name, case.hours))) for name in ("min_up", "min_down"))
    hot = np.floor(in_periods(case, case.column("min_down", case.hours) + case.column("cold_start_hours")))
    return Times(*np.array([*least, hot, in_periods(case, case.column("initial_hours"))], np.int32))


def demand_by_period(case: Case) -> np.ndarray:
    return np.array(case.demand_mw)


def periods_by_scenario(case: Case) -> Callable[[Any], np.ndarray]:
    return partial(_one_for_each_period, case.periods)


def _one_for_each_period(periods: int, scenario: Any) -> np.ndarray:
    if len(scenario) != periods:
        raise InputError(f"it has {len(scenario)} values, but the case has {periods} periods")
    return np.array(scenario, float)


def with_demand_by_period(case: Case, scenario: Sequence[float]) -> Case:
    _one_for_each_period(case.periods, scenario)
    return case.model_copy(update={"demand_mw": tuple(scenario)})
