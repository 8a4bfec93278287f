import numpy as np
import pytest

from jaxdispatch import bound
from jaxdispatch.solvers.milp.highs import Effort, Solver
from jaxdispatch.statement.programme import Programme


def packing(effort, largest=1.0):
    rng, model = np.random.default_rng(0), Programme(2)
    x = model.variables(np.ones((1, 60), bool), 0, 1, -rng.random((2, 1, 60)))
    model.rows([(x.repeat(40, 0), largest * rng.random((40, 60)))], -np.inf, 5, summed=True)
    return Solver(model, model.tables(np.ones(2)), effort)


def test_each_solve_has_its_own_time():
    solver, rng = packing(Effort(gap=0, nodes=1, seconds=0.5)), np.random.default_rng(1)
    while solver._highs.getRunTime() < 0.7:
        solver.weigh(rng.normal(size=2))
        assert solver.solve() is not None and solver.is_optimal


def test_a_stop_for_time_is_reported():
    stops = []
    solver = packing(Effort(gap=0, nodes=1, seconds=0, on_timeout=lambda: stops.append(1)))
    solver.solve()
    assert stops and not solver.is_optimal


def test_a_programme_whose_rows_were_refused_has_no_answer():
    solver = packing(Effort(gap=0, nodes=1, seconds=60), largest=1e18)
    assert solver.solve() is None and not solver.is_infeasible


def test_a_network_bound_says_that_clarabel_was_stopped(monkeypatch):
    usual = bound("ieee30").cost
    monkeypatch.setattr("jaxdispatch.proofs.network_lagrangian._MOST_SECONDS", 0.0)
    with pytest.warns(RuntimeWarning, match="Clarabel was stopped"):
        assert bound("ieee30").cost < usual
