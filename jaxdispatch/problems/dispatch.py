"""Dynamic economic emission dispatch: the genes are every unit's output in every period."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.arrays import materialise
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.limits import Limits
from jaxdispatch.models.repair import repair_batch
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population, scored
from jaxdispatch.problems.base import as_one_batch, static, uniform_genes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DispatchProblem:
    fleet: Fleet
    limits: Limits
    demand_mw: Array  # [periods]
    demand_scale: Array
    repair_rounds: Array
    repair: str = static(default="fast")
    kind: ClassVar[str] = "dispatch"

    @property
    def n_objectives(self) -> int:
        return self.fleet.n_objectives

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.limits.low.ravel(), self.limits.high.ravel()

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        return Genes(uniform_genes(key, count, *self.bounds))

    def evaluate(self, key: Array, genes: Genes) -> Population:
        count = len(genes.real)
        rows = genes.real, jnp.broadcast_to(self.demand_scale, count), draws.bits(key, (count,))
        real, objectives, unmet = _repair_and_score(replace(self, demand_scale=None), rows)  # type: ignore[arg-type]
        return scored(Genes(real), objectives, unmet[:, None])

    def schedules(self, genes: Genes) -> dict[str, Array]:
        return {"power_mw": genes.real.reshape(-1, *self.limits.low.shape)}


@as_one_batch
def _repair_and_score(problem: DispatchProblem, rows: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    real, scale, seeds = rows
    power = materialise(real).T.reshape(*problem.limits.low.shape, -1)
    demand = problem.demand_mw[:, None] * scale
    power, unmet = repair_batch(problem.limits, demand, power, problem.repair, problem.repair_rounds, seeds)
    return power.reshape(-1, len(real)).T, problem.fleet.totals(power), unmet
