"""A dispatch's first guesses: convex optima along the front. A price here is in $ for a unit of emission."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import cast
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.limits import Limits
from jaxdispatch.operators.population import Genes
from jaxdispatch.problems.dispatch import DispatchProblem
from jaxdispatch.problems.goal import Goal
from jaxdispatch.solvers.optimum.dispatch_optimum import dispatch_optimum
from jaxdispatch.solvers.optimum.horizon_optimum import LITTLE_WASTE

_TIE_BREAK = 1e-9
_BLENDS_FOR_A_GUESS = 12  # more fill the front at once, and each is repaired and scored


class _Known(NamedTuple):
    """Optima in order of their price. Until all are found, the rest repeat the first."""

    price: Array  # [count]
    objectives: Array  # [count, 2]


def _optima(fleet: Fleet, limits: Limits, demand: Array, weights: Array) -> Array:
    """Schedules [count, periods, units] for weights [count, objectives]. They still need the repair, for zones."""
    with jax.enable_x64(True):  # whatever the search's precision
        power = dispatch_optimum(*cast((fleet, limits, demand[:, None], weights.T), jnp.float64), LITTLE_WASTE).power
        return jnp.moveaxis(power, -1, 0).astype(demand.dtype)


def _slope_scales(fleet: Fleet, limits: Limits, demand: Array) -> Array:
    """By how much each objective's slope differs from unit to unit, where all are loaded alike."""
    low, high = limits[:2] if limits.backstops is None else (end * ~limits.backstops for end in limits[:2])
    even = low + (high - low) * jnp.clip((demand - low.sum(1)) / ((high - low).sum(1) + 1e-9), 0, 1)[:, None]
    curves = partial(fleet.unit_objectives, slice(None), jnp.arange(len(low))[:, None], valves=False)
    slopes = jnp.stack(jax.jvp(curves, (even,), (jnp.ones_like(even),))[1])
    counts = None if limits.backstops is None else jnp.broadcast_to(~limits.backstops, slopes.shape)
    return slopes.std(2, where=counts).mean(1) + 1e-6 * jnp.abs(slopes).mean((1, 2), where=counts) + 1e-20


def spread_evenly(fleet: Fleet, limits: Limits, demand: Array, count: int) -> Array:
    """Schedules [count, periods, units] from the cost end to the emission end, as one batch."""
    line = np.linspace(0, 1, count)
    shares = jnp.asarray(np.c_[1 - line, line][:, : fleet.n_objectives] ** 2 + _TIE_BREAK, limits.low.dtype)
    return _optima(fleet, limits, demand, shares / _slope_scales(fleet, limits, demand))


def _next_price(known: _Known, usual: Array, goal: Goal | None) -> Array:
    """That of the chord across the cap; or without one, of the chord that the true front may lie farthest below."""
    lower, higher, (dearer, change) = known.price[:-1], known.price[1:], jnp.diff(known.objectives, axis=0).T
    price = jnp.clip(dearer / jnp.maximum(-change, 1e-20), lower, higher)
    doubt = -change * (price - lower) * (higher - price) / jnp.maximum(higher - lower, 1e-30) / (1 + price / usual)
    if goal is None:
        return price[doubt.argmax()]
    beyond = (goal.excess(known.objectives[:, 1]) > 0).sum()
    return price[jnp.clip(beyond - 1, 0, len(price) - 1)]


def spread_by_need(fleet: Fleet, limits: Limits, demand: Array, count: int, goal: Goal | None) -> Array:
    """Schedules one after another: the two ends, and then each where the front is least known, or where the goal is.

    Blends of neighbours follow them, since on a convex front a blend is about as good as its two parents.
    """
    scales, period = _slope_scales(fleet, limits, demand), jnp.arange(len(demand))[:, None]
    usual = scales[0] / scales[1]
    first = jnp.maximum(_TIE_BREAK * usual, 0 if goal is None else goal.price)
    solved = min(count, 2) if goal is not None and goal.cap is None else count

    def one_more(known: _Known, number: Array) -> tuple[_Known, tuple[_Known, Array]]:
        price = jnp.where(number == 0, first, first + usual / _TIE_BREAK)
        price = jnp.where(number < 2, price, _next_price(known, usual, goal)) if solved > 2 else price
        (power,) = _optima(fleet, limits, demand, jnp.stack([usual, usual * price])[None] / (usual + price))
        terms = fleet.convex().unit_objectives(slice(None), period, power, valves=False)
        new = _Known(price, jnp.stack(terms).sum((1, 2)))
        known = jax.tree.map(lambda old, one: jnp.where(number == 0, one, old).at[0].set(one), known, new)
        return jax.tree.map(lambda column: column[known.price.argsort()], known), (new, power)

    blank = _Known(jnp.zeros(solved, usual.dtype), jnp.zeros((solved, 2), usual.dtype))
    found, power = lax.scan(one_more, blank, jnp.arange(solved))[1]
    if goal is not None or solved < 2:
        return power
    points, power = found.objectives[found.price.argsort()], power[found.price.argsort()]
    lengths = jnp.abs(jnp.diff(points, axis=0) / (jnp.ptp(points, axis=0) + 1e-20)).sum(1) + 1e-6
    along = jnp.linspace(0, lengths.sum(), _BLENDS_FOR_A_GUESS * count + 2, dtype=usual.dtype)[1:-1]
    place = jnp.interp(along, jnp.pad(lengths.cumsum(), (1, 0)), jnp.arange(solved, dtype=usual.dtype))
    before = jnp.minimum(place.astype(jnp.int32), solved - 2)
    blends = power[before] + (place - before)[:, None, None] * (power[before + 1] - power[before])
    return jnp.concatenate([power, blends])


def convex_reports(problem: DispatchProblem, rows: dict[str, Array]) -> dict[str, Array]:
    """The cheapest dispatch for each row's demand, as a search reports a member, and whether it is the optimum."""
    demand = rows["demand"]
    found = dispatch_optimum(problem.fleet._replace(table=None), problem.limits, demand.T, jnp.ones((1, 1)))
    genes = Genes(jnp.moveaxis(found.power, -1, 0).reshape(len(demand), -1))
    final = replace(problem.for_final_scoring(), demand_mw=demand)
    scores = final.score(genes, jnp.ones(len(demand)), jnp.zeros(len(demand), jnp.uint32))
    report = {"objectives": scores.objectives, "violation": scores.violations.sum(-1), **scores.schedules()}
    return report | {"converged": found.is_optimal & jnp.isfinite(scores.objectives[:, 0])}
