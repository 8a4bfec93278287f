"""What an algorithm may ask of a problem, and a user's own function as one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population, scored

STATIC = {"static": True}  # marks a dataclass field as part of the pytree's structure


class Problem(Protocol):
    """A pytree of arrays. Sizes are static; every figure is a leaf."""

    @property
    def n_objectives(self) -> int: ...

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and highest value of each real gene."""

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        """Random members; `guided` asks for the problem's own first guesses among them, where it has any."""

    def evaluate(self, key: Array, genes: Genes) -> Population:
        """Repair and score a batch."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Episodes:
    """What a batch of workers is to do by local moves. A worker's draws do not depend on who else is in the batch."""

    key: Array  # the same for all
    worker: Array  # [workers]: their numbers
    weights: Array  # [workers, objectives], in the objectives' own units
    heat: Array  # [workers, 2]: the noise before the first move and after the last; 1 is a usual ridge
    moves: int = field(metadata=STATIC)

    def keys_at(self, move: Array) -> Array:
        """Each worker's key for a move, or for each of an array of moves: [..., workers, 2]."""
        return draws.fold(draws.fold(self.key, self.worker), move[..., None])

    def heat_at(self, move: Array) -> Array:
        """[..., workers]; never below zero."""
        first, last = self.heat.T
        return jnp.maximum(first + (last - first) * (move[..., None] / self.moves).astype(first.dtype), 0)


def uniform_genes(key: Array, count: int, low: Array, high: Array) -> Array:
    return low + (high - low) * draws.uniform(key, (count, len(low)), jnp.result_type(low))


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
        dtype = jnp.result_type(self.low, self.high, float)
        return jnp.asarray(self.low, dtype), jnp.asarray(self.high, dtype)

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        return Genes(uniform_genes(key, count, *self.bounds))

    def evaluate(self, key: Array, genes: Genes) -> Population:
        def apply(function: Callable[[Array], Array]) -> Array:
            return jax.vmap(lambda x: jnp.asarray(function(x), x.dtype).reshape(-1))(genes.real)

        excess = apply(self.constraints) if self.constraints else jnp.zeros_like(genes.real[:, :1])
        return scored(genes, apply(self.function), jnp.maximum(excess, 0))
