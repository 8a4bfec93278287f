"""The table of demand, which may also hold the reserve."""

from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.layout import laid_out_columns
from jaxdispatch.formats.measures import scaled, to_mw
from jaxdispatch.formats.periods import Periods, in_order, time_role
from jaxdispatch.formats.remarks import left_out_remarks
from jaxdispatch.formats.tables import Row, Table, is_number

_DEMAND_TITLES = (
    "demand",
    "load",
    "pd",
    "pload",
    "powerdemand",
    "loaddemand",
    "systemload",
    "totalload",
    "actualtotalload",
    "totaldemand",
)
_MEASURES = [before + unit for before in ("", "in") for unit in ("mw", "kw", "gw", "mwh", "kwh", "gwh")] + [""]
_SERIES = {title + unit: "demand_mw" for title in _DEMAND_TITLES for unit in _MEASURES}
_SERIES |= dict.fromkeys(("reserve", "reserves", "reservemw"), "reserve_mw")


def series_of(title: str) -> str | None:
    return _SERIES.get(folded(title)[0])


def demand_columns(table: Table) -> tuple[dict[str, int], Periods]:
    """Bare numbers, in one column or one row, are the demand."""
    if len(table.rows) == 1 and all(map(is_number, cells := table.rows[0].cells)) and len(cells) > 1:
        if len(cells) == 2 and is_number(whole := table.delimiter.join(map(str, cells))):
            raise table.error(f"{whole!r} could be one number or two: write a header 'demand', and a row for each")
        table.turned_rows = [table.rows[0].number]
        table.rows = [Row(number, [cell]) for number, cell in enumerate(cells, 1)]
        table.converted.append("its row is read as a column")
    if table.rows and all(len(row.cells) == 1 and is_number(row.cells[0]) for row in table.rows):
        if table.text(table.rows[0], 0) == "0" and len(table.rows) > 1:
            table.converted.append("its first row is a demand of 0 MW, and not the header that pandas writes so")
        return {"demand_mw": 0}, in_order(table, {})

    def known(title: str) -> str | None:
        return time_role(title) or series_of(title)

    columns = laid_out_columns(
        table, known, ("period", "time", "demand_mw", "reserve_mw"), ("demand_mw",), other=left_out_remarks
    )
    periods = in_order(table, columns)
    table.rows = periods.rows
    return columns, periods


def read_series(table: Table, columns: dict[str, int], hours: float) -> dict[str, list[float]]:
    series = {}
    for name, column in columns.items():
        if table.header:
            table.refuse_scale(table.header, column)
        factor = to_mw(table, column, hours)
        series[name] = [scaled(table.number(row, column), factor) for row in table.rows]
    return series
