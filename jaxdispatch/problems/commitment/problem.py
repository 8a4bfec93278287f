"""Unit commitment: the genes are an on/off matrix and an output for every unit and hour (Trivedi et al., III-B)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.arrays import clip
from jaxdispatch.models.commitment import Rules, balance_by_priority, score_batch
from jaxdispatch.models.limits import Limits
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population
from jaxdispatch.platforms import Tuning
from jaxdispatch.problems.base import Episodes
from jaxdispatch.problems.commitment.counters import Counters
from jaxdispatch.problems.commitment.exchange import anneal
from jaxdispatch.problems.commitment.pricing import dispatch, supply_curves
from jaxdispatch.problems.dispatch import exchange as dispatch_exchange
from jaxdispatch.problems.fleet_problem import FleetProblem


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CommitmentProblem(FleetProblem):
    """Real genes and bits both run unit by unit: [units * periods]."""

    rules: Rules
    counters: Counters
    demand_mw: Any  # [periods]
    kind: ClassVar[str] = "commitment"
    move_tuning: ClassVar[Tuning] = Tuning.FULL

    @property
    def bounds(self) -> tuple[Array, Array]:
        curves, periods = self.fleet.curves, len(self.demand_mw)
        return curves.p_min.repeat(periods), curves.p_max.repeat(periods)

    @property
    def bit_shape(self) -> tuple[int, int]:
        return len(self.fleet.curves.a), len(self.demand_mw)

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        """`guided` makes the last member commit by the cost list, and the first by the emission list."""
        real_key, bit_key = draws.split(key)
        bits = draws.chance(bit_key, (count, *self.bit_shape), 0.5)
        if guided:
            needed = self.rules.needed(self.demand_mw * self.demand_scale)
            sizes = self.fleet.curves.p_max[self.rules.priority]
            ahead = jnp.take_along_axis(sizes.cumsum(1) - sizes, jnp.argsort(self.rules.priority), 1)
            listed = ahead[..., None] < needed - 1e-7
            bits = bits.at[0].set(listed[-1]).at[-1].set(listed[0])
        return Genes(super().sample(real_key, count).real, bits.reshape(count, -1))

    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> tuple[Array, Array, Array]:
        on, power = self._matrices(genes._replace(real=clip(genes.real, *self.bounds)))
        system = self.fleet, self.rules, demand_scale[:, None] * self.demand_mw
        power = balance_by_priority(*system, on, power)
        return power.reshape(genes.real.shape), *score_batch(*system, on, power)

    @property
    def move_evaluations(self) -> tuple[int, int]:
        """A move prices four options in every hour."""
        return 1, 4

    def guesses(self, count: int) -> Genes:
        """Every unit runs as soon as it may, which meets the reserve if anything does."""
        waiting = jnp.where(self.rules.initial_hours < 0, self.rules.min_down + self.rules.initial_hours, 0)
        on = jnp.arange(len(self.demand_mw)) >= waiting[:, None]
        return Genes(jnp.tile(self.bounds[0], (count, 1)), jnp.tile(on.ravel(), (count, 1)))

    def move(self, episodes: Episodes, genes: Genes) -> Genes:
        demand, supply = self.demand_mw * self.demand_scale, supply_curves(self.fleet, episodes.weights)
        on = anneal(self.counters, supply, demand, self.rules.needed(demand), episodes, self._matrices(genes)[0])
        power = dispatch(supply, on, demand)
        if self.fleet.curves.d is not None:  # valve points: the dispatch kind's moves, among the running units
            low, high = (jnp.tile(end, (len(demand), 1)) for end in (self.fleet.curves.p_min, self.fleet.curves.p_max))
            limits, warm = Limits(low, high, 2 * high[0], 2 * high[0], high[0]), jnp.array([1.0, -0.25])
            episodes = replace(episodes, key=draws.split(episodes.key)[0], heat=jnp.tile(warm, (len(on), 1)))
            power = dispatch_exchange.anneal(self.fleet, limits, demand, episodes, (on * power).mT, on.mT).mT
        return Genes(power.reshape(genes.real.shape), on.reshape(genes.real.shape))

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        members = self.evaluate(key, genes)
        on, power = self._matrices(members.genes)
        return members, {"power_mw": jnp.where(on, power, 0).mT, "on": on.mT}

    def _matrices(self, genes: Genes) -> tuple[Array, Array]:
        """States and outputs, [members, units, periods]."""
        assert genes.bits is not None
        return genes.bits.reshape(-1, *self.bit_shape), genes.real.reshape(-1, *self.bit_shape)
