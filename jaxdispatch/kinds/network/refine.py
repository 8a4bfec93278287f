"""Sequential quadratic programming through the power flow, for one weighted sum for each member.

A move linearises the flow by implicit differentiation. The curvature is that of the units' curves, plus the
Gauss-Newton terms of the losses and of the ratings that held in the move before. Each gene has a move limit, halved
when its step turns back, which settles kinks.

A step along a curved limit ends outside it, by the square of its length. So the last moves only return to the limits.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import matmul
from jaxdispatch.kinds.network.qp import solve_qp
from jaxdispatch.models.blocks import product
from jaxdispatch.models.equations import Flow, end_currents
from jaxdispatch.operators import draws
from jaxdispatch.problems.base import Episodes

Network = Any  # a NetworkProblem, whose module imports this one
_RETURNS, _FIRST_LIMIT = 2, 0.3
_DEAREST = 10  # in steepest slopes: a higher price comes from a limit that could not be met, and says nothing
_MARGIN = 1e-6  # per unit: the steps aim inside the limits by more than the last linearisation errs


class _Walk(NamedTuple):
    """Each [genes, batch], but for the prices."""

    real: Array
    safe: Array  # the last point whose flow converged
    step: Array  # the last one, as a share of each gene's range
    limit: Array
    prices: Array  # [batch, rated ends]: what a rating cost in the last move


class _State(NamedTuple):
    """What a move linearises, each [n, batch]."""

    power: Array
    watched: Array
    phasor: Array  # real parts, then imaginary
    current: Array  # likewise, at the rated ends
    added: Array  # a user's weighted objectives, as one row
    limits: Array  # a user's constraints


def _between_kinks(key: Array, problem: Network, weights: Array, power: Array) -> tuple[Array, ...]:
    """Each unit's room between valve points and zones, and its slope and curvature there: all [units, batch].

    A unit that sits on a valve point tries a random side.
    """
    curves = problem.searched_fleet.curves.take(np.s_[:, None])
    (floor, ceiling), spacing = problem.allowed_range(power), curves.valve_spacing()
    nudge = 1e-5 * (curves.p_max - curves.p_min)
    rising = jnp.where(power < floor + nudge, True, (power < ceiling - nudge) & draws.chance(key, power.shape, 0.5))
    inside = power + jnp.where(rising, nudge, -nudge)
    cell = curves.p_min + spacing * jnp.floor((inside - curves.p_min) / spacing)
    slope, bend = problem.searched_fleet.derivatives(weights, np.s_[:, None], jnp.int32(0), inside)
    floor = jnp.maximum(floor, jnp.minimum(cell, power))
    ceiling = jnp.minimum(ceiling, jnp.maximum(cell + spacing, power))
    if curves.knots is not None:
        knots, passed = curves.knots, curves.knots < inside[..., None]
        floor = jnp.maximum(floor, jnp.minimum(jnp.where(passed, knots, -jnp.inf).max(-1), power))
        ceiling = jnp.minimum(ceiling, jnp.maximum(jnp.where(passed, jnp.inf, knots).min(-1), power))
    return floor, ceiling, slope + bend * (power - inside), jnp.maximum(bend, 0)


def _curvature(problem: Network, state: _State, slopes: _State, loss_price: Array, prices: Array) -> Array:
    """The network's part of the Hessian, [batch, genes, genes]. `slopes` are [batch, n, genes]."""
    grid = problem.searched_grid
    losses = matmul(slopes.phasor.mT, jax.vmap(partial(product, jnp, grid.layout, grid.admittance))(slopes.phasor))
    # A current's size curves with the part of a change that is at right angles to it.
    (along, across), (d_along, d_across) = jnp.split(state.current.T[..., None], 2, 1), jnp.split(slopes.current, 2, 1)
    size = jnp.sqrt(along**2 + across**2) + 1e-6
    sideways = (along * d_across - across * d_along) / size
    ratings = matmul(sideways.mT, sideways * prices[..., None] / size)
    return loss_price[:, None, None] * (losses + losses.mT) + ratings


def _extra_terms(problem: Network, weights: Array, flow: Flow, real: Array) -> tuple[Array, Array, Any]:
    """A user's weighted objectives [1, batch] and constraints [n, batch], and what the former pay for a MW lost."""
    if problem.extras is None:
        return real[:0], real[:0], 0

    extras = problem.extras.differentiable(problem.schedules(flow, real))

    def terms(loss_mw: Array) -> tuple[Array, Array]:
        values = extras.values(problem.schedules(flow._replace(loss_mw=loss_mw), real))
        return (values.objectives.T * weights).sum(0, keepdims=True), values.limits.T

    (added, limits), (loss_price, _) = jax.jvp(terms, (flow.loss_mw,), (jnp.ones_like(flow.loss_mw),))
    return added, limits, jnp.abs(loss_price[0])


