"""Sweeps of optimal power flows: one batch, with prices, and with Ipopt behind it."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client, Scheduler, SpecCluster, Worker

from jaxdispatch import InputError, Interrupted, load_case, load_sweep, solve, sweep
from jaxdispatch.reports.wording import sweep_lines
from jaxdispatch.runs import row_batches
from jaxdispatch.solvers.interior_point import method
from tests import networks, oracle

LOADS = networks.congested()["bus"][:, 2] * np.random.default_rng(0).uniform(0.7, 1.05, (8, 5))


@pytest.fixture(autouse=True)
def two_flows_for_a_core(monkeypatch):
    monkeypatch.setattr("jaxdispatch.runs.plan._MOST_FLOWS", 2)


def optimum_at(loads):
    ppc = networks.congested()
    ppc["bus"][1:4, 3] *= loads[1:4] / ppc["bus"][1:4, 2]
    ppc["bus"][:, 2] = loads
    return oracle.optimum(ppc)


def test_each_row_has_pypowers_cost_and_prices_and_the_hopeless_have_none(tmp_path):
    """The fleet cannot serve the second scenario, nor the branches the third."""
    loads = LOADS * np.array([1, 9, 1, 1, 1, 1, 1, 1])[:, None]
    loads[2, 1] = 900
    sweep(networks.congested(), scenarios=loads, out=tmp_path, keep_prices=True)
    swept = load_sweep(tmp_path)
    assert swept.summary["status"] == ["feasible", "impossible", "infeasible", *["feasible"] * 5]
    assert np.isnan(swept.prices[1:3]).all()
    assert swept.summary["ipopt_fallbacks"] == 1
    assert "Optima that the batched solver gave up and passed to Ipopt: 1." in sweep_lines(swept)
    for row in (0, 3, 7):
        expected = optimum_at(loads[row])
        assert swept.table["min_cost"][row] == pytest.approx(expected["f"], rel=1e-6)
        np.testing.assert_allclose(swept.prices[row, 0], expected["bus"][:, 13], rtol=1e-4)


def test_a_stopped_sweep_goes_on_from_an_array_on_disk(tmp_path):
    np.save(tmp_path / "loads.npy", LOADS)
    options = {"out": tmp_path / "out", "keep_prices": True}
    with pytest.raises(Interrupted) as stopped:
        sweep(networks.congested(), scenarios=LOADS, progress=lambda _: os.kill(os.getpid(), signal.SIGINT), **options)
    part, whole = stopped.value.result.prices, sweep(networks.congested(), scenarios=tmp_path / "loads.npy", **options)
    assert (len(part), whole.summary["complete"]) == (4, True)
    np.testing.assert_array_equal(whole.prices[:4], part)
    assert whole.table["min_cost"][7] == pytest.approx(optimum_at(LOADS[7])["f"], rel=1e-6)


@pytest.mark.slow
def test_a_cluster_gives_the_local_prices(tmp_path):
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker = {"cls": Worker, "options": local | {"nthreads": 1, "local_directory": tmp_path}}
    scheduler = {"cls": Scheduler, "options": local | {"port": 0}}
    with SpecCluster({0: worker}, scheduler) as cluster, Client(cluster.scheduler_address) as client:
        remote = sweep(networks.congested(), scenarios=LOADS, scheduler=client, keep_prices=True)
    np.testing.assert_array_equal(remote.prices, sweep(networks.congested(), scenarios=LOADS, keep_prices=True).prices)


@pytest.mark.slow
def test_swept_figures_are_lanes_too():
    name = load_case(networks.congested()).unit_names[1]
    grid = {f"{name}.b": [15, 33], f"{name}.p_max": [200, 420]}
    swept = sweep(networks.congested(), grid=grid, runs=2)
    assert swept.summary["ipopt_fallbacks"] == 0
    for linear, most, cost in zip(*(swept.table[key] for key in (*grid, "min_cost")), strict=True):
        ppc = networks.congested()
        ppc["gencost"][1, 5], ppc["gen"][1, 8] = linear, most
        assert cost == pytest.approx(oracle.lowest_cost(ppc), rel=1e-6)


@pytest.mark.slow
def test_ipopt_answers_where_the_batched_solver_gives_up(monkeypatch):
    monkeypatch.setattr(method, "_MOST_ITERATIONS", 2)
    monkeypatch.setattr(row_batches, "_program", row_batches._program.__wrapped__)
    monkeypatch.setattr(row_batches, "trace_file", lambda request: None)
    swept, expected = sweep(networks.congested(), scenarios=LOADS[:2], keep_prices=True), optimum_at(LOADS[1])
    assert swept.summary["ipopt_fallbacks"] == 2
    assert swept.table["min_cost"][1] == pytest.approx(expected["f"], rel=1e-6)
    np.testing.assert_allclose(swept.prices[1, 0], expected["bus"][:, 13], rtol=1e-4)


@pytest.mark.slow
def test_ipopt_is_not_imported_when_all_converge():
    assert solve(networks.congested()).summary["ipopt_fallbacks"] == 0
    script = "import sys, jaxdispatch; from tests import networks; jaxdispatch.configure(); "
    script += (
        "jaxdispatch.sweep(networks.congested(), grid={'demand_scale': [0.99, 1]}); sys.exit('casadi' in sys.modules)"
    )
    root = os.path.dirname(os.path.dirname(networks.__file__))
    assert subprocess.run([sys.executable, "-c", script], cwd=root, check=False).returncode == 0


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("deed5", {}, "a case with a network"),
        ("ieee30", {"algorithm": "nsga2"}, "nsga2 finds no prices"),
        ("ieee30", {"extra_constraints": {"low": lambda s: s.loss_mw - 5}}, "extra constraints"),
    ],
)
def test_prices_that_cannot_be_had_are_refused(case, options, message):
    with pytest.raises(InputError, match=message):
        sweep(case, grid={"demand_scale": [0.9, 1]}, keep_prices=True, **options)


@pytest.mark.parametrize(
    ("content", "message"), [(np.ones(5), "a row for each scenario"), (np.array([[None]]), "cannot be read")]
)
def test_a_bad_array_of_scenarios_is_named(content, message, tmp_path):
    np.save(tmp_path / "loads.npy", content)
    with pytest.raises(InputError, match=f"loads.npy: .*{message}"):
        sweep(networks.congested(), scenarios=tmp_path / "loads.npy")
