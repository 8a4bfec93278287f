"""Dispatch on an AC network, scored by a power flow (Biswas et al., section 2.4).

The periods of a batch of schedules are the lanes of one batch of flows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import compress
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import add_rows, clip
from jaxdispatch.models.fleet import Fleet, fleet_of
from jaxdispatch.models.limits import Limits, Ranges, limits_of, ranges_of
from jaxdispatch.models.network.equations import TOLERANCE, Flow, Grid, source_powers, tolerance
from jaxdispatch.models.network.grid import anchored, grid_of
from jaxdispatch.models.network.power_flow import flow_batch
from jaxdispatch.models.network.wiring import Wiring
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.models.plants import sampling_of
from jaxdispatch.models.ramps import stated_ramps
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import STATIC
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.problems.fleet_problem import FleetProblem, Scores, shared_figures
from jaxdispatch.problems.local_search import LocalSearch
from jaxdispatch.problems.network_controls import Controls, Security, controls_of, security_of
from jaxdispatch.problems.repair.network import link_misses, needs_repair, repaired, voltage_rises
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.network import NetworkInService, filed_network, network_in_service, rows_in_service, with_lines
from jaxdispatch.schema.tables import Bus

_REPAIRS = 3  # each with a flow, after which the losses are some twenty times better known
_USUAL_LOSSES, _UNKNOWN_LOSSES = 0.02, 0.1  # of the load, before any flow
_VOLTAGE_SCATTER = 0.15  # of their ranges, in a first day
_FINAL_ACCURACY = 1e-10  # the slack unit takes up the mismatches of all buses, and must be right to 1e-7


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class NetworkProblem(FleetProblem):
    wiring: Wiring = field(metadata=STATIC)
    grid: Grid  # as filed
    freed_grid: Grid | None  # as an optimal power flow reads the file, where that differs
    fleet_with_lines: Fleet | None  # where there are DC lines
    controls: Controls
    security: Security
    ranges: Ranges | None
    limits: Limits | None  # of the units, where there are several periods, stores or initial outputs
    island_limits: tuple[Limits, ...] | None  # the same for each island, if there are several
    shunt: Numbers  # [2, buses]: active and reactive power per unit, drawn at a voltage of 1
    bus_of_row: Numbers  # [rows of the bus table]: its place among the buses in service, or -1
    reference_angle: Numbers  # [buses]
    winding_turns: Numbers  # [buses]
    margin_share: Numbers  # of the margin that is kept clear of each limit, so that any solver finds it met
    kind: ClassVar[str] = "network"

    @property
    def searched_grid(self) -> Grid:
        return self.freed_grid or self.grid

    @property
    def searched_fleet(self) -> Fleet:
        return self.fleet_with_lines or self.fleet

    @property
    def bounds(self) -> tuple[Numbers, Numbers]:
        return self.controls.low, self.controls.high

    @property
    def first_bounds(self) -> tuple[Numbers, Numbers]:
        low, high = self.bounds
        if self.backstops is None:
            return low, high
        is_idle = jnp.pad(self.backstops, (0, self.wiring.units - len(self.backstops)))[self.controls.units]
        is_idle = jnp.tile(jnp.pad(is_idle, (0, len(self.wiring.regulated))), self.periods)
        idle = clip(0 * low, low, high)
        return jnp.where(is_idle, idle, low), jnp.where(is_idle, idle, high)

    @property
    def periods(self) -> int:
        return len(self.controls.floor)

    def lanes_of(self, values: Numbers) -> PeriodLanes:
        """For an array with a lane for each period of each schedule."""
        return PeriodLanes(self.periods, values.shape[-1] // self.periods)

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        """Few wholly random days would hold in every period, and a population would shrink to the first that does.

        So a gene has one share of its range all day, and a member's voltages stay near one share.
        """
        if self.periods == 1:
            return super().sample(key, count, guided)
        low, high = self.first_bounds
        shares = draws.uniform(key, (count, 1 + len(low) // self.periods), jnp.result_type(low))
        level, outputs, voltages = jnp.split(shares, [1, 1 + len(self.controls.units)], 1)
        shares = jnp.concatenate([outputs, level + _VOLTAGE_SCATTER * (voltages - level)], 1)
        return Genes(jnp.tile(shares, self.periods) * (high - low) + low)

    def anchored_at(self, polar: Numbers) -> Self:
        """With flows that start from these voltages."""
        return self._with_grid(anchored(self.searched_grid, polar))

    def _with_grid(self, grid: Grid) -> Self:
        return replace(self, freed_grid=grid) if self.freed_grid else replace(self, grid=grid)

    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> Scores:
        lanes = PeriodLanes(self.periods, len(genes.real))
        real = self.outside_zones(lanes.of_flat(materialise(clip(genes.real, *self.bounds)).T))
        return self.scores_of(*self.repaired_flow(real, demand_scale))

    def repaired_flow(self, real: Array, demand_scale: Array) -> tuple[Flow, Array]:
        """The flow and the genes [genes, lanes], repaired where they break a limit, a ramp or a level."""
        if (limits := self.limits) is None:
            return self.flow(real, demand_scale), real
        lanes, units, controls = self.lanes_of(real), len(limits.share), self.controls
        is_slack = self.searched_grid.feeds.slack[: self.wiring.units]
        load = lanes.of_flat(self.demand_by_member(demand_scale))[: self.wiring.buses]
        island = self.wiring.island[self.wiring.source_bus[: self.wiring.units]]
        load = _sums_by(self.wiring.island, load)
        voltage_limits = [end[-len(self.wiring.regulated) :, None] for end in self.bounds]

        def estimated(real: Array) -> Array:
            others = jnp.where(is_slack[:, None], 0, real[controls.power_gene])
            missing = (1 + _USUAL_LOSSES) * load - _sums_by(island[:units], others[:units])
            return jnp.where(is_slack[:, None], missing[island], others)

        def once(now: tuple[Flow, Array], doubt: Array) -> tuple[tuple[Flow, Array], None]:
            flow, real = now
            power = lanes.by_period(jnp.where(flow.converged, flow.power_mw, estimated(real)))
            own = power[:, :units]
            is_due = needs_repair(limits, own, doubt * is_slack[:units, None])
            power = lanes.of(power.at[:, :units].set(jnp.where(is_due, self.rebalanced(own), own)))
            setpoints = real[len(controls.units) :] + voltage_rises(
                self.searched_grid, self.wiring, self.security, flow
            )
            real = jnp.concatenate([power[controls.units], clip(setpoints, *voltage_limits)])
            return (self.flow(real, demand_scale), real), None

        shapes = jax.eval_shape(self.flow, real, demand_scale)
        unknown = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
        doubt = _UNKNOWN_LOSSES * jnp.abs(lanes.parted(load.sum(0))).max(0)
        return lax.scan(once, (unknown, real), doubt * (np.arange(_REPAIRS) == 0)[:, None])[0]

    def rebalanced(self, power: Array) -> Array:
        """Outputs [periods, units, batch] within their limits, ramps and levels. Each island's sums stay."""
        assert self.limits is not None
        is_slack = self.searched_grid.feeds.slack[: len(self.limits.share)]
        if self.island_limits is None:
            return repaired(self.limits, is_slack, power)
        for number, limits in enumerate(self.island_limits):
            units = np.flatnonzero(self.wiring.island[self.wiring.source_bus[: len(is_slack)]] == number)
            power = power.at[:, units].set(repaired(limits, is_slack[units], power[:, units]))
        return power

    def with_reactive_cost(self, objectives: Array, q_mvar: Array, running: Array | bool = True) -> Array:
        """`objectives` is [schedules, objectives], and the others [sources, lanes]."""
        if (sharing := self.searched_grid.feeds.sharing) is None:
            return objectives
        by_lane = (sharing.terms.cost(q_mvar) * running).sum(0)
        return objectives.at[:, 0].add(self.hours * self.lanes_of(q_mvar).parted(by_lane).sum(0))

    def scores_of(self, flow: Flow, real: Array) -> Scores:
        """A limit's violations in all periods add up. Those of ramps and levels come last."""
        lanes, (values, low, high) = self.lanes_of(real), self.watched(flow)
        excess = materialise(jnp.abs(jnp.where(flow.converged, clip(values, low, high) - values, jnp.nan)))
        excess, power = lanes.by_period(excess).sum(0), lanes.by_period(flow.power_mw)
        if self.limits is not None:
            missed = link_misses(self.limits, power[:, : len(self.limits.share)])
            excess = jnp.concatenate([excess, missed[None] / self.grid.base_mva])
        objectives = self.with_reactive_cost(self.searched_fleet.totals(power), flow.q_mvar)
        return Scores(lanes.flat(real).T, objectives, excess.T, lambda: self.schedules(flow, real))

    def for_final_scoring(self) -> Self:
        """Rounding must not tip a point that the search held to its margin."""
        exact = super().for_final_scoring()._with_grid(self.searched_grid._replace(accuracy=np.array(_FINAL_ACCURACY)))
        fleet = self.fleet_with_lines and self.fleet_with_lines.without_plants()
        return replace(exact, fleet_with_lines=fleet, margin_share=np.array(0.5))

    def schedules(self, flow: Flow, real: Array) -> dict[str, Array]:
        """Where a flow has diverged, its voltages are those that its genes ask for."""
        voltage = jnp.where(
            flow.converged, flow.bus_voltage_pu[self.searched_grid.feeds.bus], real[self.controls.voltage_gene]
        )
        return self.flow_arrays(jnp, flow, self.lanes_of(real), voltage)

    def flow_arrays(self, xp: ModuleType, flow: Flow, lanes: PeriodLanes, voltage: Numbers) -> dict[str, Any]:
        """With the batch first, and then the period. Where there is one period, only the outputs have that axis."""
        grid = self.searched_grid
        units = len(self.fleet.curves.a)
        angle = flow.bus_angle_rad - flow.bus_angle_rad[self.wiring.reference]
        solved = {
            "q_mvar": flow.q_mvar[:units],
            "bus_voltage_pu": flow.bus_voltage_pu,
            "bus_angle_rad": wrapped(angle) + self.reference_angle[:, None],
            "branch_mva": flow.branch_mva,
            "loss_mw": flow.loss_mw,
            "voltage_deviation_pu": flow.voltage_deviation_pu,
        }
        fields = {name: xp.where(flow.converged, values, jnp.nan) for name, values in solved.items()}
        fields |= {"power_mw": flow.power_mw[:units], "voltage_pu": voltage[:units]}
        if grid.lines:
            taken, reactive = flow.power_mw[units:], xp.where(flow.converged, flow.q_mvar[units:], jnp.nan)
            given = grid.lines.gain[:, None] * taken - grid.lines.loss_mw[:, None]
            ends = {"mw": xp.concatenate([taken, given]), "q_mvar": reactive, "voltage_pu": voltage[units:]}
            fields |= {f"dc_line_{name}": values.reshape(2, *taken.shape) for name, values in ends.items()}
        fields = {name: values.reshape(*values.shape[:-1], *lanes).T for name, values in fields.items()}
        return {name: own if lanes.periods > 1 or name == "power_mw" else own[:, 0] for name, own in fields.items()}

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        if self.starts is not None:  # those of the two ends, which a search in float32 is too coarse to keep
            genes = Genes(jnp.concatenate([genes.real, self.starts[:2]]))
        members, schedules = super().report(key, genes)
        return members, {name: values for name, values in schedules.items() if name != "branch_mva"}

    def flow(self, real: Array, demand_scale: Array) -> Flow:
        """For genes [genes, lanes], and each schedule's scale."""
        power, voltage = real[self.controls.power_gene], real[self.controls.voltage_gene]
        load = self.lanes_of(real).of_flat(self.demand_by_member(demand_scale))
        return flow_batch(self.searched_grid, power, voltage, load / self.grid.base_mva)

    def genes_of(self, power_mw: Array, bus_voltage_pu: Array) -> Array:
        """With the batch last."""
        return jnp.concatenate([power_mw[self.controls.units], bus_voltage_pu[self.wiring.regulated]])

    def output_limits(self, lanes: PeriodLanes) -> tuple[Array, Array]:
        """[units, lanes]"""
        return lanes.of(self.controls.floor[..., None]), lanes.of(self.controls.ceiling[..., None])

    def allowed_range(self, power: Array) -> tuple[Array, Array]:
        """Each unit's limits, narrowed to the range between zones that is nearest to `power` [units, lanes]."""
        floor, ceiling = (jnp.broadcast_to(end, power.shape) for end in self.output_limits(self.lanes_of(power)))
        if self.ranges is None:
            return floor, ceiling
        lowest, highest = self.ranges.nearest(power, floor, ceiling)
        return clip(lowest, floor, ceiling), clip(highest, floor, ceiling)  # a unit that is out lies in no range

    def outside_zones(self, real: Array) -> Array:
        """Genes [genes, lanes] with each output in a zone moved to its nearer edge."""
        power = real[self.controls.power_gene]
        return jnp.concatenate(
            [clip(power, *self.allowed_range(power))[self.controls.units], real[len(self.controls.units) :]]
        )

    def watched(self, flow: Flow) -> tuple[Array, Array, Array]:
        """The watched values and their lower and upper limits, each [constraints, lanes]."""
        security, grid = self.security, self.searched_grid
        base, near, far = grid.base_mva, grid.ends.near[security.branches], grid.ends.far[security.branches]
        loading = flow.branch_mva[security.ends] / base
        if self.wiring.rates_current:
            loading /= flow.bus_voltage_pu[grid.ends.near[security.ends]]
        values = jnp.concatenate(
            [
                flow.power_mw[self.controls.slack] / base,
                flow.q_mvar / base,
                flow.bus_voltage_pu[security.buses],
                loading,
                wrapped(flow.bus_angle_rad[near] - flow.bus_angle_rad[far]),
            ]
        )
        # The slack unit has zones too, and is not moved out of them: being in one is a violation.
        floor, ceiling = (end[self.controls.slack] / base for end in self.allowed_range(flow.power_mw))
        is_slack = np.arange(len(values))[:, None] < len(floor)
        slack = np.minimum(np.arange(len(values)), len(floor) - 1) if len(floor) > 1 else slice(None)
        low = jnp.where(is_slack, floor[slack], security.low[:, None])
        high = jnp.where(is_slack, ceiling[slack], security.high[:, None])
        if grid.feeds.sharing:
            pooled = _pooled_reactive(grid, flow, low[security.reactive] * base, high[security.reactive] * base)
            parts = zip((values, low, high), pooled, strict=True)
            values, low, high = (whole.at[security.reactive].set(part / base) for whole, part in parts)
        margin = (self.margin_share * jnp.maximum(TOLERANCE, tolerance(jnp, grid)) * security.sensitivity)[:, None]
        margin = jnp.minimum(margin, (high - low) / 4 - TOLERANCE)  # limits that coincide are met to the tolerance
        return values, low + margin, high - margin


