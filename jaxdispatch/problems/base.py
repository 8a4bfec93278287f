"""What an algorithm may ask of a problem, and the parts that all kinds share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population, scored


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


def static(**arguments: Any) -> Any:
    """A dataclass field that is part of the pytree's structure."""
    return field(metadata={"static": True}, **arguments)


def uniform_genes(key: Array, count: int, low: Array, high: Array) -> Array:
    return low + (high - low) * draws.uniform(key, (count, len(low)), jnp.result_type(low))


def as_one_batch(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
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
            result = jax.vmap(lambda own, part: function(jax.tree.unflatten(structure, own), part), (axes, 0))(
                leaves, rows
            )
        else:
            result = batched(shared, jax.tree.map(lambda x: x.reshape(runs * x.shape[1], *x.shape[2:]), rows))
            result = jax.tree.map(lambda x: x.reshape(runs, len(x) // runs, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return batched


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FunctionProblem:
    """A user's own problem: minimise `function(x)` for x between `low` and `high`.

    `function` maps one vector to its objectives. `constraints`, if given, maps it to values that must be <= 0.
    """

    function: Callable[[Array], Array] = static()
    low: Array  # type: ignore[misc]
    high: Array  # type: ignore[misc]
    constraints: Callable[[Array], Array] | None = static(default=None)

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
