"""Each public kernel under jit, vmap and grad, in both precisions."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdispatch import kernels as k
from tests import plain

KEY, ON = jax.random.key(0), np.ones((5, 3), bool)
WIND, SOLAR, HYDRO = k.Wind(**plain.WIND), k.Solar(**plain.SOLAR), k.Hydro(**plain.HYDRO)
DISPATCH, COMMITMENT, FRONT = plain.random_dispatch(5), plain.random_commitment(1), ((6, 2), 0.1, 0.9)

# Each is (the case, the input's shape and range, the function, whether it has a gradient).
KERNELS = {
    "objectives": (plain.with_renewables(DISPATCH), ((4, 6), 1, 4), lambda p, x: k.objectives(p.fleet, x), True),
    "repair_dispatch": (DISPATCH, ((4, 3), 30, 70), lambda p, x: k.repair_dispatch(p.limits, p.demand_mw, x)[0], True),
    "repair_commitment": (
        COMMITMENT,
        ((5, 3), 40, 60),
        lambda p, x: k.repair_commitment(p.fleet, p.rules, p.demand_mw, ON, x),
        True,
    ),
    "score_commitment": (
        COMMITMENT,
        ((5, 3), 40, 60),
        lambda p, x: k.score_commitment(p.fleet, p.rules, p.demand_mw, ON, x)[0],
        True,
    ),
    "power_flow": ("ieee30", ((6,), 20, 50), lambda p, x: k.power_flow(p.grid, x, 1 + x / 1000).q_mvar, True),
    "expected_shortfall": (None, ((4,), 1, 70), lambda p, x: k.expected_shortfall(x, WIND), True),
    "renewable_cost": (
        None,
        ((4,), 1, 48),
        lambda p, x: k.renewable_cost(x, 1.6, 3.0, 1.4, None, SOLAR, HYDRO, 1.5),
        True,
    ),
    "differential_evolution": (None, ((4, 3, 5), 0, 1), lambda p, x: k.differential_evolution(KEY, *x, 0.5, 0.9), True),
    "simulated_binary_crossover": (
        None,
        ((2, 3, 5), 0, 1),
        lambda p, x: k.simulated_binary_crossover(KEY, *x, 0.0, 1.0, 20.0, 0.9),
        False,
    ),
    "polynomial_mutation": (
        None,
        ((3, 5), 0, 1),
        lambda p, x: k.polynomial_mutation(KEY, x, 0.0, 1.0, 20.0, 0.5),
        True,
    ),
    "pareto_rank": (None, FRONT, lambda p, x: k.pareto_rank(x, x[:, 0] > 0.2), False),
    "crowding_distance": (None, FRONT, lambda p, x: k.crowding_distance(x, jnp.zeros(6, int)), False),
    "igd": (None, FRONT, lambda p, x: k.igd(x, np.eye(2)), True),
    "hypervolume": (None, FRONT, lambda p, x: k.hypervolume(x, np.ones(2)), True),
    "best_compromise": (None, FRONT, lambda p, x: k.best_compromise(x), False),
}


def test_every_kernel_is_listed():
    assert set(k.__all__) - set(KERNELS) == {
        "FunctionProblem",
        "Hydro",
        "Solar",
        "Wind",
        "make_algorithm",
        "make_problem",
        "optimal_dispatch",  # it needs float64, and has tests of its own
    }


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow(keep=3)
def test_kernel(name, x64):
    case, (shape, low, high), kernel, smooth = KERNELS[name]
    problem, rng = case and k.make_problem(case), np.random.default_rng(0)
    batch, direction = rng.uniform(low, high, (3, *shape)), rng.normal(size=shape)
    chex.clear_trace_counter()
    one = jax.jit(chex.assert_max_traces(kernel, n=1))
    expected = np.array([one(problem, x) for x in batch])
    weights = rng.normal(size=expected.shape[1:])
    if smooth:
        slope = (
            (one(problem, batch[0] + 1e-3 * direction) - one(problem, batch[0] - 1e-3 * direction)) * weights
        ).sum() / 2e-3

    @jax.jit
    def transformed(batch):
        gradient = jax.grad(lambda x: (kernel(problem, x) * weights).sum())(batch[0]) if smooth else None
        return jax.vmap(lambda x: kernel(problem, x))(batch), gradient

    for dtype, tolerance in ((np.float64, 1e-7), (np.float32, 2e-3)):
        values, gradient = transformed(batch.astype(dtype))
        assert values.dtype == dtype or np.issubdtype(values.dtype, np.integer)
        np.testing.assert_allclose(values, expected, rtol=tolerance, atol=10 * tolerance)
        assert not smooth or float((gradient * direction).sum()) == pytest.approx(float(slope), rel=5e-3, abs=1e-4)
