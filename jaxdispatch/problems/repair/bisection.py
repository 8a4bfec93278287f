"""Finds where a rising sum reaches its target, for each member of a batch, in a fixed number of rounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.platforms import by_platform

_BITS_AT_ONCE = 5  # in a GPU's round


def last_short_of(total: Callable[[Array], Array], target: Array, bits: int) -> Array:
    """The last whole number below `2 ** bits` whose `total` is less than the target, or else 0. All are [batch]."""
    first = jnp.zeros(target.shape, jnp.int32)

    def by_halving() -> Array:
        def halve(found: Array, stride: Array) -> tuple[Array, None]:
            return jnp.where(total(found + stride) < target, found + stride, found), None

        return lax.scan(halve, first, 1 << jnp.arange(bits, dtype=jnp.int32), reverse=True)[0]

    def by_many_at_once() -> Array:
        found = first
        for left in range(bits, 0, -_BITS_AT_ONCE):
            strides = jnp.arange(0, 1 << left, 1 << max(left - _BITS_AT_ONCE, 0), dtype=jnp.int32)
            trials = found + strides[:, None]
            found = jnp.where(jax.vmap(total)(trials) < target, trials, found).max(0)
        return found

    return by_platform(cpu=by_halving, gpu=by_many_at_once)
