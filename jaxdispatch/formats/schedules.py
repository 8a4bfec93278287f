"""Schedule files: the header `period` and the units' names, one row a period.

What outputs alone cannot say stands beside the file, as NAME.COMPANION.csv.
"""

from pathlib import Path

import numpy as np

from jaxdispatch.errors import InputError, located
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.tables import is_period, name_matcher, read_csv, read_workbook
from jaxdispatch.schema.case import Case


def companion_file(path: Path, name: str) -> Path:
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


def read_labelled(path: Path, labels: list[str], titles: tuple[str, ...]) -> np.ndarray:
    """[labels, the titles after the first], whatever the order of the file's rows and columns."""
    table, by_folded = read_csv(path), {folded(title)[0]: title for title in titles}
    columns = table.columns(lambda title: by_folded.get(folded(title)[0]), titles, titles)
    for title in titles:
        if title.endswith("_mw"):
            table.require_mw(columns[title])
    label_of = name_matcher(labels)
    rows = {label_of(table.text(row, columns[titles[0]])): row for row in table.rows}
    if len(table.rows) != len(labels) or set(rows) != set(labels):
        raise table.error(f"there must be one row for each of: {', '.join(labels[:20])}")
    return np.array([[table.number(rows[label], columns[title]) for title in titles[1:]] for label in labels])
