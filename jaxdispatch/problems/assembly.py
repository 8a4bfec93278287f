"""From a case to its problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdispatch.cases.schema import Case
from jaxdispatch.models.commitment import rules_of
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.models.grid import grid_of
from jaxdispatch.models.limits import limits_of, ranges_of
from jaxdispatch.models.plants import Sampling
from jaxdispatch.problems.commitment.counters import counters_of
from jaxdispatch.problems.commitment.problem import CommitmentProblem
from jaxdispatch.problems.dispatch.problem import DispatchProblem
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.problems.network.problem import NetworkProblem, controls_of, security_of


def sampling_of(settings: Mapping[str, Any]) -> Sampling | None:
    if settings.get("expectation") != "histogram":
        return None
    return Sampling(*(settings[f"histogram_{name}"] for name in Sampling._fields))


def problem_of(case: Case, settings: Mapping[str, Any]) -> FleetProblem:
    """The problem to search, with float64 NumPy leaves, under resolved settings."""
    fleet = fleet_of(case, sampling_of(settings), table=True)
    scale = np.array(settings["demand_scale"])
    if case.kind == "network":
        parts = grid_of(case), controls_of(case), security_of(case), ranges_of(case)
        return NetworkProblem(fleet, scale, *parts, caution=np.array(1.0))
    demand = np.array(case.demand_mw)
    if case.kind == "commitment":
        rules = rules_of(case)
        return CommitmentProblem(fleet, scale, rules, counters_of(rules, case.periods), demand)
    rounds = np.array(settings["repair_rounds"], np.int32)
    return DispatchProblem(fleet, scale, limits_of(case), demand, rounds, settings["repair"])
