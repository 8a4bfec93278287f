"""Balance repair (Ko et al., section III-B): period by period, within limits, ramps, zones and stores' levels.

Arrays here have the batch on their last axis. Every loop is bounded, and what is left unmet is returned.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import by_member, cast, clip, floating
from jaxdispatch.models.fleet import batch_last
from jaxdispatch.models.limits import Limits
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.platforms import materialise, scan_in_place
from jaxdispatch.problems.repair.balance import Period, accepted_imbalance, balance, deficit_of, next_seeds
from jaxdispatch.problems.repair.levels import Level, held_by_levels, level_misses, viable_levels
from jaxdispatch.problems.repair.zones import across_zones, within_ranges

METHODS = ("fast", "pdad", "all", "single")
_MOST_SWEEPS = 8  # more cross more zones, and hold up the whole batch


class _Task(NamedTuple):
    limits: Limits
    demand: Array  # [periods, batch]
    wanted: Array  # [periods, units, batch]
    rounds: Numbers
    seeds: Array  # [batch]


class _Frame(NamedTuple):
    """What holds the outputs of one period, or with one more axis those of each."""

    number: Array
    low: Numbers  # [units]
    high: Numbers
    leeway: Array | None

    @classmethod
    def each(cls, limits: Limits) -> "_Frame":
        return cls(jnp.arange(len(limits.low)), limits.low, limits.high, limits.leeway)

    def window(self, limits: Limits, before: Array) -> tuple[Array, Array]:
        """The part of the limits that the ramps reach from the outputs `before` [units, batch]."""
        ramps = Ramps(limits.ramp_up, limits.ramp_down)
        ramps = ramps if self.leeway is None else ramps.widened(self.leeway)
        ramps = Ramps(*(by_member(jnp.where(self.number == 0, jnp.inf, ramp)) for ramp in ramps))
        lowest, highest = ramps.reach(before)
        low, high = by_member(self.low), by_member(self.high)
        return clip(lowest, low, high), clip(highest, low, high)


def _balanced(method: str, task: _Task, period: Period, seeds: Array) -> Array:
    """The papers' loops would hand a backstop too much, or nothing. It gets what they leave."""
    if method == "fast" or task.limits.backstops is None:
        return balance(method, period, task.rounds, seeds)
    low, high = (jnp.where(task.limits.backstops[:, None], period.start, end) for end in (period.low, period.high))
    start = balance(method, period._replace(low=low, high=high), task.rounds, seeds)
    return balance("fast", period._replace(start=start), task.rounds, seeds)


class _Carried(NamedTuple):
    seeds: Array
    level: Level | None


def _sweep(method: str, task: _Task, landings: Array | None, cross: bool = False) -> tuple[Array, Array | None]:
    """Repair each period in turn. Returns the schedules, and `landings` with the zones newly crossed if `cross`.

    `landings` [periods, units, batch] say where units have crossed zones; a case without zones has None.
    """
    limits, stores = task.limits, task.limits.stores

    def one_period(
        before: _Carried, earlier: Array, wanted: Array, inputs: tuple
    ) -> tuple[_Carried, Array, Array | None]:
        frame, demand, landing, viable, inflow = inputs
        (low, high), level = frame.window(limits, earlier), before.level and before.level.filled(inflow)
        if stores is not None and level is not None:
            low, high = held_by_levels(stores, (low, high), level, viable)
        period = Period(clip(wanted, low, high), low, high, demand, jnp.asarray(limits.share), limits.loss)
        if limits.ranges is not None:
            if cross:
                period, landing = across_zones(limits.ranges, period, landing)
            else:
                period = within_ranges(limits.ranges, period, landing)
        output = _balanced(method, task, period, before.seeds)
        if stores is not None and level is not None:
            level = level.drained(stores.drain(jnp, output[stores.units].T), viable)
        return _Carried(next_seeds(before.seeds ^ (before.seeds >> 15)), level), output, landing

    of_stores: tuple = None, None
    initial = None
    if stores is not None:
        ends = limits.low[..., None], limits.high[..., None]
        of_stores = viable_levels(stores, *ends, task.demand, limits.loss is None), stores.inflow
        initial = Level.initial(stores, len(task.seeds))
    inputs = _Frame.each(limits), task.demand, landings, *of_stores
    return scan_in_place(one_period, task.wanted, _Carried(task.seeds, initial), inputs)


def _imbalance(task: _Task, power: Array) -> Array:
    """The MW by which each period misses its balance, [periods, batch]; zero within the tolerance."""
    missed = jnp.abs(materialise(jax.vmap(partial(deficit_of, task.limits.loss))(task.demand, power)))
    return jnp.where(missed <= accepted_imbalance(task.demand), 0, missed)


