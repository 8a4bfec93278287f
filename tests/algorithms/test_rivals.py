"""The usual rivals, beside plain versions of their parts and known fronts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymoo.util.ref_dirs import get_reference_directions

from jaxdispatch import check, load_case, solve
from jaxdispatch.kernels import FunctionProblem
from jaxdispatch.operators.niching import intercepts, niche_order, reference_directions
from jaxdispatch.operators.thinning import Distances, thinned


def one_at_a_time(points, count):
    """SPEA2's truncation."""
    kept = list(range(len(points)))
    while len(kept) > count:
        distances = np.linalg.norm(points[kept, None] - points[kept], axis=-1)
        del kept[min(range(len(kept)), key=lambda row: sorted(distances[row]))]
    return kept


@jax.jit
def _thinned(points, count):
    kept = jnp.ones(len(points), bool)
    return thinned(Distances(points, kept), kept, count)


def test_thinning_is_nearly_as_even_as_dropping_one_at_a_time():
    unevenness = []
    for seed in range(12):
        along = np.sort(np.r_[0, 1, 0.5, 0.5, 0.5, np.random.default_rng(seed).random(75)])
        points = np.c_[along, 1 - along]
        ours, plain = along[np.asarray(_thinned(points, 30))], along[one_at_a_time(points, 30)]
        assert (len(set(ours)), ours[0], ours[-1], _thinned(points, 70).sum()) == (30, 0, 1, 70)
        unevenness.append(np.diff(ours).std() / np.diff(plain).std())
    assert np.mean(unevenness) < 1.15


@pytest.mark.parametrize(
    ("most", "objectives", "parts"), [(100, 2, 99), (100, 3, 12), (91, 3, 12), (90, 3, 11), (4, 5, 1)]
)
def test_directions_are_das_and_dennis(most, objectives, parts):
    ours = reference_directions(most, objectives)
    expected = get_reference_directions("das-dennis", objectives, n_partitions=parts)
    assert sorted((ours / ours.sum(1, keepdims=True)).round(9).tolist()) == sorted(expected.round(9).tolist())


def test_intercepts_lie_on_the_plane_through_the_corners():
    corners, fallback = np.diag([2.0, 3, 5]) + 0.3 * np.random.default_rng(0).random((3, 3)), np.full(3, 7.0)
    assert np.asarray(intercepts(corners, fallback, fallback)) == pytest.approx(
        1 / np.linalg.solve(corners, np.ones(3)), rel=1e-5
    )
    assert (intercepts(np.ones((3, 3)), fallback, fallback) == 7).all()


def test_an_empty_niche_takes_its_nearest_member_first():
    points = np.array([[1, 0.0], [0.9, 0.05], [0.1, 1], [0.01, 1.1], [0.2, 0.9]])
    order = niche_order(jax.random.key(0), points, jnp.array([0, 1, 1, 1, 1]), np.eye(2))
    assert np.floor(order[:2]).tolist() == [0, 1]
    assert (np.floor(order[3]), sorted(np.floor(order[2:]).tolist())) == (0, [0, 1, 2])


@pytest.mark.parametrize("name", ["spea2", "nsga3", "gde3", "mopso"])
@pytest.mark.slow
def test_a_known_front_is_reached_under_a_constraint(name):
    def zdt1(x):
        distance = 1 + 9 * x[1:].mean()
        return jnp.stack([x[0], distance - jnp.sqrt(x[0] * distance)])

    problem = FunctionProblem(zdt1, np.zeros(10), np.ones(10), lambda x: 0.25 - x[0])
    along = np.linspace(0.25, 1, 200)
    for front in solve(problem, name, runs=2, evaluations=10_000).fronts:
        assert front[:, 0].min() >= 0.25
        assert np.linalg.norm(np.c_[along, 1 - along**0.5][:, None] - front, axis=-1).min(1).mean() < 0.006


@pytest.mark.slow
def test_lshade_comes_near_the_default_solver_on_valve_points():
    case = load_case("static40").to_dict()
    case |= {"units": case["units"][::3][:13], "demand_mw": [3000]}
    result, best = solve(case, "lshade", runs=2, bounds=False), solve(case, bounds=False).best_cost().cost
    assert max(front[0, 0] for front in result.fronts) < 1.005 * best
    assert check(case, result.best_cost()).feasible


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mopso", "lshade"])
def test_states_are_searched_too(name):
    result = solve("uc10", name, evaluations=40_000, bounds=False)
    assert result.best_cost().cost < 1.08 * 563_938
    assert check("uc10", result.best_cost()).feasible


@pytest.mark.parametrize(("has_losses", "optima"), [(True, [605.9984, 0.194179]), (False, [600.1114, 0.194203])])
@pytest.mark.slow
def test_the_six_units_have_the_optima_of_the_literature(has_losses, optima):
    case = {name: value for name, value in load_case("eed6").to_dict().items() if has_losses or name != "loss"}
    result = solve(case)
    assert result.front[:, 0].min() == pytest.approx(optima[0], abs=6e-5)
    assert result.front[:, 1].min() == pytest.approx(optima[1], abs=6e-7)
    assert result.summary["bounds"]["cost"] <= result.best_cost().cost
