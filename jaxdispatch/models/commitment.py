"""The rules of unit commitment as arrays, with times in periods. It takes NumPy or JAX arrays."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.ramps import Ramps, stated_ramps
from jaxdispatch.schema.case import Case, Unit
from jaxdispatch.schema.fields import BEYOND_CLASSIC
from jaxdispatch.schema.figures import in_periods
from jaxdispatch.schema.output_limits import output_limits


def is_classic(case: Case) -> bool:
    """Whether a commitment case has no more than the model of Trivedi et al., section II."""
    details = (getattr(unit, name) for unit in case.units for name in BEYOND_CLASSIC)
    has_details = any(detail is not None and detail is not False for detail in details)
    return not has_details and case.reserve_mw is None and not any(unit.has_profile for unit in case.units)


class CommitmentRules(NamedTuple):
    """Each is [units] unless it says otherwise. A forecast is a unit that must run, and that holds no reserve.

    Ramps hold the output above `base`, which counts as 0 MW while a unit is off. Limits that a case lacks are finite
    here, and too wide to matter.
    """

    low: Numbers  # [periods, units]
    high: Numbers
    base: Numbers  # p_min; 0 for a forecast
    ramp_up: Numbers
    ramp_down: Numbers
    start_limit: Numbers  # on output and reserve together, in the first period of a run; the ramp is counted in
    stop_limit: Numbers  # likewise in the last, where the ramp holds the output alone
    first_low: Numbers  # what the output before the horizon allows in the first period, to a unit that was running
    first_high: Numbers
    first_stop: Numbers  # the first period in which such a unit can be off
    min_up: Numbers
    min_down: Numbers
    initial: Numbers  # periods on if positive, and off if negative
    step_periods: Numbers  # [steps, units]: a start pays the last step whose periods off have passed, or else the first
    step_costs: Numbers
    must_run: Numbers
    holds_reserve: Numbers
    reserve_mw: Numbers  # [periods], or [] for all
    reserve_fraction: Numbers  # []
    priority: Any = None  # a classic case's lists, [objectives, units]: the units in order, by cost and by emission

    @property
    def is_classic(self) -> bool:
        return self.priority is not None

    @property
    def ramps(self) -> Ramps:
        return Ramps(self.ramp_up, self.ramp_down)

    @property
    def ramps_can_bind(self) -> Numbers:
        return self.ramps.can_bind(self.high.max(0) - self.base)

    @property
    def last_output(self) -> Numbers:
        """The most that a unit gives in the last period of a run."""
        return self.stop_limit + (self.base + self.ramp_down - self.stop_limit).clip(max=0)

    @property
    def can_start(self) -> Numbers:
        return self.start_limit >= self.base - 1e-9

    @property
    def can_stop(self) -> Numbers:
        """After a period within the horizon."""
        return self.stop_limit >= self.base - 1e-9

    def reserve(self, demand: Numbers) -> Numbers:
        """The MW that are needed, [..., periods]."""
        return self.reserve_mw + self.reserve_fraction * demand

    def needed(self, demand: Numbers) -> Numbers:
        """The capacity that must be running."""
        return demand + self.reserve(demand)

    def held(self, period: Numbers, periods: Numbers) -> tuple[Numbers, Numbers]:
        """Whether a unit must be on, and whether it must be off, after so many `periods` on (positive) or off."""
        never_stopped = periods > period
        too_soon = (never_stopped & (period < self.first_stop)) | (~never_stopped & (periods < self.min_up))
        cannot_stop = too_soon | (~self.can_stop & ~(never_stopped & (period == 0)))
        cannot_start = (-periods < self.min_down) | ~self.can_start
        return self.must_run | ((periods > 0) & cannot_stop), (periods < 0) & cannot_start

    def start_cost(self, xp: ModuleType, periods_off: Numbers) -> Numbers:
        """For counts [..., units]."""
        cost = xp.broadcast_to(self.step_costs[0], xp.broadcast_shapes(self.step_costs[0].shape, periods_off.shape))
        for periods, step in zip(self.step_periods[1:], self.step_costs[1:], strict=True):
            cost = xp.where(periods_off >= periods, step, cost)
        return cost

    def of_units(self, units: np.ndarray) -> "CommitmentRules":
        *by_unit, reserve_mw, reserve_fraction, _ = self
        return CommitmentRules._make([*(column[..., units] for column in by_unit), reserve_mw, reserve_fraction, None])


def _start_steps(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """A unit with fewer steps than another repeats its last."""
    hot_periods = np.floor(in_periods(case, case.column("min_down", case.hours) + case.column("cold_start_hours")))
    steps: list[list[tuple[float, float]]] = []
    for unit, hot in zip(case.units, hot_periods, strict=True):
        hot_cost = unit.hot_start_cost or 0.0
        if unit.start_costs:
            steps.append([(math.ceil(in_periods(case, np.array(hours))), cost) for hours, cost in unit.start_costs])
        else:
            steps.append([(0, hot_cost), *([] if unit.cold_start_cost is None else [(hot + 1, unit.cold_start_cost)])])
    most = max(map(len, steps))
    periods, costs = np.array([own + own[-1:] * (most - len(own)) for own in steps], float).T
    return periods.astype(np.int32), costs


def full_load_averages(case: Case) -> np.ndarray:
    """Each unit's cost, and emission if there is any, for a MWh: [objectives, units]."""
    loads = list(zip(case.units, np.maximum(case.column("p_max"), 1e-9), strict=True))
    names = ("cost", "emission")[: 1 + case.has_emission]
    return np.array([[_hourly_rate(unit, name, high) / high for unit, high in loads] for name in names])


