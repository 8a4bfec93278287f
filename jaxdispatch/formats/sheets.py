"""A case from its tables: the sheets of a workbook, or the CSV files of a folder."""

import difflib
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxdispatch.errors import InputError, InputWarning, suggest
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.columns import COLUMNS, MW_COLUMNS, POINT_COLUMNS, column_of, nested
from jaxdispatch.formats.tables import Row, Table, is_number, is_period, name_matcher, read_csv, read_workbook
from jaxdispatch.kinds.network import live as network
from jaxdispatch.kinds.network.gencost import cost_titles
from jaxdispatch.kinds.validation import infer_kind, validate
from jaxdispatch.schema.case import FORMAT_VERSION, MAX_UNITS, Case

TABLES = ("case", "units", "demand", "losses", "profiles", *network.COLUMNS, "dclinecost")
_OTHER_NAMES = {"unit": "units", "generators": "units", "load": "demand", "loss": "losses", "b": "losses"}
_TEXT_FACTS, _NUMBER_FACTS = (
    ("name", "kind", "source", "note", "emission_unit"),
    ("format_version", "period_hours", "reserve_fraction", "reserve_mw", "base_mva"),
)
_FOREIGN_UNITS = r"kw|gw|kvar|%|deg|\u00b0|min|day|cent|\u00a2|^[km]\$|^[km]\u20ac|thousand|million|000|btu|gj"
_FLAGS = {"true": True, "yes": True, "false": False, "no": False}
_RESERVE_TITLES = ("reserve", "reserves", "reservemw")
_DEMAND_TITLES = ("demand", "demandmw", "load", "loadmw", "pd")


def read_tables(path: Path) -> Case:
    if path.is_dir():
        files = [
            f for f in sorted(path.iterdir()) if f.suffix.lower() in (".csv", ".tsv", ".txt") and f.name[0] not in ".~"
        ]
        found = [(role, read_csv(file)) for file in files if (role := _role(file.stem, file.name))]
    else:
        sheets = read_workbook(path, lambda title: _role(title, f"sheet {title!r}"))
        found = [(_role(title, title), table) for title, table in sheets.items()]
    tables: dict[str, Table] = {}
    for role, table in found:
        if tables.setdefault(role, table) is not table:
            raise InputError(f"both {tables[role].name} and {table.name} hold the {role}")
        table.marks_nearby = set().union(*(other.marks for _, other in found))
    if "units" not in tables:
        raise InputError("there is no 'units' table. `jaxdispatch cases deed5 --export PATH` writes an example")
    data = {"format_version": FORMAT_VERSION, "name": path.resolve().stem.strip()} | _facts(tables.get("case"))
    flat = _units(tables["units"], () if "profiles" in tables else ("p_min", "p_max"))
    names = [unit["name"] for unit in flat]
    if "profiles" in tables:
        _add_profiles(tables["profiles"], flat)
    data["units"] = [nested(unit) for unit in flat]
    if "demand" in tables:
        series = _demand(tables["demand"])
        for name in series.keys() & data.keys():
            raise tables["demand"].error(f"{name} is also in {tables['case'].name}")
        data |= series
    if "losses" in tables:
        data["loss"] = _losses(tables["losses"], names)
    if grid := {name: _network_table(tables[name], name) for name in network.COLUMNS if name in tables}:
        grid |= {"dclinecost": _cost_table(tables["dclinecost"])} if "dclinecost" in tables else {}
        data["network"] = grid | ({"base_mva": data.pop("base_mva")} if "base_mva" in data else {})
    elif "dclinecost" in tables:
        raise tables["dclinecost"].error("there is no network for these costs")
    elif "demand" not in tables:
        raise InputError("there is no 'demand' table")
    try:
        return validate({"kind": infer_kind(data)} | data)
    except InputError as error:
        raise _at_its_row(error, tables, names) from None


def _role(title: str, name: str) -> str:
    """Which table a file or sheet is; empty, with a warning, for one that is none."""
    role = _OTHER_NAMES.get(folded(title)[0], folded(title)[0])
    if role in TABLES:
        return role
    if difflib.get_close_matches(role, TABLES, cutoff=0.8):
        raise InputError(f"{name} is not a table of a case. {suggest(role, TABLES)}")
    warnings.warn(f"{name} is not read: a case's tables are {', '.join(TABLES)}", InputWarning, stacklevel=2)
    return ""


def _at_its_row(error: InputError, tables: dict[str, Table], names: list[str]) -> InputError:
    for name, row in zip(names, tables["units"].rows, strict=True):
        if str(error).startswith(f"unit {name!r}"):
            return tables["units"].error(str(error), row)
    if period := re.match(r"demand_mw, (?:period|hour) (\d+)", str(error)):
        return tables["demand"].error(str(error), tables["demand"].rows[int(period[1]) - 1])
    return error


