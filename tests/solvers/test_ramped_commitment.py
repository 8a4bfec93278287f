"""Commitment with ramps, forecasts and steps of start cost, against brute force and a plain score."""

import itertools
import json

import jax
import numpy as np
import pytest

from jaxdispatch import InputError, check, kernels, load_case, make_case, save_case, solve
from jaxdispatch.formats.validation import consistent
from jaxdispatch.models.commitment import commitment_rules
from jaxdispatch.operators.population import Genes
from jaxdispatch.solvers.lagrangian.single_unit import cheapest_commitments, switches_of
from jaxdispatch.solvers.milp.identical_units import states_of_identical
from jaxdispatch.solvers.starts.commitment_front import _around
from jaxdispatch.solvers.starts.planner import QUICK, THOROUGH, Planner
from tests import commitments, plain

EXACT = {"bounds": False, "settings": {"guesses": 11}}


def planned(case, row=0, care=THOROUGH):
    """The outputs and states of a start."""
    planner = Planner(load_case(case), np.array(case["demand_mw"]), care)
    genes = planner.genes(_around(planner, row, 1)[0]).T
    return np.maximum(genes, 0), genes >= 0


@pytest.mark.parametrize("seed", range(24))
def test_a_start_is_the_optimum_and_only_a_case_without_one_is_refused(seed):
    case = commitments.random_case(seed + 10, *[(3, 3), (2, 5)][seed % 2])
    best = commitments.optimum(case)
    try:
        cost, _, miss = commitments.score(case, *planned(case))
    except InputError:
        miss = np.inf
    assert miss > 1e-5 if best == np.inf else (miss < 1e-6 and cost == pytest.approx(best, rel=1e-4))


def test_the_units_programme_finds_the_cheapest_spells_that_the_rules_allow(x64):
    case, rng = commitments.random_case(0, units=200, periods=5, forecast=False), np.random.default_rng(0)
    for unit in case["units"]:  # times beyond the horizon too
        unit |= {name: int(rng.choice([1, 2, 3, 5, 6, 40])) for name in ("min_up", "min_down")}
        unit |= {"ramp_down": 1000, "stop_limit_mw": 1000, "start_costs": [[2, 10], [4, 90], [7, 300]]}
    worth = rng.normal(0, 150, (5, 4, 200))
    found, states = jax.jit(cheapest_commitments)(switches_of(commitment_rules(consistent(case))), 1.0, worth)

    def total(i, on):
        unit, padded = case["units"][i], [case["units"][i]["initial_hours"] > 0, *on, True]
        roles = [(not padded[t]) + 2 * (not padded[t + 2]) for t in range(5)]
        starts = commitments.start_costs(unit, on)
        return np.inf if starts is None else starts + worth[range(5), roles, i] @ on

    for i in range(200):
        best = min(total(i, on) for on in itertools.product([False, True], repeat=5))
        assert (found[i], total(i, np.array(states[:, i]))) == pytest.approx((best, best))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_repair_the_score_and_check_agree_with_a_plain_score(seed, x64):
    case = commitments.random_case(seed, units=4, periods=6)
    problem, key = kernels.make_problem(case, encoding="direct"), jax.random.key(seed)
    members, arrays = jax.jit(lambda problem: problem.report(key, problem.sample(key, 40)))(problem)
    power, on = np.array(arrays["power_mw"]), np.array(arrays["on"])
    assert members.feasible.any()
    rng = np.random.default_rng(seed)  # then some that no repair has seen
    on = np.r_[on, on ^ ((rng.random(on.shape) < 0.04) & [True, True, True, True, False])]
    power = np.r_[power, power + rng.normal(0, 3, (40, 6, 1)) * (rng.random((40, 6, 1)) < 0.2) * [1, -1, 0, 0, 0]] * on
    objectives, violations = jax.jit(kernels.score_commitment)(
        problem.fleet, problem.rules, problem.demand_mw, on, power
    )
    assert np.array(objectives[:40]) == pytest.approx(np.array(members.objectives))
    for row in range(80):
        *expected, miss = commitments.score(case, power[row], on[row])
        checked = check(case, power[row], on=on[row])
        assert checked.feasible == (miss < 1e-5) == (violations[row].sum() == 0)
        assert miss > 1e-5 or (list(checked[:2]), list(objectives[row])) == (pytest.approx(expected),) * 2
    again = jax.jit(problem.evaluate)(key, Genes(members.genes.real, on[:40].mT.reshape(40, -1)))
    assert np.array(again.objectives[members.feasible]) == pytest.approx(np.array(members.objectives[members.feasible]))
    repaired = jax.jit(kernels.repair_commitment)(problem.fleet, problem.rules, problem.demand_mw, on[:40], power[:40])
    assert np.array(repaired)[members.feasible] == pytest.approx(power[:40][members.feasible], abs=1e-6)


