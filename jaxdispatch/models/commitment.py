"""The rules of unit commitment as arrays, with times in periods. It takes NumPy or JAX arrays."""

import math
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.ramps import Ramps, stated_ramps
from jaxdispatch.models.stores import Stores, stores_of
from jaxdispatch.schema.case import Case, Unit
from jaxdispatch.schema.fields import BEYOND_CLASSIC
from jaxdispatch.schema.figures import in_periods, loss_terms
from jaxdispatch.schema.output_limits import outages, output_limits

if TYPE_CHECKING:
    from jaxdispatch.models.limits import Loss


def is_classic(case: Case) -> bool:
    """Whether a commitment case has no more than the model of Trivedi et al., section II."""
    return not (case.network or case.loss) and case.reserve_mw is None and all(map(_is_classic_unit, case.units))


def _is_classic_unit(unit: Unit) -> bool:
    details = (getattr(unit, name) for name in BEYOND_CLASSIC)
    if any(detail is not None and detail is not False for detail in details):
        return False
    return unit.initial_hours is not None and not (unit.has_profile or unit.listed_terms) and unit.range_mw[0] >= 0


class CommitmentRules(NamedTuple):
    """Each is [units] unless it says otherwise. A unit that is not committed must run, and holds no reserve.

    Ramps hold the change of an output between two periods on. Limits that a case lacks are finite here, and too wide to
    matter.
    """

    low: Numbers  # [periods, units]
    high: Numbers
    base: Numbers  # the lowest output of a running unit in any period
    ramp_up: Numbers
    ramp_down: Numbers
    start_limit: Numbers  # [periods, units]: on output and reserve together, in a run's first period, with the ramp
    stop_limit: Numbers  # likewise in its last, where the ramp holds the output alone
    last_output: Numbers  # [periods, units]: the most that a unit gives in the last period of a run
    can_start: Numbers  # [periods, units]: to be on then, after a period off
    can_stop: Numbers  # to be off then, after a period on
    out: Numbers  # [periods, units]: where an outage keeps a committed unit off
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
    stop_cost: Numbers | None
    start_emission: Numbers | None
    reserve_mw: Numbers  # [periods], or [] for all
    reserve_fraction: Numbers  # []
    stores: Stores | None
    loss: "Loss | None"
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
        cannot_stop = (too_soon | ~self.can_stop[period]) & ~self.out[period]
        cannot_start = (-periods < self.min_down) | ~self.can_start[period]
        return self.must_run | ((periods > 0) & cannot_stop), ((periods < 0) & cannot_start) | self.out[period]

    def start_cost(self, xp: ModuleType, periods_off: Numbers) -> Numbers:
        """For counts [..., units]."""
        cost = xp.broadcast_to(self.step_costs[0], xp.broadcast_shapes(self.step_costs[0].shape, periods_off.shape))
        for periods, step in zip(self.step_periods[1:], self.step_costs[1:], strict=True):
            cost = xp.where(periods_off >= periods, step, cost)
        return cost

    def of_units(self, units: Numbers) -> "CommitmentRules":
        """A fleet with stores or losses keeps all its units."""
        *by_unit, reserve_mw, reserve_fraction, stores, loss, _ = self
        columns = (None if column is None else column[..., units] for column in by_unit)
        return CommitmentRules._make([*columns, reserve_mw, reserve_fraction, stores, loss, None])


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
    low, high = case.column("p_min"), case.column("p_max")
    loads = list(zip(case.units, np.where(-low > high, low, np.maximum(high, 1e-9)), strict=True))
    names = ("cost", "emission")[: 1 + case.has_emission]
    return np.array([[_hourly_rate(unit, name, high) / high for unit, high in loads] for name in names])


def _hourly_rate(unit: Unit, name: str, power: float) -> float:
    """A unit's "cost" or "emission" for an average hour. A plant has its direct price alone."""
    curve = getattr(unit, name)
    if curve is not None and curve.points:
        return float(np.interp(power, *np.transpose(curve.points)))
    terms = "abcde" if name == "cost" else ("alpha", "beta", "gamma", "eta", "delta")
    constant, linear, square, height, rate = (float(np.mean(getattr(curve, term, None) or 0)) for term in terms)
    linear += getattr(curve, "direct", None) or 0.0
    polynomial = constant + power * (linear + power * square)
    if name == "cost":
        valve_points = abs(height * np.sin(rate * (unit.range_mw[0] - power)))
        return polynomial + (unit.cost.cubic or 0.0) * power**3 + valve_points
    return polynomial + (height * np.exp(rate * power) if height else 0.0)


