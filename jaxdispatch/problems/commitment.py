"""Unit commitment. The genes are an on/off matrix, and an output for every unit and period (Trivedi et al., III-B).

A classic case takes the paper's repair, which is several times as fast. Any other is repaired period by period,
and has these genes for the default solver; a population usually has those of `priced_commitment.py`.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import cast, clip, floating
from jaxdispatch.models.commitment import CommitmentRules, commitment_rules, full_load_averages
from jaxdispatch.models.fleet import Fleet, batch_last
from jaxdispatch.models.plants import plant_costs
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population
from jaxdispatch.problems.base import STATIC, uniform_genes
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.problems.fleet_problem import FleetProblem, Scores, shared_figures
from jaxdispatch.problems.local_search import LocalSearch
from jaxdispatch.problems.repair.classic_commitment import balance_by_priority, score_classic
from jaxdispatch.problems.repair.commitment import PriorityList, score_by_period
from jaxdispatch.problems.repair.committed_outputs import balanced_outputs, repaired_by_period
from jaxdispatch.schema.case import Case


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class CommitmentProblem(FleetProblem):
    """Both run unit by unit: [units * periods]. With a blended list, one more real gene is the share of emission."""

    rules: CommitmentRules
    averages: Numbers  # [objectives, units]: for a MWh at full load
    blends: bool = field(default=False, metadata=STATIC)
    kind: ClassVar[str] = "commitment"

    @property
    def bounds(self) -> tuple[Numbers, Numbers]:
        limits = self.rules.low, self.rules.high
        low, high = (end.T.ravel() for end in (self.idled(*limits) if self.holds_backstops else limits))
        return (jnp.append(low, 0), jnp.append(high, 1)) if self.blends else (low, high)

    @property
    def bit_shape(self) -> tuple[int, int]:
        return len(self.fleet.curves.a), self.demand_mw.shape[-1]

    @property
    def cached_genes(self) -> int:
        return super().cached_genes * (1 if self.rules.is_classic else 2)

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        """`guided` makes the last member commit by the cost list. The first goes by the emission list, or runs all."""
        real_key, bit_key = draws.split(key)
        bits = draws.chance(bit_key, (count, *self.bit_shape), 0.5)
        if guided and self.rules.is_classic:
            sizes = self.fleet.curves.p_max[self.rules.priority]
            ahead = jnp.take_along_axis(sizes.cumsum(1) - sizes, jnp.argsort(self.rules.priority), 1)
            listed = ahead[..., None] < self.rules.needed(self.scaled_demand) - 1e-7
            bits = bits.at[0].set(listed[-1]).at[-1].set(listed[0])
        elif guided:  # the repair starts units by the list
            bits = bits.at[0].set(True).at[-1].set(False)
        return Genes(uniform_genes(real_key, count, *self.bounds), bits.reshape(count, -1))

    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> Scores:
        demand, order = demand_scale[:, None] * self.demand_mw, self.order_of(genes)
        if self.rules.is_classic:
            genes = genes._replace(real=clip(genes.real, *self.bounds))
            (on, power), lists = self.matrices(genes), order.units if self.blends else None
            power = balance_by_priority(self.fleet, self.rules, demand, on, power, lists)
            objectives, violations = score_classic(self.fleet, self.rules, demand, on, power)
        else:
            wished, wanted = self.matrices(genes)
            on, power = repaired_by_period(self.rules, demand.T, order, wished.T, wanted.T)
            objectives, violations = score_by_period(self.fleet, self.rules, demand.T, on, power)
            on, power = on.T, jnp.where(on, power, wanted.T).T
        real = power.reshape(len(power), -1)
        real = jnp.concatenate([real, genes.real[:, -1:]], 1) if self.blends else real
        return Scores(real, objectives, violations, lambda: {"power_mw": jnp.where(on, power, 0).mT, "on": on.mT})

    def schedules_of(self, genes: Genes, demand: Array) -> tuple[Array, Array]:
        """The repaired states and outputs, [periods, units, members], of a case that is not classic."""
        return repaired_by_period(self.rules, demand, self.order_of(genes), *(x.T for x in self.matrices(genes)))

    def genes_of(self, on: Array, power: Array, like: Genes) -> Genes:
        """The inverse of `schedules_of`. Genes that a schedule does not decide are those of `like`."""
        outputs = power.T.reshape(len(like.real), -1)
        return Genes(like.real.at[:, : outputs.shape[1]].set(outputs), on.T.reshape(outputs.shape))

    def matrices(self, genes: Genes) -> tuple[Array, Array]:
        """States and outputs, [members, units, periods]."""
        assert genes.bits is not None
        outputs = genes.real[:, :-1] if self.blends else genes.real
        return genes.bits.reshape(-1, *self.bit_shape), outputs.reshape(-1, *self.bit_shape)

    def order_of(self, genes: Genes) -> PriorityList:
        """Each member's priority list. In a blend, each objective counts by how much it differs between the units."""
        if not self.blends:
            return PriorityList(
                *(jnp.tile(part, len(genes.real)) for part in PriorityList.of(jnp.argsort(self.averages[:1]).T))
            )
        cost, emission = self.averages / (self.averages.std(1, keepdims=True) + 1e-20)
        share = genes.real[:, -1:]
        return PriorityList.of(jnp.argsort((1 - share) * cost + share * emission).T)

    def genes_of_starts(self) -> Genes:
        """A start has an output of -inf where a unit is off."""
        return Genes(clip(self.starts, *self.bounds), self.starts > -jnp.inf)

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        """A start lies on many limits, and may miss one in float32. So it gets its lost digits back."""
        if self.starts is not None:
            starts, is_single = self.genes_of_starts(), (genes.real == genes.real.astype(jnp.float32)).all()
            nearest = starts.real[((starts.real**2).sum(1) - 2 * genes.real @ starts.real.T).argmin(1)]
            is_same = jnp.abs(genes.real - nearest).max(1) < 1e-5 * self.demand_mw.max() * self.demand_scale
            genes = genes._replace(real=jnp.where(is_single & is_same[:, None], nearest, genes.real))
        return super().report(key, genes)


