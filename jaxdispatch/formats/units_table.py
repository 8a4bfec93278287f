"""The table of units, and the table of their figures that change by period."""

import re
from typing import Any

from jaxdispatch.errors import likely
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.columns import COLUMNS, LABEL, MW_COLUMNS, POINT_COLUMNS, column_of
from jaxdispatch.formats.layout import laid_out_columns
from jaxdispatch.formats.measures import as_it_stands, measure_of, scaled, to_mega, to_mw
from jaxdispatch.formats.periods import Periods, in_order, time_role
from jaxdispatch.formats.remarks import filled_cells, has_figures, left_out_remarks, may_count
from jaxdispatch.formats.tables import REMARKS, Row, Table, is_number, name_matcher
from jaxdispatch.formats.terms import (
    Conventions,
    letter_numbered_terms,
    numbered_term,
    sort_terms,
    term_factor,
    with_mass,
)
from jaxdispatch.schema.case import MAX_UNITS, TERMS_BY_PERIOD, UNIT_KINDS

_FLAGS = {"true": True, "yes": True, "false": False, "no": False}
_REMARKS = (*REMARKS, "owner", "source", "fuel")
_RAMP, _BOTH_RAMPS = "ramp rate", re.compile(r"ramp(ing|updown)?(rate|limit)?s?([kmg]w)?")
_EMISSION_FACTOR = re.compile(r"(co2e?|nox|so2|carbon|emissions?)+(rate|factor|intensity)?")


def unit_columns(table: Table, required: tuple[str, ...]) -> dict[str, int]:
    def known(title: str) -> str | None:
        if title.casefold().startswith(LABEL.strip()):
            return LABEL + title[len(LABEL) - 1 :].strip()
        if _BOTH_RAMPS.fullmatch(bare := folded(title)[0]):
            return _RAMP
        if _EMISSION_FACTOR.fullmatch(bare) and re.search(r"/[kmg]wh$", folded(title)[1]):
            return "beta"
        return "f" if bare in ("f", "fi") else numbered_term(title) or column_of(title)

    columns = laid_out_columns(table, known, COLUMNS, required, "name", _other_column)
    if len(table.rows) > MAX_UNITS:
        raise table.error(f"there are {len(table.rows):,} units; the limit is {MAX_UNITS:,}")
    _free_the_type(table, columns)
    _free_words(table, columns)
    letter_numbered_terms(table, columns)
    return columns


def unit_names(table: Table, columns: dict[str, int]) -> list[str]:
    return [table.text(row, columns["name"]) if "name" in columns else f"G{n}" for n, row in enumerate(table.rows, 1)]


def read_units(
    table: Table, columns: dict[str, int], hours: float, emission_unit: str
) -> tuple[list[dict[str, Any]], Conventions]:
    """Each unit by its columns."""
    assert table.header
    for name, column in columns.items():
        if not name.startswith(LABEL):
            table.refuse_scale(table.header, column)
    _share_ramp(table, columns, hours)
    factors, conventions = sort_terms(table, columns, emission_unit)
    factors |= {name: _factor(table, name, column, hours) for name, column in columns.items() if name not in factors}
    if any(factors.get(name, 1) != 1 for name in ("p_min", "p_max")):
        _require_measures(table, columns)
        conventions = conventions._replace(is_in_mw=False)
    for row in table.rows if "name" in columns else ():
        if re.fullmatch(r"total|sum|(#|notes?:|source:) .*", table.text(row, columns["name"]).casefold()):
            raise table.error("this looks like a total or a comment, not a unit: remove the row, or rename it", row)
    units = [
        {"name": unit} | {name: _value(table, row, name, c, factors[name]) for name, c in columns.items()}
        for unit, row in zip(unit_names(table, columns), table.rows, strict=True)
    ]
    return units, conventions