def _pooled_reactive(grid: Grid, flow: Flow, low: Array, high: Array) -> list[Array]:
    """Reactive powers and their limits, with the capability curves.

    A cheap source may be given all that it can take, so the regulating sources of a bus are judged together.
    """
    sharing = grid.feeds.sharing
    assert sharing is not None
    low, high = sharing.terms.limits(jnp, source_powers(jnp, grid, flow.power_mw), low, high)
    is_pooled = sharing.regulates[:, None] & (low <= high)
    return [jnp.where(is_pooled, sharing.pooled(jnp, own), own) for own in (flow.q_mvar, low, high)]


def _sums_by(island: np.ndarray, rows: Array) -> Array:
    if not island.any():
        return rows.sum(0, keepdims=True)
    return add_rows(jnp.zeros((island.max() + 1, rows.shape[1]), rows.dtype), island, rows)


def wrapped(angle: Array) -> Array:
    return angle - 2 * jnp.pi * (angle / (2 * jnp.pi)).round()


def network_problem(case: Case, settings: Settings, local_search: LocalSearch) -> NetworkProblem:
    network, sampling = network_in_service(case), sampling_of(settings)
    filed, grid, freed = filed_network(case), grid_of(case), None
    fixed = [np.where(sources.regulates, np.inf, sources.reactive) for sources in (network.sources, filed.sources)]
    limits_vary = settings.get("limits_vary", False)
    if limits_vary or (network.slack_units != filed.slack_units).any() or not np.array_equal(fixed[0], fixed[1]):
        freed = grid_of(case, network)
    controls, extended = controls_of(case, network), with_lines(case, network)
    in_service = rows_in_service(case)
    has_past = any(unit.kind == "storage" or unit.p_initial is not None for unit in case.units)
    limits, island_limits = limits_of(case, limits_vary) if case.periods > 1 or has_past else None, None
    if limits and len(network.slack_units) > 1:
        island_limits = tuple(limits_of(part, limits_vary) for part in _island_fleets(case, network))
    return NetworkProblem(
        **shared_figures(case, settings),
        local_search=local_search,
        wiring=_wiring_of(network, _linked_units(case)),
        grid=grid,
        freed_grid=freed,
        fleet_with_lines=fleet_of(extended, sampling, True, limits_vary) if network.lines.units else None,
        controls=controls,
        security=security_of(network, freed or grid, controls),
        ranges=ranges_of(extended, limits_vary),
        limits=limits,
        island_limits=island_limits,
        shunt=network.bus[:, [Bus.Gs, Bus.Bs]].T * [[1], [-1]] / network.base_mva,
        bus_of_row=np.where(in_service, in_service.cumsum() - 1, -1).astype(np.int32),
        reference_angle=np.radians(network.bus[network.reference, Bus.Va]),
        winding_turns=network.winding_turns,
        margin_share=np.array(1.0),
    )


