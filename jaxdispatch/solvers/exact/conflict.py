"""For a case that has no feasible schedule: the one that misses the demand and the reserve least, and what holds it."""

from typing import NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case
from jaxdispatch.solvers.exact.case_programme import CaseProgramme
from jaxdispatch.solvers.exact.outer_approximation import OuterApproximation
from jaxdispatch.solvers.exact.stopping import Stopping
from jaxdispatch.solvers.milp.highs import Highs

_NODES = 200
_LEAST_MULTIPLIER = 1e-6  # MW less unmet, for a MW more of a limit


class Conflict(NamedTuple):
    schedule: tuple[np.ndarray, np.ndarray]
    limits: list[str]


def conflict_of(case: Case, demand: np.ndarray, stopping: Stopping) -> Conflict | None:
    """The limits in conflict are those with a multiplier when the least is unmet: widening one would lessen that.

    Where only the integer choices conflict, they are held as in that schedule. None if the units' own rules conflict.
    """
    programme = CaseProgramme(case, demand, is_elastic=True)
    weights = np.eye(programme.model.n_objectives)[-1]
    x = OuterApproximation(programme, weights, None, stopping).solve(most_nodes=_NODES).x
    if x is None:
        return None
    tables = programme.model.tables(weights)
    highs = Highs(tables.relaxed)
    highs.run(np.inf)
    texts = []
    if highs.bound < _LEAST_MULTIPLIER:
        integers = np.flatnonzero(tables.integer[: len(x)])
        highs = Highs(tables.relaxed.with_fixed(integers, x[integers].round()))
        highs.run(np.inf)
        texts = _integer_rules(case, programme)
    for name, period, group in programme.model.limits_with_multipliers(*highs.multipliers, _LEAST_MULTIPLIER):
        owners = "" if group is None else " of " + ", ".join(case.unit_names[i] for i in programme.groups[group])
        texts.append(f"{name}{owners}" + f" in period {period + 1}" * (case.periods > 1))
    return Conflict(programme.schedule(x), texts)


def _integer_rules(case: Case, programme: CaseProgramme) -> list[str]:
    rules = [f"prohibited_zones of {unit.name}" for unit in case.units if unit.prohibited_zones]
    rules += ["p_min, min_up and min_down of the committed units"] * any(unit.initial_hours for unit in case.units)
    return rules + ["that a storage unit cannot charge and discharge at once"] * (programme.directions is not None)
