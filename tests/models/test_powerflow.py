import jax
import numpy as np
import pytest
from pypower import api as pypower

from jaxdispatch import load_case
from jaxdispatch.models.fleet import fleet_of, objectives
from jaxdispatch.models.network import power_flow as powerflow
from jaxdispatch.models.network.blocks import Factors
from jaxdispatch.models.network.domains import cut_network
from jaxdispatch.models.network.grid import grid_of
from jaxdispatch.models.network.power_flow import power_flow
from tests import networks, oracle, plain

pytestmark = pytest.mark.usefixtures("x64")
flow_of = jax.jit(power_flow)
PUBLISHED = plain.data("ieee30_published_points")


def awkward_case():
    """A phase shifter, gaps in the numbers, shared buses, a generator on a load bus, and equipment out of service."""
    ppc = pypower.case14()
    bus, gen, branch = (np.array(ppc[name], float) for name in ("bus", "gen", "branch"))
    branch[7, 8:10], branch[4, 10], bus[3, 4], branch[:5, 5] = (0.97, 6.0), 0, 3.0, 0
    gen = np.r_[gen, gen[[0, 1, 2, 2]]]
    gen[5:, 1], gen[6, 3:5], gen[7, 7], gen[8, [0, 2]] = (20, 15, 50, 8), (90, -10), 0, (12, 4)
    bus = np.r_[bus, [[15, 4, *bus[-1, 2:]]]]
    branch = np.r_[branch, [[14, 15, *branch[-1, 2:]]]]
    bus[:, 0], gen[:, 0], branch[:, :2] = 7 * bus[:, 0] + 3, 7 * gen[:, 0] + 3, 7 * branch[:, :2] + 3
    return ppc | {"bus": bus[::-1], "gen": gen, "branch": branch, "gencost": ppc["gencost"][[0] * 9]}


@pytest.mark.parametrize("name", ["case14", "case30", "case57", "case118", "case300", "awkward", "no slack"])
@pytest.mark.slow(keep=3)
def test_flow_matches_pypower(name, tmp_path):
    ppc = {"awkward": awkward_case, "no slack": networks.slack_without_a_generator}.get(name) or getattr(pypower, name)
    ppc = ppc()
    ppc["gen"] = np.array(ppc["gen"], float)
    (tmp_path / "case.m").write_text(oracle.matpower_text(ppc))
    grid = grid_of(load_case(tmp_path / "case.m"))
    # Away from the file's own point, at which the iteration starts.
    ppc["gen"][:, 1] *= np.random.default_rng(0).uniform(0.97, 1.03, len(ppc["gen"]))
    ppc["gen"][:, 5] += 0.01 * np.sin(ppc["gen"][:, 0])
    running = ppc["gen"][:, 7] > 0
    flow, expected = flow_of(grid, ppc["gen"][running, 1], ppc["gen"][running, 5]), oracle.solved(ppc)
    bus, branch = expected["bus"][expected["bus"][:, 1] != 4], expected["branch"]
    branch = branch[(branch[:, 10] > 0) & np.isin(branch[:, 1], bus[:, 0])]
    np.testing.assert_allclose(flow.bus_voltage_pu, bus[:, 7], atol=1e-7, rtol=0)
    np.testing.assert_allclose(flow.bus_angle_rad, np.radians(bus[:, 8]), atol=1e-7, rtol=0)
    np.testing.assert_allclose(np.c_[flow.power_mw, flow.q_mvar], expected["gen"][running, 1:3], atol=1e-4)
    np.testing.assert_allclose(flow.branch_mva, np.hypot(branch[:, [13, 15]], branch[:, [14, 16]]).T.ravel(), atol=1e-4)
    assert flow.loss_mw == pytest.approx(branch[:, [13, 15]].sum(), abs=1e-4)


@pytest.mark.parametrize("point", PUBLISHED["points"], ids=lambda point: point["id"])
def test_published_point(point):
    case, (tg2, tg3, wind, solar, hybrid, *voltage) = load_case("ieee30"), point["controls"]
    flow = flow_of(grid_of(case), np.array([0, tg2, wind, tg3, solar, hybrid]), np.array(voltage))
    cost, emission = jax.jit(objectives)(fleet_of(case), flow.power_mw[None])
    found = {
        "slack_p": flow.power_mw[0],
        "q": [flow.q_mvar[case.unit_names.index(name)] for name in PUBLISHED["q_order"]],
        "loss": flow.loss_mw,
        "vd": flow.voltage_deviation_pu,
        "cost": cost,
        "emission": emission,
    }
    misprints = {"p3_t11_nsga2_compromise": {"emission": 0.5307}}
    printed = point["printed"] | misprints.get(point["id"], {})
    for name, tolerance in PUBLISHED["tolerances"].items():
        if printed[name] is not None:
            np.testing.assert_allclose(found[name], printed[name], atol=tolerance, rtol=0, err_msg=name)


