"""The forms that large populations take, beside independent answers."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import floats, sampled_from
from scipy.spatial.distance import cdist

from jaxdispatch import kernels
from jaxdispatch.arrays import map_blocks, near_argmin, places_among
from jaxdispatch.operators.archive import archive_of
from jaxdispatch.operators.decomposition import BestClaims
from jaxdispatch.operators.neighbourhoods import Offers, neighbourhoods_of
from jaxdispatch.operators.pairs import is_repeat, places_from_lowest
from jaxdispatch.operators.population import Genes, scored
from jaxdispatch.operators.sorting import order_by
from jaxdispatch.operators.thinning import Distances, thinned
from tests.test_platforms import in_form

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)
ORDER_BY = jax.jit(order_by)


def convex_front(count, seed=0):
    first = np.random.default_rng(seed).random(count)
    return np.c_[first, 1 - np.sqrt(first)]


@pytest.mark.parametrize(("dtype", "x64"), [(np.float64, True), (np.float32, True), (np.float32, False)])
def test_the_order_is_numpys(dtype, x64):
    awkward = sampled_from([0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan])

    @given(arrays(dtype, (2, 20), elements=awkward | floats(width=32, allow_subnormal=False)))
    def compare(values):
        keys = values[0] > 1, values[0], np.signbit(values[1]).astype(np.int32) * -7, values[1]
        assert ORDER_BY(*keys).tolist() == np.lexsort(keys[::-1]).tolist()

    with jax.enable_x64(x64):
        compare()


def test_the_last_bit_of_a_key_counts():
    values = np.random.default_rng(0).permutation(1 + np.arange(5000) * 2.0**-52)
    assert np.array_equal(ORDER_BY(np.zeros(5000), values), np.argsort(values))


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize(("members", "dimensions"), [(900, 1), (900, 2), (2100, 3)])
def test_ranks_match_moocore_with_ties_infinities_and_few_needed(platform, members, dimensions):
    rng = np.random.default_rng(0)
    levels = np.array([3, 30, 10**9])[:, None, None]
    finite = (rng.random((3, members, dimensions)) * levels).round()
    finite[:, :9] = rng.choice([-1e12, 1e12], (3, 9, dimensions))
    objectives = np.where(np.abs(finite) == 1e12, np.copysign(np.inf, finite), finite)
    objectives[:, 10, 0] = np.nan
    feasible = rng.random((3, members)) < 0.8

    def ranks(*given):
        return kernels.pareto_rank(*given), kernels.pareto_rank(*given, members // 3)

    every, first = in_form(platform, jax.vmap(ranks), objectives, feasible)
    feasible[:, 10] = False
    for points, counted, rank, some in zip(finite, feasible, every, first, strict=True):
        expected = moocore.pareto_rank(np.tile(points[counted], 2 if dimensions == 1 else 1))
        assert np.array_equal(rank[counted], expected - expected.min())
        assert (rank[~counted] == members).all()
        assert np.array_equal(some, np.where(rank <= np.sort(rank)[members // 3 - 1], rank, members))


def test_a_chain_of_members_has_as_many_fronts_and_none_feasible_has_none():
    chain = np.arange(1024.0)[::-1, None] * [1, 1]
    assert np.array_equal(kernels.pareto_rank(chain, np.ones(1024, bool)), chain[:, 0])
    assert (kernels.pareto_rank(chain, np.zeros(1024, bool), 5) == 1024).all()


@pytest.mark.parametrize("members", [300, 3000])
def test_repeats_and_places(members):
    rng = np.random.default_rng(0)
    objectives = rng.integers(12, size=(members, 2)).astype(float)
    counted = rng.random(members) < 0.7
    expected = counted.copy()
    expected[np.flatnonzero(counted)[np.unique(objectives[counted], axis=0, return_index=True)[1]]] = False
    assert np.array_equal(jax.jit(is_repeat)(objectives, counted), expected)
    places = jax.jit(places_from_lowest)(objectives[:, 0])
    assert np.array_equal(np.argsort(places), np.lexsort((-np.arange(members), objectives[:, 0])))


def test_long_axes_lose_no_digits():
    rng = np.random.default_rng(0)
    values = 1 + 1e-3 * rng.random((3, 70_000))
    assert np.array_equal(jax.jit(near_argmin, static_argnums=1)(values, 1)[0], values.argmin(1))
    assert np.array_equal(jax.jit(places_among)(values > 1.0005)[0], (values > 1.0005).cumsum(1) - 1)
    assert np.array_equal(map_blocks(jnp.sqrt, values[0, :1001], 64), jnp.sqrt(values[0, :1001]))


@pytest.mark.parametrize("dimensions", [2, 3])
def test_thinning_keeps_the_ends_and_spreads_the_rest_even_among_copies(dimensions):
    rng = np.random.default_rng(0)
    points = convex_front(2400) if dimensions == 2 else rng.dirichlet(np.ones(3), 2400)
    points[:800] = points[0]
    kept = rng.random(2400) < 0.9
    stays = np.asarray(jax.jit(lambda points, kept: thinned(Distances(points, kept), kept, 500))(points, kept))

    def least_gap(rows):
        return np.sort(cdist(points[rows], points[rows]), 1)[:, 1].min()

    assert (stays.sum(), (stays & ~kept).sum()) == (500, 0)
    assert np.array_equal(points[stays].min(0), points[kept].min(0))
    assert least_gap(stays) > 10 * least_gap(np.arange(800, 1300))


def test_a_large_archive_has_the_hypervolume_of_dropping_one_at_a_time():
    points = np.r_[convex_front(3000), convex_front(500, 1) + 0.01]
    members = scored(Genes(jnp.arange(3500.0)[:, None]), points, jnp.zeros((3500, 1)))
    archive, count = jax.jit(archive_of, static_argnums=1)(members, 100, 7)
    left = points[:3000][np.argsort(points[:3000, 0])]
    while len(left) > 100:
        left = np.delete(left, 1 + np.argmin(np.diff(left[1:, 0]) * -np.diff(left[:-1, 1])), 0)
    assert (count, 7 in archive.genes.real[:, 0], archive.genes.real.max() < 3000) == (100, True, True)
    assert np.array_equal(archive.objectives[np.array([0, -1])], left[[0, -1]])
    assert moocore.hypervolume(archive.objectives, ref=[1, 1]) > moocore.hypervolume(left, ref=[1, 1]) - 2e-4


@pytest.mark.parametrize("dimensions", [2, 3])
def test_neighbours_are_the_nearest_weights(dimensions):
    parts = neighbourhoods_of(501, dimensions, False, 12)
    distance = cdist(parts.weights.T, parts.weights.T)
    found = np.asarray(parts.nearest(np.arange(501)[:, None], np.arange(501)))
    np.testing.assert_allclose(np.take_along_axis(distance, found, 1)[:, :12], np.sort(distance)[:, :12], atol=1e-5)
    assert (found.min(), found.max(), min(len(set(row)) for row in found) > 480) == (0, 500, True)
    assert np.isclose(parts.weights.max(1), 1).all()


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_meeting_only_the_neighbours_replaces_what_the_whole_table_does(platform):
    rng = np.random.default_rng(0)
    target = rng.integers(600, size=1500, dtype=np.int32)
    distance = rng.random((1500, 2), np.float32)
    offers = Offers(target, np.full((1500, 1), 29, np.int32), distance, np.maximum(rng.normal(-1, 1, 1500), 0))
    held = -1 / rng.uniform(0.01, 0.3, 600).astype(np.float32)
    whole, near = (neighbourhoods_of(600, 2, False, compared) for compared in (None, 32))
    (winner, replaced), (same_winner, same_replaced) = (
        in_form(platform, lambda parts, offers: parts.replacements(KEY, offers, held, 600), parts, offers)
        for parts in (whole, near)
    )
    assert 100 < replaced.sum() < 590
    assert np.array_equal(replaced, same_replaced)
    assert (winner == same_winner)[replaced].mean() > 0.99  # the table finds its least to about four digits


def test_the_best_member_of_a_large_population_is_nearly_the_best_of_all():
    rng = np.random.default_rng(0)
    distance = rng.random((2, 5000), np.float32)
    violation = np.where(distance.sum(0) < 0.1, 1.0, 0)
    target = rng.integers(5000, size=200, dtype=np.int32)
    parts = neighbourhoods_of(5000, 2, False, 10)
    best = np.asarray(jax.jit(lambda: parts.best_members(KEY, target, 5000, distance, violation))())
    values = np.where(violation > 0, np.inf, (parts.weights[:, target, None] * distance[:, None]).max(0))
    places = (values < values[np.arange(200), best, None]).sum(1)
    assert (np.median(places), places.max() < 20) == (0, True)


def test_of_equal_claims_the_last_childs_wins_across_blocks():
    best = BestClaims.none(3, float).with_claims(jnp.array([2.0, 2, 1]), jnp.array([0, 0, 1]), jnp.int32([0, 1, 2]))
    best = best.with_claims(jnp.array([3.0, 0]), jnp.array([0, 1]), jnp.int32([3, 4]))
    assert (best.lowest.tolist(), best.child[:2].tolist()) == ([2, 0, np.inf], [1, 4])


def test_indicators_of_large_fronts_match_moocore():
    rng = np.random.default_rng(0)
    front = rng.dirichlet(np.ones(3), 2500)
    reference = rng.dirichlet(np.ones(3), 2500)
    assert kernels.hypervolume(front, np.ones(3)) == pytest.approx(moocore.hypervolume(front, ref=np.ones(3)))
    assert kernels.igd(front, reference, normalise=False) == pytest.approx(moocore.igd(front, ref=reference))
