"""Limits that cannot be reached, and units that stand for shed load or dumped power."""

import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

from jaxdispatch import bundled_cases, check, kernels, load_case, make_case, solve, sweep
from jaxdispatch.schema.reach import within_reach

SHED = {"name": "Shed", "p_min": 0, "p_max": 1e6, "cost": {"b": 1e4}, "emission": {"beta": 0}}
DUMP = {"name": "Dump", "p_min": -1e6, "p_max": 0, "cost": {"b": -1e4}, "emission": {"beta": 0}}
STORE = {"name": "Sea", "kind": "storage", "p_min": -1e6, "p_max": 1e6, "energy_mwh": 1e12, "initial_mwh": 5e11}


def with_units(name, *units):
    case = load_case(name).to_dict()
    fields = {"network": {"bus": 8, "q_min": 0, "q_max": 0}, "commitment": {"initial_hours": -1}}.get(case["kind"], {})
    case["units"] += [unit | fields for unit in units]
    if "loss" in case:
        case["loss"] = {"B": np.pad(case["loss"]["B"], (0, len(units)))}
    with warnings.catch_warnings(action="error"):
        return load_case(case)


@pytest.mark.parametrize(
    ("name", "units"),
    [("deed5", [SHED]), ("deed5", [SHED, DUMP]), ("deed5", [STORE]), ("uc10", [SHED]), ("ieee30", [SHED, DUMP])],
)
def test_no_huge_limit_is_left_for_a_search_and_none_is_doubted(name, units):
    usual, cut = load_case(name), within_reach(with_units(name, *units))
    assert cut.units[: len(usual.units)] == usual.units
    assert np.abs([cut.column("p_min"), cut.column("p_max")]).max() < 3 * usual.column("p_max").sum()
    assert cut.column("energy_mwh").max() < 1e5


def test_bundled_cases_are_searched_as_they_are():
    assert all(within_reach(case) is case for case in map(load_case, bundled_cases()))


def test_a_demand_per_unit_is_still_doubted_beside_a_backstop():
    with pytest.warns(match="demand is under 2%"):
        make_case(demand_mw=[2.8], p_min=0, p_max=[200, 150, 1e6], b=[20, 30, 1e4])


def test_a_cut_changes_no_optimum():
    """Random markets of givers and takers of all sizes, as linear programmes."""
    random, cuts = np.random.default_rng(0), 0
    for _ in range(200):
        sizes = random.choice([0, 40, 300, 1e6], (2, 4)) * random.uniform(0.5, 1, (2, 4))
        low, high = -sizes[0] * (random.random(4) < 0.5), sizes[1]
        high[0], low[1] = high[0] + 100, min(random.choice([low[1], 20]), high[1])
        b, demand = random.choice([-20, 0, 30, 50, 1e4], (4, 2)), random.uniform(20, 100, 2)
        with warnings.catch_warnings(action="ignore"):
            case = make_case(demand_mw=demand, p_min=low, p_max=high, b=b)
        cut = within_reach(case)
        cuts += cut is not case
        for t in range(2):
            stated, searched = (
                linprog(b[:, t], A_eq=[[1] * 4], b_eq=[demand[t]], bounds=np.c_[c.column("p_min"), c.column("p_max")])
                for c in (case, cut)
            )
            assert searched.fun == pytest.approx(stated.fun)
            assert searched.eqlin.marginals == pytest.approx(stated.eqlin.marginals)
    assert cuts > 50


@pytest.mark.slow
def test_the_default_solver_finds_deed5s_best_cost():
    case = with_units("deed5", SHED)
    result = solve(case)
    assert result.summary["bounds"]["cost"] > 42_000
    assert result.front[0, 0] < 42_990
    assert result.case == case
    assert check(case, result.solution(0)).feasible


@pytest.mark.parametrize("name", ["deed5", "ieee30"])
@pytest.mark.slow
def test_a_population_does_as_well_as_without(name):
    costs = [
        np.mean([front[0, 0] for front in solve(case, "nsga2", runs=4, evaluations=20_000, bounds=False).fronts])
        for case in (name, with_units(name, SHED, DUMP))
    ]
    assert costs[1] < 1.02 * costs[0]


@pytest.mark.parametrize("repair", ["fast", "pdad", "all"])
def test_a_repair_sheds_only_what_no_other_unit_can_give(repair, x64):
    case = make_case(demand_mw=[120, 260], p_min=0, p_max=[100, 100, 1e6], b=[20, 30, 1e4])
    problem = kernels.make_problem(case)
    power, unmet = kernels.repair_dispatch(problem.limits, problem.demand_mw, np.zeros((2, 3)), repair)
    assert (unmet, np.asarray(power)) == (0, pytest.approx(np.array([[60, 60, 0], [100, 100, 60]]), abs=1e-5))


@pytest.mark.slow
def test_a_sweep_keeps_room_for_its_highest_demand_and_sheds_ahead_of_a_ramp():
    case = make_case(demand_mw=[50, 50], p_min=0, p_max=[100, 1e6], b=[20, 1e4], ramp_down=[30, None])
    options = {"evaluations": 20_000, "settings": {"population": 20}}
    swept = sweep(case, "nsga2", scenarios={"steep": [100, 10], "storm": [9000, 100]}, **options)
    assert swept.table["min_cost"] == pytest.approx([50 * 20 + 60e4, 200 * 20 + 8900e4], rel=0.01)
