"""The best dispatch when valve points and zones are left out, and other costs lie on their convex hulls.

It settles a convex case, and starts the others near their optimum and within their ramps. Arrays have the lanes last.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import matmul
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.limits import Limits, Loss
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.solvers.interior_point.model import USUAL_SLOPE, stacked
from jaxdispatch.solvers.interior_point.queue import solved
from jaxdispatch.solvers.interior_point.sensitivity import with_derivatives
from jaxdispatch.solvers.optimum.dispatch_model import Dispatch
from jaxdispatch.solvers.optimum.horizon_model import Horizon
from jaxdispatch.solvers.optimum.horizon_optimum import ANY_WASTE, NO_WASTE, Waste, level_mwh, links_of, without_turns
from jaxdispatch.solvers.optimum.unit_costs import chord_slopes, unit_costs, usual_slope

_TOLERANCE = 1e-10  # of one period


class DispatchOptimum(NamedTuple):
    """Where it has not converged, it is the point at which it was given up."""

    power: Array  # [periods, units]
    price: Array  # [periods]: of one more MW of demand
    energy_price: Array  # [periods, stores]: of one more MWh in store
    converged: Array
    is_optimal: Array  # not where a storage unit's directions had to be guessed, at a cost


def dispatch_optimum(
    fleet: Fleet, limits: Limits, demand: Array, weights: Array, waste: Waste = NO_WASTE
) -> DispatchOptimum:
    """For demands [periods, lanes] and weights [objectives, lanes], in float64."""
    lanes = PeriodLanes(len(demand), max(demand.shape[1], weights.shape[1]))
    period, base, scale = _formulated(fleet.convex(), limits, demand, weights, lanes)
    links = links_of(limits, period.linked_rows, base, jnp.full(1, _TOLERANCE * lanes.periods**0.5), waste)
    model = Horizon.of(period, links, lanes)
    if waste == ANY_WASTE:
        outcome = solved(lax.stop_gradient(model))
        is_optimal = outcome.converged
    else:
        model, outcome, is_optimal = without_turns(model, lanes.schedules)
    exact = Horizon.of(replace(period, convex_loss=None), model.links, lanes)
    point = with_derivatives(exact, outcome).point
    is_finite = jnp.isfinite(point.x).all(0) & jnp.isfinite(point.prices).all(0)
    power = period.split(model.split(jnp.where(is_finite, point.x, model.start))[0]).power
    price, (_, energy) = model.split_prices(jnp.where(is_finite, point.prices, 0) / (scale * base))
    energy = energy if limits.stores is None else energy / level_mwh(limits.stores)
    return DispatchOptimum(
        lanes.by_period(power) * base, price.reshape(lanes), energy.swapaxes(0, 1), outcome.converged, is_optimal
    )


def _formulated(
    fleet: Fleet, limits: Limits, demand: Array, weights: Array, lanes: PeriodLanes
) -> tuple[Dispatch, Array, Array]:
    """The periods' model; and for each problem its base in MW, and its objective over the weighted sum."""
    loss, (low, high) = limits.loss, (jnp.asarray(end)[..., None] for end in (limits.low, limits.high))
    # A range far beyond the demand, as a backstop's is, counts only as far as the demand.
    room = jnp.minimum(high - low, 2 * jnp.abs(demand).max(0) + 1)
    share = jnp.clip((demand - low.sum(1)) / (room.sum(1) + 1e-9), 0.1, 0.9)
    power, base = lax.stop_gradient((low + share[:, None] * room, room.mean((0, 1)) + 1e-3))
    slope = usual_slope(fleet, weights, power) * base
    scale = lax.stop_gradient(USUAL_SLOPE / jnp.where(slope > 0, slope, 1))
    chords = chord_slopes(fleet, lanes.period, lanes.of(low), lanes.of(high))
    costs = unit_costs(fleet, lanes.period, lanes.in_each(weights * scale), chords)
    model = Dispatch(
        demand=lanes.joined((demand if loss is None else demand + loss.constant)[None] / base),
        low=lanes.of(low / base),
        high=lanes.of(high / base),
        loss=loss and Loss(loss.quadratic[..., None], loss.linear[:, None], jnp.zeros(1)),
        convex_loss=None if loss is None else _convex_part(lax.stop_gradient(loss.quadratic))[..., None],
        costs=costs,
        base_mw=lanes.in_each(base),
        start=lax.stop_gradient(stacked([lanes.of(power / base), costs.kinked(lanes.of(power)) + 1])),
    )
    return model, base, scale


def _convex_part(matrix: Numbers) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return matmul(vectors * jnp.maximum(values, 0), vectors.T)