def _hourly_rate(unit: Unit, name: str, power: float) -> float:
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


def commitment_rules(case: Case) -> CommitmentRules:
    (low, high), column = output_limits(case), case.column
    min_up, min_down = (
        np.ceil(in_periods(case, column(name, case.hours))).astype(np.int32) for name in ("min_up", "min_down")
    )
    initial = in_periods(case, column("initial_hours")).astype(np.int32)
    is_forecast, top = initial == 0, column("p_max")
    base = np.where(is_forecast, 0, column("p_min"))
    before = np.where(initial > 0, column("p_initial", np.nan), np.nan)
    wide = 2 * np.fmax(top, before) + 1
    up, down = np.minimum(stated_ramps(case), wide)
    start, stop = (np.minimum(column(name, np.inf), top) for name in ("start_limit_mw", "stop_limit_mw"))
    # The output before the horizon may lie above p_max, so the unit's own limit on stopping decides.
    above_last = np.nan_to_num(before - np.minimum(column("stop_limit_mw", np.inf), base + down)) - 1e-9
    with np.errstate(divide="ignore"):
        descent = np.where(above_last > 0, np.ceil(above_last / down), 0)
    first_stop = np.maximum(min_up - initial, np.minimum(descent, case.periods))
    return CommitmentRules(
        low,
        high,
        base,
        up,
        down,
        np.minimum(start, base + up),
        stop,
        np.fmax(low[0], before - down),
        np.fmin(high[0], before + up),
        np.clip(first_stop, 0, case.periods).astype(np.int32),
        np.maximum(min_up, 1),
        np.maximum(min_down, 1),
        np.where(is_forecast, 1, initial),
        *_start_steps(case),
        is_forecast | (column("must_run") > 0),
        ~is_forecast,
        np.array(case.reserve_mw or 0.0),
        np.array(case.reserve_fraction or 0.0),
        np.argsort(full_load_averages(case), kind="stable").astype(np.int32) if is_classic(case) else None,
    )


def held_on_and_off(rules: CommitmentRules) -> tuple[Numbers, Numbers]:
    """Where a unit has no choice: two boolean [periods, units]."""
    period, initial = np.arange(len(rules.low))[:, None], rules.initial
    stays = (period < rules.first_stop) | (~rules.can_stop & (rules.first_stop > 0))
    held_off = (initial < 0) & ((period < rules.min_down + initial) | ~rules.can_start)
    return rules.must_run | ((initial > 0) & stays), held_off
