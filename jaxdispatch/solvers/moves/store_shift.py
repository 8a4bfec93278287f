"""The local move of a store: shift energy between periods, by dynamic programming over its level.

A move raises or lowers one store's level by up to two steps of a random size. In each period where the store's output
changes, the unit that can make up for it most cheaply does. Only every second period may change, so that each unit's
ramps are held by outputs that stay. What the losses change by is left to the next exchange, or to the repair.
Arrays have the workers on their last axis.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.limits import Limits
from jaxdispatch.operators import draws
from jaxdispatch.problems.local_search import Episodes
from jaxdispatch.solvers.moves.cheapest_path import BARRED, cheapest_path
from jaxdispatch.solvers.moves.output_exchange import OwnLimits

_EXCHANGES_FOR_A_SHIFT, _MOST_SHIFTS = 8, 32  # how a step's time is shared between the stores and the other units
# A period's options: the steps by which the level is off before it, and after it. The first changes nothing.
_BEFORE, _AFTER = np.array([pair for pair in itertools.product((0, -1, 1, -2, 2), repeat=2) if np.ptp(pair) < 2]).T


def _window(limits: Limits, committed: OwnLimits | None, power: Array) -> tuple[Array, Array]:
    """The outputs [periods, units, workers] that the limits allow, and the ramps if the adjacent periods stay."""
    ramps = limits.ramps.at(np.s_[1:, :, None])
    low, high = (jnp.broadcast_to(end[..., None], power.shape) for end in (limits.low, limits.high))
    if committed is not None:
        low, high, is_ramped = (jnp.swapaxes(table, 0, 1) for table in committed)
        ramps = ramps.widened(jnp.where(is_ramped[1:], 0, jnp.inf))
    (after_low, after_high), (before_low, before_high) = ramps.reach(power[:-1]), ramps.backward().reach(power[1:])
    return low.at[1:].max(after_low).at[:-1].max(before_low), high.at[1:].min(after_high).at[:-1].min(before_high)


def _shift(
    fleet: Fleet, limits: Limits, committed: OwnLimits | None, episodes: Episodes, number: Array, power: Array
) -> Array:
    stores, (periods, units, workers) = limits.stores, power.shape
    assert stores is not None
    store_key, size_key = draws.split(episodes.keys_at(number))
    drawn = draws.below(store_key, (workers,), len(stores.units))
    own = jax.tree.map(lambda column: column[..., drawn], stores)
    is_own, period = jnp.arange(units)[:, None] == own.units, jnp.arange(periods)[:, None, None]
    output, span = jnp.where(is_own, power, 0).sum(1), (fleet.curves.p_max - fleet.curves.p_min)[own.units]
    step = jnp.minimum(span * own.gain_per_mw, own.capacity) / 2 * draws.uniform(size_key, (workers,), power.dtype) ** 3
    low, high = _window(limits, committed, power)
    slope = 0 if episodes.pull is None else jnp.moveaxis(episodes.pull.slope, 0, -1)
    delivered = 1 if limits.loss is None else 1 - limits.loss.incremental(power.mT).mT
    own_delivered = jnp.where(is_own, delivered + 0 * power, 0).sum(1, keepdims=True)

    def value(outputs: Array) -> Array:
        pulled = 0 if episodes.pull is None else episodes.pull.stiffness.T * (outputs - power) ** 2 / 2
        return fleet.weighted(episodes.weights.T, np.s_[:, None], period, outputs) + slope * outputs + pulled

    def changed(steps: int) -> tuple[Array, Array]:
        """What it costs to leave this many more steps in the store, and the outputs that do it."""
        change = (own.output(jnp, own.drain(jnp, output) - steps * step) - output)[:, None]
        outputs = power + jnp.where(is_own, change, -change * own_delivered / delivered)
        allowed = (outputs >= low) & (outputs <= high) & (period % 2 == number % 2)
        if limits.ranges is not None:
            floor, ceiling = limits.ranges.nearest(outputs, -jnp.inf, jnp.inf)
            allowed &= (outputs >= floor) & (outputs <= ceiling)
        rise = jnp.where(allowed, value(outputs) - value(power), BARRED)
        by_partner = rise.at[:, stores.units].set(BARRED)
        moves = is_own | (jnp.arange(units)[:, None] == by_partner.argmin(1, keepdims=True))
        return jnp.where(is_own, rise, 0).sum(1) + by_partner.min(1), jnp.where(moves, outputs, power)

    (less_cost, less), (more_cost, more) = changed(-1), changed(1)
    before, after = (jnp.asarray(steps, jnp.int32)[:, None] for steps in (_BEFORE, _AFTER))
    values = jnp.where(after > before, more_cost[:, None], jnp.where(after < before, less_cost[:, None], 0))
    level = own.levels(jnp, output)[:, None] + after * step
    too_low, too_high = level < own.least_levels(jnp, periods)[:, None], level > own.capacity
    barred = (too_low & (after < 0)) | (too_high & (after > 0)) | ((period == 0) & (before != 0))
    values = jnp.where(barred, BARRED, jnp.minimum(values, BARRED))
    offsets = tuple(jnp.broadcast_to(steps, values.shape) for steps in (before, after))
    choice = cheapest_path(values, offsets, lambda earlier, later: earlier[1] == later[0])
    steps = (after - before)[choice]
    return jnp.where(steps.mT > 0, more, jnp.where(steps.mT < 0, less, power))


def shift_energy(
    fleet: Fleet, limits: Limits, episodes: Episodes, power: Array, committed: OwnLimits | None = None
) -> Array:
    """A few shifts on schedules [workers, periods, units], in proportion to the episodes' moves."""
    count = min(max(episodes.moves // _EXCHANGES_FOR_A_SHIFT, 2), _MOST_SHIFTS)
    shifted = lax.fori_loop(
        jnp.int32(0),
        count,
        lambda number, now: _shift(fleet, limits, committed, episodes, number, now),
        jnp.moveaxis(power, 0, -1),
    )
    return jnp.moveaxis(shifted, -1, 0)
