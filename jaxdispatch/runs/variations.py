"""A case with some of its units' figures changed, as a sweep's keys `UNIT.COLUMN` ask."""

import math
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any, NamedTuple

from jaxdispatch.errors import InputError, suggest
from jaxdispatch.formats.columns import COLUMNS, POINT_COLUMNS, column_of, flattened, nested
from jaxdispatch.formats.validation import consistent
from jaxdispatch.schema.case import Case

_NOT_FIGURES = ("name", "kind", "prohibited_zones", "must_run", *POINT_COLUMNS)


class Figure(NamedTuple):
    units: tuple[int, ...]
    column: str


class Change(NamedTuple):
    figure: Figure
    value: float
    multiplies: bool


def figure_of(case: Case, key: str) -> Figure:
    pattern, _, title = key.rpartition(".")
    column, figures = column_of(title), [name for name in COLUMNS if name not in _NOT_FIGURES]
    if column is None or column not in figures:
        raise InputError(f"the grid's key {key!r}: {title!r} is not a figure of a unit. {suggest(title, figures)}")
    names = case.unit_names
    if pattern not in names:
        pattern = pattern.removesuffix(f".{COLUMNS[column][0]}")  # G2.cost.b is G2.b
    units = [names.index(pattern)] if pattern in names else [i for i, n in enumerate(names) if fnmatchcase(n, pattern)]
    if not units:
        raise InputError(f"the grid's key {key!r}: no unit is called {pattern!r}. {suggest(pattern, names)}")
    return Figure(tuple(units), column)


def change_of(case: Case, key: str, figure: Figure, given: object) -> Change:
    """From a number, or from a factor such as "x1.2", which passes over the units that lack the figure."""
    text = str(given).strip()
    multiplies = text[:1] in ("x", "X", "\u00d7")
    try:
        value = float(text[multiplies:])
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"a value of {key!r} is a number, or a factor such as x1.2, not {given!r}")
    if multiplies and not any(
        figure.column in flattened(case.units[i].model_dump(exclude_none=True)) for i in figure.units
    ):
        raise InputError(f"the grid's key {key!r}: no such unit has a {figure.column} to multiply")
    return Change(figure, value, multiplies)


def changed(case: Case, changes: tuple[Change, ...]) -> Case:
    """Checked, but for whether it can serve the demand."""
    return _changed(case, changes) if changes else case


@lru_cache(maxsize=4)
def _changed(case: Case, changes: tuple[Change, ...]) -> Case:
    data = case.to_dict()
    units = [flattened(unit) for unit in data["units"]]
    for (places, column), value, multiplies in changes:
        for unit in (units[i] for i in places):
            if not multiplies:
                unit[column] = value
            elif column in unit:
                unit[column] = _times(unit[column], value)
    return consistent(data | {"units": [nested(unit) for unit in units]})


def _times(figure: Any, factor: float) -> Any:
    return [item and item * factor for item in figure] if isinstance(figure, list) else figure * factor
