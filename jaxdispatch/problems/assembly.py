"""From a case to its problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdispatch.cases.schema import Case
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.models.limits import limits_of
from jaxdispatch.models.plants import Sampling
from jaxdispatch.problems.dispatch import DispatchProblem

CaseProblem = DispatchProblem


def sampling_of(settings: Mapping[str, Any]) -> Sampling | None:
    if settings.get("expectation") != "histogram":
        return None
    return Sampling(*(settings[f"histogram_{name}"] for name in Sampling._fields))


def problem_of(case: Case, settings: Mapping[str, Any]) -> CaseProblem:
    """The problem to search, with float64 NumPy leaves, under resolved settings."""
    fleet = fleet_of(case, sampling_of(settings), table=True)
    scale: Any = np.array(settings["demand_scale"])
    demand: Any = np.array(case.demand_mw)
    rounds: Any = np.array(settings["repair_rounds"], np.int32)
    return DispatchProblem(fleet, limits_of(case), demand, scale, rounds, settings["repair"])


def for_final_scoring(problem: CaseProblem) -> CaseProblem:
    """The same problem with exact renewable costs and the tightest repair."""
    problem = replace(problem, fleet=problem.fleet._replace(table=None))
    if isinstance(problem, DispatchProblem):
        return replace(problem, repair="fast", repair_rounds=np.array(100, np.int32))  # type: ignore[arg-type]
    return problem