def two_units(demand, **first):
    figures = {name: [value, None] for name, value in first.items()}
    return make_case(
        **{"p_min": [20, 0], "p_max": 100, "b": [10, 50], "a": 7, "initial_hours": 3} | figures, demand_mw=demand
    )


def misses(case, power, **options):
    return [(one.constraint, one.period, one.size) for one in check(case, power, **options).violations]


def test_the_history_and_the_ends_of_the_horizon():
    falling = two_units([60, 40, 40], p_initial=90, ramp_down=30, stop_limit_mw=35)
    assert misses(falling, [[0, 60], [0, 40], [0, 40]]) == [("ramp_down", 1, 40), ("stop_limit_mw", 1, 55)]
    assert misses(falling, [[60, 0], [35, 5], [0, 40]], on=[[1, 1]] * 2 + [[0, 1]]) == []
    assert misses(falling, [[60, 0], [40, 0], [40, 0]]) == []  # the horizon's end is no stop
    steps = {"start_costs": [[2, 100], [5, 400]], "start_limit_mw": 30, "min_up": 9}
    waiting = load_case(two_units([30] * 3).to_dict() | {"reserve_mw": 0}).to_dict()
    waiting["units"][0] |= steps | {"initial_hours": -3}
    assert check(waiting, [[0, 30], [30, 0], [30, 0]]).cost == 1507 + 2 * 307 + 100
    assert check(waiting, [[0, 30], [0, 30], [30, 0]])[::2] == (2 * 1507 + 307 + 400, True)


def test_a_unit_that_is_on_at_0_mw_pays_and_holds_what_its_ramp_can_deliver(tmp_path):
    case = two_units([95, 95]).to_dict() | {"reserve_mw": [30, 20]}
    case["units"][1] |= {"ramp_up": 25, "p_initial": 0}
    assert misses(case, [[95, 0]] * 2) == [("reserve", 1, 25), ("reserve", 2, 15)]
    assert misses(case | {"reserve_mw": [30, 31]}, [[95, 0]] * 2, on=np.ones((2, 2))) == [("reserve", 2, 1)]
    solve(case, bounds=False).best_cost().save(tmp_path / "best.csv")
    assert check(case, tmp_path / "best.csv")[::2] == (pytest.approx(2 * (950 + 14)), True)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.slow
def test_the_default_solver_finds_both_ends(precision):
    case = commitments.random_case(25)
    result = solve(case, precision=precision, **EXACT)
    assert result.front.min(0) == pytest.approx([commitments.optimum(case, one) for one in np.eye(2)], rel=1e-4)
    for row, objectives in enumerate(result.objectives):
        solution = result.solution(row)
        assert commitments.score(case, solution.power_mw, solution.on) == pytest.approx([*objectives, 0], abs=1e-5)
    if precision == "float64":
        cap = result.front[:, 1].mean()
        assert solve(case, emission_cap=cap, **EXACT).chosen().cost < result.pick(emission_cap=cap).cost


@pytest.mark.parametrize(("algorithm", "settings"), [("nsga2", {}), ("moead-de", {"priority_list": "blended"})])
@pytest.mark.slow
def test_a_papers_algorithm_comes_near_the_optimum(algorithm, settings):
    case = commitments.random_case(25)
    best = solve(case, algorithm, evaluations=30_000, settings=settings | {"population": 40}, bounds=False).best_cost()
    assert commitments.score(case, best.power_mw, best.on)[2] < 1e-5
    assert 1 - 1e-9 <= best.cost / commitments.optimum(case) < 1.03


