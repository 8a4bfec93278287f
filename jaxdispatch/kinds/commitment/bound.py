"""A lower bound for commitment: price each hour's balance and reserve, and each unit is a path over its counters."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.kinds.commitment.counters import BARRED, Counters, advance, counters_of
from jaxdispatch.kinds.interface import Settings
from jaxdispatch.models.commitment import rules_of
from jaxdispatch.problems.duality import ascend, cells_of, first_prices, proven, run_compiled
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.points import curves_of_points

_COARSE, _FINE = 32, 4096


def _best_paths(counters: Counters, hourly: Array) -> Array:
    """Each unit's lowest total, [objectives, units], when an hour on is worth `hourly` [periods, objectives, units]."""
    running = (np.arange(len(counters.initial)) < counters.on_states)[:, None]

    def one_objective(hourly: Array, start_weight: Array) -> Array:
        def one_hour(values: Array, worth: Array) -> tuple[Array, None]:
            return advance(values, counters, counters.start_cost * start_weight, 0) + running * worth, None

        return lax.scan(one_hour, jnp.where(counters.initial, 0, BARRED).astype(hourly.dtype), hourly)[0].min(0)

    return jax.vmap(one_objective, (1, 0))(hourly, jnp.arange(hourly.shape[1]) == 0)


def _propose(counters: Counters, edges: Array, values: Array, needs: Array, price: Array, scale: Array) -> Array:
    """Prices [2, periods, objectives] of energy and of reserve; the latter counts as its absolute value."""

    def lagrangian(prices: Array) -> tuple[Array, Array]:
        energy, reserve = prices[0], jnp.abs(prices[1])
        index = jnp.argmin(values - lax.stop_gradient(energy)[..., None, None] * edges, -1)
        unit, objective = jnp.arange(len(edges)), jnp.arange(len(values))[:, None]
        output, value_there = edges[unit, index], values[objective, unit, index]
        hourly = value_there - energy[..., None] * output - reserve[..., None] * edges[:, -1]
        value = needs[0] @ energy + needs[1] @ reserve + _best_paths(counters, hourly).sum(-1)
        return value.sum(), value

    def evaluate(prices: Array, _: None) -> tuple[Array, Array, None]:
        gradient, value = jax.grad(lagrangian, has_aux=True)(prices)
        return value, gradient, None

    return ascend(evaluate, jnp.stack([price, 0.01 * scale]), scale, None)[0]


def lower_bounds(case: Case, settings: Settings) -> np.ndarray:
    rules, demand = rules_of(case), np.array(case.demand_mw) * settings["demand_scale"]
    counters = counters_of(rules, case.periods)
    coarse = cells_of(
        case, (), _COARSE * (8 if case.column("cost.d").any() or any(map(curves_of_points, case.units)) else 1)
    )
    needs = np.stack([demand, rules.needed(demand)])
    values = np.concatenate([coarse.left[0], coarse.right[0, ..., -1:]], -1)
    with jax.enable_x64(True):
        price, scale = first_prices(coarse, demand)
        # A unit must also earn its cost of running at all, so the price may have far to go.
        scale += np.median(np.abs(values[..., -1]) / np.maximum(coarse.edges[:, -1], 1e-9), -1) / 2
        energy, reserve = np.nan_to_num(run_compiled(_propose, counters, coarse.edges, values, needs, price, scale))
        fine, reserve = cells_of(case, (), _FINE), np.abs(reserve)
        hourly = np.array([fine.lowest(np, 0, partial(np.multiply, -price[:, None, None])).min(-1) for price in energy])
        paths = run_compiled(_best_paths, counters, hourly - reserve[..., None] * case.column("p_max"))
    terms = np.r_[needs[0][:, None] * energy, needs[1][:, None] * reserve, np.asarray(paths).T]
    return proven(terms, np.r_[energy, reserve], fine)