def test_newton_catches_what_the_chord_misses_and_failures_disturb_no_other():
    case = load_case("ieee30")
    grid, power, voltage = grid_of(case), np.tile([0, 60.0, 50, 20, 20, 15], (4, 1)), np.full((4, 6), 1.04)
    power[1, 4], power[2, 1] = 1e4, np.nan
    good = flow_of(grid, power, voltage)
    assert good.converged.tolist() == [True, False, False, True]
    assert np.isnan(good.bus_voltage_pu[1:3]).all()
    expected = oracle.resolve(case.to_dict(), power[0], voltage[0])["bus"][:, 7]
    for flow in (good, flow_of(grid._replace(chord=Factors(-grid.chord.core)), power, voltage)):
        np.testing.assert_allclose(flow.bus_voltage_pu[::3], [expected] * 2, atol=1e-8)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), (np.float32, 1e-3)])
@pytest.mark.slow
def test_the_sparse_chord_converges_without_newton(dtype, error, tmp_path, monkeypatch):
    monkeypatch.setattr(powerflow, "_NEWTON_ROUNDS", 0)
    ppc = pypower.case118()
    (tmp_path / "case.m").write_text(oracle.matpower_text(ppc))
    grid = grid_of(load_case(tmp_path / "case.m"))
    assert grid.layout is not None
    ppc["gen"][:, 1] *= np.random.default_rng(0).uniform(0.9, 1.1, len(ppc["gen"]))
    flow = jax.jit(lambda *given: power_flow(*given))(grid, *ppc["gen"][:, [1, 5]].T.astype(dtype))
    np.testing.assert_allclose(flow.bus_angle_rad, np.radians(oracle.solved(ppc)["bus"][:, 8]), atol=error, rtol=0)


def test_implicit_gradients_match_differences_and_survive_a_failed_point():
    grid = grid_of(load_case("ieee30"))

    @jax.jit
    def total(x):
        flow = power_flow(grid, x[:6] * np.array([[1], [1e3]]), x[6:12], x[12])
        return (flow.loss_mw + flow.q_mvar[:, 2] + flow.branch_mva[:, 4] + flow.bus_angle_rad[:, 29])[0]

    x = np.r_[0, 60, 50, 20, 20, 15, np.linspace(1.02, 1.06, 6), 1]
    differences = [(total(x + step) - total(x - step)) / 2e-4 for step in 1e-4 * np.eye(13)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(x), differences, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_newton_and_its_gradients_by_domains_match_pypower():
    ppc = networks.random_network(0, 130)
    grid = grid_of(load_case(ppc))
    useless = grid._replace(chord=jax.tree.map(np.zeros_like, grid.chord))
    power, voltage = 1.05 * ppc["gen"][:, 1], 1.02 + 0.005 * np.sin(ppc["gen"][:, 0])

    def expected(power):
        ppc["gen"][:, 1], ppc["gen"][:, 5] = power, voltage
        return oracle.solved(ppc)["branch"][:, [13, 15]].sum()

    loss, slopes = jax.jit(jax.value_and_grad(lambda power: power_flow(useless, power, voltage).loss_mw))(power)
    change = np.random.default_rng(0).normal(0, 1e-2, len(power))
    assert loss == pytest.approx(expected(power), abs=1e-6)
    assert 2 * slopes @ change == pytest.approx(expected(power + change) - expected(power - change), rel=1e-4)


@pytest.mark.parametrize("shape", ["star", "chain", "dense", "random"])
def test_domains_touch_only_through_their_borders(shape):
    rng, bus = np.random.default_rng(0), np.arange(1, 200)
    more = {"dense": 4000, "random": 80}.get(shape, 0)
    near = np.r_[bus, rng.integers(0, 200, more)]
    far = np.r_[0 * bus if shape == "star" else bus - 1, rng.integers(0, 200, more)]
    near, far = np.r_[near, far], np.r_[far, near]
    cut = cut_network(200, near, far)
    assert sorted([*cut.inside[cut.inside < 200], *cut.separator]) == list(range(200))
    assert shape == "dense" or len(cut.separator) < 60
    for inside, border in zip(cut.inside, cut.border, strict=True):
        assert set(far[np.isin(near, inside)]) - set(inside) == set(border) - {200} <= set(cut.separator)
