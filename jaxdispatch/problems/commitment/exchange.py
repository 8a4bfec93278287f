"""Pair exchange for commitment: freeze all units but two, and commit those two over the whole horizon.

The state is the pair of their counters. Each hour's four options are priced by exact dispatch, with a steep price on
any shortfall, so the moves also find their way to feasibility. Noise on those prices is cooled to zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import materialise, matmul, take_rows
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.repair import accepted_imbalance
from jaxdispatch.operators import draws
from jaxdispatch.problems.commitment.counters import BARRED, Counters, advance
from jaxdispatch.problems.commitment.pricing import Supply, locate, lookup

_OPTIONS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])  # whether each unit of the pair runs


class _Running(NamedTuple):
    on: Array  # [batch, units, periods], as 0.0 and 1.0
    output: Array  # [batch, periods, knots]: the supply table summed over the running units
    value: Array


def _best_pair(costs: Array, first: Counters, second: Counters, start_weight: Array) -> Array:
    """The cheapest states [2, periods, batch] of two units under `costs` >= 0 [periods, 2, 2, batch]."""
    states, batch = first.initial.shape
    options = np.eye(2, dtype=costs.dtype)[(np.arange(states) < first.on_states).astype(int)].T[..., None]
    words = jnp.int64 if costs.dtype == jnp.float64 else jnp.int32
    mask = (1 << (states * states - 1).bit_length()) - 1
    own = jnp.arange(states * states, dtype=words).reshape(states, states, 1)
    start_costs = first.start_cost * start_weight, second.start_cost * start_weight

    # A path's last state rides in the low bits of its value, which a start cost must then leave alone.
    def tagged(values: Array, tags: Array) -> Array:
        word = lax.bitcast_convert_type(values, words)
        return lax.bitcast_convert_type(word & ~mask | tags, values.dtype)

    def tag(values: Array) -> Array:
        return lax.bitcast_convert_type(values, words) & mask

    def add(values: Array, cost: Array) -> Array:
        return tagged(values + cost, tag(values))

    def forward(values: Array, cost: Array) -> tuple[Array, Array]:
        values = materialise(advance(values, first, start_costs[0], 0, add))
        values = materialise(advance(values, second, start_costs[1], 1, add))
        by_first = materialise(options[0] * cost[:, 0, None] + options[1] * cost[:, 1, None])
        hourly = options[0][:, None] * by_first[0] + options[1][:, None] * by_first[1]
        return tagged(values + hourly, own), tag(values).astype(jnp.int32)

    def backward(state: Array, before: Array) -> tuple[Array, Array]:
        return lookup(before.reshape(-1, batch), state, jnp.arange(batch, dtype=jnp.int32)), state

    start = tagged(jnp.where(first.initial[:, None] & second.initial, 1e-20, BARRED).astype(costs.dtype), own)
    values, befores = lax.scan(forward, start, costs)
    path = lax.scan(backward, tag(values.min((0, 1))).astype(jnp.int32), befores, reverse=True)[1]
    return jnp.stack([path // states, path % states]) < first.on_states


def anneal(
    key: Array, fleet: Fleet, counters: Counters, supply: Supply, demand: Array, needed: Array, weights: Array,
    heat: Array, moves: int, on: Array,
) -> Array:  # fmt: skip
    """`moves` exchanges on commitments [batch, units, periods]; `needed` is the capacity that each hour needs."""
    (batch, units, periods), knots, dtype = on.shape, supply.price.shape[1], demand.dtype
    member, hour = jnp.arange(batch, dtype=jnp.int32), jnp.arange(periods, dtype=jnp.int32)[:, None, None]
    limits, keys = jnp.stack([fleet.curves.p_min, fleet.curves.p_max]), draws.split(key, moves)
    hourly = jnp.abs(supply.value[..., 0]).mean(1) + jnp.abs(supply.value[..., -1]).mean(1) + 1e-20
    steep = 10 * (hourly + weights[:, 0] * counters.start_cost.max())
    # What switching one unit for one hour is worth, beside the energy that it makes at the middle price.
    ridge = jnp.abs(supply.value - supply.price[:, None] * supply.output)[..., knots // 2].mean(1) * 0.2

    def exchange(count: Array, now: _Running) -> _Running:
        pair_key, noise_key = draws.split(keys[count])
        first, gap = draws.below(pair_key, (2, batch), jnp.array([[units], [max(units - 1, 1)]]))
        pair = materialise(jnp.stack([first, (first + 1 + gap) % units]))
        rows = member * units + pair
        was, output, value = materialise([take_rows(x.reshape(batch * units, -1), rows) for x in (now.on, *supply[1:])])
        # With one unit the pair is that unit twice, and the second counts for nothing.
        counted = jnp.array([1, units > 1], dtype)[:, None, None]
        change = materialise((jnp.asarray(_OPTIONS, dtype)[:, None, :, None] - was.mT[:, :, None]) * counted[..., None])

        def total(table: Array, own: Array, knot: Array) -> Array:
            first, second = lookup(own[0], member, knot), lookup(own[1], member, knot)
            return lookup(table, member, hour, knot) + change[0] * first + change[1] * second

        load = jnp.broadcast_to(demand[:, None, None], change.shape[1:])
        knot, share = materialise(locate(lambda knot: total(now.output, output, knot), load, knots))
        below, above = lookup(supply.price, member, knot), lookup(supply.price, member, knot + 1)
        costs = total(now.value, value, knot) + (load - total(now.output, output, knot)) * (
            below + share * (above - below) / 2
        )
        floor, capacity = (
            now.output[..., end].T[:, None] + (change * limits[end][pair][:, None, None]).sum(0) for end in (0, -1)
        )
        unmet = jnp.maximum(needed[:, None, None] - capacity, 0) + jnp.maximum(floor - load, 0)
        unmet = jnp.where(unmet > accepted_imbalance(needed, 1e-7)[:, None, None], 0.1 + unmet / limits[1].mean(), 0)
        cooled = jnp.maximum(heat[0] + (heat[1] - heat[0]) * (count / moves).astype(dtype), 0)
        costs += 100 * steep * unmet + cooled * ridge * draws.uniform(noise_key, costs.shape)
        costs = (costs - costs.min(1, keepdims=True)).reshape(periods, 2, 2, batch)
        own = [materialise(jax.tree.map(lambda table, unit=unit: table[:, unit], counters)) for unit in pair]
        chosen = _best_pair(costs, own[0], own[1], weights[:, 0]).mT.astype(dtype)
        step = materialise((chosen - was) * counted)

        def updated(table: Array, own: Array) -> Array:
            return table + step[0][..., None] * own[0][:, None] + step[1][..., None] * own[1][:, None]

        on = now.on.reshape(-1, periods).at[rows].add(step, mode="promise_in_bounds").reshape(now.on.shape)
        return _Running(on, updated(now.output, output), updated(now.value, value))

    on = on.astype(dtype)
    start = _Running(on, matmul(on.mT, supply.output), matmul(on.mT, supply.value))
    return lax.fori_loop(0, moves, exchange, start).on > 0.5
