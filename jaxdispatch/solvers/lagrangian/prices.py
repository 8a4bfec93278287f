"""Lagrangian relaxation of a commitment: price all that ties units or periods, and each unit plans alone.

The Lagrangian at any such prices is a lower bound. How often a unit runs while the prices settle shows which of its
periods are in doubt. docs/bounds.md gives the argument. Arrays have the units last.
"""

import threading
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import lookup, tag_of
from jaxdispatch.models.commitment import CommitmentRules, commitment_rules
from jaxdispatch.models.stores import Stores
from jaxdispatch.platforms import Tuning, materialise, run_compiled
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import LossTerms, plane_above
from jaxdispatch.solvers.lagrangian.polylines import Polylines, polylines_of
from jaxdispatch.solvers.lagrangian.single_unit import (
    BARRED,
    ROLES,
    STARTS,
    STOPS,
    Switches,
    cheapest_commitments,
    least,
    roles_of,
    switches_of,
)
from jaxdispatch.solvers.lagrangian.weights import spread_weights

_STEPS, _STAGES = 600, 6  # more steps settle more states, and each is a pass over all units
_RAMP_STEP = 0.3  # of the steps of the other prices
_PIECES_IN_ALL, _PIECES = 60_000, (8, 24)  # of the curves that bend
_lock = threading.Lock()


class Prices(NamedTuple):
    balance: Numbers  # [periods]
    reserve: Numbers  # never negative, nor are the ramps' prices
    up: Any = None  # [periods, units], of the ramps into each period but the first; None if no ramp can bind
    down: Any = None
    energy: Any = None  # [periods, stores]: of a MWh in store
    tangent_at: Any = None  # [periods, units]: MW, where losses are linearised; the balance is then never negative


class Relaxation(NamedTuple):
    """Tables by role have one role where it makes no difference, and one period likewise."""

    power: Numbers  # [corners, periods, roles, units]: the outputs at which a period's value can be lowest
    values: Numbers  # [objectives, corners, periods, roles, units]
    barred: Numbers  # [periods, roles, units]: 0 or BARRED
    ceiling: Numbers  # [periods, roles, units]: of output and reserve together
    rise: Numbers  # [periods, roles, units]: the most by which they lie above the output before
    fall: Numbers  # likewise, the most by which the next output lies below this one
    base: Numbers
    holds_reserve: Numbers
    switches: Switches
    demand: Numbers
    reserve: Numbers
    stores: Stores | None
    losses: "_Losses | None"


class _Losses(NamedTuple):
    terms: LossTerms
    concavity: Numbers
    low: Numbers  # [periods, units]: whether on or off
    high: Numbers


def _once_if_same(tables: np.ndarray) -> np.ndarray:
    """[..., periods, roles, units], with one period where all are the same, and one role likewise."""
    for axis in (-3, -2):
        tables = tables.take([0], axis) if (tables == tables.take([0], axis)).all() else tables
    return tables


def relaxation_of(rules: CommitmentRules, lines: Polylines, demand: np.ndarray) -> Relaxation:
    starts, stops = STARTS[:, None], STOPS[:, None]
    low, high = (np.repeat(limit[:, None], len(ROLES), 1) for limit in (rules.low, rules.high))
    low[0], high[0] = np.where(starts, low[0], rules.first_low), np.where(starts, high[0], rules.first_high)
    start_limit, stop_limit, last_output = (
        rules.start_limit[:, None],
        rules.stop_limit[:, None],
        rules.last_output[:, None],
    )
    ceiling = np.minimum(high, np.where(starts, start_limit, np.inf))
    ceiling = np.minimum(ceiling, np.where(stops, stop_limit, np.inf))
    high = np.minimum(ceiling, np.where(stops, last_output, np.inf))
    is_barred = (low > high + 1e-9) | (starts & ~rules.can_start[:, None]) | (stops & rules.out[:, None])
    low, high, ceiling = _once_if_same(np.stack([low, high, ceiling]))
    corners = np.r_[lines.power, 0 * lines.power[:1]] if rules.stores else lines.power  # a store's drain bends at 0
    power = np.clip(corners[:, None, None], low, high)
    values = lines.at(power)
    for objective, amount, roles in ((0, rules.stop_cost, stops), (1, rules.start_emission, starts)):
        if amount is not None:
            values = values + np.eye(len(values))[objective, :, None, None, None, None] * roles * amount
    losses = None
    if rules.loss:
        terms = LossTerms(*map(np.asarray, rules.loss))
        losses = _Losses(terms, np.array(terms.concavity), np.minimum(rules.low, 0), np.maximum(rules.high, 0))
    return Relaxation(
        power,
        values,
        _once_if_same(np.where(is_barred, BARRED, 0)),
        ceiling,
        _once_if_same(np.where(starts, start_limit - rules.base, rules.ramp_up)),
        _once_if_same(np.where(stops, last_output - rules.base, rules.ramp_down)),
        rules.base,
        rules.holds_reserve,
        switches_of(rules),
        demand,
        rules.reserve(demand),
        rules.stores,
        losses,
    )


