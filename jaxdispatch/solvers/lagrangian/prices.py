"""Lagrangian relaxation of a commitment: price all that ties units or periods, and each unit plans alone.

The Lagrangian at any such prices is a lower bound. docs/bounds.md gives the argument. Arrays have the units last.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import lookup, tag_of
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.models.stores import Stores
from jaxdispatch.platforms import materialise
from jaxdispatch.schema.figures import LossTerms, plane_above
from jaxdispatch.solvers.lagrangian.polylines import Polylines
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
