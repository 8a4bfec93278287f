"""Solves a network for a schedule's setpoints on the host, and lists the limits that it misses."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdispatch.audit.units import Audit, beyond, unit_violations
from jaxdispatch.errors import InputWarning
from jaxdispatch.models.fleet import exact_objectives, fleet_of
from jaxdispatch.models.network.grid import bare_grid, feeds_of, filed_power, filed_voltages
from jaxdispatch.models.network.host_flow import HostFlow
from jaxdispatch.schema.case import Case, unit_column
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.network import Branch, NetworkInService, angle_limits, network_in_service, with_lines
from jaxdispatch.schema.violations import DIVERGED, Violation

_SOUND_VOLTAGE = 0.8  # of a bus's lower limit: a flow below it may be on the far side of voltage collapse


class Setpoints(NamedTuple):
    power_mw: np.ndarray  # [units + lines]: for a DC line, what it takes
    voltage_pu: np.ndarray  # [sources]
    demand_scale: float


class _Flow(NamedTuple):
    voltage: np.ndarray  # [buses]: complex
    unbalanced_mw: np.ndarray  # [sources]: how far the slack unit is from its schedule
    q_mvar: np.ndarray
    branch_mva: np.ndarray


def audit_network(case: Case, power: np.ndarray, beside: Arrays, demand_scale: float, tolerance: float) -> Audit:
    network, units = network_in_service(case), len(case.units)
    filed = {"voltage_pu": ("voltage setpoints", network.sources.voltage[None, :units])}
    lines = np.c_[filed_power(network)[units:], network.sources.voltage[units:].reshape(2, -1).T]
    filed |= {"dc_lines": ("setpoints of the DC lines", lines)} if len(lines) else {}
    for name, (what, values) in filed.items():
        if name not in beside:
            message = f"no {what} came with the schedule, so those in the network's file are used"
            warnings.warn(message, InputWarning, stacklevel=3)
            beside = {**beside, name: values}
    taken, *ends = beside.get("dc_lines", lines).T
    setpoints = Setpoints(np.r_[power[0], taken], np.r_[beside["voltage_pu"][0], *ends], demand_scale)
    found = [*_flow_violations(case, setpoints, tolerance), *unit_violations(case, power, tolerance)]
    return Audit(exact_objectives(with_lines(case, network), setpoints.power_mw[None]), found)


def _flow_violations(case: Case, setpoints: Setpoints, tolerance: float) -> list[Violation]:
    """`tolerance` is in MW, MVAr and MVA; over the base power, it is also in per unit and radians.

    The equations can have several solutions, and a schedule is judged by the best that is found.
    """
    network = network_in_service(case)
    host, outcomes = HostFlow(network), []
    scheduled = host.scheduled(setpoints.power_mw, setpoints.demand_scale)
    held = setpoints.voltage_pu[feeds_of(network).regulator[network.regulated]]
    for start in _starts(case, network, setpoints):
        start[network.regulated] = held * np.exp(1j * np.angle(start[network.regulated]))
        if held.min() <= 0 or (voltage := host.solved(scheduled, start)) is None:
            continue
        outcomes.append(list(_missed(case, network, setpoints, _flow_at(host, network, setpoints, voltage), tolerance)))
        if not outcomes[-1] or _is_sound(network, voltage):
            break
    diverged = Violation(DIVERGED, None, 1, float(abs(setpoints.power_mw[: len(case.units)].sum())), "MW")
    return min(outcomes, key=len, default=[diverged]) + list(_line_violations(network, setpoints, tolerance))


def _flow_at(host: HostFlow, network: NetworkInService, setpoints: Setpoints, voltage: np.ndarray) -> _Flow:
    """The slack unit and the regulating sources give what their buses need beyond the schedule."""
    feeds, scheduled = feeds_of(network), host.scheduled(setpoints.power_mw, setpoints.demand_scale)
    needed = network.base_mva * (host.injections(voltage) - scheduled)[network.sources.bus]
    shared = feeds.q_offset + feeds.q_share * needed.imag
    reactive = np.where(network.sources.regulates, shared, host.source_powers(setpoints.power_mw).imag)
    return _Flow(voltage, np.abs(needed.real) * feeds.slack, reactive, network.base_mva * host.branch_loading(voltage))


def _starts(case: Case, network: NetworkInService, setpoints: Setpoints) -> Iterator[np.ndarray]:
    """The file's voltages; and if those will not do, those of Ipopt's optima."""
    yield filed_voltages(network)
    from jaxdispatch.solvers.ipopt import IpoptFlow

    grid = bare_grid(case, network)
    flow, load = IpoptFlow(case, grid, fleet_of(with_lines(case, network))), grid.load * setpoints.demand_scale
    for attempt in range(2):
        yield flow.solve(np.array([1.0, 0.0]), load, attempt).voltage
    yield flow.least_violating(load).voltage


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
    yield from beyond("v_min", network.v_min - magnitude, buses, fine, "pu")
    yield from beyond("v_max", magnitude - network.v_max, buses, fine, "pu")
    rating = network.branch[:, Branch.rateA]
    excess = (flow.branch_mva - rating) * (rating > 0)
    yield from beyond("rating", excess, branches, tolerance, "MVA")
    turn = np.angle(np.divide(*flow.voltage[network.branch_ends.T]), deg=True)
    yield from beyond("angle", np.abs(np.clip(turn, *angle_limits(network)) - turn), branches, np.degrees(fine), "deg")


def _line_violations(network: NetworkInService, setpoints: Setpoints, tolerance: float) -> Iterator[Violation]:
    if lines := network.lines.units:
        taken, names = setpoints.power_mw[-len(lines) :], [line.name for line in lines]
        yield from beyond("p_min", unit_column(lines, "p_min") - taken, names, tolerance)
        yield from beyond("p_max", taken - unit_column(lines, "p_max"), names, tolerance)
