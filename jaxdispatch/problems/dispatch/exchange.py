"""Pair exchange: freeze all units but two, and optimise those two over the whole horizon by dynamic programming.

Each period offers a few candidate outputs for one unit of the pair, with the other restoring the balance; the
cheapest path that meets both units' ramps is never worse than the present one. Noise on the candidates' values,
cooled to zero, carries a schedule over the ridges between valve points.

The moves only propose, so they run in float32; the repair and the scoring that follow are in the search's dtype.
Arrays have the batch on their last axis.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import cast, clip, column_sums, materialise, matmul, tag_of, with_tag
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.limits import Limits, Loss
from jaxdispatch.operators import draws
from jaxdispatch.problems.fleet_problem import cooled

CANDIDATES = 16
_BARRED, _UNBALANCED = 1e30, 1e12
_SLACK = 1e-6  # of the largest output: what float32 may miss a limit or a ramp by


def cheapest_path(values: Array, allowed: Callable[[Array, int], Array], steps: object) -> Array:
    """The candidate for each period, [periods, batch], on the path with the lowest sum of `values` [periods, K, batch].

    `allowed(step, k)` says, for one period's slice of `steps`, which candidates may follow candidate k. The path
    through all the first candidates is always allowed. A path's last choice rides in the low bits of its value.
    """
    count = values.shape[1]
    place = jnp.arange(count, dtype=jnp.int32)[:, None]

    def tagged(totals: Array) -> Array:
        return with_tag(jnp.where(jnp.abs(totals) < 1e-30, 1e-30, totals), place, count)

    def forward(totals: Array, inputs: tuple) -> tuple[Array, Array]:
        best = jnp.where(allowed(inputs[1], 0) | (place == 0), totals[0], _BARRED)
        for k in range(1, count):  # unrolled, because a reduction would not vectorise on a CPU
            best = jnp.where(allowed(inputs[1], k) & (totals[k] < best), totals[k], best)
        return tagged(best + inputs[0]), best

    def backward(choice: Array, best: Array) -> tuple[Array, Array]:
        return tag_of(jnp.take_along_axis(best, choice[None], 0, mode="promise_in_bounds")[0], count), choice

    totals, bests = lax.scan(forward, tagged(values[0]), (values[1:], steps))
    choice, later = lax.scan(backward, tag_of(totals.min(0), count), bests, reverse=True)
    return jnp.concatenate([choice[None], later])


def _candidates(key: Array, fleet: Fleet, limits: Limits, pair: Array, now: Array, low: Array, high: Array) -> Array:
    """Outputs worth trying for each unit of the pair, [periods, 2, 8, batch], from arrays [periods, 2, batch]."""
    curves, up, down = fleet.curves.take(pair), limits.ramp_up[pair], limits.ramp_down[pair]
    spacing, (block_key, own_key, pick_key) = curves.valve_spacing(), draws.split(key, 3)
    position = (now - curves.p_min) / spacing
    below = curves.p_min + spacing * jnp.floor(position - 1e-4)
    above = curves.p_min + spacing * jnp.ceil(position + 1e-4)
    if limits.ranges is not None:
        for edge in (*limits.ranges.low[:, pair], *limits.ranges.high[:, pair]):
            below = jnp.where((edge < now - 1e-3) & (edge > below), edge, below)
            above = jnp.where((edge > now + 1e-3) & (edge < above), edge, above)
    below, above = jnp.maximum(below, low), jnp.minimum(above, high)
    # A ramp away from an adjacent period: from where it is now, or from where it may be about to go.
    pick = draws.uniform(pick_key, now.shape)
    anchor = jnp.where(pick < 0.5, now, jnp.where(pick < 0.75, below, above))
    before, after = jnp.concatenate([now[:1], anchor[:-1]]), jnp.concatenate([anchor[1:], now[-1:]])
    size, sign = draws.uniform(block_key, (2, *pair.shape))
    width = jnp.minimum(spacing, curves.p_max - curves.p_min) * size**3
    block = now + jnp.where(sign < 0.5, width, -width)  # the same shift in every period keeps the ramps
    loose = now + width * (2 * draws.uniform(own_key, now.shape) - 1)
    first = jnp.where(jnp.arange(2)[:, None] == 0, now, loose)
    options = [first, below, above, block, before + up, before - down, after - up, after + down]
    return clip(jnp.stack(options, 2), low[:, :, None], high[:, :, None])


def _of_pair(array: Array, pair: Array) -> Array:
    return jnp.take_along_axis(array, pair[None], 1, mode="promise_in_bounds")


def _response(loss: Loss | None, demand: Array, power: Array, pair: Array, shift: Array) -> tuple[Array, Array]:
    """How far the other unit must move for each `shift` [periods, 2, 8, batch] of one; and the present deficit.

    It also makes up what rounding has lost so far, or the search would learn to undersupply.
    """
    periods, units, batch = power.shape
    by_unit = jnp.swapaxes(power, 0, 1).reshape(units, -1)
    if loss is None:
        deficit = demand[:, None] - column_sums(by_unit).reshape(periods, batch)
        return deficit[:, None, None] - shift, deficit
    coupling = matmul(loss.quadratic, by_unit)
    delivered = column_sums(by_unit * (1 - loss.linear[:, None] - coupling)).reshape(periods, batch)
    deficit, coupling = (demand + loss.constant)[:, None] - delivered, coupling.reshape(units, periods, batch)
    kept = materialise(1 - loss.linear[pair] - 2 * _of_pair(jnp.swapaxes(coupling, 0, 1), pair))[:, :, None]
    bend, cross = materialise((loss.quadratic[pair, pair][:, None], loss.quadratic[pair[0], pair[1]]))
    # The response y solves bend y^2 - rate y + need = 0.
    need, rate = deficit[:, None, None] + shift * (bend * shift - kept), kept[:, ::-1] - 2 * cross * shift
    root = jnp.sqrt(rate * rate - 4 * bend[::-1] * need)
    return 2 * need / (rate + jnp.where(rate < 0, -root, root)), deficit


def _value(fleet: Fleet, weights: Array, unit: Array, output: Array) -> Array:
    """The weighted objectives of outputs [periods, candidates, batch] of each schedule's `unit`."""
    own = Fleet(materialise(fleet.curves.take(unit)))
    if fleet.table is not None:
        own = own._replace(table=fleet.table._replace(row=fleet.table.row[unit]))
    return own.weighted(weights, slice(None), jnp.arange(len(output))[:, None, None], output)


