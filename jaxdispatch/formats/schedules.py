"""Schedule files: the header `period` and the units' names, one row a period.

What outputs alone cannot say stands beside the file, as NAME.COMPANION.csv, or in further columns such as G1:on.
"""

from pathlib import Path

import numpy as np

from jaxdispatch.errors import InputError, located
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.layout import laid_out_columns
from jaxdispatch.formats.measures import to_mw
from jaxdispatch.formats.periods import PERIOD, in_order, require_hours, time_role
from jaxdispatch.formats.tables import name_matcher, read_csv, read_workbook, tell_conversions
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import Companion, companions_of


def companion_file(path: Path, name: str) -> Path:
    return path.with_name(f"{path.stem}.{name}.csv")


def companion_columns(case: Case, companion: Companion) -> list[str]:
    """Its titles, where it stands within a schedule's own file."""
    if companion.rows:
        return [f"{label}:{title}" for label in companion.rows(case) for title in companion.columns[1:]]
    return [f"{name}:{companion.name}" for name in case.unit_names]


def read_schedule(path: Path, case: Case, in_mw: bool = True) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """[periods, units] in the case's order, whatever the order of the file's rows and columns; and its companions."""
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

    companions = {one: companion_columns(case, one) for one in companions_of(case) if in_mw}
    further = {title for titles in companions.values() for title in titles} - set(case.unit_names)

    def known(title: str) -> str | None:
        if title in further:
            return title
        return PERIOD if title == "(period)" else unit_of(title) or time_role(title)

    columns = laid_out_columns(table, known, ["period", *case.unit_names], case.unit_names)
    periods = in_order(table, columns)
    require_hours(table, periods, case.hours, "the case")
    if len(periods.rows) != case.periods:
        raise table.error(f"there are {len(periods.rows)} periods, but the case has {case.periods}")
    outputs = np.array([[table.number(row, columns[name]) for name in case.unit_names] for row in periods.rows])
    for i, name in enumerate(case.unit_names):
        if in_mw and table.header and table.text(table.header, columns[name]) != name:
            outputs[:, i] *= to_mw(table, columns[name], case.hours)
    beside = {}
    for companion, titles in companions.items():
        if further.intersection(titles, columns):
            for title in (title for title in titles if title not in columns):
                raise table.error(f"the column '{title}' is missing", table.header)
            values = np.array([[table.number(row, columns[title]) for title in titles] for row in periods.rows])
            beside[companion.name] = (
                values.reshape(len(values), -1, len(companion.columns) - 1) if companion.rows else values
            )
    tell_conversions(table)
    return outputs, beside


def read_labelled(path: Path, labels: list[str], titles: tuple[str, ...], periods: int) -> np.ndarray:
    """[periods, labels, the titles after the first], whatever the order of the file's rows and columns."""
    names = ("period", *titles)
    table, by_folded = read_csv(path), {folded(title)[0]: title for title in names}
    columns = table.columns(lambda title: by_folded.get(folded(title)[0]), names, names if periods > 1 else titles)
    factors = [to_mw(table, columns[title], 1) if title.endswith("_mw") else 1 for title in titles[1:]]
    tell_conversions(table)
    label_of, rows = name_matcher(labels), {}
    for row in table.rows:
        period = table.number(row, columns["period"]) if "period" in columns else 1
        rows[period, label_of(table.text(row, columns[titles[0]]))] = row
    wanted = [(period, label) for period in range(1, periods + 1) for label in labels]
    if len(table.rows) != len(wanted) or set(rows) != set(wanted):
        lacking = [f". Period {period} has none for {label}" for period, label in wanted if (period, label) not in rows]
        each = f", in each of the {periods} periods{''.join(lacking[:1])}" * (periods > 1)
        raise table.error(f"there must be one row for each of: {', '.join(labels[:20])}{each}")
    values = [[table.number(rows[place], columns[title]) for title in titles[1:]] for place in wanted]
    return np.array(factors) * np.reshape(values, (periods, len(labels), -1))
