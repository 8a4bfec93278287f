"""A dense quadratic programme, in a fixed number of rounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import matmul
from jaxdispatch.models.linear import solve_positive

_QP_ROUNDS, _SHORTFALL_PRICE = 25, 1e3


class _Iterate(NamedTuple):
    point: Array
    slack: Array
    dual: Array
    centring: Array


def _longest(values: Array, step: Array) -> Array:
    """The share of a step that keeps the values positive."""
    return 1 / jnp.maximum(1, (-step / values).max() / 0.99)


def solve_qp(
    hessian: Array, gradient: Array, rows: Array, low: Array, high: Array, floor: Array, ceiling: Array
) -> tuple[Array, Array]:
    """Minimise d'Hd / 2 + g'd with low <= rows d <= high and floor <= d <= ceiling, by an interior-point method.

    One more variable relaxes all the rows at a steep price, so there is always an answer. Returns d, and the price
    of each row's upper limit.
    """
    size, dtype = len(gradient), gradient.dtype
    # Of all the limits, keep those that the box could reach soonest: far more than can hold at once.
    rows, room = jnp.r_[rows, -rows], jnp.minimum(jnp.r_[high, -low], 1e2)
    reach = matmul(jnp.abs(rows), ceiling - floor) + 1e-12
    nearest = lax.top_k(-room / reach, min(len(rows), 2 * size + 20))[1]
    matrix, tiny = jnp.c_[rows[nearest], -jnp.ones(len(nearest), dtype)], 10 * jnp.finfo(dtype).eps ** 0.75
    bounds = jnp.r_[room[nearest], ceiling + tiny, jnp.full(1, 1e4, dtype), tiny - floor, jnp.zeros(1, dtype)]
    hessian, gradient = jnp.pad(hessian, (0, 1)), jnp.r_[gradient, jnp.full(1, _SHORTFALL_PRICE, dtype)]
    start = jnp.r_[(floor + ceiling) / 2, jnp.zeros(1, dtype)]
    start = start.at[-1].set(0.1 + 2 * jnp.maximum(matmul(matrix, start) - room[nearest], 0).max())

    def sides(point: Array) -> Array:
        return jnp.r_[matmul(matrix, point), point, -point]

    def by_family(values: Array) -> list[Array]:
        """The rows, the ceilings and the floors."""
        return jnp.split(values, [len(matrix), len(matrix) + size + 1])

    def iterate(_: Array, now: _Iterate) -> _Iterate:
        point, slack, dual, centring = now
        target = jnp.maximum(centring * (slack * dual).mean(), tiny) / slack
        row_stiffness, ceiling_stiffness, floor_stiffness = by_family(dual / slack)
        row_push, ceiling_push, floor_push = by_family(target)
        normal = hessian + matmul(matrix.T * row_stiffness, matrix) + jnp.diag(ceiling_stiffness + floor_stiffness)
        pushed = floor_push - ceiling_push - gradient - matmul(hessian, point) - matmul(row_push, matrix)
        step = solve_positive(normal, pushed)
        slack_step = -sides(step)
        dual_step = target - dual - dual / slack * slack_step
        length, dual_length = _longest(slack, slack_step), _longest(dual, dual_step)
        centring = jnp.clip(1 - jnp.minimum(length, dual_length), 0.05, 0.5)
        moved = point + length * step, slack + length * slack_step, dual + dual_length * dual_step, centring
        return _Iterate(*(jnp.where(jnp.isfinite(step.sum()), new, old) for new, old in zip(moved, now, strict=True)))

    slack = bounds - sides(start)
    first = _Iterate(start, slack, 1 / slack, jnp.asarray(0.2, dtype))
    point, _, dual, _ = lax.fori_loop(0, _QP_ROUNDS, iterate, first)
    prices = jnp.zeros_like(high).at[nearest].set(dual[: len(nearest)], mode="drop", unique_indices=True)
    return point[:size], prices
