"""Exact equal-incremental-cost dispatch of any set of running units, from one table over prices.

Between two knots every unit's output is linear in the price, so a total output fixes the price by interpolation.
Valve points are left out. Arrays have the batch first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import lookup, matmul
from jaxdispatch.models.fleet import Fleet

_PIECES = 8  # for a unit whose incremental cost is not linear


class Supply(NamedTuple):
    price: Array  # [batch, knots], rising
    output: Array  # [batch, units, knots]
    value: Array  # [batch, units, knots]: the weighted objective at that output


def supply_curves(fleet: Fleet, weights: Array) -> Supply:
    def one(weights: Array) -> Supply:
        terms = weights, np.s_[:, None], jnp.int32(0)
        low, high = fleet.curves.p_min[:, None], fleet.curves.p_max[:, None]
        pieces = 1 if fleet.curves.eta is None else _PIECES
        points = low + (high - low) * jnp.linspace(0, 1, pieces + 1, dtype=low.dtype)
        slopes = fleet.derivatives(*terms, points, valves=False)[0]
        # A straight or concave curve becomes one that rises by a hair.
        hair = 33 * jnp.finfo(low.dtype).eps ** 0.75 * (jnp.abs(slopes).max() + 1e-20)
        slopes = lax.cummax(slopes, 1) + hair * jnp.arange(pieces + 1, dtype=low.dtype)
        price = jnp.sort(slopes.ravel())
        filled = jnp.clip((price - slopes[:, :-1, None]) / jnp.diff(slopes)[..., None], 0, 1).mean(1)
        output = low + (high - low) * filled
        return Supply(price, output, fleet.weighted(*terms, output, valves=False))

    return jax.vmap(one)(weights)


def locate(total_at: Callable[[Array], Array], demand: Array, knots: int) -> tuple[Array, Array]:
    """The knot at which the rising `total_at` last lies below the demand, and the share of the way to the next."""

    def halve(level: Array, knot: Array) -> Array:
        trial = jnp.minimum(knot + (jnp.int32(1 << levels - 1) >> level.astype(jnp.int32)), knots - 2)
        return jnp.where(total_at(trial) <= demand, trial, knot)

    levels = max((knots - 2).bit_length(), 1)
    knot = lax.fori_loop(0, levels, halve, jnp.zeros(demand.shape, jnp.int32))
    below, above = total_at(knot), total_at(knot + 1)
    return knot, jnp.clip((demand - below) / jnp.maximum(above - below, 1e-20), 0, 1)


def dispatch(supply: Supply, on: Array, demand: Array) -> Array:
    """Outputs [batch, units, periods] for `on` of the same shape. A unit that is off gets what it would give."""
    batch, units, periods = on.shape
    totals, member = matmul(on.mT.astype(demand.dtype), supply.output), jnp.arange(batch, dtype=jnp.int32)[:, None]
    hours, wanted = jnp.arange(periods, dtype=jnp.int32), jnp.broadcast_to(demand, (batch, periods))
    knot, share = locate(lambda knot: lookup(totals, member, hours, knot), wanted, totals.shape[-1])
    unit = jnp.arange(units, dtype=jnp.int32)[:, None]
    below, above = (lookup(supply.output, member[..., None], unit, knot[:, None] + step) for step in (0, 1))
    return below + share[:, None] * (above - below)
