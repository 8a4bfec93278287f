"""The local search of a commitment. A classic case has exact moves for pairs of units, and any other random trials."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxdispatch.models.limits import Limits
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, join
from jaxdispatch.platforms import Tuning
from jaxdispatch.problems.base import STATIC
from jaxdispatch.problems.commitment import CommitmentProblem
from jaxdispatch.problems.defaults import SearchDefaults
from jaxdispatch.problems.local_search import Demands, Episodes, Starts
from jaxdispatch.solvers.defaults import commitment_defaults
from jaxdispatch.solvers.moves.guided import PulledSearch
from jaxdispatch.solvers.moves.output_exchange import exchange_outputs, pairs_at_once
from jaxdispatch.solvers.moves.pair_commitment import commit_pairs
from jaxdispatch.solvers.moves.state_counters import Counters
from jaxdispatch.solvers.moves.supply_curves import dispatch, supply_curves
from jaxdispatch.solvers.moves.window_switch import EXCHANGES_IN_A_TRIAL, switch_windows
from jaxdispatch.solvers.starts.commitments import commitment_starts

_EXCHANGES_UNDER_A_PULL = 2  # rounds of them


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CommitmentSearch(PulledSearch[CommitmentProblem]):
    """By trials that switch units over a window."""

    has_starts: bool = field(default=True, metadata=STATIC)

    def defaults(self, problem: CommitmentProblem) -> SearchDefaults:
        periods, units = problem.rules.low.shape
        usual = commitment_defaults(units, periods, problem.n_objectives, problem.rules.is_classic)
        return usual if problem.rules.is_classic else usual._replace(genes=problem.bounds[0].size)

    def starts(self, problem: CommitmentProblem, count: int, demands: Demands) -> Starts:
        return commitment_starts(problem, count, demands)

    def evaluations(self, problem: CommitmentProblem) -> tuple[int, int]:
        """A move is a trial: a repair, some exchanges of output, and a score."""
        return 1, 4 * EXCHANGES_IN_A_TRIAL

    def guesses(self, problem: CommitmentProblem, count: int) -> Genes:
        if problem.starts is not None:
            return problem.genes_of_starts()
        low = jnp.tile(problem.rules.low[..., None], count)
        return problem.genes_of(jnp.ones(low.shape, bool), low, problem.sample(jnp.zeros(2, jnp.uint32), count))

    def move(self, problem: CommitmentProblem, episodes: Episodes, genes: Genes) -> Genes:
        return switch_windows(problem, episodes, genes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ClassicSearch(CommitmentSearch):
    """By dynamic programming over pairs of units."""

    counters: Counters = field(kw_only=True)
    tuning: ClassVar[Tuning] = Tuning.FULL

    def moves_at_once(self, problem: CommitmentProblem) -> int:
        return 2

    def evaluations(self, problem: CommitmentProblem) -> tuple[int, int]:
        """A move prices four options in every hour."""
        return 1, 4

    def guesses(self, problem: CommitmentProblem, count: int) -> Genes:
        """Every unit runs as soon as it may, which meets the reserve if anything does."""
        waiting = jnp.where(problem.rules.initial < 0, problem.rules.min_down + problem.rules.initial, 0)
        on = jnp.arange(len(problem.demand_mw)) >= waiting[:, None]
        safe = Genes(jnp.tile(problem.bounds[0], (count, 1)), jnp.tile(on.ravel(), (count, 1)))
        return safe if problem.starts is None else join(problem.genes_of_starts(), safe)

    def move(self, problem: CommitmentProblem, episodes: Episodes, genes: Genes) -> Genes:
        fleet, demand, pull = problem.fleet, problem.scaled_demand, episodes.pull
        was_on, before = problem.matrices(genes)
        supply = supply_curves(fleet, episodes.weights, pull and pull.slope.mean(1))
        on = commit_pairs(self.counters, supply, demand, problem.rules.needed(demand), episodes, was_on)
        power = dispatch(supply, on, demand)
        if pull:  # the supply table knows only its mean over the hours, so an hour that stays keeps its outputs
            power = jnp.where((on != was_on).any(1, keepdims=True), power, before)
            episodes = replace(episodes, moves=_EXCHANGES_UNDER_A_PULL * pairs_at_once(on.shape[1]))
        if pull or fleet.curves.d is not None or fleet.hull is not None:
            # Exchanges of output, among the running units.
            low, high = (jnp.tile(end, (len(demand), 1)) for end in (fleet.curves.p_min, fleet.curves.p_max))
            limits, warm = Limits(low, high, 2 * high[0], 2 * high[0], high[0]), jnp.array([1.0, -0.25])
            episodes = replace(episodes, key=draws.split(episodes.key)[0], heat=jnp.tile(warm, (len(on), 1)))
            power = exchange_outputs(fleet, limits, demand, episodes, (on * power).mT, on.mT).mT
        return Genes(power.reshape(genes.real.shape), on.reshape(genes.real.shape))
