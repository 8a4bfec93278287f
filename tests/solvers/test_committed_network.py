"""Commitment on an AC network, beside PYPOWER."""

import numpy as np
import pytest
from scipy.optimize import brentq

import jaxdispatch
from jaxdispatch import InputError, check, load_case, solve
from tests.committed_networks import (
    best_of_all_patterns,
    five_buses,
    merit_order_cost,
    with_everything,
    without_losses,
    worst_miss,
)

CASE = with_everything(3)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("committed") / "result"
    return solve(CASE, out=folder), folder


def assert_sound(case, solution):
    checked = check(case, solution)
    assert checked.feasible, checked.violations
    assert [checked.cost, checked.emission or 0] == pytest.approx([solution.cost, solution.emission or 0], rel=1e-9)
    assert worst_miss(case, solution.arrays) < 1e-5


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_consumers_and_demands_at_a_capacity_get_the_best_of_all_patterns(seed):
    case = without_losses(seed)
    best = best_of_all_patterns(case, merit_order_cost)
    result = solve(case, bounds=False)
    assert (result.best_cost().cost if result.feasible else np.inf) == pytest.approx(best, rel=1e-6)


def at_equal_marginal_cost(case, demand, pattern):
    """The cost of an hour without losses, for costs with a cubic term."""
    rows = [[unit["p_min"], unit["p_max"], *unit["cost"].values()] for unit in case["units"]]
    low, high, a, b, cubic = np.compress(pattern, rows, 0).T
    if not low.sum() < demand < high.sum():
        return np.inf

    def outputs(price):
        return np.clip(np.sqrt(np.maximum(price - b, 0) / (3 * cubic)), low, high)

    power = outputs(brentq(lambda price: outputs(price).sum() - demand, 0, 1e4))
    return a.sum() + b @ power + cubic @ power**3


@pytest.mark.parametrize("has_network", [True, False])
@pytest.mark.slow
def test_cubic_costs_count_in_the_commitment_and_its_dispatch(has_network):
    case = without_losses(7)
    case["demand_mw"] = [0.7 * demand for demand in case["demand_mw"]]
    case["units"].pop()
    for unit, cubic in zip(case["units"], (9e-3, 2e-3, 1e-4), strict=True):
        unit["cost"]["cubic"] = cubic
        unit["p_min"] = 10
        for field in () if has_network else ("bus", "q_min", "q_max"):
            del unit[field]
    if not has_network:
        del case["network"]
    best = best_of_all_patterns(case, at_equal_marginal_cost)
    assert solve(case, bounds=False).best_cost().cost == pytest.approx(best, rel=2e-5)


@pytest.mark.parametrize("seed", [1, 7])
@pytest.mark.slow
def test_five_buses_get_the_best_of_all_patterns(seed):
    case = five_buses(seed, periods=3)
    result, best = solve(case), best_of_all_patterns(case)
    assert result.best_cost().cost == pytest.approx(best, rel=1e-3)
    assert 0.9 * best < result.summary["bounds"]["cost"] <= best
    assert_sound(case, result.best_cost())


@pytest.mark.slow
def test_every_schedule_of_a_front_meets_the_equations_and_the_bounds(solved):
    result, _ = solved
    assert len(result.front) > 10
    for row in result.front_rows:
        assert_sound(CASE, result.solution(row))
    lines = np.array(result.summary["front_bounds"])
    lowest = (result.front @ lines[:, :2].T).min(0)
    assert (lines[:, 2] <= lowest).all()
    assert (lines[:, 2] > 0.85 * lowest).all()
    assert not result.best_cost().arrays["on"][3, 2]


@pytest.mark.slow
def test_a_written_schedule_is_checked_from_its_files(solved, tmp_path):
    result, folder = solved
    assert check(CASE, folder / "best_cost.csv").cost == pytest.approx(result.best_cost().cost)
    assert check(CASE, folder / "best_cost.csv").feasible
    assert (folder / "prices.csv").exists()
    assert jaxdispatch.load_result(folder).case == load_case(CASE)


