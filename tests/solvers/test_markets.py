"""Tariffs, buyers and reservoirs in a dispatch, against arithmetic and a linear programme."""

import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

from jaxdispatch import check, make_case, solve, sweep

DAM = {"energy_mwh": 60, "min_mwh": 20, "initial_mwh": 50, "final_mwh": 20, "inflow_mw": [60, 0, 10]}
SMALL = {
    "tariff": (2900, {"demand_mw": [50, 50], "p_min": [-20, 0], "p_max": 100, "b": [[10, 90], 60]}),
    "buyer": (-500, {"demand_mw": [0, 0], "p_min": [0, -80], "p_max": [100, 0], "b": [10, 20], "c": [0.1, None]}),
    "reservoir": (
        9900,
        {"demand_mw": [100] * 3, "p_min": 0, "p_max": [100, 40], "b": [[30, 60, 50], None]}
        | {"kind": ["thermal", "storage"], **{name: [None, value] for name, value in DAM.items()}},
    ),
}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("algorithm", ["memetic", "moead"])
@pytest.mark.slow(keep=1)
def test_small_cases_by_arithmetic(name, algorithm):
    cost, fields = SMALL[name]
    result = solve(case := make_case(**fields), algorithm, bounds=False)
    assert result.front[0, 0] == pytest.approx(cost, rel=1e-6 if algorithm == "memetic" else 1e-3)
    found = check(case, result.solution(0))
    assert (found.feasible, found.cost) == (True, pytest.approx(result.front[0, 0]))


PERIODS, HOURS, RAMP, GAIN, YIELD = 6, 0.5, 25, 0.9, 0.8
LOW, HIGH = np.array([-40, 10, -30, -25]), np.array([90, 80, 0, 35])  # a grid, a plant, a buyer and a store


def random_day(random):
    lowest = random.uniform(0, 15)
    levels = dict(zip(("initial_mwh", "final_mwh"), random.uniform(lowest, 40, 2), strict=True), min_mwh=lowest)
    inflow = random.uniform(0, 70, PERIODS) * (random.random(PERIODS) < 0.5)
    return {
        "demand_mw": random.uniform(20, 130, PERIODS),
        **{f"{unit}.b": random.uniform(5, 90, PERIODS) for unit in ("Grid", "Plant", "Buyer")},
        **{f"Dam.{name}": value for name, value in (levels | {"inflow_mw": inflow}).items()},
    }


def lowest_cost(day):
    """Over the outputs of three units, and the store's discharge, charge, spill and level, each by period."""
    same, none = np.eye(PERIODS), np.zeros((PERIODS, PERIODS))
    change, first = same - np.eye(PERIODS, k=-1), same[0]
    balance = np.hstack([same, same, same, same, -same, none, none])
    level = np.hstack([none, none, none, HOURS / YIELD * same, -HOURS * GAIN * same, HOURS * same, change])
    ramps = np.hstack([none, change, *[none] * 5])[1:]
    low = np.repeat([*LOW[:3], 0, 0, 0, day["Dam.min_mwh"]], PERIODS)
    high = np.repeat([*HIGH, -LOW[3], 0.0, 40], PERIODS)
    low[-1], high[5 * PERIODS : 6 * PERIODS] = day["Dam.final_mwh"], day["Dam.inflow_mw"]
    return linprog(
        HOURS * np.r_[day["Grid.b"], day["Plant.b"], day["Buyer.b"], np.zeros(4 * PERIODS)],
        A_ub=np.r_[ramps, -ramps],
        b_ub=np.full(2 * len(ramps), RAMP),
        A_eq=np.r_[balance, level],
        b_eq=np.r_[day["demand_mw"], HOURS * day["Dam.inflow_mw"] + first * day["Dam.initial_mwh"]],
        bounds=np.c_[low, high],
    ).fun


@pytest.mark.parametrize(("algorithm", "tolerance"), [("memetic", 1e-6), ("moead", 0.03)])
@pytest.mark.slow
def test_random_days_against_a_linear_programme(algorithm, tolerance):
    random = np.random.default_rng(0)
    days = [random_day(random) for _ in range(40)]
    store = {"energy_mwh": 40, "initial_mwh": 20, "charge_efficiency": GAIN, "discharge_efficiency": YIELD}
    case = make_case(
        names=["Grid", "Plant", "Buyer", "Dam"],
        kind=["thermal"] * 3 + ["storage"],
        demand_mw=[50] * PERIODS,
        period_hours=HOURS,
        p_min=LOW,
        p_max=HIGH,
        b=[1, 1, 1, None],
        ramp_up=[None, RAMP, None, None],
        ramp_down=[None, RAMP, None, None],
        **{name: [None] * 3 + [value] for name, value in store.items()},
    )
    with warnings.catch_warnings(action="error"):
        found = sweep(case, algorithm, scenarios=days, evaluations=20_000).table["min_cost"]
    expected = np.array([lowest_cost(day) for day in days])
    gaps = (found - expected) / np.abs(expected).mean()
    assert gaps.min() > -1e-6
    assert gaps.mean() < tolerance
