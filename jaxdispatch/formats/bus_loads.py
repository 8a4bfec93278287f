"""Loads by bus, from a table with a column for each bus, or from a mapping of bus numbers to their loads."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.layout import laid_out_columns
from jaxdispatch.formats.measures import measure_of, scaled, to_mega, to_mw
from jaxdispatch.formats.periods import Periods, in_order, time_role
from jaxdispatch.formats.tables import Row, Table
from jaxdispatch.schema.demand import BUS_LOADS
from jaxdispatch.schema.tables import ISOLATED_BUS, Bus

BusTable = Sequence[Sequence[float]]
_BUS_TITLE = re.compile(r"(?:bus[ _.:#]*)?(-?\d{1,15})(?:\.0+)?\s*(?:[(\[].*[)\]])?", re.IGNORECASE)
_SEARCHED_ROWS = 30


def bus_of(title: object) -> int | None:
    """From such as 7, "7", "Bus 7" or "bus_7 (kW)"."""
    found = _BUS_TITLE.fullmatch(str(title).strip())
    return int(found[1]) if found else None


def bus_columns(table: Table) -> tuple[dict[str, int], Periods]:
    """Those such as "bus 7"."""
    _name_the_buses(table)

    def known(title: str) -> str | None:
        return f"bus {bus_of(title)}" if names_a_bus(title) else time_role(title)

    columns = laid_out_columns(table, known, ["period", "bus NUMBER"], ())
    return columns, in_order(table, columns)


def names_a_bus(title: str) -> bool:
    return title.casefold().startswith("bus") and bus_of(title) is not None


def _name_the_buses(table: Table) -> None:
    """Bare numbers in the header, or under a corner that says "bus", get that word, which tells them from figures."""

    def named(row: Row, columns: range) -> None:
        for column in columns:
            if bus_of(title := table.text(row, column)) is not None and not names_a_bus(title):
                row.cells[column] = f"bus {title}"

    if any(names_a_bus(table.text(row, 0)) for row in table.rows[1:_SEARCHED_ROWS]):
        return
    for place, row in enumerate(table.rows[:_SEARCHED_ROWS]):
        (corner, measure), has_time = folded(table.text(row, 0)), any(time_role(str(cell)) for cell in row.cells)
        if corner in ("bus", "busi") and table.text(row, 1) and not (has_time or measure):
            row.cells[0] = "period"
            for below in table.rows[place + 1 :]:
                named(below, range(1))
            return
        if corner in ("", "unnamed0", "index") or has_time:
            return named(row, range(len(row.cells)))


def load_factor(table: Table, column: int, field: str, hours: float) -> float:
    """To MW, or for `bus_demand_mvar` to MVAr."""
    assert table.header
    table.refuse_scale(table.header, column)
    if field != "bus_demand_mvar":
        return to_mw(table, column, hours)
    if (measure := measure_of(table, column)) and not measure.endswith("var"):
        raise table.error("this must be in kVAr or MVAr: convert this column", table.header, column)
    return to_mega(table, column, "MVAr")


def read_bus_loads(
    table: Table, columns: dict[str, int], rows: list[Row], field: str, hours: float
) -> dict[str, list[float]]:
    factors = {bus: load_factor(table, column, field, hours) for bus, column in columns.items()}
    return {bus: [scaled(table.number(row, columns[bus]), factor) for row in rows] for bus, factor in factors.items()}


def by_row(given: object, field: str, buses: BusTable) -> object:
    """Loads that are given by bus number, as [period][row of the bus table]. Any others stay as they are.

    A bus may be left out only if the bus table gives it no load either.
    """
    if hasattr(given, "columns") and hasattr(given, "items") and list(given.columns) != list(range(len(buses))):
        pairs = list(given.items())  # a DataFrame whose columns have names
    elif isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        return given
    row_of, loads = {bus[Bus.bus_i]: row for row, bus in enumerate(buses)}, dict[int, np.ndarray]()
    for title, values in pairs:
        try:
            load = np.atleast_1d(np.asarray(values, float))
        except (TypeError, ValueError):
            load = np.zeros(0)
        if (number := bus_of(title)) is None or load.ndim != 1 or not load.size:
            raise InputError(f"{field}: {str(title)[:40]!r} must be a bus's number, with a number for each period")
        if number not in row_of:
            raise InputError(f"{field}, period {np.argmax(load != 0) + 1}: there is no bus {number} in the network")
        if loads.setdefault(row_of[number], load) is not load:
            raise InputError(f"{field}: bus {number} is given twice")
    table, filed = np.zeros((max(map(len, loads.values()), default=1), len(buses))), BUS_LOADS[field]
    for row, bus in enumerate(buses):
        name = f"bus {bus[Bus.bus_i]:.0f}"
        if row in loads and len(loads[row]) < len(table):
            raise InputError(f"{field}, period {len(loads[row]) + 1}: {name} has no value, but other buses have")
        if row not in loads and bus[filed] and bus[Bus.type] != ISOLATED_BUS:
            raise InputError(
                f"{field}: {name} is missing, but has a {filed.name} of {bus[filed]:g} in the bus table. "
                "Give its load in each period, or zeros"
            )
        table[:, row] = loads.get(row, 0.0)
    return table
