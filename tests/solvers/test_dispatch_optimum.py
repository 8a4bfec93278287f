"""`optimal_dispatch` without a network, beside SciPy, HiGHS and finite differences."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxdispatch import check, kernels
from tests import fleets, plain

pytestmark = pytest.mark.usefixtures("x64")
SMOOTH = plain.random_dispatch(3, valves=False, zones=False, losses="indefinite")


def by_slsqp(case, weights):
    low, high = (np.tile([unit[name] for unit in case["units"]], (4, 1)) for name in ("p_min", "p_max"))
    up, down, first = (
        np.array([unit.get(name, missing) for unit in case["units"]])
        for name, missing in (("ramp_up", 1e9), ("ramp_down", 1e9), ("p_initial", np.nan))
    )
    loss = case["loss"]

    def surplus(x):
        power = x.reshape(low.shape)
        lost = np.einsum("ti,ij,tj->t", power, loss["B"], power) + power @ loss["B0"] + loss["B00"]
        return power.sum(1) - lost - case["demand_mw"]

    def room(x):
        change = np.nan_to_num(np.diff(x.reshape(low.shape), axis=0, prepend=[first]))
        return np.r_[up - change, down + change].ravel()

    return (
        1e3
        * optimize.minimize(
            lambda x: np.dot(weights, fleets.score(case, x.reshape(low.shape))[:2]) / 1e3,
            (low + high).ravel() / 2,
            method="SLSQP",
            bounds=optimize.Bounds(low.ravel(), high.ravel()),
            constraints=[{"type": "eq", "fun": surplus}, {"type": "ineq", "fun": room}],
            options={"ftol": 1e-13, "maxiter": 500},
        ).fun
    )


def test_losses_and_ramps_give_scipys_optimum_and_an_impossible_day_is_given_up():
    problem, weights = kernels.make_problem(SMOOTH), np.array([[1, 0], [1, 3], [0, 1], [1, 0], [1, 0]])
    demand = np.array([[1], [1], [1], [9], [np.nan]]) * problem.demand_mw
    best = kernels.optimal_dispatch(problem, demand, weights)
    assert best.converged.tolist() == [True, True, True, False, False]
    assert np.isnan(best.price[3:]).all() and best.q_mvar is None
    for power, objectives, weight in zip(best.power_mw[:3], best.objectives, weights, strict=False):
        assert check(SMOOTH, power)[:3] == (pytest.approx(objectives[0]), pytest.approx(objectives[1]), True)
        assert objectives @ weight == pytest.approx(by_slsqp(SMOOTH, weight), rel=1e-7)


@pytest.mark.parametrize(("seed", "options"), [(0, {"hours": 0.5}), (1, {"stores": 2}), (2, {"stores": 0})])
@pytest.mark.slow(keep=1)
def test_outages_points_and_stores_give_highs_optimum_and_its_prices(seed, options):
    case = fleets.random_fleet(seed, units=6, periods=12, quadratic=False, **options)
    best = kernels.optimal_dispatch(kernels.make_problem(case), case["demand_mw"], (1, 5))

    def lowest(demand):
        own = case | {"demand_mw": demand.tolist()}
        return np.dot((1, 5), fleets.score(own, fleets.optimum(own, (1, 5)))[:2])

    *objectives, missed = fleets.score(case, np.asarray(best.power_mw))
    demand = np.array(case["demand_mw"])
    expected = lowest(demand)
    assert missed < 1e-5
    np.testing.assert_allclose(best.objectives, objectives, 1e-9)
    assert -1e-6 < (best.objectives @ np.array([1, 5]) - expected) / abs(expected) < 1e-7
    for t in range(0, 12, 4):
        below, beyond = ((lowest(demand + step * np.eye(12)[t]) - expected) / step for step in (-0.01, 0.01))
        assert below - 1e-3 < best.price[t] * case["period_hours"] < beyond + 1e-3


@pytest.mark.parametrize("has_store", [False, True])
@pytest.mark.slow(keep=1)
def test_gradients_are_finite_differences_and_the_price_is_one_of_them(has_store):
    store = {"name": "S", "kind": "storage", "p_min": -9, "p_max": 9, "energy_mwh": 12, "initial_mwh": 4}
    store |= {"charge_efficiency": 0.98, "cost": {"c": 0.01}}
    case = {key: SMOOTH[key] for key in SMOOTH if key != "loss"} | {"units": [*SMOOTH["units"], store]}
    problem = kernels.make_problem(case if has_store else SMOOTH)

    def objectives(x):
        curves = problem.fleet.curves._replace(b=problem.fleet.curves.b.at[0].add(x[0]))
        limits = problem.limits._replace(ramp_up=problem.limits.ramp_up + x[1])
        own = replace(problem, fleet=problem.fleet._replace(curves=curves), limits=limits)
        best = kernels.optimal_dispatch(own, problem.demand_mw + x[3:], jnp.stack([1, 2 + x[2]]))
        return best.objectives, best.price

    slopes, price = jax.jit(jax.jacrev(objectives, has_aux=True))(jnp.zeros(7))
    above, below = jax.jit(jax.vmap(objectives))(0.01 * np.r_[np.eye(7), -np.eye(7)])[0].reshape(2, 7, 2)
    np.testing.assert_allclose(slopes.T, (above - below) / 0.02, rtol=1e-3, atol=5e-3)
    np.testing.assert_allclose(np.array([1, 2]) @ slopes[:, 3:], price, rtol=1e-5)


@pytest.mark.slow
def test_points_that_are_not_convex_lie_on_their_hull_and_leave_the_other_units_their_gradients():
    units = [
        {"name": "A", "p_min": 0, "p_max": 100, "cost": {"b": 10}},
        {"name": "B", "p_min": 0, "p_max": 50, "cost": {"points": [[0, 0], [20, 600], [50, 1000]]}},
    ]
    problem = kernels.make_problem({"format_version": 1, "kind": "dispatch", "demand_mw": [130], "units": units})

    def cost(b, high):
        fleet = problem.fleet._replace(curves=problem.fleet.curves._replace(b=b))
        own = replace(problem, fleet=fleet, limits=problem.limits._replace(high=high))
        return kernels.optimal_dispatch(own, problem.demand_mw).objectives[0]

    value, (by_b, by_high) = jax.value_and_grad(cost, (0, 1))(problem.fleet.curves.b, problem.limits.high)
    np.testing.assert_allclose([value, *by_b, *by_high[0]], [1600, 100, 30, -10, 0], atol=1e-4)
