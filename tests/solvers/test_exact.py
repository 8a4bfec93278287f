"""The default solver on cases that are programmes, beside the plain MILP that a user would write."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxdispatch import InputError, InputWarning, bound, kernels, load_case, load_result, solve, sweep
from tests.mixed_rules import cheapest_under, mixed_case, weighted
from tests.peers import plain_milp, random_cases

HARD = Path(__file__).parents[1] / "data" / "hard"
# From the plain MILP, or from every set of running units for the cubic costs.
LEAST_COSTS = {
    "wide_zones_small_store": 85666.71,
    "zones_spilling_store": 62887.61,
    "two_zones_a_unit_and_store": 64653.28,
    "negative_prices_lossy_store": 12758.86,
    "week_of_four_units": 1035119.26,
    "equal_prices_with_ramps": 26500,
    "minimum_times_of_90_minutes": 6150,
    "lossy_store_at_negative_prices": -3198,
    "cubic_costs_in_a_commitment": 16024.317,
    "committed_consumer_on_a_network": 3582,
    "committed_consumer_beside_a_peaker": 2520,
    "demand_at_capacity_on_a_network": 1980,
    "household_on_a_large_base": -0.16,
}


def hard(name):
    return json.loads((HARD / f"{name}.json").read_text("utf-8"))


def assert_as_good_as_the_milp(case):
    theirs = plain_milp.solve(case, gap=1e-5)
    if theirs["cost"] is None:
        with contextlib.suppress(InputError):  # where the supply alone falls short, the case is refused
            assert solve(case).summary["proven_infeasible"]
        return
    ours = solve(case)
    cost = ours.best_cost().cost
    assert cost == pytest.approx(theirs["cost"], rel=1e-4)
    assert cost - 2e-4 * abs(cost) <= ours.summary["bounds"]["cost"] <= theirs["cost"]


@pytest.mark.parametrize("name", LEAST_COSTS)
def test_a_hard_case_has_its_least_cost(name):
    result = solve(HARD / f"{name}.json")
    assert result.best_cost().cost == pytest.approx(LEAST_COSTS[name], rel=1e-4)
    assert result.summary["bounds"]["cost"] <= LEAST_COSTS[name] + 0.005


@pytest.mark.parametrize("seed", range(80))
@pytest.mark.slow(keep=30)
def test_rules_mixed_at_random(seed):
    assert_as_good_as_the_milp(mixed_case(seed))


def test_an_optimum_that_ties_with_one_that_wastes_energy():
    assert_as_good_as_the_milp(mixed_case(12941))


@pytest.mark.parametrize("seed", [1000])
@pytest.mark.parametrize("family", ["zones", "negative_prices", "curves", "commitment"])
@pytest.mark.slow(keep=2)
def test_each_family(family, seed):
    assert_as_good_as_the_milp(random_cases.case(family, seed))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow(keep=4)
def test_the_cleanest_schedule_and_those_for_a_carbon_price_and_a_cap(seed):
    case = mixed_case(seed, with_emission=True)
    priced = solve(case, carbon_price=40)
    cheapest = priced.best_cost()
    cleanest = priced.best_emission()
    assert cheapest.cost == pytest.approx(plain_milp.solve(weighted(case, 1, 0))["cost"], rel=1e-4)
    assert cleanest.emission == pytest.approx(plain_milp.solve(weighted(case, 0, 1))["cost"], rel=1e-4)
    assert (priced.front @ [1, 40]).min() == pytest.approx(plain_milp.solve(weighted(case, 1, 40))["cost"], rel=1e-4)

    cap = (cheapest.emission + cleanest.emission) / 2 + 1e-3
    front = solve(case, emission_cap=cap).front
    assert front[front[:, 1] <= cap, 0].min() == pytest.approx(cheapest_under(case, cap), rel=1e-4)


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
@pytest.mark.slow(keep=1)
def test_a_whole_front_has_exact_ends(seed):
    case = mixed_case(seed, with_emission=True)
    result = solve(case)
    ends = [plain_milp.solve(weighted(case, *weights))["cost"] for weights in np.eye(2)]
    assert result.front.min(0) == pytest.approx(ends, rel=1e-4)
    assert list(result.summary["bounds"].values()) == pytest.approx(ends, rel=2e-4)
    assert len(result.front) <= 200


@pytest.mark.parametrize("name", ["wide_zones_small_store", "negative_prices_lossy_store", "equal_prices_with_ramps"])
def test_a_sweep_is_as_exact(name):
    case = hard(name)
    scales = [0.98, 1.0]
    table = sweep(case, grid={"demand_scale": scales}).table
    theirs = [plain_milp.solve(case | {"demand_mw": np.multiply(case["demand_mw"], s)})["cost"] for s in scales]
    assert table["min_cost"] == pytest.approx(theirs, rel=1e-4)


def test_the_bound_alone_is_as_tight():
    assert 1 - 2e-4 < bound(hard("wide_zones_small_store")).cost / LEAST_COSTS["wide_zones_small_store"] <= 1


def test_a_case_that_needs_no_search_compiles_nothing():
    program = f"""
