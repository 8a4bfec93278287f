"""Runs a function on each of several devices, none of which speaks to another."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def on_each_device(
    function: Callable, mesh: Mesh, in_specs: Sequence[PartitionSpec], out_specs: PartitionSpec
) -> Callable:
    """`jax.shard_map` with one spec for each argument, except that no empty array is passed to the devices.

    XLA puts a constant in the place of an empty operand. In JAX 0.11 its partitioner then loses the operands'
    shardings, and ends the process when it removes an unused one. So each device makes its own empty arguments, and an
    inner `jit` keeps the function's constants, which may be empty too, from becoming operands.
    """

    def restored(spec: PartitionSpec, whole: Array, shard: Array | None) -> Array:
        if shard is not None:
            return shard
        return jnp.zeros(NamedSharding(mesh, spec).shard_shape(whole.shape), whole.dtype)

    def program(*arguments: Any) -> Any:
        def on_device(*shards: Any) -> Any:
            own = [
                jax.tree.map(partial(restored, spec), whole, shard)
                for spec, whole, shard in zip(in_specs, arguments, shards, strict=True)
            ]
            return jax.jit(lambda *own: function(*own))(*own)  # a new function, since JAX keeps the trace of each

        filled = jax.tree.map(lambda array: array if array.size else None, arguments)
        mapped = jax.shard_map(on_device, mesh=mesh, in_specs=tuple(in_specs), out_specs=out_specs, check_vma=False)
        return mapped(*filled)

    return program
