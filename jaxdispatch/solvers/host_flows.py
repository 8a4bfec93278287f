"""Optimal power flows of one small network by Ipopt, which has its answer long before a batch is compiled."""

from typing import Any

import numpy as np

from jaxdispatch.models.network.equations import flow_at, wanted_injections
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.problems.network import NetworkProblem
from jaxdispatch.schema.case import Case
from jaxdispatch.solvers.ipopt import IpoptFlow

_COST = np.array([1.0, 0.0])


def cheapest_flow(case: Case, problem: NetworkProblem, demand: np.ndarray, starts: int) -> dict[str, np.ndarray] | None:
    """The arrays of solutions.npz for the best of the local optima from so many starts; None if Ipopt finds none."""
    grid = problem.searched_grid
    solver = IpoptFlow(case, grid, problem.searched_fleet)
    load = demand / grid.base_mva
    points = (solver.solve(_COST, load, attempt) for attempt in range(starts))
    optima = [point for point in points if point.feasible and np.isfinite(point.price).all()]
    if not optima:
        return None
    best = min(optima, key=lambda point: point.objectives[0])
    power: Any = np.reshape(best.power_mw, (problem.periods, -1)).T
    polar: Any = np.moveaxis(np.reshape(best.polar, (problem.periods, 3, -1)), 0, -1)
    wanted = wanted_injections(np, grid, power, load.reshape(problem.periods, -1).T)
    converged: Any = np.ones(problem.periods, bool)
    flow = flow_at(np, grid, power, wanted, polar, converged)
    arrays = problem.flow_arrays(np, flow, PeriodLanes(problem.periods, 1), flow.bus_voltage_pu[grid.feeds.bus])
    return {name: values[0] for name, values in arrays.items() if name != "branch_mva"}
