"""A user's own function as a problem."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.arrays import clip
from jaxdispatch.operators.population import Genes, Population, scored
from jaxdispatch.problems.base import CACHED_GENES, STATIC, uniform_genes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FunctionProblem:
    """A user's own problem: minimise `function(x)` for x between `low` and `high`.

    `function` maps one vector to its objectives. `constraints`, if given, maps it to values that must be <= 0.
    """

    function: Callable[[Array], Array] = field(metadata=STATIC)
    low: Array
    high: Array
    constraints: Callable[[Array], Array] | None = field(default=None, metadata=STATIC)

    @property
    def n_objectives(self) -> int:
        return jax.eval_shape(lambda x: jnp.asarray(self.function(x)), self.bounds[0]).size

    @property
    def bounds(self) -> tuple[Array, Array]:
        dtype = jnp.result_type(jnp.asarray(self.low), jnp.asarray(self.high), float)
        return jnp.asarray(self.low, dtype), jnp.asarray(self.high, dtype)

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        return Genes(uniform_genes(key, count, *self.bounds))

    def evaluate(self, key: Array, genes: Genes) -> Population:
        def apply(function: Callable[[Array], Array]) -> Array:
            return jax.vmap(lambda x: jnp.asarray(function(x), x.dtype).reshape(-1))(genes.real)

        excess = apply(self.constraints) if self.constraints else jnp.zeros_like(genes.real[:, :1])
        return scored(genes, apply(self.function), jnp.maximum(excess, 0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SearchedFunction(FunctionProblem):
    """As the engine runs it. Like a case, it repairs what it is given: a vector is clipped to the bounds."""

    cached_genes: ClassVar[int] = CACHED_GENES

    def evaluate(self, key: Array, genes: Genes) -> Population:
        return super().evaluate(key, genes._replace(real=clip(genes.real, *self.bounds)))

    def for_final_scoring(self) -> Self:
        return self

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        members = self.evaluate(key, genes)
        return members, {"x": members.genes.real}

    def completed(self, final: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return final
