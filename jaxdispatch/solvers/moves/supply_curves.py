"""Exact equal-incremental-cost dispatch of any set of running units, from one table over prices.

Between two knots every unit's output is linear in the price, so a total output fixes the price by interpolation.
Valve points are left out, and points that are not convex are dispatched by their hull. Arrays have the batch first.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import matmul, take_rows
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.platforms import by_platform

_PIECES = 8  # for a unit whose incremental cost is not linear


class Supply(NamedTuple):
    price: Array  # [batch, knots], rising
    output: Numbers  # [batch, units, knots]
    value: Array  # [batch, units, knots]: the weighted objective at that output


def supply_curves(fleet: Fleet, weights: Array, tilt: Array | None = None) -> Supply:
    """`tilt` [batch, units] is a further price on each MW."""

    def one(weights: Array, tilt: Array | None) -> Supply:
        terms = weights, np.s_[:, None], jnp.int32(0)
        low, high = fleet.curves.p_min[:, None], fleet.curves.p_max[:, None]
        pieces = 1 if fleet.curves.eta is None and fleet.curves.cubic is None else _PIECES
        points = low + (high - low) * jnp.linspace(0, 1, pieces + 1, dtype=low.dtype)
        at = points
        if fleet.curves.knots is not None:  # each stands twice, with the slope below it and the one above
            nudge = 1e-5 * (high - low)
            points = jnp.sort(jnp.c_[points, jnp.clip(fleet.curves.knots, low, high).repeat(2, 1)], 1)
            at = jnp.where(points == jnp.roll(points, 1, 1), points + nudge, points - nudge)
            at = jnp.clip(at, low + nudge, high - nudge)
        slopes = fleet.convex().derivatives(*terms, at, valves=False)[0]
        slopes = slopes if tilt is None else slopes + tilt[:, None]
        # A straight or concave curve becomes one that rises ever so little.
        least_rise = 33 * jnp.finfo(low.dtype).eps ** 0.75 * (jnp.abs(slopes).max() + 1e-20)
        slopes = lax.cummax(slopes, 1) + least_rise * jnp.arange(points.shape[1], dtype=low.dtype)
        price = jnp.sort(slopes.ravel())
        filled = jnp.clip((price - slopes[:, :-1, None]) / jnp.diff(slopes)[..., None], 0, 1)
        output = low + (jnp.diff(points)[..., None] * filled).sum(1)
        value = fleet.weighted(*terms, output, valves=False)
        return Supply(price, output, value if tilt is None else value + tilt[:, None] * output)

    return jax.vmap(one)(weights, tilt)


def at_knot(table: Numbers, knot: Array) -> Array:
    """The entries of `table` [..., knots] at `knot`, which broadcasts against its other axes."""
    rows = jnp.arange(table.size, step=table.shape[-1], dtype=jnp.int32).reshape(table.shape[:-1])
    return take_rows(table.ravel(), rows + knot)


class Total(NamedTuple):
    """A sum of tables [..., knots], each times a factor [...]. It is only ever read in a few places."""

    factors: tuple[Array | int, ...]
    tables: tuple[Array, ...]

    def at(self, knot: Array) -> Array:
        return reduce(jnp.add, (factor * at_knot(table, knot) for factor, table in zip(*self, strict=True)))


def locate(total: Total, demand: Array) -> tuple[Array, Array]:
    """The knot at which the rising `total` last lies below the demand, and the share of the way to the next."""
    last = total.tables[0].shape[-1] - 2

    def halve(knot: Array, stride: Array) -> tuple[Array, None]:
        trial = jnp.minimum(knot + stride, last)
        return jnp.where(total.at(trial) <= demand, trial, knot), None

    def by_halving() -> Array:
        strides = 1 << jnp.arange(max(last.bit_length(), 1), dtype=jnp.int32)
        return lax.scan(halve, jnp.zeros(demand.shape, jnp.int32), strides, reverse=True)[0]

    def by_trying_all() -> Array:
        whole = sum(jnp.asarray(factor)[..., None] * table for factor, table in zip(*total, strict=True))
        return jnp.where(whole <= demand[..., None], jnp.arange(last + 2, dtype=jnp.int32).clip(max=last), 0).max(-1)

    knot = by_platform(cpu=by_halving, gpu=by_trying_all)
    below, above = total.at(knot), total.at(knot + 1)
    return knot, jnp.clip((demand - below) / jnp.maximum(above - below, 1e-20), 0, 1)


def dispatch(supply: Supply, on: Array, demand: Array) -> Array:
    """Outputs [batch, units, periods] for `on` of the same shape. A unit that is off gets what it would give."""
    totals = matmul(on.mT.astype(demand.dtype), supply.output)
    knot, share = locate(Total((1,), (totals,)), jnp.broadcast_to(demand, totals.shape[:-1]))
    below, above = (at_knot(supply.output[:, :, None], knot[:, None] + step) for step in (0, 1))
    return below + share[:, None] * (above - below)
