"""The default solver on networks that it was not made on, beside PYPOWER's optimal power flow."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from jaxdispatch import InputError, InputWarning, bound, check, kernels, load_case, load_result, solve, sweep
from jaxdispatch.reports.wording import alert_lines
from tests import networks, oracle

STARTS_ALONE = {"evaluations": 6, "settings": {"population": 4}}  # which spares compiling the moves


@pytest.mark.parametrize(
    "name", ["congested", "generator_on_a_load_bus", "slack_without_a_generator", "pinned", "dispatchable_load"]
)
@pytest.mark.slow(keep=2)
def test_the_optimum_is_pypowers(name):
    ppc = getattr(networks, name)()
    best = solve(ppc, **STARTS_ALONE).best_cost()
    assert best.cost == pytest.approx(oracle.lowest_cost(ppc), rel=1e-6)
    assert check(ppc, best)[::2] == (pytest.approx(best.cost), True)
    oracle.assert_row_holds(ppc, best)
    if name == "dispatchable_load":
        assert -149 < best.power_mw[0, -1] < -1
        assert best.network["q_mvar"][-1] == pytest.approx(0.4 * best.power_mw[0, -1])


@pytest.mark.parametrize(("seed", "buses"), [(0, 24), (1, 24), (2, 24), (3, 140)])
@pytest.mark.slow(keep=1)
def test_random_networks(seed, buses):
    ppc = networks.random_network(seed, buses)
    best = solve(ppc, seed=seed).best_cost()
    assert best.cost == pytest.approx(oracle.lowest_cost(ppc), rel=1e-6)
    assert check(ppc, best).feasible
    oracle.assert_row_holds(ppc, best)


@pytest.mark.slow
def test_piecewise_costs_are_those_of_one_unit_for_each_piece():
    ppc, pieces = networks.piecewise(), networks.congested()
    pieces["gen"], pieces["gencost"] = (pieces[name][[0, 1, 2, 3, 1, 1, 3]] for name in ("gen", "gencost"))
    pieces["gen"][[1, 4, 5, 3, 6], 8], pieces["gen"][4:, 3:5] = (120, 180, 120, 250, 310), 0
    pieces["gencost"][[1, 4, 5, 3, 6], 5], pieces["gencost"][[1, 3], 6] = (20, 30, 6100 / 120, 12, 20), 100
    best = solve(ppc).best_cost()
    assert best.cost == pytest.approx(oracle.lowest_cost(pieces), rel=1e-6)
    assert check(ppc, best)[::2] == (pytest.approx(best.cost), True)


@pytest.mark.slow
def test_the_search_leaves_the_convex_hull_of_a_cost():
    """The third unit is dear at first and then nearly free, so that it pays to run it in full or not at all."""
    ppc, costs = networks.piecewise(), []
    ppc["gencost"][2] = [1, 0, 0, 3, 0, 0, 50, 7000, 250, 7400, 0, 0]
    with pytest.warns(InputWarning, match="not convex"):
        case = load_case(ppc)
    for limits, line in (((50, 0), [140, 0]), ((250, 50), [2, 6900])):
        ppc["gen"][2, 8:10], ppc["gencost"][2] = limits, [2, 0, 0, 2, *line] + [0] * 6
        costs.append(solve(ppc, **STARTS_ALONE).best_cost().cost)
    assert solve(case).best_cost().cost == pytest.approx(min(costs), rel=1e-4)


@pytest.mark.slow
def test_dc_lines_are_pairs_of_generators(tmp_path):
    ppc = networks.dc_lines()
    backward = (-20 + 0.5) / 0.97  # a negative limit holds at the to-end

    def cost(flow):
        pairs = networks.congested()
        ends = [(5, -flow, 30), (4, 0.98 * flow - 1.5, 30), (2, -backward, 0), (5, -20, 0)]
        pairs["gen"] = np.r_[pairs["gen"], [[at, p, 0, q, -q, 1, 100, 1, p, p] + [0] * 11 for at, p, q in ends]]
        pairs["gencost"] = np.r_[pairs["gencost"], [[2, 0, 0, 3, 0, 0, 0]] * 4]
        return oracle.lowest_cost(pairs) + 2 * flow + 0.15 * flow**2

    solve(ppc, out=tmp_path)
    best = load_result(tmp_path).best_cost()
    expected = minimize_scalar(cost, bounds=(1, 150), method="bounded", options={"xatol": 0.05})
    assert best.cost == pytest.approx(expected.fun, rel=1e-6)
    np.testing.assert_allclose(best.network["dc_line_mw"][:, 0], [expected.x, backward], atol=0.1)
    oracle.assert_row_holds(ppc, best)
    assert check(ppc, best) == check(ppc, tmp_path / "best_cost.csv") == (pytest.approx(best.cost), None, True, [])
    beyond = np.c_[[160, 0], best.network["dc_line_voltage_pu"]]
    assert ("p_max", "DC1", 1, 10, "MW") in check(ppc, best, dc_lines=beyond).violations
    with pytest.raises(InputError, match="2 lines"):
        check(ppc, best, dc_lines=beyond[:1])
    (tmp_path / "best_cost.dc_lines.csv").unlink()
    with pytest.warns(InputWarning, match="no setpoints of the DC lines"):
        assert not check(ppc, tmp_path / "best_cost.csv").feasible


@pytest.mark.slow
def test_a_front_along_a_curved_limit_is_whole_and_optimal():
    ppc = networks.congested()
    case = networks.with_emission(ppc)
    result = solve(case)
    assert len(result.front) > 150
    for row in range(0, len(result.run), 10):
        oracle.assert_row_holds(ppc, result.solution(row))
    for price in (0, 20, 40, 80, 1000):
        priced = networks.congested()
        priced["gencost"][:, 4:6] += [[price * u["emission"][k] for k in ("gamma", "beta")] for u in case["units"]]
        assert (result.front @ [1, price]).min() == pytest.approx(oracle.lowest_cost(priced), rel=1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_the_moves_alone_reach_the_optimum():
    ppc = networks.congested()
    problem = kernels.make_problem(ppc)
    algorithm, params = kernels.make_algorithm("memetic", problem)
    keys, step = jax.random.split(jax.random.key(0), 9), jax.jit(algorithm.step)
    state = jax.jit(algorithm.init)(keys[0], problem, params)
    for key in keys[1:]:
        state = step(key, problem, params, state)
    members = algorithm.result(state)
    assert members.feasible.all()
    assert members.objectives[0, 0] == pytest.approx(oracle.lowest_cost(ppc), rel=1e-5)


@pytest.mark.slow
def test_moves_in_a_float32_program_are_mapped_after_they_are_traced():
    problem = kernels.make_problem(networks.congested(), np.float32)
    algorithm, params = kernels.make_algorithm("memetic", problem)

    @jax.jit
    def best_after_a_step(key):
        return algorithm.result(algorithm.step(key, problem, params, algorithm.init(key, problem, params)))

    members = jax.jit(jax.vmap(best_after_a_step))(jax.random.split(jax.random.key(0)))
    assert members.feasible.all()
    np.testing.assert_allclose(members.objectives, oracle.lowest_cost(networks.congested()), rtol=1e-3)


def test_float32_keeps_the_optimum():
    ppc = networks.congested()
    best = solve(ppc, precision="float32", **STARTS_ALONE).best_cost()
    assert best.cost == pytest.approx(oracle.lowest_cost(ppc), rel=1e-6)
    oracle.assert_row_holds(ppc, best)


@pytest.mark.slow
def test_each_demand_of_a_sweep_has_its_own_start():
    scales = [0.7, 1.0, 1.15]
    swept = sweep(networks.congested(), grid={"demand_scale": scales}, **STARTS_ALONE)
    for scale, cost in zip(scales, swept.table["min_cost"], strict=True):
        ppc = networks.congested()
        ppc["bus"][:, 2:4] *= scale
        assert cost == pytest.approx(oracle.lowest_cost(ppc), rel=1e-6)


def test_an_infeasible_network_names_the_limit_and_the_miss(tmp_path):
    """Bus 2 takes 260 MW and 70 MVAr, which are 269.3 MVA, through one branch."""
    ppc = networks.congested()
    ppc["branch"][3, 10], ppc["branch"][0, 5] = 0, 250
    assert not solve(ppc, out=tmp_path, **STARTS_ALONE).feasible
    result = load_result(tmp_path)
    (missed,) = result.summary["missed"]
    assert (missed["constraint"], missed["unit"], missed["measure"]) == ("rating", "branch 1-2", "MVA")
    assert 19.3 < missed["size"] < 27  # and the branch's own losses
    assert f"  rating of branch 1-2, by {missed['size']:.4g} MVA" in alert_lines(result)


def test_check_finds_the_flow_where_the_files_voltages_are_of_no_use():
    ppc = networks.congested()
    best = solve(ppc, **STARTS_ALONE).best_cost()
    ppc["bus"][1, 7], ppc["bus"][1:, 8] = 0.05, (170, -120, 90, 200)
    assert check(ppc, best).feasible


@pytest.mark.parametrize("name", ["congested", "pinned", "dispatchable_load", "piecewise", "dc_lines", 4, 5])
@pytest.mark.slow(keep=2)
def test_the_bound_is_below_a_feasible_point(name):
    ppc = getattr(networks, name)() if isinstance(name, str) else networks.random_network(name, 12)
    if name == 5:  # parallel branches that face each other, limits on one side, and no reactive limits
        ppc["branch"] = np.r_[ppc["branch"], ppc["branch"][:4, [1, 0, *range(2, 13)]]]
        ppc["branch"][:, 11:13], ppc["branch"][-4:, 11], ppc["gen"][:, 3:5] = (-360, 360), -1, (1e9, -1e9)
    best = (
        solve(ppc, bounds=False, **STARTS_ALONE).best_cost().cost
        if name in ("piecewise", "dc_lines")
        else oracle.lowest_cost(ppc)
    )
    assert 0.6 * best < bound(ppc).cost <= best  # a mesh without limits on its angles has a wide gap


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_tight_on_a_tree_where_the_cone_is_exact(seed):
    ppc = networks.random_network(seed, 12)
    ppc["branch"] = ppc["branch"][:11]
    ppc["branch"][:, 5], ppc["branch"][:, 11:13] = 200, (-20, 20)
    assert 0 <= 1 - bound(ppc).cost / oracle.lowest_cost(ppc) < 1e-4


def test_branching_closes_in_on_valve_points_zones_and_renewables():
    first, later = (bound("ieee30", seconds) for seconds in (None, 60))
    assert 0.98 * 893.024 < first.cost < later.cost < 893.024
    assert later.cost > 0.999 * 893.024
