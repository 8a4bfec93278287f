"""Sequential quadratic programming through the power flow, for one weighted sum for each member.

A move linearises the flow by implicit differentiation. The curvature is that of the units' curves plus the
Gauss-Newton term of the losses. Each gene has a move limit, halved when its step turns back, which settles kinks.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import matmul
from jaxdispatch.models.linear import solve_positive
from jaxdispatch.operators import draws
from jaxdispatch.problems.base import Episodes

if TYPE_CHECKING:
    from jaxdispatch.problems.network.problem import NetworkProblem

_QP_ROUNDS, _SHORTFALL_PRICE, _FIRST_LIMIT = 25, 1e3, 0.3
_MARGIN = 1e-6  # per unit: the steps aim inside the limits by more than the last linearisation errs


class _Walk(NamedTuple):
    """Each [genes, batch]."""

    real: Array
    safe: Array  # the last point whose flow converged
    step: Array  # the last one, as a share of each gene's range
    limit: Array


def solve_qp(
    hessian: Array, gradient: Array, rows: Array, low: Array, high: Array, floor: Array, ceiling: Array
) -> Array:
    """Minimise d'Hd / 2 + g'd with low <= rows d <= high and floor <= d <= ceiling, by an interior-point method.

    One more variable relaxes all the rows at a steep price, so there is always an answer.
    """
    size, dtype = len(gradient), gradient.dtype
    # Of all the limits, keep those that the box could reach soonest: far more than can hold at once.
    rows, room = jnp.r_[rows, -rows], jnp.minimum(jnp.r_[high, -low], 1e2)
    reach = matmul(jnp.abs(rows), ceiling - floor) + 1e-12
    nearest = lax.top_k(-room / reach, min(len(rows), 2 * size + 20))[1]
    matrix, hair = jnp.c_[rows[nearest], -jnp.ones(len(nearest), dtype)], 10 * jnp.finfo(dtype).eps ** 0.75
    bounds = jnp.r_[room[nearest], ceiling + hair, jnp.full(1, 1e4, dtype), hair - floor, jnp.zeros(1, dtype)]
    hessian, gradient = jnp.pad(hessian, (0, 1)), jnp.r_[gradient, jnp.full(1, _SHORTFALL_PRICE, dtype)]
    start = jnp.r_[(floor + ceiling) / 2, jnp.zeros(1, dtype)]
    start = start.at[-1].set(0.1 + 2 * jnp.maximum(matmul(matrix, start) - room[nearest], 0).max())

    def sides(point: Array) -> Array:
        return jnp.r_[matmul(matrix, point), point, -point]

    def iterate(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point, slack, dual, centring = carry
        target = jnp.maximum(centring * (slack * dual).mean(), hair) / slack
        (own, upper, lower), (pull, up, down) = (
            jnp.split(x, [len(matrix), len(matrix) + size + 1]) for x in (dual / slack, target)
        )
        normal = hessian + matmul(matrix.T * own, matrix) + jnp.diag(upper + lower)
        step = solve_positive(normal, down - up - gradient - matmul(hessian, point) - matmul(pull, matrix))
        slack_step = -sides(step)
        dual_step = target - dual - dual / slack * slack_step
        primal, dual_length = (
            1 / jnp.maximum(1, (-a / b).max() / 0.99) for a, b in ((slack_step, slack), (dual_step, dual))
        )
        centring = jnp.clip(1 - jnp.minimum(primal, dual_length), 0.05, 0.5)
        moved = point + primal * step, slack + primal * slack_step, dual + dual_length * dual_step, centring
        return tuple(jnp.where(jnp.isfinite(step.sum()), new, old) for new, old in zip(moved, carry, strict=True))

    slack = bounds - sides(start)
    return lax.fori_loop(0, _QP_ROUNDS, iterate, (start, slack, 1 / slack, jnp.asarray(0.2, dtype)))[0][:size]


def _between_kinks(key: Array, problem: "NetworkProblem", weights: Array, power: Array) -> tuple[Array, ...]:
    """Each unit's room between valve points and zones, and its slope and curvature there: all [units, batch].

    A unit that sits on a valve point tries a random side.
    """
    curves = problem.fleet.curves.take(np.s_[:, None])
    (floor, ceiling), spacing = problem.allowed_range(power), curves.valve_spacing()
    hair = 1e-5 * (curves.p_max - curves.p_min)
    rising = jnp.where(power < floor + hair, True, (power < ceiling - hair) & draws.chance(key, power.shape, 0.5))
    inside = power + jnp.where(rising, hair, -hair)
    cell = curves.p_min + spacing * jnp.floor((inside - curves.p_min) / spacing)
    slope, bend = problem.fleet.derivatives(weights, np.s_[:, None], jnp.int32(0), inside)
    floor = jnp.maximum(floor, jnp.minimum(cell, power))
    ceiling = jnp.minimum(ceiling, jnp.maximum(cell + spacing, power))
    return floor, ceiling, slope + bend * (power - inside), jnp.maximum(bend, 0)


def _step(key: Array, problem: "NetworkProblem", weights: Array, real: Array, limit: Array) -> tuple[Array, Array]:
    """The step from genes [genes, batch] as a share of each gene's range, and whether the flow there converged."""
    grid, units, (low, high) = problem.grid, problem.controls.units, (end[:, None] + 0 * real for end in problem.bounds)
    identity = jnp.eye(len(real), dtype=real.dtype)

    def state(real: Array) -> tuple[tuple[Array, Array, Array], tuple]:
        flow = problem.flow(real, jnp.broadcast_to(problem.demand_scale, real.shape[1]))
        values, lowest, highest = problem.watched(flow)
        phasor = jnp.concatenate([flow.bus_voltage_pu * part(flow.bus_angle_rad) for part in (jnp.cos, jnp.sin)])
        return (flow.power_mw, values, phasor), (flow.converged, lowest, highest)

    (power, values, _), tangent, (converged, lowest, highest) = jax.linearize(state, real, has_aux=True)
    # Each derivative is [batch, n, genes].
    d_power, d_values, d_phasor = (x.T for x in jax.vmap(tangent)(identity[..., None] * (high - low)))
    floor, ceiling, slope, bend = _between_kinks(key, problem, weights, power)

    gradient = (slope.T[..., None] * d_power).sum(1)
    price = jnp.median(jnp.abs(slope), 0)[:, None, None] * grid.base_mva
    hessian = matmul(d_power.mT * bend.T[:, None], d_power)
    hessian += price * matmul(d_phasor.mT, matmul(grid.admittance + grid.admittance.T, d_phasor))
    size = jnp.abs(gradient).max(-1, keepdims=True) + jnp.abs(hessian).max(-1).mean(-1, keepdims=True) + 1e-30
    ends = (jnp.concatenate([own[units], common[len(units) :]]) for own, common in ((floor, low), (ceiling, high)))
    box = (jnp.clip((end - real) / jnp.maximum(high - low, 1e-12), -limit, limit).T for end in ends)
    room = (lowest + _MARGIN - values).T, (highest - _MARGIN - values).T
    step = jax.vmap(solve_qp)(hessian / size[..., None] + 1e-5 * identity, gradient / size, d_values, *room, *box)
    return step.T, converged


