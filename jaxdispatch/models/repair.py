"""Balance repair (Ko et al., section III-B): period by period, within limits, ramps and zones.

Arrays here have the batch on their last axis. Every loop is bounded, and what is left unmet is returned.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import cast, clip, column_sums, floating, matmul
from jaxdispatch.models.fleet import batch_last
from jaxdispatch.models.limits import Limits, Loss, Ranges

METHODS = ("fast", "pdad", "all", "single")
# A little inside the promised 1e-5 MW, so that a sum taken in another order agrees.
_ACCEPTED_MW, _AIMED_MW = 9e-6, 1e-7
_ZONE_CROSSINGS = 8


class Period(NamedTuple):
    start: Array  # [units, batch], inside the window
    low: Array  # [units, batch]
    high: Array
    demand: Array  # [batch]
    share: Array  # [units]
    loss: Loss | None


def accepted_imbalance(demand: Array, floor: float = _ACCEPTED_MW) -> Array:
    """The MW by which a balance may be off: `floor`, or the rounding error of the dtype where that is more."""
    return jnp.maximum(floor, 6 * jnp.finfo(demand.dtype).eps * demand)


def _deficit(period: Period, power: Array) -> tuple[Array, Array | float]:
    """demand + loss - sum(P), and the MW that one more MW of each unit delivers."""
    if period.loss is None:
        return period.demand - column_sums(power), 1.0
    coupling = matmul(period.loss.quadratic, power)
    kept = 1 - period.loss.linear[:, None] - coupling
    return period.demand + period.loss.constant - column_sums(power * kept), kept - coupling


def _shifted(period: Period, shift: Array) -> Array:
    return clip(period.start + shift * period.share[:, None], period.low, period.high)


@jax.custom_jvp
def _balancing_shift(period: Period, rounds: Array) -> tuple[Array, Array]:
    """PDAD ends at clip(start + shift * share) for one number; Newton's method finds it in a few rounds."""
    aim = accepted_imbalance(period.demand, 2 * _AIMED_MW) / 2

    def newton(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        shift, _, _, count = carry
        power = _shifted(period, shift)
        deficit, delivered = _deficit(period, power)
        unclipped = period.start + shift * period.share[:, None]
        free = jnp.where(deficit > 0, unclipped < period.high, unclipped > period.low)
        free &= (unclipped >= period.low) & (unclipped <= period.high)
        slope = column_sums(jnp.where(free, delivered * period.share[:, None], 0))
        # With no unit free the period cannot be balanced, unless the losses made the last step overshoot.
        # Where incremental losses above 1 turn the slope, the step keeps going PDAD's way.
        stuck = jnp.where(slope < 0, 20 * deficit, jnp.where(deficit * shift < 0, -shift / 4, 0))
        step = jnp.where(slope > 0, deficit / slope, stuck)
        step = jnp.where((jnp.abs(deficit) > aim) & (count < rounds), step, 0)
        return shift + step, deficit, (step != 0).any(), count + 1

    zeros = jnp.zeros_like(period.demand)
    return lax.while_loop(lambda carry: carry[2], newton, (zeros, zeros, jnp.array(True), jnp.int32(0)))[:2]


@_balancing_shift.defjvp
def _shift_tangent(primals: tuple[Period, Array], tangents: tuple[Period, Array]) -> tuple[tuple, tuple]:
    """Implicit: the shift moves so that the deficit stays zero. Where no unit is free, the deficit moves."""
    shift, deficit = _balancing_shift(*primals)

    def residual(period: Period, shift: Array) -> Array:
        return _deficit(period, _shifted(period, shift))[0]

    slope = jax.jvp(partial(residual, primals[0]), (shift,), (jnp.ones_like(shift),))[1]
    drift = jax.jvp(lambda period: residual(period, shift), primals[:1], tangents[:1])[1]
    free = jnp.abs(slope) > 1e-9
    return (shift, deficit), (drift * jnp.where(free, -1 / jnp.where(free, slope, 1), 0), drift * ~free)


def _fast(period: Period, rounds: Array, seeds: Array) -> tuple[Array, Array]:
    shift, deficit = _balancing_shift(period, rounds)
    return _shifted(period, shift), deficit


def _printed(method: str, period: Period, rounds: Array, seeds: Array) -> tuple[Array, Array]:
    """Add the deficit to one random unit, to all units evenly, or by PDAD's shares; clip; repeat."""
    units, accepted = len(period.share), accepted_imbalance(period.demand)

    def adjust(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        power, deficit, seeds, count = carry
        seeds = _advance(seeds)
        shares: dict[str, Array | float] = {
            "pdad": period.share[:, None],
            "all": 1 / units,
            "single": jnp.arange(units, dtype=jnp.uint32)[:, None] == ((seeds >> 16) * units) >> 16,
        }
        step = jnp.where(jnp.abs(deficit) > accepted, deficit, 0) * shares[method]
        power = clip(power + step, period.low, period.high)
        return power, _deficit(period, power)[0], seeds, count + 1

    start = (period.start, _deficit(period, period.start)[0], seeds, jnp.int32(0))
    return lax.while_loop(lambda c: (jnp.abs(c[1]) > accepted).any() & (c[3] < rounds), adjust, start)[:2]


def _advance(seeds: Array) -> Array:
    return seeds * jnp.uint32(1664525) + jnp.uint32(1013904223)


def _outside_zones(
    balance: Callable[[Period], tuple[Array, Array]], ranges: Ranges, period: Period, power: Array
) -> tuple[Array, Array]:
    """Hold each unit to its nearest allowed range and balance again; while that fails, cross the narrowest zone."""

    def within_ranges(ranges: Ranges, period: Period, power: Array, guide: Array) -> tuple[Array, Array, Array]:
        low, high = ranges.nearest(guide, period.low, period.high)
        unreachable = jnp.maximum(low - high, 0).sum(0)
        low, high = clip(low, period.low, period.high), clip(high, period.low, period.high)
        return *balance(period._replace(start=clip(power, low, high), low=low, high=high)), unreachable

    # The loop only picks the ranges, so no gradient goes through it.
    edges, window, wanted = lax.stop_gradient((ranges, period, power))

    def cross(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        output, deficit, _ = within_ranges(edges, window, wanted, carry[0])
        landing = jnp.where(deficit > 0, edges.low[..., None], edges.high[..., None])
        jump = (landing - output) * jnp.sign(deficit)
        jump = jnp.where((jump > 0) & (landing >= window.low) & (landing <= window.high), jump, jnp.inf).min(0)
        # Zones that together are narrower than the deficit cannot overshoot, so they are crossed at once.
        narrow = jump * (jump < jnp.inf).sum(0) < jnp.abs(deficit)
        chosen = narrow | (jnp.arange(len(output))[:, None] == jnp.argmin(jump, 0))
        chosen &= (jump < jnp.inf) & (jnp.abs(deficit) > accepted_imbalance(window.demand))
        return jnp.where(chosen, output + jump * jnp.sign(deficit), carry[0]), chosen.any(), carry[2] + 1

    start = (wanted, jnp.array(True), jnp.int32(0))
    guide = lax.while_loop(lambda carry: carry[1] & (carry[2] < _ZONE_CROSSINGS), cross, start)[0]
    power, deficit, unreachable = within_ranges(ranges, period, power, guide)
    return power, jnp.abs(deficit) + jnp.where(unreachable > 0, 1 + unreachable, 0)


def repair_batch(
    limits: Limits, demand: Array, power: Array, method: str, rounds: Array, seeds: Array
) -> tuple[Array, Array]:
    """Repair `power` [periods, units, batch] for `demand` [periods, batch]. Also returns the MW unmet, [batch]."""
    solve = _fast if method == "fast" else partial(_printed, method)

    def one_period(carry: tuple[Array, Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (floor, ceiling, seeds), (wanted, load, low, high) = carry, inputs
        low, high = low[:, None], high[:, None]
        low, high = clip(floor, low, high), clip(ceiling, low, high)
        period = Period(clip(wanted, low, high), low, high, load, limits.share, limits.loss)
        output, deficit = solve(period, rounds, seeds)
        if limits.ranges is not None:
            output, deficit = _outside_zones(lambda p: solve(p, rounds, seeds), limits.ranges, period, output)
        window = output - limits.ramp_down[:, None], output + limits.ramp_up[:, None]
        return (*window, _advance(seeds ^ (seeds >> 15))), (output, deficit)

    anywhere = jnp.full_like(power[0], jnp.inf)
    power, deficit = lax.scan(one_period, (-anywhere, anywhere, seeds), (power, demand, limits.low, limits.high))[1]
    return power, jnp.where(jnp.abs(deficit) <= accepted_imbalance(demand), 0, jnp.abs(deficit)).sum(0)


def repair_dispatch(
    limits: Limits,
    demand_mw: Array,
    power_mw: Array,
    method: str = "fast",
    rounds: int | Array = 100,
    key: Array | None = None,
) -> tuple[Array, Array]:
    """Bring schedules [..., periods, units] within limits, ramps and zones, and balance `demand_mw` [..., periods].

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
