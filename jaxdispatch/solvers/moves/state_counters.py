"""A unit's minimum times and start costs as a small automaton, for dynamic programming over the hours.

States count down. The first `on_states` are "on, and free to stop in r hours"; the rest are "off, and cold in
r hours". Counts are cut at the horizon, beyond which they change nothing. Arrays have the units on their last axis.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.platforms import materialise

BARRED = 1e30


class Counters(NamedTuple):
    initial: Numbers  # [states, units]: true at the state before the first hour
    started: Numbers  # [on states, units]: true at the state after a start
    stopped: Numbers  # [off states, units]: true at the state after a stop
    start_cost: Numbers  # [2, units]: cold, which is the first off state; and hot
    hot: Numbers  # [off states from which some unit starts hot, units]: 0 where this unit does, else BARRED

    @property
    def on_states(self) -> int:
        return len(self.started)


def counters_of(rules: CommitmentRules, periods: int) -> Counters:
    """From a classic case's rules, on the host."""
    up, down = (np.clip(hours, 1, periods + 1) for hours in (rules.min_up, rules.min_down))
    # A start is hot in its first `warm` allowed hours.
    cold_after = np.maximum(rules.step_periods[-1], rules.min_down)
    warm = np.minimum(cold_after - rules.min_down, periods + 1)
    on, off = np.arange(max(up.max(), 2))[:, None], np.arange(max((down + warm).max(), 2))[:, None]
    hours = np.abs(rules.initial)
    wait = np.clip(rules.min_down - hours, 0, periods)
    cooling = np.where(wait > 0, wait + warm, np.clip(cold_after - hours, 0, warm))
    state = np.where(rules.initial > 0, np.clip(rules.min_up - hours, 0, periods), len(on) + cooling)
    initial = np.arange(len(on) + len(off))[:, None] == state
    costs = rules.step_costs[np.array([-1, 0])]
    hot = np.where(off[1 : max(warm.max(), 1) + 1] <= warm, 0, BARRED)
    return Counters(initial, on == up - 1, off == down + warm - 1, costs, hot)


def advance(values: Array, counters: Counters, start_cost: Numbers, axis: int, add: Callable) -> Array:
    """The lowest value at each state after one more hour, from `values` [..., units] with the states on `axis`.

    Each result is one of `values`, or for a start `add(value, cost)` with `start_cost` [2, units].
    """
    state, first_off = np.arange(values.shape[axis])[:, None], counters.on_states

    def at(number: int) -> Array:
        return lax.slice_in_dim(values, number, number + 1, axis=axis)

    def only(states: Numbers, value: Array) -> Array:
        others = [other for other in range(values.ndim - 1) if other != axis]
        return jnp.where(jnp.expand_dims(states, others), value, BARRED)

    def lower(a: Array, b: Array) -> Array:
        return jnp.where(a < b, a, b)

    started = jnp.pad(counters.started, ((0, len(counters.stopped)), (0, 0)))

    warm = [at(first_off + 1 + hours) + hot for hours, hot in enumerate(counters.hot)]  # a reduction would be slower
    cheapest_start = lower(add(at(first_off), start_cost[0]), add(materialise(reduce(lower, warm)), start_cost[1]))
    one_down = [(-1, 1, 0) if other == axis else (0, 0, 0) for other in range(values.ndim)]
    ways = [
        only(state != first_off - 1, lax.pad(values, jnp.asarray(BARRED, values.dtype), one_down)),
        only((state == 0) | (state == first_off), values),
        only(started, materialise(cheapest_start)),
        only(jnp.pad(counters.stopped, ((first_off, 0), (0, 0))), at(0)),
    ]
    return reduce(lower, ways)
