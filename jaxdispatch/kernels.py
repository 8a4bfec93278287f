"""Pure functions for your own JAX code. Each follows the dtype of its input; importing them sets nothing in JAX."""

from typing import Any

from jaxdispatch.algorithms.assembly import make_algorithm
from jaxdispatch.algorithms.settings import SETTINGS, Value, refuse_ignored, resolve
from jaxdispatch.arrays import cast
from jaxdispatch.errors import InputError
from jaxdispatch.formats.loading import CaseLike, load_case
from jaxdispatch.kinds.network.optimum import optimal_dispatch
from jaxdispatch.models.commitment import repair_commitment, score_commitment
from jaxdispatch.models.fleet import objectives
from jaxdispatch.models.powerflow import power_flow
from jaxdispatch.models.renewables import Hydro, Solar, Wind, expected_shortfall, renewable_cost
from jaxdispatch.models.repair import repair_dispatch
from jaxdispatch.operators.indicators import best_compromise, hypervolume, igd
from jaxdispatch.operators.ranking import crowding_distance, pareto_rank
from jaxdispatch.operators.real import differential_evolution, polynomial_mutation, simulated_binary_crossover
from jaxdispatch.problems.function import FunctionProblem
from jaxdispatch.runs.subjects import CaseSubject

__all__ = [
    "FunctionProblem",
    "Hydro",
    "Solar",
    "Wind",
    "best_compromise",
    "crowding_distance",
    "differential_evolution",
    "expected_shortfall",
    "hypervolume",
    "igd",
    "make_algorithm",
    "make_problem",
    "objectives",
    "optimal_dispatch",
    "pareto_rank",
    "polynomial_mutation",
    "power_flow",
    "renewable_cost",
    "repair_commitment",
    "repair_dispatch",
    "score_commitment",
    "simulated_binary_crossover",
]


def make_problem(case: CaseLike, dtype: Any = float, **settings: Value) -> Any:
    """A case as a pytree of arrays in `dtype`, by default float64 where JAX has it enabled and else float32.

    Its `fleet`, and by kind its `demand_mw`, `limits`, `rules` or `grid`, are the kernels' first arguments.
    """
    subject = CaseSubject(load_case(case))
    resolved = resolve(subject.context | {"family": ""}, {}, settings)
    for key in settings:
        if not SETTINGS[key].of_problem:
            raise InputError(f"'{key}' is a setting of the algorithm: give it to make_algorithm")
    refuse_ignored(settings, resolved)
    return cast(subject.problem(resolved, ()), dtype)
