"""All the rules of a commitment case as arrays, with times in periods."""

from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import in_periods, output_limits, times_in_periods

DETAILS = ("ramp_up", "ramp_down", "p_initial", "start_limit_mw", "stop_limit_mw", "start_costs", "must_run")


def is_detailed(case: Case) -> bool:
    """Whether a commitment case has more than the model of Trivedi et al."""
    details = (getattr(unit, name) for unit in case.units for name in DETAILS)
    has_details = any(detail is not None and detail is not False for detail in details)
    return has_details or case.reserve_mw is not None or any(unit.has_profile for unit in case.units)


class Operation(NamedTuple):
    """Each is [units] unless it says otherwise. A forecast is a unit that must run, and that holds no reserve.

    Ramps hold the output above `base`, which counts as 0 MW while a unit is off. Limits that a case lacks are finite
    here, and too wide to matter.
    """

    low: Any  # [periods, units]
    high: Any
    base: Any  # p_min; 0 for a forecast
    ramp_up: Any
    ramp_down: Any
    start_limit: Any  # on output and reserve together, in the first period of a run; the ramp is counted in
    stop_limit: Any  # likewise in the last, where the ramp holds the output alone
    first_low: Any  # what the output before the horizon allows in the first period, to a unit that was running
    first_high: Any
    first_stop: Any  # the first period in which such a unit can be off
    min_up: Any
    min_down: Any
    initial: Any  # periods on if positive, and off if negative
    step_periods: Any  # [steps, units]: a start pays the last step whose periods off have passed, or else the first
    step_costs: Any
    must_run: Any
    holds_reserve: Any
    reserve_mw: Any  # [periods]
    reserve_fraction: Any  # []

    @property
    def last_output(self) -> Any:
        """The most that a unit gives in the last period of a run."""
        return self.stop_limit + (self.base + self.ramp_down - self.stop_limit).clip(max=0)

    @property
    def can_start(self) -> Any:
        return self.start_limit >= self.base - 1e-9

    @property
    def can_stop(self) -> Any:
        """After a period within the horizon."""
        return self.stop_limit >= self.base - 1e-9

    def reserve(self, demand: Any) -> Any:
        """The MW that are needed, [..., periods]."""
        return self.reserve_mw + self.reserve_fraction * demand

    def start_cost(self, xp: Any, periods_off: Any) -> Any:
        """For counts [..., units]."""
        cost = self.step_costs[0] + 0 * periods_off
        for periods, step in zip(self.step_periods[1:], self.step_costs[1:], strict=True):
            cost = xp.where(periods_off >= periods, step, cost)
        return cost

    def of_units(self, units: np.ndarray) -> "Operation":
        *by_unit, reserve_mw, reserve_fraction = self
        return Operation(*[column[..., units] for column in by_unit] + [reserve_mw, reserve_fraction])


def _start_steps(case: Case, hot_periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A unit with fewer steps than another repeats its last."""
    steps: list[list[tuple[Any, Any]]] = []
    for unit, hot in zip(case.units, hot_periods, strict=True):
        hot_cost = unit.hot_start_cost or 0.0
        if unit.start_costs:
            steps.append([(np.ceil(in_periods(case, np.array(hours))), cost) for hours, cost in unit.start_costs])
        else:
            steps.append([(0, hot_cost)] + [(hot + 1, unit.cold_start_cost)] * (unit.cold_start_cost is not None))
    most = max(map(len, steps))
    periods, costs = np.array([own + own[-1:] * (most - len(own)) for own in steps], float).T
    return periods.astype(np.int32), costs


def operation_of(case: Case) -> Operation:
    (low, high), times, column = output_limits(case), times_in_periods(case), case.column
    is_forecast, top = times.initial == 0, column("p_max")
    base, before = (
        np.where(is_forecast, 0, column("p_min")),
        np.where(times.initial > 0, column("p_initial", np.nan), np.nan),
    )
    wide = 2 * np.fmax(top, before) + 1
    up, down = (np.minimum(column(name, np.inf), wide) for name in ("ramp_up", "ramp_down"))
    start, stop = (np.minimum(column(name, np.inf), top) for name in ("start_limit_mw", "stop_limit_mw"))
    # The output before the horizon may lie above p_max, so the unit's own limit on stopping decides.
    above_last = np.nan_to_num(before - np.minimum(column("stop_limit_mw", np.inf), base + down)) - 1e-9
    with np.errstate(divide="ignore"):
        descent = np.where(above_last > 0, np.ceil(above_last / down), 0)
    first_stop = np.maximum(times.min_up - times.initial, np.minimum(descent, case.periods))
    return Operation(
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
        np.maximum(times.min_up, 1),
        np.maximum(times.min_down, 1),
        np.where(is_forecast, 1, times.initial),
        *_start_steps(case, times.hot),
        is_forecast | (column("must_run") > 0),
        ~is_forecast,
        np.broadcast_to(np.array(case.reserve_mw or 0.0), case.periods).copy(),
        np.array(case.reserve_fraction or 0.0),
    )


def held_on_and_off(operation: Operation) -> tuple[np.ndarray, np.ndarray]:
    """Where a unit has no choice: two boolean [periods, units]."""
    period, initial = np.arange(len(operation.low))[:, None], operation.initial
    stays = (period < operation.first_stop) | (~operation.can_stop & (operation.first_stop > 0))
    held_off = (initial < 0) & ((period < operation.min_down + initial) | ~operation.can_start)
    return operation.must_run | ((initial > 0) & stays), held_off
