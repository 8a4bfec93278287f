"""Pair exchange for commitment: freeze all units but two, and commit those two over the whole horizon.

The state is the pair of their counters. Each hour's four options are priced by exact dispatch, with a steep price on
any shortfall, so the moves also find their way to feasibility. Noise on those prices is cooled to zero.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import lookup, materialise, matmul, tag_of, take_rows, with_tag
from jaxdispatch.models.repair import accepted_imbalance
from jaxdispatch.operators import draws
from jaxdispatch.problems.commitment.counters import BARRED, Counters, advance
from jaxdispatch.problems.commitment.pricing import Supply, locate
from jaxdispatch.problems.fleet_problem import cooled

_OPTIONS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])  # whether each unit of the pair runs


class _Running(NamedTuple):
    on: Array  # [batch, units, periods], as 0.0 and 1.0
    output: Array  # [batch, periods, knots]: the supply table summed over the running units
    value: Array


def _best_pair(costs: Array, first: Counters, second: Counters, start_weight: Array) -> Array:
    """The cheapest states [2, periods, batch] of two units under `costs` >= 0 [periods, 2, 2, batch]."""
    states, batch = first.initial.shape
    options = np.eye(2, dtype=costs.dtype)[(np.arange(states) < first.on_states).astype(int)].T[..., None]
    own = jnp.arange(states * states, dtype=jnp.int32).reshape(states, states, 1)
    start_costs = first.start_cost * start_weight, second.start_cost * start_weight
    tagged, tag = partial(with_tag, count=own.size), partial(tag_of, count=own.size)

    # A path's last state rides in the low bits of its value, which a start cost must then leave alone.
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


def _hourly_values(now: _Running, own: Supply, change: Array, demand: Array) -> Array:
    """The exact value [periods, 4, batch] of each option, which changes the pair's states by `change` [2, ...].

    `own` has the pair's rows of the supply table, [2, batch, knots].
    """
    (batch, periods, knots), load = now.output.shape, jnp.broadcast_to(demand[:, None, None], change.shape[1:])
    member, hour = jnp.arange(batch, dtype=jnp.int32), jnp.arange(periods, dtype=jnp.int32)[:, None, None]

    def total(table: Array, pair: Array, knot: Array) -> Array:
        first, second = lookup(pair[0], member, knot), lookup(pair[1], member, knot)
        return lookup(table, member, hour, knot) + change[0] * first + change[1] * second

    knot, share = materialise(locate(partial(total, now.output, own.output), load, knots))
    below, above = lookup(own.price, member, knot), lookup(own.price, member, knot + 1)
    remainder = load - total(now.output, own.output, knot)
    return total(now.value, own.value, knot) + remainder * (below + share * (above - below) / 2)


def _shortfalls(now: _Running, own: Supply, change: Array, demand: Array, needed: Array) -> Array:
    """MW by which each option misses the reserve, or cannot come down to the demand. The end knots hold the limits."""
    floor, capacity = (
        now.output[..., end].T[:, None] + (change * own.output[:, None, None, :, end]).sum(0) for end in (0, -1)
    )
    unmet = jnp.maximum(needed[:, None, None] - capacity, 0) + jnp.maximum(floor - demand[:, None, None], 0)
    return jnp.where(unmet > accepted_imbalance(needed, 1e-7)[:, None, None], unmet, 0)


def anneal(
    key: Array,
    counters: Counters,
    supply: Supply,
    demand: Array,
    needed: Array,
    start_weight: Array,
    heat: Array,
    moves: int,
    on: Array,
) -> Array:
    """`moves` exchanges on commitments [batch, units, periods]; `needed` is the capacity that each hour needs."""
    (batch, units, periods), dtype, keys = on.shape, demand.dtype, draws.split(key, moves)
    hourly = jnp.abs(supply.value[..., 0]).mean(1) + jnp.abs(supply.value[..., -1]).mean(1) + 1e-20
    steep, size = 1000 * (hourly + start_weight * counters.start_cost.max()), supply.output[..., -1].mean() + 1e-9
    # A tenth of what switching one unit for one hour is worth, beside the energy that it makes at the middle price.
    ridge = jnp.abs(supply.value - supply.price[:, None] * supply.output)[..., supply.price.shape[1] // 2].mean(1) / 10
    # With one unit the pair is that unit twice, and the second counts for nothing.
    counted = jnp.array([1, units > 1], dtype)[:, None, None]

    def exchange(count: Array, now: _Running) -> _Running:
        pair_key, noise_key = draws.split(keys[count])
        pair = materialise(draws.two_distinct(pair_key, batch, units))
        rows = jnp.arange(batch, dtype=jnp.int32) * units + pair
        was, *tables = materialise([take_rows(x.reshape(batch * units, -1), rows) for x in (now.on, *supply[1:])])
        own = Supply(supply.price, *tables)
        change = materialise((jnp.asarray(_OPTIONS, dtype)[:, None, :, None] - was.mT[:, :, None]) * counted[..., None])
        unmet = _shortfalls(now, own, change, demand, needed)
        noise = cooled(heat, count, moves) * ridge * draws.uniform(noise_key, unmet.shape)
        costs = _hourly_values(now, own, change, demand) + noise
        costs += jnp.where(unmet > 0, steep * (0.1 + unmet / size), 0)
        costs = (costs - costs.min(1, keepdims=True)).reshape(periods, 2, 2, batch)
        first, second = (materialise(Counters(*(table[:, unit] for table in counters))) for unit in pair)
        step = materialise((_best_pair(costs, first, second, start_weight).mT.astype(dtype) - was) * counted)

        def updated(table: Array, rows: Array) -> Array:
            return table + step[0][..., None] * rows[0][:, None] + step[1][..., None] * rows[1][:, None]

        on = now.on.reshape(-1, periods).at[rows].add(step, mode="promise_in_bounds").reshape(now.on.shape)
        return _Running(on, updated(now.output, own.output), updated(now.value, own.value))

    on = on.astype(dtype)
    start = _Running(on, matmul(on.mT, supply.output), matmul(on.mT, supply.value))
    return lax.fori_loop(0, moves, exchange, start).on > 0.5
