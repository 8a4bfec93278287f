"""Pair exchange for commitment: freeze all units but two, and commit those two over the whole horizon.

The state is the pair of their counters. Each hour's four options are priced by exact dispatch, with a steep price on
any shortfall, so the moves also find their way to feasibility. Noise on those prices is cooled to zero.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import lookup, matmul, tag_of, take_rows, with_tag
from jaxdispatch.operators import draws
from jaxdispatch.platforms import by_platform, materialise
from jaxdispatch.problems.local_search import Episodes
from jaxdispatch.problems.repair.balance import accepted_imbalance
from jaxdispatch.solvers.moves.pair_leaps import best_pair_by_leaps, leaps_of
from jaxdispatch.solvers.moves.state_counters import BARRED, Counters, advance
from jaxdispatch.solvers.moves.supply_curves import Supply, Total, at_knot, locate

_OPTIONS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])  # whether each unit of the pair runs


class _Running(NamedTuple):
    on: Array  # [batch, units, periods]
    output: Array  # [periods, batch, knots]: the supply table summed over the running units
    value: Array


def _best_pair(costs: Array, counters: Counters, pair: Array, start_weight: Array) -> Array:
    """The cheapest states [2, periods, batch] of `pair` [2, batch] under `costs` >= 0 [periods, 2, 2, batch]."""
    first, second = (materialise(Counters(*(table[:, unit] for table in counters))) for unit in pair)
    states, batch = first.initial.shape
    options = np.eye(2, dtype=costs.dtype)[(np.arange(states) < first.on_states).astype(int)].T[..., None]
    numbers = jnp.arange(states * states, dtype=jnp.int32).reshape(states, states, 1)
    start_costs = first.start_cost * start_weight, second.start_cost * start_weight
    tagged, tag = partial(with_tag, count=numbers.size), partial(tag_of, count=numbers.size)

    # A path's last state rides in the low bits of its value, which a start cost must then leave alone.
    def add(values: Array, cost: Array) -> Array:
        return tagged(values + cost, tag(values))

    def forward(values: Array, cost: Array) -> tuple[Array, Array]:
        values = materialise(advance(values, first, start_costs[0], 0, add))
        values = materialise(advance(values, second, start_costs[1], 1, add))
        by_first = materialise(options[0] * cost[:, 0, None] + options[1] * cost[:, 1, None])
        hourly = options[0][:, None] * by_first[0] + options[1][:, None] * by_first[1]
        return tagged(values + hourly, numbers), tag(values).astype(jnp.int32)

    def backward(state: Array, before: Array) -> tuple[Array, Array]:
        return lookup(before.reshape(-1, batch), state, jnp.arange(batch, dtype=jnp.int32)), state

    start = tagged(jnp.where(first.initial[:, None] & second.initial, 1e-20, BARRED).astype(costs.dtype), numbers)
    values, befores = lax.scan(forward, start, costs)
    path = lax.scan(backward, tag(values.min((0, 1))).astype(jnp.int32), befores, reverse=True)[1]
    return jnp.stack([path // states, path % states]) < first.on_states


def _hourly_values(now: _Running, pair_supply: Supply, change: Array, demand: Array) -> Array:
    """The exact value [periods, 4, batch] of each option, which changes the pair's states by `change` [2, ...].

    `pair_supply` has the pair's rows of the supply table, [2, batch, knots].
    """
    output = Total((1, *change), (now.output[:, None], *pair_supply.output))
    value = Total((1, *change), (now.value[:, None], *pair_supply.value))
    load = jnp.broadcast_to(demand[:, None, None], change.shape[1:])
    knot, share = materialise(locate(output, load))
    below, above = at_knot(pair_supply.price, knot), at_knot(pair_supply.price, knot + 1)
    return value.at(knot) + (load - output.at(knot)) * (below + share * (above - below) / 2)


def _shortfalls(now: _Running, pair_supply: Supply, change: Array, demand: Array, needed: Numbers) -> Array:
    """MW by which each option misses the reserve, or cannot come down to the demand. The end knots hold the limits."""
    floor, capacity = (
        now.output[:, None, :, end] + (change * pair_supply.output[:, None, None, :, end]).sum(0) for end in (0, -1)
    )
    unmet = jnp.maximum(needed[:, None, None] - capacity, 0) + jnp.maximum(floor - demand[:, None, None], 0)
    return jnp.where(unmet > accepted_imbalance(needed, 1e-7)[:, None, None], unmet, 0)


def commit_pairs(
    counters: Counters, supply: Supply, demand: Array, needed: Numbers, episodes: Episodes, on: Array
) -> Array:
    """The episodes' exchanges on commitments [batch, units, periods]; `needed` is the capacity that each hour needs."""
    (batch, units, periods), dtype, start_weight = on.shape, demand.dtype, episodes.weights[:, 0]
    hourly = jnp.abs(supply.value[..., 0]).mean(1) + jnp.abs(supply.value[..., -1]).mean(1) + 1e-20
    steep, size = 1000 * (hourly + start_weight * counters.start_cost.max()), supply.output[..., -1].mean() + 1e-9
    # A tenth of what switching one unit for one hour is worth, beside the energy that it makes at the middle price.
    barrier = (
        jnp.abs(supply.value - supply.price[:, None] * supply.output)[..., supply.price.shape[1] // 2].mean(1) / 10
    )
    # With one unit the pair is that unit twice, and the second counts for nothing.
    counted = jnp.array([1, units > 1], dtype)[:, None, None]
    leaps = leaps_of(counters)

    def exchange(count: Array, now: _Running) -> _Running:
        pair_key, noise_key = draws.split(episodes.keys_at(count))
        pair = materialise(draws.two_distinct(pair_key, batch, units))
        rows = jnp.arange(batch, dtype=jnp.int32) * units + pair
        was, *tables = materialise([take_rows(x.reshape(batch * units, -1), rows) for x in (now.on, *supply[1:])])
        was, pair_supply = was.mT.astype(dtype), Supply(supply.price, *tables)
        change = materialise((jnp.asarray(_OPTIONS, dtype)[:, None, :, None] - was[:, :, None]) * counted[..., None])
        unmet = _shortfalls(now, pair_supply, change, demand, needed)
        noise = episodes.heat_at(count) * barrier * draws.uniform(noise_key, unmet.shape)
        costs = _hourly_values(now, pair_supply, change, demand) + noise
        costs += jnp.where(unmet > 0, steep * (0.1 + unmet / size), 0)
        costs = (costs - costs.min(1, keepdims=True)).reshape(periods, 2, 2, batch)
        best = by_platform(
            cpu=lambda: _best_pair(costs, counters, pair, start_weight),
            gpu=lambda: best_pair_by_leaps(costs, leaps, pair, start_weight),
        )
        step = materialise((best.astype(dtype) - was) * counted)

        def updated(table: Array, rows: Numbers) -> Array:
            return table + step[0][..., None] * rows[0] + step[1][..., None] * rows[1]

        switched = (jnp.arange(units)[:, None] == pair[..., None, None]) & materialise(step.mT != 0)[:, :, None]
        on = now.on ^ switched[0] ^ switched[1]
        return _Running(on, updated(now.output, pair_supply.output), updated(now.value, pair_supply.value))

    start = _Running(on, *(jnp.swapaxes(matmul(on.mT.astype(dtype), table), 0, 1) for table in supply[1:]))
    return lax.fori_loop(0, episodes.moves, exchange, start).on
