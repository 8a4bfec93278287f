"""Dispatch: every unit runs in every period, within its ramps and outside its zones."""

import math

from jaxdispatch.kinds.dispatch.supply import check_supply
from jaxdispatch.kinds.interface import Arrays, Companion
from jaxdispatch.problems.habits import Habits, Moves, Request
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.consistency import Fields
from jaxdispatch.schema.figures import demand_by_period, with_demand_by_period

__all__ = ["check_supply"]

FIELDS = Fields(
    case=(("demand_mw",), ("loss",)),
    unit=((), ("ramp_up", "ramp_down", "p_initial", "prohibited_zones")),
    takes_renewables=True,
)
COMPANIONS: tuple[Companion, ...] = ()
OBJECTIVES: dict[str, str] = {}
REVISION: dict[str, str] = {}
NO_BOUND = None
demand_of = total_demand = demand_by_period
with_demand = with_demand_by_period


def habits(units: int, periods: int, objectives: int, has_emission: bool) -> Habits:
    def guesses(budget: int, population: int) -> int:
        return min(max(budget // 400, 2), 16 if units <= 100 else 4) if has_emission else 1

    short_horizon = min(max(24 / periods, 1), 12)
    effort = round(min(max(1000 * units, 10_000), 60_000) * short_horizon / 32) * math.ceil(32 / units)
    return Habits(units * periods, objectives, units, has_repairs=True, moves=Moves(effort, guesses))


def habits_of(case: Case, request: Request) -> Habits:
    return habits(len(case.units), case.periods, request.objectives, case.has_emission)


def describe(case: Case, arrays: Arrays) -> None:
    return None
