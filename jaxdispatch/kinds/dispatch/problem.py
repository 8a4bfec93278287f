"""Dynamic economic emission dispatch: the genes are every unit's output in every period."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.kinds.dispatch.guesses import spread_by_need, spread_evenly
from jaxdispatch.kinds.dispatch.rules import habits, is_programme
from jaxdispatch.kinds.dispatch.shifting import shift_energy
from jaxdispatch.kinds.dispatch.smooth import ROUNDS
from jaxdispatch.kinds.interface import Settings
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.models.limits import Limits, limits_of
from jaxdispatch.models.plants import sampling_of
from jaxdispatch.models.repair import repair_batch
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import STATIC, Episodes
from jaxdispatch.problems.exchange import CANDIDATES, anneal, pairs_at_once, splice
from jaxdispatch.problems.fleet_problem import FleetProblem, Scores
from jaxdispatch.problems.habits import Habits
from jaxdispatch.schema.case import Case


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class DispatchProblem(FleetProblem):
    limits: Limits
    repair_rounds: Any
    repair: str = field(default="fast", metadata=STATIC)
    is_programme: bool = field(default=False, metadata=STATIC)
    kind: ClassVar[str] = "dispatch"
    cached_genes: ClassVar[int] = 500_000  # the repair takes one period at a time

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.limits.low.ravel(), self.limits.high.ravel()

    @property
    def habits(self) -> Habits:
        periods, units = self.limits.low.shape
        return habits(units, periods, self.n_objectives, self.fleet.n_objectives > 1)

    @property
    def moves_at_once(self) -> int:
        return pairs_at_once(len(self.limits.share))

    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> Scores:
        power, demand = self._batch_last(materialise(genes.real)), self.demand_by_member(demand_scale)
        power, unmet = repair_batch(self.limits, demand, power, self.repair, self.repair_rounds, seeds)
        return Scores(
            _batch_first(power),
            self.fleet.totals(power),
            unmet[:, None],
            lambda: {"power_mw": jnp.moveaxis(power, -1, 0)},
        )

    def for_final_scoring(self) -> Self:
        return replace(super().for_final_scoring(), repair="fast", repair_rounds=np.array(100, np.int32))

    @property
    def move_evaluations(self) -> tuple[int, int]:
        """A guess takes about ROUNDS Newton steps. A move scores CANDIDATES outputs of two units in every period."""
        return ROUNDS + 1, math.ceil(2 * CANDIDATES / len(self.limits.share))

    def guesses(self, count: int) -> Genes:
        system = self.fleet, self.limits, self.demand_mw * self.demand_scale
        if self.goal is not None or (self.is_programme and self.fleet.n_objectives > 1):
            power = spread_by_need(*system, count, self.goal)
        else:
            power = spread_evenly(*system, count)
        return Genes(power.reshape(len(power), -1))

    def move(self, episodes: Episodes, genes: Genes) -> Genes:
        power, demand = genes.real.reshape(-1, *self.limits.low.shape), self.demand_mw * self.demand_scale
        if self.limits.stores is not None:
            power = shift_energy(self.fleet, self.limits, replace(episodes, key=draws.split(episodes.key)[0]), power)
        return Genes(anneal(self.fleet, self.limits, demand, episodes, power, None).reshape(genes.real.shape))

    def combine(self, parents: list[Genes], weights: Array) -> Genes:
        power, demand = [self._batch_last(genes.real) for genes in parents], self.demand_mw * self.demand_scale
        return Genes(_batch_first(splice(self.fleet, self.limits, demand, weights.T, jnp.stack(power, 1))))

    def working_floats(self, members: int, children: int, on_cpu: bool) -> int:
        """Tables over pairs of units: to cross zones, and for a GPU's closed form."""
        (periods, units), zones = self.limits.low.shape, self.limits.ranges is not None
        tables = zones if on_cpu else 2 * (periods if zones else 1)
        return super().working_floats(members, children, on_cpu) + tables * (members + children) * units**2

    def move_floats(self, workers: int, guesses: int) -> int:
        periods, units = self.limits.low.shape
        return periods * (4 * guesses * units**2 + 800 * workers + 100 * guesses * units * self.is_programme)

    def _batch_last(self, real: Array) -> Array:
        return real.T.reshape(*self.limits.low.shape, -1)


def _batch_first(power: Array) -> Array:
    return power.reshape(-1, power.shape[-1]).T


def problem_of(case: Case, settings: Settings, as_released: bool) -> DispatchProblem:
    return DispatchProblem(
        fleet=fleet_of(case, sampling_of(settings), table=True),
        demand_mw=np.array(case.demand_mw),
        demand_scale=np.array(settings["demand_scale"]),
        limits=limits_of(case),
        repair_rounds=np.array(settings["repair_rounds"], np.int32),
        repair=settings["repair"],
        is_programme=is_programme(case),
    )
