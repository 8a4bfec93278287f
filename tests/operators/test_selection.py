import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import booleans, integers
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance

from jaxdispatch.arrays import near_argmin
from jaxdispatch.operators.decomposition import capped_claims
from jaxdispatch.operators.dominance import pareto_rank
from jaxdispatch.operators.neighbourhoods import neighbourhoods_of
from jaxdispatch.operators.population import Genes, merit, scored, total_violation
from jaxdispatch.operators.ranking import best_by_rank, crowding_distance
from jaxdispatch.operators.weights import subproblem_weights

pytestmark = pytest.mark.usefixtures("x64")


@given(arrays(float, (12, 3), elements=integers(0, 3).map(float)), arrays(bool, 12, elements=booleans()).filter(np.any))
def test_rank_matches_moocore(objectives, feasible):
    rank, expected = np.asarray(jax.jit(pareto_rank)(objectives, feasible)), moocore.pareto_rank(objectives[feasible])
    assert rank[feasible].tolist() == (expected - expected.min()).tolist()
    assert (rank[~feasible] == 12).all()


def test_crowding_matches_pymoo_in_each_front():
    objectives = np.random.default_rng(0).random((80, 2))
    rank = np.asarray(pareto_rank(objectives, np.ones(80, bool)))
    distance = np.asarray(jax.jit(crowding_distance)(objectives, rank))
    for front in range(4):
        np.testing.assert_allclose(distance[rank == front] / 2, calc_crowding_distance(objectives[rank == front]))


def test_survivors_are_feasible_first_then_least_violating():
    objectives = jnp.array([[0.0, 0], [0, 0], [5, 5], [4, 4]])
    assert best_by_rank(objectives, jnp.array([2.0, 1, 0, 0]), 3).tolist() == [3, 2, 1]
    assert jnp.argsort(merit(objectives[:, 0], jnp.array([2.0, 1, 0, 0]))).tolist() == [3, 2, 1, 0]


def test_nan_is_infeasible():
    members = scored(Genes(jnp.zeros((3, 1))), jnp.array([[jnp.nan], [1], [1]]), jnp.array([[0], [jnp.nan], [0]]))
    assert members.feasible.tolist() == [False, False, True]


def test_normalised_violation_is_equation_44():
    total = total_violation(jnp.array([[1.0, 10, 0]]), jnp.array([2.0, 40, 0]))
    assert total[0] == pytest.approx((1 / 2 + 10 / 40) / (1 / 2 + 1 / 40))


def replace_capped(*arguments):
    return near_argmin(capped_claims(*arguments), 0)


@pytest.mark.parametrize("cap", [1, 3, 30])
def test_a_child_replaces_at_most_its_cap_and_any_that_it_beats_as_often(cap):
    held, allowed = np.where(np.arange(20) % 2, 2.0, 0.5), (np.arange(20) < 16)[None]
    keys = jax.random.split(jax.random.key(0), 2000)
    replaced = np.asarray(jax.vmap(lambda key: replace_capped(key, jnp.ones((1, 20)), held, allowed, cap)[1])(keys))
    assert (replaced.sum(1) == min(cap, 8)).all()
    np.testing.assert_allclose(replaced.mean(0), (held > 1) * allowed[0] * min(cap, 8) / 8, atol=0.04)


def test_a_subproblem_takes_its_best_claimant():
    offers = np.random.default_rng(0).uniform(-2, 2, (7, 9))
    winner, replaced = replace_capped(jax.random.key(0), offers, np.full(9, -1.0), np.ones((7, 9), bool), 9)
    assert replaced.tolist() == (offers.min(0) <= -1).tolist()
    assert (winner == offers.argmin(0))[replaced].all()


def test_near_argmin_at_the_extremes():
    index, found = near_argmin(jnp.array([[jnp.inf, jnp.inf], [1.0, 0.0], [1e300, jnp.inf], [-1e300, 0]]), 1)
    assert found.tolist() == [False, True, True, True]
    assert index.tolist()[1:] == [1, 0, 0]


def test_weights():
    np.testing.assert_allclose(subproblem_weights(5, 2, cosine=True)[:, 0], [0, 0.146447, 0.5, 0.853553, 1], atol=2e-6)
    assert sorted(neighbourhoods_of(100, 2, False, None).nearest(50, np.arange(5))) == [48, 49, 50, 51, 52]
    np.testing.assert_allclose(subproblem_weights(30, 3).sum(1), 1, atol=1e-5)
