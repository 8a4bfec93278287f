"""Storage: how an output changes a store's level, and the levels from which it can still end as it must.

The functions of `Stores` take NumPy or JAX arrays, with the stores on the last axis.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.array_types import Alike, Numbers
from jaxdispatch.schema.case import Case, unit_column
from jaxdispatch.schema.figures import column_by_period


class Stores(NamedTuple):
    """Each [stores], unless it says otherwise."""

    units: Numbers  # their places in the fleet
    capacity: Numbers  # MWh
    initial: Numbers
    final: Numbers
    gain_per_mw: Numbers  # MWh that a store gains in a period for each MW that it takes
    drain_per_mw: Numbers  # MWh that it loses for each MW that it gives
    lowest: Numbers  # MWh
    inflow: Any = None  # [periods, stores]: MWh, of which any part may be spilt

    def drain(self, xp: ModuleType, power: Alike) -> Alike:
        """The MWh by which a period at this output lowers the level."""
        return power * xp.where(power > 0, self.drain_per_mw, self.gain_per_mw)

    def output(self, xp: ModuleType, drain: Alike) -> Alike:
        """The inverse of `drain`."""
        return drain / xp.where(drain > 0, self.drain_per_mw, self.gain_per_mw)

    def sides(self, xp: ModuleType, low: Alike, high: Alike) -> tuple[tuple[Alike, Alike], tuple[Alike, Alike]]:
        """The least and the most that is given, and then that is taken, for outputs within [low, high].

        For an exact solver the output is their difference, and the drain is linear in the two. A store may then take
        turns at both within a period, as long as the shares of the most that it gives and takes add up to at most 1.
        """
        return (xp.maximum(low, 0), xp.maximum(high, 0)), (xp.maximum(-high, 0), xp.maximum(-low, 0))

    def levels(self, xp: ModuleType, power: Alike) -> Alike:
        """At the end of each period, for the stores' outputs [..., periods, stores].

        Inflow is spilt only as the room needs it, and as late as possible.
        """
        levels = xp.subtract(self.initial, self.drain(xp, power).cumsum(-2))
        if self.inflow is None:
            return levels
        offered, ceiling = self.inflow.cumsum(0), self.viable_levels(xp, power, power)[1]
        spilt = xp.maximum.accumulate(xp.maximum(levels + offered - ceiling, 0), axis=-2)
        return levels + xp.maximum(offered - spilt, 0)

    def least_levels(self, xp: ModuleType, periods: int) -> Numbers:
        """[periods, stores]"""
        return xp.maximum((xp.arange(periods) == periods - 1)[:, None] * self.final, self.lowest)

    def priced_levels(self, xp: ModuleType, energy: Numbers) -> tuple[Numbers, Numbers]:
        """The lowest of sum(energy[t] * (level[t] - level[t - 1])) by period, and those changes of level.

        `energy` is [periods, stores, sums]. Both are less any inflow, which is kept where energy has a positive price.
        """
        floor, ceiling = self.least_levels(xp, len(energy))[..., None], self.capacity[:, None]
        levels = xp.where(energy > xp.concatenate([energy[1:], 0 * energy[:1]]), floor, ceiling)
        changes = levels - xp.concatenate([self.initial[:, None] + 0 * levels[:1], levels[:-1]])
        if self.inflow is not None:
            changes -= xp.where(energy > 0, self.inflow[..., None], 0)
        return (energy * changes).sum(1), changes

    def viable_levels(self, xp: ModuleType, low: Alike, high: Alike) -> tuple[Alike, Alike]:
        """The lowest and highest level after each period from which outputs within [low, high] can go on to the end.

        All are [..., periods, stores].
        """

        def from_the_end(extreme: np.ufunc, limit: Numbers, drain: Numbers) -> Alike:
            drained = drain.cumsum(-2)
            return xp.flip(extreme.accumulate(xp.flip(limit + drained, -2), axis=-2), -2) - drained

        least_drain = self.drain(xp, low) if self.inflow is None else self.drain(xp, low) - self.inflow
        floor = from_the_end(xp.maximum, self.least_levels(xp, low.shape[-2]), least_drain)
        return floor, from_the_end(xp.minimum, self.capacity, self.drain(xp, high))


def stores_of(case: Case) -> Stores | None:
    if not (places := [i for i, unit in enumerate(case.units) if unit.kind == "storage"]):
        return None
    units = [case.units[i] for i in places]
    initial, final = unit_column(units, "initial_mwh"), unit_column(units, "final_mwh", np.nan)
    has_inflow = any(unit.inflow_mw is not None for unit in units)
    return Stores(
        np.array(places, np.int32),
        unit_column(units, "energy_mwh"),
        initial,
        np.where(np.isnan(final), initial, final),
        case.hours * unit_column(units, "charge_efficiency", 1),
        case.hours / unit_column(units, "discharge_efficiency", 1),
        unit_column(units, "min_mwh"),
        case.hours * column_by_period(units, "inflow_mw", case.periods) if has_inflow else None,
    )


def levels_mwh(case: Case, power_mw: np.ndarray) -> dict[str, np.ndarray]:
    """Each store's level at the end of each period, by its name, for a schedule [periods, units]."""
    if (stores := stores_of(case)) is None:
        return {}
    levels = stores.levels(np, power_mw[:, stores.units])
    return {case.unit_names[unit]: level for unit, level in zip(stores.units, levels.T, strict=True)}
