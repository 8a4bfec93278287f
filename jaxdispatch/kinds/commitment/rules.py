"""Commitment: units start and stop, within their minimum times, and hold a reserve."""

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.kinds.interface import Arrays, Companion
from jaxdispatch.problems.habits import Habits, Moves, Request
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.consistency import Fields
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW, demand_by_period, times_in_periods, with_demand_by_period

FIELDS = Fields(
    case=(("demand_mw",), ("reserve_fraction",)),
    unit=(("initial_hours",), ("min_up", "min_down", "hot_start_cost", "cold_start_cost", "cold_start_hours")),
    marks=("initial_hours", "min_up", "hot_start_cost"),
)
COMPANIONS = (
    Companion(
        "on",
        of=lambda arrays: arrays["on"].astype(int) if "on" in arrays else None,
        needs_file=lambda arrays: bool((arrays["on"] & (arrays["power_mw"] < 1)).any()),
    ),
)
OBJECTIVES: dict[str, str] = {}
NO_BOUND = None
demand_of = total_demand = demand_by_period
with_demand = with_demand_by_period


def revision(case: Case) -> dict[str, str]:
    return {}


def habits(units: int, periods: int, objectives: int) -> Habits:
    moves = Moves(effort=4 * min(30 + 4 * units, 1000))
    return Habits(units * periods, objectives, units, paper="trivedi", has_bits=True, moves=moves)


def habits_of(case: Case, request: Request) -> Habits:
    return habits(len(case.units), case.periods, request.objectives)


def describe(case: Case, arrays: Arrays) -> None:
    return None


def check_supply(case: Case, demand_scale: float) -> None:
    demand = demand_scale * np.array(case.demand_mw)
    p_min, p_max = case.column("p_min"), case.column("p_max")
    held_on, held_off = _hours_held(case)
    for t, load in enumerate(demand):
        place = f"demand_mw, {'hour' if case.hours == 1 else 'period'} {t + 1}: {load:g} MW"
        needed, floor = load * (1 + (case.reserve_fraction or 0.0)), p_min[held_on[t]].sum()
        # Beside the units held on, only a unit whose p_min still fits under the demand can run.
        fits = held_on[t] | (floor + p_min <= load + BALANCE_TOLERANCE_MW)
        if floor > load + BALANCE_TOLERANCE_MW:
            raise InputError(
                f"{place} is less than the {floor:g} MW of the units that initial_hours and min_up hold on"
            )
        for able, which in (
            (np.ones_like(fits), "of the whole fleet"),
            (~held_off[t], "of the units that initial_hours and min_down allow to run"),
            (~held_off[t] & fits, "of the units whose p_min fits under the demand"),
        ):
            if needed > p_max[able].sum() + BALANCE_TOLERANCE_MW:
                reserve = f" needs {needed:g} MW with its reserve, which" if needed > load else ""
                raise InputError(f"{place}{reserve} is more than the {p_max[able].sum():g} MW {which}")


def _hours_held(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Where the initial state holds a unit on, and where off: two boolean [periods, units]."""
    (min_up, min_down, _, initial), hour = times_in_periods(case), np.arange(case.periods)[:, None]
    held_on, held_off = (initial > 0) & (hour < min_up - initial), (initial < 0) & (hour < min_down + initial)
    return held_on, held_off
