"""Unit commitment as Trivedi et al. state it, with no ramps; `detailed.py` has the rest."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.arrays import clip
from jaxdispatch.kinds.commitment.counters import Counters, counters_of
from jaxdispatch.kinds.commitment.detailed import DetailedProblem
from jaxdispatch.kinds.commitment.exchange import anneal
from jaxdispatch.kinds.commitment.genes import CommitmentGenes
from jaxdispatch.kinds.commitment.pricing import dispatch, supply_curves
from jaxdispatch.kinds.commitment.rules import habits, takes_starts
from jaxdispatch.kinds.interface import Settings
from jaxdispatch.models.commitment import Rules, balance_by_priority, full_load_averages, rules_of, score_batch
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.models.limits import Limits
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, join
from jaxdispatch.platforms import Tuning
from jaxdispatch.problems import exchange as output_exchange
from jaxdispatch.problems.base import Episodes
from jaxdispatch.problems.fleet_problem import Scores
from jaxdispatch.problems.habits import Habits
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.operation import is_detailed, operation_of

_EXCHANGES_UNDER_A_PULL = 2  # rounds of them


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class CommitmentProblem(CommitmentGenes):
    rules: Rules
    counters: Counters
    move_tuning: ClassVar[Tuning] = Tuning.FULL

    @property
    def output_bounds(self) -> tuple[Array, Array]:
        curves, periods = self.fleet.curves, self.bit_shape[1]
        return curves.p_min.repeat(periods), curves.p_max.repeat(periods)

    @property
    def habits(self) -> Habits:
        return habits(*self.bit_shape, self.n_objectives)

    @property
    def moves_at_once(self) -> int:
        return 2

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        """`guided` makes the last member commit by the cost list, and the first by the emission list."""
        genes = self.random_genes(key, count)
        if not guided:
            return genes
        needed = self.rules.needed(self.demand_mw * self.demand_scale)
        sizes = self.fleet.curves.p_max[self.rules.priority]
        ahead = jnp.take_along_axis(sizes.cumsum(1) - sizes, jnp.argsort(self.rules.priority), 1)
        listed = ahead[..., None] < needed - 1e-7
        bits = self.matrices(genes)[0].at[0].set(listed[-1]).at[-1].set(listed[0])
        return genes._replace(bits=bits.reshape(count, -1))

    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> Scores:
        genes = genes._replace(real=clip(genes.real, *self.bounds))
        (on, power), demand = self.matrices(genes), demand_scale[:, None] * self.demand_mw
        system = self.fleet, self.rules, demand
        power = balance_by_priority(*system, on, power, self.order_of(genes).units if self.blends else None)

        def schedules() -> dict[str, Array]:
            return {"power_mw": jnp.where(on, power, 0).mT, "on": on.mT}

        return Scores(self.with_outputs(genes, power), *score_batch(*system, on, power), schedules)

    @property
    def move_evaluations(self) -> tuple[int, int]:
        """A move prices four options in every hour."""
        return 1, 4

    def guesses(self, count: int) -> Genes:
        """Every unit runs as soon as it may, which meets the reserve if anything does."""
        waiting = jnp.where(self.rules.initial_hours < 0, self.rules.min_down + self.rules.initial_hours, 0)
        on = jnp.arange(len(self.demand_mw)) >= waiting[:, None]
        safe = Genes(jnp.tile(self.bounds[0], (count, 1)), jnp.tile(on.ravel(), (count, 1)))
        return safe if self.starts is None else join(self.genes_of_starts(), safe)

    def move(self, episodes: Episodes, genes: Genes) -> Genes:
        demand, (was_on, before), pull = self.demand_mw * self.demand_scale, self.matrices(genes), episodes.pull
        supply = supply_curves(self.fleet, episodes.weights, pull and pull.slope.mean(1))
        on = anneal(self.counters, supply, demand, self.rules.needed(demand), episodes, was_on)
        power = dispatch(supply, on, demand)
        if pull:  # the supply table knows only its mean over the hours, so an hour that stays keeps its outputs
            power = jnp.where((on != was_on).any(1, keepdims=True), power, before)
            episodes = replace(episodes, moves=_EXCHANGES_UNDER_A_PULL * output_exchange.pairs_at_once(on.shape[1]))
        if pull or self.fleet.curves.d is not None or self.fleet.hull is not None:
            # Exchanges of output, among the running units.
            low, high = (jnp.tile(end, (len(demand), 1)) for end in (self.fleet.curves.p_min, self.fleet.curves.p_max))
            limits, warm = Limits(low, high, 2 * high[0], 2 * high[0], high[0]), jnp.array([1.0, -0.25])
            episodes = replace(episodes, key=draws.split(episodes.key)[0], heat=jnp.tile(warm, (len(on), 1)))
            power = output_exchange.anneal(self.fleet, limits, demand, episodes, (on * power).mT, on.mT).mT
        return Genes(power.reshape(genes.real.shape), on.reshape(genes.real.shape))

    def move_floats(self, workers: int, guesses: int) -> int:
        """The pairs of counters, and the supply table."""
        (units, periods), states = self.bit_shape, len(self.counters.initial)
        bends = 0 if self.fleet.curves.knots is None else 2 * self.fleet.curves.knots.shape[1]
        knots = units * (bends + (2 if self.fleet.curves.eta is None else 9))
        return workers * ((periods + 10) * states**2 + 4 * knots * (units + periods))


def problem_of(case: Case, settings: Settings, as_released: bool) -> CommitmentGenes:
    shared: dict[str, Any] = {
        "fleet": fleet_of(case),
        "demand_mw": np.array(case.demand_mw),
        "demand_scale": np.array(settings["demand_scale"]),
        "averages": full_load_averages(case),
        "blends": settings.get("priority_list") == "blended",
    }
    if is_detailed(case):
        return DetailedProblem(**shared, takes_starts=True, rules=operation_of(case))
    rules, has_starts = rules_of(case), takes_starts(case) and not as_released
    return CommitmentProblem(**shared, takes_starts=has_starts, rules=rules, counters=counters_of(rules, case.periods))
