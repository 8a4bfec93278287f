import jax
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import booleans, integers

from jaxdispatch.operators.indicators import best_compromise, hypervolume, igd
from jaxdispatch.results.fronts import compromise_row, front_rows

pytestmark = pytest.mark.usefixtures("x64")
# So coarse a grid is full of duplicates, ties and flat objectives.
fronts = arrays(float, (9, 2), elements=integers(0, 6).map(float))
masks = arrays(bool, 9, elements=booleans()).filter(np.any)


@given(fronts, masks)
def test_hypervolume_matches_moocore(front, mask):
    assert jax.jit(hypervolume)(front, np.array([5.0, 5.5]), mask) == pytest.approx(
        moocore.hypervolume(front[mask], [5, 5.5])
    )


@given(fronts, fronts, masks)
def test_igd_matches_moocore(front, reference, mask):
    span = np.ptp(np.r_[front[mask], reference], axis=0)
    span[span == 0] = 1
    assert jax.jit(igd)(front, reference, mask) == pytest.approx(moocore.igd(front[mask] / span, reference / span))
    assert igd(front, reference, normalise=False) == pytest.approx(moocore.igd(front, reference))


@given(fronts)
def test_compromise_has_the_largest_membership(front):
    def membership(point):
        return sum(
            1 if min(c) == max(c) else (max(c) - v) / (max(c) - min(c)) for v, c in zip(point, front.T, strict=True)
        )

    for chosen in (jax.jit(best_compromise)(front), compromise_row(front)):
        assert membership(front[chosen]) == pytest.approx(max(map(membership, front)))


@given(fronts)
def test_front_rows_are_the_distinct_non_dominated(front):
    assert front[front_rows(front)].tolist() == sorted(front[moocore.is_nondominated(front)].tolist())


@given(arrays(float, (12, 3), elements=integers(0, 6)))
def test_three_objectives_match_moocore(front):
    assert jax.jit(hypervolume)(front, np.full(3, 5.5)) == pytest.approx(moocore.hypervolume(front, [5.5] * 3))
    beaten = ((front[:, None] <= front).all(-1) & (front[:, None] < front).any(-1)).any(0)
    np.testing.assert_array_equal(front[front_rows(front)], np.unique(front[~beaten], axis=0))


def test_edges():
    assert hypervolume(np.array([[1.0, 1.0], [np.nan, 0.0]]), [2, 3]) == 2
    assert hypervolume(np.zeros((0, 2)), [2, 3]) == 0
    assert hypervolume(np.array([[3.0], [1.0]]), [4]) == 3
    assert igd(np.ones((2, 2)), np.ones((2, 2)), np.zeros(2, bool)) == np.inf
    with pytest.raises(ValueError, match="up to three objectives"):
        hypervolume(np.ones((2, 4)), [2, 2, 2, 2])
