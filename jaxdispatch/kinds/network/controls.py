"""What a search on a network sets, and what it watches.

The genes are the outputs of all units but the slack, the power that each DC line takes, and then the voltage of each
regulated bus.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.kinds.network.grid import filed_power
from jaxdispatch.kinds.network.live import Branch, LiveNetwork, angle_limits
from jaxdispatch.models.equations import TOLERANCE, Grid
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import output_limits

POWER_DOUBT, VOLTAGE_DOUBT = 10, 2  # how many power-flow tolerances a power, and a voltage or an angle, may be off
CLEARANCE = 3 * TOLERANCE  # a start keeps clear of its limits as if a flow's mismatch were this large
_UNLIMITED = 1e9


class Controls(NamedTuple):
    """A DC line counts as a unit here."""

    low: Any  # [genes]
    high: Any
    units: Any  # [units - 1]: whose outputs the first genes are
    power_gene: Any  # [units]: where each unit's output stands; any place for the slack
    voltage_gene: Any  # [sources]
    slack: Any  # [1]
    floor: Any  # [units]: output limits
    ceiling: Any
    start: Any  # [genes]: the operating point in the network's file


class Security(NamedTuple):
    """What is watched, by index, and its limits per unit: slack power, reactive power, voltages, ratings, angles."""

    buses: Any
    ends: Any
    branches: Any
    low: Any  # [constraints]
    high: Any
    doubt: Any  # [constraints]

    @property
    def reactive(self) -> slice:
        """This and the next three are places among the constraints."""
        return slice(1, self.voltages.start)

    @property
    def voltages(self) -> slice:
        return slice(self.ratings.start - len(self.buses), self.ratings.start)

    @property
    def ratings(self) -> slice:
        return slice(self.turns.start - len(self.ends), self.turns.start)

    @property
    def turns(self) -> slice:
        return slice(len(self.low) - len(self.branches), len(self.low))


def with_lines(case: Case, live: LiveNetwork) -> Case:
    """The case with its DC lines as further units, whose output is the power that they take."""
    return case.model_copy(update={"units": case.units + live.lines.units})


def controls_of(case: Case, live: LiveNetwork) -> Controls:
    floor, ceiling = (limit[0] for limit in output_limits(with_lines(case, live)))
    units, buses, sources = np.delete(np.arange(len(floor)), live.slack_unit), live.regulated, live.sources
    power_gene = np.searchsorted(units, np.arange(len(floor)))
    voltage_gene = len(units) + np.minimum(np.searchsorted(buses, sources.bus), len(buses) - 1)
    low, high = np.r_[floor[units], live.v_min[buses]], np.r_[ceiling[units], np.minimum(live.v_max[buses], 2)]
    start = np.r_[filed_power(live)[units], [sources.voltage[sources.bus == bus][0] for bus in buses]]
    return Controls(
        low=low,
        high=high,
        units=units.astype(np.int32),
        power_gene=power_gene.astype(np.int32),
        voltage_gene=voltage_gene.astype(np.int32),
        slack=np.array([live.slack_unit], np.int32),
        floor=floor,
        ceiling=ceiling,
        start=np.clip(start, low, high),
    )


def security_of(live: LiveNetwork, grid: Grid, controls: Controls) -> Security:
    buses, sources, base = np.setdiff1d(np.arange(len(live.bus)), live.regulated), live.sources, live.base_mva
    rating, angles = np.tile(live.branch[:, Branch.rateA], 2), np.radians(angle_limits(live))
    ends, branches = np.flatnonzero(rating > 0), np.flatnonzero(np.isfinite(angles).any(0))
    q_low, q_high = np.where(sources.regulates, [sources.q_min, sources.q_max], [[-np.inf], [np.inf]])
    groups = [
        (controls.floor[controls.slack] / base, controls.ceiling[controls.slack] / base, POWER_DOUBT),
        (q_low / base, q_high / base, POWER_DOUBT * grid.feeds.q_share),
        (live.v_min[buses], live.v_max[buses], VOLTAGE_DOUBT),
        (np.full(len(ends), -np.inf), rating[ends] / base, POWER_DOUBT),
        (*angles[:, branches], VOLTAGE_DOUBT),
    ]
    low, high, doubt = np.clip(np.hstack([np.broadcast_arrays(*group) for group in groups]), -_UNLIMITED, _UNLIMITED)
    return Security(buses.astype(np.int32), ends.astype(np.int32), branches.astype(np.int32), low, high, doubt)
