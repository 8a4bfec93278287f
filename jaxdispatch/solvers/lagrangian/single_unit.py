"""The single-unit subproblem: each unit's cheapest commitment at given prices, by dynamic programming.

A spell is a run of periods in which a unit stays on, or stays off. A period on has one of four roles: 0 within a
spell, 1 its first, 2 its last before a stop, and 3 both of those. The units are on the last axis.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import lookup, tag_of, with_tag
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.platforms import by_platform, materialise

BARRED = 1e30
_UNROLLED = 64  # rows: unrolling more runs faster on a CPU, and compiles slower
ROLES = np.arange(4)
STARTS, STOPS = ROLES % 2 == 1, ROLES >= 2


class Switches(NamedTuple):
    min_up: Numbers  # [units]; beyond the horizon for a unit that must run
    start: Numbers  # [lengths, units]: $ or BARRED, by the periods off, falling to 1; the first row is for more too
    first: Numbers  # [periods + 1, units]: likewise, to end the spell from before the horizon; the last row for never
    was_on: Numbers  # [units]
    outages: Numbers | None  # [periods, units]: BARRED where a spell on cannot go on, and else 0


def switches_of(rules: CommitmentRules) -> Switches:
    periods, was_on, must_run = len(rules.low), rules.initial > 0, rules.must_run

    def start(off: np.ndarray) -> np.ndarray:
        return np.where(off >= rules.min_down, rules.start_cost(np, off), BARRED)

    period = np.arange(periods + 1)[:, None]
    stop_cost = 0 if rules.stop_cost is None else (period == 0) * rules.stop_cost  # later stops pay by their roles
    first = np.where(was_on, np.where(period >= rules.first_stop, stop_cost, BARRED), start(period - rules.initial))
    first[-1] = 0
    first[1:][was_on & np.logical_or.accumulate(rules.out)] = BARRED
    first = np.where(must_run & (period != np.where(was_on, periods, 0)), BARRED, first)
    longest = min(int(np.maximum(rules.min_down, rules.step_periods).max()), periods)
    min_up = np.where(must_run, periods + 1, np.minimum(rules.min_up, periods + 1)).astype(np.int32)
    outages = np.where(rules.out, BARRED, 0) if rules.out.any() else None
    return Switches(min_up, start(np.arange(longest, 0, -1)[:, None]), first, was_on, outages)


def least(rows: Array) -> Array:
    """The lowest of the rows, with the number of its row in its low bits."""
    count = len(rows)

    def tagged(values: Array, tags: ArrayLike) -> Array:
        return with_tag(jnp.where(jnp.abs(values) < 1e-30, 1e-30, values), tags, count)

    def at_once() -> Array:
        return tagged(rows, lax.broadcasted_iota(jnp.int32, rows.shape, 0)).min(0)

    def one_by_one() -> Array:  # a reduction would not vectorise
        return reduce(lambda a, b: jnp.where(a < b, a, b), map(tagged, rows, range(count)))

    return materialise(by_platform(cpu=one_by_one if count <= _UNROLLED else at_once, gpu=at_once))


class _Best(NamedTuple):
    """The lowest total that leads to a spell, and the period in which that spell began: -1 before the horizon."""

    total: Array
    began: Array

    def lower(self, other: "_Best") -> "_Best":
        is_lower = other.total < self.total
        return _Best(jnp.where(is_lower, other.total, self.total), jnp.where(is_lower, other.began, self.began))

    def plus(self, value: Array) -> "_Best":
        return _Best(self.total + value, self.began)


class _Totals(NamedTuple):
    """A spell on is held less the sum of `within` so far, so that its total stands still while it lasts."""

    on: Array  # [1 + periods, units], by the period after the one in which it began
    off: Array  # [lengths + periods, units], likewise shifted
    may_stop: _Best  # [units]: of the spells on that are long enough
    coldest: _Best  # of the spells off that are longer than any in the table
    ended: _Best  # of the spell on whose last period this was


def cheapest_commitments(switches: Switches, start_weight: Array, worth: Array) -> tuple[Array, Array]:
    """Each unit's lowest total, and where it is then on [periods, units]; `worth` is [periods, roles, units]."""
    (periods, _, units), lengths, was_on = worth.shape, len(switches.start), switches.was_on
    start, first = (jnp.where(cost < BARRED, start_weight * cost, BARRED) for cost in (switches.start, switches.first))
    within, starting, stopping, alone = jnp.unstack(worth, axis=1)
    # Only the spell from before the horizon can be within itself in the first period.
    so_far = lax.scan(lambda total, more: (total + more,) * 2, 0 * within[0], within.at[0].set(0))[1]
    starting, stopping = starting - so_far, stopping + jnp.concatenate([so_far[:1], so_far[:-1]])
    first_on = jnp.where(was_on, first[1:] + stopping + within[0] * (jnp.arange(periods) > 0)[:, None], BARRED)
    tables = (
        starting,
        stopping,
        jnp.where(switches.min_up <= 1, alone, BARRED),
        first_on,
        jnp.where(was_on, BARRED, first[:-1]),
    )
    before, unit = jnp.full(units, -1, jnp.int32), jnp.arange(units, dtype=jnp.int32)

    def forward(now: _Totals, inputs: tuple[Array, ...]) -> tuple[_Totals, tuple[Array, Array]]:
        period, starting, stopping, alone, first_on, first_off = inputs
        recent = lax.dynamic_slice_in_dim(now.off, period, lengths)
        warm = least(recent + start)
        started = _Best(warm, period - lengths + tag_of(warm, lengths).astype(jnp.int32))
        started = materialise(started.lower(now.coldest.plus(start[0])).lower(_Best(first_off, before)))
        old_enough = period + 1 - jnp.maximum(switches.min_up, 2)
        may_stop = now.may_stop.lower(_Best(lookup(now.on, jnp.maximum(old_enough + 1, 0), unit), old_enough))
        if switches.outages is not None:
            may_stop = may_stop.plus(jnp.asarray(switches.outages)[period])
        ended = may_stop.plus(stopping).lower(_Best(first_on, before)).lower(_Best(started.total + alone, period))
        on = lax.dynamic_update_index_in_dim(now.on, started.total + starting, period + 1, 0)
        coldest = materialise(now.coldest.lower(_Best(recent[0], period - lengths)))
        off = lax.dynamic_update_index_in_dim(now.off, now.ended.total, period + lengths, 0)
        return _Totals(on, off, may_stop, coldest, ended), (started.began, now.ended.began)

    def backward(spell: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (is_on, began), (period, off_began, on_began) = spell, inputs
        switched = began == period
        return (is_on ^ switched, jnp.where(switched, jnp.where(is_on, off_began, on_began), began)), is_on

    period, none = jnp.arange(periods, dtype=jnp.int32), _Best(jnp.full(units, BARRED, worth.dtype), before)
    on, off = (jnp.full((rows + periods, units), BARRED, worth.dtype) for rows in (1, lengths))
    opening = _Totals(on, off, none, none, _Best(jnp.where(was_on, first[0], BARRED), before))
    last, beginnings = lax.scan(forward, opening, (period, *materialise(tables)))
    on = last.on.at[0].set(jnp.where(was_on, first[-1] + within[0], BARRED)) + so_far[-1]
    if switches.outages is not None:
        on = on.at[1:].add(lax.cummax(jnp.asarray(switches.outages), reverse=True))
    off = last.off[lengths - 1 :].at[0].set(jnp.where(was_on, BARRED, first[-1]))
    endings = jnp.concatenate([off, on])
    choice = endings.argmin(0).astype(jnp.int32)
    spell = choice > periods, choice % (periods + 1) - 1
    return endings.min(0), lax.scan(backward, spell, (period, *beginnings), reverse=True)[1]


def roles_of(was_on: Numbers, on: Array) -> Array:
    """[periods, units]; that of a period off means nothing."""
    starts = ~jnp.concatenate([was_on[None], on[:-1]])
    return (starts + 2 * ~jnp.concatenate([on[1:], jnp.ones_like(on[:1])])).astype(jnp.int32)
