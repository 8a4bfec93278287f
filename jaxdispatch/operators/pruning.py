"""Cuts a large front of two objectives down to size. Sorted by one objective, each member has just two neighbours."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_HIGHEST = 1e30


class SortedFront(NamedTuple):
    """Members in order of their first objective; only the first `size` are on the front."""

    rows: Array
    first: Array
    second: Array
    size: Array


def pruned(front: SortedFront, count: Array | int, worth: Callable[[SortedFront], Array]) -> SortedFront:
    """Drop the members of least `worth`, which is never negative, until `count` are left. The two ends go last.

    A member's worth rises when a neighbour goes. So one that is worth less than both its neighbours, and is among as
    many of the lowest as have to go, would go if they were dropped one at a time. A round drops all such members.
    """
    place = jnp.arange(len(front.rows), dtype=jnp.int32)

    def one_round(front: SortedFront) -> SortedFront:
        value = jnp.fmin(jnp.abs(worth(front)), _HIGHEST).astype(jnp.float32)
        value = jnp.where((place == 0) | (place == front.size - 1), 2 * _HIGHEST, value)
        # The bits of a positive float are in its order, and integers sort faster. The last bit parts equal neighbours.
        value = lax.bitcast_convert_type(value, jnp.int32) & ~1 | place & 1
        never = jnp.iinfo(jnp.int32).max
        value = jnp.where(place < front.size, value, never)
        is_least = (value < jnp.r_[never, value[:-1]]) & (value < jnp.r_[value[1:], never])

        excess = front.size - count
        limit = jnp.sort(value)[excess - 1]
        is_tied = is_least & (value == limit)
        room_for_ties = excess - (value < limit).sum(dtype=jnp.int32)
        goes = (is_least & (value < limit)) | (is_tied & (is_tied.cumsum(dtype=jnp.int32) <= room_for_ties))
        gone = goes.cumsum(dtype=jnp.int32)
        new_place = jnp.where(goes, len(place) - gone, place - gone)
        rows, first, second = (column.at[new_place].set(column, unique_indices=True) for column in front[:3])
        return SortedFront(rows, first, second, front.size - gone[-1])

    return lax.while_loop(lambda front: front.size > count, one_round, front)