def _exchange(
    key: Array, fleet: Fleet, limits: Limits, demand: Array, weights: Array, heat: Array, power: Array, on: Array | None
) -> Array:
    """One move for each schedule of `power` [periods, units, batch]."""
    (_, units, batch), (pair_key, candidate_key, noise_key) = power.shape, draws.split(key, 3)
    pair = materialise(draws.two_distinct(pair_key, batch, units))
    window = [end[:, pair] * (1 if on is None else _of_pair(on, pair)) for end in (limits.low, limits.high)]
    now, low, high = materialise((_of_pair(power, pair), *window))
    lead = materialise(_candidates(candidate_key, fleet, limits, pair, now, low, high))
    response, deficit = _response(limits.loss, demand, power, pair, lead - now[:, :, None])
    present = jnp.arange(CANDIDATES)[:, None] == 0
    follow = now[:, ::-1, None] + jnp.where(present.reshape(2, -1, 1), 0, response)
    outputs = materialise([jnp.concatenate(own, 1) for own in ((lead[:, 0], follow[:, 1]), (follow[:, 0], lead[:, 1]))])

    slack, inside = _SLACK * fleet.curves.p_max.max(), jnp.array(True)
    for k, (unit, output) in enumerate(zip(pair, outputs, strict=True)):
        inside &= (output >= low[:, k, None] - slack) & (output <= high[:, k, None] + slack)
        if limits.ranges is not None:
            ranges = zip(limits.ranges.low[:, unit] - slack, limits.ranges.high[:, unit] + slack, strict=True)
            inside &= sum((output >= floor) & (output <= ceiling) for floor, ceiling in ranges) > 0
    values = _value(fleet, weights, pair[0], outputs[0]) + _value(fleet, weights, pair[1], outputs[1])
    values = materialise(jnp.where(inside | present, values, _BARRED))
    noise = heat * weights[0] * _ridge(fleet, limits)[pair].mean(0) * draws.uniform(noise_key, values.shape)
    values = values - values[:, :1] + noise
    values = jnp.where(present & _unbalanced(deficit, demand[:, None])[:, None], _UNBALANCED, values)

    up, down = materialise((limits.ramp_up[pair] + slack, limits.ramp_down[pair] + slack))

    def allowed(step: Array, k: int) -> Array:
        one, two = step[2] - step[0][k], step[3] - step[1][k]
        return (one <= up[0]) & (-one <= down[0]) & (two <= up[1]) & (-two <= down[1])

    steps = outputs[0][:-1], outputs[1][:-1], outputs[0][1:], outputs[1][1:]
    choice = cheapest_path(values, allowed, steps)[:, None]
    one, two = materialise([jnp.take_along_axis(output, choice, 1, mode="promise_in_bounds") for output in outputs])
    unit = jnp.arange(units, dtype=jnp.int32)[:, None]
    return jnp.where(unit == pair[0], one, jnp.where(unit == pair[1], two, power))


