"""Days on a network: the kernel beside Ipopt, and whole searches beside PYPOWER's equations."""

from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxdispatch
from jaxdispatch import kernels, load_case
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.solvers.ipopt import IpoptFlow
from tests import networks, oracle

pytestmark = pytest.mark.usefixtures("x64")


def assert_links_hold(case, power):
    """Ramps, and that some spill keeps each level within its limits, when a store only gives or only takes."""
    for unit, own in zip(case["units"], power.T, strict=True):
        if "ramp_up" in unit:
            change = np.diff(own, prepend=unit.get("p_initial", own[0]))
            assert (change <= unit["ramp_up"] + 1e-6).all() and (-change <= unit["ramp_down"] + 1e-6).all()
        if unit.get("kind") == "storage":
            lowest = highest = unit["initial_mwh"]
            for mw in own:
                drain = mw / unit.get("discharge_efficiency", 1) if mw > 0 else mw * unit["charge_efficiency"]
                lowest = max(lowest - drain, unit.get("min_mwh", 0))
                highest = min(highest - drain + unit.get("inflow_mw", 0), unit["energy_mwh"])
                assert lowest <= highest + 1e-5
            assert highest >= unit["initial_mwh"] - 1e-5


def assert_day_holds(ppc, case, solution):
    assert_links_hold(case, solution.power_mw)
    for t, total in enumerate(case["demand_mw"]):
        own = ppc | {"bus": ppc["bus"].copy(), "gen": np.zeros((len(case["units"]), 21))}
        own["bus"][:, 2:4] *= total / ppc["bus"][:, 2].sum()
        for row, unit in zip(own["gen"], case["units"], strict=True):
            p_max = np.resize(unit["p_max"], t + 1)[t]
            row[[0, 3, 4, 8, 9]] = unit["bus"], unit.get("q_max", 0), unit.get("q_min", 0), p_max, unit["p_min"]
        flow = {name: values[t] for name, values in solution.network.items()}
        oracle.assert_row_holds(own, SimpleNamespace(power_mw=solution.power_mw[[t]], network=flow), tolerance=1e-6)


def by_ipopt(case, weights):
    problem = jax.device_get(kernels.make_problem(case))
    return IpoptFlow(load_case(case), problem.searched_grid, problem.searched_fleet).solve(
        np.array(weights, float), problem.demand_mw / 100
    )


@pytest.mark.slow
def test_the_kernel_has_ipopts_optimum_and_prices_which_are_its_gradient():
    case = load_case(networks.day(networks.dc_lines(), period_hours=0.5))
    problem, (mw, mvar) = kernels.make_problem(case), loads_of(case).swapaxes(0, 1)
    weights, demand = np.array([[1, 0], [1, 25], [1, 0]]), mw * np.array([1, 1, 9])[:, None, None]

    def total(demand):
        best = kernels.optimal_dispatch(problem, demand, weights, mvar)
        return jax.numpy.nansum(best.objectives * weights), best

    slope, best = jax.grad(total, has_aux=True)(demand)
    assert best.converged.tolist() == [True, True, False] and not slope[2].any()
    for row in range(2):
        expected = by_ipopt(case, weights[row])
        assert best.objectives[row] @ weights[row] == pytest.approx(expected.objectives @ weights[row], rel=1e-6)
        np.testing.assert_allclose(best.price[row], expected.price / 0.5, rtol=1e-3)
        np.testing.assert_allclose(slope[row], expected.price, rtol=1e-3)


@pytest.mark.slow
def test_a_published_day_has_its_cost():
    result = jaxdispatch.solve(Path(__file__).parents[1] / "data" / "network_day.json")
    assert result.best_cost().cost == pytest.approx(78_491.04, rel=1e-6)


@pytest.mark.slow
def test_a_store_does_not_burn_energy_at_a_negative_price():
    case = networks.day()
    case["units"][0]["cost"]["b"] = [-30.0] * 4
    case["units"][0] |= {"p_max": 2000, "q_min": -900, "q_max": 900}
    case["units"][-1] |= {"bus": 1, "charge_efficiency": 0.6}
    best = kernels.optimal_dispatch(kernels.make_problem(case), loads_of(load_case(case))[:, 0])
    assert not best.converged  # its directions are an integer choice
    power = jaxdispatch.solve(case, bounds=False).best_cost().power_mw
    assert_links_hold(case, power)
    assert power[:, -1].sum() < -10  # it still takes turns, from one period to the next


@pytest.mark.slow
def test_the_default_front_is_optimal_at_every_price_and_every_row_holds():
    ppc, case = networks.dc_lines(), networks.day(networks.dc_lines())
    result = jaxdispatch.solve(case, bounds=False)
    assert len(result.front) > 30 and result.summary["ipopt_fallbacks"] == 0
    for price in (0, 7, 40, 300):
        expected = by_ipopt(case, [1, price]).objectives @ [1, price]
        assert (result.front @ [1, price]).min() == pytest.approx(expected, rel=1e-4 if price else 1e-6)
    for row in result.front_rows:
        assert_day_holds(ppc, case, result.solution(row))


@pytest.mark.slow
def test_a_cap_is_met_at_the_cost_of_the_fronts_chord():
    case = networks.day(networks.dc_lines())
    front = jaxdispatch.solve(case, bounds=False).front
    cost, cap = front[len(front) // 2 :][:2].mean(0)
    chosen = jaxdispatch.solve(case, emission_cap=cap, bounds=False).chosen()
    assert chosen.emission <= cap and chosen.cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize(("algorithm", "precision"), [("nsga2", "float64"), ("moead-sf", "float32")])
@pytest.mark.slow
def test_a_population_finds_days_that_hold(algorithm, precision):
    ppc, case = networks.congested(), networks.day()
    result = jaxdispatch.solve(case, algorithm, evaluations=20_000, precision=precision, bounds=False)
    assert 1 - 1e-6 < result.best_cost().cost / by_ipopt(case, [1, 0]).objectives[0] < 1.15
    for row in result.front_rows[::10]:
        assert_day_holds(ppc, case, result.solution(row))


@pytest.mark.slow
def test_valve_points_and_zones_are_searched_within_the_ramps():
    ppc, case = networks.congested(), networks.day()
    case["units"][1] |= {"prohibited_zones": [[90, 130]], "cost": case["units"][1]["cost"] | {"d": 300, "e": 0.04}}
    smooth = by_ipopt(networks.day(), [1, 0]).objectives[0]
    result = jaxdispatch.solve(case, evaluations=5_000, bounds=False)
    assert smooth < result.best_cost().cost < smooth + 4 * 300
    for solution in map(result.solution, result.front_rows[::10]):
        assert_day_holds(ppc, case, solution)
        assert (np.abs(solution.power_mw[:, 1] - 110) >= 20).all()


@pytest.mark.slow
def test_a_users_constraint_links_periods_that_nothing_else_does():
    ppc = networks.congested()
    case = load_case(ppc).to_dict() | {"demand_mw": [600, 770]}
    fuel = {"fuel": lambda schedule: schedule.power_mw[:, 3].sum() - 600}
    best = jaxdispatch.solve(case, extra_constraints=fuel, evaluations=10_000, bounds=False).best_cost()
    assert best.power_mw[:, 3].sum() == pytest.approx(600, abs=0.1)
    assert_day_holds(ppc, case, best)
