"""The optimal power flow as a kernel: beside PYPOWER, Ipopt and finite differences."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdispatch import InputError, InputWarning, check, kernels, load_case
from jaxdispatch.platforms import Target
from jaxdispatch.solvers.interior_point.queue import solved
from jaxdispatch.solvers.ipopt import IpoptFlow
from jaxdispatch.solvers.optimum.flow_formulation import Lanes, formulated
from jaxdispatch.solvers.optimum.kernel import optima
from tests import networks, oracle

pytestmark = pytest.mark.usefixtures("x64")


def loads_of(case):
    return np.array(load_case(case).network.bus)[None, :, 2]


def as_solution(best, row):
    arrays = {name: np.array(getattr(best, name)[row]) for name in ("q_mvar", "bus_voltage_pu", "bus_angle_rad")}
    return SimpleNamespace(power_mw=np.array(best.power_mw[row]), network={name: a[0] for name, a in arrays.items()})


@pytest.mark.slow
def test_scattered_loads_have_pypowers_costs_and_prices_and_failures_disturb_no_other():
    """There are more scenarios than lanes, so some take the lanes of others."""
    ppc = networks.random_network(0, 24)
    factors = np.random.default_rng(0).uniform(0.8, 1.1, (2, 10, 1, 24))
    factors[0, 1], factors[0, 2, 0, 3] = 3, np.nan
    best = kernels.optimal_dispatch(kernels.make_problem(ppc), factors * loads_of(ppc))
    assert np.argwhere(~best.converged).tolist() == [[0, 1], [0, 2]]
    assert all(np.isnan(field[0, 1:3]).all() for field in best if field is not best.converged)
    for row in ((0, 0), (0, 3), (1, 9)):
        own = ppc | {"bus": ppc["bus"].copy()}
        own["bus"][:, 2:4] *= factors[row].T
        expected, solution = oracle.optimum(own), as_solution(best, row)
        assert best.objectives[row] == pytest.approx(expected["f"], rel=1e-6)
        np.testing.assert_allclose(best.price[row][0], expected["bus"][:, 13], rtol=1e-3)
        oracle.assert_row_holds(own, solution, tolerance=1e-6)
        voltage = solution.network["bus_voltage_pu"][None, ppc["gen"][:, 0].astype(int) - 1]
        assert check(own, solution.power_mw, voltage_pu=voltage).feasible


def everything():
    """DC lines, points, emission, a dispatchable load, a pinned unit, half hours, a loop, and a bus out of service."""
    ppc = networks.dc_lines()
    ppc["gen"] = networks.dispatchable_load()["gen"]
    ppc["gencost"] = np.r_[networks.piecewise()["gencost"], [[2, 0, 0, 3, 0.02, 36] + [0] * 6]]
    ppc["gen"][2, 8:10], ppc["gencost"][0, 4], ppc["bus"][1, 4:6] = 90, 0.03, (3, 12)
    ppc["bus"] = np.insert(ppc["bus"], 2, [9, 4, 7, 1, 0, 0, 1, 1, 0, 220, 1, 1.08, 0.92], 0)
    ppc["branch"] = np.r_[ppc["branch"], [[2, 2, 0.05, 0.9, 0, 0, 0, 0, 0.95, 3, 1, -30, 30]]]
    return networks.with_emission(ppc) | {"period_hours": 0.5}


@pytest.mark.slow
def test_all_features_together_have_ipopts_optimum():
    case, weights = load_case(everything()), np.array([[1, 0], [1, 25], [1e-3, 1]])
    problem = kernels.make_problem(case)
    best, host = kernels.optimal_dispatch(problem, loads_of(case), weights), jax.device_get(problem)
    ipopt = IpoptFlow(case, host.searched_grid, host.searched_fleet)
    for row, weight in enumerate(weights):
        expected = ipopt.solve(weight, host.searched_grid.load)
        assert best.objectives[row] @ weight == pytest.approx(expected.objectives @ weight, rel=1e-6)
        np.testing.assert_allclose(best.price[row, 0], np.insert(expected.price, 2, 0) / 0.5, rtol=1e-3)
    assert (best.power_mw[:, 0, 2] == 90).all()


def assert_gradient_matches_differences(function, x, steps):
    """All the differences are one batch, so this also tests `vmap` over the problem's figures."""
    shifts = np.diag(steps)
    above, below = jax.jit(jax.vmap(function))(np.r_[x + shifts, x - shifts]).reshape(2, len(x), -1)
    expected = (above - below).T / 2
    found = jax.jit(jax.jacrev(function))(x) * np.array(steps)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3 * np.abs(theirs).max())
    return found


@pytest.mark.slow
def test_gradients_in_demand_weights_and_figures_match_differences():
    case = everything()
    problem, loads = kernels.make_problem(case), loads_of(case)
    curves, security, grid = problem.fleet.curves, problem.security, problem.searched_grid

    def answers(x):
        fleet = problem.fleet._replace(
            curves=curves._replace(
                b=curves.b.at[0].add(x[3]),
                p_min=curves.p_min.at[2].add(x[4]),
                p_max=curves.p_max.at[2].add(x[4]),
                knots=curves.knots + x[5],
            )
        )
        ends = grid.ends._replace(direct=grid.ends.direct * (1 + x[7]), mutual=grid.ends.mutual * (1 + x[7]))
        own = replace(
            problem,
            fleet=fleet,
            security=security._replace(high=security.high.at[security.ratings].add(x[6])),
            freed_grid=grid._replace(ends=ends),
        )
        demand = jnp.array(loads).at[0, [1, 4]].add(x[:2])
        best = kernels.optimal_dispatch(own, demand, jnp.stack([1, 5 + x[2]]))
        return jnp.r_[best.objectives, best.power_mw[0, 0], best.price[0, 1]]

    found = assert_gradient_matches_differences(answers, np.zeros(8), [0.1, 0.1, 0.02, 0.02, 0.1, 0.1, 1e-3, 1e-3])
    assert (np.abs(found[0]) > 1e-3).all()


