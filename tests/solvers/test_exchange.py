import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdispatch import kernels
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import take
from jaxdispatch.platforms import Target
from jaxdispatch.problems.local_search import Episodes
from jaxdispatch.solvers.moves.cheapest_path import cheapest_path
from jaxdispatch.solvers.moves.output_exchange import disjoint_pairs
from tests import plain

KEY = jax.random.key(0)


@pytest.mark.parametrize(("units", "count"), [(2, 1), (3, 1), (6, 3), (7, 3), (10, 2)])
def test_pairs_share_no_unit_and_each_is_as_likely(units, count):
    drawn = np.asarray(jax.vmap(lambda key: disjoint_pairs(key, units, count))(jax.random.split(KEY, 10_000)))
    assert all(len(set(own.ravel())) == 2 * count for own in drawn)
    seen = Counter(map(tuple, np.sort(drawn, 1).transpose(0, 2, 1).reshape(-1, 2).tolist()))
    assert set(seen) == set(itertools.combinations(range(units), 2))
    assert max(seen.values()) < 1.35 * min(seen.values())


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_cheapest_path_matches_brute_force(platform):
    values, outputs = np.random.default_rng(0).normal(size=(2, 5, 3, 40)).astype(np.float32)
    with Target(platform).tracing():
        found = np.asarray(cheapest_path(values, (outputs,), lambda one, next_: jnp.abs(next_[0] - one[0]) < 1))
    for lane in range(40):

        def total(path, lane=lane):
            steps = np.abs(np.diff(outputs[range(5), path, lane])) < 1
            stays_first = (np.array(path[1:]) + path[:-1]) == 0
            return values[range(5), path, lane].sum() if (steps | stays_first).all() else np.inf

        assert tuple(found[:, lane]) == min(itertools.product(range(3), repeat=5), key=total)


@pytest.mark.parametrize("losses", [None, "definite"])
@pytest.mark.slow
def test_a_descent_by_several_pairs_at_once_keeps_the_balance_and_ignores_other_workers(losses, x64):
    case = plain.random_dispatch(4, units=9, periods=6, losses=losses)
    problem, move = (
        kernels.make_problem(case),
        jax.jit(lambda problem, *given: problem.local_search.move(problem, *given)),
    )
    before = jax.jit(lambda: problem.evaluate(KEY, problem.sample(KEY, 8)))()
    episodes = Episodes(draws.split(KEY)[0], jnp.arange(8), jnp.ones((8, 2)), jnp.zeros((8, 2)), 201)
    moved = move(problem, episodes, before.genes)
    for start, power in zip(*(np.array(own.real).reshape(8, 6, 9) for own in (before.genes, moved)), strict=True):
        assert sum(plain.objectives(case, power)) < sum(plain.objectives(case, start))
        np.testing.assert_allclose([p.sum() - plain.loss(case, p) for p in power], case["demand_mw"], atol=0.02)
    others = Episodes(episodes.key, jnp.arange(8)[::-1], episodes.weights, episodes.heat, 201)
    again = move(problem, others, take(before.genes, others.worker))
    np.testing.assert_allclose(again.real[::-1], moved.real, atol=1e-3)