def _require_measures(table: Table, columns: dict[str, int]) -> None:
    """Beside limits in kW or GW, whatever counts by the output must say in what."""
    for name, column in columns.items():
        counts_by_output = name in (
            *MW_COLUMNS,
            "b",
            "c",
            "cubic",
            "e",
            "beta",
            "gamma",
            "delta",
            "points",
            "emission_points",
        )
        if counts_by_output and "w" not in measure_of(table, column):
            message = "this could be for MW, or for the unit of the limits: write its unit in the header"
            raise table.error(message, table.header, column)


def _other_column(table: Table, column: int) -> str | None:
    """A label, unless it may be a figure, a switch or a misspelt field. Or a row's number beside the units' names."""
    assert table.header
    title, cells = table.text(table.header, column), [table.text(row, column) for row in table.rows]
    titles = [folded(str(cell))[0] for cell in table.header.cells]
    if column_of(title) == "name" and cells == [str(number) for number in range(1, len(cells) + 1)]:
        table.converted.append(f"its row numbers in {title!r} are left out")
        return ""
    if (
        column_of(title) == "name"
        and folded(title)[0] != "name"
        and (folded(title)[0] in ("plant", "id") or "name" in titles)
    ):
        return _as_label(table, title)
    could_name = table.is_turned or (titles[column] not in _REMARKS and not any(map(is_number, cells)))
    if column == 0 and could_name and "name" not in map(column_of, titles) and len(set(cells)) == len(cells):
        table.converted.append(f"{title[:40]!r} holds the units' names")
        return "name"
    filled = filled_cells(table, column)
    is_remark = folded(title)[0] in _REMARKS and not (filled and all(map(is_number, filled)))
    if not title or column_of(title) or not (is_remark or not (may_count(title, filled) or likely(title, COLUMNS))):
        return None
    return _as_label(table, title)


def _as_label(table: Table, title: str) -> str:
    table.converted.append(f"{title[:40]!r} is kept as a label")
    return LABEL + title


def _free_the_type(table: Table, columns: dict[str, int]) -> None:
    """A column "type" with words such as "coal" is a label. Beside stores or plants, it must be the kind."""
    assert table.header
    if "kind" in columns and folded(title := table.text(table.header, columns["kind"]))[0] == "type":
        kinds = {_kind(table.text(row, columns["kind"])) for row in table.rows}
        if not kinds <= {*UNIT_KINDS, None} and not columns.keys() & {"energy_mwh", "direct"}:
            columns[_as_label(table, title)] = columns.pop("kind")


def _free_words(table: Table, columns: dict[str, int]) -> None:
    """A ramp rate such as "fast" is a label, and so are words under "c1"."""
    assert table.header
    for name in [name for name in columns if name == _RAMP or numbered_term(name)]:
        cells = [cell for cell in filled_cells(table, columns[name]) if cell.casefold() != "n/a"]
        if cells and not has_figures(cells):
            label = _as_label(table, table.text(table.header, columns[name]))
            columns[label] = columns.pop(name)


def _share_ramp(table: Table, columns: dict[str, int], hours: float) -> None:
    """A single ramp rate holds in both directions."""
    assert table.header
    if (column := columns.pop(_RAMP, None)) is None:
        return
    for other in sorted(columns.keys() & {"ramp_up", "ramp_down"}):
        message = f"beside {other}, this could hold in one direction or in both: call it ramp_up or ramp_down"
        raise table.error(f"{message}, or remove one", table.header, column)
    is_bare = not measure_of(table, column)
    if is_bare and hours != 1:
        message = f"this could be MW an hour, or MW a period of {hours:g} h: write (MW/min), (MW/h) or (MW/period)"
        raise table.error(message, table.header, column)
    columns["ramp_up"] = columns["ramp_down"] = column
    measure = ", in MW an hour" * is_bare
    table.converted.append(f"{table.text(table.header, column)[:40]!r} is read as ramp_up and ramp_down{measure}")


def _kind(text: str) -> str | None:
    return re.sub(r"[\s+-]+", "_", text.lower()) or None


