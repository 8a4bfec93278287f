"""A unit's minimum times and start costs as a small automaton, for dynamic programming over the hours.

States count down. The first `on_states` are "on, and free to stop in r hours"; the rest are "off, and cold in
r hours". Counts are cut at the horizon, beyond which they change nothing. Arrays have the units on their last axis.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import materialise
from jaxdispatch.models.commitment import Rules

BARRED = 1e30


class Counters(NamedTuple):
    initial: Any  # [states, units]: true at the state before the first hour
    started: Any  # [on states, units]: true at the state after a start
    stopped: Any  # [off states, units]: true at the state after a stop
    start_cost: Any  # [2, units]: cold, which is the first off state; and hot
    hot: Any  # [off states from which some unit starts hot, units]: 0 where this unit does, else BARRED

    @property
    def on_states(self) -> int:
        return len(self.started)


def counters_of(rules: Rules, periods: int) -> Counters:
    """From NumPy rules, on the host."""
    up, down = (np.clip(hours, 1, periods + 1) for hours in (rules.min_up, rules.min_down))
    # A start is hot in its first `warm` allowed hours. With min_down 0 and no cold_start_hours, that is never.
    warm = np.minimum(rules.hot_hours + 1 - np.maximum(rules.min_down, 1), periods + 1)
    on, off = np.arange(max(up.max(), 2))[:, None], np.arange(max((down + warm).max(), 2))[:, None]
    hours = np.abs(rules.initial_hours)
    wait = np.clip(rules.min_down - hours, 0, periods)
    cooling = np.where(wait > 0, wait + warm, np.clip(rules.hot_hours + 1 - hours, 0, warm))
    state = np.where(rules.initial_hours > 0, np.clip(rules.min_up - hours, 0, periods), len(on) + cooling)
    initial = np.arange(len(on) + len(off))[:, None] == state
    costs = np.stack([rules.cold_start_cost, rules.hot_start_cost])
    hot = np.where(off[1 : max(warm.max(), 1) + 1] <= warm, 0, BARRED)
    return Counters(initial, on == up - 1, off == down + warm - 1, costs, hot)


def advance(values: Array, counters: Counters, start_cost: Array, axis: int, add: Callable = jnp.add) -> Array:
    """The lowest value at each state after one more hour, from `values` [..., units] with the states on `axis`.

    Each result is one of `values`, or for a start `add(value, cost)` with `start_cost` [2, units].
    """
    on, off = jnp.split(values, [counters.on_states], axis)

    def spread(table: Array) -> Array:
        return jnp.expand_dims(table, [other for other in range(values.ndim - 1) if other != axis])

    def lower(a: Array, b: Array) -> Array:
        return jnp.where(a < b, a, b)

    def count_down(states: Array, entry: Array, entering: Array) -> Array:
        free, rest = jnp.split(states, [1], axis)
        later = jnp.concatenate([rest, jnp.full_like(free, BARRED)], axis)
        staying = jnp.where(spread(jnp.arange(len(entry))[:, None] == 0), free, BARRED)
        return lower(lower(later, staying), jnp.where(spread(entry), entering, BARRED))

    # Unrolled and materialised, so that it vectorises on a CPU.
    cold, *warm = (lax.slice_in_dim(off, r, r + 1, axis=axis) for r in range(len(counters.hot) + 1))
    hot = materialise(reduce(lower, map(jnp.add, warm, counters.hot)))
    starting = materialise(lower(add(cold, start_cost[0]), add(hot, start_cost[1])))
    stopping = lax.slice_in_dim(on, 0, 1, axis=axis)
    return jnp.concatenate(
        [count_down(on, counters.started, starting), count_down(off, counters.stopped, stopping)], axis
    )
