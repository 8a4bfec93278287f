"""Storage units. Their tables are [periods, storage units]."""

from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.stores import Stores
from jaxdispatch.statement.programme import Programme, Terms, of_units


class Storage(NamedTuple):
    """Tables of variables, and what they may be at most."""

    discharge: np.ndarray  # MW
    charge: np.ndarray
    level: np.ndarray  # MWh, with a first row for the level before the horizon
    most_discharge: Numbers
    most_charge: Numbers


def add_storage(
    programme: Programme,
    stores: Stores,
    outputs: Terms,
    low: Numbers,
    high: Numbers,
    levels: np.ndarray | None = None,
) -> Storage:
    """output = discharge - charge, and 0 <= level[t] - level[t-1] + drain * discharge - gain * charge <= inflow.

    These rows alone let a unit charge and discharge at once. `levels` replaces the limits that `level_limits` gives.
    """
    units = stores.units
    discharging, charging = stores.sides(np, low[:, units], high[:, units])
    everywhere = np.ones((len(low), len(units)), bool)
    discharge = programme.variables(everywhere, *discharging, names=("", "p_max"), units=units)
    charge = programme.variables(everywhere, *charging, names=("", "p_min"), units=units)
    programme.rows([*of_units(outputs, units), (discharge, -1), (charge, 1)], 0, 0)

    floor, ceiling = level_limits(stores, len(low)) if levels is None else levels
    first = programme.variables(everywhere[:1], floor[:1], ceiling[:1], names=("", "initial_mwh"), units=units)
    names = "the least level", "energy_mwh"
    level = np.r_[first, programme.variables(everywhere, floor[1:], ceiling[1:], names=names, units=units)]
    gain: Terms = [(level[1:], 1), (level[:-1], -1), (discharge, stores.drain_per_mw), (charge, -stores.gain_per_mw)]
    programme.rows(gain, 0, 0 if stores.inflow is None else stores.inflow)
    return Storage(discharge, charge, level, discharging[1], charging[1])


def level_limits(stores: Stores, periods: int) -> np.ndarray:
    """[2, periods + 1, storage units]: before the first period, and after each."""
    floor = np.r_[[stores.initial], stores.least_levels(np, periods)]
    return np.array([floor, np.r_[[stores.initial], np.tile(stores.capacity, (periods, 1))]])


def add_direction(programme: Programme, stores: Stores, storage: Storage, integer: bool) -> np.ndarray:
    """A binary that is 1 where a unit may discharge and 0 where it may charge, wherever doing both would lose energy.

    The last two rows follow from the others if it is `integer`, and tighten the relaxation: a unit charges only into
    the room that it had before the period, and discharges only what it had then.
    """
    discharge, charge, level, most_discharge, most_charge = storage
    can_waste = np.asarray((most_discharge > 0) & (most_charge > 0) & (stores.drain_per_mw > stores.gain_per_mw))
    direction = programme.variables(can_waste, 0, 1, integer=integer)
    programme.rows([(discharge, 1), (direction, -most_discharge)], -np.inf, 0, can_waste)
    programme.rows([(charge, 1), (direction, most_charge)], -np.inf, most_charge, can_waste)
    if integer:
        lowest = np.minimum(stores.lowest, stores.initial) - (0 if stores.inflow is None else stores.inflow)
        programme.rows([(level[:-1], 1), (charge, stores.gain_per_mw)], -np.inf, stores.capacity, can_waste)
        programme.rows([(level[:-1], 1), (discharge, -stores.drain_per_mw)], lowest, np.inf, can_waste)
    return direction