def _facts(table: Table | None) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    if table is None:
        return facts
    columns = table.columns(
        lambda title: {"field": "field", "value": "value"}.get(folded(title)[0]), ("field", "value"), ("field", "value")
    )
    known = {folded(name)[0]: name for name in _TEXT_FACTS + _NUMBER_FACTS}
    for row in table.rows:
        title, column = table.text(row, columns["field"]), columns["value"]
        name = known.get(folded(title)[0])
        if name is None or name in facts:
            raise table.error(
                f"{title[:40]!r} is unknown or repeated. {suggest(title, known.values())}", row, columns["field"]
            )
        if name == "note":
            facts.setdefault("notes", []).append(table.text(row, column))
        elif name in _NUMBER_FACTS:
            if name == "period_hours" and folded(title)[1] not in ("", "h", "hours"):
                raise table.error("period_hours is in hours: a quarter of an hour is 0.25", row, columns["field"])
            if name == "reserve_mw" and folded(title)[1] not in ("", "mw"):
                raise table.error("reserve_mw is in MW", row, columns["field"])
            facts[name] = table.number(row, column)
        elif table.text(row, column) or name == "name":
            facts[name] = table.text(row, column).lower() if name == "kind" else table.text(row, column)
    return facts


def _units(table: Table, required: tuple[str, ...]) -> list[dict[str, Any]]:
    columns = table.columns(column_of, COLUMNS, required)
    if len(table.rows) > MAX_UNITS:
        raise table.error(f"there are {len(table.rows):,} units; the limit is {MAX_UNITS:,}")
    for name, column in columns.items():
        _check_stated_unit(table, name, column)
    for row in table.rows if "name" in columns else ():
        if re.fullmatch(r"total|sum|# .*", table.text(row, columns["name"]).casefold()):
            raise table.error("this looks like a total or a comment, not a unit: remove the row, or rename it", row)

    def value(row: Row, name: str, column: int) -> Any:
        if name == "name":
            return table.text(row, column)
        if name == "kind":
            return re.sub(r"[\s+-]+", "_", table.text(row, column).lower()) or None
        if name in POINT_COLUMNS:
            return _points(table, row, column, "hours off" if name == "start_costs" else "MW")
        if name == "must_run" and table.text(row, column).casefold() in _FLAGS:
            return _FLAGS[table.text(row, column).casefold()]
        return _zones(table, row, column) if name == "prohibited_zones" else table.optional_number(row, column)

    return [
        {"name": f"G{n}"} | {name: value(row, name, c) for name, c in columns.items()}
        for n, row in enumerate(table.rows, 1)
    ]


def _check_stated_unit(table: Table, name: str, column: int) -> None:
    """A unit in a header is not converted, so one that is not ours is refused."""
    assert table.header
    table.refuse_scale(table.header, column)
    unit = table.stated_unit(column)
    if name in MW_COLUMNS:
        table.require_mw(column)
    elif name.endswith("_mwh") and unit not in ("", "mwh"):
        raise table.error("a store's energy must be in MWh: convert this column", table.header, column)
    elif re.search(_FOREIGN_UNITS + r"|pu" * (not name.startswith("v_")), unit):
        raise table.error("figures must be in $, MW, hours and radians: convert this column", table.header, column)
    elif (name in ("a", "alpha") and "mw" in unit) or (name in ("c", "gamma") and unit and "mw" not in unit):
        raise table.error(
            "here 'a' is the constant term and 'c' multiplies P^2, as do alpha and gamma: swap them",
            table.header,
            column,
        )


def _zones(table: Table, row: Row, column: int) -> list[list[float]] | None:
    """As "30 to 40; 55 to 65", "30-40, 55-65" or "[30, 40] [55, 65]"."""
    text, zones = table.text(row, column)[:5000], []
    bracketed = "[" in text or "(" in text
    for part in re.findall(r"[^\[\]()]+" if bracketed else r"(?:[^;|,]|,(?! ))+", text):
        if not part.strip(" ,;|-\u2013"):
            continue
        for between in (r"to|\.\.|(?<=\d)\s*[-\u2013\u2212]", r";|,\s", ",")[: 3 if bracketed else 1]:
            if len(ends := re.split(between, part)) == 2:
                zones.append([table.parse(end.strip(), row, column) for end in ends])
                break
        else:
            raise table.error(f"write zones as '30 to 40; 55 to 65', not {text[:40]!r}", row, column)
    return zones or None


def _points(table: Table, row: Row, column: int, first: str) -> list[list[float]] | None:
    """As "20: 450; 60: 1300"."""
    text = table.text(row, column)
    pairs = [part.split(":") for part in text.split(";") if part.strip()]
    if any(len(pair) != 2 for pair in pairs):
        raise table.error(f"write points as '{first}: cost; {first}: cost', not {text[:40]!r}", row, column)
    return [[table.parse(figure.strip(), row, column) for figure in pair] for pair in pairs] or None


def _demand(table: Table) -> dict[str, list[float]]:
    """The demand, and the reserve if it has a column."""
    if table.rows and all(len(row.cells) == 1 and is_number(row.cells[0]) for row in table.rows):
        return {"demand_mw": [table.number(row, 0) for row in table.in_period_order(None)]}
    series = dict.fromkeys(_DEMAND_TITLES, "demand_mw") | dict.fromkeys(_RESERVE_TITLES, "reserve_mw")

    def known(title: str) -> str | None:
        return "period" if is_period(title) else series.get(folded(title)[0])

    columns = table.columns(known, ("period", "demand_mw", "reserve_mw"), ("demand_mw",))
    table.rows = table.in_period_order(columns.pop("period", None))
    for column in columns.values():
        table.require_mw(column)
    return {name: [table.number(row, column) for row in table.rows] for name, column in columns.items()}


