"""A bounded archive of everything non-dominated, for one or two objectives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.operators.population import Population, take
from jaxdispatch.platforms import scan


class _Front(NamedTuple):
    """Members in order of their first objective; only the first `size` are on the front."""

    rows: Array
    first: Array
    second: Array
    size: Array


def archive_of(members: Population, size: int) -> tuple[Population, Array]:
    """At most `size` distinct non-dominated members, cheapest first, and their count; the last is repeated to fill.

    The ends stay, and the point that adds least hypervolume goes first, which no scaling of an objective changes.
    If no member is feasible, the least violating stands alone.
    """
    violation, (first, second) = members.violations.sum(-1), (members.objectives[:, m] for m in (0, -1))
    place = jnp.arange(len(first), dtype=jnp.int32)
    violation, first, second, order = lax.sort((violation, first, second, place), num_keys=3)
    beaten = ((place < place[:, None]) & (second <= second[:, None])).any(1) | (violation > 0)
    kept = ~beaten | (place == 0)

    def drop_one(front: _Front, _: Array) -> tuple[_Front, None]:
        own = (jnp.roll(front.first, -1) - front.first) * (jnp.roll(front.second, 1) - front.second)
        least = jnp.argmin(jnp.where((place > 0) & (place < front.size - 1), own, jnp.inf))
        stays = (place < least) | (front.size <= size)
        rows, first, second = (jnp.where(stays, column, jnp.roll(column, -1)) for column in front[:3])
        return _Front(rows, first, second, front.size - (front.size > size)), None

    _, _, order, first, second = lax.sort((~kept, place, order, first, second), num_keys=2)
    front = _Front(order, first, second, kept.sum(dtype=jnp.int32))
    if members.objectives.shape[1] > 1 and len(place) > size:
        front = scan(drop_one, front, place[size:])[0]
    return take(members, front.rows[jnp.minimum(jnp.arange(size), front.size - 1)]), front.size


def pick_gaps(objectives: Array, drawn: Array) -> Array:
    """For each uniform draw, the archive row that opens a gap. Wide gaps are likelier, whatever the scales."""
    width = jnp.sqrt(jnp.abs(jnp.diff(objectives, axis=0, append=objectives[-1:]).prod(-1)))
    reach = width.cumsum()
    return (reach < drawn[:, None] * reach[-1]).sum(-1, dtype=jnp.int32)
