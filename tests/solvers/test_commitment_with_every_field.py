"""The default solver, the bounds and the prices of a commitment with every field, beside plain programmes."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from jaxdispatch import InputError, InputWarning, bound, check, load_case, solve, sweep
from tests import committed_fleets

COAL = {"name": "Coal", "p_min": 100, "p_max": 400, "initial_hours": 3, "cost": {"b": 20}}
GAS = {"name": "Gas", "p_min": 10, "p_max": 400, "initial_hours": -1, "cost": {"b": 70}}
BATTERY = {"name": "Battery", "kind": "storage", "p_min": -50, "p_max": 50, "energy_mwh": 40, "initial_mwh": 0}


def case_of(demand, *units, **fields):
    return {"format_version": 1, "kind": "commitment", "demand_mw": demand, "units": list(units), **fields}


@pytest.mark.slow(keep=2)
@pytest.mark.parametrize("seed", range(6))
def test_random_fleets_reach_a_plain_programme_and_no_bound_passes_it(seed):
    case = committed_fleets.random_fleet(seed)
    lowest = np.array([committed_fleets.optimum(case, weights) for weights in np.eye(2)])
    result = solve(case, settings={"guesses": 2})
    assert result.front.min(0) == pytest.approx(lowest, rel=2e-4)
    for solution in map(result.solution, result.front_rows):
        checked = check(case, solution)
        assert checked.feasible, checked.violations
        assert (checked.cost, checked.emission) == pytest.approx((solution.cost, solution.emission), rel=1e-9)
    proven = np.array(list(result.summary["bounds"].values()))
    assert (0.85 * lowest < proven).all()
    assert (proven <= lowest).all()


def test_branching_closes_the_bound_with_every_field():
    case = committed_fleets.random_fleet(7)
    assert 0.999 < bound(case, seconds=30).cost / committed_fleets.optimum(case) <= 1


@pytest.mark.slow(keep=1)
@pytest.mark.parametrize(
    ("case", "cost", "prices"),
    [
        (case_of([300, 80, 300], COAL, BATTERY), 13_600, [20, 20, 20]),
        (case_of([300, 80, 300], COAL | {"stop_cost": 50}, GAS), 17_650, [20, 70, 20]),
        (case_of([300, 180, 300], COAL | {"p_max": [400, 400, 250], "min_up": 2}, GAS), 18_100, [20, 20, 70]),
    ],
)
def test_costs_and_prices_by_arithmetic(case, cost, prices):
    best = solve(case, bounds=False).best_cost()
    assert best.cost == pytest.approx(cost)
    assert best.prices().price == pytest.approx(prices, rel=1e-4)


def _with_losses(case, load, pattern):
    """The lowest cost of one period, by SLSQP."""
    units, kept = list(itertools.compress(case["units"], pattern)), np.flatnonzero(pattern)
    a, b, c = (np.array([unit["cost"][term] for unit in units]) for term in "abc")
    losses, limits = np.array(case["loss"]["B"])[np.ix_(kept, kept)], [(u["p_min"], u["p_max"]) for u in units]
    balance = {"type": "eq", "fun": lambda p: p.sum() - p @ losses @ p - load}
    found = minimize(
        lambda p: (a + b * p + c * p**2).sum() / 1e3, np.mean(limits, 1), bounds=limits, constraints=balance, tol=1e-12
    )
    return 1e3 * found.fun if abs(balance["fun"](found.x)) < 1e-6 else np.inf


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_losses_beside_brute_force(seed):
    rng = np.random.default_rng(seed)
    costs = [dict(zip("abc", row, strict=True)) for row in rng.uniform([100, 15, 0.01], [500, 25, 0.04], (3, 3))]
    units = [
        {"name": f"G{i}", "p_min": 30, "p_max": 150, "initial_hours": 1, "cost": own} for i, own in enumerate(costs)
    ]
    root = rng.uniform(0, 0.02, (3, 3))
    case = case_of(rng.uniform(60, 300, 4).tolist(), *units, loss={"B": (root @ root.T).tolist()})
    patterns = list(itertools.product([0, 1], repeat=3))[1:]
    best = sum(min(_with_losses(case, load, pattern) for pattern in patterns) for load in case["demand_mw"])
    result = solve(case)
    assert result.best_cost().cost == pytest.approx(best, rel=1e-4)
    assert check(case, result.best_cost()).feasible
    assert 0.9 * best < result.summary["bounds"]["cost"] <= bound(case, seconds=5).cost <= best


@pytest.mark.slow
def test_a_random_plant_costs_what_it_does_in_a_dispatch():
    wind = {"rated_mw": 150, "weibull_scale": [9, 7], "weibull_shape": 2, "v_in": 3, "v_rated": 16, "v_out": 25}
    prices = {"direct": 10, "reserve": 30, "penalty": 5}
    plant = {"name": "Wind", "kind": "wind", "p_min": 0, "p_max": 150, "wind": wind, "cost": prices}
    always_on = {name: value for name, value in COAL.items() if name != "initial_hours"}
    expected = solve(case_of([300, 250], always_on, plant, kind="dispatch"), bounds=False).best_cost().cost
    result = solve(case_of([300, 250], COAL, plant))
    assert result.best_cost().cost == pytest.approx(expected, rel=1e-4)
    assert 0.99 * expected < result.summary["bounds"]["cost"] <= expected


@pytest.mark.slow
def test_scenarios_may_derate_a_committed_unit_or_take_it_out():
    scenarios = {
        "as it is": {"demand_mw": [300, 180, 300]},
        "derated": {"Coal.p_max": [400, 400, 250]},
        "out": {"Coal.p_min": [100, 0, 100], "Coal.p_max": [400, 0, 400]},
    }
    swept = sweep(case_of([300, 180, 300], COAL, GAS | {"stop_cost": 0}), scenarios=scenarios)
    assert [front[0, 0] for front in swept.fronts().values()] == pytest.approx([15_600, 18_100, 24_600])


def test_an_outage_stops_a_unit_whatever_its_ramps_and_its_past():
    coal = COAL | {"p_min": [100, 0, 100], "p_max": [400, 0, 400], "ramp_down": 10, "min_up": 9, "stop_cost": 7}
    case, power = case_of([300, 80, 300], coal, GAS), [[300, 0], [0, 80], [300, 0]]
    assert check(case, power)[::2] == (pytest.approx(17_607), True)
    missed = check(case, power, on=[[1, 0], [1, 1], [1, 0]]).violations
    assert ("on while out", "Coal", 2) in [one[:3] for one in missed]


@pytest.mark.parametrize(("limit", "words"), [("start_limit_mw", "never start"), ("stop_limit_mw", "never stop")])
def test_a_unit_that_cannot_switch_gets_a_warning(limit, words):
    with pytest.warns(InputWarning, match=f"'Coal' can {words}.* {limit} is below its p_min"):
        load_case(case_of([300], COAL | {limit: 50}, GAS))


@pytest.mark.parametrize(
    ("unit", "message"),
    [
        (BATTERY | {"initial_hours": 1}, "always available"),
        (GAS | {"start_emission": 2}, "no unit has an emission"),
        ({"name": "Wind", "p_min": 0, "p_max": [0, 9], "ramp_up": 3}, "only a stop frees a unit from its ramps"),
        ({"name": "Wind", "p_min": 0, "p_max": [4, 9], "min_up": 3}, "'initial_hours' is missing"),
    ],
)
def test_fields_that_do_not_combine_give_the_reason(unit, message):
    with pytest.raises(InputError, match=message):
        load_case(case_of([300, 200], COAL, unit))
