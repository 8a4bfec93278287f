"""Unit commitment: the genes are an on/off matrix and an output for every unit and hour (Trivedi et al., III-B)."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.arrays import clip
from jaxdispatch.models.commitment import Rules, balance_by_priority, score_batch
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.limits import Limits
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population, scored
from jaxdispatch.problems.base import as_one_batch, uniform_genes
from jaxdispatch.problems.commitment.counters import Counters
from jaxdispatch.problems.commitment.exchange import anneal
from jaxdispatch.problems.commitment.pricing import dispatch, supply_curves
from jaxdispatch.problems.dispatch import exchange as dispatch_exchange


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CommitmentProblem:
    """Real genes and bits both run unit by unit: [units * periods]."""

    fleet: Fleet
    rules: Rules
    counters: Counters
    demand_mw: Array  # [periods]
    demand_scale: Array
    kind: ClassVar[str] = "commitment"

    @property
    def n_objectives(self) -> int:
        return self.fleet.n_objectives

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
            needed = self.demand_mw * self.demand_scale * (1 + self.rules.reserve_fraction)
            sizes = self.fleet.curves.p_max[self.rules.priority]
            ahead = jnp.take_along_axis(sizes.cumsum(1) - sizes, jnp.argsort(self.rules.priority), 1)
            listed = ahead[..., None] < needed - 1e-7
            bits = bits.at[0].set(listed[-1]).at[-1].set(listed[0])
        return Genes(uniform_genes(real_key, count, *self.bounds), bits.reshape(count, -1))

    def evaluate(self, key: Array, genes: Genes) -> Population:
        rows = genes, jnp.broadcast_to(self.demand_scale, len(genes.real))
        real, objectives, violations = _repair_and_score(replace(self, demand_scale=None), rows)  # type: ignore[arg-type]
        return scored(Genes(real, genes.bits), objectives, violations)

    @property
    def move_evaluations(self) -> tuple[int, int]:
        """A move prices four options in every hour."""
        return 1, 4

    def guesses(self, count: int) -> Genes:
        """Every unit runs as soon as it may, which meets the reserve if anything does."""
        waiting = jnp.where(self.rules.initial_hours < 0, self.rules.min_down + self.rules.initial_hours, 0)
        on = jnp.arange(len(self.demand_mw)) >= waiting[:, None]
        return Genes(jnp.tile(self.bounds[0], (count, 1)), jnp.tile(on.ravel(), (count, 1)))

    def move(self, key: Array, genes: Genes, weights: Array, heat: Array, moves: int) -> Genes:
        (commit_key, valve_key), demand = draws.split(key), self.demand_mw * self.demand_scale
        supply, needed = supply_curves(self.fleet, weights), demand * (1 + self.rules.reserve_fraction)
        on = jnp.reshape(genes.bits, (-1, *self.bit_shape))  # type: ignore[arg-type]
        on = anneal(commit_key, self.counters, supply, demand, needed, weights[:, 0], heat, moves, on)
        power = dispatch(supply, on, demand)
        if self.fleet.curves.d is not None:  # valve points: the dispatch kind's moves, among the running units
            low, high = (jnp.tile(end, (len(demand), 1)) for end in (self.fleet.curves.p_min, self.fleet.curves.p_max))
            limits, warm = Limits(low, high, 2 * high[0], 2 * high[0], high[0]), jnp.array([[1.0], [-0.25]])
            power = dispatch_exchange.anneal(
                valve_key, self.fleet, limits, demand, weights.T, warm, moves, (on * power).T, on.T
            ).T
        return Genes(power.reshape(genes.real.shape), on.reshape(genes.real.shape))

    def combine(self, parents: list[Genes], weights: Array) -> Genes:
        return parents[0]

    def schedules(self, genes: Genes) -> dict[str, Array]:
        on, power = (jnp.reshape(x, (-1, *self.bit_shape)).mT for x in (genes.bits, genes.real))  # type: ignore[arg-type]
        return {"power_mw": jnp.where(on, power, 0), "on": on}


@as_one_batch
def _repair_and_score(problem: CommitmentProblem, rows: tuple[Genes, Array]) -> tuple[Array, Array, Array]:
    (real, bits), demand = rows[0], rows[1][:, None] * problem.demand_mw
    assert bits is not None
    bits, power = (x.reshape(-1, *problem.bit_shape) for x in (bits, clip(real, *problem.bounds)))
    power = balance_by_priority(problem.fleet, problem.rules, demand, bits, power)
    return power.reshape(real.shape), *score_batch(problem.fleet, problem.rules, demand, bits, power)
