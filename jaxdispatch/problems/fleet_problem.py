"""What the problems of cases share: a fleet, a demand, a user's extra terms, and scoring all runs as one batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import by_name, with_figures
from jaxdispatch.models.fleet import Fleet, fleet_of
from jaxdispatch.models.plants import plant_costs, sampling_of
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population, scored
from jaxdispatch.platforms import is_for_cpu
from jaxdispatch.problems.base import CACHED_GENES, STATIC, in_cached_blocks, uniform_genes
from jaxdispatch.problems.defaults import SearchDefaults, Settings
from jaxdispatch.problems.extras import Extras
from jaxdispatch.problems.goal import Goal
from jaxdispatch.problems.local_search import LocalSearch
from jaxdispatch.schema.backstops import backstops_of, can_wait
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import demand_of
from jaxdispatch.schema.reach import peak_of
from jaxdispatch.schema.violations import EXCESS


class Scores(NamedTuple):
    """Each has the members first."""

    real: Array  # the genes, repaired
    objectives: Array  # cost, and emission if there is any
    violations: Array
    schedules: Callable[[], dict[str, Array]]  # the arrays of solutions.npz, which few callers need


@dataclass(frozen=True, kw_only=True)
class FleetProblem(ABC):
    """A subclass is a registered dataclass that adds its own figures and the abstract methods."""

    fleet: Fleet
    demand_mw: Any  # one axis; while several runs are scored together, it may have one row for each member
    demand_scale: Any  # []
    hours: Numbers  # []: of a period
    local_search: LocalSearch
    starts: Any = None  # [guesses, genes] from a solver, for this demand
    goal: Goal | None = None  # the one schedule that is wanted, if not the whole front
    backstops: Numbers | None = None  # [units]: a mask
    backstops_wait: bool = field(default=False, metadata=STATIC)  # for the repair, as far as the case goes
    extras: Extras | None = field(default=None, metadata=STATIC)
    kind: ClassVar[str]

    @property
    @abstractmethod
    def bounds(self) -> tuple[Numbers, Numbers]: ...

    @abstractmethod
    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> Scores:
        """Each member has a demand scale and a random word."""

    @property
    def n_objectives(self) -> int:
        return self.fleet.n_objectives + (len(self.extras.objectives) if self.extras else 0)

    @property
    def search_defaults(self) -> SearchDefaults:
        return self.local_search.defaults(self)

    @property
    def cached_genes(self) -> int:
        """A repair that takes one period at a time can have twice as many."""
        return CACHED_GENES

    @property
    def member_figures(self) -> frozenset[str]:
        """The leaves that `score` also takes, on a CPU, with a last axis for the members."""
        return frozenset()

    @property
    def scaled_demand(self) -> Array:
        return self.demand_mw * self.demand_scale

    def demand_by_member(self, demand_scale: Array) -> Array:
        """With the members last."""
        return jnp.atleast_2d(self.demand_mw).T * demand_scale

    @property
    def holds_backstops(self) -> bool:
        """Whether their genes stay idle, and leave them to the repair. Random steps would only ever waste them."""
        return self.backstops_wait and self.extras is None and self.goal is None

    def idled(self, low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
        """Limits [..., units], with the backstops held at no output."""
        if self.backstops is None:
            return low, high
        xp = np if isinstance(low, np.ndarray) and isinstance(self.backstops, np.ndarray) else jnp
        idle = xp.clip(0 * low, low, high)
        return xp.where(self.backstops, idle, low), xp.where(self.backstops, idle, high)

    @property
    def first_bounds(self) -> tuple[Numbers, Numbers]:
        """Of the genes that are drawn at random, in which backstops are idle."""
        return self.bounds

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        return Genes(uniform_genes(key, count, *self.first_bounds))

    def evaluate(self, key: Array, genes: Genes) -> Population:
        count = len(genes.real)
        rows = genes, jnp.broadcast_to(self.demand_scale, count), draws.bits(key, (count,))
        shared = replace(self, demand_mw=None, demand_scale=None, starts=None)
        real, objectives, violations = _score_all_runs(shared, self.demand_mw, rows)
        return scored(genes._replace(real=real), objectives, violations)

    def with_extras(self, scores: Scores) -> Scores:
        if self.extras is None:
            return scores
        schedules = scores.schedules()
        values = self.extras.values(schedules)
        schedules |= {EXCESS + name: limits.max(1, initial=-jnp.inf) for name, limits in values.constraints.items()}
        objectives = jnp.concatenate([scores.objectives, values.objectives], 1)
        return Scores(
            scores.real, objectives, jnp.concatenate([scores.violations, values.violations], 1), schedules.copy
        )

    def first_prices(self, genes: Genes) -> Array | None:
        """Those of the extra constraints, for each member; None without extras."""
        if (extras := self.extras) is None:
            return None
        limits = jax.eval_shape(lambda: extras.values(self._scores(jnp.zeros(2, jnp.uint32), genes).schedules()).limits)
        return jnp.zeros(limits.shape, limits.dtype)

    def for_final_scoring(self) -> Self:
        """Without the plants' table, since `completed` adds their exact costs."""
        return replace(self, fleet=self.fleet.without_plants())

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        def of_members(key: Array, own: Genes) -> tuple[Population, dict[str, Array]]:
            scores = self.with_extras(self._scores(key, own))
            return scored(own._replace(real=scores.real), scores.objectives, scores.violations), scores.schedules()

        return in_cached_blocks(of_members, key, genes, genes.real.shape[1])

    def completed(self, final: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        objectives = final["objectives"].copy()
        objectives[:, 0] += plant_costs(np, self.fleet.plants, final["power_mw"])
        return final | {"objectives": objectives}

    def _scores(self, key: Array, genes: Genes) -> Scores:
        count = len(genes.real)
        return self.score(genes, jnp.broadcast_to(self.demand_scale, count), draws.bits(key, (count,)))


def shared_figures(case: Case, settings: Settings) -> dict[str, Any]:
    """The fields of every `FleetProblem`, with float64 NumPy leaves."""
    fleet = fleet_of(case, sampling_of(settings), table=True, limits_vary=settings.get("limits_vary", False))
    scale, hours = np.array(settings["demand_scale"]), np.array(case.hours)
    figures = {"fleet": fleet, "demand_mw": demand_of(case), "demand_scale": scale, "hours": hours}
    if (backstops := backstops_of(case)) is None:
        return figures
    is_blind = "guesses" not in settings  # the default solver knows when a backstop pays
    waits = is_blind and can_wait(case, backstops, settings.get("peak") or peak_of(case))
    return figures | {"backstops": backstops, "backstops_wait": waits}


def _score_rows(problem: FleetProblem, demand: Array, rows: tuple) -> tuple[Array, Array, Array]:
    problem = replace(problem, demand_mw=demand)
    return problem.with_extras(problem.score(*rows))[:3]


_score_all_runs = jax.custom_batching.custom_vmap(_score_rows)


@_score_all_runs.def_vmap
def _as_one_batch(runs: int, varies: list, problem: FleetProblem, demand: Array, rows: tuple) -> tuple[tuple, tuple]:
    """Under `vmap`, score the rows of all runs together.

    The kernels put their batch on the last axis. `vmap` alone would leave that axis one run's few children long, which
    is half as fast on a CPU. Where figures differ by run that no member can have for itself, `vmap` does as usual.
    """
    figures_vary, demand_varies = jax.tree.leaves(varies[0]), varies[1]
    own = {name: leaf for (name, leaf), by_run in zip(by_name(problem).items(), figures_vary, strict=True) if by_run}
    rows = jax.tree.map(lambda x, by_run: x if by_run else jnp.broadcast_to(x, (runs, *x.shape)), rows, varies[2])
    members = len(rows[1][0])
    if own and not (is_for_cpu() and own.keys() <= problem.member_figures):
        leaves, structure = jax.tree.flatten(problem)
        axes = [0 if by_run else None for by_run in figures_vary], 0 if demand_varies else None, 0
        result = jax.vmap(lambda leaves, *rest: _score_rows(jax.tree.unflatten(structure, leaves), *rest), axes)(
            leaves, demand, rows
        )
    else:
        if demand.ndim > 1:
            demand = demand.reshape(runs if demand_varies else 1, -1, demand.shape[-1])
            demand = jnp.broadcast_to(demand, (runs, members, demand.shape[-1])).reshape(runs * members, -1)
        problem = with_figures(
            problem, {name: jnp.moveaxis(leaf, 0, -1).repeat(members, -1) for name, leaf in own.items()}
        )
        result = (_score_rows if own else _score_all_runs)(
            problem, demand, jax.tree.map(lambda x: x.reshape(runs * members, *x.shape[2:]), rows)
        )
        result = jax.tree.map(lambda x: x.reshape(runs, members, *x.shape[1:]), result)
    return result, jax.tree.map(lambda _: True, result)
