"""What links a unit's periods: ramps, stores' levels, and the reserve of committed units.

Outputs are a block [periods, units], in multiples of `base` MW.
"""

import casadi
import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.models.stores import Stores
from jaxdispatch.solvers.nonlinear.programme import Block, Programme, flat, pick, sums

_WASTED_MWH = 1e-6


def add_ramps(programme: Programme, power: Block, ramps: Ramps, base: float, margin: Numbers | float = 0.0) -> None:
    """Rows for the steps within the horizon that the outputs' limits do not hold already."""
    up, down = (np.broadcast_to(ramp, power.shape)[1:] / base for ramp in ramps)
    period, unit = binding = np.nonzero(
        (up < power.high[1:] - power.low[:-1]) | (down < power.high[:-1] - power.low[1:])
    )
    rows = programme.require(power[period + 1, unit] - power[period, unit], -down[binding], up[binding])
    rows.keep_clear(np.broadcast_to(margin, power.shape[1])[unit])


class Storage:
    """A store's output is what it gives less what it takes. Doing both at once wastes energy, which can pay."""

    def __init__(self, programme: Programme, power: Block, stores: Stores, base: float) -> None:
        self._stores, self._base, shape = stores, base, (power.shape[0], len(stores.units))
        sides = stores.sides(np, power.low[:, stores.units], power.high[:, stores.units])
        self._sides, start = sides, power.value[:, stores.units]
        self._gives, self._takes = gives, takes = [programme.variables(*limits, shape) for limits in sides]
        level = programme.variables(stores.least_levels(np, shape[0]) / base, stores.capacity / base, shape)
        gives.value, takes.value = np.maximum(start, 0), np.maximum(-start, 0)
        level.value = stores.levels(np, start * base) / base
        programme.require(power[:, stores.units] - gives.flat + takes.flat, 0, 0)
        before = casadi.vertcat(flat(stores.initial / base, shape[1:]), level[:-1])
        drain = gives.flat * flat(stores.drain_per_mw, shape) - takes.flat * flat(stores.gain_per_mw, shape)
        programme.require(level.flat - before + drain, 0, 0 if stores.inflow is None else stores.inflow / base, shape)

    def release(self) -> None:
        self._gives.high, self._takes.high = (np.array(most) for _, most in self._sides)

    def hold(self, where: Numbers) -> None:
        """In these periods, [periods, stores], a store keeps to the side of its present output."""
        is_giving = self._gives.value >= self._takes.value
        self._gives.high = np.where(where & ~is_giving, self._gives.low, self._gives.high)
        self._takes.high = np.where(where & is_giving, self._takes.low, self._takes.high)

    def wasting(self) -> np.ndarray:
        """Where a store gives and takes at once, if its level would otherwise leave its limits."""
        stores, gives, takes = self._stores, self._gives.value * self._base, self._takes.value * self._base
        levels = stores.levels(np, gives - takes)  # inflow is spilt to make room, so they may also fall too low
        excess = np.maximum(levels - stores.capacity, stores.least_levels(np, len(levels)) - levels)
        waste = np.minimum(gives, takes) * (stores.drain_per_mw - stores.gain_per_mw)
        return (excess > _WASTED_MWH).any(0) & (waste > _WASTED_MWH / len(waste))


def committed_limits(rules: CommitmentRules, on: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest and the highest output [periods, units] in MW, and the highest of output and reserve together."""
    was_on, stops = np.r_[[rules.initial > 0], on[:-1]], np.r_[on[:-1] & ~on[1:], np.zeros_like(on[:1])]
    low, top = np.array(rules.low), np.minimum(rules.high, np.where(was_on, np.inf, rules.start_limit))
    low[0] = np.where(was_on[0], rules.first_low, low[0])
    top[0] = np.where(was_on[0], rules.first_high, top[0])
    top = np.minimum(top, np.where(stops, rules.stop_limit, np.inf))
    return low * on, np.maximum(low, np.minimum(top, np.where(stops, rules.last_output, np.inf))) * on, top * on


def add_commitment(
    programme: Programme, power: Block, rules: CommitmentRules, on: np.ndarray, base: float, lost_mw: np.ndarray
) -> None:
    """The ramps of the units that stay on, and the reserve that the ramps can deliver. Losses need no reserve."""
    stays_on = on & np.r_[np.zeros_like(on[:1]), on[:-1]]
    add_ramps(programme, power, rules.ramps.widened(np.where(stays_on, 0, np.inf)), base)
    if rules.is_classic or not (np.any(rules.reserve_mw) or rules.reserve_fraction):
        return
    (periods, units), top, up = on.shape, committed_limits(rules, on)[2] / base, rules.ramp_up / base
    period, unit = holding = np.nonzero(on & rules.holds_reserve)
    reserve = programme.variables(0, np.inf, period.shape)
    programme.require(reserve.flat + power[holding], -np.inf, top[holding])
    ramped = np.flatnonzero(stays_on[holding] & (up[unit] < top[holding] - power.low[period - 1, unit]))
    rise = power[period[ramped], unit[ramped]] - power[period[ramped] - 1, unit[ramped]]
    programme.require(pick(reserve.flat, ramped) + rise, -np.inf, up[unit[ramped]])
    demand = sums(power.flat, np.zeros(units, int), 1, periods)
    held = sums(reserve.flat, period, periods, 1) - float(rules.reserve_fraction) * demand
    programme.require(held, (rules.reserve_mw - rules.reserve_fraction * lost_mw) / base, np.inf)