def commitment_rules(case: Case) -> CommitmentRules:
    (low, high), column = output_limits(case), case.column
    min_up, min_down = (
        np.ceil(in_periods(case, column(name, case.hours))).astype(np.int32) for name in ("min_up", "min_down")
    )
    initial = in_periods(case, column("initial_hours")).astype(np.int32)
    is_committed, top = initial != 0, column("p_max")
    out, base = outages(case) & is_committed, np.where(is_committed, column("p_min"), low.min(0))
    before = np.where((initial >= 0) & ~out[0], column("p_initial", np.nan), np.nan)
    wide = 2 * (np.fmax(top, before) - np.fmin(base, before).clip(max=0)) + 1
    up, down = np.minimum(stated_ramps(case), wide)
    # A unit that can take power passes through no lowest output, so no ramp holds its starts and stops.
    step_up, step_down = np.where(base < 0, wide, [up, down])
    start = np.minimum(np.minimum(column("start_limit_mw", np.inf), high), low + step_up)
    goes_out = _within(out, 2) & ~out
    stop = np.where(goes_out, high, np.minimum(column("stop_limit_mw", np.inf), high))
    last = np.where(goes_out, high, np.minimum(stop, low + step_down))
    # The output before the horizon may lie above p_max, so the unit's own limit on stopping decides.
    above_last = np.nan_to_num(before - np.minimum(column("stop_limit_mw", np.inf), low[0] + step_down)) - 1e-9
    with np.errstate(divide="ignore", invalid="ignore"):
        descent = np.where(above_last > 0, np.ceil(above_last / down), 0)
    descent = np.where(np.ptp(low, axis=0) > 0, descent.clip(max=1), descent)  # a later p_min may allow a higher stop
    first_stop = np.minimum(np.maximum(min_up - initial, descent), (~out).cumprod(0).sum(0))
    stop_cost, start_emission = (
        column(name) if any(getattr(unit, name) is not None for unit in case.units) else None
        for name in ("stop_cost", "start_emission")
    )
    step_periods, step_costs = _start_steps(case)
    return CommitmentRules(
        low=low,
        high=high,
        base=base,
        ramp_up=up,
        ramp_down=down,
        start_limit=start,
        stop_limit=stop,
        last_output=last,
        can_start=(start >= low - 1e-9) & ~_within(out, np.maximum(min_up, 1)),
        can_stop=np.r_[np.ones_like(out[:1]), (last >= low - 1e-9)[:-1]],
        out=out,
        first_low=np.fmax(low[0], before - down),
        first_high=np.fmin(high[0], before + up),
        first_stop=first_stop.clip(0).astype(np.int32),
        min_up=np.maximum(min_up, 1),
        min_down=np.maximum(min_down, 1),
        initial=np.where(is_committed, initial, 1),
        step_periods=step_periods,
        step_costs=step_costs,
        must_run=~is_committed | (column("must_run") > 0),
        holds_reserve=is_committed,
        stop_cost=stop_cost,
        start_emission=start_emission,
        reserve_mw=np.array(case.reserve_mw or 0.0),
        reserve_fraction=np.array(case.reserve_fraction or 0.0),
        stores=stores_of(case),
        loss=_loss_of(case) if case.loss else None,
        priority=np.argsort(full_load_averages(case), kind="stable").astype(np.int32) if is_classic(case) else None,
    )


def _loss_of(case: Case) -> "Loss":
    from jaxdispatch.models.limits import Loss  # which loads JAX, as checking any other case does not

    return Loss(*loss_terms(case))


def _within(out: np.ndarray, periods: np.ndarray | int) -> np.ndarray:
    """Whether a unit is out in so many periods from each one on, [periods, units]."""
    period = np.arange(len(out))[:, None]
    next_outage = np.minimum.accumulate(np.where(out, period, np.inf)[::-1])[::-1]
    return next_outage < period + periods


def held_on_and_off(rules: CommitmentRules) -> tuple[Numbers, Numbers]:
    """Where a unit has no choice: two boolean [periods, units]."""
    period, initial = np.arange(len(rules.low))[:, None], rules.initial
    may_have_stopped = np.logical_or.accumulate(rules.can_stop & (period >= rules.first_stop))
    may_have_started = np.logical_or.accumulate(rules.can_start & (period >= rules.min_down + initial))
    return rules.must_run | ((initial > 0) & ~may_have_stopped), ((initial < 0) & ~may_have_started) | rules.out