def refine(problem: "NetworkProblem", episodes: Episodes, real: Array) -> Array:
    """The episodes' steps from genes [genes, batch]. First, the heat is the chance that one output is drawn anew."""
    (low, high), batch = (end[:, None] for end in problem.bounds), real.shape[1:]
    kick_key, gene_key, place_key = draws.split(episodes.keys_at(jnp.int32(0)), 3)
    kicked = jnp.arange(len(real))[:, None] == draws.below(gene_key, batch, max(len(problem.controls.units), 1))
    anew = low + (high - low) * draws.uniform(place_key, batch, real.dtype)
    real = jnp.where(kicked & draws.chance(kick_key, batch, episodes.heat[:, 0]), anew, real)

    def one_move(count: Array, walk: _Walk) -> _Walk:
        real = problem.outside_zones(walk.real)
        step, converged = _step(episodes.keys_at(count), problem, episodes.weights.T, real, walk.limit)
        limit = jnp.where(step * walk.step < -0.1 * walk.step**2, jnp.abs(step) / 2 + walk.limit / 8, walk.limit)
        moved = jnp.where(converged, jnp.clip(real + step * (high - low), low, high), (real + walk.safe) / 2)
        return _Walk(moved, jnp.where(converged, real, walk.safe), step, jnp.where(converged, limit, walk.limit / 2))

    start = _Walk(real, problem.controls.start[:, None] + 0 * real, 0 * real, jnp.full_like(real, _FIRST_LIMIT))
    return lax.fori_loop(0, episodes.moves, one_move, start).real
