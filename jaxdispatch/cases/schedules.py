"""Schedule files: the header `period` and the units' names, one row a period.

What outputs alone cannot say stands beside the file in the same layout: NAME.voltage_pu.csv for a network's voltage
setpoints, and NAME.on.csv where a unit is on at 0 MW. NAME.dc_lines.csv has a row for each DC line.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxdispatch.cases.cells import folded
from jaxdispatch.cases.schema import Case
from jaxdispatch.cases.tables import is_period, name_matcher, read_csv, read_workbook
from jaxdispatch.errors import InputError, located

COMPANIONS = ("voltage_pu", "on", "dc_lines")
LINE_COLUMNS = ("line", "from_mw", "from_voltage_pu", "to_voltage_pu")


def companion(path: Path, name: str) -> Path:
    return path.with_name(f"{path.stem}.{name}.csv")


def read_schedule(path: Path, case: Case, in_mw: bool = True) -> np.ndarray:
    """[periods, units] in the case's order, whatever the order of the file's rows and columns."""
    if path.suffix.lower() == ".xlsx":
        with located(path.name):
            sheets = list(read_workbook(path).values())
            if len(sheets) != 1:
                raise InputError("a schedule's workbook has exactly one sheet with figures")
        table = sheets[0]
        table.name = f"{path.name}, {table.name}"
    else:
        table = read_csv(path)
    unit_of = name_matcher(case.unit_names)
    if table.rows and table.rows[0].cells[0] == "period":  # that column is the period, even if a unit has its name
        table.rows[0].cells[0] = "(period)"

    def known(title: str) -> str | None:
        return " period" if title == "(period)" else unit_of(title) or (" period" if is_period(title) else None)

    columns = table.columns(known, ["period", *case.unit_names], case.unit_names)
    for name, column in columns.items():
        if in_mw and name != " period" and table.header and table.text(table.header, column) != name:
            table.require_mw(column)
    rows = table.in_period_order(columns.get(" period"))
    if len(rows) != case.periods:
        raise table.error(f"there are {len(rows)} periods, but the case has {case.periods}")
    return np.array([[table.number(row, columns[name]) for name in case.unit_names] for row in rows])


def line_setpoints(network: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """[lines, 3] from a solution's arrays, if it has DC lines."""
    return np.c_[network["dc_line_mw"][:, 0], network["dc_line_voltage_pu"]] if "dc_line_mw" in network else None


def read_dc_lines(path: Path, names: list[str]) -> np.ndarray:
    """[lines, 3] in the order of `names`."""
    table, by_folded = read_csv(path), {folded(title)[0]: title for title in LINE_COLUMNS}
    columns = table.columns(lambda title: by_folded.get(folded(title)[0]), LINE_COLUMNS, LINE_COLUMNS)
    table.require_mw(columns["from_mw"])
    line_of = name_matcher(names)
    rows = {line_of(table.text(row, columns["line"])): row for row in table.rows}
    if len(table.rows) != len(names) or set(rows) != set(names):
        raise table.error(f"there must be one row for each DC line in service: {', '.join(names[:20])}")
    return np.array([[table.number(rows[name], columns[title]) for title in LINE_COLUMNS[1:]] for name in names])
