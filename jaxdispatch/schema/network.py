"""The part of a network that is in service, matched with the case's units and checked."""

from collections import Counter, defaultdict
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError, located
from jaxdispatch.schema.case import Case, Cost, Network, Unit
from jaxdispatch.schema.gencost import cost_of
from jaxdispatch.schema.output_limits import output_limits

# MATPOWER's columns, under its own names.
Bus = IntEnum("Bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", start=0)
Gen = IntEnum("Gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", start=0)
Branch = IntEnum("Branch", "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax", start=0)
DcLine = IntEnum("DcLine", "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1", start=0)
COLUMNS: dict[str, list[str]] = {
    "bus": [column.name for column in Bus],
    "gen": [column.name for column in Gen],
    "branch": [column.name for column in Branch],
    "dcline": [column.name for column in DcLine],
}
LOAD_BUS, GENERATOR_BUS, SLACK_BUS, ISOLATED_BUS = 1, 2, 3, 4
_MOST_DC_MW = 1e6  # stands in for an absent limit


class Sources(NamedTuple):
    """All that feeds a bus, each field [sources]: the units, the from-ends of the DC lines, and their to-ends."""

    bus: np.ndarray
    power: np.ndarray  # the file's operating point, in MW, MVAr and per unit
    reactive: np.ndarray
    voltage: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    q_per_mw: np.ndarray  # NaN unless the power factor is fixed
    regulates: np.ndarray  # holds its bus's voltage; any other gives `reactive`, or keeps its power factor


class DcLines(NamedTuple):
    """Those in service, each field [lines]. A line takes P at its from-end, and gives gain * P - loss at its to-end."""

    units: tuple[Unit, ...]  # name, limits on P, and its cost
    gain: np.ndarray
    loss_mw: np.ndarray


class NetworkInService(NamedTuple):
    """Buses and branches in service; every index of a bus counts rows of `bus`."""

    base_mva: float
    bus: np.ndarray  # [buses, 13]
    branch: np.ndarray  # [branches, 13]
    branch_ends: np.ndarray  # [branches, 2]
    sources: Sources
    lines: DcLines
    reference: int  # the bus of type 3
    slack_unit: int
    v_min: np.ndarray  # [buses]: the bus's limits, narrowed by those of its units
    v_max: np.ndarray

    @property
    def regulated(self) -> np.ndarray:
        """The buses that hold a voltage, in order."""
        return np.unique(self.sources.bus[self.sources.regulates])

    def bus_name(self, index: int | np.integer) -> str:
        return f"bus {self.bus[index, Bus.bus_i]:.0f}"

    def branch_name(self, index: int | np.integer) -> str:
        return f"branch {self.branch[index, Branch.fbus]:.0f}-{self.branch[index, Branch.tbus]:.0f}"


@lru_cache(maxsize=4)
def filed_network(case: Case) -> NetworkInService:
    """As MATPOWER's power flow reads it: the bus types say who regulates and who is the slack. Do not alter it."""
    assert case.network is not None
    bus, gen, branch, dcline = (_table(case.network, name) for name in COLUMNS)
    _check_bus_numbers(bus, {"gen": gen[:, :1], "branch": branch[:, :2], "dcline": dcline[:, :2]})
    bus = bus[bus[:, Bus.type] != ISOLATED_BUS]
    index = {number: i for i, number in enumerate(bus[:, Bus.bus_i])}
    gen = gen[(gen[:, Gen.status] > 0) & np.isin(gen[:, Gen.bus], list(index))]
    branch = branch[(branch[:, Branch.status] > 0) & np.isin(branch[:, :2], list(index)).all(1)]
    ends = np.array([[index[number] for number in row] for row in branch[:, :2]], int).reshape(-1, 2)
    running = (dcline[:, DcLine.status] > 0) & np.isin(dcline[:, :2], list(index)).all(1)
    lines = _dc_lines(case.network, dcline, running)

    rows = _unit_sources(case, bus, gen, index) + _terminal_sources(dcline[running], index)
    sources = Sources(*map(np.array, zip(*rows, strict=True)))
    on_terminal_bus = np.isin(sources.bus, sources.bus[len(case.units) :])  # which MATPOWER makes a generator bus
    sources = sources._replace(regulates=(sources.regulates | on_terminal_bus) & np.isnan(sources.q_per_mw))
    v_min, v_max, unit_bus = bus[:, Bus.Vmin].copy(), bus[:, Bus.Vmax].copy(), sources.bus[: len(case.units)]
    np.maximum.at(v_min, unit_bus, case.column("v_min"))
    np.minimum.at(v_max, unit_bus, case.column("v_max", np.inf))
    reference = _reference_bus(bus)
    slack = _filed_slack(bus, Sources(*(field[: len(case.units)] for field in sources)), reference)
    sources.regulates[slack] = True
    network = NetworkInService(case.network.base_mva, bus, branch, ends, sources, lines, reference, slack, v_min, v_max)
    _check_equipment(network)
    _check_connected(network)
    return network


