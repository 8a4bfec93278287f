"""Commitment: units start and stop, within their minimum times, and hold a reserve."""

import numpy as np

from jaxdispatch.errors import InputError, located
from jaxdispatch.kinds.interface import Arrays, Companion
from jaxdispatch.problems.habits import Habits, Moves, Request
from jaxdispatch.schema.case import Case, Unit
from jaxdispatch.schema.consistency import Fields
from jaxdispatch.schema.figures import (
    BALANCE_TOLERANCE_MW,
    demand_by_period,
    periods_by_scenario,
    with_demand_by_period,
)
from jaxdispatch.schema.operation import DETAILS, Operation, held_on_and_off, is_detailed, operation_of
from jaxdispatch.schema.points import has_valleys

_SMALL_FLEET, _STARTS_ON_A_FRONT = 31, 77
_TIMES = ("initial_hours", "min_up", "min_down")
_TWO_STEPS = ("hot_start_cost", "cold_start_cost", "cold_start_hours")


def _check_unit(unit: Unit) -> None:
    rules = [name for name in unit.given() if name in (*_TIMES, *_TWO_STEPS, *DETAILS)]
    if unit.has_profile and rules:
        raise InputError(
            f"a unit with limits for each period is a forecast, which is not committed: remove '{rules[0]}'"
        )
    if unit.initial_hours is None and not unit.has_profile:
        raise InputError("'initial_hours' is missing: a commitment case needs it for all units but forecasts")
    if unit.p_initial and (unit.initial_hours or 0) < 0:
        raise InputError(f"p_initial is {unit.p_initial:g} MW, but initial_hours says that the unit was off")
    for name in set(rules) & set(_TWO_STEPS) if unit.start_costs else ():
        raise InputError(f"start_costs takes the place of '{name}': give one of them")
    if (np.diff([hours for hours, _ in unit.start_costs or ()]) <= 0).any():
        raise InputError("start_costs are [hours off, $] pairs, and must rise in hours")


def _check_fields(case: Case) -> None:
    if isinstance(case.reserve_mw, tuple) and len(case.reserve_mw) != case.periods:
        raise InputError(f"reserve_mw has {len(case.reserve_mw)} values, but the case has {case.periods} periods")
    for unit in case.units:
        with located(f"unit {unit.name!r}"):
            _check_unit(unit)


def _idles(case: Case, arrays: Arrays) -> bool:
    """Whether a unit that could be off is on at next to no output."""
    is_free = [not (unit.must_run or unit.has_profile) for unit in case.units]
    return bool((arrays["on"] & (arrays["power_mw"] < 1) & is_free).any())


FIELDS = Fields(
    case=(("demand_mw",), ("reserve_fraction", "reserve_mw")),
    unit=((), (*_TIMES, *_TWO_STEPS, *DETAILS)),
    marks=("initial_hours", "min_up", "hot_start_cost", "start_costs"),
    takes_profiles=True,
    check=_check_fields,
)
COMPANIONS = (
    Companion(
        "on",
        of=lambda arrays: arrays["on"].astype(int) if "on" in arrays else None,
        needs_file=_idles,
    ),
)
OBJECTIVES: dict[str, str] = {}
demand_of = total_demand = demand_by_period
with_demand, demand_by_scenario = with_demand_by_period, periods_by_scenario


def takes_starts(case: Case) -> bool:
    """A large fleet takes its cheapest start from HiGHS. In a small one the moves find the optimum themselves."""
    return len(case.units) > _SMALL_FLEET and not any(map(has_valleys, case.units)) and not is_detailed(case)


def revision(case: Case, release: int) -> dict[str, str]:
    return {"commitment": "starts"} if takes_starts(case) else {}


def habits(units: int, periods: int, objectives: int) -> Habits:
    moves = Moves(effort=4 * min(30 + 4 * units, 1000))
    return Habits(units * periods, objectives, units, paper="trivedi", has_bits=True, moves=moves)


