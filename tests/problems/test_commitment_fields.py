"""A commitment's repair, score and moves with every field, against `check`, a plain programme and known optima."""

import jax
import numpy as np
import pytest

from jaxdispatch import InputError, check, kernels, load_case, solve
from jaxdispatch.operators.population import Genes
from jaxdispatch.solvers.starts.commitments import _Task
from tests import plain_milp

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
        case, rng = plain_milp.random_fleet(seed), np.random.default_rng(seed)
        if has_losses:
            factors = rng.normal(0, 0.006, (8, 8))
            case["loss"] = {"B": (factors @ factors.T).tolist(), "B0": rng.normal(0, 0.01, 8).tolist(), "B00": 0.5}
        try:
            yield case, load_case(case)
        except InputError:
            continue


def start_of(case):
    (genes,) = _Task(case, tuple(case.demand_mw), 1, None, None).genes(map)
    return Genes(np.where(genes > -np.inf, genes, 0)[None], genes[None] > -np.inf)


@pytest.mark.parametrize("has_losses", [False, True])
def test_the_score_agrees_with_check(has_losses, x64):
    verdicts = []
    for _, case in fleets(has_losses):
        problem = kernels.make_problem(case)
        members, arrays = report(problem, problem.sample(KEY, 30))
        for objectives, is_feasible, power, on in zip(
            *map(np.array, (members.objectives, members.feasible, arrays["power_mw"], arrays["on"])), strict=True
        ):
            checked = check(case, power, on=on)
            assert (checked.feasible, list(checked[:2])) == (is_feasible, pytest.approx(objectives))
            verdicts.append(is_feasible)
    assert 0.2 < np.mean(verdicts) < 1


def test_a_start_stays_as_it_is(x64):
    for data, case in fleets(has_losses=False):
        if (best := plain_milp.optimum(data)) < np.inf:
            start = start_of(case)
            members, arrays = report(kernels.make_problem(case), start)
            assert members.feasible.all() and members.objectives[0, 0] == pytest.approx(best, rel=1e-3)
            assert np.array(arrays["power_mw"][0]).T.ravel() == pytest.approx(start.real[0], abs=1e-6)


def test_a_schedule_that_nearly_meets_its_losses_is_balanced(x64):
    for _, case in fleets(has_losses=True):
        problem = kernels.make_problem(case)
        members, arrays = report(problem, problem.sample(KEY, 30))
        power, on = (np.array(arrays[name])[np.array(members.feasible)] for name in ("power_mw", "on"))
        power[..., :4] += np.random.default_rng(0).normal(0, 1e-3, power[..., :4].shape)
        repaired = np.array(
            jax.jit(kernels.repair_commitment)(problem.fleet, problem.rules, problem.demand_mw, on, power)
        )
        assert repaired == pytest.approx(power, abs=0.05)
        assert all(check(case, *schedule[:1], on=schedule[1]).feasible for schedule in zip(repaired, on, strict=True))


@pytest.mark.parametrize(
    ("case", "cost"),
    [
        (commitment([300, 80, 300], COAL, BATTERY), 13_600),
        (commitment([300, 80, 300], COAL | {"stop_cost": 50}, GAS), 17_650),
        (commitment([300, 180, 300], COAL | {"p_max": [400, 400, 250], "min_up": 2}, GAS), 18_100),
    ],
)
@pytest.mark.slow(keep=1)
def test_a_population_finds_the_optimum(case, cost):
    best = solve(case, "moead-de", evaluations=4000, settings={"population": 40}, bounds=False).best_cost()
    assert best.cost == pytest.approx(cost, rel=1e-6) and check(case, best.power_mw, on=best.on).feasible
