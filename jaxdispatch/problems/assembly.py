"""From a case to its problem."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdispatch.cases.network import network_as
from jaxdispatch.cases.schema import Case
from jaxdispatch.models.commitment import rules_of
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.models.limits import limits_of
from jaxdispatch.models.plants import Sampling
from jaxdispatch.problems.commitment.counters import counters_of
from jaxdispatch.problems.commitment.problem import CommitmentProblem
from jaxdispatch.problems.dispatch.problem import DispatchProblem
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.problems.network.problem import NetworkProblem, network_problem

if TYPE_CHECKING:
    from jaxdispatch.problems.network.starts import Starts


def sampling_of(settings: Mapping[str, Any]) -> Sampling | None:
    if settings.get("expectation") != "histogram":
        return None
    return Sampling(*(settings[f"histogram_{name}"] for name in Sampling._fields))


def problem_of(case: Case, settings: Mapping[str, Any], as_filed: bool = False) -> FleetProblem:
    """The problem to search, with float64 NumPy leaves, under resolved settings."""
    scale = np.array(settings["demand_scale"])
    if case.kind == "network":
        return network_problem(case, network_as(case, as_filed), sampling_of(settings), scale)
    fleet, demand = fleet_of(case, sampling_of(settings), table=True), np.array(case.demand_mw)
    if case.kind == "commitment":
        rules = rules_of(case)
        return CommitmentProblem(fleet, scale, rules, counters_of(rules, case.periods), demand)
    rounds = np.array(settings["repair_rounds"], np.int32)
    return DispatchProblem(fleet, scale, limits_of(case), demand, rounds, settings["repair"])


def starts_of(case: Case, settings: Mapping[str, Any], problem: FleetProblem, as_filed: bool) -> "Starts | None":
    """What supplies the algorithm's guesses from the host, if anything does."""
    if not (isinstance(problem, NetworkProblem) and "guesses" in settings):
        return None
    from jaxdispatch.problems.network.starts import Starts  # only this needs Ipopt

    return Starts(case, network_as(case, as_filed), problem, settings["guesses"])
