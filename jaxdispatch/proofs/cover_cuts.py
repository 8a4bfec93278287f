"""Tightens a commitment's programme by the rule that whole units must cover each period's demand and reserve.

The relaxation covers the last MW with a fraction of a unit, and that is most of its gap. The units that rest in a
period fill a knapsack, whose size is the spare capacity. So for any prices, they are worth no more than the best such
knapsack, which is a cut. Column generation (Dantzig and Wolfe) only proposes the prices.
"""

import copy
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.solvers.milp.commitment import CommitmentProgramme
from jaxdispatch.solvers.milp.programme import ABSENT, Highs, LinearProgramme

_CELLS = 20_000  # of a knapsack. Sizes are rounded down to them, so that more make a cut tighter, and slower to find
_DEAREST = 0.05  # of a period's value: the highest price, which steadies the first rounds
_MOST_ITEMS = 3_000  # in all periods. A larger fleet's relaxation is close, and its rounds would not settle in time
_SHARE_OF_TIME = 0.6
_FORGOTTEN = 0.15  # in each round, of the mean of recent prices. Fillings for that mean make the prices settle sooner
_SLACK_MW, _NOTHING, _PRIMAL_SIMPLEX = 3 * BALANCE_TOLERANCE_MW, 1e-8, 4
_SETTLED = 1e-5  # of the value: what further rounds could still gain
_KEPT_ROUNDS = 8  # the last ones, whose cuts are kept: more help the branching, and slow its nodes


class _Knapsack(NamedTuple):
    """One period's units that may rest."""

    on: np.ndarray  # their variables
    most: np.ndarray  # of each that may run
    items: np.ndarray  # a place among those for each single unit that may rest
    sizes: np.ndarray  # the items', in cells

    def best(self, prices: np.ndarray) -> tuple[float, np.ndarray]:
        """The highest worth, and how many of each then rest. What room is left is filled with the smallest."""
        worth, choices = np.zeros(_CELLS + 1), {}
        for k in np.flatnonzero((prices[self.items] > 0) & (self.sizes <= _CELLS)):
            size = self.sizes[k]
            with_it = worth[: len(worth) - size] + prices[self.items[k]]
            choices[k] = with_it > worth[size:]
            np.maximum(worth[size:], with_it, out=worth[size:])
        rests, room = np.zeros(len(self.items), bool), _CELLS
        for k in [*reversed(choices), *np.argsort(self.sizes, kind="stable")]:
            is_wanted = choices.pop(k)[max(room - self.sizes[k], 0)] if k in choices else not rests[k]
            if is_wanted and self.sizes[k] <= room:
                rests[k], room = True, room - self.sizes[k]
        return worth[-1], np.bincount(self.items[rests], minlength=len(self.on))


def _knapsack_of(on: np.ndarray, least: np.ndarray, most: np.ndarray, high: np.ndarray, needed: float) -> _Knapsack:
    free = np.flatnonzero((least < most) & (high > 0))
    spare = max(np.maximum(least * high, most * high).sum() - needed, 0) + _SLACK_MW
    items = np.arange(len(free)).repeat((most - least)[free])
    sizes = np.minimum(high[free][items] / spare, 2) * _CELLS * (1 - 1e-12)
    return _Knapsack(on[free], most[free], items, sizes.astype(int))


def add_covers(
    programme: CommitmentProgramme,
    limits: np.ndarray,
    high: Numbers,
    needed: Numbers,
    weights: np.ndarray,
    deadline: Deadline,
) -> None:
    """In each period, the `high` [periods, units] of those that run must add up to the `needed` MW.

    `limits` [2, periods, units] are the fewest and the most that may run. A large fleet gets no cuts.
    """
    knapsacks = [each for each in map(_knapsack_of, programme.on, *limits, high, needed) if len(each.items)]
    if not 0 < sum(len(knapsack.items) for knapsack in knapsacks) <= _MOST_ITEMS:
        return
    rounds = deque(_rounds(programme.model, np.r_[weights, 0], knapsacks, deadline), _KEPT_ROUNDS)
    for number, knapsack in enumerate(knapsacks):
        for worth, *prices in sorted(
            {tuple(cuts[number] / cuts[number].max()) for cuts in rounds if cuts[number].any()}
        ):
            lowest = (1 - 1e-12) * (knapsack.most @ prices) - (1 + 1e-12) * worth
            programme.model.rows([(knapsack.on[None], prices)], lowest, np.inf, summed=True)


def _rounds(
    model: LinearProgramme, weights: np.ndarray, knapsacks: list[_Knapsack], deadline: Deadline
) -> Iterator[list[np.ndarray]]:
    """Each has a cut for every knapsack: its highest worth, and then the prices.

    No more may rest than in a blend of the fillings found so far. The multipliers of those rows are the next prices.
    """
    for_branching, relaxation = (1 - _SHARE_OF_TIME) * deadline.left, model.tables(weights).relaxed
    if (x := Highs(relaxation).run(deadline.left)) is None:
        return
    value = abs(relaxation.costs @ x) / len(knapsacks)
    blended, links = copy.deepcopy(model), []
    for knapsack in knapsacks:
        beyond = blended.variables(np.ones(len(knapsack.on), bool), 0, np.inf, np.eye(len(weights))[-1, :, None])
        links.append(blended.row_count + np.arange(len(beyond) + 1))
        blended.rows([(knapsack.on, 1), (beyond, 1)], knapsack.most, np.inf)
        blended.rows([(np.full(1, ABSENT), 0)], -np.inf, 1)  # the fillings' shares
    highs = Highs(blended.tables(np.r_[weights[:-1], _DEAREST * value]).relaxed)
    recent = np.zeros(blended.row_count)
    while deadline.left > for_branching and highs.run(deadline.left - for_branching) is not None and highs.is_optimal:
        highs.set_options(simplex_strategy=_PRIMAL_SIMPLEX)  # since a new variable leaves the answer feasible
        multipliers, cuts, gain = highs.multipliers, [], 0.0
        multipliers[np.abs(multipliers) < _NOTHING * value] = 0
        recent += _FORGOTTEN * (multipliers - recent)
        for knapsack, rows in zip(knapsacks, links, strict=True):
            prices, share_price = np.maximum(multipliers[rows[:-1]], 0), -multipliers[rows[-1]]
            worth, filling = knapsack.best(prices)
            cuts.append(np.r_[worth, prices])
            if worth > share_price + _NOTHING * value:
                gain += worth - share_price
                for resting in (filling, knapsack.best(recent[rows[:-1]])[1]):
                    highs.add_variable(rows, np.r_[resting, 1.0])
        yield cuts
        if gain <= _SETTLED * value * len(knapsacks):
            return
