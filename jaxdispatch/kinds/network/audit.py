"""Solves a network for a schedule's setpoints on the host, and lists the limits that it misses."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputWarning
from jaxdispatch.kinds.interface import Arrays, Audit
from jaxdispatch.kinds.network.controls import with_lines
from jaxdispatch.kinds.network.grid import bare_grid, filed_power, newton_flow
from jaxdispatch.kinds.network.live import Branch, LiveNetwork, angle_limits, live_network
from jaxdispatch.models.equations import Flow, Grid, flow_at, wanted_injections
from jaxdispatch.models.fleet import exact_objectives, fleet_of
from jaxdispatch.schema.case import Case, unit_column
from jaxdispatch.schema.violations import DIVERGED, Violation, beyond, unit_violations

_SOUND_VOLTAGE = 0.8  # of a bus's lower limit: a flow below it may be on the far side of voltage collapse


class Setpoints(NamedTuple):
    power_mw: np.ndarray  # [units + lines]: for a DC line, what it takes
    voltage_pu: np.ndarray  # [sources]
    demand_scale: float


def audit(case: Case, power: np.ndarray, beside: Arrays, demand_scale: float, tolerance: float) -> Audit:
    live, units = live_network(case), len(case.units)
    filed = {"voltage_pu": ("voltage setpoints", live.sources.voltage[None, :units])}
    lines = np.c_[filed_power(live)[units:], live.sources.voltage[units:].reshape(2, -1).T]
    filed |= {"dc_lines": ("setpoints of the DC lines", lines)} if len(lines) else {}
    for name, (what, values) in filed.items():
        if name not in beside:
            message = f"no {what} came with the schedule, so those in the network's file are used"
            warnings.warn(message, InputWarning, stacklevel=3)
            beside = {**beside, name: values}
    taken, *ends = beside.get("dc_lines", lines).T
    setpoints = Setpoints(np.r_[power[0], taken], np.r_[beside["voltage_pu"][0], *ends], demand_scale)
    found = [*_flow_violations(case, setpoints, tolerance), *unit_violations(case, power, tolerance)]
    return Audit(exact_objectives(with_lines(case, live), setpoints.power_mw[None]), found)


def _flow_violations(case: Case, setpoints: Setpoints, tolerance: float) -> list[Violation]:
    """`tolerance` is in MW, MVAr and MVA; over the base power, it is also in per unit and radians.

    The equations can have several solutions, and a schedule is judged by the best that is found.
    """
    live = live_network(case)
    grid, outcomes = bare_grid(case, live), []
    power = setpoints.power_mw[:, None]
    wanted = wanted_injections(np, grid, power, grid.load[:, None] * setpoints.demand_scale)
    for start in _starts(case, live, grid, setpoints):
        start[0, live.regulated] = setpoints.voltage_pu[grid.feeds.regulator[live.regulated]]
        if start[0].min() <= 0 or (polar := newton_flow(grid, wanted, start)) is None:
            continue
        batch = flow_at(np, grid, power, wanted, polar[..., None], np.array([True]))
        flow = Flow(*(field[..., 0] for field in batch))
        outcomes.append(list(_missed(case, live, setpoints, flow, tolerance)))
        if not outcomes[-1] or _is_sound(live, flow):
            break
    diverged = Violation(DIVERGED, None, 1, float(abs(power[: len(case.units)].sum())), "MW")
    return min(outcomes, key=len, default=[diverged]) + list(_line_violations(live, setpoints, tolerance))


def _starts(case: Case, live: LiveNetwork, grid: Grid, setpoints: Setpoints) -> Iterator[np.ndarray]:
    """The file's voltages; and if those will not do, the points that a search starts from."""
    yield grid.start.copy()
    from jaxdispatch.kinds.network.optimal import OptimalFlow

    flow = OptimalFlow(case, live, grid, fleet_of(with_lines(case, live)))
    load = grid.load * setpoints.demand_scale
    for attempt in range(2):
        yield flow.solve(np.array([1.0, 0.0]), load, attempt).polar
    yield flow.least_violating(load).polar


def _is_sound(live: LiveNetwork, flow: Flow) -> bool:
    turn = np.subtract(*flow.bus_angle_rad[live.branch_ends.T]) - np.radians(live.branch[:, Branch.angle])
    return bool((flow.bus_voltage_pu > _SOUND_VOLTAGE * live.v_min).all() and (np.cos(turn) > 0).all())


def _missed(case: Case, live: LiveNetwork, setpoints: Setpoints, flow: Flow, tolerance: float) -> Iterator[Violation]:
    sources, units, fine = live.sources, len(case.units), tolerance / live.base_mva
    names = case.unit_names + [f"{line.name} {end}-end" for end in ("from", "to") for line in live.lines.units]
    buses = [live.bus_name(i) for i in range(len(live.bus))]
    branches = [live.branch_name(i) for i in range(len(live.branch))]
    yield from beyond("balance", np.abs(flow.power_mw - setpoints.power_mw)[:units], case.unit_names, tolerance)
    missed = np.abs(flow.bus_voltage_pu[sources.bus] - setpoints.voltage_pu) * sources.regulates
    yield from beyond("voltage differs from its bus's", missed, names, fine + 1e-12, "pu")
    yield from beyond("q_min", sources.q_min - flow.q_mvar, names, tolerance, "MVAr")
    yield from beyond("q_max", flow.q_mvar - sources.q_max, names, tolerance, "MVAr")
    yield from beyond("v_min", live.v_min - flow.bus_voltage_pu, buses, fine, "pu")
    yield from beyond("v_max", flow.bus_voltage_pu - live.v_max, buses, fine, "pu")
    rating = live.branch[:, Branch.rateA]
    excess = (flow.branch_mva.reshape(2, -1).max(0) - rating) * (rating > 0)
    yield from beyond("rating", excess, branches, tolerance, "MVA")
    turn = np.angle(np.exp(1j * np.subtract(*flow.bus_angle_rad[live.branch_ends.T])), deg=True)
    yield from beyond("angle", np.abs(np.clip(turn, *angle_limits(live)) - turn), branches, np.degrees(fine), "deg")


def _line_violations(live: LiveNetwork, setpoints: Setpoints, tolerance: float) -> Iterator[Violation]:
    if lines := live.lines.units:
        taken, names = setpoints.power_mw[-len(lines) :], [line.name for line in lines]
        yield from beyond("p_min", unit_column(lines, "p_min") - taken, names, tolerance)
        yield from beyond("p_max", taken - unit_column(lines, "p_max"), names, tolerance)