@pytest.mark.slow
def test_the_moves_heed_what_highs_is_not_told():
    case = commitments.random_case(25)
    limit = 0.9 * planned(case)[0][:, 0].sum()
    energy = {"energy": lambda schedule: schedule.power_mw[:, 0].sum() - limit}
    best = solve(case, extra_constraints=energy, **EXACT).best_cost()
    assert commitments.score(case, best.power_mw, best.on)[2] < 1e-5
    assert best.power_mw[:, 0].sum() <= limit
    assert best.cost == pytest.approx(commitments.optimum(case, first_energy=limit), rel=2e-3)


def test_twins_are_counted_and_then_told_apart():
    case = plain.random_commitment(3, units=3, hours=3)
    case["units"] = [unit | {"name": f"{unit['name']}{copy}"} for unit in case["units"][1:] for copy in "ab"]
    case["demand_mw"] = (np.array([0.45, 0.3, 0.6]) * sum(unit["p_max"] for unit in case["units"])).tolist()
    power, on = planned(case)
    assert check(case, power, on=on)[::2] == (pytest.approx(plain.best_commitment(case)[0], rel=1e-4), True)
    unit = commitment_rules(two_units([50], min_down=1, start_costs=[[1, 5], [3, 90]])).of_units(np.array([0]))
    on = states_of_identical(unit, 2, np.array([1, 0, 1, 2]), np.array([0, 0, 1, 1]))
    assert sorted(on.T.tolist()) == [[0, 0, 1, 1], [1, 0, 0, 1]]  # neither start is cold


def test_pglib_files_and_our_own_formats_hold_the_same(tmp_path):
    ours = commitments.random_case(1)
    for unit in ours["units"]:
        unit.pop("emission", None)
    (tmp_path / "case.json").write_text(json.dumps(commitments.as_pglib(ours)))
    case = load_case(tmp_path / "case.json")
    assert case.to_dict() == load_case(ours | {"units": [{"cost": {}} | unit for unit in ours["units"]]}).to_dict()
    for name in ("folder", "book.xlsx"):
        save_case(case, tmp_path / name)
        assert load_case(tmp_path / name) == case
    damaged = commitments.as_pglib(ours)
    damaged["thermal_generators"]["G2"]["ramp_up_limt"] = 1
    with pytest.raises(InputError, match=r"'G2': unknown field .* Did you mean 'ramp_up_limit'"):
        load_case(damaged)


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        ({"must_run": True, "initial_hours": -1, "min_down": 3}, "'G1', period 1: it must run"),
        ({"initial_hours": -1, "p_initial": 30}, "says that the unit was off"),
        ({"start_costs": [[3, 1], [2, 5]]}, "must rise in hours"),
        ({"start_costs": [[1, 1]], "hot_start_cost": 4}, "takes the place of 'hot_start_cost'"),
        ({"p_initial": 20, "ramp_up": 10}, "hour 1: 150 MW is more than the 130 MW that the units can ramp to"),
        ({"p_initial": 5, "ramp_up": 10}, "its ramps reach no allowed output"),
        ({"p_min": [20, 0], "p_max": [50, 0], "must_run": True}, "it must run, but is out in period 2"),
    ],
)
def test_impossible_data_is_named(figures, message):
    case = two_units([150, 150]).to_dict()
    case["units"][0] |= figures
    with pytest.raises(InputError, match=message):
        load_case(case)


def test_one_unit_that_starts_from_a_stated_0_mw_in_long_periods():
    figures = {"p_min": 50, "p_max": 100, "b": 10, "hot_start_cost": 1, "cold_start_cost": 1000, "period_hours": 2}
    result = solve(make_case(demand_mw=[55, 0, 60], initial_hours=-2, p_initial=0, ramp_up=20, **figures))
    assert (result.best_cost().cost, result.summary["bounds"]["cost"] <= 2302) == (pytest.approx(2302), True)


@pytest.mark.parametrize("care", [QUICK, THOROUGH])
def test_prices_and_rounding_come_near_what_highs_finds_alone(care, monkeypatch):
    case = commitments.random_case(3, units=14, periods=12)
    exact = commitments.score(case, *planned(case))[0]
    monkeypatch.setattr("jaxdispatch.solvers.starts.planner._FEW_STATES", 0)
    cost, _, miss = commitments.score(case, *planned(case, care=care))
    assert miss < 1e-6 and 1 - 1e-4 < cost / exact < 1.01
