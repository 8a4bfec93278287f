"""Balances a commitment period by period, within its ramps and its stores' levels, and with its reserve and losses.

A feasible schedule stays as it is. Schedules are [periods, units, batch], and demands [periods, batch].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import clip, column_sums, matmul
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.problems.repair.commitment import PriorityList, Room, allowed_states, batch_ready, lost, room_of
from jaxdispatch.problems.repair.levels import Level, held_by_levels, viable_levels

_FOR_LOSSES = 1.5  # times the reserve that is lacking, since the losses change as it is made up


class Window(NamedTuple):
    """What one period allows after the one before. Each is [units, batch], but for the demand."""

    low: Array
    high: Array
    reach: Array  # of output and reserve together
    demand: Array
    needed: Array  # the demand with its reserve


def period_by_period(
    rules: CommitmentRules, demand: Array, rooms: Room, balance: Callable[[Window, Any], Array], inputs: object
) -> Array:
    """The outputs that `balance` gives for each period's window, and for that period's part of `inputs`."""
    rules, stores = batch_ready(rules), rules.stores

    def one_period(before: tuple[Array, Level | None], now: tuple) -> tuple[tuple[Array, Level | None], Array]:
        (output, level), (room, load, needed, own, viable, inflow) = before, now
        low, reach = room.window(rules, output)
        high, level = jnp.maximum(jnp.minimum(room.high, reach), low), level and level.filled(inflow)
        if stores is not None and level is not None:
            low, high = held_by_levels(stores, (low, high), level, viable)
        output = balance(Window(low, high, reach, load, needed), own)
        if stores is not None and level is not None:
            level = level.drained(stores.drain(jnp, output[stores.units].T), viable)
        return (output, level), output

    of_stores: tuple = None, None
    if stores is not None:
        of_stores = viable_levels(stores, rooms.low, rooms.high, demand, rules.loss is None), stores.inflow
    initial = jnp.zeros_like(rooms.low[0]), stores and Level.initial(stores, demand.shape[1])
    return lax.scan(one_period, initial, (rooms, demand, rules.needed(demand), inputs, *of_stores))[1]


def shifted(power: Array, low: Array, high: Array, change: Array) -> Array:
    """Outputs whose sum has changed by `change` [batch], each unit in proportion to its room."""
    room = jnp.where(change > 0, high, low) - power
    total = column_sums(room)
    return power + room * jnp.minimum(change / jnp.where(total == 0, 1, total), 1)


def _balanced_in_proportion(rules: CommitmentRules, power: Array, low: Array, high: Array, demand: Array) -> Array:
    """With losses the deficit is a quadratic in the share of their room that the units use."""
    deficit = demand + lost(rules, power) - column_sums(power)
    if rules.loss is None:
        return shifted(power, low, high, deficit)
    room = jnp.where(deficit > 0, high, low) - power
    rate = jnp.sign(deficit) * column_sums(room * (1 - rules.loss.incremental(power.T).T))
    bend = column_sums(room * matmul(rules.loss.quadratic, room))
    divisor = rate + jnp.sqrt(jnp.maximum(rate * rate - 4 * bend * deficit, 1e-30))
    return power + room * jnp.clip(2 * jnp.abs(deficit) / jnp.maximum(divisor, 1e-12), 0, 1)


def _floor_for_reserve(rules: CommitmentRules, window: Window, power: Array) -> Array:
    """Units that hold no reserve must give what the others keep back."""
    holds = jnp.asarray(rules.holds_reserve).reshape(-1, 1)
    lacking = window.needed + lost(rules, power) - column_sums(jnp.where(holds, window.reach, power))
    if rules.loss is not None:
        lacking *= jnp.where(lacking > 0, _FOR_LOSSES, 1 / _FOR_LOSSES)
    power, high = (jnp.where(holds, window.low, other) for other in (power, window.high))
    return shifted(power, window.low, high, lacking)


def settled(
    rules: CommitmentRules,
    window: Window,
    power: Array,
    order: PriorityList | None = None,
    preferred: tuple[Array, Array] | None = None,
) -> Array:
    """Outputs within the window, moved so that they meet the demand and leave the reserve: by the list, or all alike.

    They leave the `preferred` range, and a store its output, only if there is no other way.
    """
    for _ in range(1 if rules.loss is None else 2):
        floor = _floor_for_reserve(rules, window, power)
        power, low, high = jnp.maximum(power, floor), floor, window.high
        if preferred is not None:
            low, high = clip(preferred[0], low, power), clip(preferred[1], power, high)
        if rules.stores is not None:
            low, high = (end.at[rules.stores.units].set(power[rules.stores.units]) for end in (low, high))
        if order is not None:
            power = order.balanced(power, low, high, window.demand + lost(rules, power))
        if order is None or rules.loss is not None:
            power = _balanced_in_proportion(rules, power, low, high, window.demand)
        if preferred is not None or rules.stores is not None:
            power = _balanced_in_proportion(rules, power, floor, window.high, window.demand)
        order = None
    return power


def balanced_outputs(rules: CommitmentRules, demand: Array, order: PriorityList, on: Array, power: Array) -> Array:
    """By the priority list. A small miss of the losses is made up without spoiling the next period's ramps."""
    rooms, preferred = room_of(rules, on), None
    if rules.loss is not None:
        is_ramped, following = jnp.roll(rooms.goes_on, -1, 0), jnp.roll(power, -1, 0)
        low, high = batch_ready(rules).ramps.backward().reach(following)
        preferred = jnp.where(is_ramped, low, -jnp.inf), jnp.where(is_ramped, high, jnp.inf)

    def balance(window: Window, inputs: tuple) -> Array:
        return settled(rules, window, clip(inputs[0], window.low, window.high), order, inputs[1])

    return period_by_period(rules, demand, rooms, balance, (power, preferred))


def repaired_by_period(
    rules: CommitmentRules, demand: Array, order: PriorityList, wished: Array, power: Array
) -> tuple[Array, Array]:
    """The states, and then the outputs."""
    on = allowed_states(rules, demand, order, wished)
    return on, balanced_outputs(rules, demand, order, on, power)
