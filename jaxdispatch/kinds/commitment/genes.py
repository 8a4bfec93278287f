"""The genes of a commitment: an on/off matrix, and an output for every unit and period (Trivedi et al., III-B)."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdispatch.arrays import clip
from jaxdispatch.kinds.commitment.starts import ProgrammedStarts
from jaxdispatch.models.operation import Order
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes
from jaxdispatch.problems.base import STATIC, uniform_genes
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.problems.starts import HostStarts
from jaxdispatch.schema.case import Case


@dataclass(frozen=True, kw_only=True)
class CommitmentGenes(FleetProblem):
    """Both run unit by unit: [units * periods]. With a blended list, one more real gene is the share of emission."""

    averages: Any  # [objectives, units]: for a MWh at full load
    blends: bool = field(default=False, metadata=STATIC)
    takes_starts: bool = field(default=False, metadata=STATIC)
    kind: ClassVar[str] = "commitment"

    @property
    @abstractmethod
    def output_bounds(self) -> tuple[Array, Array]: ...

    @property
    def bounds(self) -> tuple[Array, Array]:
        low, high = self.output_bounds
        return (jnp.append(low, 0), jnp.append(high, 1)) if self.blends else (low, high)

    @property
    def bit_shape(self) -> tuple[int, int]:
        return len(self.fleet.curves.a), self.demand_mw.shape[-1]

    def random_genes(self, key: Array, count: int) -> Genes:
        real_key, bit_key = draws.split(key)
        bits = draws.chance(bit_key, (count, *self.bit_shape), 0.5)
        return Genes(uniform_genes(real_key, count, *self.bounds), bits.reshape(count, -1))

    def matrices(self, genes: Genes) -> tuple[Array, Array]:
        """States and outputs, [members, units, periods]."""
        assert genes.bits is not None
        outputs = genes.real[:, :-1] if self.blends else genes.real
        return genes.bits.reshape(-1, *self.bit_shape), outputs.reshape(-1, *self.bit_shape)

    def with_outputs(self, genes: Genes, power: Array) -> Array:
        real = power.reshape(len(genes.real), -1)
        return jnp.concatenate([real, genes.real[:, -1:]], 1) if self.blends else real

    def order_of(self, genes: Genes) -> Order:
        """Each member's priority list. In a blend, each objective counts by how much it differs between the units."""
        if not self.blends:
            return Order(*(jnp.tile(part, len(genes.real)) for part in Order.of(jnp.argsort(self.averages[:1]).T)))
        cost, emission = self.averages / (self.averages.std(1, keepdims=True) + 1e-20)
        share = genes.real[:, -1:]
        return Order.of(jnp.argsort((1 - share) * cost + share * emission).T)

    def host_starts(self, case: Case, count: int) -> HostStarts | None:
        return ProgrammedStarts(case, self, count) if self.takes_starts else None

    def genes_of_starts(self) -> Genes:
        """A start has a negative output where a unit is off."""
        return Genes(clip(self.starts, *self.bounds), self.starts >= 0)
