"""A table of scenarios: wide, with a column of demand for each; or long, with a column that names each row's."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.formats.bus_loads import load_factor, names_a_bus
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.columns import BY_PERIOD, column_of, figure_of
from jaxdispatch.formats.demand import series_of
from jaxdispatch.formats.measures import mass_of, measure_of, scaled, to_mw
from jaxdispatch.formats.periods import DATE, in_order, require_hours, time_role
from jaxdispatch.formats.tables import Row, Table, is_number, tell_conversions
from jaxdispatch.formats.terms import Conventions
from jaxdispatch.formats.units_table import profile_factors, split_title
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import BUS_LOADS
from jaxdispatch.schema.fields import commits

_SEARCHED_ROWS = 30


class _Column(NamedTuple):
    key: str  # in a scenario's mapping
    factor: float
    bus: str | None = None
    figure: str | None = None  # of a unit


def read_scenario_table(table: Table, case: Case) -> dict[str, object]:
    """The header is the first row that has a column for the period or the scenario. Names may be numbers."""
    first_rows = ([str(cell) for cell in row.cells] for row in table.rows[:_SEARCHED_ROWS])
    is_header = (any(map(time_role, cells)) or _is_long(cells) for cells in first_rows)
    if (start := next((n for n, found in enumerate(is_header) if found), None)) is None:
        raise table.error("the header needs a column 'period', and a column 'scenario' or else one for each scenario")
    for row in table.rows[:start]:
        table.refuse_scale(row)
    table.header, table.rows = table.rows[start], table.rows[start + 1 :]
    if not table.rows:
        raise table.error("there are no rows under the header")
    width = max(len(row.cells) for row in [table.header, *table.rows])
    titles = {column: table.text(table.header, column) for column in range(width)}
    timed = {role: column for column in reversed(titles) if (role := time_role(titles[column]))}
    if len(timed) > 1 and DATE in timed and is_number(table.text(table.rows[0], timed[DATE])):
        del timed[DATE]  # a scenario called "day"
    titles = {
        column: title
        for column, title in titles.items()
        if column not in timed.values() and (title or any(table.text(row, column) for row in table.rows))
    }
    named_by = next((column for column, title in titles.items() if _names_them(title)), None)
    has_names = named_by is not None and not all(is_number(table.text(row, named_by)) for row in table.rows)
    if named_by is not None and (has_names or _is_long(list(titles.values()))):
        del titles[named_by]
        scenarios = _long(table, named_by, timed, _columns(table, titles, case), case)
    else:
        scenarios = _wide(table, timed, titles, case.hours)
    tell_conversions(table)
    return scenarios


def _names_them(title: str) -> bool:
    return folded(title)[0] in ("scenario", "scenarios", "scenarioname", "scenarioid")


def _is_long(titles: list[str]) -> bool:
    """In a wide table, "Scenarios" may be a title, or the name of one."""
    figures = (series_of(title) or names_a_bus(title) or all(split_title(title)) for title in titles)
    return any(map(_names_them, titles)) and any(figures)


def _wide(table: Table, timed: dict[str, int], titles: dict[int, str], hours: float) -> dict[str, object]:
    periods, scenarios = in_order(table, dict(timed)), dict[str, object]()
    require_hours(table, periods, hours, "the case")
    for column, title in titles.items():
        if not title or title in scenarios:
            raise table.error("each scenario needs a name of its own", table.header, column)
        has_measure = table.stated_unit(column) in ("kw", "gw", "pu", "%", "kwh", "mwh", "gwh")
        factor = to_mw(table, column, hours) if has_measure else 1
        scenarios[title] = [scaled(table.number(row, column), factor) for row in periods.rows]
    return scenarios


def _columns(table: Table, titles: dict[int, str], case: Case) -> dict[int, _Column]:
    """Those of a long table: the demand, "bus 7", "bus 7 (MVAr)", and such as "Wind.p_max"."""
    columns, figures = dict[int, _Column](), dict[int, str]()
    for column, title in titles.items():
        unit, field = split_title(title)
        if names_a_bus(title):
            key = "bus_demand_mvar" if measure_of(table, column).endswith("var") else "bus_demand_mw"
            columns[column] = _Column(key, load_factor(table, column, key, case.hours), title.partition("(")[0].strip())
        elif series_of(title) == "demand_mw":
            columns[column] = _Column("demand_mw", load_factor(table, column, "demand_mw", case.hours))
        elif not unit:
            message = "this column is unknown. Choose from: demand_mw, bus NUMBER, UNIT.FIGURE such as Wind.p_max"
            raise table.error(message, table.header, column)
        else:
            try:
                figures[column] = figure_of(case, key := f"{unit}.{column_of(field) or field}").column
            except InputError as error:
                raise table.error(str(error), table.header, column) from None
            columns[column] = _Column(key, 1.0, figure=figures[column])
        if [(other.key, other.bus) for other in columns.values()].count(columns[column][::2]) > 1:
            raise table.error("this column is there twice", table.header, column)
    if not columns:
        raise table.error("there is no column of figures, such as demand_mw or Wind.p_max", table.header)
    factors = profile_factors(table, figures, case.hours, Conventions(mass_of(case.emission_unit or "")))
    return {place: column._replace(factor=factors.get(place, column.factor)) for place, column in columns.items()}


def _long(
    table: Table, named_by: int, timed: dict[str, int], columns: dict[int, _Column], case: Case
) -> dict[str, object]:
    rows_of, scenarios = defaultdict[str, list[Row]](list), dict[str, object]()
    for row in table.rows:
        if not (name := table.text(row, named_by)):
            raise table.error("the scenario's name is missing", row, named_by)
        rows_of[name].append(row)
    marks = table.marks
    for name, rows in rows_of.items():
        part = Table(f"{table.name}, scenario {name!r}", rows, table.delimiter, table.header, converted=table.converted)
        part.marks = marks
        periods = in_order(part, dict(timed))
        require_hours(part, periods, case.hours, "the case")
        figures, loads = dict[str, object](), {field: dict[str, np.ndarray]() for field in BUS_LOADS}
        for place, column in columns.items():
            if (values := _values(part, periods.rows, place, column, case)) is None:
                continue
            if column.bus:
                loads[column.key][column.bus] = values
            else:
                figures[column.key] = values
        scenarios[name] = figures | {field: by_bus for field, by_bus in loads.items() if by_bus}
    return scenarios


def _values(table: Table, rows: list[Row], place: int, column: _Column, case: Case) -> np.ndarray | None:
    """None if it is empty throughout, which leaves the case's own figure. An empty lognormal_mu is night."""
    given = [table.optional_number(row, place) for row in rows]
    values = np.array(given if column.factor == 1 else [v and scaled(v, column.factor) for v in given], float)
    if column.figure == "solar_lognormal_mu":
        return values
    if (is_empty := np.isnan(values)).all():
        return None
    if column.figure and column.figure not in BY_PERIOD:
        for row in np.flatnonzero(~is_empty & (values != values[~is_empty][0])):
            raise table.error(f"{column.figure} cannot change from period to period", rows[row], place)
        return np.array(values[~is_empty][0])
    for row in np.flatnonzero(is_empty):
        raise table.error(f"a number is missing for period {row + 1}", rows[row], place)
    # With single numbers, a classic commitment stays classic.
    is_one = column.figure and commits(case) and len(values) == case.periods and (values == values[0]).all()
    return np.array(values[0]) if is_one else values
