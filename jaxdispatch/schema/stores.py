"""Storage: how an output changes a store's level, and the levels from which it can still end as it must.

The functions of `Stores` take NumPy or JAX arrays, with the stores on the last axis.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case, unit_column


class Stores(NamedTuple):
    """Each [stores]."""

    units: Any  # their places in the fleet
    capacity: Any  # MWh
    initial: Any
    final: Any
    charging: Any  # MWh that a store gains in a period for each MW that it takes
    discharging: Any  # MWh that it loses for each MW that it gives

    def drain(self, xp: Any, power: Any) -> Any:
        """The MWh by which a period at this output lowers the level."""
        return power * xp.where(power > 0, self.discharging, self.charging)

    def output(self, xp: Any, drain: Any) -> Any:
        """The inverse of `drain`."""
        return drain / xp.where(drain > 0, self.discharging, self.charging)

    def levels(self, xp: Any, power: Any) -> Any:
        """At the end of each period, for the stores' outputs [..., periods, stores]."""
        return self.initial - self.drain(xp, power).cumsum(-2)

    def least_levels(self, xp: Any, periods: int) -> Any:
        """[periods, stores]"""
        return (xp.arange(periods) == periods - 1)[:, None] * self.final

    def viable_levels(self, xp: Any, low: Any, high: Any) -> tuple[Any, Any]:
        """The lowest and highest level after each period from which outputs within [low, high] can go on to the end.

        All are [..., periods, stores].
        """

        def from_the_end(extreme: Any, limit: Any, power: Any) -> Any:
            drained = self.drain(xp, power).cumsum(-2)
            return xp.flip(extreme.accumulate(xp.flip(limit + drained, -2), axis=-2), -2) - drained

        floor = from_the_end(xp.maximum, self.least_levels(xp, low.shape[-2]), low)
        return floor, from_the_end(xp.minimum, self.capacity, high)


def stores_of(case: Case) -> Stores | None:
    if not (places := [i for i, unit in enumerate(case.units) if unit.kind == "storage"]):
        return None
    units = [case.units[i] for i in places]
    initial, final = unit_column(units, "initial_mwh"), unit_column(units, "final_mwh", np.nan)
    return Stores(
        np.array(places, np.int32),
        unit_column(units, "energy_mwh"),
        initial,
        np.where(np.isnan(final), initial, final),
        case.hours * unit_column(units, "charge_efficiency", 1),
        case.hours / unit_column(units, "discharge_efficiency", 1),
    )


def levels_mwh(case: Case, power_mw: np.ndarray) -> dict[str, np.ndarray]:
    """Each store's level at the end of each period, by its name, for a schedule [periods, units]."""
    if (stores := stores_of(case)) is None:
        return {}
    levels = stores.levels(np, power_mw[:, stores.units])
    return {case.unit_names[unit]: level for unit, level in zip(stores.units, levels.T, strict=True)}
