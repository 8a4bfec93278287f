"""From a case to its problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdispatch.cases.schema import Case
from jaxdispatch.models.commitment import rules_of
from jaxdispatch.models.fleet import Fleet, fleet_of
from jaxdispatch.models.grid import grid_of
from jaxdispatch.models.limits import limits_of, ranges_of
from jaxdispatch.models.plants import Sampling
from jaxdispatch.problems.commitment.counters import counters_of
from jaxdispatch.problems.commitment.problem import CommitmentProblem
from jaxdispatch.problems.dispatch.problem import DispatchProblem
from jaxdispatch.problems.network.problem import NetworkProblem, controls_of, security_of

CaseProblem = DispatchProblem | NetworkProblem | CommitmentProblem


def sampling_of(settings: Mapping[str, Any]) -> Sampling | None:
    if settings.get("expectation") != "histogram":
        return None
    return Sampling(*(settings[f"histogram_{name}"] for name in Sampling._fields))


def problem_of(case: Case, settings: Mapping[str, Any]) -> CaseProblem:
    """The problem to search, with float64 NumPy leaves, under resolved settings."""
    fleet = fleet_of(case, sampling_of(settings), table=True)
    scale: Any = np.array(settings["demand_scale"])
    if case.kind == "network":
        caution: Any = np.array(1.0)
        return NetworkProblem(
            fleet, grid_of(case), controls_of(case), security_of(case), ranges_of(case), scale, caution
        )
    demand: Any = np.array(case.demand_mw)
    if case.kind == "commitment":
        rules = rules_of(case)
        return CommitmentProblem(fleet, rules, counters_of(rules, case.periods), demand, scale)
    rounds: Any = np.array(settings["repair_rounds"], np.int32)
    return DispatchProblem(fleet, limits_of(case), demand, scale, rounds, settings["repair"])


def for_final_scoring(problem: CaseProblem) -> CaseProblem:
    """The same problem with the tightest repair, and without the plants' table: the host adds their exact costs."""
    problem = replace(problem, fleet=Fleet(problem.fleet.curves))
    if isinstance(problem, DispatchProblem):
        return replace(problem, repair="fast", repair_rounds=np.array(100, np.int32))  # type: ignore[arg-type]
    if isinstance(problem, NetworkProblem):  # rounding must not tip a point that the search held to its margin
        return replace(problem, caution=np.array(0.5))  # type: ignore[arg-type]
    return problem
