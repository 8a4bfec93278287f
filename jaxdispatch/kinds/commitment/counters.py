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

from jaxdispatch.models.commitment import Rules
from jaxdispatch.platforms import by_platform, materialise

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
    state, first_off = np.arange(values.shape[axis])[:, None], counters.on_states

    def at(number: int) -> Array:
        return lax.slice_in_dim(values, number, number + 1, axis=axis)

    def only(states: Any, value: Array) -> Array:
        others = [other for other in range(values.ndim - 1) if other != axis]
        return jnp.where(jnp.expand_dims(states, others), value, BARRED)

    def lower(a: Array, b: Array) -> Array:
        return jnp.where(a < b, a, b)

    started = jnp.pad(counters.started, ((0, len(counters.stopped)), (0, 0)))

    def cheapest_start(read: Callable[[int], Array]) -> Array:  # unrolled, since a reduction would not vectorise
        warm = [read(first_off + 1 + hours) + hot for hours, hot in enumerate(counters.hot)]
        return lower(add(read(first_off), start_cost[0]), add(materialise(reduce(lower, warm)), start_cost[1]))

    # A CPU works it out once. On a GPU that would be a kernel of its own, so each state does.
    starting = by_platform(
        cpu=lambda: only(started, materialise(cheapest_start(at))),
        gpu=lambda: cheapest_start(lambda number: only(started, at(number))),
    )
    one_down = [(-1, 1, 0) if other == axis else (0, 0, 0) for other in range(values.ndim)]
    ways = [
        only(state != first_off - 1, lax.pad(values, jnp.asarray(BARRED, values.dtype), one_down)),
        only((state == 0) | (state == first_off), values),
        starting,
        only(jnp.pad(counters.stopped, ((first_off, 0), (0, 0))), at(0)),
    ]
    return reduce(lower, ways)
