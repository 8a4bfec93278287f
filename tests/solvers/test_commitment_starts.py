import numpy as np
import pytest

from jaxdispatch import check, load_case, solve, sweep
from jaxdispatch.solvers.milp.highs import Effort
from jaxdispatch.solvers.starts import commitments as starts
from jaxdispatch.solvers.starts.commitment_front import schedules_of
from jaxdispatch.solvers.starts.planner import Planner
from jaxdispatch.solvers.starts.pooling import pool_of
from tests import commitments


@pytest.fixture(autouse=True)
def nothing_remembered():
    starts._task.cache_clear()
    yield
    starts._task.cache_clear()


def without_emission(case):
    return case | {"units": [{key: unit[key] for key in unit if key != "emission"} for unit in case["units"]]}


def scored(case, genes):
    return commitments.score(case, np.maximum(genes.T, 0), genes.T >= 0)


def test_a_straight_front_has_no_gap():
    """Coal gives way to gas at one price of emission, so weighted sums find only the two ends."""
    units = [
        {"name": f"{fuel}{i}", "p_min": 40, "p_max": 50, "initial_hours": 1, "ramp_up": 50}
        | {"cost": {"b": price}, "emission": {"beta": rate}}
        for fuel, price, rate in (("coal", 20, 1.0), ("gas", 40, 0.5))
        for i in range(6)
    ]
    case = load_case({"format_version": 1, "kind": "commitment", "demand_mw": [260, 280, 230], "units": units})
    schedules = schedules_of(Planner(case, np.array(case.demand_mw)), 77, None)
    gas = np.array([schedule.power[:, 6:].sum() for schedule in schedules])
    assert len(gas) <= 77 and np.diff(np.r_[0, np.sort(gas), 770]).max() < 0.053 * 770  # a unit gives 40 MW or nothing
    for schedule in schedules:
        assert not check(case, schedule.power, on=schedule.running > 0).violations


def test_pooled_forecasts_give_the_optimum_of_brute_force():
    case = without_emission(commitments.random_case(1))
    wind, exact = case["units"][-1], commitments.optimum(commitments.random_case(1))
    case["units"][-1:] = [
        {
            "name": name,
            "p_min": np.multiply(wind["p_min"], low).tolist(),
            "p_max": np.multiply(wind["p_max"], high).tolist(),
        }
        for name, low, high in (("North", 0.1, 0.6), ("South", 0.9, 0.4))
    ]
    loaded = load_case(case)
    genes = starts._Task(loaded, loaded.demand_mw, 1, None, None).genes(map).reshape(5, -1)
    checked = check(loaded, np.maximum(genes.T, 0), on=genes.T >= 0)
    assert len(pool_of(loaded).case.units) == 4 and not checked.violations and checked.cost == pytest.approx(exact)


@pytest.mark.parametrize("figures", [{"cost": {"b": 1}}, {"ramp_up": 1}, {"emission": {"beta": 1}}])
def test_a_forecast_with_a_figure_of_its_own_is_not_pooled(figures):
    case = commitments.random_case(1)
    case["units"] += [
        {"name": name, "p_min": 0, "p_max": [5] * 4, "emission": {"beta": 0}} | own
        for name, own in (("A", {}), ("B", figures))
    ]
    assert pool_of(load_case(case)).members.tolist() == [False] * 3 + [True, True, False]


@pytest.mark.slow
def test_scenarios_come_near_their_optima_whatever_shares_their_chunk(monkeypatch):
    data = commitments.random_case(3, units=14, periods=12)
    case, demand, wind = without_emission(data), np.array(data["demand_mw"]), np.array(data["units"][-1]["p_max"])
    scenarios = {f"x{share}": {"demand_mw": share * demand, "Wind.p_max": wind / share} for share in (0.97, 1.02, 1.05)}
    exact = []
    for scenario in scenarios.values():
        own = data | {"demand_mw": scenario["demand_mw"].tolist()}
        own["units"] = [*data["units"][:-1], data["units"][-1] | {"p_max": scenario["Wind.p_max"].tolist()}]
        planner = Planner(load_case(without_emission(own)), scenario["demand_mw"])
        exact.append(scored(own, planner.genes(schedules_of(planner, 1, None)[0]))[0])
    monkeypatch.setattr("jaxdispatch.solvers.starts.planner._FEW_STATES", 0)
    together = sweep(case, scenarios=scenarios).table["min_cost"]
    assert (together / exact > 1 - 1e-4).all() and (together / exact < 1.01).all()
    starts._task.cache_clear()
    monkeypatch.setattr("jaxdispatch.runs.plan._MOST_FOR_HOST", 1)
    turned = sweep(case, scenarios=dict(reversed(scenarios.items()))).table["min_cost"]
    assert turned[::-1] == pytest.approx(together, rel=1e-12)


def test_a_result_says_that_highs_was_stopped(monkeypatch):
    monkeypatch.setattr("jaxdispatch.solvers.starts.planner._WHOLE", Effort(gap=0, nodes=1, seconds=0))
    with pytest.warns(RuntimeWarning, match="HiGHS was stopped for time"):
        result = solve(commitments.random_case(1), bounds=False)
    assert result.summary["highs_timeouts"] > 0