def _losses(table: Table, names: list[str]) -> dict[str, Any]:
    """B with the units' names along both sides and the rows B0 and B00 below; or bare, in the order of the units."""
    unit_of, bare = name_matcher(names), [row for row in table.rows if any(map(is_number, row.cells))]
    if 0 < len(bare) <= len(names) and all(is_number(cell) or cell == "" for row in bare for cell in row.cells):
        return {"B": _unlabelled(table, bare, names, unit_of)}

    def known(title: str) -> str | None:
        return unit_of(title) or (" label" if folded(title)[0] in ("", "unit", "name", "b", "row") else None)

    columns = table.columns(known, names, names)
    if " label" not in columns:
        raise table.error("a column 'unit' must name each row", table.header)
    label, rows = columns.pop(" label"), dict[str, Row]()
    table.refuse_scale(table.header or table.rows[0], label)
    for row in table.rows:
        title = table.text(row, label)
        name = (
            unit_of(title)
            if unit_of(title) not in (None, *rows)
            else {"b0": " B0", "b00": " B00"}.get(folded(title)[0])
        )
        if name is None or name in rows:
            raise table.error(f"{title[:40]!r} is repeated, or is not a unit, B0 or B00", row, label)
        rows[name] = row
    for name in names:
        if name not in rows:
            raise table.error(f"the row of unit {name!r} is missing")
    values = {
        name: [table.number(row, columns[other]) for other in names] for name, row in rows.items() if name != " B00"
    }
    loss: dict[str, Any] = {"B": [values[name] for name in names], "B0": values.get(" B0")}
    if " B00" in rows:
        given = [value for c in columns.values() if (value := table.optional_number(rows[" B00"], c)) is not None]
        if len(given) != 1:
            raise table.error("B00 is one number", rows[" B00"])
        loss["B00"] = given[0]
    return loss


def _unlabelled(
    table: Table, rows: list[Row], names: list[str], unit_of: Callable[[str], str | None]
) -> list[list[float]]:
    """A matrix whose rows have no names. A header may stand above it only if it lists the units in their order."""
    for row in table.rows:
        if row not in rows:
            table.refuse_scale(row)
            titles = [unit_of(str(cell)) for cell in row.cells if cell != ""]
            if titles != names and (any(titles) or len(titles) == len(names) > 1):
                raise table.error(
                    "this header is not the units in their order: add a column 'unit' that names each row", row
                )
    filled = [[column for column, cell in enumerate(row.cells) if cell != ""] for row in rows]
    return [
        [table.number(row, c) for c in range(used[0], used[-1] + 1)] for row, used in zip(rows, filled, strict=True)
    ]


def _add_profiles(table: Table, units: list[dict[str, Any]]) -> None:
    """Figures that change by period, in columns such as "Farm:p_max". An empty lognormal_mu is night."""
    by_name = {unit["name"]: unit for unit in units}
    unit_of = name_matcher(list(by_name))

    def known(title: str) -> str | None:
        name, _, field = title.rpartition(":")
        if unit_of(name) and column_of(field):
            return f"{unit_of(name)}:{column_of(field)}"
        return "period" if is_period(title) else None

    columns = table.columns(known, ["period", "UNIT:p_max"], ("period",))
    rows = table.in_period_order(columns.pop("period"))
    for title, column in columns.items():
        name, _, field = title.rpartition(":")
        if by_name[name].get(field) is not None:
            raise table.error(
                "this figure is also in the units table: leave its cell there empty", table.header, column
            )
        if not folded(name)[1]:  # brackets in a unit's name state no unit of measure
            _check_stated_unit(table, field, column)
        read = table.optional_number if field == "solar_lognormal_mu" else table.number
        by_name[name][field] = [read(row, column) for row in rows]


def _network_table(table: Table, name: str) -> list[list[float]]:
    titles = network.COLUMNS[name]
    by_folded = {folded(title)[0]: title for title in titles}
    columns = table.columns(lambda title: by_folded.get(folded(title)[0]), titles, titles)
    return [[table.number(row, columns[title]) for title in titles] for row in table.rows]


def _cost_table(table: Table) -> list[list[float]]:
    """Rows of MATPOWER's `gencost`, whose last cells may be empty."""
    titles = cost_titles(max((len(row.cells) for row in table.rows), default=0))
    columns = table.columns(lambda title: folded(title)[0] if folded(title)[0] in titles else None, titles, titles[:4])
    places = [columns[title] for title in titles if title in columns]
    rows = []
    for row in table.rows:
        filled = max((count for count, column in enumerate(places, 1) if table.text(row, column)), default=0)
        rows.append([table.number(row, column) for column in places[:filled]])
    return rows