def test_a_price_is_the_slope_of_the_cost_and_a_failed_scenario_has_no_gradient():
    ppc = networks.congested()
    problem, demand = kernels.make_problem(ppc), loads_of(ppc) * np.array([1, 9, np.nan])[:, None, None]

    def total(demand, linear):
        own = replace(problem, fleet=problem.fleet._replace(curves=problem.fleet.curves._replace(b=linear)))
        best = kernels.optimal_dispatch(own, demand, demand_mvar=ppc["bus"][None, :, 3])
        return jnp.nansum(best.objectives), best

    (by_demand, by_linear), best = jax.jit(jax.grad(total, (0, 1), has_aux=True))(demand, problem.fleet.curves.b)
    np.testing.assert_allclose(by_demand, np.nan_to_num(best.price), rtol=1e-5)
    np.testing.assert_allclose(by_linear, best.power_mw[0, 0], atol=1e-2)


@pytest.mark.slow
def test_renewables_have_their_exact_expected_costs():
    case = load_case("ieee30").to_dict()
    for unit in case["units"]:
        unit["cost"] = {name: value for name, value in unit["cost"].items() if name not in "de"}
        unit.pop("prohibited_zones", None)
    problem, loads = kernels.make_problem(case), loads_of(case)
    best, host = kernels.optimal_dispatch(kernels.make_problem("ieee30"), loads), jax.device_get(problem)
    expected = IpoptFlow(load_case(case), host.grid, host.fleet).solve(np.array([1.0, 0]), host.grid.load)
    theirs, ours = kernels.objectives(problem.fleet, np.array([expected.power_mw[None], best.power_mw]))
    np.testing.assert_allclose(best.objectives, ours, rtol=1e-12)
    assert 0 <= 1 - ours[0] / theirs[0] < 1e-5

    def outputs(x):
        wind, *others = problem.fleet.plants
        wind = wind._replace(reserve=wind.reserve + x[0], wind=wind.wind._replace(weibull_scale=9 + x[1:2, None]))
        return kernels.optimal_dispatch(replace(problem, fleet=problem.fleet._replace(plants=(wind, *others))), loads)[
            1
        ]

    assert_gradient_matches_differences(outputs, np.zeros(2), [1e-2, 1e-2])


@pytest.mark.slow
def test_a_concave_cost_lies_on_its_chord():
    ppc, chord = networks.congested(), networks.congested()
    ppc["gencost"][1, 4], chord["gencost"][1, 5] = -0.01, 33 - 0.01 * 420
    best = kernels.optimal_dispatch(kernels.make_problem(ppc), loads_of(chord))
    assert best.objectives[0] == pytest.approx(oracle.lowest_cost(chord), rel=1e-6)


def test_the_form_for_a_gpu_gives_the_same_answer():
    ppc = networks.congested()
    problem = kernels.make_problem(ppc)
    with Target("gpu").tracing():
        best = jax.jit(lambda *given: optima(*given, None))(problem, loads_of(ppc), np.array([1.0, 0]))
    assert best.objectives[0] == pytest.approx(oracle.lowest_cost(ppc), rel=1e-6)


def test_an_infeasible_scenario_is_given_up_early():
    """The fleet could serve these loads, but the branches cannot carry them."""
    problem = kernels.make_problem(networks.congested())
    fleet, demand = problem.fleet, problem.demand_mw[:, None] * np.linspace(1.7, 1.95, 6)

    def outcome():
        lanes = Lanes(
            demand, np.ones((1, 1)), fleet.curves.p_min[:, None], fleet.curves.p_max[:, None], np.zeros((1, 4, 1))
        )
        return solved(formulated(problem, fleet, lanes, clearance=0.0).model)

    with Target("cpu").tracing():
        found = jax.jit(outcome)()
    assert not found.converged.any()
    assert found.iterations.max() < 40


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"demand_mw": np.ones(5)}, r"demand_mw is \[..., 1 period, 5 buses\]"),
        ({"demand_mw": np.ones((2, 5))}, "1 period"),
        ({"demand_mvar": np.ones((1, 4))}, "demand_mvar is"),
        ({"weights": (1,)}, r"weights is \[..., 2\]"),
        ({"weights": (1, -2)}, "0 or more, not -2"),
        ({"problem": "uc10"}, "with no commitment"),
        ({"problem": "deed5"}, r"demand_mw is \[..., 24 periods\]"),
        ({"problem": "deed5", "demand_mvar": np.ones(24)}, "for a case with a network"),
        ({"demand_mw": np.ones((0, 1, 5))}, "the batch is empty"),
        ({"demand_mw": np.ones((3, 1, 5)), "weights": np.ones((2, 2))}, "do not broadcast"),
        ({"dtype": np.float32}, "needs float64"),
    ],
)
def test_bad_arguments_are_named(change, message):
    given = {"problem": networks.congested(), "dtype": float, "demand_mw": np.ones((1, 5))} | change
    with pytest.raises(InputError, match=message):
        kernels.optimal_dispatch(kernels.make_problem(given.pop("problem"), given.pop("dtype")), **given)


def test_a_weight_without_emission_data_is_not_ignored_in_silence():
    ppc = networks.congested()
    with pytest.warns(InputWarning, match="no emission data"):
        kernels.optimal_dispatch(kernels.make_problem(ppc), loads_of(ppc), (1, 5))
