"""A network's tables as arrays, with MATPOWER's columns under its own names."""

from collections import Counter
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import Network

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


class Tables(NamedTuple):
    """With the rows that are out of service."""

    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    dcline: np.ndarray


@lru_cache(maxsize=4)
def tables_of(network: Network) -> Tables:
    """Every bus that they name is in the bus table, once. Do not alter them."""
    bus, gen, branch, dcline = tables = Tables(*(table_of(network, name) for name in COLUMNS))
    numbers = Counter(bus[:, Bus.bus_i].tolist())
    for number, kind in bus[:, :2].tolist():
        if numbers[number] > 1 or not number.is_integer():
            raise InputError(f"network.bus: bus number {number:g} is used twice, or is not whole")
        if kind not in (1, 2, 3, 4):
            raise InputError(f"network.bus: bus {number:.0f} has type {kind:g}, not 1, 2, 3 or 4")
    for name, named in {"gen": gen[:, :1], "branch": branch[:, :2], "dcline": dcline[:, :2]}.items():
        for row, column in np.argwhere(~np.isin(named, list(numbers))):
            raise InputError(f"network.{name} row {row + 1}: there is no bus {named[row, column]:g}")
    if network.branch_g and len(network.branch_g) != len(branch):
        raise InputError(f"network.branch_g has {len(network.branch_g)} values for {len(branch)} branches")
    return tables


def table_of(network: Network, name: str) -> np.ndarray:
    rows, width = getattr(network, name) or (), len(COLUMNS[name])
    for number, row in enumerate(rows, 1):
        if len(row) != width:
            raise InputError(f"network.{name} row {number} has {len(row)} values, not the {width} of {COLUMNS[name]}")
    return np.array(rows, float).reshape(-1, width)


def rows_of(bus: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """In a bus table that has all these buses."""
    order = np.argsort(bus[:, Bus.bus_i])
    return order[np.searchsorted(bus[order, Bus.bus_i], numbers)]