@lru_cache(maxsize=4)
def network_in_service(case: Case) -> NetworkInService:
    """As an optimal power flow reads it, where bus types count for nothing. Do not alter it.

    A source regulates if its reactive power has a range, and the slack is a unit whose output has one.
    """
    filed = filed_network(case)
    sources, slack = filed.sources, filed.slack_unit
    keeps_factor, pinned = ~np.isnan(sources.q_per_mw), sources.q_min >= sources.q_max
    for room in _rooms_to_balance(case) * ~keeps_factor[: len(case.units)]:
        if room.any():
            slack = slack if room[slack] else int(np.argmax(room))
            break
    regulates = ~keeps_factor & ~pinned
    regulates[slack] |= not regulates.any()
    sources = sources._replace(regulates=regulates, reactive=np.where(pinned, sources.q_min, sources.reactive))
    return filed._replace(sources=sources, slack_unit=slack)


def with_units_off(network: NetworkInService, is_off: np.ndarray, power_mw: np.ndarray) -> NetworkInService:
    """Those units give no reactive power, and hold no voltage. In place of the slack, the largest output balances."""
    sources, slack = network.sources, network.slack_unit
    if is_off[slack]:
        slack = int(np.where(is_off, -np.inf, power_mw).argmax())
    is_off = np.pad(is_off, (0, len(sources.bus) - len(is_off)))
    regulates = sources.regulates & ~is_off
    regulates[slack] |= not regulates.any()
    idle = {name: np.where(is_off, 0, getattr(sources, name)) for name in ("reactive", "q_min", "q_max")}
    return network._replace(sources=sources._replace(regulates=regulates, **idle), slack_unit=slack)


def _rooms_to_balance(case: Case) -> np.ndarray:
    """How far each unit can move, [2, units]: in every period and without a store's level to heed; and at all."""
    low, high = output_limits(case)
    always = (high - low).min(0) * [unit.kind != "storage" for unit in case.units]
    ramps = [case.column(name, np.inf) for name in ("ramp_up", "ramp_down")]
    return np.array([np.min([always, *ramps], 0), (high - low).mean(0)])


def with_lines(case: Case, network: NetworkInService) -> Case:
    """The case with its DC lines as further units, whose output is the power that they take."""
    return case.model_copy(update={"units": case.units + network.lines.units})


def bus_table(network: Network) -> np.ndarray:
    """With the buses that are out of service."""
    return _table(network, "bus")


def rows_in_service(case: Case) -> np.ndarray:
    """A mask over the rows of the bus table."""
    assert case.network is not None
    return np.array([row[Bus.type] != ISOLATED_BUS for row in case.network.bus])


