"""The states of any commitment: their repair, the room that they leave to the outputs, and a schedule's score.

Schedules are [periods, units, batch], and demands [periods, batch].
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import Tree, clip, column_sums
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.platforms import by_platform
from jaxdispatch.problems.repair.balance import accepted_imbalance
from jaxdispatch.problems.repair.levels import level_misses

_ACCEPTED_MW = 1e-6


class PriorityList(NamedTuple):
    """A priority list for each member; both are [units, batch]."""

    units: Array
    places: Array

    @classmethod
    def of(cls, units: Array) -> "PriorityList":
        numbers = lax.broadcasted_iota(units.dtype, units.shape, 0)
        return cls(units, jnp.put_along_axis(numbers, units, numbers, 0, inplace=False))

    def ahead(self, sizes: Array) -> Array:
        """For each unit, the sum of `sizes` [units, batch] over those before it."""
        listed = jnp.take_along_axis(sizes, self.units, 0)
        return jnp.take_along_axis(listed.cumsum(0) - listed, self.places, 0)

    def balanced(self, power: Array, low: Array, high: Array, demand: Array) -> Array:
        """Raise the units from the start of the list, or lower them from its end."""
        rising = demand > power.sum(0)
        floor, ceiling = jnp.where(rising, power, low), jnp.where(rising, high, power)
        needed = demand - floor.sum(0)
        return clip(floor + (needed - self.ahead(ceiling - floor)), floor, ceiling)


def batch_ready(rules: CommitmentRules) -> CommitmentRules:
    """Ready to broadcast against a batch. Stores and losses have layouts of their own, and keep them."""
    by_unit = jax.tree.map(lambda table: jnp.asarray(table)[..., None], rules._replace(stores=None, loss=None))
    return by_unit._replace(stores=rules.stores, loss=rules.loss)


def each_period(function: Callable[[Array], Tree], periods: int) -> Tree:
    """A CPU takes them in turn, so that the arrays stay in its cache."""
    numbers = jnp.arange(periods, dtype=jnp.int32)
    return by_platform(numbers, cpu=partial(lax.map, function), gpu=jax.vmap(function))


def counted(periods: Array, on: Array) -> Array:
    """The periods on (positive) or off (negative), after one more."""
    return jnp.where(on, jnp.maximum(periods, 0) + 1, jnp.minimum(periods, 0) - 1)


def lost(rules: CommitmentRules, power: Array) -> Array | int:
    """The MW that outputs [..., units, batch] lose on their way."""
    return 0 if rules.loss is None else rules.loss.total(power.mT)


def _least_loss(rules: CommitmentRules) -> Numbers | int:
    """A bound in each period, [periods, 1]. It takes the quadratic part to lose power, and never to make any."""
    if rules.loss is None:
        return 0
    at_low, at_high = (rules.loss.linear[:, None] * end for end in (rules.low, rules.high))
    return rules.loss.constant + jnp.minimum(jnp.minimum(at_low, at_high), 0).sum(1)


def allowed_states(rules: CommitmentRules, demand: Array, order: PriorityList, wished: Array) -> Array:
    """Keep each unit's own rules. Start units by the list where too few run, and stop some where too many do.

    States that some outputs make feasible stay as they are.
    """
    rules = batch_ready(rules)
    slack = accepted_imbalance(demand, _ACCEPTED_MW)

    def one_period(before: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Array]:
        (periods, ramped), (period, wish, wish_next, load, needed) = before, inputs
        low, (held_on, held_off) = rules.low[period], rules.held(period, periods)
        on = held_on | (wish & ~held_off)
        top = jnp.where(periods > 0, jnp.minimum(rules.high[period], ramped), rules.start_limit[period])
        stops_next = ~wish_next & ~rules.held(period + 1, counted(periods, jnp.ones_like(on)))[0]
        reach = jnp.where(stops_next, jnp.minimum(top, rules.stop_limit[period]), top)

        def surplus(on: Array) -> Array:
            return (on * low).sum(0) - lost(rules, on * low) - load

        on |= ~held_off & (low < 0) & (surplus(on) > 0)
        may_stop = on & ~held_on & (low > 0)
        from_the_end = (may_stop * low).sum(0) - order.ahead(may_stop * low) - low
        on &= ~(may_stop & (from_the_end < surplus(on)))
        may_start = ~on & ~held_off & (reach > 0) & (surplus(on) + low <= 0)
        on |= may_start & (order.ahead(may_start * reach) < needed - (on * reach).sum(0))
        return (counted(periods, on), top + rules.ramp_up), on

    following = jnp.concatenate([wished[1:], jnp.ones_like(wished[:1])])
    needs = demand + slack, rules.needed(demand) + _least_loss(rules) - 2 * slack
    initial = jnp.broadcast_to(rules.initial, wished.shape[1:]), jnp.broadcast_to(rules.first_high, wished.shape[1:])
    return lax.scan(one_period, initial, (jnp.arange(len(wished), dtype=jnp.int32), wished, following, *needs))[1]


class Room(NamedTuple):
    """What the states alone allow; 0 where a unit is off."""

    low: Array  # from which the unit can still ramp up in time for a later p_min
    high: Array  # from which it can still ramp down in time for its next stop, or a later p_max
    ceiling: Array  # of output and reserve together
    goes_on: Array  # whether a ramp leads into this period from the one before

    def window(self, rules: CommitmentRules, before: Array) -> tuple[Array, Array]:
        """The lowest output after `before`, and the most that output and reserve reach together."""
        lowest, highest = rules.ramps.reach(before)
        low = jnp.where(self.goes_on & (lowest > self.low), lowest, self.low)
        return low, jnp.where(self.goes_on & (highest < self.ceiling), highest, self.ceiling)


def room_of(rules: CommitmentRules, on: Array) -> Room:
    rules, never = batch_ready(rules), jnp.zeros_like(on[:1])
    goes_on, stops = on & jnp.concatenate([never, on[:-1]]), jnp.concatenate([~on[1:], never])
    from_before = (np.arange(len(on)) == 0)[:, None, None] & (rules.initial > 0)
    floor = jnp.where(from_before, rules.first_low, rules.low)
    if_started = jnp.where(from_before, rules.first_high, rules.start_limit)

    def backward(later: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        period, now, goes_on, stops = inputs
        ceiling = jnp.where(goes_on, rules.high[period], if_started[period])
        ceiling = jnp.where(stops, jnp.minimum(ceiling, rules.stop_limit[period]), ceiling)
        low = jnp.where(stops, floor[period], jnp.maximum(floor[period], later[0] - rules.ramp_up))
        high = jnp.minimum(ceiling, jnp.where(stops, rules.last_output[period], later[1] + rules.ramp_down))
        low, high, ceiling = (jnp.where(now, limit, 0) for limit in (low, high, ceiling))
        return (low, high), (low, high, ceiling)

    unlimited = jnp.full(on.shape[1:], jnp.inf, floor.dtype)
    inputs = jnp.arange(len(on), dtype=jnp.int32), on, goes_on, stops
    low, high, ceiling = lax.scan(backward, (-unlimited, unlimited), inputs, reverse=True)[1]
    return Room(low, high, ceiling, goes_on)


def switching(rules: CommitmentRules, on: Array) -> tuple[Array, Array]:
    """The cost and the emission of starts and stops [2, batch], and how many of the units' rules are broken [batch]."""
    rules = batch_ready(rules)

    def one_period(periods: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        period, now = inputs
        (held_on, held_off), starts = rules.held(period, periods), now & (periods < 0)
        paid = jnp.where(starts, rules.start_cost(jnp, -periods), 0)
        if rules.stop_cost is not None:
            paid += jnp.where(~now & (periods > 0), rules.stop_cost, 0)
        emitted = 0 * paid[:1] if rules.start_emission is None else jnp.where(starts, rules.start_emission, 0)
        broken = jnp.where(now, held_off, held_on).astype(paid.dtype)
        return counted(periods, now), jnp.stack([column_sums(terms) for terms in (paid, emitted, broken)])

    initial, period = jnp.broadcast_to(rules.initial, on.shape[1:]), jnp.arange(len(on), dtype=jnp.int32)
    totals = lax.scan(one_period, initial, (period, on))[1].sum(0)
    return totals[:2], totals[2]


def running_objectives(fleet: Fleet, schedule: Callable[[Array], tuple[Array, Array]], periods: int) -> Array:
    """[objectives, batch], without starts and stops. `schedule` gives the states and the outputs of a period."""

    def one_period(period: Array) -> Array:
        on, power = schedule(period)
        terms = fleet.unit_objectives(np.s_[:, None], period, power)
        return jnp.stack([column_sums(jnp.where(on, term, 0)) for term in terms])

    return each_period(one_period, periods).sum(0)


def score_of_rules(rules: CommitmentRules, demand: Array, on: Array, power: Array, rooms: Room) -> tuple[Array, Array]:
    """The objectives of `switching`, and normalised violations of balance, reserve and the units' rules [batch, 3]."""
    (of_switches, broken), rules = switching(rules, on), batch_ready(rules)
    reserves = rules.reserve(demand)

    def one_period(period: Array) -> Array:
        room, load, reserve, output = jax.tree.map(itemgetter(period), (rooms, demand, reserves, power))
        low, reach = room.window(rules, power[period - 1])
        accepted, size = accepted_imbalance(load + reserve, _ACCEPTED_MW), jnp.maximum(load + reserve, 1)
        gaps = (
            jnp.abs(load + lost(rules, output) - column_sums(output))[None],
            (reserve - column_sums(jnp.where(rules.holds_reserve, reach - output, 0)))[None],
            jnp.maximum(low - output, output - jnp.minimum(room.high, reach)),
        )
        return jnp.stack([column_sums(jnp.where(gap <= accepted, 0, gap)) / size for gap in gaps])

    unbalanced, short, outside = each_period(one_period, len(on)).sum(0)
    if rules.stores is not None:
        outside += level_misses(rules.stores, power) / jnp.maximum(demand.max(0), 1)
    return of_switches, jnp.stack([unbalanced, short, outside + broken], -1)


def score_by_period(
    fleet: Fleet, rules: CommitmentRules, demand: Array, on: Array, power: Array
) -> tuple[Array, Array]:
    """Objectives and violations, [batch, n]."""
    of_switches, violations = score_of_rules(rules, demand, on, power, room_of(rules, on))
    running = running_objectives(fleet, lambda period: (on[period], power[period]), len(on))
    return (running + of_switches[: len(running)]).T, violations
