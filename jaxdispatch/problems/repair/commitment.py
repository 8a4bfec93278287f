"""Repairs and scores any commitment, period by period: with ramps, forecasts and a reserve that ramps must deliver.

Both repairs leave a feasible schedule as it is. Schedules are [periods, units, batch], and demands [periods, batch].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import clip, column_sums
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.problems.repair.balance import accepted_imbalance

_ACCEPTED_MW = 1e-6


class PriorityList(NamedTuple):
    """A priority list for each member; both are [units, batch]."""

    units: Array
    places: Array

    @classmethod
    def of(cls, units: Array) -> "PriorityList":
        return cls(units, jnp.argsort(units, 0))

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
    """Ready to broadcast against a batch."""
    return jax.tree.map(lambda table: jnp.asarray(table)[..., None], rules)


def _counted(periods: Array, on: Array) -> Array:
    """The periods on (positive) or off (negative), after one more."""
    return jnp.where(on, jnp.maximum(periods, 0) + 1, jnp.minimum(periods, 0) - 1)


def allowed_states(rules: CommitmentRules, demand: Array, order: PriorityList, wished: Array) -> Array:
    """Keep each unit's own rules. Start units by the list where too few run, and stop some where too many do."""
    rules = batch_ready(rules)
    slack = accepted_imbalance(demand, _ACCEPTED_MW)

    def one_period(periods: Array, inputs: tuple) -> tuple[Array, Array]:
        period, wish, wish_next, low, high, load, needed = inputs
        start_limit, stop_limit = rules.start_limit[period], rules.stop_limit[period]
        held_on, held_off = rules.held(period, periods)
        on = held_on | (wish & ~held_off)
        since_start = start_limit + jnp.maximum(periods, 0) * rules.ramp_up
        reach = jnp.minimum(high, jnp.where(periods > period, rules.first_high + period * rules.ramp_up, since_start))
        stops_next = ~wish_next & ~rules.held(period + 1, _counted(periods, jnp.ones_like(on)))[0]
        reach = jnp.where(stops_next, jnp.minimum(reach, stop_limit), reach)
        may_stop = on & ~held_on & (low > 0)
        from_the_end = (may_stop * low).sum(0) - order.ahead(may_stop * low) - low
        on &= ~(may_stop & (from_the_end < (on * low).sum(0) - load))
        may_start = ~on & ~held_off & ((on * low).sum(0) + low <= load)
        on |= may_start & (order.ahead(may_start * reach) < needed - (on * reach).sum(0))
        return _counted(periods, on), on

    following = jnp.concatenate([wished[1:], jnp.ones_like(wished[:1])])
    needs = demand + slack, rules.needed(demand) - 2 * slack
    inputs = jnp.arange(len(wished), dtype=jnp.int32), wished, following, rules.low, rules.high, *needs
    return lax.scan(one_period, jnp.broadcast_to(rules.initial, wished.shape[1:]), inputs)[1]


class Room(NamedTuple):
    """What the states alone allow; 0 where a unit is off."""

    low: Array
    high: Array  # from which the unit can still ramp down in time for its next stop
    ceiling: Array  # of output and reserve together
    goes_on: Array  # whether a ramp leads into this period from the one before


def room_of(rules: CommitmentRules, on: Array) -> Room:
    rules, never = batch_ready(rules), jnp.zeros_like(on[:1])
    goes_on, stops = on & jnp.concatenate([never, on[:-1]]), jnp.concatenate([~on[1:], never])
    from_before = (np.arange(len(on)) == 0)[:, None, None] & (rules.initial > 0)
    ceiling = jnp.where(
        from_before, rules.first_high, jnp.minimum(rules.high, jnp.where(goes_on, jnp.inf, rules.start_limit))
    )
    ceiling = jnp.minimum(ceiling, jnp.where(stops, rules.stop_limit, jnp.inf))

    def backward(later: Array, inputs: tuple) -> tuple[Array, Array]:
        high = jnp.minimum(inputs[0], jnp.where(inputs[1], inputs[2], later + rules.ramp_down))
        return high, high

    high = lax.scan(backward, jnp.full_like(ceiling[0], jnp.inf), (ceiling, stops, rules.last_output), reverse=True)[1]
    low = jnp.where(from_before, rules.first_low, rules.low)
    return Room(on * low, on * high, on * ceiling, goes_on)


