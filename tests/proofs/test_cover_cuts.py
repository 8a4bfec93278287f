import itertools

import numpy as np
import pytest

from jaxdispatch import load_case
from jaxdispatch.proofs import commitment_lagrangian
from jaxdispatch.proofs.branch_and_bound import _Relaxation
from jaxdispatch.proofs.cover_cuts import _knapsack_of
from jaxdispatch.proofs.deadline import Deadline


@pytest.mark.parametrize("seed", range(6))
def test_no_pattern_that_covers_the_need_is_worth_more_than_the_knapsack(seed):
    rng = np.random.default_rng(seed)
    most = rng.integers(0, 4, 7)
    least, high, prices = rng.integers(0, 2, 7).clip(max=most), rng.uniform(-20, 100, 7), rng.uniform(0, 1, 7)
    patterns = np.array(list(itertools.product(*map(range, least, most + 1))))
    needed = np.sort(patterns @ high)[2 * len(patterns) // 3]  # one pattern meets it exactly
    knapsack = _knapsack_of(np.arange(7), least, most, high, needed)
    worth, resting = knapsack.best(prices[knapsack.on])
    worths = (most - patterns[patterns @ high >= needed])[:, knapsack.on] @ prices[knapsack.on]
    assert worth == pytest.approx(worths.max(), abs=1e-12) == resting @ prices[knapsack.on]


def test_the_cuts_close_most_of_the_gap_before_any_branching(monkeypatch):
    def at_the_root(tables, deadline):
        return _Relaxation(tables, deadline).solve(tables.limits[:, tables.whole]).bound

    def root():
        return commitment_lagrangian.branched_bound(case, {"demand_scale": 1.0}, np.array([1.0, 0]), Deadline(600))

    case, optimum = load_case("uc10"), 563_937.7  # as published
    monkeypatch.setattr(commitment_lagrangian, "branch_and_bound", at_the_root)
    with_cuts = root()
    monkeypatch.setattr("jaxdispatch.proofs.cover_cuts._MOST_ITEMS", 0)
    assert root() < 0.995 * optimum < 0.9995 * optimum < with_cuts < optimum
