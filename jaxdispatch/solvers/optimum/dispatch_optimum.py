"""The best dispatch when valve points and zones are left out, and other costs lie on their convex hulls.

It settles a convex case, and starts the others near their optimum and within their ramps. Arrays have the lanes last.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import matmul
from jaxdispatch.models.fleet import Fleet, objectives
from jaxdispatch.models.limits import Limits, Loss
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.models.stores import Stores
from jaxdispatch.solvers.interior_point.model import USUAL_SLOPE, flat, stacked
from jaxdispatch.solvers.interior_point.queue import Outcome, blank_outcome, solved
from jaxdispatch.solvers.interior_point.sensitivity import with_derivatives
from jaxdispatch.solvers.optimum.dispatch_model import Dispatch, Variables, each_period
from jaxdispatch.solvers.optimum.unit_costs import UnitCosts, above_hull, chord_slopes, unit_costs, usual_slope

_AS_GOOD = 1e-7  # of the size of the objective: a schedule this close to the relaxed optimum needs no rival


class Waste(NamedTuple):
    """What a store may lose by taking turns at charging and discharging within a period. Both are per unit."""

    price: float  # on its losses, so that it wastes nothing where energy is free. It shifts the optimum a little
    overflow: float  # by how much its level may pass its capacity if it takes no turns. More costs another solve


NO_WASTE, LITTLE_WASTE, ANY_WASTE = Waste(0.0, 1e-8), Waste(1e-3, 1e-2), Waste(0.0, math.inf)


class DispatchOptimum(NamedTuple):
    """Where it has not converged, it is the point at which it was given up."""

    power: Array  # [periods, units]
    price: Array  # [periods]: of one more MW of demand
    energy_price: Array  # [periods, stores]: of one more MWh in store
    converged: Array


def dispatch_optimum(
    fleet: Fleet, limits: Limits, demand: Array, weights: Array, waste: Waste = NO_WASTE
) -> DispatchOptimum:
    """For demands [periods, lanes] and weights [objectives, lanes], in float64."""
    model, scale = _formulated(fleet.convex(), limits, demand, weights)
    model = replace(model, waste_price=jnp.full(1, waste.price))
    if limits.stores is None or waste == ANY_WASTE:
        outcome = solved(lax.stop_gradient(model))
    else:
        outcome, barred = _charge_or_discharge(
            lax.stop_gradient(model), waste, partial(_value, *lax.stop_gradient((fleet, limits, weights * scale)))
        )
        model = _without(model, barred)
    point = with_derivatives(replace(model, convex_loss=None), outcome).point
    is_finite = jnp.isfinite(point.x).all(0) & jnp.isfinite(point.prices).all(0)
    power = model.split(model.by_period(jnp.where(is_finite, point.x, model.start))).power * model.base_mw
    prices = model.by_period(jnp.where(is_finite, point.prices, 0)) / (scale * model.base_mw)
    energy = prices[:, 1 + len(model.drain) :]
    energy = energy if limits.stores is None else energy / _level_mwh(limits.stores)
    return DispatchOptimum(power, prices[:, 0], energy, outcome.converged)


def hull_objectives(fleet: Fleet, limits: Limits, power: Array) -> Array:
    """What `dispatch_optimum` weighs, [objectives, lanes], of outputs [periods, units, lanes]."""
    fleet = fleet.convex()

    def excess(period: Array, low: Numbers, high: Numbers, power: Array) -> Array:
        return above_hull(fleet.in_period(period), low[:, None], high[:, None], power)

    smooth = fleet._replace(curves=fleet.curves._replace(d=None, e=None))
    exact = objectives(smooth, jnp.moveaxis(power, -1, 0)) if fleet.table is None else smooth.totals(power)
    return exact.T - jax.vmap(excess)(jnp.arange(len(power)), limits.low, limits.high, power).sum(0)


def _value(fleet: Fleet, limits: Limits, weights: Array, power: Array) -> Array:
    return (weights * hull_objectives(fleet, limits, power)).sum(0)


def _level_mwh(stores: Stores) -> Array:
    """What a MW moves a store by in a period, midway between its two rates: [stores, 1]."""
    return jnp.sqrt(stores.gain_per_mw * stores.drain_per_mw)[:, None]


def _formulated(fleet: Fleet, limits: Limits, demand: Array, weights: Array) -> tuple[Dispatch, Array]:
    """The model, and its objective over the weighted sum."""
    (periods, units), stores, loss = limits.low.shape, limits.stores, limits.loss
    low, high = (jnp.asarray(end)[..., None] for end in (limits.low, limits.high))
    # A range far beyond the demand, as a backstop's is, counts only as far as the demand.
    room = jnp.minimum(high - low, 2 * jnp.abs(demand).max(0) + 1)
    share = jnp.clip((demand - low.sum(1)) / (room.sum(1) + 1e-9), 0.1, 0.9)
    power, base = lax.stop_gradient((low + share[:, None] * room, room.mean((0, 1)) + 1e-3))
    slope = usual_slope(fleet, weights, power) * base
    scale = lax.stop_gradient(USUAL_SLOPE / jnp.where(slope > 0, slope, 1))

    def costs_in(period: Array) -> UnitCosts:
        return unit_costs(fleet.in_period(period), weights * scale, jnp.zeros((len(weights), units, 1)))

    def chords_in(period: Array, low: Array, high: Array) -> Array:
        return ((weights * scale)[:, None] * chord_slopes(fleet.in_period(period), low, high)).sum(0)

    costs = jax.vmap(costs_in)(jnp.arange(max((len(group.rating) for group in fleet.plants), default=1)))
    ranges, starts, drain, store_of = [(low, high)], [power], jnp.ones((0, 1)), jnp.ones((0, units, 1))
    if stores is not None:
        store_of, mwh = (stores.units[:, None] == jnp.arange(units)).astype(float)[..., None], _level_mwh(stores)
        levels = stores.least_levels(jnp, periods), jnp.tile(stores.capacity, (periods, 1))
        least, most = ((level - stores.initial)[..., None] / mwh for level in levels)
        sides = stores.sides(jnp, low[:, stores.units], high[:, stores.units])
        drain = jnp.divide(stores.drain_per_mw[:, None], mwh)
        clear = jnp.minimum((most - least) / 4, base)
        ranges += [*sides, (least, most)]
        starts += [*((3 * least + most) / 4 for least, most in sides), jnp.clip(0, least + clear, most - clear)]
    start = stacked([*(part / base for part in starts), each_period(UnitCosts.kinked, costs, power) + 1])
    model = Dispatch(
        demand=(demand if loss is None else demand + loss.constant) / base,
        low=stacked([low for low, _ in ranges]) / base,
        high=stacked([high for _, high in ranges]) / base,
        ramps=Ramps(*(ramp[1:, :, None] / base for ramp in limits.ramps)),
        loss=loss and Loss(loss.quadratic[..., None] * base, loss.linear[:, None], jnp.zeros(1)),
        convex_loss=None if loss is None else _convex_part(lax.stop_gradient(loss.quadratic))[..., None] * base,
        store_of=store_of,
        drain=drain,
        waste_price=jnp.zeros(1),
        costs=costs,
        chords=jax.vmap(chords_in)(jnp.arange(periods), low, high),
        base_mw=base,
        start=lax.stop_gradient(flat(start)),
    )
    return model, scale


def _convex_part(matrix: Numbers) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return matmul(vectors * jnp.maximum(values, 0), vectors.T)


def _without(model: Dispatch, barred: Array) -> Dispatch:
    """With what stores give and take held at its least wherever `barred` [periods, 2 * stores, lanes] holds."""
    stores, units, _ = model.store_of.shape
    start = model.by_period(model.start)
    barred = jnp.pad(barred, ((0, 0), (units, stores), (0, 0)))
    start = start.at[:, : barred.shape[1]].set(jnp.where(barred, model.low, start[:, : barred.shape[1]]))
    return replace(model, high=jnp.where(barred, model.low, model.high), start=flat(start))


class _Attempts(NamedTuple):
    number: Array
    goes_on: Array  # [lanes]
    relaxed: Outcome
    best: Outcome
    barred: Array  # in the best
    value: Array


def _charge_or_discharge(model: Dispatch, waste: Waste, value_of: Callable[[Array], Array]) -> tuple[Outcome, Array]:
    """An outcome in which no store needs to take turns, and what was barred to find it.

    At a price of zero or below it may pay to lose energy, and a relaxed store then gives and takes at once. Each period
    is then left to one of the two: by the sign of the output, and if that is dearer, by turns in the relaxed shares.
    """
    lanes, most = model.start.shape[-1], model.split(model.high)

    def parts_of(outcome: Outcome) -> Variables:
        return model.split(model.by_period(outcome.point.x))

    def barred_in(so_far: _Attempts) -> Array:
        _, discharge, charge, *_ = parts_of(so_far.relaxed)
        gave, took = discharge / jnp.maximum(most.discharge, 1e-9), charge / jnp.maximum(most.charge, 1e-9)
        turns = jnp.diff(jnp.floor((gave / (gave + took + 1e-20)).cumsum(0) + 0.5), axis=0, prepend=0) > 0
        gives = jnp.where((so_far.number == 2) & (jnp.minimum(gave, took) > 1e-3), turns, discharge > charge)
        return jnp.concatenate([~gives, gives], 1) & (so_far.number > 0)

    def attempt(so_far: _Attempts) -> _Attempts:
        is_first, barred = so_far.number == 0, barred_in(so_far)
        found = solved(replace(_without(model, barred), demand=jnp.where(so_far.goes_on, model.demand, jnp.nan)))
        relaxed = jax.tree.map(partial(jnp.where, is_first), found, so_far.relaxed)
        power, discharge, charge, level, _ = parts_of(found)
        wasted = jnp.minimum(discharge, charge) * (model.drain - 1 / model.drain)
        overflows = (level + wasted.cumsum(0) > most.level + waste.overflow).any((0, 1))
        value = jnp.where(found.converged & ~overflows, value_of(power * model.base_mw), jnp.inf)
        is_best, lowest = is_first | (value < so_far.value), value_of(parts_of(relaxed).power * model.base_mw)
        candidate = found._replace(converged=value < jnp.inf), barred, value
        best, barred, value = jax.tree.map(partial(jnp.where, is_best), candidate, so_far[3:])
        goes_on = so_far.goes_on & relaxed.converged & (value > lowest + _AS_GOOD * jnp.abs(lowest))
        return _Attempts(so_far.number + 1, goes_on, relaxed, best, barred, value)

    blank, none = blank_outcome(model), jnp.zeros((len(model.demand), 2 * len(model.drain), lanes), bool)
    start = _Attempts(jnp.int32(0), jnp.ones(lanes, bool), blank, blank, none, jnp.full(lanes, jnp.inf))
    last = lax.while_loop(lambda so_far: (so_far.number < 3) & so_far.goes_on.any(), attempt, start)
    return last.best, last.barred
