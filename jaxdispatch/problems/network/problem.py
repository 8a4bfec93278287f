"""Dispatch on an AC network (Biswas et al., section 2.4).

The genes are the outputs of all units but the slack, then the voltage of each regulated bus.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.arrays import clip
from jaxdispatch.cases.figures import output_limits
from jaxdispatch.cases.network import Branch, angle_limits, live_network
from jaxdispatch.cases.schema import Case
from jaxdispatch.models.grid import Grid
from jaxdispatch.models.limits import Ranges
from jaxdispatch.models.powerflow import Flow, flow_batch, tolerance
from jaxdispatch.operators.population import Genes, Population, scored
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import Episodes
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.problems.network.refine import refine

_UNLIMITED = 1e9
_REPORTED = ("q_mvar", "bus_voltage_pu", "loss_mw", "voltage_deviation_pu")


class Controls(NamedTuple):
    low: Any  # [genes]
    high: Any
    units: Any  # [units - 1]: whose outputs the first genes are
    power_gene: Any  # [units]: where each unit's output stands; any place for the slack
    voltage_gene: Any  # [units]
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
    doubt: Any  # [constraints]: how many power-flow tolerances each value may be off


def controls_of(case: Case) -> Controls:
    live, (floor, ceiling) = live_network(case), (limit[0] for limit in output_limits(case))
    units, buses = np.delete(np.arange(len(floor)), live.slack_unit), np.unique(live.unit_bus[live.regulates])
    power_gene = np.searchsorted(units, np.arange(len(floor)))
    voltage_gene = len(units) + np.minimum(np.searchsorted(buses, live.unit_bus), len(buses) - 1)
    low, high = np.r_[floor[units], live.v_min[buses]], np.r_[ceiling[units], np.minimum(live.v_max[buses], 2)]
    start = np.r_[live.unit_start[units, 0], [live.unit_start[live.unit_bus == bus][0, 2] for bus in buses]]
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


def security_of(case: Case) -> Security:
    live, (floor, ceiling) = live_network(case), (limit[0] for limit in output_limits(case))
    buses = np.setdiff1d(np.arange(len(live.bus)), live.unit_bus[live.regulates])
    rating, angles = np.tile(live.branch[:, Branch.rateA], 2), np.radians(angle_limits(live))
    ends, branches = np.flatnonzero(rating > 0), np.flatnonzero(np.isfinite(angles).any(0))
    q_low, q_high = (
        np.where(live.regulates, case.column(name, end), end) for name, end in (("q_min", -np.inf), ("q_max", np.inf))
    )
    groups = [
        (floor[[live.slack_unit]] / live.base_mva, ceiling[[live.slack_unit]] / live.base_mva, 10),
        (q_low / live.base_mva, q_high / live.base_mva, 10),
        (live.v_min[buses], live.v_max[buses], 2),
        (np.full(len(ends), -np.inf), rating[ends] / live.base_mva, 10),
        (*angles[:, branches], 2),
    ]
    low, high, doubt = np.clip(np.hstack([np.broadcast_arrays(*group) for group in groups]), -_UNLIMITED, _UNLIMITED)
    return Security(buses.astype(np.int32), ends.astype(np.int32), branches.astype(np.int32), low, high, doubt)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NetworkProblem(FleetProblem):
    grid: Grid
    controls: Controls
    security: Security
    ranges: Ranges | None
    caution: Any  # the share of `doubt` kept clear of each limit, so that any other solver also finds it met
    kind: ClassVar[str] = "network"

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.controls.low, self.controls.high

    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> tuple[Array, Array, Array]:
        return self._flow_and_score(genes, demand_scale)[1:]

    def _flow_and_score(self, genes: Genes, demand_scale: Array) -> tuple[Flow, Array, Array, Array]:
        real = self.outside_zones(materialise(clip(genes.real, *self.bounds)).T)
        flow = self.flow(real, demand_scale)
        values, low, high = self.watched(flow)
        excess = jnp.where(flow.converged, clip(values, low, high) - values, jnp.nan)
        return flow, real.T, self.fleet.totals(flow.power_mw[None]), materialise(jnp.abs(excess)).T

    def for_final_scoring(self) -> Self:
        """Rounding must not tip a point that the search held to its margin."""
        return replace(super().for_final_scoring(), caution=np.array(0.5))

    @property
    def move_evaluations(self) -> tuple[int, int]:
        """A move is a power flow with its derivative for every gene."""
        return 1, 1 + len(self.controls.low)

    def guesses(self, count: int) -> Genes:
        return Genes(jnp.tile(self.controls.start, (count, 1)))

    def move(self, episodes: Episodes, genes: Genes) -> Genes:
        return Genes(refine(self, episodes, genes.real.T).T)

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        flow, real, *scores = self._flow_and_score(genes, jnp.broadcast_to(self.demand_scale, len(genes.real)))
        fields = {name: jnp.where(flow.converged, getattr(flow, name), jnp.nan).T for name in _REPORTED}
        voltage = jnp.where(flow.converged, flow.bus_voltage_pu[self.grid.unit_bus], real.T[self.controls.voltage_gene])
        return scored(Genes(real), *scores), fields | {"power_mw": flow.power_mw.T[:, None], "voltage_pu": voltage.T}

    def flow(self, real: Array, demand_scale: Array) -> Flow:
        """For genes [genes, batch]."""
        return flow_batch(self.grid, real[self.controls.power_gene], real[self.controls.voltage_gene], demand_scale)

    def allowed_range(self, power: Array) -> tuple[Array, Array]:
        """Each unit's limits, narrowed to the range between zones that is nearest to `power` [units, batch]."""
        floor, ceiling = (
            jnp.broadcast_to(end[:, None], power.shape) for end in (self.controls.floor, self.controls.ceiling)
        )
        return (floor, ceiling) if self.ranges is None else self.ranges.nearest(power, floor, ceiling)

    def outside_zones(self, real: Array) -> Array:
        """Genes [genes, batch] with each output in a zone moved to its nearer edge."""
        power = real[self.controls.power_gene]
        return jnp.concatenate(
            [clip(power, *self.allowed_range(power))[self.controls.units], real[len(self.controls.units) :]]
        )

    def watched(self, flow: Flow) -> tuple[Array, Array, Array]:
        """The watched values and their lower and upper limits, each [constraints, batch]."""
        security, base, ends = self.security, self.grid.base_mva, self.grid.ends
        turn = flow.bus_angle_rad[ends.near[security.branches]] - flow.bus_angle_rad[ends.far[security.branches]]
        values = jnp.concatenate(
            [
                flow.power_mw[self.controls.slack] / base,
                flow.q_mvar / base,
                flow.bus_voltage_pu[security.buses],
                flow.branch_mva[security.ends] / base,
                turn - 2 * jnp.pi * jnp.round(turn / (2 * jnp.pi)),
            ]
        )
        # The slack unit has zones too, and is not moved out of them: being in one is a violation.
        floor, ceiling = (end[self.controls.slack] / base for end in self.allowed_range(flow.power_mw))
        is_slack = jnp.arange(len(values))[:, None] == 0
        low = jnp.where(is_slack, floor, security.low[:, None])
        high = jnp.where(is_slack, ceiling, security.high[:, None])
        margin = (self.caution * tolerance(self.grid) * security.doubt)[:, None]
        return values, low + margin, high - margin
