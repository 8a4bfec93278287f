"""Solves a network for a schedule's setpoints on the host, and lists the limits that it misses."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdispatch.audit.objectives import objectives_of
from jaxdispatch.audit.units import Audit, beyond
from jaxdispatch.errors import InputWarning
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.models.network.grid import bare_grid, feeds_of, filed_power, filed_voltages
from jaxdispatch.models.network.host_flow import HostFlow
from jaxdispatch.schema.case import Case, unit_column
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.fields import commits
from jaxdispatch.schema.network import NetworkInService, angle_limits, network_in_service, with_lines, with_units_off
from jaxdispatch.schema.tables import Branch
from jaxdispatch.schema.violations import DIVERGED, Violation

_SOUND_VOLTAGE = 0.8  # of a bus's lower limit: a flow below it may be on the far side of voltage collapse


class Setpoints(NamedTuple):
    """Of one period."""

    power_mw: np.ndarray  # [units + lines]: for a DC line, what it takes
    voltage_pu: np.ndarray  # [sources]
    load: np.ndarray  # [2, buses]: MW and MVAr


class _Flow(NamedTuple):
    voltage: np.ndarray  # [buses]: complex
    unbalanced_mw: np.ndarray  # [sources]: how far the slack unit is from its schedule
    q_mvar: np.ndarray
    branch_mva: np.ndarray


def audit_network(
    case: Case, power: np.ndarray, on: np.ndarray | None, beside: Arrays, demand_scale: float, tolerance: float
) -> Audit:
    """`tolerance` is in MW, MVAr and MVA; over the base power, it is also in per unit and radians."""
    network, units, periods = network_in_service(case), len(case.units), case.periods
    filed = {"voltage_pu": ("voltage setpoints", np.tile(network.sources.voltage[:units], (periods, 1)))}
    lines = np.c_[filed_power(network)[units:], network.sources.voltage[units:].reshape(2, -1).T]
    lines = np.tile(lines, (periods, 1, 1))
    filed |= {"dc_lines": ("setpoints of the DC lines", lines)} if lines.size else {}
    for name, (what, values) in filed.items():
        if name not in beside:
            message = f"no {what} came with the schedule, so those in the network's file are used"
            warnings.warn(message, InputWarning, stacklevel=3)
            beside = {**beside, name: values}
    taken, *ends = np.moveaxis(beside.get("dc_lines", lines), -1, 0)
    outputs, loads = np.c_[power, taken], demand_scale * loads_of(case)
    flows, found, reactive_cost = _Flows(case, loads, tolerance), [], 0.0
    for t, setpoints in enumerate(map(Setpoints, outputs, np.c_[beside["voltage_pu"], *ends], loads)):
        if on is not None:
            flows.use(with_units_off(network, ~on[t], power[t]))
        violations, cost = flows.judged(t, setpoints)
        found += [one._replace(period=t + 1) for one in violations]
        reactive_cost += case.hours * cost
    found += _line_violations(network, taken, tolerance)
    on = None if on is None else np.c_[on, np.ones(taken.shape, bool)]
    objectives = objectives_of(with_lines(case, network), outputs, on)
    objectives[0] += reactive_cost
    return Audit(objectives, found)


class _Flows:
    """The equations can have several solutions, and a period is judged by the best that is found."""

    def __init__(self, case: Case, loads: np.ndarray, tolerance: float) -> None:
        self._case, self._loads, self._tolerance = case, loads, tolerance
        self._optima: list[np.ndarray] = []  # Ipopt's voltages, each [periods, buses]
        self.use(network_in_service(case))

    def use(self, network: NetworkInService) -> None:
        self._network, self._host, self._feeds = network, HostFlow(network), feeds_of(network)

    def judged(self, t: int, setpoints: Setpoints) -> tuple[list[Violation], float]:
        """What is missed, and the cost of the reactive power for an hour."""
        case, network, outcomes = self._case, self._network, []
        scheduled = self._host.scheduled(setpoints.power_mw, setpoints.load)
        held = setpoints.voltage_pu[self._feeds.regulator[network.regulated]]
        for start in self._starts(t) if held.min() > 0 else ():
            start[network.regulated] = held * np.exp(1j * np.angle(start[network.regulated]))
            if (voltage := self._host.solved(scheduled, start)) is None:
                continue
            flow = self._flow_at(setpoints, scheduled, voltage)
            missed, terms = list(_missed(case, network, setpoints, flow, self._tolerance)), network.reactive_terms
            outcomes.append((missed, float(terms.cost(flow.q_mvar[:, None]).sum()) if terms else 0.0))
            if not missed or _is_sound(network, voltage):
                break
        diverged = Violation(DIVERGED, None, 1, float(abs(setpoints.power_mw[: len(case.units)].sum())), "MW")
        return min(outcomes, key=lambda outcome: len(outcome[0]), default=([diverged], 0.0))

    def _flow_at(self, setpoints: Setpoints, scheduled: np.ndarray, voltage: np.ndarray) -> _Flow:
        """The slack unit and the regulating sources give what their buses need beyond the schedule."""
        host, feeds, sources, base = self._host, self._feeds, self._network.sources, self._network.base_mva
        needed = base * (host.injections(voltage) - scheduled)[sources.bus]
        shared = feeds.q_offset + feeds.q_share * needed.imag
        if feeds.sharing:
            active = host.source_powers(setpoints.power_mw).real
            shared = feeds.sharing.shared(np, active[:, None], needed.imag[:, None])[:, 0]
        reactive = np.where(sources.regulates, shared, host.source_powers(setpoints.power_mw).imag)
        return _Flow(voltage, np.abs(needed.real) * feeds.slack, reactive, base * host.branch_loading(voltage))

    def _starts(self, t: int) -> Iterator[np.ndarray]:
        """The file's voltages; and if those will not do, those of Ipopt's optima, which serve all periods."""
        yield filed_voltages(self._network)
        if commits(self._case):
            yield np.exp(1j * self._network.winding_turns)
        for attempt in range(0 if commits(self._case) else 3):  # Ipopt's model has all units on
            if attempt == len(self._optima):
                self._optima.append(next(self._by_ipopt))
            yield self._optima[attempt][t].copy()

    @cached_property
    def _by_ipopt(self) -> Iterator[np.ndarray]:
        from jaxdispatch.solvers.ipopt import IpoptFlow

        case, network, load = self._case, self._network, self._loads.ravel() / self._network.base_mva
        flow = IpoptFlow(case, bare_grid(case, network), fleet_of(with_lines(case, network)))
        for attempt in range(3):
            point = flow.solve(np.array([1.0, 0.0]), load, attempt) if attempt < 2 else flow.least_violating(load)
            yield np.atleast_2d(point.voltage)


def _is_sound(network: NetworkInService, voltage: np.ndarray) -> bool:
    turn = np.subtract(*np.angle(voltage)[network.branch_ends.T]) - np.radians(network.branch[:, Branch.angle])
    return bool((np.abs(voltage) > _SOUND_VOLTAGE * network.v_min).all() and (np.cos(turn) > 0).all())


def _missed(
    case: Case, network: NetworkInService, setpoints: Setpoints, flow: _Flow, tolerance: float
) -> Iterator[Violation]:
    sources, units, fine = network.sources, len(case.units), tolerance / network.base_mva
    magnitude = np.abs(flow.voltage)
    names = case.unit_names + [f"{line.name} {end}-end" for end in ("from", "to") for line in network.lines.units]
    buses = [network.bus_name(i) for i in range(len(network.bus))]
    branches = [network.branch_name(i) for i in range(len(network.branch))]
    yield from beyond("balance", flow.unbalanced_mw[:units], case.unit_names, tolerance)
    missed = np.abs(magnitude[sources.bus] - setpoints.voltage_pu) * sources.regulates
    yield from beyond("voltage differs from its bus's", missed, names, fine + 1e-12, "pu")
    yield from beyond("q_min", sources.q_min - flow.q_mvar, names, tolerance, "MVAr")
    yield from beyond("q_max", flow.q_mvar - sources.q_max, names, tolerance, "MVAr")
    if terms := network.reactive_terms:
        low, high = (
            end[:, 0] for end in terms.limits(np, np.resize(setpoints.power_mw, (len(names), 1)), -np.inf, np.inf)
        )
        yield from beyond(
            "capability curve", np.maximum(low - flow.q_mvar, flow.q_mvar - high), names, tolerance, "MVAr"
        )
    yield from beyond("v_min", network.v_min - magnitude, buses, fine, "pu")
    yield from beyond("v_max", magnitude - network.v_max, buses, fine, "pu")
    rating = network.branch[:, Branch.rateA]
    excess = (flow.branch_mva - rating) * (rating > 0)
    yield from beyond("rating", excess, branches, tolerance, "MVA")
    turn = np.angle(np.divide(*flow.voltage[network.branch_ends.T]), deg=True)
    yield from beyond("angle", np.abs(np.clip(turn, *angle_limits(network)) - turn), branches, np.degrees(fine), "deg")


def _line_violations(network: NetworkInService, taken: np.ndarray, tolerance: float) -> Iterator[Violation]:
    if lines := network.lines.units:
        names = [line.name for line in lines]
        yield from beyond("p_min", unit_column(lines, "p_min") - taken, names, tolerance)
        yield from beyond("p_max", taken - unit_column(lines, "p_max"), names, tolerance)
