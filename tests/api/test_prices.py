"""Marginal prices, beside finite differences of SciPy's and Ipopt's optima, HiGHS's duals and PYPOWER's."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pypower.api import ppoption, runopf
from scipy.optimize import linprog, minimize

from jaxdispatch import InputError, InputWarning, Solution, bound, check, load_case, load_result
from jaxdispatch.results.folder import write_result
from jaxdispatch.schema.demand import loads_of
from tests import networks
from tests.api.test_check_days import by_ipopt

STORED = Path(__file__).parent.parent / "data" / "version1"


def dispatch(demand, *units, **more):
    named = [{"name": f"U{i}", "p_min": 0} | unit for i, unit in enumerate(units)]
    return load_case({"format_version": 1, "kind": "dispatch", "demand_mw": list(demand), "units": named} | more)


def solution(case, power, on=None, **goal):
    found = check(case, power, 1e-4, on=on)
    assert found.feasible
    return Solution(case, 0, found.cost, found.emission, np.array(power, float), on, goal=goal)


def test_a_linear_day_has_the_duals_of_highs():
    rng, periods, hours = np.random.default_rng(0), 8, 0.25
    demand, tariff, inflow = rng.uniform(70, 130, periods), rng.uniform(5, 70, periods), rng.uniform(0, 15, periods)
    dam = {"kind": "storage", "p_max": 40, "energy_mwh": 20, "initial_mwh": 10, "min_mwh": 4}
    case = dispatch(
        demand,
        {"p_min": -20, "p_max": 60, "cost": {"b": tariff.tolist()}},
        {"p_max": 150, "ramp_up": 15, "ramp_down": 15, "cost": {"b": 33}},
        dam | {"inflow_mw": inflow.tolist()},
        period_hours=hours,
    )
    one, step, none = np.eye(periods), np.diff(np.eye(periods), axis=0), np.zeros((periods, periods))
    ramps = np.kron([[0, 1, 0, 0], [0, -1, 0, 0]], step)
    levels = np.c_[none, none, hours * one, one - np.eye(periods, k=-1)]
    best = linprog(
        hours * np.r_[tariff, np.full(periods, 33), np.zeros(2 * periods)],
        np.r_[ramps, levels],
        np.r_[np.full(len(ramps), 15), hours * inflow + 10 * one[0]],
        np.c_[one, one, one, none],
        demand,
        [*np.repeat([(-20, 60), (0, 150), (0, 40), (4, 20)], periods, 0)[:-1], (10, 20)],
    )
    prices = solution(case, best.x.reshape(4, -1)[:3].T).prices()
    assert prices.price == pytest.approx(best.eqlin.marginals / hours, rel=1e-4) and prices.marginal_emission is None


def test_at_a_corner_the_price_is_that_of_the_next_mwh_and_at_capacity_that_of_the_last():
    case = dispatch([0, 100, 150], {"p_max": 100, "cost": {"b": 10}}, {"p_max": 50, "cost": {"b": 25}})
    assert solution(case, [[0, 0], [100, 0], [100, 50]]).prices().price == pytest.approx([10, 25, 25], rel=1e-4)
    fixed = dispatch([5], {"p_min": 5, "p_max": 5, "cost": {"b": 10}})
    assert np.isnan(solution(fixed, [[5]]).prices().price).all()


@pytest.mark.parametrize("carbon_price", [0, 8])
def test_with_losses_valve_points_and_a_zone_they_are_the_differences_of_local_optima(carbon_price):
    b, c, beta, loss = np.array([[10, 12, 11, 9], [0.02, 0.03, 0.04, 0.05], [0.9, 0.3, 0.5, 0.6], [2e-4] * 4])
    units = [
        {"p_max": 200, "cost": {"b": b[i], "c": c[i]}, "emission": {"beta": beta[i], "gamma": 1e-3}} for i in range(4)
    ]
    units[0]["cost"] |= {"d": 5, "e": 0.05}
    units[3]["prohibited_zones"] = [[30, 150]]
    case = dispatch([300], *units, loss={"B": np.diag(loss).tolist()})

    def objectives(power):
        return np.array([power @ (b + c * power) + 5 * abs(np.sin(0.05 * power[0])), power @ (beta + 1e-3 * power)])

    def optimum(demand):
        balance = {"type": "eq", "fun": lambda power: power.sum() - loss @ power**2 - demand}
        limits, total = [(0, 200)] * 3 + [(0, 30)], lambda power: objectives(power) @ [1, carbon_price]
        return minimize(total, [100, 90, 80, 30], jac="3-point", bounds=limits, constraints=balance, tol=1e-13).x

    rise = (objectives(optimum(300.1)) - objectives(optimum(299.9))) / 0.2
    best = solution(case, [optimum(300)], carbon_price=carbon_price)
    for prices in (best.prices(), replace(best, goal=None).prices()):  # the second finds the price of carbon itself
        assert prices.price == pytest.approx([rise @ [1, carbon_price]], rel=1e-3)
        assert prices.marginal_emission == pytest.approx(rise[1:], rel=3e-3)
        assert prices.carbon_price == pytest.approx(carbon_price, abs=1e-2)


def test_a_unit_at_a_valve_point_stays_there():
    rippled = {"p_max": 200, "cost": {"b": 10, "d": 100, "e": np.pi / 50}}
    case = dispatch([130], rippled, {"p_max": 100, "cost": {"b": 12, "c": 0.01}})
    assert solution(case, [[100, 30]]).prices().price == pytest.approx([12.6], rel=1e-4)


def test_units_that_are_off_set_no_price_and_a_reserve_that_ramps_hold_has_one():
    units = [
        {"name": "Base", "p_min": 10, "p_max": 100, "cost": {"b": 10}, "initial_hours": 5},
        {"name": "Slow", "p_min": 10, "p_max": 200, "cost": {"b": 30}, "initial_hours": 5, "ramp_up": 20},
        {"name": "Idle", "p_min": 10, "p_max": 100, "cost": {"b": 15}, "initial_hours": -5},
    ]
    case = {"format_version": 1, "kind": "commitment", "demand_mw": [90, 130], "units": units, "reserve_fraction": 0.1}
    # Slow must reach 30 MW and 13 of reserve, so it gives 23 before. One more MWh takes 1.1 more there, at 30 - 10.
    best = solution(load_case(case), [[67, 23, 0], [100, 30, 0]], np.array([[1, 1, 0]] * 2, bool))
    assert best.prices().price == pytest.approx([10, 30 + 1.1 * 20], rel=1e-4)


def test_one_period_on_a_network_has_pypowers_prices():
    expected = runopf(networks.congested(), ppoption(VERBOSE=0, OUT_ALL=0))
    bus, gen = expected["bus"], expected["gen"]
    arrays = {"bus_voltage_pu": bus[:, 7], "bus_angle_rad": np.radians(bus[:, 8]), "q_mvar": gen[:, 2]}
    prices = Solution(load_case(networks.congested()), 0, expected["f"], None, gen[None, :, 1], None, arrays).prices()
    assert prices.price == pytest.approx(bus[None, :, 13], rel=1e-3) and prices.bus.tolist() == [1, 2, 3, 4, 5]


def test_a_day_on_a_network_has_the_differences_of_its_optima():
    case = networks.day(networks.dc_lines(), period_hours=0.5)
    active, reactive = loads_of(load_case(case)).swapaxes(0, 1)
    prices = replace(by_ipopt(case), goal={}).prices()
    for place in [(0, 3), (2, 1), (3, 4)]:
        more = np.zeros_like(active)
        more[place] = 0.05
        by_bus = case | {"demand_mw": None, "bus_demand_mvar": reactive.tolist()}
        below, above = (by_ipopt(by_bus | {"bus_demand_mw": (active + side * more).tolist()}) for side in (-1, 1))
        assert prices.price[place] == pytest.approx((above.cost - below.cost) / 0.05, rel=1e-3)
        assert prices.marginal_emission[place] == pytest.approx((above.emission - below.emission) / 0.05, abs=5e-3)


def test_renewables_whose_statistics_change_have_the_differences_of_ipopts_optima():
    case = load_case("ieee30").to_dict() | {"demand_mw": [200, 250]}
    for unit in case["units"]:
        unit["cost"] = {name: value for name, value in unit["cost"].items() if name not in ("d", "e")}
        unit.pop("prohibited_zones", None)
        unit |= {"wind": unit["wind"] | {"weibull_scale": [6, 11]}} if "wind" in unit else {}
    best = replace(by_ipopt(case), goal={})
    below, above = (check(c := case | {"demand_mw": [200, mw]}, by_ipopt(c)).cost for mw in (247, 253))
    (mw, _), found = loads_of(best.case)[1], check(case, best)
    assert found.feasible and found.cost == pytest.approx(best.cost, rel=1e-4)
    assert best.prices().price[1] @ mw / 250 == pytest.approx((above - below) / 6, rel=5e-3)
    assert 0.99 * found.cost < bound(case).cost < found.cost


def test_a_long_horizon_has_the_same_prices_in_windows(monkeypatch):
    best = replace(by_ipopt(networks.day(shares=0.8 + 0.2 * np.sin(np.arange(20)))), goal={})
    whole = best.prices()
    monkeypatch.setattr("jaxdispatch.solvers.marginal_prices._WINDOW", 60)
    monkeypatch.setattr("jaxdispatch.solvers.marginal_prices._DAY", 1)
    assert best.prices().price == pytest.approx(whole.price, rel=1e-3)


def test_a_result_of_the_first_release_gets_prices_and_is_kept_if_there_are_none(tmp_path, monkeypatch):
    result = load_result(STORED / "finished")
    write_result(result, tmp_path, lambda *_: None)
    rows = list(csv.reader((tmp_path / "prices.csv").read_text().splitlines()))
    assert rows[0] == ["period", "price", "marginal_emission"]
    assert np.array(rows[1:], float)[:, :2].tolist() == [[*row] for row in enumerate(result.prices().price, 1)]
    monkeypatch.setattr("jaxdispatch.solvers.nonlinear.programme.Programme.solve", lambda *_: False)
    with pytest.warns(InputWarning, match="has no prices.csv"):
        write_result(load_result(tmp_path), tmp_path, lambda *_: None)
    assert load_result(tmp_path).feasible and not (tmp_path / "prices.csv").exists()
    with pytest.raises(InputError, match="extra constraints"):
        replace(result.best_cost(), excess={"mine": 0.0}).prices()
