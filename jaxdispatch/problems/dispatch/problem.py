"""Dynamic economic emission dispatch: the genes are every unit's output in every period."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.arrays import materialise
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.limits import Limits
from jaxdispatch.models.repair import repair_batch
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population, scored
from jaxdispatch.problems.base import as_one_batch, static, uniform_genes
from jaxdispatch.problems.dispatch.exchange import CANDIDATES, anneal, splice
from jaxdispatch.problems.dispatch.smooth import ROUNDS, smooth_optimum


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

    @property
    def move_evaluations(self) -> tuple[int, int]:
        """A guess takes up to ROUNDS Newton steps. A move scores CANDIDATES outputs of two units in every period."""
        return ROUNDS + 1, math.ceil(2 * CANDIDATES / len(self.limits.share))

    def guesses(self, count: int) -> Genes:
        """Smooth optima, from the cost end to the emission end."""
        demand, (low, high) = self.demand_mw * self.demand_scale, self.limits[:2]
        even = low + (high - low) * jnp.clip((demand - low.sum(1)) / ((high - low).sum(1) + 1e-9), 0, 1)[:, None]
        curves = partial(self.fleet.unit_objectives, slice(None), jnp.arange(len(low))[:, None], valves=False)
        slopes = jnp.stack(jax.jvp(curves, (even,), (jnp.ones_like(even),))[1])
        scales = slopes.std(2).mean(1) + 1e-6 * jnp.abs(slopes).mean((1, 2)) + 1e-20
        line = np.linspace(0, 1, count)
        shares = jnp.asarray(np.c_[1 - line, line][:, : self.n_objectives] ** 2 + 1e-9, even.dtype)
        power = jax.vmap(partial(smooth_optimum, self.fleet, self.limits, demand))(shares / scales)
        return Genes(power.reshape(count, -1))

    def move(self, key: Array, genes: Genes, weights: Array, heat: Array, moves: int) -> Genes:
        power, demand = genes.real.T.reshape(*self.limits.low.shape, -1), self.demand_mw * self.demand_scale
        power = anneal(key, self.fleet, self.limits, demand, weights.T, heat, moves, power)
        return Genes(power.reshape(genes.real.shape[::-1]).T)

    def combine(self, parents: list[Genes], weights: Array) -> Genes:
        power = jnp.stack([genes.real.T.reshape(*self.limits.low.shape, -1) for genes in parents], 1)
        demand = self.demand_mw * self.demand_scale
        return Genes(splice(self.fleet, self.limits, demand, weights.T, power).reshape(-1, len(weights)).T)

    def schedules(self, genes: Genes) -> dict[str, Array]:
        return {"power_mw": genes.real.reshape(-1, *self.limits.low.shape)}


@as_one_batch
def _repair_and_score(problem: DispatchProblem, rows: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    real, scale, seeds = rows
    power = materialise(real).T.reshape(*problem.limits.low.shape, -1)
    demand = problem.demand_mw[:, None] * scale
    power, unmet = repair_batch(problem.limits, demand, power, problem.repair, problem.repair_rounds, seeds)
    return power.reshape(-1, len(real)).T, problem.fleet.totals(power), unmet
