"""A GPU's form of each computation, run on the CPU beside the CPU's own."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdispatch import check, kernels, platforms
from jaxdispatch.arrays import cast
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import overwrite
from jaxdispatch.platforms import Target
from jaxdispatch.problems.local_search import Episodes
from jaxdispatch.problems.repair.classic_commitment import history
from jaxdispatch.solvers.moves.pair_commitment import _best_pair
from jaxdispatch.solvers.moves.pair_leaps import best_pair_by_leaps, leaps_of
from jaxdispatch.solvers.moves.state_counters import counters_of
from tests import plain

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(platforms, "_UNROLLED", 2)  # the same steps, compiled sooner


def in_form(platform, function, *arguments):
    with Target(platform).tracing():
        return jax.tree.map(np.asarray, jax.jit(lambda *given: function(*given))(*arguments))


def both_forms(function, *arguments):
    return [in_form(platform, function, *arguments) for platform in ("cpu", "gpu")]


def with_ties():
    """Copies of one unit reach their limits together, and a fixed unit never moves."""
    case = plain.random_dispatch(0, units=6, zones=False)
    case["units"][1:4] = [case["units"][0] | {"name": f"copy{i}"} for i in range(3)]
    case["units"][4] = case["units"][4] | {"p_min": 30, "p_max": 30, "p_initial": 30}
    middle = sum(unit["p_initial"] for unit in case["units"])
    return case | {"demand_mw": [middle + change for change in (-20, 0, -15, -40)]}


DISPATCHES = {
    **{name: plain.bundled(name) for name in ("deed10", "deed15", "deed40", "gaing6")},
    "ties": with_ties(),
    "one unit": plain.random_dispatch(0, units=1),
    "zones": plain.random_dispatch(2, units=4, losses="indefinite"),
    "many with losses": plain.random_dispatch(3, units=37, zones=False, losses="indefinite"),
}


@pytest.mark.parametrize("name", DISPATCHES)
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-5), (np.float32, 5e-3)])
@pytest.mark.slow(keep=3)
def test_repair(name, dtype, error):
    problem = kernels.make_problem(case := DISPATCHES[name])
    low, high = problem.limits[:2]
    wanted = np.random.default_rng(0).uniform(low - 10, high + 10, (200, *low.shape)).astype(dtype)
    wanted[0], wanted[1], wanted[2], wanted[3, -1, 0] = low, high, (low + high) / 2, np.nan
    demand = np.tile(problem.demand_mw, (200, 1))
    demand[4, 0], demand[5, -1] = 1e5, 0
    (power, unmet), (same_power, same_unmet) = both_forms(kernels.repair_dispatch, problem.limits, demand, wanted)
    assert (unmet == 0).tolist() == (same_unmet == 0).tolist()
    assert (unmet == 0).mean() > 0.5
    assert not (unmet[3:5] == 0).any()
    np.testing.assert_allclose(same_power[unmet == 0], power[unmet == 0], atol=error, rtol=0)
    if dtype == np.float64:
        assert all(plain.dispatch_feasible(case, own) for own in same_power[same_unmet == 0][:10])


@pytest.mark.slow
def test_the_closed_form_leaves_a_feasible_schedule_alone_and_has_the_same_gradient():
    problem = kernels.make_problem(plain.random_dispatch(5))
    wanted = np.random.default_rng(0).uniform(*problem.limits[:2], (20, 4, 3))

    def repaired_twice_and_gradient(wanted):
        def repaired(wanted):
            return kernels.repair_dispatch(problem.limits, problem.demand_mw, wanted)[0]

        gradient = jax.grad(lambda wanted: kernels.objectives(problem.fleet, repaired(wanted)).sum())(wanted)
        return repaired(wanted), repaired(repaired(wanted)), gradient

    (_, _, gradient), (once, twice, same_gradient) = both_forms(repaired_twice_and_gradient, wanted)
    assert np.array_equal(once, twice)
    assert np.abs(gradient).max() > 0.1
    np.testing.assert_allclose(same_gradient, gradient, atol=1e-6)


def test_power_flow_with_stragglers_and_failures():
    grid, rng = kernels.make_problem("ieee30").grid, np.random.default_rng(0)
    power, voltage = rng.uniform(10, 60, (40, 6)), rng.uniform(0.95, 1.1, (40, 6))
    scale = np.linspace(0.5, 4, 40)  # up to, and beyond, the collapse of the voltage
    power[0, 1] = np.nan
    flow, same = both_forms(kernels.power_flow, grid, power, voltage, scale)
    assert 20 < flow.converged.sum() < 39
    for own, other in zip(flow, same, strict=True):
        np.testing.assert_allclose(other, own, atol=1e-4)


def test_commitment_repair_and_score():
    problem, rng = kernels.make_problem(plain.random_commitment(0, units=7, hours=9)), np.random.default_rng(0)
    on, wanted = rng.random((300, 9, 7)) < 0.7, rng.uniform(0, 140, (300, 9, 7))

    def repaired_and_scored(problem, on, wanted):
        system = problem.fleet, problem.rules, problem.demand_mw
        power = kernels.repair_commitment(*system, on, wanted)
        return power, *kernels.score_commitment(*system, on, power), *history(problem.rules, on.mT)

    for own, other in zip(*both_forms(repaired_and_scored, problem, on, wanted), strict=True):
        np.testing.assert_allclose(other, own, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_overwrite(platform):
    rng = np.random.default_rng(0)
    members, source, index = rng.random((5, 30, 3)), rng.random((5, 7, 3)), rng.integers(7, size=(5, 30))
    replaced = rng.random((5, 30)) < np.array([0, 0.1, 0.5, 0.9, 1])[:, None]
    expected = np.where(replaced[..., None], np.take_along_axis(source, index[..., None], 1), members)
    assert np.array_equal(in_form(platform, jax.vmap(overwrite), members, replaced, source, index), expected)


@pytest.mark.parametrize(
    "case", [plain.random_dispatch(1, units=5), plain.random_commitment(1, units=5)], ids=lambda case: case["kind"]
)
@pytest.mark.slow
def test_local_moves(case):
    problem = kernels.make_problem(case)

    def before_and_after(problem):
        before = problem.evaluate(KEY, problem.sample(KEY, 16))
        episodes = Episodes(draws.split(KEY)[0], jnp.arange(16), jnp.ones((16, 2)), jnp.zeros((16, 2)), 9)
        return before, problem.evaluate(KEY, problem.local_search.move(problem, episodes, before.genes))

    (before, after), (_, same) = both_forms(before_and_after, problem)
    improved = ~before.feasible | (after.objectives.sum(1) < before.objectives.sum(1) - 1)
    assert (improved & after.feasible).mean() > 0.5
    np.testing.assert_allclose(same.objectives, after.objectives, rtol=1e-4)


@pytest.mark.parametrize(
    ("case", "name"), [("gaing6", "moead-dram"), ("ieee30", "moead-sf"), (plain.random_commitment(1), "enh-moead")]
)
@pytest.mark.slow
def test_a_search_in_the_gpu_form_ends_feasible_and_rightly_scored(case, name):
    problem = kernels.make_problem(case)
    algorithm, params = kernels.make_algorithm(name, problem, population=20)

    def search(problem):
        def step(number, state):
            return algorithm.step(jax.random.fold_in(KEY, number), problem, params, state)

        members = algorithm.result(jax.lax.fori_loop(0, 400, step, algorithm.init(KEY, problem, params)))
        return members, problem.report(KEY, members.genes)[1]

    members, schedules = in_form("gpu", search, problem)
    row = np.flatnonzero(members.feasible)[0]
    beside = {"on": schedules.get("on"), "voltage_pu": schedules.get("voltage_pu")}
    found = check(case, schedules["power_mw"][row], **{key: own[row] for key, own in beside.items() if own is not None})
    assert found.feasible
    assert found.cost == pytest.approx(members.objectives[row, 0], rel=1e-6)


def test_in_a_users_program_a_scan_has_each_platforms_own_parts():
    def step(x, _):
        return platforms.by_platform(x, cpu=jnp.sin, gpu=jnp.cos), None

    traced = jax.jit(lambda x: platforms.scan(step, x, jnp.zeros(3))[0]).trace(1.0)
    for platform, own, other in (("cpu", "sine", "cosine"), ("cuda", "cosine", "sine")):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert (f"stablehlo.{own}" in text, f"stablehlo.{other}" in text) == (True, False)


@pytest.mark.parametrize(("units", "hours", "dtype"), [(5, 7, np.float64), (1, 3, np.float32), (4, 5, np.float32)])
@pytest.mark.slow(keep=1)
def test_both_programmes_for_a_pair_find_the_cheapest_of_all_patterns(units, hours, dtype):
    case, rng, batch = plain.random_commitment(units, units=units, hours=hours), np.random.default_rng(0), 12
    counters = cast(counters_of(kernels.make_problem(case).rules, hours), dtype)
    costs, weight = rng.uniform(0, 300, (hours, 2, 2, batch)).astype(dtype), rng.random(batch).astype(dtype)
    pair = rng.integers(units, size=(2, batch), dtype=np.int32)
    patterns = np.array(list(itertools.product([0, 1], repeat=hours)))
    histories = np.array([[plain.unit_history(unit, on) for on in patterns] for unit in case["units"]])
    starts = np.where(histories[..., 1] > 0, np.inf, histories[..., 0])
    hourly = costs[np.arange(hours), patterns[:, None], patterns].sum(2)
    totals = hourly + weight * (starts[pair[0]].T[:, None] + starts[pair[1]].T)
    for found in (
        in_form("cpu", _best_pair, costs, counters, pair, weight),
        in_form("gpu", lambda own: best_pair_by_leaps(costs, leaps_of(own), pair, weight), counters),
    ):
        first, second = np.tensordot(found, 2 ** np.arange(hours)[::-1], (1, 0))
        np.testing.assert_allclose(totals[first, second, np.arange(batch)], totals.min((0, 1)), rtol=1e-4)


def test_a_users_flag_prevails_but_not_over_a_programs_level(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=256 --xla_backend_optimization_level=0")
    options = Target("cpu").compiler_options
    assert ("xla_cpu_prefer_vector_width" in options, options["xla_backend_optimization_level"]) == (False, 3)
