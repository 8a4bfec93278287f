"""Ramps: how far an output may move from one period to the next. It takes NumPy or JAX arrays."""

from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Index, Numbers
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.output_limits import outages, output_limits


class Ramps(NamedTuple):
    """MW, on the way into a period. They broadcast against the outputs that they are used with."""

    up: Numbers
    down: Numbers

    def at(self, index: Index) -> "Ramps":
        return Ramps(self.up[index], self.down[index])

    def widened(self, mw: Numbers | float) -> "Ramps":
        return Ramps(self.up + mw, self.down + mw)

    def backward(self) -> "Ramps":
        """For time that runs the other way."""
        return Ramps(self.down, self.up)

    def reach(self, before: Numbers) -> tuple[Numbers, Numbers]:
        """The lowest and the highest output that can follow."""
        return before - self.down, before + self.up

    def excess(self, change: Numbers) -> tuple[Numbers, Numbers]:
        """By how much a change rises too far, and falls too far. Neither is positive where the ramps hold."""
        return change - self.up, -change - self.down

    def allow(self, change: Numbers) -> Numbers:
        return (change <= self.up) & (change >= -self.down)

    def can_bind(self, span: Numbers) -> Numbers:
        """For an output that stays within a range this wide."""
        return (self.up < span) | (self.down < span)


def stated_ramps(case: Case) -> Ramps:
    """[units]; infinite where a unit has none."""
    return Ramps(case.column("ramp_up", np.inf), case.column("ramp_down", np.inf))


def freed_from_ramps(case: Case) -> np.ndarray:
    """The steps into and out of an outage, by the period that they lead to: [periods, units]."""
    out = outages(case)
    return out | np.r_[np.zeros_like(out[:1]), out[:-1]]


def ramps_of(case: Case) -> Ramps:
    """[periods, units]; infinite too into and out of an outage."""
    return stated_ramps(case).widened(np.where(freed_from_ramps(case), np.inf, 0))


def limits_from_initial(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The output limits, narrowed to what the ramps reach from the initial outputs. They may then cross."""
    (low, high), (up, down) = output_limits(case), ramps_of(case)
    before_low = before_high = case.column("p_initial", np.nan)
    for t in range(case.periods):
        before_low = low[t] = np.fmax(low[t], before_low - down[t])
        before_high = high[t] = np.fmin(high[t], before_high + up[t])
    return low, high


def reachable_limits(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Narrowed further, to the outputs from which the ramps reach the later limits."""
    (low, high), (up, down) = limits_from_initial(case), ramps_of(case)
    for t in reversed(range(case.periods - 1)):
        low[t], high[t] = np.maximum(low[t], low[t + 1] - up[t + 1]), np.minimum(high[t], high[t + 1] + down[t + 1])
    return low, high
