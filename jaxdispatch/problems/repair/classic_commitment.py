"""The repair and score of Trivedi et al. for a classic commitment. With no ramps, all periods are balanced at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import clip, column_sums, take_rows
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.platforms import by_platform, materialise
from jaxdispatch.problems.repair.balance import accepted_imbalance
from jaxdispatch.problems.repair.commitment import batch_ready


def _ended_hour_by_hour(initial: Array, sign: Array) -> Array:
    def one_hour(hours: Array, hour: Array) -> tuple[Array, Array]:
        now = _of(sign, hour)
        return jnp.where(hours * now > 0, hours + now, now), jnp.where(hours * now > 0, 0, hours)

    return lax.scan(one_hour, jnp.broadcast_to(initial, sign[:, 0].shape), jnp.arange(sign.shape[1]))[1]


def _ended_at_once(initial: Array, sign: Array) -> Array:
    now = jnp.swapaxes(sign, 0, 1)
    before = jnp.concatenate([jnp.broadcast_to(jnp.sign(initial), now[:1].shape), now[:-1]])
    hour = jnp.arange(len(now), dtype=now.dtype)[:, None, None]
    began = lax.cummax(jnp.where(now != before, hour, -jnp.abs(initial)))
    began_before = jnp.concatenate([jnp.broadcast_to(-jnp.abs(initial), now[:1].shape), began[:-1]])
    return jnp.where(now != before, before * (hour - began_before), 0)


def history(rules: CommitmentRules, on: Array) -> tuple[Array, Array]:
    """The cost of all starts, and the summed shares by which minimum times are cut short.

    `on` is [batch, units, periods]. A run that the horizon cuts short is no violation.
    """
    times = rules.min_up, rules.min_down, rules.initial
    min_up, min_down, initial = (column[:, None].astype(jnp.float32) for column in times)
    sign = materialise(jnp.where(on, jnp.float32(1), -1).reshape(len(on), -1)).T.reshape(*on.shape[1:], -1)
    # The run that each switch ends, [periods, units, batch]: hours on if positive, and off if negative.
    ended = by_platform(initial, sign, cpu=_ended_hour_by_hour, gpu=_ended_at_once)
    paid = jnp.where(ended < 0, batch_ready(rules).start_cost(jnp, -ended), 0)
    up, down = 1 / min_up, -1 / min_down
    short = jnp.where(
        (ended > -min_down) & (ended < min_up) & (ended != 0), 1 - ended * jnp.where(ended > 0, up, down), 0
    )
    return column_sums(paid), column_sums(short).astype(paid.dtype)


def _over_units(terms: Callable[[Array], tuple[Array, ...]], units: int) -> tuple[Array, ...]:
    """The sums over units of `terms(unit)`."""

    def unit_by_unit() -> tuple[Array, ...]:  # the arrays stay in a CPU's cache
        zeros = tuple(jnp.zeros(term.shape, term.dtype) for term in jax.eval_shape(terms, jnp.int32(0)))
        return lax.fori_loop(0, units, lambda unit, sums: tuple(map(jnp.add, sums, terms(unit))), zeros)

    def at_once() -> tuple[Array, ...]:
        return tuple(term.sum(0) for term in jax.vmap(terms)(jnp.arange(units)))

    return by_platform(cpu=unit_by_unit, gpu=at_once)


def _of(array: Array, unit: Array) -> Array:
    """The periods of one unit, or of each member's own."""
    if jnp.ndim(unit):
        members, units, periods = array.shape
        return take_rows(array.reshape(-1, periods), jnp.arange(members, dtype=jnp.int32) * units + unit)
    return lax.dynamic_index_in_dim(array, unit, 1, keepdims=False, allow_negative_indices=False)


def balance_by_priority(
    fleet: Fleet, rules: CommitmentRules, demand: Array, on: Array, power: Array, lists: Array | None = None
) -> Array:
    """Raise the running units in the order of the cost list, or lower them from its end. The others stay.

    `on` and `power` are [batch, units, periods], with outputs within their limits; `demand` is [batch, periods].
    `lists` [units, batch] gives each member an order of its own.
    """
    order = rules.priority[0] if lists is None else lists
    low, high = fleet.curves.p_min, fleet.curves.p_max
    total, least = _over_units(lambda i: tuple(jnp.where(_of(on, i), x, 0) for x in (_of(power, i), low[i])), len(low))
    rising = demand > total

    def window(i: Array) -> tuple[Array, Array]:
        running, now = _of(on, i), _of(power, i)
        lowest, highest = low[i][..., None], high[i][..., None]
        return jnp.where(running & ~rising, lowest, now), jnp.where(running & rising, highest, now)

    # Cutting from the end of the list is the same as keeping from its start, so one pass serves both.
    def unit_by_unit(needed: Array) -> Array:
        def one_unit(left: Array, i: Array) -> tuple[Array, Array]:
            floor, ceiling = window(i)
            output = clip(floor + left, floor, ceiling)
            return left - (output - floor), output

        return lax.scan(one_unit, needed, order)[1]

    def at_once(needed: Array) -> Array:
        floor, ceiling = jax.vmap(window)(order)
        taken_before = jnp.cumsum(ceiling - floor, 0) - (ceiling - floor)
        return clip(floor + (needed - taken_before), floor, ceiling)

    outputs = by_platform(demand - jnp.where(rising, total, least), cpu=unit_by_unit, gpu=at_once)
    place = jnp.argsort(order, 0).T.astype(jnp.int32) * len(on) + jnp.arange(len(on), dtype=jnp.int32)[:, None]
    return take_rows(outputs.reshape(-1, on.shape[-1]), place)


def score_classic(fleet: Fleet, rules: CommitmentRules, demand: Array, on: Array, power: Array) -> tuple[Array, Array]:
    """Objectives, and normalised violations of balance, reserve and minimum times (equation 12): [batch, n]."""

    def terms(i: Array) -> tuple[Array, ...]:
        if_running = _of(power, i), fleet.curves.p_max[i], *fleet.unit_objectives(i, jnp.int32(0), _of(power, i))
        return tuple(jnp.where(_of(on, i), term, 0) for term in if_running)

    total, capacity, cost, *emission = _over_units(terms, on.shape[1])
    (starts, short), needed = history(rules, on), rules.needed(demand)
    # A reserve that is met exactly can miss by a rounding error.
    gaps, accepted = (jnp.abs(total - demand), needed - capacity), accepted_imbalance(needed, 1e-7)
    unmet = [column_sums(jnp.where(gap <= accepted, 0, gap / jnp.maximum(needed, 1)).T) for gap in gaps]
    objectives = [column_sums(cost.T) + starts, *(column_sums(hourly.T) for hourly in emission)]
    return jnp.stack(objectives, -1), jnp.stack([*unmet, short], -1)
