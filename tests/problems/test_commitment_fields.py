"""A commitment's repair, score and moves with every field, against `check`, a plain programme and known optima."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxdispatch import InputError, check, kernels, load_case, solve
from jaxdispatch.operators.population import Genes
from jaxdispatch.platforms import Target
from jaxdispatch.problems.local_search import Episodes
from jaxdispatch.runs.request import Request, make_job
from jaxdispatch.runs.specification import spec_of
from jaxdispatch.solvers.starts.commitments import _Task
from tests import committed_fleets

KEY = jax.random.key(0)
COAL = {"name": "Coal", "p_min": 100, "p_max": 400, "initial_hours": 3, "cost": {"b": 20}}
GAS = {"name": "Gas", "p_min": 10, "p_max": 400, "initial_hours": -1, "cost": {"b": 70}}
BATTERY = {"name": "Battery", "kind": "storage", "p_min": -50, "p_max": 50, "energy_mwh": 40, "initial_mwh": 0}
report = jax.jit(lambda problem, genes: problem.report(KEY, genes))


def commitment(demand, *units):
    return {"format_version": 1, "kind": "commitment", "demand_mw": demand, "units": list(units)}


def fleets(has_losses, count=6):
    """They have one shape, and so share their programs."""
    for seed in range(count):
        case, rng = committed_fleets.random_fleet(seed), np.random.default_rng(seed)
        case["units"].append({"name": "Sun", "p_min": 0, "p_max": rng.uniform(0, 15, 6).tolist()})
        if has_losses:
            factors = rng.normal(0, 0.006, (9, 9))
            case["loss"] = {"B": (factors @ factors.T).tolist(), "B0": rng.normal(0, 0.01, 9).tolist(), "B00": 0.5}
        try:
            load_case(case)
        except InputError:
            continue
        yield case


def start_of(case):
    (genes,) = _Task(case, tuple(case.demand_mw), 1, None, None).genes(map)
    return Genes(np.where(genes > -np.inf, genes, 0)[None], genes[None] > -np.inf)


def agreed_verdicts(case, problem):
    """Whether each member is feasible. Its repaired genes must give the same score again."""
    members, arrays = report(problem, problem.sample(KEY, 30))
    parts = members.objectives, members.feasible, arrays["power_mw"], arrays["on"]
    for objectives, is_feasible, power, on in zip(*map(np.array, parts), strict=True):
        checked = check(case, power, on=on)
        assert (checked.feasible, list(checked[: len(objectives)])) == (is_feasible, pytest.approx(objectives))
    is_feasible, again = np.array(members.feasible), report(problem, members.genes)[0]
    assert np.array(again.objectives)[is_feasible] == pytest.approx(np.array(members.objectives)[is_feasible])
    return is_feasible


@pytest.mark.parametrize(("encoding", "has_losses"), [("priced", False), ("steered", True), ("direct", True)])
@pytest.mark.slow
def test_the_score_agrees_with_check(encoding, has_losses, x64):
    verdicts = [agreed_verdicts(case, kernels.make_problem(case, encoding=encoding)) for case in fleets(has_losses)]
    assert 0.2 < np.mean(verdicts) < 1


@pytest.mark.slow
def test_both_platforms_give_the_same_schedules(x64):
    problem = kernels.make_problem(next(fleets(has_losses=False)), encoding="priced")
    genes = problem.sample(KEY, 30)
    with Target("gpu").tracing():
        other = jax.jit(lambda problem: problem.evaluate(KEY, genes))(problem)
    assert np.array(other.objectives) == pytest.approx(np.array(report(problem, genes)[0].objectives))


def test_running_units_share_one_marginal_cost(x64):
    b, c = np.array([20, 24, 27.0]), np.array([0.02, 0.01, 0.03])
    units = [COAL | {"name": f"G{i}", "p_min": 0, "must_run": True, "cost": {"b": b[i], "c": c[i]}} for i in range(3)]
    demand = np.array([500, 700.0])
    problem = kernels.make_problem(commitment(demand.tolist(), *units), encoding="priced")
    price = (demand + (b / c).sum() / 2) / (1 / c).sum() * 2
    power = report(problem, problem.sample(KEY, 2))[1]["power_mw"]
    assert np.array(power[0]) == pytest.approx((price[:, None] - b) / c / 2, abs=0.01)


@pytest.mark.slow
def test_a_start_stays_as_it_is(x64):
    for case in fleets(has_losses=False):
        if (best := committed_fleets.optimum(case)) < np.inf:
            start = start_of(load_case(case))
            members, arrays = report(kernels.make_problem(case, encoding="direct"), start)
            assert members.feasible.all() and members.objectives[0, 0] == pytest.approx(best, rel=1e-3)
            assert np.array(arrays["power_mw"][0]).T.ravel() == pytest.approx(start.real[0], abs=1e-6)


@pytest.mark.slow
def test_a_schedule_that_nearly_meets_its_losses_is_balanced(x64):
    for case in fleets(has_losses=True):
        problem = kernels.make_problem(case)
        members, arrays = report(problem, problem.sample(KEY, 30))
        power, on = (np.array(arrays[name])[np.array(members.feasible)] for name in ("power_mw", "on"))
        power[..., :4] += np.random.default_rng(0).normal(0, 1e-3, power[..., :4].shape)
        repaired = np.array(
            jax.jit(kernels.repair_commitment)(problem.fleet, problem.rules, problem.demand_mw, on, power)
        )
        assert repaired == pytest.approx(power, abs=0.05)
        assert all(check(case, *schedule[:1], on=schedule[1]).feasible for schedule in zip(repaired, on, strict=True))


@pytest.mark.slow
def test_a_population_finds_the_optimum(x64):
    """Each case has all three units, so that they share a program."""
    coal, no_store = COAL | {"stop_cost": 0}, BATTERY | {"energy_mwh": 1e-6}
    optima = {
        13_600: commitment([300, 80, 300], coal, GAS, BATTERY),
        17_650: commitment([300, 80, 300], coal | {"stop_cost": 50}, GAS, no_store),
        18_100: commitment([300, 180, 300], coal | {"p_max": [400, 400, 250], "min_up": 2}, GAS, no_store),
    }

    @jax.jit
    def searched(problem):
        algorithm, params = kernels.make_algorithm("moead-de", problem, population=40)
        first = algorithm.init(KEY, problem, params)
        steps = jax.random.split(KEY, 400)
        return jax.lax.scan(lambda state, key: (algorithm.step(key, problem, params, state), None), first, steps)[0]

    for cost, case in optima.items():
        members = searched(kernels.make_problem(case)).members
        assert members.objectives[members.feasible].min() == pytest.approx(cost, rel=1e-6)


@pytest.mark.slow
def test_the_moves_polish_a_dispatch_with_losses_and_a_store(x64):
    units = [COAL | {"name": f"G{i}", "p_min": 0, "must_run": True, "cost": {"b": 20, "c": 0.01}} for i in range(2)]
    matrix = np.diag([1e-4, 4e-4, 0])
    case = commitment([200, 200, 500, 500], *units, BATTERY) | {"loss": {"B": matrix.tolist()}}

    def imbalance(x):
        power = np.c_[x.reshape(2, 2), [-20, 20]]  # the store fills up, and empties
        return power.sum(1) - power**2 @ matrix.diagonal() - [200, 500]

    balance = {"type": "eq", "fun": imbalance}
    best = minimize(lambda x: 2 * x @ (20 + 0.01 * x) / 1e3, np.full(4, 40), constraints=balance, tol=1e-12)
    problem = kernels.make_problem(case, encoding="direct")
    episodes = Episodes(KEY, np.arange(4), np.ones((4, 1)), np.zeros((4, 2)), moves=200)
    moved = jax.jit(lambda problem: problem.local_search.move(problem, episodes, problem.sample(KEY, 4)))(problem)
    members = report(problem, moved)[0]
    assert members.feasible.all() and members.objectives.min() == pytest.approx(1e3 * best.fun, rel=1e-4)


@pytest.mark.slow
def test_a_population_comes_near_highs_on_a_real_fleet():
    best = solve("rts73", "nsga2", evaluations=4000, settings={"population": 100}, bounds=False).best_cost()
    assert best.cost < 1.03 * 3_729_240 and check("rts73", best.power_mw, on=best.on).feasible


def test_a_default_budget_falls_as_the_fleet_grows():
    small, large = (make_job(Request(spec_of(case), "enh-moead")).variants[0].evaluations for case in ("uc10", "rts73"))
    assert (small, 100_000 < large < 1_000_000) == (4_000_000, True)