class Plan(NamedTuple):
    terms: Array  # whose sum is the Lagrangian
    misses: Prices  # of the priced constraints, which are its supergradient
    on: Array  # [periods, units]


def plan_at(relaxation: Relaxation, weights: Array, prices: Prices) -> Plan:
    """What the units would do at these prices."""
    periods, units, base = len(relaxation.demand), len(relaxation.base), relaxation.base
    paid, for_reserve, fixed = prices.balance[:, None, None], prices.reserve[:, None, None], relaxation.barred
    demand, delivered, stores = relaxation.demand, None, relaxation.stores
    if losses := relaxation.losses:
        delivered, offset = plane_above(losses.terms, losses.concavity, prices.tangent_at, losses.low, losses.high)
        paid, demand = paid * delivered[:, None], demand - offset
    if prices.up is not None:
        up, down = (price.at[0].set(0)[:, None] for price in (prices.up, prices.down))
        next_up, next_down = jnp.roll(up, -1, 0), jnp.roll(down, -1, 0)
        on_output = up - next_up - down + next_down
        paid, for_reserve = paid - on_output, for_reserve - up
        fixed = fixed - on_output * base - up * relaxation.rise - next_down * relaxation.fall
    for_reserve = jnp.maximum(for_reserve, 0) * relaxation.holds_reserve
    values = sum(weight * value for weight, value in zip(weights, relaxation.values, strict=True))
    values = values - materialise(paid - for_reserve) * relaxation.power
    if stores:
        drained = stores.drain(jnp, relaxation.power[..., stores.units])
        values = values.at[..., stores.units].add(prices.energy[:, None] * drained)
    lowest = least(values)
    worth = jnp.broadcast_to(lowest + fixed - for_reserve * relaxation.ceiling, (periods, len(ROLES), units))
    totals, on = cheapest_commitments(relaxation.switches, weights[0], materialise(worth))
    role = materialise(roles_of(relaxation.switches.was_on, on))

    def chosen(by_role: Numbers) -> Array:
        rows = jnp.unstack(jnp.broadcast_to(by_role, worth.shape), axis=1)
        return materialise(jnp.where(on, lax.select_n(role, *rows), 0))

    corner, (_, *sizes, _) = chosen(tag_of(lowest, len(values))).astype(jnp.int32), relaxation.power.shape
    places = (
        jnp.arange(periods, dtype=jnp.int32)[:, None] % sizes[0],
        role % sizes[1],
        jnp.arange(units, dtype=jnp.int32),
    )
    power = materialise(jnp.where(on, lookup(relaxation.power, corner, *places), 0))
    reserve = jnp.where(for_reserve[:, 0] > 0, chosen(relaxation.ceiling) - power, 0)
    served = power if delivered is None else power * delivered
    misses = Prices(demand - served.sum(1), relaxation.reserve - reserve.sum(1))
    if prices.up is not None:
        change = jnp.diff(power - base * on, axis=0, prepend=0)
        fall = jnp.roll(chosen(relaxation.fall), 1, 0)
        misses = misses._replace(up=change + reserve - chosen(relaxation.rise), down=-change - fall)
    terms = [prices.balance * demand, prices.reserve * relaxation.reserve, totals]
    if losses:
        misses = misses._replace(tangent_at=power - prices.tangent_at)
    if stores:
        of_levels, changes = stores.priced_levels(jnp, prices.energy[..., None])
        terms.append(of_levels[:, 0])
        misses = misses._replace(energy=changes[..., 0] + stores.drain(jnp, power[:, stores.units]))
    return Plan(jnp.concatenate(terms), misses, on)


class Settled(NamedTuple):
    """Each has a row for a weighted sum."""

    prices: Prices  # the best that were seen
    value: Numbers  # the Lagrangian there, in single precision
    on: Numbers  # [periods, units], likewise
    often: Array  # [stages, periods, units]: the share of each stage's steps in which a unit ran


class _Ascent(NamedTuple):
    prices: Prices
    moments: optax.OptState
    best: Settled