def commitment_figures(case: Case, settings: Settings) -> dict[str, Any]:
    return shared_figures(case, settings) | {"rules": commitment_rules(case), "averages": full_load_averages(case)}


def commitment_problem(case: Case, settings: Settings, local_search: LocalSearch) -> CommitmentProblem:
    blends = settings.get("priority_list") == "blended"
    return CommitmentProblem(**commitment_figures(case, settings), local_search=local_search, blends=blends)


def _as_batch(fleet: Fleet, rules: CommitmentRules, demand_mw: Array, on: Array, power_mw: Array) -> tuple:
    fleet, rules, demand = cast((fleet, rules, floating(demand_mw)), power_mw.dtype)
    units, shape = len(fleet.curves.a), power_mw.shape
    on, power = (batch_last(jnp.broadcast_to(x, shape), units).T for x in (on, power_mw))
    return fleet, rules, jnp.broadcast_to(demand, shape[:-1]).reshape(-1, shape[-2]), on.astype(bool), power


def repair_commitment(fleet: Fleet, rules: CommitmentRules, demand_mw: Array, on: Array, power_mw: Array) -> Array:
    """Balance schedules [..., periods, units] by the priority list, as far as the running units can. Off is 0 MW."""
    fleet, rules, demand, on, power = _as_batch(fleet, rules, demand_mw, on, floating(power_mw))
    if not rules.is_classic:
        full = fleet.curves.p_max
        average = Fleet(fleet.curves).unit_objectives(slice(None), jnp.int32(0), full)[0] / jnp.maximum(full, 1e-9)
        order = PriorityList.of(jnp.tile(jnp.argsort(average)[:, None], len(on)))
        return balanced_outputs(rules, demand.T, order, on.T, power.T).T.mT.reshape(jnp.shape(power_mw))
    power = clip(power, fleet.curves.p_min[:, None], fleet.curves.p_max[:, None])
    return jnp.where(on, balance_by_priority(fleet, rules, demand, on, power), 0).mT.reshape(jnp.shape(power_mw))


def score_commitment(
    fleet: Fleet, rules: CommitmentRules, demand_mw: Array, on: Array, power_mw: Array
) -> tuple[Array, Array]:
    """Objectives with starts [..., objectives], and violations of balance, reserve and the units' rules [..., 3].

    Schedules are [..., periods, units], with outputs within their limits, as `repair_commitment` leaves them.
    """
    fleet, rules, demand, on, power = _as_batch(fleet, rules, demand_mw, on, floating(power_mw))
    if not rules.is_classic:
        objectives, violations = score_by_period(fleet._replace(table=None), rules, demand.T, on.T, (on * power).T)
        objectives = objectives.at[:, 0].add(plant_costs(jnp, fleet.plants, power.mT))
    else:
        objectives, violations = score_classic(fleet, rules, demand, on, power)
    return objectives.reshape(*jnp.shape(power_mw)[:-2], -1), violations.reshape(*jnp.shape(power_mw)[:-2], -1)