import jax, jaxdispatch
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
for name in ("wide_zones_small_store", "minimum_times_of_90_minutes", "price_at_a_corner_on_a_network"):
    assert jaxdispatch.solve({str(HARD)!r} + f"/{{name}}.json").feasible
assert not [event for event in compiled if "backend_compile" in event], compiled
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_wide_gap_stops_sooner_and_says_what_is_proven():
    case = random_cases.case("week", 0)
    result = solve(case, gap=0.2)
    (target,) = result.summary["exact"]["targets"]
    assert result.summary["exact"]["stopped"] == "gap"
    assert 1e-4 < target["gap"] <= 0.2
    assert target["bound"] == pytest.approx(result.best_cost().cost * (1 - target["gap"]))


def test_a_gap_that_has_no_effect_gets_a_warning():
    with pytest.warns(InputWarning, match="gap"):
        solve("deed5", "nsga2", evaluations=200, bounds=False, gap=0.01)


@pytest.mark.parametrize("limit", [{"gap": 1}, {"gap": -0.1}, {"gap": True}, {"seconds": 0}, {"seconds": "long"}])
def test_a_limit_that_makes_no_sense_is_refused(limit):
    with pytest.raises(InputError, match=f"{next(iter(limit))} must be"):
        solve(HARD / "equal_prices_with_ramps.json", **limit)


def slow_case():
    """A week of ten units, which takes long to prove with no gap at all."""
    rng = np.random.default_rng(0)
    units = random_cases.commit(rng, random_cases.thermal(rng, 10, quadratic=True))
    demand = random_cases.demand(rng, units, 168, 0.4, 0.8)
    return {"format_version": 1, "kind": "commitment", "demand_mw": demand, "units": units}


