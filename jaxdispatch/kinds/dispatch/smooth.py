"""The best dispatch when valve points and zones are left out, by a primal-dual interior-point method.

Ramps couple only neighbouring periods, so a Newton step is one sweep of small Cholesky factorisations.
This settles a convex case, and starts the others near their optimum and within their ramps.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import matmul
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.limits import Limits
from jaxdispatch.models.linear import solve_positive

ROUNDS = 40


class _Iterate(NamedTuple):
    power: Array  # [periods, units]
    price: Array  # [periods]
    slack: Array  # [4, periods, units]: room below the highest, above the lowest, to ramp up and to ramp down
    dual: Array
    centring: Array
    rounds: Array


class _Eliminated(NamedTuple):
    """A period's block and right-hand side, once the periods before it are eliminated."""

    inverse: Array
    solved: Array


def _rows(power: Array) -> Array:
    """The left-hand sides of the four families of inequalities. The first period has no ramp."""
    change = jnp.diff(power, axis=0, prepend=power[:1])
    return jnp.stack([power, -power, change, -change])


def _columns(values: Array) -> Array:
    """The transpose of `_rows`."""
    ramp = (values[2] - values[3]).at[0].set(0)
    return values[0] - values[1] + ramp - jnp.roll(ramp, -1, 0)


def _solve_chain(blocks: Array, links: Array, right: Array) -> Array:
    """A block tridiagonal system whose off-diagonal blocks are -diag(links[t]), between periods t - 1 and t."""
    identity = jnp.eye(right.shape[1], dtype=right.dtype)

    def forward(before: _Eliminated, period: tuple[Array, Array, Array]) -> tuple[_Eliminated, _Eliminated]:
        block, link, side = period
        both = solve_positive(
            block - link[:, None] * before.inverse * link, jnp.c_[identity, side + link * before.solved]
        )
        return (_Eliminated(both[:, :-1], both[:, -1]),) * 2

    def backward(pull: Array, period: tuple[_Eliminated, Array]) -> tuple[Array, Array]:
        eliminated, link = period
        step = eliminated.solved + (eliminated.inverse * pull).sum(-1)
        return link * step, step

    eliminated = lax.scan(forward, _Eliminated(identity, right[0]), (blocks, links, right))[1]
    return lax.scan(backward, jnp.zeros_like(right[0]), (eliminated, links), reverse=True)[1]


def smooth_optimum(fleet: Fleet, limits: Limits, demand: Array, weights: Array) -> Array:
    """The schedule [periods, units] for one weighted sum. It still needs the repair, for zones and rounding."""
    low, high, loss, ones = limits.low, limits.high, limits.loss, jnp.ones_like(limits.low)
    precision = jnp.finfo(low.dtype).eps ** 0.5  # the smallest regularisation, and gap, that the dtype carries
    bounds = jnp.stack([high, -low, limits.ramp_up * ones, limits.ramp_down * ones]) + 1e-9
    size = (high - low).mean() + 1e-3
    derivatives = partial(fleet.derivatives, weights, slice(None), jnp.arange(len(low))[:, None], valves=False)

    def iterate(point: _Iterate) -> _Iterate:
        power, price, slack, dual, centring, count = point
        slope, bend = (term / scale for term in derivatives(jnp.clip(power, low, high)))
        delivered = ones if loss is None else 1 - loss.incremental(power)
        deficit = demand - power.sum(-1) + (0 if loss is None else loss.total(power))
        excess, stiffness = _rows(power) + slack - bounds, dual / slack
        target = centring * (slack * dual).mean() / slack
        # The balance enters as a stiff penalty with a moving price, which keeps each block positive definite.
        penalty = 0.03 / (precision * size)
        right = (price + penalty * deficit)[:, None] * delivered - slope - _columns(target + stiffness * excess)
        links = (stiffness[2] + stiffness[3]).at[0].set(0)
        diagonal = jnp.maximum(bend, 0) + stiffness[0] + stiffness[1] + links + jnp.roll(links, -1, 0)
        diagonal += 1e2 * precision**2 * (diagonal + penalty)
        blocks = penalty * delivered[..., None] * delivered[:, None] + diagonal[..., None] * identity
        if loss is not None:
            blocks += 2 * jnp.maximum(price, 0)[:, None, None] * convex_loss
        step = _solve_chain(blocks, links, right)
        slack_step = -excess - _rows(step)
        dual_step = target - dual - stiffness * slack_step
        length = 1 / jnp.maximum(1, jnp.maximum(-slack_step / slack, -dual_step / dual).max() / 0.99)
        steps = step, penalty * (deficit - (delivered * step).sum(-1)), slack_step, dual_step
        power_now, price_now, slack_now, dual_now = (
            jnp.where(jnp.isfinite(length), old + length * new, old) for old, new in zip(point, steps, strict=False)
        )
        done = ~jnp.isfinite(length) | (((slack * dual).mean() < 0.1 * precision * size) & (length > 0.9))
        centring = jnp.clip(1 - length, 0.1, 0.6)
        return _Iterate(power_now, price_now, slack_now, dual_now, centring, jnp.where(done, ROUNDS, count + 1))

    middle, identity = (low + high) / 2, jnp.eye(low.shape[1], dtype=low.dtype)
    slope, bend = derivatives(middle)
    scale = (jnp.abs(slope) + jnp.abs(bend) * size).mean() + 1e-30
    if loss is not None:
        values, vectors = jnp.linalg.eigh(loss.quadratic)
        convex_loss = matmul(vectors * jnp.maximum(values, 0), vectors.T)
    slack = jnp.maximum(bounds - _rows(middle), 0.05 * size)
    start = _Iterate(middle, 0 * demand, slack, 0.3 * size / slack, jnp.asarray(0.3, low.dtype), jnp.int32(0))
    return lax.while_loop(lambda point: point.rounds < ROUNDS, iterate, start).power
