"""Dispatch: every unit runs in every period, within its ramps and outside its zones."""

import math

from jaxdispatch.kinds.dispatch.supply import check_supply
from jaxdispatch.kinds.interface import Arrays, Companion
from jaxdispatch.problems.habits import LARGE_FLEET, Habits, Moves, Request
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.consistency import RENEWABLES, Fields
from jaxdispatch.schema.figures import demand_by_period, periods_by_scenario, with_demand_by_period
from jaxdispatch.schema.points import has_valleys

__all__ = ["check_supply"]

FIELDS = Fields(
    case=(("demand_mw",), ("loss",)),
    unit=((), ("ramp_up", "ramp_down", "p_initial", "prohibited_zones")),
    unit_kinds=("thermal", *RENEWABLES, "storage"),
    takes_profiles=True,
)
COMPANIONS: tuple[Companion, ...] = ()
OBJECTIVES: dict[str, str] = {}
demand_of = total_demand = demand_by_period
with_demand, demand_by_scenario = with_demand_by_period, periods_by_scenario
_MOVES_FOR_A_UNIT = 64  # in a step


def revision(case: Case, release: int) -> dict[str, str]:
    return {"dispatch": "few workers"} if _wants_few_workers(case) else {}


def _wants_few_workers(case: Case) -> bool:
    """A large fleet needs so many moves to cool that a few long episodes do better than many short ones."""
    return len(case.units) > LARGE_FLEET and not case.has_emission and any(map(has_valleys, case.units))


def has_corners(case: Case) -> bool:
    """Whether some unit has no quadratic term, or limits that change, so that outputs jump with the price."""
    return any(unit.has_profile or (unit.cost.c is None and unit.kind not in RENEWABLES) for unit in case.units)


def is_programme(case: Case) -> bool:
    """Whether it is a linear programme, or nearly: convex, and with corners."""
    return has_corners(case) and not any(map(has_valleys, case.units))


def habits(units: int, periods: int, objectives: int, has_emission: bool) -> Habits:
    def guesses(budget: int, population: int) -> int:
        return min(max(budget // 400, 2), 16 if units <= 100 else 4) if has_emission else 1

    short_horizon = min(max(24 / periods, 1), 12)
    effort = round(min(max(1000 * units, 10_000), 60_000) * short_horizon / 32) * math.ceil(32 / units)
    return Habits(units * periods, objectives, units, has_repairs=True, moves=Moves(effort, guesses))


def habits_of(case: Case, request: Request) -> Habits:
    usual = habits(len(case.units), case.periods, request.objectives, case.has_emission)
    if request.as_released or request.has_extras or (moves := usual.moves) is None:
        return usual
    if _wants_few_workers(case):
        workers = 4 if len(case.units) > 2 * LARGE_FLEET else 8
        effort = max(moves.effort * moves.population // workers, _MOVES_FOR_A_UNIT * len(case.units))
        return usual._replace(moves=moves._replace(effort=effort, population=workers, heat=1.5))
    if is_programme(case):  # the guesses are optima, and moves only fill in
        return usual._replace(moves=moves._replace(effort=moves.effort // 8))
    return usual


def describe(case: Case, arrays: Arrays) -> None:
    return None
