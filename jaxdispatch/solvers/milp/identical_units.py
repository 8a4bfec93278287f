"""Units that are the same in all but name. A programme counts how many of them run, and is spared their symmetry."""

import numpy as np

from jaxdispatch.models.commitment import CommitmentRules, is_classic
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.fields import commits
from jaxdispatch.schema.points import has_valleys

_BARRED = 1e18


def identical_units(case: Case) -> list[np.ndarray]:
    """The groups of units. A count is exact only where no ramp ties one period to the next, and curves are convex."""
    groups: dict[object, list[int]] = {}
    stand_alone = not (commits(case) and is_classic(case))
    for i, unit in enumerate(case.units):
        key = (
            i
            if stand_alone or has_valleys(unit) or np.min(unit.cost.c or 0) < 0
            else unit.model_copy(update={"name": "", "labels": None})
        )
        groups.setdefault(key, []).append(i)
    return list(map(np.array, groups.values()))


def states_of_groups(
    rules: CommitmentRules, groups: list[np.ndarray], running: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Which of the case's units are on, from the counts [periods, groups]. The `rules` are by group."""
    on = np.empty((len(running), sum(map(len, groups))), bool)
    for k, group in enumerate(groups):
        if len(group) == 1:
            on[:, group] = running[:, [k]] > 0
        else:
            on[:, group] = states_of_identical(rules.of_units(np.array([k])), len(group), running[:, k], starts[:, k])
    return on


def states_of_identical(unit: CommitmentRules, count: int, running: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Which of `count` units are on, [periods, count], from how many run and how many start in each period.

    Each start is matched with the stop that makes it cheapest, and the unit that has run longest stops first.
    """
    from scipy.optimize import linear_sum_assignment  # which takes longer to import than a small case to solve

    period, was_on = np.arange(len(running)), unit.initial[0] > 0
    started = period.repeat(starts)
    stopped = period.repeat(starts - np.diff(running, prepend=count * was_on))
    stopped = np.r_[np.full(count * (not was_on), unit.initial[0]), stopped]
    off = (started[:, None] - stopped)[..., None]
    stop_before = linear_sum_assignment(np.where(off >= unit.min_down, unit.start_cost(np, off), _BARRED)[..., 0])[1]
    queue, unit_of_stop = list(range(count * was_on)), list(range(count * (not was_on)))
    on = np.zeros((len(running), count), bool)
    for t in period:
        unit_of_stop += [queue.pop(0) for _ in range((stopped == t).sum())]
        queue += [unit_of_stop[stop] for stop in stop_before[started == t]]
        on[t, queue] = True
    return on
