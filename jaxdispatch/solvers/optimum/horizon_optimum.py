"""The optimum of periods that ramps and stores may link, in which no store charges and discharges at once."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import column_sums
from jaxdispatch.models.limits import Limits
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.models.stores import Stores
from jaxdispatch.solvers.interior_point.queue import Outcome, blank_outcome, solved
from jaxdispatch.solvers.optimum.horizon_model import (
    CHARGE,
    DISCHARGE,
    KEPT_INFLOW,
    LEVEL,
    Horizon,
    Links,
    StoreModel,
)

_AS_GOOD = 20  # duality gaps: a schedule this close to the relaxed optimum needs no rival
_MOST_HEADROOM = 1e-4  # of a store's capacity


class Waste(NamedTuple):
    """What a store may lose by taking turns at charging and discharging within a period. All are per unit."""

    price: float  # on its losses, so that it wastes nothing where energy is free. It shifts the optimum a little
    overflow: float  # by how much its level may pass its capacity if it takes no turns. More costs another solve
    headroom: float = 0.0  # kept below its capacity, for the little that an inexact optimum wastes


NO_WASTE, LITTLE_WASTE, ANY_WASTE = Waste(0.0, 1e-8), Waste(1e-3, 1e-2), Waste(0.0, math.inf)


def level_mwh(stores: Stores) -> Array:
    """What a MW moves a store by in a period, midway between its two rates: [stores, 1, 1]."""
    return jnp.sqrt(stores.gain_per_mw * stores.drain_per_mw)[:, None, None]


def links_of(limits: Limits, linked: np.ndarray, base_mw: Numbers, tolerance: Array, waste: Waste) -> Links:
    """For the `linked` units, among which are all the stores."""
    ramps = Ramps(*(ramp[1:, linked].T[..., None] / base_mw for ramp in limits.ramps))
    if (stores := limits.stores) is None:
        return Links(ramps, None, tolerance)

    def per_unit(by_period: Numbers) -> Array:
        return jnp.asarray(by_period).T[..., None] / base_mw

    periods, mwh = len(limits.low), level_mwh(stores)
    sides = stores.sides(jnp, limits.low[:, stores.units], limits.high[:, stores.units])
    ranges = [(per_unit(least), per_unit(most)) for least, most in sides]
    starts = [(3 * least + most) / 4 for least, most in ranges]
    least = per_unit(stores.least_levels(jnp, periods) - stores.initial) / mwh
    headroom = jnp.minimum(waste.headroom, _MOST_HEADROOM * per_unit(stores.capacity[None]) / mwh)
    most = jnp.maximum(per_unit((stores.capacity - stores.initial)[None]) / mwh - headroom, least)
    clear = jnp.minimum((most - least) / 4, 1)
    ranges.append((least, most))
    starts.append(jnp.clip(0, least + clear, most - clear))
    if stores.inflow is not None:
        inflow = per_unit(stores.inflow) / mwh
        ranges.append((jnp.zeros_like(inflow), inflow))
        starts.append(inflow / 2)
    low, high = (jnp.stack(ends) for ends in zip(*ranges, strict=True))
    model = StoreModel(
        output_of=(stores.units[:, None] == linked).astype(float)[..., None],
        low=low,
        high=high,
        start=lax.stop_gradient(jnp.stack(starts)),
        drain=jnp.divide(stores.drain_per_mw[:, None, None], mwh),
        waste_price=jnp.full(1, waste.price),
        overflow=waste.overflow + headroom,
    )
    return Links(ramps, model, tolerance)


class _Attempts(NamedTuple):
    number: Array
    goes_on: Array  # [lanes]
    relaxed: Outcome
    best: Outcome
    barred: Array  # in the best
    excess: Array  # of its objective over the relaxed one


def without_turns(model: Horizon, count: int) -> tuple[Horizon, Outcome, Array]:
    """For `count` problems: a model in which no store needs to take turns, its outcomes, and which are optimal.

    At a price of zero or below it may pay to lose energy, and a relaxed store then gives and takes at once. Each period
    is then left to one of the two: by the sign of the output, and if that is dearer, by turns in the relaxed shares.
    That choice is known to be the best only where it is as good as the relaxed optimum.
    """
    fixed = lax.stop_gradient(model)
    if (stores := fixed.links.stores) is None:
        outcome = solved(fixed)
        return model, outcome, outcome.converged

    def barred_in(so_far: _Attempts) -> Array:
        stored = fixed.split(so_far.relaxed.point.x)[1]
        gave, took = (stores.shares * stored)[:LEVEL]
        turns = jnp.diff(jnp.floor((gave / (gave + took + 1e-20)).cumsum(1) + 0.5), axis=1, prepend=0) > 0
        by_turns = (so_far.number == 2) & (jnp.minimum(gave, took) > 1e-3)
        gives = jnp.where(by_turns, turns, stored[DISCHARGE] > stored[CHARGE])
        return none.at[:LEVEL].set(jnp.stack([~gives, gives]) & (so_far.number > 0))

    def attempt(so_far: _Attempts) -> _Attempts:
        is_first, barred = so_far.number == 0, barred_in(so_far)
        found = solved(_without(fixed, barred, so_far.goes_on))
        relaxed = jax.tree.map(partial(jnp.where, is_first), found, so_far.relaxed)
        excess, size = _rise(fixed, relaxed.point.x, found.point.x)
        excess = jnp.where(found.converged & ~_overflows(stores, fixed.split(found.point.x)[1]), excess, jnp.inf)
        candidate = found._replace(converged=excess < jnp.inf), barred, excess
        is_best = is_first | (excess < so_far.excess)
        best, barred, excess = jax.tree.map(partial(jnp.where, is_best), candidate, so_far[3:])
        goes_on = so_far.goes_on & relaxed.converged & (excess > _AS_GOOD * fixed.gap * size)
        return _Attempts(so_far.number + 1, goes_on, relaxed, best, barred, excess)

    none, everyone = jnp.zeros((*stores.low.shape[:-1], count), bool), jnp.ones(count, bool)
    blank = blank_outcome(_without(fixed, none, everyone))
    start = _Attempts(jnp.int32(0), everyone, blank, blank, none, jnp.full(count, jnp.inf))
    last = lax.while_loop(lambda so_far: (so_far.number < 3) & so_far.goes_on.any(), attempt, start)
    return _without(model, last.barred, everyone), last.best, last.best.converged & ~last.goes_on


def _without(model: Horizon, barred: Array, is_wanted: Array) -> Horizon:
    """With the stores' `barred` variables held at their least. A problem that is not wanted fails at once."""
    stores = model.links.stores
    assert stores
    start = jnp.where(is_wanted, jnp.where(barred, lax.stop_gradient(stores.low), stores.start), jnp.nan)
    stores = stores._replace(high=jnp.where(barred, stores.low, stores.high), start=start)
    return replace(model, links=model.links._replace(stores=stores))


def _overflows(stores: StoreModel, stored: Array) -> Array:
    """Whether a level passes its limit if the same outputs waste nothing. Less inflow may then be kept."""
    saved = jnp.minimum(stored[DISCHARGE], stored[CHARGE]) * (stores.drain - 1 / stores.drain)
    saved = (saved - stored[KEPT_INFLOW:].sum(0)).cumsum(1)
    higher = saved - jnp.minimum(lax.cummin(saved, 1), 0)
    return (stored[LEVEL] + higher > stores.high[LEVEL] + stores.overflow).any((0, 1))


def _rise(model: Horizon, x: Array, other: Array) -> tuple[Array, Array]:
    """Of the objective from `x` to `other`, by the slopes midway; and the objective's size."""
    lanes = PeriodLanes(model.periods, x.shape[-1])
    period = model.period_in(lanes)
    before, after = (period.split(model.split(point)[0]) for point in (x, other))
    slope = period.costs.derivatives((before.power + after.power) / 2 * period.base_mw)[0] * period.base_mw
    first, second = (lanes.parted(jnp.concatenate([slope * at.power, at.kinked])) for at in (before, after))
    return column_sums(second - first), column_sums(jnp.abs(first))
