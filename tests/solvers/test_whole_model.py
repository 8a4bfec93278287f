"""Islands, capability curves, and reactive and cubic costs: alone, and with every other feature."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxdispatch import check, kernels, load_case, make_case, solve, sweep
from jaxdispatch.models.network.grid import feeds_of
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.network import network_in_service
from jaxdispatch.solvers.ipopt import IpoptFlow
from tests import networks, oracle
from tests.committed_networks import best_of_all_patterns, five_buses, worst_miss

PPC = networks.whole_model(0)
BY_MATPOWER = 5973.44443  # runopf of MATPOWER 8, in Octave


@pytest.fixture(scope="module")
def solved():
    return solve(PPC)


def cost_by_hand(ppc, solution):
    total = 0
    for row, value in zip(ppc["gencost"], np.r_[solution.power_mw[0], solution.network["q_mvar"]], strict=True):
        if row[0] == 2:
            total += np.polyval(row[4 : 4 + int(row[3])], value)
        else:
            x, y = row[4:].reshape(-1, 2).T
            total += max(y[:-1] + np.diff(y) / np.diff(x) * (value - x[:-1]))
    return total


def test_the_optimum_is_matpowers_and_is_proven(solved):
    best = solved.best_cost()
    assert (best.cost, solved.summary["ipopt_fallbacks"]) == (pytest.approx(BY_MATPOWER, rel=1e-6), 0)
    assert cost_by_hand(PPC, best) == pytest.approx(best.cost, rel=1e-12)
    oracle.assert_row_holds(PPC, best)
    assert check(PPC, best)[::2] == (pytest.approx(best.cost, rel=1e-9), True)
    assert 0.99 * BY_MATPOWER < solved.summary["bounds"]["cost"] <= BY_MATPOWER


def test_check_names_a_capability_curve_that_is_overstepped(solved):
    narrow = PPC | {"gen": PPC["gen"].copy()}
    narrow["gen"][1, 10:16] = 0, 90, -25, solved.best_cost().network["q_mvar"][1] - 2, -25, -24
    found = check(narrow, solved.best_cost()).violations
    assert [(one.constraint, one.unit) for one in found] == [("capability curve", "G2")]


def test_the_sources_of_a_bus_share_its_reactive_power_at_the_least_cost():
    ppc, rng = networks.whole_model(1), np.random.default_rng(0)
    ppc["gen"][:4, 0], ppc["gen"][4:6, 0] = 1, 9
    sharing = feeds_of(network_in_service(load_case(ppc))).sharing
    for power, total in zip(rng.uniform(0, 50, (12, 7, 1)), rng.uniform(-50, 50, 12), strict=True):
        q, (low, high) = sharing.shared(np, power, np.full((7, 1), total)), sharing.limits[:, :, None]
        low, high = sharing.terms.limits(np, power, low, high)
        best = minimize(
            lambda x: sharing.terms.cost(np.r_[x, 0, 0, 0][:, None])[:4].sum(),
            np.full(4, total / 4),
            bounds=np.c_[low, high][:4],
            constraints={"type": "eq", "fun": lambda x, total=total: x.sum() - total},
        )
        assert q[:4].sum() == pytest.approx(total, abs=1e-9)
        assert (np.clip(q, low - 1e-9, high + 1e-9) == q)[:4].all()
        assert sharing.terms.cost(q)[:4].sum() <= best.fun + 1e-6


def day():
    ramps = {"ramp_up": [8] * 6 + [None], "ramp_down": [8] * 6 + [None]}
    emission = {"beta": [0.9, 0.2, 0.5, 0.8, 0.3, 0.1, 0]}
    case = make_case(network=PPC, demand_mw=PPC["bus"][:, 2].sum() * np.array([0.8, 1, 0.85]), **ramps, **emission)
    store = {"name": "Store", "kind": "storage", "bus": 11, "p_min": -9, "p_max": 9, "energy_mwh": 9, "initial_mwh": 4}
    case = case.to_dict() | {"period_hours": 0.5}
    case["network"]["rates_current"] = True
    case["network"]["dcline"] = [[2, 10, 1, 0, 0, 0, 0, 1, 1, 0, 8, -3, 3, -3, 3, 0.1, 0.02]]
    return load_case(case | {"units": [*case["units"], store]})


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_on_a_day_the_kernel_has_ipopts_optimum_and_its_prices_are_its_gradient():
    problem, weights = kernels.make_problem(case := day()), np.array([1.0, 10])
    mw, mvar = loads_of(case).swapaxes(0, 1)

    def total(mw):
        best = kernels.optimal_dispatch(problem, mw, weights, mvar)
        return best.objectives @ weights, best

    (value, best), gradient = jax.jit(jax.value_and_grad(total, has_aux=True))(mw)
    host = jax.device_get(problem)
    peer = IpoptFlow(case, host.searched_grid, host.searched_fleet).solve(weights, host.demand_mw / 100)
    assert best.converged and peer.feasible
    assert value == pytest.approx(peer.objectives @ weights, rel=1e-6)
    np.testing.assert_allclose([gradient, 0.5 * best.price], [peer.price] * 2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["memetic", "moead-sf"])
def test_a_days_front_is_sound(algorithm):
    result = solve(case := day(), algorithm, evaluations=None if algorithm == "memetic" else 12_000)
    assert len(result.front) > 5
    for row in result.front_rows[::4]:
        solution = result.solution(row)
        assert check(case, solution)[:3] == (pytest.approx(solution.cost), pytest.approx(solution.emission), True)
    lines = result.front_bounds
    lowest = (result.front @ lines[:, :2].T).min(0)
    assert (lines[:, 2] <= lowest).all()
    assert algorithm != "memetic" or (lines[:, 2] > 0.97 * lowest).all()


@pytest.mark.slow
def test_a_sweep_may_change_a_reactive_cost():
    swept, dearer = (
        sweep(PPC, grid={"G2.q_cost_b": [PPC["gencost"][8, 4], 3]}),
        PPC | {"gencost": PPC["gencost"].copy()},
    )
    dearer["gencost"][8, 4] = 3
    expected = [BY_MATPOWER, solve(dearer, bounds=False).best_cost().cost]
    assert swept.table["min_cost"] == pytest.approx(expected, rel=1e-6)


def committed_islands():
    """And each island by itself."""
    case, one, other = parts = [five_buses(seed, periods=2) for seed in (1, 1, 7)]
    for part in parts:
        part["demand_mw"] = [share * sum(row[2] for row in part["network"]["bus"]) for share in (0.5, 0.75)]
    case["demand_mw"] = np.add(one["demand_mw"], other["demand_mw"]).tolist()
    for name, columns in (("bus", 1), ("branch", 2)):
        case["network"][name] += [[*(n + 5 for n in row[:columns]), *row[columns:]] for row in other["network"][name]]
    case["units"] += [unit | {"name": f"B{unit['name']}", "bus": unit["bus"] + 5} for unit in other["units"]]
    return parts


@pytest.mark.slow
def test_committed_islands_cost_what_they_do_apart():
    case, *parts = committed_islands()
    assert solve(case, bounds=False).best_cost().cost == pytest.approx(sum(map(best_of_all_patterns, parts)), rel=1e-3)


@pytest.mark.slow
def test_a_commitment_pays_for_reactive_power():
    case, *_ = committed_islands()
    for unit in case["units"]:
        unit |= {"q_cost": {"a": 5, "c": 0.02}, "q_max_points": [[0, unit["q_max"]], [unit["p_max"], 30]]}
        unit["cost"]["cubic"] = 1e-5
    result = solve(case)
    best = result.best_cost()
    assert not best.on.all() and worst_miss(case, best.arrays) < 1e-5
    assert check(case, best)[::2] == (pytest.approx(best.cost, rel=1e-8), True)
    assert 0.8 * best.cost < result.summary["bounds"]["cost"] <= best.cost


@pytest.mark.slow(keep=1)
@pytest.mark.parametrize("c", [[-0.02, 0.02], [-0.2, 0.02]], ids=["convex", "not convex"])
def test_a_cubic_dispatch_has_the_optimum_of_a_fine_grid(c):
    case = make_case(demand_mw=[170], p_min=20, p_max=150, b=[24, 14], c=c, cubic=[6e-4, 1e-4])
    first = np.linspace(20, 150, 130_001)
    costs = np.polyval([6e-4, c[0], 24, 0], first) + np.polyval([1e-4, c[1], 14, 0], 170 - first)
    result = solve(case)
    assert result.best_cost().cost == pytest.approx(costs.min(), rel=1e-6)
    assert 0.95 * costs.min() < result.summary["bounds"]["cost"] <= costs.min()
    assert result.prices().price[0] == pytest.approx(
        np.polyval([3e-4, 2 * c[1], 14], 170 - first[costs.argmin()]), rel=1e-3
    )
