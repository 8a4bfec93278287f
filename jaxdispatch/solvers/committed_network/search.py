"""The local search of a commitment on a network. Its problem dispatches exactly, so a move only changes states."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes
from jaxdispatch.problems.defaults import SearchDefaults
from jaxdispatch.problems.local_search import Demands, Episodes, LocalSearch, Starts
from jaxdispatch.solvers.committed_network.problem import CommittedNetworkProblem
from jaxdispatch.solvers.committed_network.starts import network_commitments
from jaxdispatch.solvers.defaults import committed_network_defaults

_SWITCHES = 0.6  # the chance that a move starts a unit, and likewise that it stops one


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CommittedNetworkSearch(LocalSearch[CommittedNetworkProblem]):
    has_starts = True

    def defaults(self, problem: CommittedNetworkProblem) -> SearchDefaults:
        return committed_network_defaults(*problem.bit_shape, problem.network.wiring.buses, problem.n_objectives)

    def starts(self, problem: CommittedNetworkProblem, count: int, demands: Demands) -> Starts:
        return network_commitments(problem, count, demands)

    def starts_suffice(self, problem: CommittedNetworkProblem) -> bool:
        return problem.extras is None

    def evaluations(self, problem: CommittedNetworkProblem) -> tuple[int, int]:
        return 1, 1

    def guesses(self, problem: CommittedNetworkProblem, count: int) -> Genes:
        if problem.starts is not None:
            return problem.genes_of_starts()
        real = jnp.tile(problem.bounds[0], (count, 1)).at[:, -1].set(jnp.linspace(0, 1, count))
        return Genes(real, jnp.ones(real[:, :-1].shape, bool))

    def move(self, problem: CommittedNetworkProblem, episodes: Episodes, genes: Genes) -> Genes:
        """Over one window a first unit is started and a second stopped, and the share is set to the weights."""
        assert genes.bits is not None
        (units, periods), workers = problem.bit_shape, len(genes.real)
        place, length, *drawn = draws.uniform(episodes.keys_at(jnp.int32(0)), (6, workers))
        window = jnp.abs(jnp.arange(periods)[:, None, None] + 0.5 - place * periods) < 0.5 + periods * length**3
        starts, stops = (
            (window & (jnp.arange(units)[:, None] == (which * units).astype(jnp.int32)) & (chance < _SWITCHES)).T
            for which, chance in (drawn[:2], drawn[2:])
        )
        bits = (genes.bits | starts.reshape(workers, -1)) & ~stops.reshape(workers, -1)
        return Genes(genes.real.at[:, -1].set(problem.share_of(episodes.weights)), bits)

    def guided_move(
        self, problem: CommittedNetworkProblem, episodes: Episodes, genes: Genes, prices: Array
    ) -> tuple[Genes, Array]:
        """A user's terms only choose among the schedules that the moves reach."""
        return self.move(problem, episodes, genes), prices
