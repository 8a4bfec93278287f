"""What every algorithm promises, whatever the kind of problem."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdispatch import InputError, kernels
from jaxdispatch.algorithms.presets import PRESETS
from jaxdispatch.platforms import Target, Tuning
from tests import commitments, fleets, plain

KEY = jax.random.key(0)
CASES = {"dispatch": plain.random_dispatch(1), "commitment": plain.random_commitment(1), "network": "ieee30"}
CASES["stores"] = fleets.random_fleet(2, 6, 6, 2, convex=False)
CASES["ramped commitment"] = commitments.random_case(1)
# The rivals share their variation and their scoring with the others, so bits and a network are all that is new to them.
RIVALS = ("nsga3", "spea2", "mopso", "gde3", "lshade")
PAIRS = [(kind, name) for kind in CASES for name in PRESETS if name not in RIVALS or kind in ("commitment", "network")]


def small(name, problem):
    return kernels.make_algorithm(
        name, problem, population=12, **({"effort": 24, "archive": 12} if name == "memetic" else {})
    )


@pytest.mark.parametrize(("kind", "name"), PAIRS)
@pytest.mark.slow(keep=5)
def test_step_lowers_for_cuda_without_a_host_callback(name, kind):
    problem = kernels.make_problem(CASES[kind])
    algorithm, params = small(name, problem)
    with Target("cpu", Tuning.LIGHT).tracing():  # the quickest form to trace
        state = jax.eval_shape(algorithm.init, KEY, problem, params)

    def step(leaves):
        key, *rest = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(algorithm.step(key, *rest))

    leaves, structure = jax.tree.flatten((KEY, problem, params, state))
    text = jax.export.export(jax.jit(step), platforms=["cuda"])(leaves).mlir_module()
    assert not [
        target for target in re.findall(r"custom_call @([\w$.]+)", text) if "callback" in target or "lapack" in target
    ]
    assert ("f64" in text) == (problem.kind == "network" and name == "memetic")  # whose moves need it


@pytest.mark.parametrize(("kind", "name"), PAIRS)
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
@pytest.mark.slow(keep=10)
def test_step_keeps_the_shapes_and_dtype_of_its_state(name, kind, dtype, x64):
    problem = kernels.make_problem(CASES[kind], dtype)
    algorithm, params = small(name, problem)
    with Target("cpu", Tuning.LIGHT).tracing():  # the test above traces all forms, which must agree in these
        state = jax.eval_shape(algorithm.init, KEY, problem, params)
        after = jax.eval_shape(algorithm.step, KEY, problem, params, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, after)
    assert state.members.objectives.dtype == dtype


@pytest.mark.parametrize(
    ("name", "dtype"), [(name, (jnp.float64, jnp.float32)[i % 2]) for i, name in enumerate(PRESETS)]
)
@pytest.mark.slow
def test_one_trace_serves_other_seeds_settings_and_figures(name, dtype, x64):
    problems = [kernels.make_problem(plain.random_dispatch(seed, zones=False), dtype) for seed in (1, 2)]
    algorithm, params = small(name, problems[0])
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def lowest_costs(keys, problem, params):
        def run(key, params):
            first = algorithm.init(key, problem, params)
            last = jax.lax.scan(
                lambda s, k: (algorithm.step(k, problem, params, s), None), first, jax.random.split(key, 600)
            )[0]
            return [
                jnp.where(m.feasible, m.objectives[:, 0], jnp.inf).min() for m in map(algorithm.result, (first, last))
            ]

        return jax.vmap(run)(keys, params)

    for seed, problem in enumerate(problems):
        both = jax.tree.map(lambda value: jnp.stack([value, value]), params)
        first, last = lowest_costs(jax.random.split(jax.random.key(seed)), problem, both)
        assert (last < first).all()


@pytest.mark.parametrize(
    "name", ["moead-dram", "moead-sf", "nsga2", "smode-sf", "enh-moead", "nsga3", "spea2", "gde3", "mopso"]
)
@pytest.mark.slow(keep=1)
def test_own_constrained_problem_of_three_objectives(name):
    corners = jnp.eye(3)
    problem = kernels.FunctionProblem(
        lambda x: ((x - corners) ** 2).sum(1), -np.ones(3), np.ones(3), lambda x: 0.2 - x[0]
    )
    algorithm, params = kernels.make_algorithm(name, problem, population=40)
    step = jax.jit(algorithm.step)
    state = jax.jit(algorithm.init)(KEY, problem, params)
    for key in jax.random.split(KEY, 200):
        state = step(key, problem, params, state)
    x = np.asarray(jax.jit(algorithm.result)(state).genes.real)
    assert (x[:, 0] >= 0.2).all()
    assert np.median(np.abs(x.sum(1) - 1)) < 0.25  # the front is the triangle between the corners


def test_refusals():
    problem = kernels.FunctionProblem(lambda x: x, np.zeros(2), np.ones(2))
    with pytest.raises(InputError, match="memetic needs a problem with local moves"):
        kernels.make_algorithm("memetic", problem)
    with pytest.raises(InputError, match="give it to make_problem"):
        kernels.make_algorithm("moead", problem, demand_scale=2)
    with pytest.raises(InputError, match="give it to make_algorithm"):
        kernels.make_problem("deed5", scale=0.5)


@pytest.mark.slow
def test_a_gradient_goes_through_the_steps_of_an_own_problem(x64):
    problem = kernels.FunctionProblem(lambda x: jnp.stack([x @ x, (x - 1) @ (x - 1)]), -np.ones(3), np.ones(3))
    algorithm, params = kernels.make_algorithm("moead", problem, population=12)

    @jax.jit
    def total(scale):
        own = params | {"scale": scale}
        first = algorithm.init(KEY, problem, own)
        last = jax.lax.scan(lambda s, k: (algorithm.step(k, problem, own, s), None), first, jax.random.split(KEY, 3))[0]
        return algorithm.result(last).objectives.sum()

    difference = (total(0.5 + 1e-6) - total(0.5 - 1e-6)) / 2e-6
    assert abs(difference) > 0.1
    assert jax.grad(total)(0.5) == pytest.approx(float(difference), rel=1e-4)
