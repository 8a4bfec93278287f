"""Pure functions for your own JAX code. Each follows the dtype of its input; importing them sets nothing in JAX."""

from typing import Any

from jax.typing import DTypeLike

from jaxdispatch.algorithms.assembly import make_algorithm
from jaxdispatch.algorithms.settings import SETTINGS, Value, refuse_ignored, resolve
from jaxdispatch.arrays import cast
from jaxdispatch.errors import InputError
from jaxdispatch.formats.loading import CaseLike, load_case
from jaxdispatch.models.fleet import objectives
from jaxdispatch.models.network.power_flow import power_flow
from jaxdispatch.models.renewables import Hydro, Solar, Wind, expected_shortfall, renewable_cost
from jaxdispatch.operators.dominance import pareto_rank
from jaxdispatch.operators.indicators import best_compromise, hypervolume, igd
from jaxdispatch.operators.ranking import crowding_distance
from jaxdispatch.operators.real import differential_evolution, polynomial_mutation, simulated_binary_crossover
from jaxdispatch.problems.commitment import repair_commitment, score_commitment
from jaxdispatch.problems.function import FunctionProblem
from jaxdispatch.problems.repair.dispatch import repair_dispatch
from jaxdispatch.runs.specification import CaseSpec
from jaxdispatch.solvers.choice import problem_of
from jaxdispatch.solvers.optimum.kernel import optimal_dispatch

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


def make_problem(case: CaseLike, dtype: DTypeLike = float, **settings: Value) -> Any:
    """A case as a pytree of arrays in `dtype`, by default float64 where JAX has it enabled and else float32.

    Its `fleet`, its `demand_mw`, and its `limits`, `rules` or `grid` are the kernels' first arguments.
    """
    loaded = load_case(case)
    resolved = resolve({**CaseSpec(loaded).context, "family": ""}, {}, settings)
    for key in settings:
        if not SETTINGS[key].of_problem:
            raise InputError(f"'{key}' is a setting of the algorithm: give it to make_algorithm")
    refuse_ignored(settings, resolved)
    return cast(problem_of(loaded, resolved), dtype)