def _settle(relaxation: Relaxation, weights: Array, prices: Prices, scales: Prices) -> Settled:
    adam = optax.adam(optax.exponential_decay(0.1, _STEPS, 0.01), b1=0.8, b2=0.98, eps=1e-6)

    def step(number: Array, now: _Ascent) -> _Ascent:
        terms, misses, on = plan_at(relaxation, weights, now.prices)
        is_best = terms.sum() > now.best.value
        found = Settled(now.prices, terms.sum(), on, now.best.often)
        best = jax.tree.map(lambda new, old: jnp.where(is_best, new, old), found, now.best)
        often = now.best.often.at[number * _STAGES // _STEPS].add(on * (_STAGES / _STEPS))
        update, moments = adam.update(misses, now.moments)
        moved = jax.tree.map(lambda price, scale, change: price - scale * change, now.prices, scales, update)
        signed = {"energy": moved.energy, "tangent_at": moved.tangent_at}
        signed |= {} if relaxation.losses else {"balance": moved.balance}
        moved = jax.tree.map(lambda price: jnp.maximum(price, 0), moved)._replace(**signed)
        return _Ascent(moved, moments, best._replace(often=often))

    shape = _STAGES, len(relaxation.demand), len(relaxation.base)
    start = _Ascent(
        prices, adam.init(prices), Settled(prices, jnp.float32(-jnp.inf), jnp.zeros(shape[1:], bool), jnp.zeros(shape))
    )
    return lax.fori_loop(0, _STEPS, step, start).best


_settle_all = jax.vmap(_settle, (None, 0, 0, 0))


def merit_order(
    rules: CommitmentRules, lines: Polylines, demand: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With all else left out, and each unit at its average over full load: each period's price, and the objectives."""
    averages = lines.values[:, -1] / np.where(lines.power[-1] > 1e-9, lines.power[-1], np.inf)
    order = np.argsort(weights @ averages, kind="stable")
    reach = rules.high[:, order].cumsum(1)
    marginal = order[np.minimum((reach < demand[:, None]).sum(1), len(order) - 1)]
    outputs = np.diff(np.minimum(reach, demand[:, None]), prepend=0)
    return weights @ averages[:, marginal], averages[:, order] @ outputs.sum(0)


def weights_of(case: Case, demand: np.ndarray) -> np.ndarray:
    """The weighted sums along the front, [sums, objectives]."""
    rules, lines = commitment_rules(case), polylines_of(case, 1)
    return spread_weights(np.array([merit_order(rules, lines, demand, one)[1] for one in np.eye(len(lines.values))]))


def settled_prices(case: Case, demand: np.ndarray, weights: np.ndarray) -> Settled:
    """For weights [sums, objectives]. The bound and the first guesses of a search share the work."""
    with _lock:
        return _settled(case, tuple(demand), tuple(map(tuple, weights)))


@lru_cache(maxsize=2)
def _settled(case: Case, loads: tuple[float, ...], sums: tuple[tuple[float, ...], ...]) -> Settled:
    rules, demand, weights = commitment_rules(case), np.array(loads), np.array(sums)
    lines = polylines_of(case, int(np.clip(_PIECES_IN_ALL // rules.low.size, *_PIECES)))
    price = np.array([merit_order(rules, lines, demand, one)[0] for one in weights])
    whole_fleet = np.abs(weights @ lines.values[:, -1]).sum(1) / max(lines.power[-1].sum(), 1e-9)
    scale = ((np.abs(price).mean(1) + whole_fleet) / 2 + 1e-20)[:, None]
    prices, scales = Prices(price, 0.01 * scale + 0 * price), Prices(scale, scale)
    if (binding := rules.ramps_can_bind).any():
        none, size = np.zeros((len(weights), *rules.low.shape)), _RAMP_STEP * scale[..., None] * binding
        prices, scales = prices._replace(up=none, down=none), scales._replace(up=size, down=size)
    if rules.stores:
        usual = price.mean(1)[:, None, None] / rules.stores.gain_per_mw * np.ones((len(demand), 1))
        prices, scales = (
            prices._replace(energy=usual),
            scales._replace(energy=scale[..., None] / rules.stores.gain_per_mw),
        )
    if rules.loss:
        shares = np.tile(rules.high * (demand / (rules.high.sum(1) + 1e-9))[:, None], (len(weights), 1, 1))
        prices = prices._replace(balance=price.clip(0), tangent_at=shares)
        scales = scales._replace(tangent_at=np.tile(rules.high - rules.low.clip(max=0), (len(weights), 1, 1)))
    with jax.enable_x64(False):  # the ascent only proposes, so float32 will do
        arguments = relaxation_of(rules, lines, demand), weights, prices, scales
        return jax.device_get(run_compiled(_settle_all, *arguments, tuning=Tuning.LIGHT))