def _move(key: Array, problem: Network, weights: Array, walk: _Walk, returning: Array) -> _Walk:
    """While `returning`, the step is the shortest that meets the limits."""
    grid, units, rated = problem.searched_grid, problem.controls.units, problem.security.ends
    real, (weights, extra_weights) = problem.outside_zones(walk.real), jnp.split(weights, [problem.fleet.n_objectives])
    low, high = (end[:, None] + 0 * real for end in problem.bounds)
    identity = jnp.eye(len(real), dtype=real.dtype)

    def solved(real: Array) -> tuple[_State, tuple]:
        flow = problem.flow(real, jnp.broadcast_to(problem.demand_scale, real.shape[1]))
        values, lowest, highest = problem.watched(flow)
        phasor = [flow.bus_voltage_pu * part(flow.bus_angle_rad) for part in (jnp.cos, jnp.sin)]
        current = [part[rated] for part in end_currents(grid.ends, *phasor)]
        added, limits, loss_price = _extra_terms(problem, extra_weights, flow, real)
        state = _State(flow.power_mw, values, jnp.concatenate(phasor), jnp.concatenate(current), added, limits)
        return state, (flow.converged, lowest, highest, loss_price)

    state, tangent, (converged, lowest, highest, loss_price) = jax.linearize(solved, real, has_aux=True)
    slopes = _State(*(x.T for x in jax.vmap(tangent)(identity[..., None] * (high - low))))
    floor, ceiling, slope, bend = _between_kinks(key, problem, weights, state.power)

    gradient = (slope.T[..., None] * slopes.power).sum(1) + slopes.added.sum(1)
    hessian = matmul(slopes.power.mT * bend.T[:, None], slopes.power)
    loss_price = (jnp.median(jnp.abs(slope), 0) + loss_price) * grid.base_mva
    hessian += _curvature(problem, state, slopes, loss_price, walk.prices)
    size = jnp.abs(gradient).max(-1, keepdims=True) + jnp.abs(hessian).max(-1).mean(-1, keepdims=True) + 1e-30
    hessian = hessian / size[..., None] + jnp.where(returning, 1, 1e-5) * identity
    reach = jnp.where(returning, _FIRST_LIMIT, walk.limit)
    ends = (
        jnp.concatenate([between[units], common[len(units) :]]) for between, common in ((floor, low), (ceiling, high))
    )
    box = (jnp.clip((end - real) / jnp.maximum(high - low, 1e-12), -reach, reach).T for end in ends)
    rows, room = slopes.watched, ((lowest + _MARGIN - state.watched).T, (highest - _MARGIN - state.watched).T)
    if len(state.limits):  # in no known unit, so each is scaled by its slope
        steepness = jnp.linalg.norm(slopes.limits, axis=-1) + 1e-20
        left = -state.limits.T / steepness - _MARGIN
        rows = jnp.concatenate([rows, slopes.limits / steepness[..., None]], 1)
        room = jnp.c_[room[0], jnp.full_like(left, -jnp.inf)], jnp.c_[room[1], left]
    step, prices = jax.vmap(solve_qp)(hessian, jnp.where(returning, 0, gradient / size), rows, *room, *box)

    step, prices = step.T, jnp.minimum(prices[:, problem.security.ratings], _DEAREST) * size
    limit = jnp.where(step * walk.step < -0.1 * walk.step**2, jnp.abs(step) / 2 + walk.limit / 8, walk.limit)
    return _Walk(
        real=jnp.where(converged, jnp.clip(real + step * (high - low), low, high), (real + walk.safe) / 2),
        safe=jnp.where(converged, real, walk.safe),
        step=step,
        limit=jnp.where(converged, limit, walk.limit / 2),
        prices=jnp.where(converged[:, None], prices, 0),
    )


def refine(problem: Network, episodes: Episodes, real: Array) -> Array:
    """The episodes' steps from genes [genes, batch]. First, the heat is the chance that one output is drawn anew."""
    (low, high), batch = (end[:, None] for end in problem.bounds), real.shape[1:]
    kick_key, gene_key, place_key = draws.split(episodes.keys_at(jnp.int32(0)), 3)
    kicked = jnp.arange(len(real))[:, None] == draws.below(gene_key, batch, max(len(problem.controls.units), 1))
    anew = low + (high - low) * draws.uniform(place_key, batch, real.dtype)
    real = jnp.where(kicked & draws.chance(kick_key, batch, episodes.heat[:, 0]), anew, real)

    def one_move(count: Array, walk: _Walk) -> _Walk:
        returning = count >= episodes.moves - min(_RETURNS, episodes.moves // 2)
        return _move(episodes.keys_at(count), problem, episodes.weights.T, walk, returning)

    safe = problem.guesses(1).real[0, :, None] + 0 * real
    prices = jnp.zeros((*batch, len(problem.security.ends)), real.dtype)
    start = _Walk(real, safe, 0 * real, jnp.full_like(real, _FIRST_LIMIT), prices)
    return lax.fori_loop(0, episodes.moves, one_move, start).real
