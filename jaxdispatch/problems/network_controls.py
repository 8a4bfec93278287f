"""What a search on a network sets, and what it watches.

A period's genes are the outputs of all units but the slacks, the power that each DC line takes, and then the voltage
of each regulated bus.
"""

from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.network.equations import TOLERANCE, Grid
from jaxdispatch.models.network.grid import filed_power
from jaxdispatch.models.ramps import reachable_limits
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.network import NetworkInService, angle_limits, with_lines
from jaxdispatch.schema.tables import Branch

POWER_SENSITIVITY = 10
VOLTAGE_SENSITIVITY = 2
CLEARANCE = 3 * TOLERANCE  # a start keeps clear of its limits as if a flow's mismatch were this large
_UNLIMITED = 1e9


class Controls(NamedTuple):
    """A DC line counts as a unit here."""

    low: Numbers  # [periods * genes]
    high: Numbers
    units: Numbers  # [units - islands]: whose outputs the first genes are
    power_gene: Numbers  # [units]: where each unit's output stands; any place for the slack
    voltage_gene: Numbers  # [sources]
    slack: Numbers  # [islands]
    floor: Numbers  # [periods, units]: output limits
    ceiling: Numbers
    start: Numbers  # [periods * genes]: the operating point in the network's file


class Security(NamedTuple):
    """What is watched, by index, and its limits per unit: slack power, reactive power, voltages, ratings, angles."""

    slacks: Numbers
    buses: Numbers
    ends: Numbers
    branches: Numbers
    low: Numbers  # [constraints]
    high: Numbers
    sensitivity: Numbers  # [constraints]

    @property
    def reactive(self) -> slice:
        """This and the next three are places among the constraints."""
        return slice(len(self.slacks), self.voltages.start)

    @property
    def voltages(self) -> slice:
        return slice(self.ratings.start - len(self.buses), self.ratings.start)

    @property
    def ratings(self) -> slice:
        return slice(self.turns.start - len(self.ends), self.turns.start)

    @property
    def turns(self) -> slice:
        return slice(len(self.low) - len(self.branches), len(self.low))


def controls_of(case: Case, network: NetworkInService) -> Controls:
    floor, ceiling = reachable_limits(with_lines(case, network))
    (periods, count), ceiling = floor.shape, np.maximum(floor, ceiling)
    units, buses, sources = np.delete(np.arange(count), network.slack_units), network.regulated, network.sources
    power_gene = np.searchsorted(units, np.arange(count))
    voltage_gene = len(units) + np.minimum(np.searchsorted(buses, sources.bus), len(buses) - 1)
    low = np.c_[floor[:, units], np.tile(network.v_min[buses], (periods, 1))]
    high = np.c_[ceiling[:, units], np.tile(np.minimum(network.v_max[buses], 2), (periods, 1))]
    start = np.r_[filed_power(network)[units], [sources.voltage[sources.bus == bus][0] for bus in buses]]
    return Controls(
        low=low.ravel(),
        high=high.ravel(),
        units=units.astype(np.int32),
        power_gene=power_gene.astype(np.int32),
        voltage_gene=voltage_gene.astype(np.int32),
        slack=network.slack_units.astype(np.int32),
        floor=floor,
        ceiling=ceiling,
        start=np.clip(start, low, high).ravel(),
    )


def security_of(network: NetworkInService, grid: Grid, controls: Controls) -> Security:
    buses = np.setdiff1d(np.arange(len(network.bus)), network.regulated)
    sources = network.sources
    base = network.base_mva
    rating, angles = np.tile(network.branch[:, Branch.rateA], 2), np.radians(angle_limits(network))
    ends, branches = np.flatnonzero(rating > 0), np.flatnonzero(np.isfinite(angles).any(0))
    q_low, q_high = np.where(sources.regulates, [sources.q_min, sources.q_max], [[-np.inf], [np.inf]])
    groups = [
        (controls.floor[0, controls.slack] / base, controls.ceiling[0, controls.slack] / base, POWER_SENSITIVITY),
        (q_low / base, q_high / base, POWER_SENSITIVITY * grid.feeds.q_share),
        (network.v_min[buses], network.v_max[buses], VOLTAGE_SENSITIVITY),
        (np.full(len(ends), -np.inf), rating[ends] / base, POWER_SENSITIVITY),
        (*angles[:, branches], VOLTAGE_SENSITIVITY),
    ]
    low, high, sensitivity = np.clip(
        np.hstack([np.broadcast_arrays(*group) for group in groups]), -_UNLIMITED, _UNLIMITED
    )
    watched = (index.astype(np.int32) for index in (network.slack_units, buses, ends, branches))
    return Security._make([*watched, low, high, sensitivity])
