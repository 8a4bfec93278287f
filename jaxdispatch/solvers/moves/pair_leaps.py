"""The cheapest states of a pair of units in a GPU's form: backwards, and several hours in one kernel.

A counter has at most two successors, so a leap of some hours has few patterns, and each pair of states tries them all.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.arrays import lookup, tag_of, take_rows, with_tag
from jaxdispatch.platforms import kernel_boundary
from jaxdispatch.solvers.moves.state_counters import BARRED, Counters

_HOURS = 3  # in a leap. That takes about as many reads as three single hours do; four would take three times more
_PATTERNS = 2**_HOURS
_RUNS = np.arange(_PATTERNS) >> np.arange(_HOURS)[:, None] & 1  # [hours, patterns]


class Leaps(NamedTuple):
    initial: Array  # [units]: the state before the first hour
    target: Array  # [units, states, patterns]
    start_cost: Array  # the same; BARRED or more where the minimum times forbid the pattern


def leaps_of(counters: Counters) -> Leaps:
    (states, units), first_off = counters.initial.shape, counters.on_states
    state, unit = jnp.arange(states, dtype=jnp.int32)[:, None], jnp.arange(units)[:, None, None]
    after_start, after_stop, initial = (
        jnp.argmax(marks, 0).astype(jnp.int32) for marks in (counters.started, counters.stopped, counters.initial)
    )
    cold, hot = counters.start_cost
    by_state = jnp.concatenate([jnp.full((first_off, units), BARRED, hot.dtype), cold[None], hot + counters.hot])
    start_cost = jnp.pad(by_state, ((0, states - len(by_state)), (0, 0)), constant_values=BARRED)
    cost = jnp.zeros((units, states, _PATTERNS), hot.dtype)
    for runs in _RUNS.astype(bool):
        was_on = state < first_off
        switch_cost = jnp.where(was_on, jnp.where(state == 0, 0, BARRED).astype(hot.dtype), start_cost[state, unit])
        switched = jnp.where(was_on, first_off + after_stop[unit], after_start[unit])
        counted_down = jnp.where((state == 0) | (state == first_off), state, state - 1)
        cost += jnp.where(runs == was_on, 0, switch_cost)
        state = jnp.where(runs == was_on, counted_down, switched)
    return Leaps(initial, state, cost)


def best_pair_by_leaps(costs: Array, leaps: Leaps, pair: Array, start_weight: Array) -> Array:
    """The cheapest states [2, periods, batch] of `pair` [2, batch] under `costs` >= 0 [periods, 2, 2, batch]."""
    periods, batch, states, choices = len(costs), pair.shape[1], leaps.target.shape[1], _PATTERNS**2
    member, choice = jnp.arange(batch, dtype=jnp.int32), jnp.arange(choices, dtype=jnp.int32)
    costs = jnp.pad(costs, [(0, -periods % _HOURS)] + [(0, 0)] * 3).reshape(-1, _HOURS, 2, 2, batch)
    first_runs, second_runs = np.repeat(_RUNS, _PATTERNS, 1), np.tile(_RUNS, _PATTERNS)
    hourly = sum(costs[:, hour, first_runs[hour], second_runs[hour]] for hour in range(_HOURS))
    start_cost = leaps.start_cost[pair]
    start_cost = jnp.where(start_cost < BARRED, start_cost * start_weight[:, None, None], BARRED)
    target = leaps.target[pair]
    # A pair of targets is read from a flat table, at the sum of their two places.
    place = jnp.stack([(member[:, None, None] * states + target[0]) * states, target[1]])
    hourly, start_cost, place = kernel_boundary((jnp.swapaxes(hourly, 1, 2), start_cost, place))

    def of_pair(table: Array) -> tuple[Array, Array]:
        """Each unit's part, to broadcast to [batch, states, states, choices]."""
        return jnp.repeat(table[0], _PATTERNS, -1)[:, :, None], jnp.tile(table[1], _PATTERNS)[:, None]

    # The best choice rides in the low bits of what is still to pay.
    to_pay = [jnp.full((batch, states, states), 1e-20, costs.dtype)]
    for of_leap in hourly[::-1]:
        later = take_rows(to_pay[0].ravel(), jnp.add(*of_pair(place)))
        options = later + sum(of_pair(start_cost)) + of_leap[:, None, None]
        # The places pass too, or all leaps would share one index that is as large as the options.
        table, place, start_cost = kernel_boundary((with_tag(options, choice, choices).min(-1), place, start_cost))
        to_pay.insert(0, table)

    now, path = list(leaps.initial[pair]), []
    for table in to_pay[:-1]:
        best = tag_of(lookup(table, member, *now), choices).astype(jnp.int32)
        patterns = best // _PATTERNS, best % _PATTERNS
        now = [lookup(own, member, *index) for own, *index in zip(target, now, patterns, strict=True)]
        path.append(best)
    best = jnp.stack(path)[:, None]
    runs = jnp.stack([best // _PATTERNS, best % _PATTERNS]) >> jnp.arange(_HOURS, dtype=jnp.int32)[:, None] & 1
    return runs.reshape(2, -1, batch)[:, :periods] == 1
