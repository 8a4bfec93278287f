"""A bounded archive of everything non-dominated, for one or two objectives."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.operators.population import Population, take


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

    def drop_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, count = carry
        own = (jnp.roll(first[rows], -1) - first[rows]) * (jnp.roll(second[rows], 1) - second[rows])
        least = jnp.argmin(jnp.where((place > 0) & (place < count - 1), own, jnp.inf))
        return jnp.where(place < least, rows, jnp.roll(rows, -1)), count - 1

    start = lax.sort((~kept, place), num_keys=2)[1], kept.sum(dtype=jnp.int32)
    rows, count = lax.while_loop(lambda carry: carry[1] > size, drop_one, start)
    return take(members, order[rows[jnp.minimum(jnp.arange(size), count - 1)]]), count


def pick_gaps(objectives: Array, drawn: Array) -> Array:
    """For each uniform draw, the archive row that opens a gap. Wide gaps are likelier, whatever the scales."""
    width = jnp.sqrt(jnp.abs(jnp.diff(objectives, axis=0, append=objectives[-1:]).prod(-1)))
    reach = width.cumsum()
    return (reach < drawn[:, None] * reach[-1]).sum(-1, dtype=jnp.int32)
