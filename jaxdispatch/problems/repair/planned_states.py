"""Commits units by what running is worth to each, and then mends the plan where too few or too many run.

It only proposes, so it works in float32. Schedules are [periods, units, batch].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import clip, column_sums
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.platforms import by_platform, most_in_batch
from jaxdispatch.problems.repair.bisection import last_short_of
from jaxdispatch.problems.repair.commitment import batch_ready, counted

_NEVER = 1e6  # as a period


class Task(NamedTuple):
    """For the units that have a choice."""

    worth: Array  # of being on in a period
    start_price: Array  # [units, batch], in the same measure
    stop_price: Array
    places: Array  # [units, batch]: in the priority list
    quick_places: Numbers  # [units]: in the order of what a short run costs
    needed: Array  # [periods, batch]: the least that they must be able to give together
    taken: Array  # the most that their lowest outputs may come to


class _Before(NamedTuple):
    periods: Array  # on (positive) or off
    ramped: Array  # the most that a ramp reaches from there
    promised: Array  # the last period to which the unit has been told to run


def _first_of(places: Array, count: int, sizes: Array, amount: Array) -> Array:
    """Which units, from the start of a list with `count` places, it takes for their sizes to make up the amount."""

    def total(place: Array) -> Array:
        return column_sums(jnp.where(places < place, sizes, 0))

    return (places <= last_short_of(total, amount, count.bit_length())) & (sizes > 0) & (amount > 0)


def _looking_back(rules: CommitmentRules, task: Task) -> tuple[Array, Array]:
    """What being on is worth more than being off from each period on, and when a unit that is on would last run."""

    def backward(later: tuple[Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
        (advantage, last), (period, worth) = later, inputs
        last = jnp.where((advantage >= -task.stop_price) | (period + 1 == periods), last, period)
        now = worth + clip(advantage, -task.stop_price, task.start_price), last
        return now, now

    periods, nothing = len(task.worth), jnp.zeros_like(task.worth[0])
    return lax.scan(
        backward, (nothing, nothing + _NEVER), (jnp.arange(periods, dtype=jnp.float32), task.worth), reverse=True
    )[1]


def planned_states(rules: CommitmentRules, task: Task) -> Array:
    rules, units = batch_ready(rules), len(task.places)

    def one_period(before: _Before, inputs: tuple) -> tuple[_Before, Array]:
        period, advantage, last, needed, taken = inputs
        was_on, low = before.periods > 0, rules.low[period]
        held_on, held_off = rules.held(period, before.periods)
        stays = (advantage >= -task.stop_price) | (period <= before.promised)
        wish = jnp.where(was_on, stays, advantage > task.start_price)
        on = (wish & ~held_off) | held_on
        surplus = column_sums(jnp.where(on, low, 0)) - taken

        def with_less() -> Array:
            """Units that take power start, and then the dearest of the others stop."""
            more = on | ((low < 0) & ~held_off & (surplus > 0))
            left = column_sums(jnp.where(more, low, 0)) - taken
            return more & ~_first_of(units - 1 - task.places, units, jnp.where(on & ~held_on & (low > 0), low, 0), left)

        on = by_platform(cpu=lambda: lax.cond(most_in_batch(surplus > 0), with_less, lambda: on), gpu=with_less)
        # Units help out by running one period longer, which delays their descent, or else by starting.
        top = jnp.where(was_on, jnp.minimum(rules.high[period], before.ramped), rules.start_limit[period])
        promised = jnp.where(was_on, before.promised, (period + rules.min_up - 1).astype(jnp.float32))
        last = jnp.maximum(last, promised)
        longer = jnp.where(on, last + 1, last)
        descents = (rules.last_output[period] + (end - period) * rules.ramp_down for end in (last, longer))
        reach, more = (jnp.minimum(top, descent) for descent in descents)
        reach = jnp.where(on, reach, 0)
        may_help = on | (~held_off & (surplus + low <= 0))
        gains = jnp.where(may_help & (more > reach), more - reach, 0)
        places = jnp.where(was_on, task.places, units + task.quick_places[:, None])
        helps = _first_of(places, 2 * units, gains, needed - column_sums(reach))
        on |= helps
        return _Before(counted(before.periods, on), top + rules.ramp_up, jnp.where(helps, longer, promised)), on

    initial = rules.initial, rules.first_high, (rules.first_stop - 1).astype(jnp.float32)
    inputs = jnp.arange(len(task.worth), dtype=jnp.int32), *_looking_back(rules, task), task.needed, task.taken
    return lax.scan(one_period, _Before(*(jnp.broadcast_to(part, task.places.shape) for part in initial)), inputs)[1]
