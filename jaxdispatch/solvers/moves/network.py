"""The local search on a network, whose starts and moves are all optimal power flows."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.operators.population import Genes, join
from jaxdispatch.platforms import Tuning
from jaxdispatch.problems.defaults import SearchDefaults
from jaxdispatch.problems.local_search import Demands, Episodes, LocalSearch, Starts
from jaxdispatch.problems.network import NetworkProblem
from jaxdispatch.solvers.defaults import network_defaults
from jaxdispatch.solvers.moves.flow_step import moved
from jaxdispatch.solvers.moves.output_exchange import best_parents
from jaxdispatch.solvers.starts.optimal_flows import OptimalFlows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NetworkSearch(LocalSearch[NetworkProblem]):
    scoring_tuning = Tuning.NONE  # a power flow is little beside an optimal one
    has_starts = True

    def defaults(self, problem: NetworkProblem) -> SearchDefaults:
        return network_defaults(len(problem.fleet.curves.a), len(problem.controls.low), problem.n_objectives)

    def starts(self, problem: NetworkProblem, count: int, demands: Demands) -> Starts:
        return OptimalFlows(problem, count, demands).starts()

    def starts_suffice(self, problem: NetworkProblem) -> bool:
        """An optimum may lie in a zone, and knows nothing of a user's terms or goal."""
        return problem.ranges is None and problem.extras is None and problem.goal is None

    def evaluations(self, problem: NetworkProblem) -> tuple[int, int]:
        """A move is an optimal power flow. It counts as a flow with its derivative for every gene."""
        return 1, 1 + len(problem.controls.low)

    def guesses(self, problem: NetworkProblem, count: int) -> Genes:
        return Genes(jnp.tile(problem.controls.start, (count, 1)) if problem.starts is None else problem.starts)

    def move(self, problem: NetworkProblem, episodes: Episodes, genes: Genes) -> Genes:
        return Genes(moved(problem, episodes, genes.real.T).T)

    def guided_move(
        self, problem: NetworkProblem, episodes: Episodes, genes: Genes, prices: Array
    ) -> tuple[Genes, Array]:
        """The moves linearise a user's terms themselves."""
        return self.move(problem, episodes, genes), prices

    def combine(self, problem: NetworkProblem, parents: list[Genes], weights: Array) -> Genes:
        """Each period from the parent that suits it best, as far as ramps and stores allow."""
        if problem.periods == 1 or problem.limits is None:
            return parents[0]
        shape, real = (problem.periods, -1, len(parents), len(weights)), join(*parents).real.T
        lanes = PeriodLanes(problem.periods, real.shape[1])
        flow = problem.flow(lanes.of_flat(real), jnp.broadcast_to(problem.demand_scale, lanes.schedules))
        values, low, high = problem.watched(flow)
        is_unsound = ~flow.converged | ((values < low) | (values > high)).any(0)
        power = lanes.by_period(flow.power_mw[: len(problem.limits.share)]).reshape(shape).swapaxes(1, 2)
        choice = best_parents(problem.fleet, problem.limits, weights.T, power, is_unsound.reshape(shape)[:, 0])
        spliced = jnp.take_along_axis(real.reshape(shape), choice[:, None, None], 2)
        return Genes(spliced.reshape(-1, len(weights)).T)
