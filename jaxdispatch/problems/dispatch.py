"""Dynamic economic emission dispatch: the genes are every unit's output in every period."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import transposed
from jaxdispatch.models.fleet import MEMBER_FIGURES
from jaxdispatch.models.limits import Limits, limits_of
from jaxdispatch.operators.population import Genes
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import CACHED_GENES, STATIC
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.problems.fleet_problem import FleetProblem, Scores, shared_figures
from jaxdispatch.problems.local_search import LocalSearch
from jaxdispatch.problems.repair.dispatch import repair_batch
from jaxdispatch.schema.case import Case


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class DispatchProblem(FleetProblem):
    limits: Limits
    repair_rounds: Numbers
    repair: str = field(default="fast", metadata=STATIC)
    kind: ClassVar[str] = "dispatch"
    cached_genes: ClassVar[int] = 2 * CACHED_GENES  # the repair takes one period at a time

    @property
    def bounds(self) -> tuple[Numbers, Numbers]:
        return self.first_bounds if self.holds_backstops else (self.limits.low.ravel(), self.limits.high.ravel())

    @property
    def first_bounds(self) -> tuple[Numbers, Numbers]:
        low, high = self.idled(self.limits.low, self.limits.high)
        return low.ravel(), high.ravel()

    @property
    def member_figures(self) -> frozenset[str]:
        figures = [f"fleet.curves.{name}" for name in MEMBER_FIGURES]
        if all(part is None for part in (self.limits.ranges, self.limits.stores, self.limits.leeway)):
            figures += [f"limits.{name}" for name in ("low", "high", "ramp_up", "ramp_down", "share")]
        return frozenset(figures)

    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> Scores:
        power, demand = self.batch_last(materialise(genes.real)), self.demand_by_member(demand_scale)
        power, unmet = repair_batch(self.limits, demand, power, self.repair, self.repair_rounds, seeds)
        return Scores(
            batch_first(power),
            self.fleet.totals(power),
            unmet[:, None],
            lambda: {"power_mw": jnp.moveaxis(power, -1, 0)},
        )

    def for_final_scoring(self) -> Self:
        return replace(super().for_final_scoring(), repair="fast", repair_rounds=np.array(100, np.int32))

    def batch_last(self, real: Array) -> Array:
        return transposed(real).reshape(*self.limits.low.shape[:2], -1)


def batch_first(power: Array) -> Array:
    return transposed(power.reshape(-1, power.shape[-1]))


def dispatch_problem(case: Case, settings: Settings, local_search: LocalSearch) -> DispatchProblem:
    return DispatchProblem(
        **shared_figures(case, settings),
        local_search=local_search,
        limits=limits_of(case, settings.get("limits_vary", False)),
        repair_rounds=np.array(settings["repair_rounds"], np.int32),
        repair=settings["repair"],
    )
