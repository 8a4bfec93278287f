"""Thins a crowded front by its nearest neighbours (Zitzler, Laumanns and Thiele 2001; Kukkonen and Deb 2006)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import near_argmin
from jaxdispatch.operators.dominance import pareto_rank
from jaxdispatch.operators.pairs import are_few, by_columns, fit_one_table, in_first_order, places_from_lowest
from jaxdispatch.operators.population import extremes, spread
from jaxdispatch.operators.pruning import SortedFront, pruned
from jaxdispatch.operators.sorting import order_by
from jaxdispatch.platforms import materialise

_FAR = 1e30
_SECOND_NEIGHBOUR = 1e-3  # the weight of its distance, which only decides between two members that are nearest


class Distances:
    """Squared distances between members, with each objective scaled by its range among the `counted`."""

    def __init__(self, objectives: Array, counted: Array) -> None:
        lowest, highest = extremes(objectives, counted)
        self.objectives = objectives
        self.scaled = jnp.minimum((objectives - lowest) / spread(lowest, highest), 1e9)
        self._single = materialise(self.scaled.astype(jnp.float32).T)
        self._place = jnp.arange(len(objectives), dtype=jnp.int32)
        self._table = materialise(self._computed(self._place)) if fit_one_table(len(objectives)) else None

    def to_nearest(self) -> Array:
        return by_columns(lambda columns: self._to(columns).min(0), self._place, len(self._place))

    def two_nearest(self, kept: Array) -> tuple[Array, Array, Array]:
        """For each member: the nearest other that is `kept`, the distance to it, and that to the second nearest."""

        def of_columns(columns: Array) -> tuple[Array, Array, Array]:
            table = self._to(columns)
            to_kept = jnp.where(kept[:, None], table, _FAR)
            nearest = near_argmin(to_kept, 0)[0]
            first = table[nearest, jnp.arange(len(columns))]
            return nearest, first, jnp.where(self._place[:, None] == nearest, _FAR, to_kept).min(0)

        return by_columns(of_columns, self._place, len(self._place))

    def _to(self, columns: Array) -> Array:
        """[members, columns]. No member is near to itself."""
        return self._computed(columns) if self._table is None else self._table

    def _computed(self, columns: Array) -> Array:
        ends = self._single if len(columns) == len(self._place) else self._single[:, columns]
        differences = (every[:, None] - own for every, own in zip(self._single, ends, strict=True))
        squares = sum((difference**2 for difference in differences), jnp.float32(1e-30))
        return jnp.where(self._place[:, None] == columns, _FAR, squares)


def thinned(distances: Distances, kept: Array, count: Array | int) -> Array:
    """The mask `kept` of a front, with at most `count` left. The best in each objective goes last.

    Of two members that are nearest to each other, the one goes whose second neighbour is nearer. The papers drop one
    member at a time. Here a round drops up to half of the excess, from the closest pairs.
    """
    objectives = distances.objectives
    if objectives.shape[1] <= 2 and not are_few(len(kept)):
        return _thinned_along_the_front(distances.scaled, kept, count)
    place = jnp.arange(len(kept), dtype=jnp.int32)
    is_end = (place[:, None] == jnp.argmin(jnp.where(kept[:, None], objectives, jnp.inf), 0)).any(1)

    def one_round(kept: Array) -> Array:
        nearest, first, second = distances.two_nearest(kept)
        second = materialise(jnp.where(is_end, 2 * _FAR, second))
        loses = (second < second[nearest]) | ((second == second[nearest]) & (place > nearest))
        # In a large population, copies of one point must not go one a round: any that is nearest to an earlier goes.
        is_mutual = nearest[nearest] == place
        may_go = loses & is_mutual if are_few(len(kept)) else (loses & is_mutual) | _is_copy(first, nearest, is_end)
        gap = materialise(jnp.where(kept, jnp.where(may_go, first, 2 * _FAR), jnp.inf))
        closer = places_from_lowest(gap)
        goes = (2 * closer < kept.sum(dtype=jnp.int32) - count) & ((gap <= _FAR) | (closer == 0))
        return kept & ~goes

    return lax.while_loop(lambda kept: kept.sum(dtype=jnp.int32) > count, one_round, kept)


def _is_copy(distance: Array, nearest: Array, is_end: Array) -> Array:
    return (distance <= 1e-30) & (nearest < jnp.arange(len(nearest))) & ~is_end


def _thinned_along_the_front(scaled: Array, kept: Array, count: Array | int) -> Array:
    """With two objectives, a member's nearest neighbour on a front is the one before it or the one after."""
    place = jnp.arange(len(kept), dtype=jnp.int32)
    order = order_by(~kept, scaled[:, 0])

    def isolation(front: SortedFront) -> Array:
        to_next = jnp.hypot(jnp.roll(front.first, -1) - front.first, jnp.roll(front.second, -1) - front.second)
        to_last = jnp.roll(to_next, 1)
        return jnp.minimum(to_last, to_next) + _SECOND_NEIGHBOUR * jnp.maximum(to_last, to_next)

    front = pruned(SortedFront(order, scaled[order, 0], scaled[order, -1], kept.sum(dtype=jnp.int32)), count, isolation)
    return in_first_order(place < front.size, front.rows)


def best_by_thinning(objectives: Array, violation: Array, count: int) -> Array:
    """The `count` best members by constrained domination. The front that does not fit whole is thinned."""
    rank = pareto_rank(objectives, violation <= 0, count)
    last = jnp.where(rank < len(rank), rank, 0).max()
    room = count - (rank < last).sum(dtype=jnp.int32)
    stays = thinned(Distances(objectives, rank == last), rank == last, room)
    return order_by(violation, rank, ~stays)[:count]