def angle_limits(network: NetworkInService) -> np.ndarray:
    """Limits on each branch's angle in degrees, [2, branches]. As in MATPOWER, +-360 or two zeros mean none."""
    limits = network.branch[:, [Branch.angmin, Branch.angmax]].T
    return np.where((np.abs(limits) >= 360) | ~limits.any(0), [[-np.inf], [np.inf]], limits)


def _table(network: Network, name: str) -> np.ndarray:
    rows, width = getattr(network, name) or (), len(COLUMNS[name])
    for number, row in enumerate(rows, 1):
        if len(row) != width:
            raise InputError(f"network.{name} row {number} has {len(row)} values, not the {width} of {COLUMNS[name]}")
    return np.array(rows, float).reshape(-1, width)


def _unit_sources(case: Case, bus: np.ndarray, gen: np.ndarray, index: dict[float, int]) -> list[tuple]:
    """Rows of `Sources`. Each unit takes the next generator of its bus, if one is left."""
    waiting, sources = defaultdict[float, list](list), []
    for row in gen:
        waiting[row[Gen.bus]].append(row)
    setpoint = {number: rows[-1][Gen.Vg] for number, rows in waiting.items()}
    for unit in case.units:
        if unit.bus is None or unit.bus not in index:
            raise InputError(f"unit {unit.name!r}: bus {unit.bus} is not in the network, or is out of service")
        i, rows = index[unit.bus], waiting[unit.bus]
        power, reactive = (
            rows.pop(0)[[Gen.Pg, Gen.Qg]] if rows else (0.0 if unit.has_profile else unit.range_mw[0], 0.0)
        )
        q_min, q_max = -np.inf if unit.q_min is None else unit.q_min, np.inf if unit.q_max is None else unit.q_max
        voltage, q_per_mw = setpoint.get(unit.bus, bus[i, Bus.Vm]), np.nan if unit.q_per_mw is None else unit.q_per_mw
        regulates = unit.bus not in setpoint or bus[i, Bus.type] != LOAD_BUS
        if unit.kind == "storage" and unit.q_min is None and unit.q_max is None and unit.q_per_mw is None:
            power, reactive, q_min, q_max, regulates = 0.0, 0.0, 0.0, 0.0, False
        sources.append((i, power, reactive, voltage, q_min, q_max, q_per_mw, regulates))
    for number, rows in waiting.items():
        if rows:
            raise InputError(
                f"network: a generator in service at bus {number:.0f} has no unit; add one or switch it off"
            )
    return sources


def _terminal_sources(dcline: np.ndarray, index: dict[float, int]) -> list[tuple]:
    taken = dcline[:, DcLine.Pf]
    given = taken * (1 - dcline[:, DcLine.loss1]) - dcline[:, DcLine.loss0]
    sides = (
        (-taken, [DcLine.fbus, DcLine.Qf, DcLine.Vf, DcLine.QminF, DcLine.QmaxF]),
        (given, [DcLine.tbus, DcLine.Qt, DcLine.Vt, DcLine.QminT, DcLine.QmaxT]),
    )
    return [
        (index[number], power, reactive, voltage, q_min, q_max, np.nan, True)
        for powers, columns in sides
        for power, (number, reactive, voltage, q_min, q_max) in zip(powers, dcline[:, columns], strict=True)
    ]


