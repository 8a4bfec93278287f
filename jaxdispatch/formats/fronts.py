"""A front from elsewhere, such as a paper's table or MATLAB's output: a CSV file or a workbook."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxdispatch.errors import InputError, located
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.measures import mass_of, total_factor
from jaxdispatch.formats.tables import Row, Table, is_number, read_csv, read_workbook, tell_conversions

_TITLES = {
    "cost": r"(total)?(fuel|generation|operating|production)?costs?|fc",
    "emission": r"(total)?(co2|nox|so2|pollutant)?emissions?|co2|nox|so2",
    "run": r"(run|seed|trial)(no|number|id)?",
    "violation": r"violation|cv",
}


def read_fronts(path: Path, names: list[str], emission_unit: str = "") -> list[np.ndarray]:
    """Each run's points [points, objectives], in the order of `names`. Rows with a violation are left out."""

    def known(title: str) -> str | None:
        bare = folded(title)[0]
        by_name = {folded(name)[0]: name for name in names}
        by_name |= {f"{word}{place}": name for place, name in enumerate(names, 1) for word in ("f", "obj", "objective")}
        return by_name.get(bare) or next((name for name, form in _TITLES.items() if re.fullmatch(form, bare)), None)

    table = _upright(_table_of(path, known), known, names)
    columns = table.columns(known, names, names, _left_out(known))
    assert table.header
    for name in names:
        table.refuse_scale(table.header, columns[name])
    factors = [total_factor(table, columns[name], mass_of(emission_unit) * (name == "emission")) for name in names]
    runs: dict[str, list[list[float]]] = {}
    for row in table.rows:
        points = runs.setdefault(table.text(row, columns["run"]) if "run" in columns else "", [])
        if "violation" not in columns or table.number(row, columns["violation"]) <= 0:
            points.append([table.number(row, columns[name]) for name in names])
    if "" in runs and len(runs) > 1:
        unnamed = next(row for row in table.rows if not table.text(row, columns["run"]))
        raise table.error("the run is missing", unnamed, columns["run"])
    tell_conversions(table)
    return [np.reshape(points, (-1, len(names))) * factors for points in runs.values()]


def _table_of(path: Path, known: Callable[[str], str | None]) -> Table:
    if path.suffix.lower() in (".xls", ".ods", ".mat", ".json"):
        raise InputError(f"{path.name}: a front is a CSV file or an .xlsx workbook")
    if path.suffix.lower() not in (".xlsx", ".xlsm"):
        return read_csv(path)
    with located(path.name):
        sheets = list(read_workbook(path).values())
        if len(sheets) > 1:
            sheets = [one for one in sheets if any(known(str(cell)) for row in one.rows[:30] for cell in row.cells)]
        if len(sheets) != 1:
            raise InputError("a front's workbook has one sheet with the objectives. Tell runs apart by a column 'run'")
    sheets[0].name = f"{path.name}, {sheets[0].name}"
    return sheets[0]


def _upright(table: Table, known: Callable[[str], str | None], names: list[str]) -> Table:
    """With a header, and a row for each point."""
    if not table.rows:
        raise table.error("it is empty")
    widths = {len(row.cells) for row in table.rows}
    is_bare = all(is_number(cell) for row in table.rows for cell in row.cells)
    is_named_at_left = sum(bool(known(table.text(row, 0))) for row in table.rows) >= max(len(names), 2)
    if len(widths) == 1 and (is_named_at_left or (is_bare and len(table.rows) == len(names) != min(widths))):
        table.turned_rows = [row.number for row in table.rows]
        columns = zip(*(row.cells for row in table.rows), strict=True)
        table.rows = [Row(number, list(cells)) for number, cells in enumerate(columns, 1)]
    if is_bare:
        if any(len(row.cells) != len(names) for row in table.rows):
            raise table.error(f"without a header, each row must hold just these: {', '.join(names)}")
        table.rows.insert(0, Row(0, list(names)))
        table.converted.append(f"with no header, the figures are read as {' and '.join(names)}")
    return table


def _left_out(known: Callable[[str], str | None]) -> Callable[[Table, int], str | None]:
    """A paper's table has outputs and remarks beside the objectives."""

    def other(table: Table, column: int) -> str | None:
        assert table.header
        if known(title := table.text(table.header, column)):
            return None
        table.converted.append(f"{title[:40]!r} is left out")
        return ""

    return other