def detailed_habits(units: int, periods: int, objectives: int, searches: bool = True) -> Habits:
    workers = 16 if units * periods < 10_000 else 4
    moves = Moves(192, lambda *_: _STARTS_ON_A_FRONT if objectives > 1 else 1, workers, searches=searches)
    return habits(units, periods, objectives)._replace(moves=moves)


def habits_of(case: Case, request: Request) -> Habits:
    """The starts of a detailed case are all but optimal, unless it has terms that HiGHS is not told of."""
    sizes = len(case.units), case.periods, request.objectives
    cold_is_cheaper = bool((np.diff(operation_of(case).step_costs, axis=0) < 0).any())
    searches = request.has_extras or cold_is_cheaper or any(map(has_valleys, case.units))
    chosen = detailed_habits(*sizes, searches) if is_detailed(case) else habits(*sizes)
    if takes_starts(case) and chosen.moves and not (request.as_released or request.has_extras):
        chosen = chosen._replace(
            moves=chosen.moves._replace(effort=chosen.moves.effort * 3 // 5)
        )  # the hard end is given
    return chosen._replace(has_lists=case.has_emission)


def describe(case: Case, arrays: Arrays) -> None:
    return None


def check_supply(case: Case, demand_scale: float) -> None:
    demand, operation = demand_scale * np.array(case.demand_mw), operation_of(case)
    held_on, held_off = held_on_and_off(operation)
    for t, i in np.argwhere(held_on & held_off):
        raise InputError(
            f"unit {case.unit_names[i]!r}, period {t + 1}: it must run, "
            "but initial_hours with min_down, or start_limit_mw, keeps it off"
        )
    for i in np.flatnonzero((operation.initial > 0) & (operation.first_low > operation.first_high + 1e-9)):
        raise InputError(f"unit {case.unit_names[i]!r}, period 1: its ramps reach no allowed output from p_initial")
    period = np.arange(case.periods)[:, None]
    lowest = np.maximum(operation.low, (operation.first_low - period * operation.ramp_down) * operation.holds_reserve)
    reachable = _reachable(operation)
    for t, (load, reserve) in enumerate(zip(demand, operation.reserve(demand), strict=True)):
        place = f"demand_mw, {'hour' if case.hours == 1 else 'period'} {t + 1}: {load:g} MW"
        needed, floor = load + reserve, lowest[t, held_on[t]].sum()
        # Beside the units held on, only a unit whose p_min still fits under the demand can run.
        fits = held_on[t] | (floor + operation.low[t] <= load + BALANCE_TOLERANCE_MW)
        if floor > load + BALANCE_TOLERANCE_MW:
            holding = "initial_hours and min_up hold on" + ", or that must run" * bool(operation.must_run.any())
            raise InputError(f"{place} is less than the {floor:g} MW of the units that {holding}")
        for able, which in (
            (operation.high[t], "of the whole fleet"),
            (operation.high[t] * ~held_off[t], "of the units that initial_hours and min_down allow to run"),
            (operation.high[t] * (~held_off[t] & fits), "of the units whose p_min fits under the demand"),
            (reachable[t] * (~held_off[t] & fits), "that the units can ramp to by then"),
        ):
            if needed > able.sum() + BALANCE_TOLERANCE_MW:
                with_reserve = f" needs {needed:g} MW with its reserve, which" if needed > load else ""
                raise InputError(f"{place}{with_reserve} is more than the {able.sum():g} MW {which}")


def _reachable(operation: Operation) -> np.ndarray:
    """The most that each unit can give, [periods, units], if it runs on or starts as soon as it may."""
    period, was_on = np.arange(len(operation.low))[:, None], operation.initial > 0
    waiting = np.maximum(operation.min_down + operation.initial, 0)
    started = operation.start_limit + np.maximum(period - waiting * ~was_on, 0) * operation.ramp_up
    running = np.maximum(operation.first_high + period * operation.ramp_up, started * (period > 0))
    return np.minimum(np.where(was_on, running, started), operation.high)
