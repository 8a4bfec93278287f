"""Which units run: their starts and stops, minimum times and start costs. Tables are [periods, units].

The rows are those of Knueven, Ostrowski and Watson, "On mixed integer programming formulations for the unit commitment
problem" (2020). A unit may stand for several that are the same, and its variables then count them.
"""

from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.commitment import CommitmentRules, held_on_and_off
from jaxdispatch.statement.programme import ABSENT, ONE, Programme, Terms, earlier


class StateLimits(NamedTuple):
    """The fewest and the most of each unit's copies that may be on."""

    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, rules: CommitmentRules, count: np.ndarray | int = 1) -> "StateLimits":
        """As wide as the rules allow."""
        held_on, held_off = held_on_and_off(rules)
        return cls(np.asarray(held_on * count), np.asarray((held_on | ~held_off) * count))


class States(NamedTuple):
    """Tables of variables."""

    on: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    copies: np.ndarray  # [units]

    @property
    def next_stops(self) -> np.ndarray:
        return earlier(self.stops, -1)

    @property
    def matter(self) -> np.ndarray:
        """Where a unit may run, and is not simply in the middle of a run."""
        return (self.on != ABSENT) & ((self.on != ONE) | (self.starts != ABSENT) | (self.next_stops != ABSENT))


def add_states(
    programme: Programme, rules: CommitmentRules, limits: StateLimits, count: np.ndarray, running_costs: np.ndarray
) -> States:
    """on[t] - on[t-1] = starts[t] - stops[t], and no switch follows another within its minimum time.

    `running_costs` are [objectives or fewer, periods, units], for a unit at its lowest output.
    """
    least, most = limits
    always = (least == 1) & (most == 1)
    on = programme.variables((most > 0) & ~always, least, most, running_costs, integer=least < most)
    on[always] = ONE
    programme.add_constants(running_costs[:, always].sum(1))

    before = (rules.initial > 0) * count
    least_before, most_before = (np.r_[before[None], end[:-1]] for end in limits)
    of_start = rules.step_costs[-1], 0 if rules.start_emission is None else rules.start_emission
    of_stop = (0 if rules.stop_cost is None else rules.stop_cost,)
    objectives = len(running_costs)
    starts = programme.variables(most > least_before, 0, count * rules.can_start, of_start[:objectives], count > 1)
    stops = programme.variables(most_before > least, 0, count * rules.can_stop, of_stop[:objectives])
    first = before * (np.arange(len(on)) == 0)[:, None]
    can_switch = (starts != ABSENT) | (stops != ABSENT)
    programme.rows([(on, 1), (earlier(on), -1), (starts, -1), (stops, 1)], first, first, can_switch)

    for name, switches, periods, side, limit in (
        ("min_up", starts, rules.min_up, -1, 0),
        ("min_down", stops, rules.min_down, 1, count),
    ):
        recent = [(earlier(switches, lag), lag < periods) for lag in range(min(periods.max(), len(on)))]
        matters = np.any([(variables != ABSENT) & counted for variables, counted in recent], 0)
        programme.rows([*recent, (on, side)], -np.inf, limit, matters, names=("", name))
    states = States(on, starts, stops, count)
    if objectives:
        _add_start_costs(programme, rules, states)
    return states


def _add_start_costs(programme: Programme, rules: CommitmentRules, states: States) -> None:
    """Every start pays the coldest step, and gets a part back if it is matched with a recent stop."""
    periods = len(states.on)
    by_start: Terms = []
    by_stop: Terms = []

    def matches(where: Numbers, off: np.ndarray) -> np.ndarray:
        saving = rules.step_costs[-1] - rules.start_cost(np, off)
        where = where & (states.starts != ABSENT) & (saving > 0) & (off >= rules.min_down)
        by_start.append((programme.variables(where, 0, states.copies, (-saving,)), 1))
        return by_start[-1][0]

    for off in range(1, min(rules.step_periods.max(), periods)):
        by_stop.append((earlier(matches(earlier(states.stops, off) != ABSENT, np.full(1, off)), -off), 1))
    first = matches(rules.initial < 0, np.arange(periods)[:, None] - rules.initial)
    programme.rows([(first.T, 1)], -np.inf, states.copies, (first != ABSENT).any(0), summed=True)
    for terms, switches in ((by_start, states.starts), (by_stop, states.stops)):
        if terms:
            programme.rows([*terms, (switches, -1)], -np.inf, 0, np.any([part != ABSENT for part, _ in terms], 0))


def limit_by_states(
    programme: Programme,
    rules: CommitmentRules,
    states: States,
    terms: Terms,
    limits: tuple[Numbers, ...],
    where: np.ndarray,
) -> None:
    """The terms are at most 0 while a unit is off. The `limits` hold within a run, at its start and at its end."""
    usual, first, last = limits
    start_cut = usual - first
    stop_cut = usual - last
    is_long = rules.min_up > 1
    # A run of one period has both roles, and must not be cut twice.
    for cuts, rows in (
        ((start_cut, np.where(is_long, stop_cut, np.maximum(stop_cut - start_cut, 0))), where),
        ((np.maximum(start_cut - stop_cut, 0), stop_cut), where & ~is_long & (np.minimum(start_cut, stop_cut) > 0)),
    ):
        switches = zip((states.starts, states.next_stops), cuts, strict=True)
        programme.rows([*terms, (states.on, -usual), *switches], -np.inf, 0, rows, names=("", "p_max"))