def _could_cross_more(task: _Task, power: Array) -> Array:
    """Whether a period is out of balance while a unit can reach a range that would help, [periods, batch]."""
    limits = task.limits

    def one_period(frame: _Frame, demand: Array, before: Array, output: Array) -> Array:
        assert limits.ranges is not None
        deficit = deficit_of(limits.loss, demand, output)
        near, _ = limits.ranges.beyond(output, deficit > 0, *frame.window(limits, before))
        return (jnp.abs(deficit) > accepted_imbalance(demand)) & ~jnp.isnan(near).all(0)

    return jax.vmap(one_period)(_Frame.each(limits), task.demand, jnp.roll(power, 1, 0), power)


class _Sweeps(NamedTuple):
    power: Array
    landings: Array
    again: Array
    number: Array


def _sweep_until_settled(method: str, task: _Task) -> _Sweeps:
    """One sweep nearly always does. Another follows while a period has crossed a zone and needs to cross more."""

    def once_more(last: _Sweeps) -> _Sweeps:
        power, landings = _sweep(method, task, last.landings, cross=True)
        assert landings is not None
        crossed = (~jnp.isnan(landings) & (landings != last.landings)).any(1)
        return _Sweeps(power, landings, (crossed & _could_cross_more(task, power)).any(), last.number + 1)

    start = _Sweeps(task.wanted, jnp.full_like(task.wanted, jnp.nan), jnp.array(True), jnp.int32(0))
    return lax.while_loop(lambda last: last.again & (last.number < _MOST_SWEEPS), once_more, start)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _outside_zones(method: str, task: _Task) -> Array:
    return _sweep_until_settled(method, task).power


@_outside_zones.defjvp
def _tangent_outside_zones(method: str, primals: tuple[_Task], tangents: tuple[_Task]) -> tuple[Array, Array]:
    """The loop only picks the ranges, so the derivative is that of one sweep within them."""
    landings = _sweep_until_settled(method, lax.stop_gradient(primals[0])).landings
    return jax.jvp(lambda task: _sweep(method, task, landings)[0], primals, tangents)


def _balanced_without_ramps(method: str, task: _Task) -> Array:
    """All periods as one batch, so that a deficit is shared out before each unit is held to a range."""
    (periods, units, batch), limits = task.wanted.shape, task.limits

    def merged(outputs: Numbers) -> Array:
        return jnp.swapaxes(jnp.broadcast_to(outputs, task.wanted.shape), 0, 1).reshape(units, -1)

    wanted, low, high = map(merged, (task.wanted, limits.low[..., None], limits.high[..., None]))
    period = Period(clip(wanted, low, high), low, high, task.demand.ravel(), jnp.asarray(limits.share), limits.loss)
    power = _balanced(method, task, period, jnp.tile(task.seeds, periods))
    return jnp.swapaxes(power.reshape(units, periods, batch), 0, 1)


def repair_batch(
    limits: Limits, demand: Array, power: Array, method: str, rounds: Numbers, seeds: Array
) -> tuple[Array, Array]:
    """Repair `power` [periods, units, batch] for `demand` [periods, batch]. Also returns the MW unmet, [batch]."""
    task = _Task(limits, demand, power, rounds, seeds)
    if limits.ranges is None:
        power = _sweep(method, task, None)[0]
        unmet = _imbalance(task, power).sum(0)
    else:
        power = _outside_zones(method, task._replace(wanted=_balanced_without_ramps(method, task)))
        # The ramps can leave a unit nowhere to be but in a zone.
        depth = jnp.abs(clip(power, *limits.ranges.nearest(power, -jnp.inf, jnp.inf)) - power).sum(1)
        unmet = (_imbalance(task, power) + jnp.where(depth > 0, 1 + depth, 0)).sum(0)
    return power, unmet if limits.stores is None else unmet + level_misses(limits.stores, power)


def repair_dispatch(
    limits: Limits,
    demand_mw: Array,
    power_mw: Array,
    method: str = "fast",
    rounds: int | Array = 100,
    key: Array | None = None,
) -> tuple[Array, Array]:
    """Bring schedules [..., periods, units] within their limits, and balance `demand_mw` [..., periods].

    Returns the schedules and the MW left unmet [...], which is zero exactly where the repair succeeded.
    `method` is "fast" (differentiable), or as printed "pdad", "all" or "single"; the last needs a `key`.
    """
    if method not in METHODS or (method == "single" and key is None):
        raise ValueError(f"method is one of {METHODS}, and 'single' needs a key; got {method!r}")
    power_mw = floating(power_mw)
    limits, shape = cast(limits, power_mw.dtype), power_mw.shape
    power = batch_last(power_mw, len(limits.share))
    demand = jnp.broadcast_to(jnp.asarray(demand_mw, power.dtype), shape[:-1]).reshape(-1, shape[-2]).T
    batch = power.shape[-1:]
    seeds = jnp.zeros(batch, jnp.uint32) if key is None else jax.random.bits(key, batch, jnp.uint32)
    power, unmet = repair_batch(limits, demand, power, method, jnp.asarray(rounds, jnp.int32), seeds)
    return jnp.moveaxis(power, -1, 0).reshape(shape), unmet.reshape(shape[:-2])
