"""The schedules that stand for a commitment's front.

Weighted sums give its outline. Where it is nearly straight they jump from one end of that stretch to the other, so
the gaps are filled under caps: a wide one by new commitments, and a narrow one by dispatching those at its ends.
"""

import math
from collections import Counter
from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np

from jaxdispatch.solvers.milp.commitment import Schedule
from jaxdispatch.solvers.starts.planner import MET_MW, ROUGH, Cap, Planner

_TIE_BREAK = 1e-4
_WIDEST_GAP = 3.4  # of either objective's range, times the number of schedules that may be kept
_NARROW = 2.5  # widest gaps: up to it, dispatches are tried first
_ROUNDS = 12
_MOST_COMMITMENTS = 0.4  # in gaps, for each schedule that may be kept


class Goal(NamedTuple):
    price: float  # of emission
    cap: float | None


def schedules_of(planner: Planner, count: int, goal: Goal | None, each: Callable = map) -> list[Schedule]:
    """The best `count` come first. `each` is a `map`, which may work in threads."""
    sums = len(planner.weights)
    rows = np.linspace(0, sums - 1, min(count, sums)).round().astype(int)
    found = list(each(lambda row: _around(planner, row, count // len(rows)), rows))
    schedules = list(chain(*zip(*found, strict=True)))
    if goal is not None:
        return [*each(lambda known: _for_goal(planner, goal, rows, known), [schedules[: len(rows)]]), *schedules]
    if count <= sums or sums == 1 or len(_front_of(schedules)) < 2:
        return schedules
    return _thinned(_filled(planner, schedules, count, each), count)


def _tie_break(planner: Planner) -> np.ndarray:
    return _TIE_BREAK * planner.weights[[0, -1]].sum(0)


def _around(planner: Planner, row: int, count: int) -> list[Schedule]:
    """The commitment for a row of the weights, dispatched for them and then for others toward its neighbours."""
    places = row + np.r_[0, np.linspace(-1, 1, count - 1 if len(planner.weights) > 1 else 0)] * 0.75
    weights = np.array([np.interp(places, np.arange(len(column)), column) for column in planner.weights.T]).T
    weights += _tie_break(planner)
    return planner.dispatched(planner.committed(weights[0], [row]), weights)


def _for_goal(planner: Planner, goal: Goal, rows: np.ndarray, known: list[Schedule]) -> Schedule:
    """States are in doubt as for the known schedules on either side of it."""
    cost, emission = np.array([schedule.objectives for schedule in known]).T
    beyond = np.zeros(len(known)) if goal.cap is None else np.maximum(emission - goal.cap, 0)
    best = np.lexsort((cost + goal.price * emission, beyond))[0]
    if beyond[best] > 0:
        return known[best]
    weights, near = np.array([1, goal.price + _tie_break(planner)[1]]), slice(max(best - 1, 0), best + 2)
    cap = None if goal.cap is None else Cap(goal.cap - 2e-5 * abs(goal.cap))  # the pieces lie a little under the curves
    committed = planner.committed(weights, list(rows[near]), cap, [known[best]])
    return planner.dispatched(committed, weights[None], cap)[0]


def _front_of(schedules: list[Schedule]) -> list[Schedule]:
    """Those that meet the demand and that no other beats, cheapest first."""
    front: list[Schedule] = []
    for schedule in sorted(schedules, key=lambda schedule: tuple(schedule.objectives)):
        if schedule.unmet.sum() <= MET_MW and (not front or schedule.objectives[1] < front[-1].objectives[1]):
            front.append(schedule)
    return front


def _shares(front: list[Schedule]) -> np.ndarray:
    """The objectives [schedules, 2], as shares of their ranges."""
    objectives = np.array([schedule.objectives for schedule in front])
    return objectives / np.maximum(np.ptp(objectives, axis=0), 1e-4 * np.abs(objectives).max(0) + 1e-20)


def _thinned(front: list[Schedule], count: int) -> list[Schedule]:
    """The schedule whose neighbours are nearest to each other goes first."""
    while len(front) > count:
        shares = _shares(front)
        del front[1 + np.abs(shares[2:] - shares[:-2]).max(1).argmin()]
    return front


class _Filling(NamedTuple):
    """One attempt at a schedule in a gap."""

    ends: tuple[Schedule, Schedule]
    cap: Cap
    held: Schedule | None  # whose states it keeps


def _filled(planner: Planner, schedules: list[Schedule], count: int, each: Callable) -> list[Schedule]:
    """The widest gaps come first. One that stays is tried again under a cap on the other objective."""
    front, widest, commitments_left = _front_of(schedules), _WIDEST_GAP / count, round(_MOST_COMMITMENTS * count)
    dispatched, attempts = set[bytes](), Counter[bytes]()
    for _ in range(_ROUNDS):
        gaps, fillings = np.abs(np.diff(_shares(front), axis=0)) / widest, list[_Filling]()
        for place in np.argsort(-gaps.max(1), kind="stable")[: (gaps.max(1) > 1).sum()]:
            ends, width, wider = (front[place], front[place + 1]), gaps[place].max(), int(gaps[place].argmax())
            states = np.array([end.running for end in ends]).tobytes()
            points = np.array([end.objectives for end in ends], np.float32).tobytes()
            if (width <= _NARROW or commitments_left <= 0) and states not in dispatched:
                dispatched.add(states)
                fillings += [_Filling(ends, cap, held) for cap in _caps(ends, wider, math.ceil(width)) for held in ends]
            elif commitments_left > 0 and attempts[points] < 2:
                caps = _caps(ends, (wider + attempts[points]) % 2, max(math.ceil(width / 2), 2))
                fillings += [_Filling(ends, cap, None) for cap in caps]
                attempts[points] += 1
                commitments_left -= len(caps)
        front = _front_of([*front, *each(lambda filling: _attempt(planner, filling), fillings)])
    return front


def _caps(ends: tuple[Schedule, Schedule], objective: int, parts: int) -> list[Cap]:
    values = np.linspace(ends[0].objectives[objective], ends[1].objectives[objective], parts + 1)
    return [Cap(value, objective) for value in values[1:-1].tolist()]


def _attempt(planner: Planner, filling: _Filling) -> Schedule:
    """States are in doubt as for the weighted sum that is nearest to level along the gap."""
    ends, cap, held = filling
    weights = planner.weights[0 if cap.objective else -1] + _tie_break(planner)
    if held is None:
        row = np.abs(planner.weights @ (ends[1].objectives - ends[0].objectives)).argmin()
        held = planner.committed(weights, [int(row)], cap, ends, care=ROUGH)
    return planner.dispatched(held, weights[None], cap)[0]
