"""Demand scenarios: a name for each, and MW for each period."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError, located
from jaxdispatch.formats.files import read_json, user_path
from jaxdispatch.formats.tables import Table, is_period, read_csv, read_workbook


def load_scenarios(given: Any) -> dict[str, tuple[float, ...]]:
    """From a mapping, an array [scenario, period], or a file: JSON, or a table with a column for each."""
    if isinstance(given, str | os.PathLike):
        return load_scenarios(_read(user_path(given)))
    if not isinstance(given, Mapping):
        if not isinstance(given, list | tuple) and np.ndim(given) != 2:
            raise InputError("scenarios are a path, a mapping from names to demands, or an array [scenario, period]")
        given = dict(enumerate(given if isinstance(given, list | tuple) else np.asarray(given), 1))
    scenarios = {}
    for name, values in given.items():
        try:
            demand = np.atleast_1d(np.array(values, float))
        except (TypeError, ValueError):
            demand = np.zeros(0)
        if demand.ndim != 1 or not demand.size or not np.isfinite(demand).all():
            raise InputError(f"scenario {name!r} must be a list of finite numbers, in MW")
        scenarios[str(name)] = tuple(demand.tolist())
    if not scenarios or len(scenarios) < len(given) or "" in scenarios:
        raise InputError("there must be one scenario or more, each with a name of its own")
    return scenarios


def _read(path: Path) -> Any:
    if path.suffix.lower() not in (".json", ".xlsx"):
        return _columns(read_csv(path))
    with located(path):
        if path.suffix.lower() == ".json":
            data = read_json(path)
            return data if isinstance(data, dict | list) else None
        sheets = list(read_workbook(path).values())
        if len(sheets) != 1:
            raise InputError("a workbook of scenarios has exactly one sheet with figures")
        return _columns(sheets[0])


def _columns(table: Table) -> dict[str, list[float]]:
    """The header is the first row that has a column for the period; names may be numbers, such as years."""
    starts = [
        n for n, row in enumerate(table.rows[:30]) if any(is_period(str(cell)) for cell in row.cells if cell != "")
    ]
    if not starts:
        raise table.error("the header needs a column 'period', and one for each scenario")
    for row in table.rows[: starts[0]]:
        table.refuse_scale(row)
    table.header, table.rows = table.rows[starts[0]], table.rows[starts[0] + 1 :]
    titles = [
        table.text(table.header, column) for column in range(max(len(row.cells) for row in [table.header, *table.rows]))
    ]
    period = next(column for column, title in enumerate(titles) if title and is_period(title))
    if not table.rows:
        raise table.error("there are no rows under the header")
    rows, scenarios = table.in_period_order(period), dict[str, list[float]]()
    for column, title in enumerate(titles):
        if column != period and (title or any(table.text(row, column) for row in rows)):
            if not title or title in scenarios:
                raise table.error("each scenario needs a name of its own", table.header, column)
            if table.stated_unit(column) in ("kw", "gw", "pu", "%"):
                table.require_mw(column)
            scenarios[title] = [table.number(row, column) for row in rows]
    return scenarios
