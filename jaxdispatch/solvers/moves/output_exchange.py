"""Pair exchange: freeze all units but two, and optimise those two over the whole horizon by dynamic programming.

Each period offers a few candidate outputs for one unit of the pair, with the other restoring the balance; the
cheapest path that meets both units' ramps is never worse than the present one. Noise on the candidates' values,
cooled to zero, carries a schedule over the barriers between valve points.

Several pairs that share no unit move in one round, each as if the others stood still. Without losses that is exact.
With them it leaves a small deficit, which the first pair of the next round makes up. A store stands still here.

The moves only propose, so they run in float32; the repair and the scoring that follow are in the search's dtype.
A lane is one pair of one schedule, and arrays have the lanes on their last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import cast, clip, column_sums, matmul, take_rows
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.limits import Limits
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.operators import draws
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.local_search import Episodes, Pull
from jaxdispatch.solvers.defaults import LARGE_FLEET
from jaxdispatch.solvers.moves.cheapest_path import BARRED, cheapest_path

CANDIDATES = 16
_MOST_PAIRS = 8  # in a round: enough for a GPU, and few enough for a CPU's cache
_UNBALANCED = 1e12
_SLACK = 1e-6  # of the largest output: what float32 may miss a limit or a ramp by


class OwnLimits(NamedTuple):
    """Where the limits differ from schedule to schedule. Each is [units, periods, batch]."""

    low: Array
    high: Array
    is_ramped: Array  # on the way into the period


class _System(NamedTuple):
    fleet: Fleet
    limits: Limits
    demand: Array  # [periods]
    on: Array | None  # [units, periods, batch]
    pull: Pull | None  # likewise
    own: OwnLimits | None

    @property
    def slack(self) -> Array:
        return _SLACK * _largest_output(self.fleet, self.limits)


class _Pairs(NamedTuple):
    """The two units of each lane."""

    unit: Array  # [2, lanes]
    fleet: Fleet  # each figure [2, lanes]
    limits: (
        Limits  # `low`, `high` and `leeway` [periods, 2, lanes], the ramps [2, lanes], the ranges [ranges, 2, lanes]
    )
    now: Array  # [periods, 2, lanes]


def _largest_output(fleet: Fleet, limits: Limits) -> Array:
    """A backstop has no ramps to miss, and may have any size."""
    p_max = fleet.curves.p_max
    return (p_max if limits.backstops is None else jnp.where(limits.backstops, 0, p_max)).max()


def disjoint_pairs(key: Array, units: int, count: int) -> Array:
    """[2, count] different units: some games of a random round of a round-robin, so that any pair is as likely."""
    ring, games = units - 1 + units % 2, units // 2
    centre, first = draws.below(key, (2,), jnp.array([ring, games]))
    apart = 1 + (first + jnp.arange(count, dtype=jnp.int32)) % games
    pairs = jnp.stack([centre + apart, centre + ring - apart]) % ring
    # Of an even number, the last unit stands outside the ring and meets the one at the centre.
    return jnp.where(2 * apart > ring, jnp.stack([centre, ring])[:, None], pairs)


def pairs_at_once(units: int) -> int:
    """A round also sums over the whole fleet, which in a large one needs more pairs to share the work."""
    return max(min(units // 2, _MOST_PAIRS * (4 if units > LARGE_FLEET else 1)), 1)


def _lanes(rows: Array, pairs: Array) -> Array:
    """[periods, 2, lanes] from `rows` [units, periods, batch]."""
    return jnp.moveaxis(take_rows(rows, pairs), 2, 0).reshape(rows.shape[1], 2, -1)


def _pairs(system: _System, pairs: Array, power: Array) -> _Pairs:
    fleet, limits, unit = system.fleet, system.limits, pairs.repeat(power.shape[-1], 1)
    running = jnp.ones_like(power) if system.on is None else system.on
    low, high = (_lanes(running * end.T[..., None], pairs) for end in (limits.low, limits.high))
    now = _lanes(power, pairs)
    ranges, leeway = jax.tree.map(lambda table: table[:, unit], (limits.ranges, limits.leeway))
    if system.own is not None:
        low, high, is_ramped = (_lanes(table, pairs) for table in system.own)
        leeway = ~is_ramped
    if limits.stores is not None:
        low, high = (jnp.where((unit[..., None] == limits.stores.units).any(-1), now, end) for end in (low, high))
    pair_limits = Limits(low, high, limits.ramp_up[unit], limits.ramp_down[unit], limits.share, ranges, leeway=leeway)
    curves, pair_limits, now = materialise((fleet.curves.take(unit), pair_limits, now))
    table = None if fleet.table is None else fleet.table._replace(row=fleet.table.row[unit])
    calendar = None if fleet.calendar is None else fleet.calendar._replace(column=unit)
    return _Pairs(unit, Fleet(curves, table=table, calendar=calendar), pair_limits, now)


def _candidates(key: Array, pairs: _Pairs) -> Array:
    """Outputs worth trying for each unit of the pair, [periods, 2, 8, lanes]."""
    curves, (low, high, up, down, _, ranges, *_), now = pairs.fleet.curves, pairs.limits, pairs.now
    spacing, (size_key, sign_key, loose_key, pick_key) = curves.valve_spacing(), draws.split(key, 4)
    origin = pairs.fleet.curves_at(slice(None), jnp.arange(len(now))[:, None, None]).p_min
    position = (now - origin) / spacing
    below, above = origin + spacing * jnp.floor(position - 1e-4), origin + spacing * jnp.ceil(position + 1e-4)
    for edge in () if ranges is None else (*ranges.low, *ranges.high):
        below = jnp.where((edge < now - 1e-3) & (edge > below), edge, below)
        above = jnp.where((edge > now + 1e-3) & (edge < above), edge, above)
    if curves.knots is not None:
        knots, at = jnp.moveaxis(curves.knots, -1, 0), now[:, None]
        below = jnp.maximum(below, jnp.where(knots < at - 1e-3, knots, -jnp.inf).max(1))
        above = jnp.minimum(above, jnp.where(knots > at + 1e-3, knots, jnp.inf).min(1))
    below, above = jnp.maximum(below, low), jnp.minimum(above, high)
    # A ramp away from an adjacent period: from where it is now, or from where it may be about to go.
    pick = draws.uniform(pick_key, now.shape)
    anchor = materialise(jnp.where(pick < 0.5, now, jnp.where(pick < 0.75, below, above)))
    before, after = jnp.concatenate([now[:1], anchor[:-1]]), jnp.concatenate([anchor[1:], now[-1:]])
    width = jnp.minimum(spacing, curves.p_max - curves.p_min) * draws.uniform(size_key, up.shape) ** 3
    block = now + jnp.where(draws.chance(sign_key, up.shape, 0.5), width, -width)  # one shift keeps the ramps
    loose = now + width * (2 * draws.uniform(loose_key, now.shape) - 1)
    first = jnp.where(jnp.arange(2)[:, None] == 0, now, loose)
    first, below, above, block, before, after = materialise((first, below, above, block, before, after))
    from_before, from_after = Ramps(up, down).reach(before), Ramps(up, down).backward().reach(after)
    options = [first, below, above, block, *from_before[::-1], *from_after]
    chosen = options[0][:, :, None]
    for number, option in enumerate(options[1:], 1):  # `stack` would not vectorise on a CPU
        chosen = jnp.where(jnp.arange(len(options))[:, None] == number, option[:, :, None], chosen)
    return materialise(clip(chosen, low[:, :, None], high[:, :, None]))


def _response(system: _System, power: Array, pairs: Array, shift: Array) -> tuple[Array, Array]:
    """How far the other unit must move for each `shift` [periods, 2, 8, lanes] of one; and each lane's deficit.

    The first pair also makes up what has been lost so far, or the search would learn to undersupply.
    """
    loss, (units, periods, batch), by_unit = system.limits.loss, power.shape, power.reshape(len(power), -1)

    def deficit_for(delivered: Array, demand: Array) -> Array:
        deficit = demand[:, None] - column_sums(delivered).reshape(periods, batch)
        return materialise(jnp.pad(deficit, ((0, 0), (0, shift.shape[-1] - batch))))

    if loss is None:
        deficit = deficit_for(by_unit, system.demand)
        return deficit[:, None, None] - shift, deficit
    coupling, linear = matmul(loss.quadratic, by_unit), loss.linear[:, None]
    deficit = deficit_for(by_unit * (1 - linear - coupling), system.demand + loss.constant)
    kept = materialise(_lanes((1 - linear - 2 * coupling).reshape(units, periods, batch), pairs))[:, :, None]
    unit = pairs.repeat(batch, 1)
    bend, cross = materialise((loss.quadratic[unit, unit][:, None], loss.quadratic[unit[0], unit[1]]))
    # The response y solves bend y^2 - rate y + need = 0.
    need, rate = deficit[:, None, None] + shift * (bend * shift - kept), kept[:, ::-1] - 2 * cross * shift
    root = jnp.sqrt(rate * rate - 4 * bend[::-1] * need)
    return materialise(2 * need / (rate + jnp.where(rate < 0, -root, root))), deficit


def _value(pairs: _Pairs, which: int, weights: Array, slack: Array, output: Array) -> Array:
    """The weighted objectives of outputs [periods, candidates, lanes] of one unit; NaN where it may not give them."""
    low, high, ranges = pairs.limits.low[:, which, None], pairs.limits.high[:, which, None], pairs.limits.ranges
    inside = (output >= low - slack) & (output <= high + slack)
    if ranges is not None:
        edges = zip(ranges.low[:, which] - slack, ranges.high[:, which] + slack, strict=True)
        inside &= sum((output >= floor) & (output <= ceiling) for floor, ceiling in edges) > 0
    value = pairs.fleet.weighted(weights, which, jnp.arange(len(output))[:, None, None], output)
    return jnp.where(inside | (jnp.arange(CANDIDATES)[:, None] == 0), value, jnp.nan)


def _exchange(key: Array, system: _System, pairs: Array, weights: Array, heat: Array, power: Array) -> Array:
    """New outputs [periods, 2, lanes] for the `pairs` [2, count] of each schedule of `power` [units, periods, batch].

    `key`, `weights` and `heat` have an entry for each lane.
    """
    (candidate_key, noise_key), both, slack = draws.split(key), _pairs(system, pairs, power), system.slack
    lead, now = _candidates(candidate_key, both), both.now[:, :, None]
    response, deficit = _response(system, power, pairs, lead - now)
    # The first unit leads in one half of the candidates, and the second in the other. The very first is the present.
    half, present = jnp.arange(2)[:, None, None], jnp.arange(CANDIDATES)[:, None] == 0
    response = jnp.where(present.reshape(2, -1, 1), 0, response)
    outputs = [jnp.where(half == which, lead, now[:, which, None] + response) for which in (0, 1)]
    one, two = materialise([output.reshape(len(now), CANDIDATES, -1) for output in outputs])

    values = materialise(_value(both, 0, weights, slack, one) + _value(both, 1, weights, slack, two))
    if system.pull is not None:
        slope, stiffness = (_lanes(rows, pairs)[:, :, None] for rows in system.pull)
        shift = jnp.stack([one, two], 1) - now
        values += (shift * (slope + stiffness * shift / 2)).sum(1)
    noise = materialise(heat * weights[0] * _barrier(system.fleet, system.limits)[both.unit].mean(0))
    if system.fleet.hull is not None:
        noise += materialise(heat * (weights[:, None] * _humps(system.fleet)[:, both.unit]).sum(0).mean(0))
    values = jnp.where(jnp.isnan(values), BARRED, values - values[:, :1] + noise * draws.uniform(noise_key, one.shape))
    values = jnp.where(present & _unbalanced(deficit, system.demand[:, None])[:, None], _UNBALANCED, values)
    ramps = materialise(Ramps(both.limits.ramp_up, both.limits.ramp_down).widened(slack))

    def within_ramps(earlier: tuple[Array, ...], later: tuple[Array, ...]) -> Numbers:
        first, second = later[0] - earlier[0], later[1] - earlier[1]
        if later[2:]:
            first, second = first * later[2], second * later[3]
        return ramps.at(0).allow(first) & ramps.at(1).allow(second)

    leeway = both.limits.leeway
    held = () if leeway is None else (jnp.where(leeway[:, which, None] > 0, 0, jnp.ones_like(one)) for which in (0, 1))
    choice = cheapest_path(values, (one, two, *held), within_ramps)[:, None]
    return jnp.concatenate([jnp.take_along_axis(x, choice, 1, mode="promise_in_bounds") for x in (one, two)], 1)


def _unbalanced(deficit: Array, demand: Array) -> Array:
    return jnp.abs(deficit) > 10 * _SLACK * (demand + 10)


def _barrier(fleet: Fleet, limits: Limits) -> Array:
    """For each unit, about the $ that it takes to pass from one of its valleys to the next."""
    curves = fleet.curves
    height = jnp.zeros_like(curves.a) if curves.d is None else jnp.abs(curves.d) * (curves.e != 0)
    if limits.ranges is not None and len(limits.ranges.low) > 1:
        widest = jnp.maximum(limits.ranges.low[1:] - limits.ranges.high[:-1], 0).max(0)
        height += widest * (0.05 * jnp.abs(curves.b) + jnp.abs(curves.c) * widest)
    return (height + height.mean()) / 2


def _humps(fleet: Fleet) -> Array:
    """As `_barrier`, for points that are not convex: how far they rise above their hull, [objectives, units]."""
    curves, everywhere = fleet.curves, (np.s_[:, None], jnp.int32(0))
    own, hull = (
        Fleet(each.curves).unit_objectives(*everywhere, curves.knots, valves=False) for each in (fleet, fleet.convex())
    )
    inside = (curves.knots > curves.p_min[:, None]) & (curves.knots < curves.p_max[:, None])
    height = jnp.where(inside, jnp.maximum(jnp.stack(own) - jnp.stack(hull), 0), 0).max(-1)
    return (height + height.mean(1, keepdims=True)) / 2


def exchange_outputs(
    fleet: Fleet,
    limits: Limits,
    demand: Array,
    episodes: Episodes,
    power: Array,
    on: Array | None,
    own: OwnLimits | None = None,
) -> Array:
    """The episodes' exchanges on schedules [batch, periods, units]. Where `on` is false, a unit stays at 0 MW."""
    batch, periods, units = power.shape
    if units < 2:
        return power
    fleet, limits, demand, episodes = _single_precision(fleet, limits, demand, episodes)
    # Ramps a little tighter than the true ones leave the repair room to undo the rounding.
    margin = 3 * _SLACK * _largest_output(fleet, limits)
    up, down = (jnp.maximum(ramp - margin, 0) for ramp in (limits.ramp_up, limits.ramp_down))
    running = None if on is None else on.T.astype(jnp.float32)
    pull = episodes.pull and Pull(*jnp.broadcast_arrays(episodes.pull.slope.T, episodes.pull.stiffness.T[:, None]))
    system = _System(
        fleet,
        limits._replace(ramp_up=up, ramp_down=down),
        demand,
        running,
        pull,
        own and own._replace(low=own.low.astype(jnp.float32), high=own.high.astype(jnp.float32)),
    )
    at_once = min(pairs_at_once(units), episodes.moves)
    weights = jnp.tile(episodes.weights.T, at_once)

    def one_round(number: Array, power: Array) -> Array:
        move = number * at_once + jnp.arange(at_once)
        pairs = materialise(disjoint_pairs(draws.fold(episodes.key, number), units, at_once))
        keys, heat = materialise((episodes.keys_at(move).reshape(-1, 2), episodes.heat_at(move).ravel()))
        moved = _exchange(keys, system, pairs, weights, heat, power).reshape(periods, 2, at_once, batch)
        rows = jnp.where(move < episodes.moves, pairs, units)  # the last round may not be full
        return power.at[rows].set(jnp.moveaxis(moved, 0, 2), mode="drop")

    rounds = -(-episodes.moves // at_once)
    return lax.fori_loop(0, rounds, one_round, power.T.astype(jnp.float32)).T.astype(power.dtype)


def _single_precision(fleet: Fleet, *rest: object) -> tuple:
    """Constant terms decide nothing, and would use up float32's digits."""
    constants = {name: 0 * value for name in ("a", "alpha") if (value := getattr(fleet.curves, name)) is not None}
    if calendar := fleet.calendar:
        terms = {name: table for name, table in (calendar.terms or {}).items() if name not in constants}
        calendar = calendar._replace(in_service=None, terms=terms)
    return cast((Fleet(fleet.curves._replace(**constants), (), fleet.table, calendar, fleet.hull), *rest), jnp.float32)


def splice(fleet: Fleet, limits: Limits, demand: Array, weights: Array, parents: Array) -> Array:
    """The best schedule that takes each whole period from one of `parents` [periods, parents, units, batch]."""
    loss, demand, power = cast((limits.loss, demand[:, None, None], parents), jnp.float32)
    deficit = demand - power.sum(2) + (0 if loss is None else loss.total(power.mT))
    choice = best_parents(fleet, limits, weights, parents, _unbalanced(deficit, demand))
    return jnp.take_along_axis(parents, choice[:, None, None], 1, mode="promise_in_bounds")[:, 0]


def best_parents(fleet: Fleet, limits: Limits, weights: Array, parents: Array, is_unsound: Array) -> Array:
    """Each period's in a splice, [periods, batch]. It avoids those that are unsound, [periods, parents, batch]."""
    small, limits, weights, power = _single_precision(fleet, limits, weights, parents)
    values = small.weighted(weights, np.s_[:, None], jnp.arange(len(power))[:, None, None, None], power)
    values = jnp.where(is_unsound, _UNBALANCED, (values - values[:, :1]).sum(2))
    slack = 2 * _SLACK * _largest_output(small, limits)

    ramps = limits.ramps.widened(slack).at(np.s_[:, None, :, None])
    candidates = [power, *(jnp.broadcast_to(ramp, (*power.shape[:3], 1)) for ramp in ramps)]
    if (stores := limits.stores) is not None:  # parents can be joined only where their levels meet
        outputs = jnp.moveaxis(parents[:, :, stores.units], (0, 2), (-2, -1))
        after = jnp.moveaxis(stores.levels(jnp, outputs), (-2, -1), (0, 2))
        candidates += [jnp.concatenate([after[:1], after[:-1]]), after]

    def may_follow(earlier: tuple[Array, ...], later: tuple[Array, ...]) -> Numbers:
        allowed = jnp.all(Ramps(*later[1:3]).allow(later[0] - earlier[0]), 1)
        return allowed if stores is None else (jnp.abs(later[3] - earlier[4]) <= slack).all(1) & allowed

    return cheapest_path(values, tuple(candidates), may_follow)
