"""A case from its tables: the sheets of a workbook, or the CSV files of a folder."""

import difflib
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxdispatch.errors import InputError, InputWarning, suggest
from jaxdispatch.formats.bus_loads import bus_columns, read_bus_loads
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.columns import nested
from jaxdispatch.formats.demand import demand_columns, read_series
from jaxdispatch.formats.generator_rows import warn_of_unapplied_cells
from jaxdispatch.formats.measures import to_mw
from jaxdispatch.formats.periods import Periods, require_hours, require_same_start
from jaxdispatch.formats.tables import Row, Table, is_number, name_matcher, read_csv, read_workbook, tell_conversions
from jaxdispatch.formats.units_table import add_profiles, profile_columns, read_units, unit_columns, unit_names
from jaxdispatch.formats.validation import validate
from jaxdispatch.schema import tables as network
from jaxdispatch.schema.case import FORMAT_VERSION, Case
from jaxdispatch.schema.consistency import check_size
from jaxdispatch.schema.demand import BUS_LOADS
from jaxdispatch.schema.fields import infer_kind
from jaxdispatch.schema.gencost import cost_titles

TABLES = ("case", "units", "demand", "losses", "profiles", *network.COLUMNS, "dclinecost", *BUS_LOADS)
_OTHER_NAMES = {"unit": "units", "generators": "units", "load": "demand", "loss": "losses", "b": "losses"}
_OTHER_NAMES |= {
    f"bus{word}{measure}": f"bus_demand_{measure or 'mw'}"
    for word in ("demand", "load", "loads")
    for measure in ("", "mw", "mvar")
}
_TEXT_FACTS = ("name", "kind", "source", "note", "emission_unit")
_NETWORK_FACTS = ("base_mva", "rates_current")
_NUMBER_FACTS = ("format_version", "period_hours", "reserve_fraction", "reserve_mw", "demand_mw", *_NETWORK_FACTS)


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
    data: dict[str, Any] = {"format_version": FORMAT_VERSION, "name": path.resolve().stem.strip()} | _facts(
        tables.get("case")
    )
    data |= _units_and_demand(tables, data)
    names = [unit["name"] for unit in data["units"]]
    if "losses" in tables:
        data["loss"] = _losses(tables["losses"], names)
    if grid := {name: _network_table(tables[name], name) for name in network.COLUMNS if name in tables}:
        grid |= {"dclinecost": _cost_table(tables["dclinecost"])} if "dclinecost" in tables else {}
        conductances = [row.pop() for row in grid.get("branch", ()) if len(row) > len(network.Branch)]
        data["network"] = grid | {name: data.pop(name) for name in _NETWORK_FACTS if name in data}
        data["network"]["branch_g"] = conductances
    elif "dclinecost" in tables:
        raise tables["dclinecost"].error("there is no network for these costs")
    elif "demand_mw" not in data:
        raise InputError("there is no 'demand' table")
    tell_conversions(*tables.values())
    try:
        case = validate({"kind": infer_kind(data)} | data)
    except InputError as error:
        raise _at_its_row(error, tables, names) from None
    if "gen" in tables:
        warn_of_unapplied_cells(case, tables["gen"])
    return case


def _units_and_demand(tables: dict[str, Table], facts: dict[str, Any]) -> dict[str, Any]:
    """The length of a period comes first, since ramps and energies are converted by it."""
    data: dict[str, Any] = {}
    timed: dict[str, tuple[dict[str, int], Periods]] = {}
    if "demand" in tables:
        timed["demand"] = demand_columns(tables["demand"])
    for role in (role for role in BUS_LOADS if role in tables):
        if "bus" not in tables:
            raise tables[role].error("there is no network for these loads")
        timed[role] = bus_columns(tables[role])
        check_size(len(timed[role][1].rows), len(tables["bus"].rows) - 1)
    columns = unit_columns(tables["units"], () if "profiles" in tables else ("p_min", "p_max"))
    if "profiles" in tables:
        timed["profiles"] = profile_columns(tables["profiles"], unit_names(tables["units"], columns))
    stated = [(facts["period_hours"], tables["case"].name)] if "period_hours" in facts else []
    stated += [(periods.hours, tables[role].name) for role, (_, periods) in timed.items() if periods.hours]
    hours, source = stated[0] if stated else (1.0, "")
    for role, (_, periods) in timed.items():
        require_hours(tables[role], periods, hours, source)
        require_same_start(tables[role], periods, next(iter(timed.values()))[1])
    units, conventions = read_units(tables["units"], columns, hours, facts.get("emission_unit", ""))
    if conventions.mass and "emission_unit" not in facts:
        data["emission_unit"] = conventions.mass
    if "losses" in tables and "p_max" in columns and to_mw(tables["units"], columns["p_max"], hours) != 1:
        raise tables["losses"].error("B could be for MW, or for the unit of the limits: give the limits in MW")
    if "profiles" in tables:
        add_profiles(tables["profiles"], timed["profiles"][0], timed["profiles"][1].rows, units, hours, conventions)
    for role in (role for role in BUS_LOADS if role in tables):
        data[role] = read_bus_loads(tables[role], timed[role][0], timed[role][1].rows, role, hours)
    if "demand" in tables:
        data |= read_series(tables["demand"], timed["demand"][0], hours)
        for name in data.keys() & facts.keys():
            raise tables["demand"].error(f"{name} is also in {tables['case'].name}")
    return data | {"units": list(map(nested, units))} | ({} if hours == 1 else {"period_hours": hours})


def _role(title: str, name: str) -> str:
    """Which table a file or sheet is; empty, with a warning, for one that is none."""
    role, measure = folded(title)
    role = _OTHER_NAMES.get(role + measure * (measure == "mvar"), _OTHER_NAMES.get(role, role))
    if role in BUS_LOADS and measure not in ("", "mw", "mvar"):
        raise InputError(f"{name}: a unit in a table's name is not applied. Write it in each header")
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
    if (period := re.match(r"demand_mw, (?:period|hour) (\d+)", str(error))) and "demand" in tables:
        return tables["demand"].error(str(error), tables["demand"].rows[int(period[1]) - 1])
    return error


def _facts(table: Table | None) -> dict[str, object]:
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
            if name.endswith("_mw") and folded(title)[1] not in ("", "mw"):
                raise table.error(f"{name} is in MW", row, columns["field"])
            facts[name] = table.number(row, column)
        elif table.text(row, column) or name == "name":
            facts[name] = table.text(row, column).lower() if name == "kind" else table.text(row, column)
    return facts


def _losses(table: Table, names: list[str]) -> dict[str, object]:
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
    loss: dict[str, object] = {"B": [values[name] for name in names], "B0": values.get(" B0")}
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


def _network_table(table: Table, name: str) -> list[list[float]]:
    """A branch's row may end with its conductance."""
    titles = network.COLUMNS[name]
    by_folded = {folded(title)[0]: title for title in titles + ["g"] * (name == "branch")}
    if name == "gen" and len(table.rows) == 1 and not any(map(is_number, table.rows[0].cells)):
        return []  # the units need no generators
    columns = table.columns(lambda title: by_folded.get(folded(title)[0]), titles, titles)
    return [
        [table.number(row, columns[title]) for title in by_folded.values() if title in columns] for row in table.rows
    ]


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
