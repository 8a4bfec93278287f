"""The best dispatch when valve points and zones are left out, by a primal-dual interior-point method.

Ramps and levels couple only neighbouring periods, so the work of a Newton step is linear in the horizon.
This settles a convex case, and starts the others near their optimum and within their ramps. Points that are not convex
count as their hull.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import matmul
from jaxdispatch.kinds.dispatch.inequalities import Inequalities
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.limits import Limits

ROUNDS = 40  # about as many as it takes
_MOST_ROUNDS = 150  # with knots or stores, which make it a linear programme
_LOSS_PRICE = 1e-4  # of a usual price, on what a store loses: where energy is free, it then still wastes none


class Optimum(NamedTuple):
    power: Array  # [periods, units]
    price: Array  # [periods]: of one more MW of demand
    energy_price: Array  # [periods, stores]: of one more MWh in store
    drain: Array  # [periods, stores], MWh: more than the output needs, where the store took turns within a period
    converged: Array


class _Pairs(NamedTuple):
    """Each product of a slack and its multiplier goes to zero. A knot has two: MW below and above it."""

    slack: Array
    dual: Array


class _Iterate(NamedTuple):
    x: Array  # [periods, variables]
    price: Array  # [periods]
    pairs: tuple[_Pairs, ...]  # of the rows; then, with knots, those below and those above, [knots, periods, units]


class _Progress(NamedTuple):
    point: _Iterate
    centring: Array
    rounds: Array
    converged: Array


def _gap(pairs: tuple[_Pairs, ...]) -> Any:
    return sum((slack * dual).sum() for slack, dual in pairs) / sum(slack.size for slack, _ in pairs)


def _weighted_kinks(fleet: Fleet, weights: Array) -> Any:
    """[knots, 1, units]"""
    both = fleet.curves.kinks, fleet.curves.emission_kinks
    return sum(weights[m] * kinks.T[:, None] for m, kinks in enumerate(both) if kinks is not None)


def relaxed_optimum(fleet: Fleet, limits: Limits, demand: Array, weights: Array) -> Optimum:
    """For one weighted sum, with the stores free to take turns at charging and discharging within a period."""
    fleet, system = fleet.convex(), Inequalities(limits)
    (low, high), loss, stores, knots = limits[:2], limits.loss, limits.stores, fleet.curves.knots
    units, variables = low.shape[1], system.middle.shape[1]
    precision = jnp.finfo(low.dtype).eps ** 0.5  # the smallest regularisation, and gap, that the dtype carries
    size, identity = (high - low).mean() + 1e-3, jnp.eye(variables, dtype=low.dtype)
    where = weights, slice(None), jnp.arange(len(low))[:, None]
    first_pieces = fleet._replace(curves=fleet.curves._replace(kinks=None, emission_kinks=None))
    derivatives = partial(first_pieces.derivatives, *where, valves=False)
    slope, bend = fleet.derivatives(*where, system.middle[:, :units], valves=False)
    scale = (jnp.abs(slope) + jnp.abs(bend) * size).mean() + 1e-30
    most_rounds = ROUNDS if stores is None and knots is None else _MOST_ROUNDS

    def widened(by_unit: Array) -> Array:
        return jnp.pad(by_unit, ((0, 0), (0, variables - units)))

    def losses_in_store(x: Array) -> Array:
        return 0 * x.sum() if stores is None else _LOSS_PRICE * (system.drain(x) - x[:, stores.units]).sum()

    def iterate(progress: _Progress) -> _Progress:
        (x, price, pairs), aim = progress.point, progress.centring * _gap(progress.point.pairs)
        power, (slack, dual) = x[:, :units], pairs[0]
        slope, bend = (term / scale for term in derivatives(jnp.clip(power, low, high)))
        bend = jnp.maximum(bend, 0)
        if knots is not None:  # a knot's multiplier is the part of its kink that the slope has taken on
            below, above = pairs[1:]
            firmness = 1 / (below.slack / below.dual + above.slack / above.dual)
            beyond = power - knots.T[:, None] + aim / below.dual - aim / above.dual
            slope, bend = slope + (below.dual + firmness * beyond).sum(0), bend + firmness.sum(0)
        delivered = widened(jnp.ones_like(power) if loss is None else 1 - loss.incremental(power))
        deficit = demand - power.sum(-1) + (0 if loss is None else loss.total(power))
        excess, stiffness = system.rows(x) + slack - system.bounds, dual / slack
        # The balance enters as a stiff penalty with a moving price, which keeps each block positive definite.
        penalty = 0.03 / (precision * size)
        right = (price + penalty * deficit)[:, None] * delivered - widened(slope) - jax.grad(losses_in_store)(x)
        right -= system.columns(aim / slack + stiffness * excess)
        diagonal, coupling = system.normal_matrix(stiffness)
        diagonal += widened(bend)
        diagonal += 1e2 * precision**2 * (diagonal + penalty)
        blocks = penalty * delivered[..., None] * delivered[:, None] + diagonal[..., None] * identity
        if loss is not None:
            blocks += 2 * jnp.maximum(price, 0)[:, None, None] * jnp.pad(convex_loss, (0, variables - units))
        step = system.solve(blocks, coupling, right)

        slack_step = -excess - system.rows(step)
        steps = [_Pairs(slack_step, aim / slack - dual - stiffness * slack_step)]
        if knots is not None:
            taken_on = firmness * (beyond + step[:, :units])
            for (slack, dual), change in ((below, taken_on), (above, -taken_on)):
                steps.append(_Pairs((aim - slack * change) / dual - slack, change))
        shrinking = jax.tree.map(lambda change, now: (-change / now).max(), tuple(steps), pairs)
        length = 1 / jnp.maximum(1, jnp.array(jax.tree.leaves(shrinking)).max() / 0.99)
        direction = _Iterate(step, penalty * (deficit - (delivered * step).sum(-1)), tuple(steps))
        point = jax.tree.map(
            lambda old, new: jnp.where(jnp.isfinite(length), old + length * new, old), progress.point, direction
        )
        # Rounding can shorten a linear programme's last steps, so a late round settles for less.
        late, is_inside = jnp.clip(progress.rounds - ROUNDS, 0, 20), jnp.abs(excess).max() < precision * size
        is_close = _gap(pairs) < 0.1 * precision * size * 1.5**late
        converged = is_close & ((length > 0.9) | ((late > 0) & is_inside))
        rounds = jnp.where(converged | ~jnp.isfinite(length), most_rounds, progress.rounds + 1)
        return _Progress(point, jnp.clip(1 - length, 0.1, 0.6), rounds, converged)

    if loss is not None:
        values, vectors = jnp.linalg.eigh(loss.quadratic)
        convex_loss = matmul(vectors * jnp.maximum(values, 0), vectors.T)
    slack = jnp.maximum(system.bounds - system.rows(system.middle), 0.05 * size)
    pairs: tuple[_Pairs, ...] = (_Pairs(slack, 0.3 * size / slack),)
    if knots is not None:
        beyond = system.middle[:, :units] - knots.T[:, None]
        half = jnp.maximum(_weighted_kinks(fleet, weights) / scale, precision) / 2 + 0 * beyond
        pairs += tuple(_Pairs(jnp.maximum(side * beyond, 0) + 0.3 * size / half, half) for side in (-1, 1))
    start = _Progress(
        _Iterate(system.middle, 0 * demand, pairs), jnp.asarray(0.3, low.dtype), jnp.int32(0), jnp.bool(0)
    )
    (x, price, pairs), *_, converged = lax.while_loop(lambda progress: progress.rounds < most_rounds, iterate, start)
    if stores is None:
        return Optimum(x, scale * price, x[:, :0], x[:, :0], converged)
    energy_price = scale * (system.energy_prices(pairs[0].dual) - _LOSS_PRICE) / system.mwh
    return Optimum(x[:, :units], scale * price, energy_price, system.drain(x) * system.mwh, converged)


class _Attempts(NamedTuple):
    relaxed: Optimum
    best: Array
    value: Array
    number: Array


def smooth_optimum(fleet: Fleet, limits: Limits, demand: Array, weights: Array) -> Array:
    """The schedule [periods, units] for one weighted sum. It still needs the repair, for zones and rounding.

    At a negative price it pays to lose energy, and the relaxed stores take turns within a period. Each period is then
    given to charging or to discharging alone, in two ways, and the better optimum is kept.
    """
    if (stores := limits.stores) is None:
        return relaxed_optimum(fleet, limits, demand, weights).power
    low, high, period = limits.low[:, stores.units], limits.high[:, stores.units], jnp.arange(len(demand))[:, None]

    def wasted(relaxed: Optimum) -> Array:
        return relaxed.drain - stores.drain(jnp, relaxed.power[:, stores.units])

    def one_way(relaxed: Optimum, in_turns: Array) -> Limits:
        """By the sign of the output; or `in_turns`, so that the periods given to each follow the relaxed shares."""
        output = relaxed.power[:, stores.units]
        both = jnp.maximum(wasted(relaxed), 0) / jnp.maximum(stores.discharging - stores.charging, 1e-9)
        giving, taking = (
            (jnp.maximum(side * output, 0) + both) / jnp.maximum(end, 1e-9) for side, end in ((1, high), (-1, -low))
        )
        turns = jnp.diff(jnp.floor((giving / (giving + taking + 1e-20)).cumsum(0) + 0.5), axis=0, prepend=0) > 0
        gives = jnp.where(in_turns & (both > 1e-3 * (high - low)), turns, output > 0)
        zero = jnp.clip(0, low, high)
        return limits._replace(
            low=limits.low.at[:, stores.units].set(jnp.where(gives, zero, low)),
            high=limits.high.at[:, stores.units].set(jnp.where(gives, high, zero)),
        )

    def attempt(so_far: _Attempts) -> _Attempts:
        first, narrowed = so_far.number == 0, one_way(so_far.relaxed, so_far.number == 2)
        found = relaxed_optimum(fleet, jax.tree.map(partial(jnp.where, first), limits, narrowed), demand, weights)
        value = fleet.convex().weighted(weights, slice(None), period, found.power, valves=False).sum()
        value = jnp.where(first | ~found.converged, jnp.inf, value)
        relaxed = jax.tree.map(partial(jnp.where, first), found, so_far.relaxed)
        best = jnp.where(first | (value < so_far.value), found.power, so_far.best)
        wastes = (
            found.converged
            & (wasted(relaxed) > 1e-2 * (high - low).max(0) * (stores.discharging - stores.charging) + 1e-4).any()
        )
        return _Attempts(
            relaxed, best, jnp.minimum(value, so_far.value), jnp.where(first & ~wastes, 3, so_far.number + 1)
        )

    blank = Optimum(limits.low, demand, low, low, jnp.bool(0))
    start = _Attempts(blank, limits.low, jnp.asarray(jnp.inf, low.dtype), jnp.int32(0))
    return lax.while_loop(lambda so_far: so_far.number < 3, attempt, start).best
