"""Survivor selection: NSGA-II's rank and crowding, and SMODE's summed objectives."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import take_rows
from jaxdispatch.operators import draws
from jaxdispatch.operators.dominance import pareto_rank
from jaxdispatch.operators.population import extremes, spread
from jaxdispatch.operators.sorting import order_by


def beats(first: Array, first_violation: Array, second: Array, second_violation: Array) -> Array:
    """Row by row, whether the first is no worse: in violation; or if both are feasible, in every objective."""
    are_feasible = (first_violation <= 0) & (second_violation <= 0)
    return jnp.where(are_feasible, (first <= second).all(-1), first_violation <= second_violation)


def crowding_distance(objectives: Array, rank: Array) -> Array:
    """Deb's crowding distance within each front; infinite at a front's ends."""
    index, distance = jnp.arange(len(rank)), jnp.zeros(len(rank), objectives.dtype)
    for column in objectives.T:
        order = order_by(rank, column)
        front = take_rows(rank, order)
        value = take_rows(column, order)
        first, last = jnp.r_[True, front[1:] != front[:-1]], jnp.r_[front[1:] != front[:-1], True]
        lowest = value[lax.cummax(jnp.where(first, index, 0))]
        highest = value[lax.cummin(jnp.where(last, index, len(rank) - 1), reverse=True)]
        gap = (jnp.roll(value, -1) - jnp.roll(value, 1)) / spread(lowest, highest)
        distance = distance.at[order].add(jnp.where(first | last, jnp.inf, gap), unique_indices=True)
    return distance


def best_by_rank(objectives: Array, violation: Array, count: int) -> Array:
    """The `count` best members, best first: by constrained domination, then by crowding distance."""
    rank = pareto_rank(objectives, violation <= 0, count)
    return order_by(violation, rank, -crowding_distance(objectives, rank))[:count]


def best_by_summation(key: Array, objectives: Array, violation: Array, count: int, bins: int) -> Array:
    """SMODE's survivors (Biswas et al., section 4.3), by the sum of their normalised objectives.

    Each objective's range is cut into bins, and the member with the lowest sum in each bin is preferred.
    """
    feasible = violation <= 0
    lowest, highest = extremes(objectives, feasible)
    scaled = jnp.where(feasible[:, None], (objectives - lowest) / spread(lowest, highest), 2)
    total = scaled.sum(-1)
    place = jnp.minimum(scaled * bins, bins - 1).astype(jnp.int32).T
    stop = jnp.argmin(total)
    in_bin = (place[:, None] == jnp.arange(bins)[:, None]) & feasible
    winner = jnp.argmin(jnp.where(in_bin, total, jnp.inf), -1)
    leads = jnp.take_along_axis(winner, place, 1) == jnp.arange(len(total))
    preferred = (leads & (place <= place[:, stop, None])).any(0)
    order = jnp.where(preferred, -draws.uniform(key, total.shape), total)
    # The paper does not say so, but unless each objective's best member stays, the ends of the front wear away.
    order = order.at[jnp.argmin(scaled, 0)].set(-1)
    return order_by(violation, order)[:count]