@pytest.mark.slow
def test_a_price_is_the_cost_of_more_load_with_the_states_held(solved):
    cheapest, more = solved[0].best_cost(), np.array([0, 0.2, 0, 0])
    dearer = solve(CASE | {"demand_mw": (CASE["demand_mw"] + more).tolist()}, bounds=False).best_cost()
    assert (dearer.arrays["on"] == cheapest.arrays["on"]).all()
    loads = np.array(CASE["network"]["bus"])[:, 2]
    expected = cheapest.prices().price[1] @ loads / loads.sum()
    assert (dearer.cost - cheapest.cost) / 0.2 == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_a_unit_that_is_off_holds_no_voltage():
    """G1 alone could carry the load, but not its reactive power."""
    case = five_buses(0, periods=1, units=2) | {"demand_mw": [100]}
    case["units"][0] |= {"q_max": 5, "p_max": 200}
    alone = check(case, [[101, 0]], voltage_pu=[[1.03, 1.03]])
    assert "q_max" in {one.constraint for one in alone.violations}
    best = solve(case, bounds=False).best_cost()
    assert best.cost == pytest.approx(best_of_all_patterns(case), rel=1e-4)
    assert best.arrays["on"][0, 1]
    assert_sound(case, best)


@pytest.mark.slow
def test_a_cap_is_met_no_dearer_than_on_the_front(solved):
    front = solved[0].front
    cost, cap = front[len(front) // 2]
    chosen = solve(CASE, emission_cap=cap + 1, bounds=False).chosen()
    assert chosen.emission <= cap + 1
    assert chosen.cost <= cost * 1.002
    assert_sound(CASE, chosen)


@pytest.mark.slow
def test_a_population_comes_near(solved):
    found = solve(CASE, "nsga2", evaluations=600, settings={"population": 20}, precision="float32", bounds=False)
    assert found.best_cost().cost < 1.03 * solved[0].best_cost().cost
    assert_sound(CASE, found.best_cost())


@pytest.mark.slow
def test_a_constraint_of_the_user_is_met(solved):
    running = int(solved[0].best_cost().arrays["on"][:, 3].sum())
    wanted = 4 if running < 4 else 0
    found = solve(
        CASE, extra_constraints={"G4": lambda s: abs(s.on[:, 3].sum() - wanted)}, evaluations=1500, bounds=False
    )
    assert found.best_cost().arrays["on"][:, 3].sum() == wanted
    assert_sound(CASE, found.best_cost())


@pytest.mark.slow
def test_a_sweep_agrees_with_single_solves(solved):
    scenarios = {"same": {"demand_mw": CASE["demand_mw"]}, "calm": {"Wind.p_max": [0, 0, 0, 0.1]}}
    swept = jaxdispatch.sweep(CASE, scenarios=scenarios, settings={"guesses": 1}, keep_prices=True)
    same, calm = (front[0, 0] for front in swept.fronts().values())
    assert same == pytest.approx(solved[0].best_cost().cost, rel=1e-3)
    assert calm > same
    assert np.isfinite(swept.prices).all()


def test_losses_have_no_place_beside_a_network():
    with pytest.raises(InputError, match="whose flows give its losses"):
        load_case(CASE | {"loss": {"B": np.zeros((6, 6)).tolist()}})


def test_the_bundled_grid_has_the_fleet_of_rts73():
    grid, fleet = load_case("rts73-grid"), load_case("rts73")
    without_sites = [unit.model_copy(update=dict.fromkeys(("bus", "q_min", "q_max"))) for unit in grid.units]
    assert without_sites[: len(fleet.units)] == list(fleet.units)
    assert (grid.demand_mw, grid.reserve_mw, len(grid.network.bus)) == (fleet.demand_mw, fleet.reserve_mw, 73)
