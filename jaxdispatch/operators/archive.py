"""A bounded archive of everything non-dominated."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.operators.dominance import is_non_dominated
from jaxdispatch.operators.pairs import are_few, is_repeat
from jaxdispatch.operators.population import Population, extremes, spread, take
from jaxdispatch.operators.pruning import SortedFront, pruned
from jaxdispatch.operators.thinning import Distances, thinned
from jaxdispatch.platforms import scan

_ONE_AT_A_TIME = 512  # of more members too many, they are dropped in rounds


def archive_of(members: Population, size: int, spared: Array | None = None) -> tuple[Population, Array]:
    """At most `size` distinct non-dominated members, cheapest first, and their count; the last is repeated to fill.

    The ends stay, and the point that adds least hypervolume goes first, which no scaling of an objective changes.
    If no member is feasible, the least violating stands alone. Of two objectives, the member `spared` stays too, and so
    does the one before it.
    """
    if members.objectives.shape[1] > 2:
        return _archive_by_distance(members, size)
    violation, (first, second) = members.violations.sum(-1), (members.objectives[:, m] for m in (0, -1))
    place = jnp.arange(len(first), dtype=jnp.int32)
    violation, first, second, order = lax.sort((violation, first, second, place), num_keys=3)
    beaten = (second >= jnp.r_[jnp.inf, lax.cummin(second)[:-1]]) | (violation > 0)
    kept = ~beaten | (place == 0)

    def own_area(front: SortedFront) -> Array:
        area = (jnp.roll(front.first, -1) - front.first) * (jnp.roll(front.second, 1) - front.second)
        if spared is None:
            return area
        return jnp.where((front.rows == spared) | (jnp.roll(front.rows, -1) == spared), jnp.inf, area)

    def drop_one(front: SortedFront, _: Array) -> tuple[SortedFront, None]:
        least = jnp.argmin(jnp.where((place > 0) & (place < front.size - 1), own_area(front), jnp.inf))
        stays = (place < least) | (front.size <= size)
        rows, first, second = (jnp.where(stays, column, jnp.roll(column, -1)) for column in front[:3])
        return SortedFront(rows, first, second, front.size - (front.size > size)), None

    _, _, order, first, second = lax.sort((~kept, place, order, first, second), num_keys=2)
    front = SortedFront(order, first, second, kept.sum(dtype=jnp.int32))
    if members.objectives.shape[1] > 1 and len(place) > size + _ONE_AT_A_TIME:
        front = pruned(front, size, own_area)
    elif members.objectives.shape[1] > 1 and len(place) > size:
        front = scan(drop_one, front, place[size:])[0]
    return take(members, front.rows[jnp.minimum(jnp.arange(size), front.size - 1)]), front.size


def _archive_by_distance(members: Population, size: int) -> tuple[Population, Array]:
    """For three objectives or more. The best in each stays, and members go where they lie closest."""
    members = take(members, jnp.lexsort((*members.objectives.T[::-1], members.violations.sum(-1))))
    objectives = members.objectives
    kept = is_non_dominated(objectives, members.feasible) & ~is_repeat(objectives, members.feasible)
    kept = kept.at[0].set(True)
    if are_few(len(kept)):
        kept = _without_the_nearest(objectives, kept, size)
    else:
        kept = thinned(Distances(objectives, kept), kept, size)
    count = kept.sum(dtype=jnp.int32)
    return take(members, jnp.argsort(~kept, stable=True)[jnp.minimum(jnp.arange(size), count - 1)]), count


def _without_the_nearest(objectives: Array, kept: Array, size: int) -> Array:
    """Drop one member at a time: of the two nearest, the one with the larger sum."""
    place = jnp.arange(len(kept), dtype=jnp.int32)
    low, high = extremes(objectives, kept)
    scaled = jnp.where(kept[:, None], (objectives - low) / spread(low, high), 2).astype(jnp.float32)
    is_end = (place == jnp.argmin(scaled, 0)[:, None]).any(0)
    distance = ((scaled[:, None] - scaled) ** 2).sum(-1) * (1 - 1e-3 * scaled.mean(-1, keepdims=True))
    distance = jnp.where(place[:, None] == place, jnp.inf, distance)

    def drop_one(kept: Array, _: Array) -> tuple[Array, None]:
        nearest = jnp.where(kept, distance, jnp.inf).min(1) + 1e3 * is_end
        return kept & ((place != jnp.argmin(jnp.where(kept, nearest, jnp.inf))) | (kept.sum() <= size)), None

    return lax.scan(drop_one, kept, place[size:])[0]


def pick_gaps(objectives: Array, drawn: Array) -> Array:
    """For each uniform draw, the archive row that opens a gap. Wide gaps are likelier, whatever the scales."""
    width = jnp.sqrt(jnp.abs(jnp.diff(objectives, axis=0, append=objectives[-1:]).prod(-1)))
    reach = width.cumsum()
    return (reach < drawn[:, None] * reach[-1]).sum(-1, dtype=jnp.int32)
