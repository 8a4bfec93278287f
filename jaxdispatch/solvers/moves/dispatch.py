"""The local search of a dispatch: convex optima as guesses, and exchanges of output as moves."""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes
from jaxdispatch.problems.base import STATIC
from jaxdispatch.problems.defaults import SearchDefaults
from jaxdispatch.problems.dispatch import DispatchProblem, batch_first
from jaxdispatch.problems.local_search import Episodes
from jaxdispatch.solvers.defaults import GUESS_EVALUATIONS, dispatch_defaults
from jaxdispatch.solvers.moves.guided import PulledSearch
from jaxdispatch.solvers.moves.output_exchange import CANDIDATES, exchange_outputs, pairs_at_once, splice
from jaxdispatch.solvers.moves.store_shift import shift_energy
from jaxdispatch.solvers.starts.convex_dispatches import spread_by_need, spread_evenly


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DispatchSearch(PulledSearch[DispatchProblem]):
    is_nearly_linear: bool = field(metadata=STATIC)

    def defaults(self, problem: DispatchProblem) -> SearchDefaults:
        periods, units = problem.limits.low.shape
        return dispatch_defaults(units, periods, problem.n_objectives, problem.fleet.n_objectives > 1)

    def moves_at_once(self, problem: DispatchProblem) -> int:
        return pairs_at_once(len(problem.limits.share))

    def evaluations(self, problem: DispatchProblem) -> tuple[int, int]:
        """A move scores CANDIDATES outputs of two units in every period."""
        return GUESS_EVALUATIONS, math.ceil(2 * CANDIDATES / len(problem.limits.share))

    def guesses(self, problem: DispatchProblem, count: int) -> Genes:
        system = problem.fleet, problem.limits, problem.scaled_demand
        if problem.goal is not None or (self.is_nearly_linear and problem.fleet.n_objectives > 1):
            power = spread_by_need(*system, count, problem.goal)
        else:
            power = spread_evenly(*system, count)
        return Genes(power.reshape(len(power), -1))

    def move(self, problem: DispatchProblem, episodes: Episodes, genes: Genes) -> Genes:
        power, demand = genes.real.reshape(-1, *problem.limits.low.shape), problem.scaled_demand
        if problem.limits.stores is not None:
            power = shift_energy(
                problem.fleet, problem.limits, replace(episodes, key=draws.split(episodes.key)[0]), power
            )
        return Genes(
            exchange_outputs(problem.fleet, problem.limits, demand, episodes, power, None).reshape(genes.real.shape)
        )

    def combine(self, problem: DispatchProblem, parents: list[Genes], weights: Array) -> Genes:
        power, demand = [problem.batch_last(genes.real) for genes in parents], problem.scaled_demand
        return Genes(batch_first(splice(problem.fleet, problem.limits, demand, weights.T, jnp.stack(power, 1))))