def _unbalanced(deficit: Array, demand: Array) -> Array:
    return jnp.abs(deficit) > 10 * _SLACK * (demand + 10)


def _ridge(fleet: Fleet, limits: Limits) -> Array:
    """For each unit, about the $ that it takes to pass from one of its valleys to the next."""
    curves = fleet.curves
    height = jnp.zeros_like(curves.a) if curves.d is None else jnp.abs(curves.d) * (curves.e != 0)
    if limits.ranges is not None and len(limits.ranges.low) > 1:
        widest = jnp.maximum(limits.ranges.low[1:] - limits.ranges.high[:-1], 0).max(0)
        height += widest * (0.05 * jnp.abs(curves.b) + jnp.abs(curves.c) * widest)
    return (height + height.mean()) / 2


def anneal(
    key: Array,
    fleet: Fleet,
    limits: Limits,
    demand: Array,
    weights: Array,
    heat: Array,
    moves: int,
    power: Array,
    on: Array | None = None,
) -> Array:
    """`moves` exchanges on schedules [periods, units, batch], for `weights` [objectives, batch].

    The heat falls from `heat[0]` to `heat[1]`. Where `on` is false, a unit stays at 0 MW.
    """
    if power.shape[1] < 2:
        return power
    fleet, limits, demand, weights, heat = _single_precision(fleet, limits, demand, weights, heat)
    # Ramps a hair tighter than the true ones leave the repair room to undo the rounding.
    up, down = (
        jnp.maximum(ramp - 3 * _SLACK * fleet.curves.p_max.max(), 0) for ramp in (limits.ramp_up, limits.ramp_down)
    )
    limits = limits._replace(ramp_up=up, ramp_down=down)
    keys = draws.split(key, moves)

    def move(count: Array, power: Array) -> Array:
        return _exchange(keys[count], fleet, limits, demand, weights, cooled(heat, count, moves), power, on)

    return lax.fori_loop(0, moves, move, power.astype(jnp.float32)).astype(power.dtype)


def _single_precision(fleet: Fleet, *rest: object) -> tuple:
    """Constant terms decide nothing, and would use up float32's digits."""
    constants = {name: 0 * value for name in ("a", "alpha") if (value := getattr(fleet.curves, name)) is not None}
    return cast((Fleet(fleet.curves._replace(**constants), table=fleet.table), *rest), jnp.float32)


def splice(fleet: Fleet, limits: Limits, demand: Array, weights: Array, parents: Array) -> Array:
    """The best schedule that takes each whole period from one of `parents` [periods, parents, units, batch]."""
    small, limits, demand, weights, power = _single_precision(fleet, limits, demand[:, None, None], weights, parents)
    period = jnp.arange(len(power))[:, None, None, None]
    values = small.weighted(weights, np.s_[:, None], period, power)
    deficit = demand - power.sum(2) + (0 if limits.loss is None else limits.loss.total(power.mT))
    values = jnp.where(_unbalanced(deficit, demand), _UNBALANCED, (values - values[:, :1]).sum(2))
    change, slack = power[1:, None] - power[:-1, :, None], 2 * _SLACK * small.curves.p_max.max()
    links = ((change <= limits.ramp_up[:, None] + slack) & (-change <= limits.ramp_down[:, None] + slack)).all(3)
    choice = cheapest_path(values, lambda step, k: step[k], links)
    return jnp.take_along_axis(parents, choice[:, None, None], 1, mode="promise_in_bounds")[:, 0]