def _island_fleets(case: Case, network: NetworkInService) -> Iterator[Case]:
    """Each island as a dispatch of its own units and load."""
    loads, of_bus = np.abs(loads_of(case)[:, 0]), network.island
    for number in range(len(network.slack_units)):
        units = tuple(compress(case.units, of_bus[network.sources.bus] == number))
        demand = tuple(loads[:, of_bus == number].sum(1).tolist())
        yield case.model_copy(update={"units": units, "demand_mw": demand, "network": None})


def _linked_units(case: Case) -> np.ndarray:
    """Limits by period count as any limits, so that scenarios of them share a program."""
    has_profile, is_store = np.transpose([(unit.has_profile, unit.kind == "storage") for unit in case.units])
    span = np.where(has_profile, np.inf, case.column("p_max") - case.column("p_min"))
    return np.flatnonzero(is_store | (stated_ramps(case).can_bind(span) & (case.periods > 1)))


def _wiring_of(network: NetworkInService, linked: np.ndarray) -> Wiring:
    return Wiring(
        buses=len(network.bus),
        reference=network.reference,
        branch_ends=network.branch_ends.T,
        source_bus=network.sources.bus,
        lines=len(network.lines.units),
        regulated=network.regulated,
        linked=linked,
        rates_current=network.rates_current,
        shares_by_source=network.reactive_terms is not None,
    )
