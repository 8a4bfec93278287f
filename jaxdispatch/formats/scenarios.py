"""Demand scenarios: a name for each, and MW for each period."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError, located
from jaxdispatch.formats.files import read_json, user_path
from jaxdispatch.formats.measures import scaled, to_mw
from jaxdispatch.formats.periods import DATE, in_order, require_hours, time_role
from jaxdispatch.formats.tables import Table, is_number, read_csv, read_workbook, tell_conversions
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import Scenario


def load_scenarios(given: Any, case: Case | None) -> dict[str, Scenario]:
    """From a mapping, an array [scenario, period], or a file: .npy, JSON, or a table with a column for each."""
    if isinstance(given, str | os.PathLike):
        return load_scenarios(_read(user_path(given), case.hours if case else 1.0), case)
    if not isinstance(given, Mapping):
        if not isinstance(given, list | tuple) and np.ndim(given) != 2:
            raise InputError("scenarios are a path, a mapping from names to demands, or an array [scenario, period]")
        given = dict(enumerate(given if isinstance(given, list | tuple) else np.asarray(given), 1))
    scenarios = {}
    for name, values in given.items():
        try:
            demand = np.atleast_1d(values if _is_numeric(values) else np.array(values, float))
        except (TypeError, ValueError):
            demand = np.zeros(0)
        if demand.ndim != 1 or not demand.size or not np.isfinite(demand).all():
            raise InputError(f"scenario {name!r} must be a list of finite numbers, in MW")
        scenarios[str(name)] = Scenario(demand)
    if not scenarios or len(scenarios) < len(given) or "" in scenarios:
        raise InputError("there must be one scenario or more, each with a name of its own")
    return scenarios


def _is_numeric(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "iuf"


def _mapped(path: Path) -> np.ndarray:
    """It stays on disk, and is read as it is needed."""
    try:
        array = np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: it cannot be read as an array: {error}") from None
    if not _is_numeric(array) or array.ndim != 2:
        raise InputError(f"{path}: it must hold one array of numbers, with a row for each scenario")
    return array


def _read(path: Path, hours: float) -> Any:
    if path.suffix.lower() == ".npy":
        return _mapped(path)
    if path.suffix.lower() not in (".json", ".xlsx"):
        return _columns(read_csv(path), hours)
    with located(path):
        if path.suffix.lower() == ".json":
            data = read_json(path)
            return data if isinstance(data, dict | list) else None
        sheets = list(read_workbook(path).values())
        if len(sheets) != 1:
            raise InputError("a workbook of scenarios has exactly one sheet with figures")
        return _columns(sheets[0], hours)


def _columns(table: Table, hours: float) -> dict[str, list[float]]:
    """The header is the first row that has a column for the period; names may be numbers, such as years."""
    has_time = (any(time_role(str(cell)) for cell in row.cells if cell != "") for row in table.rows[:30])
    if (start := next((n for n, found in enumerate(has_time) if found), None)) is None:
        raise table.error("the header needs a column 'period', and one for each scenario")
    for row in table.rows[:start]:
        table.refuse_scale(row)
    table.header, table.rows = table.rows[start], table.rows[start + 1 :]
    titles = [
        table.text(table.header, column) for column in range(max(len(row.cells) for row in [table.header, *table.rows]))
    ]
    timed = {role: column for column, role in reversed([*enumerate(map(time_role, titles))]) if role}
    if not table.rows:
        raise table.error("there are no rows under the header")
    if len(timed) > 1 and DATE in timed and is_number(table.text(table.rows[0], timed[DATE])):
        del timed[DATE]  # a scenario called "day"
    periods, scenarios = in_order(table, dict(timed)), dict[str, list[float]]()
    require_hours(table, periods, hours, "the case")
    rows = periods.rows
    for column, title in enumerate(titles):
        if column not in timed.values() and (title or any(table.text(row, column) for row in rows)):
            if not title or title in scenarios:
                raise table.error("each scenario needs a name of its own", table.header, column)
            has_measure = table.stated_unit(column) in ("kw", "gw", "pu", "%", "kwh", "mwh", "gwh")
            factor = to_mw(table, column, hours) if has_measure else 1
            scenarios[title] = [scaled(table.number(row, column), factor) for row in rows]
    tell_conversions(table)
    return scenarios
