"""Schedule files: the header `period` and the units' names, one row a period.

What outputs alone cannot say stands beside the file in the same layout: NAME.voltage_pu.csv for a network's voltage
setpoints, and NAME.on.csv where a unit is on at 0 MW.
"""

from pathlib import Path

import numpy as np

from jaxdispatch.cases.schema import Case
from jaxdispatch.cases.tables import is_period, name_matcher, read_csv, read_workbook
from jaxdispatch.errors import InputError, located

COMPANIONS = ("voltage_pu", "on")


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
