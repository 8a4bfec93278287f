"""Dispatches a commitment by price: in each period, every running unit gives what pays at one marginal price.

The price only proposes, so it is found in float32. Arrays have the batch on their last axis.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.array_types import Index, Numbers
from jaxdispatch.arrays import cast, clip, column_sums
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.stores import Stores
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.repair.bisection import last_short_of
from jaxdispatch.problems.repair.commitment import Room, batch_ready, lost
from jaxdispatch.problems.repair.committed_outputs import Window, period_by_period, settled, shifted

_PIECES = 4  # for a fleet whose incremental costs are not linear
_PRICE_BITS = 10  # two neighbouring prices are 0.8% apart at the usual one


class Offers(NamedTuple):
    """Each unit's range in pieces, along which its incremental cost and emission rise in a straight line."""

    bottoms: Numbers  # [pieces, units, 1]: MW
    widths: Array
    first: Array  # [periods or 1, objectives, pieces, units, 1]: the slope at which a piece begins
    last: Array


def offers_of(fleet: Fleet, units: Index, rules: CommitmentRules) -> Offers:
    """Of those units of the fleet that the rules are for. Without valve points, and on the hull of any points."""
    fleet, low, high = fleet.convex(), rules.base, rules.high.max(0)
    pieces = 1 if fleet.curves.eta is None and fleet.table is None else _PIECES
    points = low + (high - low) * jnp.linspace(0, 1, pieces + 1, dtype=low.dtype)[:, None]
    if fleet.curves.knots is not None:
        points = jnp.sort(jnp.concatenate([points, clip(fleet.curves.take(units).knots.T, low, high)]), 0)
    if rules.stores is not None:  # they give at one price, and take at another
        points = jnp.sort(jnp.concatenate([points, clip(0 * low, low, high)[None]]), 0)
    widths, varies = jnp.diff(points, axis=0), fleet.calendar is not None or fleet.table is not None
    period = jnp.arange(len(rules.low) if varies else 1)[:, None, None]

    def values(power: Array) -> Array:
        return jnp.stack(fleet.unit_objectives(units, period, power, valves=False), 1)

    def slopes_at(share: float) -> Array:
        power = jnp.broadcast_to(points[:-1] + share * widths, (len(period), *widths.shape))
        return jax.jvp(values, (power,), (jnp.ones_like(power),))[1]

    early, late = slopes_at(0.25), slopes_at(0.75)
    offers = Offers(points[:-1], widths, early - (late - early) / 2, late + (late - early) / 2)
    return jax.tree.map(lambda table: table[..., None].astype(jnp.float32), offers)


class Bids(NamedTuple):
    """What a member's genes ask of its dispatch."""

    weights: Array  # [objectives, batch], which should bring a usual price to about 1
    energy_prices: Array  # [stores, batch]: above which each gives power
    steered: Numbers  # the units that have wishes
    wishes: Array  # [periods, steered, batch]: MW
    leeway: Array  # [steered, batch]: how far the price may take a unit from its wish


class _Supply(NamedTuple):
    """Each is [pieces, units, batch]."""

    first: Array  # the price at which a piece begins
    rate: Array  # the MW that it adds as the price rises by 1


def _supply(offers: Offers, stores: Stores | None, bids: Bids, period: Array | int) -> _Supply:
    weights, energy_prices = cast((bids.weights, bids.energy_prices), jnp.float32)
    first, last = (reduce(jnp.add, map(jnp.multiply, ends[period], weights)) for ends in (offers.first, offers.last))
    rate = offers.widths / jnp.maximum(last - first, 1e-5)
    if stores is not None:
        round_trip = (stores.gain_per_mw / stores.drain_per_mw)[:, None].astype(jnp.float32)
        first = first.at[:, stores.units].add(
            energy_prices * jnp.where(offers.bottoms[:, stores.units] < 0, round_trip, 1)
        )
    return materialise(_Supply(first, rate))


def _at_one_price(offers: Offers, supply: _Supply, low: Array, high: Array, demand: Array, worth: Array | int) -> Array:
    """Outputs within their limits that sum to the demand, if any do. A unit is paid `worth` times the price."""
    low, high, demand = materialise(cast((low, high, demand), jnp.float32))

    def outputs(rung: Array) -> Array:
        """The rungs cover all prices, and are closest about 1 and below."""
        place = rung.astype(jnp.float32) * 2.0 ** (1 - _PRICE_BITS) - 1
        price = worth * materialise(place / (1 + 1e-7 - jnp.abs(place)))
        pieces = zip(*supply, offers.widths, strict=True)
        given = sum((clip((price - first) * rate, 0, width) for first, rate, width in pieces), offers.bottoms[0])
        return clip(given, low, high)

    rung = last_short_of(lambda rung: column_sums(outputs(rung)), demand, _PRICE_BITS)
    below = outputs(rung)
    return shifted(below, below, outputs(rung + 1), demand - column_sums(below))


def _floor_for_next(rules: CommitmentRules, window: Window, power: Array, later: Room, needed: Array) -> Array:
    """Slow units must be high enough for their ramps to reach what the next period needs."""
    useful = jnp.where(later.goes_on, later.high - rules.ramp_up, -jnp.inf)
    lacking = needed - column_sums(jnp.where(power < useful, power + rules.ramp_up, later.high))
    return shifted(clip(useful, window.low, power), window.low, clip(useful, window.low, window.high), lacking)


def outputs_by_price(offers: Offers, rules: CommitmentRules, demand: Array, rooms: Room, bids: Bids) -> Array:
    ready = batch_ready(rules)
    constant, needs = _supply(offers, rules.stores, bids, 0) if len(offers.first) == 1 else None, ready.needed(demand)

    def balance(window: Window, period: Array) -> Array:
        low, high, supply = window.low, window.high, constant or _supply(offers, rules.stores, bids, period)
        if len(steered := bids.steered):
            least, most = (
                clip(bids.wishes[period] + way * bids.leeway, low[steered], high[steered]) for way in (-1, 1)
            )
            low, high = low.at[steered].set(least), high.at[steered].set(most)
        power = _at_one_price(offers, supply, low, high, window.demand, 1).astype(low.dtype)
        if rules.loss is not None:
            worth = jnp.maximum(1 - rules.loss.incremental(power.T).T, 0.1).astype(jnp.float32)
            power = _at_one_price(offers, supply, low, high, window.demand + lost(rules, power), worth)
        power = clip(power.astype(low.dtype), low, high)
        following = (period + 1) % len(demand)
        later = Room(*(table[following] for table in rooms))
        floor = _floor_for_next(ready, window, power, later, needs[following] + lost(rules, power))
        if len(steered) == len(power):  # wishes without leeway are a whole schedule, which may know better
            floor = jnp.where((bids.leeway > 0).any(0), floor, window.low)
        return settled(rules, window, jnp.maximum(power, floor), preferred=(floor, window.high))

    return period_by_period(rules, demand, rooms, balance, jnp.arange(len(demand), dtype=jnp.int32))