def _dc_lines(network: Network, dcline: np.ndarray, running: np.ndarray) -> DcLines:
    """As in MATPOWER's `toggle_dcline`, a negative limit holds at the to-end, and any other at the from-end."""
    if network.dclinecost and len(network.dclinecost) != len(dcline):
        raise InputError(f"network.dclinecost has {len(network.dclinecost)} rows for {len(dcline)} DC lines")
    gain, loss, units = 1 - dcline[:, DcLine.loss1], dcline[:, DcLine.loss0], []
    for i in np.flatnonzero(running):
        with located(f"network.dcline row {i + 1}"):
            if not 0 < gain[i] < 2:
                raise InputError("loss1 is a fraction of the flow, so it lies between -1 and 1")
            limits = dcline[i, [DcLine.Pmin, DcLine.Pmax]]
            low, high = np.clip(np.where(limits < 0, (limits + loss[i]) / gain[i], limits), -_MOST_DC_MW, _MOST_DC_MW)
            if low > high or (dcline[i, [DcLine.QminF, DcLine.QminT]] > dcline[i, [DcLine.QmaxF, DcLine.QmaxT]]).any():
                raise InputError("a lower limit is above its upper limit")
        with located(f"network.dclinecost row {i + 1}"):
            cost = cost_of(network.dclinecost[i], low, high) if network.dclinecost else {}
        units.append(Unit(name=f"DC{i + 1}", p_min=low, p_max=high, cost=Cost.model_construct(**cost)))
    return DcLines(tuple(units), gain[running], loss[running])


def _check_bus_numbers(bus: np.ndarray, references: dict[str, np.ndarray]) -> None:
    numbers = Counter(bus[:, Bus.bus_i])
    for number, kind in bus[:, :2]:
        if numbers[number] > 1 or not number.is_integer():
            raise InputError(f"network.bus: bus number {number:g} is used twice, or is not whole")
        if kind not in (1, 2, 3, 4):
            raise InputError(f"network.bus: bus {number:.0f} has type {kind:g}, not 1, 2, 3 or 4")
    for name, table in references.items():
        for row, column in np.argwhere(~np.isin(table, list(numbers))):
            raise InputError(f"network.{name} row {row + 1}: there is no bus {table[row, column]:g}")


def _reference_bus(bus: np.ndarray) -> int:
    slacks = np.flatnonzero(bus[:, Bus.type] == SLACK_BUS)
    names = ", ".join(f"{number:.0f}" for number in bus[slacks, Bus.bus_i])
    if len(slacks) != 1:
        raise InputError(f"network: exactly one slack bus (type 3) is needed, but found {names or 'none'}")
    return int(slacks[0])


def _filed_slack(bus: np.ndarray, units: Sources, reference: int) -> int:
    """The first unit of the reference bus; without one, as in MATPOWER, that of the first generator bus."""
    able = np.flatnonzero(np.isnan(units.q_per_mw))
    if not len(able):
        raise InputError("network: every unit keeps a power factor, so none can hold a voltage")
    at = units.bus[able]
    return int(able[np.lexsort((at, bus[at, Bus.type] != GENERATOR_BUS, at != reference))[0]])


def _check_equipment(network: NetworkInService) -> None:
    if len(network.bus) < 2:
        raise InputError("network: fewer than two buses are in service; one bus is a dispatch case")
    for i in np.flatnonzero((network.v_min > network.v_max) | (network.v_max <= 0)):
        raise InputError(
            f"network: {network.bus_name(i)} has no voltage between {network.v_min[i]:g} and {network.v_max[i]:g}"
        )
    for i in np.flatnonzero(np.hypot(network.branch[:, Branch.r], network.branch[:, Branch.x]) < 1e-12):
        raise InputError(f"network: {network.branch_name(i)} has no impedance (r and x are 0)")
    for i in np.flatnonzero((network.branch[:, [Branch.rateA, Branch.ratio]] < 0).any(1)):
        raise InputError(f"network: {network.branch_name(i)} has a negative rateA or ratio")
    for i in np.flatnonzero(np.greater(*angle_limits(network))):
        raise InputError(f"network: {network.branch_name(i)} has an angmin above its angmax")


def _check_connected(network: NetworkInService) -> None:
    reached, count = np.arange(len(network.bus)) == network.reference, 0
    while reached.sum() > count:
        count = reached.sum()
        reached[network.branch_ends[reached[network.branch_ends].any(1)]] = True
    if not reached.all():
        names = ", ".join(network.bus_name(i) for i in np.flatnonzero(~reached)[:10])
        raise InputError(f"network: {names}: islanded, with no branch in service that leads to the slack bus")