def _factor(table: Table, name: str, column: int, hours: float) -> float:
    if name.startswith(LABEL):
        return 1.0
    title = table.text(table.header, column) if table.header else name
    if name.startswith("ramp_") and hours != 1 and title != name and not measure_of(table, column):
        table.converted.append(f"{title[:40]!r} is read as MW a period")
    if name in MW_COLUMNS:
        return to_mw(table, column, hours, name.startswith("ramp_"))
    if name.endswith("_mwh") or name in ("q_min", "q_max"):
        return to_mega(table, column, "MWh" if name.endswith("_mwh") else "MVAr")
    return as_it_stands(table, column, name.startswith("v_"))


def _value(table: Table, row: Row, name: str, column: int, factor: float) -> Any:
    text = table.text(row, column)
    if name == "name" or name.startswith(LABEL):
        return text if name == "name" else text or None
    if name == "kind":
        return _kind(text)
    if name in POINT_COLUMNS:
        return _points(table, row, column, "hours off" if name == "start_costs" else "MW")
    if name == "must_run" and text.casefold() in _FLAGS:
        return _FLAGS[text.casefold()]
    if name == "prohibited_zones":
        return [[scaled(end, factor) for end in zone] for zone in _zones(table, row, column) or ()] or None
    number = table.optional_number(row, column)
    return number and scaled(number, factor)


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


def split_title(title: str) -> tuple[str, str]:
    """The unit and the figure of "Farm:p_max (kW)" or "Farm.p_max"."""
    bare = re.sub(r"\s*[(\[](?:[^()\[\]]|\([^()]*\))*[)\]]$", "", title)
    cut = max(bare.rfind(":"), bare.rfind("."))
    if ":" in bare and column_of(bare.rpartition(":")[2]):
        cut = bare.rfind(":")
    return bare[: max(cut, 0)], bare[cut + 1 :]


def profile_columns(table: Table, names: list[str]) -> tuple[dict[str, int], Periods]:
    """Those such as "Farm:p_max"."""
    unit_of = name_matcher(names)

    def known(title: str) -> str | None:
        name, field = split_title(title)
        return f"{unit_of(name)}:{column_of(field)}" if unit_of(name) and column_of(field) else time_role(title)

    columns = laid_out_columns(table, known, ["period", "UNIT:p_max"], (), other=left_out_remarks)
    if not any(name.startswith(" ") for name in columns):
        raise table.error("the column 'period' is missing", table.header)
    return columns, in_order(table, columns)


def profile_factors(table: Table, fields: dict[int, str], hours: float, conventions: Conventions) -> dict[int, float]:
    """For columns that each hold a figure of one unit by period."""
    assert table.header
    terms = [column for column, field in fields.items() if field in TERMS_BY_PERIOD]
    for column in fields:
        if not folded(split_title(table.text(table.header, column))[0])[1]:  # brackets in a unit's name state no scale
            table.refuse_scale(table.header, column)
    conventions = with_mass(conventions, table, terms)
    factors = {column: term_factor(table, column, fields[column], conventions) for column in terms}
    return factors | {c: _factor(table, field, c, hours) for c, field in fields.items() if c not in factors}


def add_profiles(
    table: Table,
    columns: dict[str, int],
    rows: list[Row],
    units: list[dict[str, Any]],
    hours: float,
    conventions: Conventions,
) -> None:
    """An empty lognormal_mu is night."""
    by_name = {unit["name"]: unit for unit in units}
    fields = {column: title.rpartition(":")[2] for title, column in columns.items()}
    factors = profile_factors(table, fields, hours, conventions)
    for title, column in columns.items():
        name, _, field = title.rpartition(":")
        if by_name[name].get(field) is not None:
            raise table.error(
                "this figure is also in the units table: leave its cell there empty", table.header, column
            )
        read = table.optional_number if field == "solar_lognormal_mu" else table.number
        values = (read(row, column) for row in rows)
        by_name[name][field] = [value and scaled(value, factors[column]) for value in values]
