"""The part of a network that is in service, matched with the case's units and checked."""

from collections import Counter
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxdispatch.cases.schema import Case, Network
from jaxdispatch.errors import InputError

# MATPOWER's columns, under its own names.
Bus = IntEnum("Bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", start=0)
Gen = IntEnum("Gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", start=0)
Branch = IntEnum("Branch", "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax", start=0)
COLUMNS: dict[str, list[str]] = {
    "bus": [column.name for column in Bus],
    "gen": [column.name for column in Gen],
    "branch": [column.name for column in Branch],
}
LOAD_BUS, SLACK_BUS, ISOLATED_BUS = 1, 3, 4


class LiveNetwork(NamedTuple):
    """Buses and branches in service; every index below counts rows of `bus`."""

    base_mva: float
    bus: np.ndarray  # [buses, 13]
    branch: np.ndarray  # [branches, 13]
    branch_ends: np.ndarray  # [branches, 2]
    unit_bus: np.ndarray  # [units]
    unit_start: np.ndarray  # [units, 3]: the file's Pg, Qg and Vg
    regulates: np.ndarray  # [units]: false for a generator on a load bus, which gives its fixed Qg
    slack_unit: int
    v_min: np.ndarray  # [buses]: the bus's limits, narrowed by those of its units
    v_max: np.ndarray

    def bus_name(self, index: int | np.integer) -> str:
        return f"bus {self.bus[index, Bus.bus_i]:.0f}"

    def branch_name(self, index: int | np.integer) -> str:
        return f"branch {self.branch[index, Branch.fbus]:.0f}-{self.branch[index, Branch.tbus]:.0f}"


def live_network(case: Case) -> LiveNetwork:
    assert case.network is not None
    bus, gen, branch = (_table(case.network, name) for name in COLUMNS)
    _check_bus_numbers(bus, gen, branch)
    bus = bus[bus[:, Bus.type] != ISOLATED_BUS]
    index = {number: i for i, number in enumerate(bus[:, Bus.bus_i])}
    gen = gen[(gen[:, Gen.status] > 0) & np.isin(gen[:, Gen.bus], list(index))]
    branch = branch[(branch[:, Branch.status] > 0) & np.isin(branch[:, :2], list(index)).all(1)]
    ends = np.array([[index[number] for number in row] for row in branch[:, :2]], int).reshape(-1, 2)

    waiting = {number: list(gen[gen[:, Gen.bus] == number]) for number in gen[:, Gen.bus]}
    v_min, v_max = bus[:, Bus.Vmin].copy(), bus[:, Bus.Vmax].copy()
    unit_bus, start, regulates = [], [], []
    for unit in case.units:
        if unit.bus not in index:
            raise InputError(f"unit {unit.name!r}: bus {unit.bus} is not in the network, or is out of service")
        i, rows = index[unit.bus], waiting.get(unit.bus)
        voltage = gen[gen[:, Gen.bus] == unit.bus][-1, Gen.Vg] if rows is not None else bus[i, Bus.Vm]
        start.append([*(rows.pop(0)[[Gen.Pg, Gen.Qg]] if rows else (unit.p_min, 0.0)), voltage])
        regulates.append(rows is None or bus[i, Bus.type] != LOAD_BUS)
        unit_bus.append(i)
        v_min[i], v_max[i] = max(v_min[i], unit.v_min or 0.0), min(v_max[i], unit.v_max or np.inf)
    for number, rows in waiting.items():
        if rows:
            raise InputError(
                f"network: a generator in service at bus {number:.0f} has no unit; add one or switch it off"
            )

    slack = _slack_bus(bus, unit_bus)
    live = LiveNetwork(
        case.network.base_mva, bus, branch, ends, np.array(unit_bus), np.array(start), np.array(regulates),
        unit_bus.index(slack), v_min, v_max,
    )  # fmt: skip
    _check_equipment(live)
    _check_connected(live, slack)
    return live


def angle_limits(live: LiveNetwork) -> np.ndarray:
    """Limits on each branch's angle in degrees, [2, branches]. As in MATPOWER, +-360 or two zeros mean none."""
    limits = live.branch[:, [Branch.angmin, Branch.angmax]].T
    return np.where((np.abs(limits) >= 360) | ~limits.any(0), [[-np.inf], [np.inf]], limits)


def check_network_supply(case: Case, demand_scale: float = 1.0) -> None:
    bus = live_network(case).bus
    load, capacity = demand_scale * bus[:, Bus.Pd].sum(), case.column("p_max").sum()
    if load > capacity and (bus[:, Bus.Gs] >= 0).all():
        raise InputError(f"network: the load of {load:g} MW is more than the {capacity:g} MW of the whole fleet")


def _table(network: Network, name: str) -> np.ndarray:
    rows, width = getattr(network, name), len(COLUMNS[name])
    for number, row in enumerate(rows, 1):
        if len(row) != width:
            raise InputError(f"network.{name} row {number} has {len(row)} values, not the {width} of {COLUMNS[name]}")
    return np.array(rows, float).reshape(-1, width)


def _check_bus_numbers(bus: np.ndarray, gen: np.ndarray, branch: np.ndarray) -> None:
    numbers = Counter(bus[:, Bus.bus_i])
    for number, kind in bus[:, :2]:
        if numbers[number] > 1 or not number.is_integer():
            raise InputError(f"network.bus: bus number {number:g} is used twice, or is not whole")
        if kind not in (1, 2, 3, 4):
            raise InputError(f"network.bus: bus {number:.0f} has type {kind:g}, not 1, 2, 3 or 4")
    for name, table in (("gen", gen[:, :1]), ("branch", branch[:, :2])):
        for row, column in np.argwhere(~np.isin(table, list(numbers))):
            raise InputError(f"network.{name} row {row + 1}: there is no bus {table[row, column]:g}")


def _slack_bus(bus: np.ndarray, unit_bus: list[int]) -> int:
    slacks = np.flatnonzero(bus[:, Bus.type] == SLACK_BUS)
    names = ", ".join(f"{number:.0f}" for number in bus[slacks, Bus.bus_i])
    if len(slacks) != 1:
        raise InputError(f"network: exactly one slack bus (type 3) is needed, but found {names or 'none'}")
    if slacks[0] not in unit_bus:
        raise InputError(f"network: the slack bus {names} has no generator in service")
    return int(slacks[0])


def _check_equipment(live: LiveNetwork) -> None:
    if len(live.bus) < 2:
        raise InputError("network: fewer than two buses are in service; one bus is a dispatch case")
    for i in np.flatnonzero((live.v_min > live.v_max) | (live.v_max <= 0)):
        raise InputError(f"network: {live.bus_name(i)} has no voltage between {live.v_min[i]:g} and {live.v_max[i]:g}")
    for i in np.flatnonzero(np.hypot(live.branch[:, Branch.r], live.branch[:, Branch.x]) < 1e-12):
        raise InputError(f"network: {live.branch_name(i)} has no impedance (r and x are 0)")
    for i in np.flatnonzero((live.branch[:, [Branch.rateA, Branch.ratio]] < 0).any(1)):
        raise InputError(f"network: {live.branch_name(i)} has a negative rateA or ratio")


def _check_connected(live: LiveNetwork, slack: int) -> None:
    reached, count = np.arange(len(live.bus)) == slack, 0
    while reached.sum() > count:
        count = reached.sum()
        reached[live.branch_ends[reached[live.branch_ends].any(1)]] = True
    if not reached.all():
        names = ", ".join(live.bus_name(i) for i in np.flatnonzero(~reached)[:10])
        raise InputError(f"network: {names}: islanded, with no branch in service that leads to the slack bus")