@pytest.mark.slow
def test_ctrl_c_keeps_the_best_schedule(tmp_path):
    (tmp_path / "week.json").write_text(json.dumps(slow_case()))
    command = [sys.executable, "-m", "jaxdispatch", "solve", "week.json", "--gap", "0", "--out", "out"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert any("proven gap" in line for line in process.stderr)
        os.kill(process.pid, signal.SIGINT)
        process.communicate(timeout=120)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["exact"]["stopped"] == "interrupted"
    assert load_result(tmp_path / "out").best_cost().cost > summary["bounds"]["cost"]


def test_an_infeasible_programme_names_the_limits_in_conflict():
    units = [
        {"name": "Coal", "p_min": 0, "p_max": 100, "prohibited_zones": [[30, 70]], "ramp_up": 48, "cost": {"b": 10}},
        {"name": "Gas", "p_min": 0, "p_max": 10, "cost": {"b": 30}},
    ]
    case = {"format_version": 1, "kind": "dispatch", "demand_mw": [20, 75], "units": units}
    result = solve(case)
    assert not result.feasible
    assert {"prohibited_zones of Coal"} <= set(result.summary["exact"]["conflict"])
    assert bound(case).cost == np.inf


def test_a_network_that_is_too_weak_is_proven_infeasible(tmp_path):
    assert bound(HARD / "line_too_weak.m").cost == np.inf
    assert solve(HARD / "line_too_weak.m").summary["proven_infeasible"]
    for command in ("bound", "solve"):
        arguments = [sys.executable, "-m", "jaxdispatch", command, HARD / "line_too_weak.m"]
        done = subprocess.run(arguments, capture_output=True, text=True, cwd=tmp_path)
        assert done.returncode == 1
        assert "proven" in done.stdout + done.stderr
        assert "rating of branch 1-2" in done.stdout + done.stderr


def test_a_price_at_a_corner_is_that_of_one_more_mwh():
    assert solve(HARD / "price_at_a_corner_of_ramps.json").prices().price == pytest.approx([20, 70, 70], abs=1e-3)
    on_a_network = solve(HARD / "price_at_a_corner_on_a_network.json").prices().price
    assert on_a_network == pytest.approx(np.array([[45, 45], [90, 90]]), abs=1e-3)


def round_figures(seed, has_storage):
    """Three units whose prices often tie, and twenty demands that often end at a corner."""
    rng = np.random.default_rng(seed)
    units = []
    for number in range(3):
        limits = {"p_min": 10 * int(rng.integers(4)), "p_max": 10 * int(rng.integers(8, 14))}
        ramps = dict.fromkeys(("ramp_up", "ramp_down"), 10 * int(rng.integers(1, 5)))
        units.append({"name": f"G{number}", **limits, **ramps, "cost": {"b": int(rng.choice([10, 10, 20, 60]))}})
    if has_storage:
        units.append({"name": "S", "kind": "storage", "p_min": -20, "p_max": 20, "energy_mwh": 40, "initial_mwh": 10})
    demands = np.clip(170 + 10.0 * rng.integers(-3, 4, (20, 8)).cumsum(1), 100, 240)
    return {"format_version": 1, "kind": "dispatch", "units": units, "demand_mw": [150] * 8}, demands


@pytest.mark.parametrize("seed", range(10))
def test_prices_are_the_right_hand_derivatives_of_the_milp(seed):
    case, demands = round_figures(seed, seed % 2)
    case["units"].append({"name": "Peaker", "p_min": 0, "p_max": 300, "cost": {"b": 90}})
    case["units"].append({"name": "Sink", "p_min": -300, "p_max": 0, "cost": {"b": -5}})
    costs = [plain_milp.solve(case | {"demand_mw": d})["cost"] for d in demands[0] + 0.01 * np.eye(9, 8)]
    prices = solve(case | {"demand_mw": demands[0].tolist()}).prices().price
    assert prices == pytest.approx((np.array(costs[:8]) - costs[8]) / 0.01, abs=0.01)


@pytest.mark.slow
def test_a_sweeps_prices_belong_to_its_schedule():
    case = HARD / "valve_points_on_a_network.json"
    swept = sweep(case, grid={"demand_scale": [1]}, keep_prices=True)
    assert swept.prices.ravel() == pytest.approx([23.073, 23.073], abs=1e-3)


@pytest.mark.parametrize("has_storage", [False, True])
def test_the_kernel_converges_where_units_tie(has_storage, x64):
    for seed in range(60):
        case, demands = round_figures(seed, has_storage)
        found = jax.device_get(kernels.optimal_dispatch(kernels.make_problem(load_case(case)), demands))
        for row in {0, *np.flatnonzero(~found.converged)}:
            cost = plain_milp.solve(case | {"demand_mw": demands[row]})["cost"]
            assert found.objectives[row, 0] == pytest.approx(np.nan if cost is None else cost, rel=1e-6, nan_ok=True)
    tied = hard("equal_prices_with_ramps")
    found = kernels.optimal_dispatch(kernels.make_problem(load_case(tied)), np.array(tied["demand_mw"]))
    assert found.objectives[0] == pytest.approx(26500)


@pytest.mark.slow
def test_the_kernel_claims_no_optimum_that_it_has_not_found(x64):
    claims = []
    for seed in range(40):
        case = random_cases.case("negative_prices", seed)
        found = kernels.optimal_dispatch(kernels.make_problem(load_case(case)), np.array(case["demand_mw"]))
        claims.append(bool(found.converged))
        if found.converged:
            assert found.objectives[0] == pytest.approx(plain_milp.solve(case)["cost"], rel=1e-5)
    assert any(claims)
    assert not all(claims)
