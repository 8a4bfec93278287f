"""The rules of unit commitment (Trivedi et al., section II), and their priority-list repair."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import cast, clip, column_sums, floating, take_rows
from jaxdispatch.models.balance import accepted_imbalance
from jaxdispatch.models.fleet import Fleet, batch_last
from jaxdispatch.models.operation import Order, balanced_outputs, score_operation
from jaxdispatch.platforms import by_platform, materialise
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import hourly_rate, times_in_periods
from jaxdispatch.schema.operation import Operation


class Rules(NamedTuple):
    """Each [units], but for the last two."""

    min_up: Any  # periods
    min_down: Any
    hot_hours: Any  # the most periods off after which a start is still hot
    initial_hours: Any  # on if positive, off if negative
    hot_start_cost: Any
    cold_start_cost: Any
    reserve_fraction: Any
    priority: Any  # [objectives, units]: the units in order, by cost and by emission

    def needed(self, demand: Any) -> Any:
        """The capacity that must be running."""
        return demand * (1 + self.reserve_fraction)


def full_load_averages(case: Case) -> np.ndarray:
    """Each unit's cost, and emission if there is any, for a MWh: [objectives, units]."""
    loads = list(zip(case.units, np.maximum(case.column("p_max"), 1e-9), strict=True))
    names = ("cost", "emission")[: 1 + case.has_emission]
    return np.array([[hourly_rate(unit, name, high) / high for unit, high in loads] for name in names])


def rules_of(case: Case) -> Rules:
    """The rules of a commitment case, as NumPy arrays. Priority goes by the average over full load."""
    column, priority = case.column, np.argsort(full_load_averages(case), kind="stable").astype(np.int32)
    hot, cold = column("hot_start_cost"), column("cold_start_cost", np.nan)
    cold, reserve = np.where(np.isnan(cold), hot, cold), np.array(case.reserve_fraction or 0.0)
    return Rules(*times_in_periods(case), hot, cold, reserve, priority)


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


def history(rules: Rules, on: Array) -> tuple[Array, Array]:
    """The cost of all starts, and the summed shares by which minimum times are cut short.

    `on` is [batch, units, periods]. A run that the horizon cuts short is no violation.
    """
    min_up, min_down, hot_hours, initial = (column[:, None].astype(jnp.float32) for column in rules[:4])
    sign = materialise(jnp.where(on, jnp.float32(1), -1).reshape(len(on), -1)).T.reshape(*on.shape[1:], -1)
    # The run that each switch ends, [periods, units, batch]: hours on if positive, and off if negative.
    ended = by_platform(initial, sign, cpu=_ended_hour_by_hour, gpu=_ended_at_once)
    hot, cold = rules.hot_start_cost[:, None], rules.cold_start_cost[:, None]
    paid = jnp.where(ended < 0, jnp.where(-ended <= hot_hours, hot, cold), 0)
    up, down = 1 / jnp.maximum(min_up, 1), -1 / jnp.maximum(min_down, 1)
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
    fleet: Fleet, rules: Rules, demand: Array, on: Array, power: Array, lists: Array | None = None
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


def score_batch(fleet: Fleet, rules: Rules, demand: Array, on: Array, power: Array) -> tuple[Array, Array]:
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


def _as_batch(fleet: Fleet, rules: Rules | Operation, demand_mw: Array, on: Array, power_mw: Array) -> tuple:
    fleet, rules, demand = cast((fleet, rules, floating(demand_mw)), power_mw.dtype)
    units, shape = len(fleet.curves.a), power_mw.shape
    on, power = (batch_last(jnp.broadcast_to(x, shape), units).T for x in (on, power_mw))
    return fleet, rules, jnp.broadcast_to(demand, shape[:-1]).reshape(-1, shape[-2]), on.astype(bool), power


def repair_commitment(fleet: Fleet, rules: Rules | Operation, demand_mw: Array, on: Array, power_mw: Array) -> Array:
    """Balance schedules [..., periods, units] by the priority list, as far as the running units can. Off is 0 MW."""
    fleet, rules, demand, on, power = _as_batch(fleet, rules, demand_mw, on, floating(power_mw))
    if isinstance(rules, Operation):
        full = fleet.curves.p_max
        average = Fleet(fleet.curves).unit_objectives(slice(None), jnp.int32(0), full)[0] / jnp.maximum(full, 1e-9)
        order = Order.of(jnp.tile(jnp.argsort(average)[:, None], len(on)))
        return balanced_outputs(rules, demand.T, order, on.T, power.T).T.mT.reshape(jnp.shape(power_mw))
    power = clip(power, fleet.curves.p_min[:, None], fleet.curves.p_max[:, None])
    return jnp.where(on, balance_by_priority(fleet, rules, demand, on, power), 0).mT.reshape(jnp.shape(power_mw))


def score_commitment(
    fleet: Fleet, rules: Rules | Operation, demand_mw: Array, on: Array, power_mw: Array
) -> tuple[Array, Array]:
    """Objectives with starts [..., objectives], and violations of balance, reserve and the units' rules [..., 3].

    Schedules are [..., periods, units], with outputs within their limits, as `repair_commitment` leaves them.
    """
    fleet, rules, demand, on, power = _as_batch(fleet, rules, demand_mw, on, floating(power_mw))
    if isinstance(rules, Operation):
        objectives, violations = score_operation(fleet, rules, demand.T, on.T, (on * power).T)
    else:
        objectives, violations = score_batch(fleet, rules, demand, on, power)
    return objectives.reshape(*jnp.shape(power_mw)[:-2], -1), violations.reshape(*jnp.shape(power_mw)[:-2], -1)
