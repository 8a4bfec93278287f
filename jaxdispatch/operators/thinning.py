"""Thins a crowded front by its nearest neighbours (Zitzler, Laumanns and Thiele 2001; Kukkonen and Deb 2006)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import near_argmin
from jaxdispatch.operators.population import extremes, spread
from jaxdispatch.operators.ranking import pareto_rank
from jaxdispatch.platforms import materialise

_FAR = 1e30


def squared_distances(objectives: Array, counted: Array) -> Array:
    """[members, members], with each objective scaled by its range among the `counted`. None is near to itself."""
    lowest, highest = extremes(objectives, counted)
    scaled = materialise(jnp.minimum((objectives - lowest) / spread(lowest, highest), 1e9).astype(jnp.float32).T)
    squares = sum(((column[:, None] - column) ** 2 for column in scaled), jnp.float32(1e-30))
    return materialise(jnp.where(jnp.eye(len(objectives), dtype=bool), _FAR, squares))


def thinned(objectives: Array, distances: Array, kept: Array, count: Array | int) -> Array:
    """The mask `kept`, with at most `count` left. The best in each objective goes last.

    Of two members that are nearest to each other, the one goes whose second neighbour is nearer. The papers drop one
    member at a time. Here a round drops up to half of the excess, from the closest pairs.
    """
    place = jnp.arange(len(kept), dtype=jnp.int32)
    is_end = (place[:, None] == jnp.argmin(jnp.where(kept[:, None], objectives, jnp.inf), 0)).any(1)

    def one_round(kept: Array) -> Array:
        to_kept = jnp.where(kept[:, None], distances, _FAR)
        nearest = near_argmin(to_kept, 0)[0]
        first, second = distances[nearest, place], jnp.where(place[:, None] == nearest, _FAR, to_kept).min(0)
        second = materialise(jnp.where(is_end, 2 * _FAR, second))
        loses = (second < second[nearest]) | ((second == second[nearest]) & (place > nearest))
        gap = materialise(jnp.where(kept, jnp.where(loses & (nearest[nearest] == place), first, 2 * _FAR), jnp.inf))
        closer = ((gap[:, None] < gap) | ((gap[:, None] == gap) & (place[:, None] > place))).sum(0, dtype=jnp.int32)
        goes = (2 * closer < kept.sum(dtype=jnp.int32) - count) & ((gap <= _FAR) | (closer == 0))
        return kept & ~goes

    return lax.while_loop(lambda kept: kept.sum(dtype=jnp.int32) > count, one_round, kept)


def best_by_thinning(objectives: Array, violation: Array, count: int) -> Array:
    """The `count` best members by constrained domination. The front that does not fit whole is thinned."""
    rank = pareto_rank(objectives, violation <= 0, count)
    last = jnp.where(rank < len(rank), rank, 0).max()
    room = count - (rank < last).sum(dtype=jnp.int32)
    stays = thinned(objectives, squared_distances(objectives, rank == last), rank == last, room)
    return jnp.lexsort((~stays, rank, violation))[:count]
