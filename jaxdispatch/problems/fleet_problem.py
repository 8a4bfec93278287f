"""What the three kinds of problem share: a fleet, a demand scale, and scoring all runs as one batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.models.fleet import Fleet
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population, scored
from jaxdispatch.platforms import Tuning
from jaxdispatch.problems.base import uniform_genes


@dataclass(frozen=True)
class FleetProblem(ABC):
    """A kind is a registered dataclass that adds its own figures, the methods below, and those of `LocalProblem`."""

    fleet: Fleet
    demand_scale: Any  # []
    starts: Any = field(default=None, kw_only=True)  # [guesses, genes] from a solver on the host, for this demand
    kind: ClassVar[str]
    move_tuning: ClassVar[Tuning] = Tuning.LIGHT  # the most that the local moves repay

    @property
    @abstractmethod
    def bounds(self) -> tuple[Array, Array]: ...

    @abstractmethod
    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> tuple[Array, Array, Array]:
        """Repaired real genes, objectives and violations. Each member has a demand scale and a random word."""

    @abstractmethod
    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        """What `evaluate` gives, and the arrays of solutions.npz with the members first."""

    @property
    def n_objectives(self) -> int:
        return self.fleet.n_objectives

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        return Genes(uniform_genes(key, count, *self.bounds))

    def evaluate(self, key: Array, genes: Genes) -> Population:
        count = len(genes.real)
        rows = genes, jnp.broadcast_to(self.demand_scale, count), draws.bits(key, (count,))
        real, objectives, violations = _score(replace(self, demand_scale=None, starts=None), rows)
        return scored(genes._replace(real=real), objectives, violations)

    def combine(self, parents: list[Genes], weights: Array) -> Genes:
        return parents[0]

    def for_final_scoring(self) -> Self:
        """Without the plants' table, since the host adds their exact costs."""
        return replace(self, fleet=Fleet(self.fleet.curves))


def _as_one_batch(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Under `vmap`, call `function(shared, rows)` once on the rows of all runs together.

    The kernels put their batch on the last axis. `vmap` alone would leave that axis one run's few
    children long, which is half as fast on a CPU. Where `shared` differs by run, `vmap` does as usual.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def rule(runs: int, varies: Any, shared: Any, rows: Any) -> tuple[Any, Any]:
        rows = jax.tree.map(lambda x, own: x if own else jnp.broadcast_to(x, (runs, *x.shape)), rows, varies[1])
        if any(jax.tree.leaves(varies[0])):
            leaves, structure = jax.tree.flatten(shared)
            axes = [0 if own else None for own in jax.tree.leaves(varies[0])]
            by_run = jax.vmap(lambda own, part: function(jax.tree.unflatten(structure, own), part), (axes, 0))
            result = by_run(leaves, rows)
        else:
            result = batched(shared, jax.tree.map(lambda x: x.reshape(runs * x.shape[1], *x.shape[2:]), rows))
            result = jax.tree.map(lambda x: x.reshape(runs, len(x) // runs, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return batched


_score = _as_one_batch(lambda problem, rows: problem.score(*rows))