def _window(rules: CommitmentRules, room: Room, before: Array) -> tuple[Array, Array]:
    """The lowest output after `before`, and the highest that the ramp reaches."""
    lowest, highest = rules.ramps.reach(before)
    return jnp.maximum(room.low, jnp.where(room.goes_on, lowest, 0)), jnp.where(room.goes_on, highest, jnp.inf)


def balanced_outputs(rules: CommitmentRules, demand: Array, order: PriorityList, on: Array, power: Array) -> Array:
    """Period by period, within the ramps. Forecasts are first raised as far as the reserve needs."""
    rules, rooms = batch_ready(rules), room_of(rules, on)
    is_forecast = ~rules.holds_reserve

    def one_period(before: Array, inputs: tuple) -> tuple[Array, Array]:
        room, wish, load, needed = inputs
        low, reach = _window(rules, room, before)
        high = jnp.maximum(jnp.minimum(room.high, reach), low)
        output = clip(wish, low, high)
        lacking = needed - jnp.where(is_forecast, output, jnp.minimum(room.ceiling, reach)).sum(0)
        free = is_forecast * jnp.where(lacking > 0, high - output, output - low)
        floor = output + free * jnp.clip(lacking / jnp.maximum(free.sum(0), 1e-20), -1, 1)
        output = order.balanced(jnp.maximum(output, floor), jnp.where(is_forecast, floor, low), high, load)
        return output, output

    inputs = rooms, power, demand, rules.needed(demand)
    return lax.scan(one_period, jnp.zeros_like(power[0]), inputs)[1]


def repaired_by_period(
    rules: CommitmentRules, demand: Array, order: PriorityList, wished: Array, power: Array
) -> tuple[Array, Array]:
    """The states, and then the outputs."""
    on = allowed_states(rules, demand, order, wished)
    return on, balanced_outputs(rules, demand, order, on, power)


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
        broken = jnp.where(now, held_off, held_on).sum(0, dtype=paid.dtype)
        return _counted(periods, now), jnp.stack([paid.sum(0), emitted.sum(0), broken])

    initial, period = jnp.broadcast_to(rules.initial, on.shape[1:]), jnp.arange(len(on), dtype=jnp.int32)
    totals = lax.scan(one_period, initial, (period, on))[1].sum(0)
    return totals[:2], totals[2]


def score_by_period(
    fleet: Fleet, rules: CommitmentRules, demand: Array, on: Array, power: Array
) -> tuple[Array, Array]:
    """Objectives, and normalised violations of balance, reserve and the units' own rules: [batch, n]."""
    (of_switches, broken), room = switching(rules, on), room_of(rules, on)
    rules = batch_ready(rules)

    low, reach = _window(rules, room, jnp.concatenate([power[:1], power[:-1]]))
    reach = jnp.minimum(room.ceiling, reach)
    beyond = jnp.maximum(low - power, power - jnp.minimum(room.high, reach)).max(1)
    reserve = rules.reserve(demand)
    gaps = jnp.abs(power.sum(1) - demand), reserve - ((reach - power) * rules.holds_reserve).sum(1), beyond
    accepted, size = accepted_imbalance(demand + reserve, _ACCEPTED_MW), jnp.maximum(demand + reserve, 1)
    unbalanced, short, outside = (column_sums(jnp.where(gap <= accepted, 0, gap / size)) for gap in gaps)
    objectives = fleet.totals(power, on) + of_switches[: fleet.n_objectives].T
    return objectives, jnp.stack([unbalanced, short, outside + broken], -1)
