"""Writes a case as JSON, a workbook or a folder of CSV files. Reading any of them back gives the same case."""

import csv
import json
import os
from pathlib import Path

from jaxdispatch.errors import InputError
from jaxdispatch.formats.cells import as_text_cell
from jaxdispatch.formats.columns import COLUMNS, POINT_COLUMNS, flattened
from jaxdispatch.formats.files import user_path
from jaxdispatch.formats.loading import CaseLike, load_case
from jaxdispatch.schema import tables as network
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import BUS_LOADS
from jaxdispatch.schema.gencost import cost_titles


def save_case(case: CaseLike, path: str | os.PathLike[str]) -> None:
    """Write a .json file, an .xlsx workbook, or for a path without a suffix a folder of CSV files. Never overwrites."""
    case, path = load_case(case), user_path(path)
    writer = {".json": _write_json, ".xlsx": _write_workbook, "": _write_folder}.get(
        "" if os.path.isdir(path) else path.suffix.lower()
    )
    if writer is None:
        raise InputError(f"{path}: a case is written as .json, as .xlsx, or as a folder of CSV files (no suffix)")
    try:
        if path.exists() and not (path.is_dir() and not any(path.iterdir())):
            raise InputError(f"{path} already exists, and is not overwritten")
        path.parent.mkdir(parents=True, exist_ok=True)
        writer(case, path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None


def _write_json(case: Case, path: Path) -> None:
    def text(value: object, indent: str) -> str:
        """One line for each unit and for each row of a table."""
        if isinstance(value, dict) and len(indent) < 2:
            lines = (f"{indent} {json.dumps(key)}: {text(item, indent + ' ')}" for key, item in value.items())
            return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
        if isinstance(value, list) and value and isinstance(value[0], list | dict):
            return (
                "[\n"
                + ",\n".join(f"{indent} {json.dumps(item, ensure_ascii=False)}" for item in value)
                + f"\n{indent}]"
            )
        return json.dumps(value, ensure_ascii=False)

    path.write_text(text(case.to_dict(), "") + "\n", encoding="utf-8")


def _by_period(series: dict[str, list]) -> list[list]:
    return [["period", *series], *([t, *row] for t, row in enumerate(zip(*series.values(), strict=True), 1))]


def _tables(case: Case) -> dict[str, list[list]]:
    data = case.to_dict()
    units, names = [flattened(unit) for unit in data.pop("units")], case.unit_names
    demand, loss, grid, notes = (data.pop(name, None) for name in ("demand_mw", "loss", "network", "notes"))
    series, by_bus = {"demand_mw": demand}, {name: data.pop(name) for name in BUS_LOADS if name in data}
    if isinstance(data.get("reserve_mw"), list):
        series["reserve_mw"] = data.pop("reserve_mw")
    facts: list[list] = [
        ["field", "value"],
        *map(list, data.items()),
        *(["note", note] for note in notes or ()),
    ]
    profiles: dict[str, list] = {}
    for unit in units:
        if zones := unit.get("prohibited_zones"):
            unit["prohibited_zones"] = "; ".join(f"{low!r} to {high!r}" for low, high in zones)
        if "must_run" in unit:
            unit["must_run"] = int(unit["must_run"])
        for name in unit.keys() & POINT_COLUMNS:
            unit[name] = "; ".join(f"{power!r}: {rate!r}" for power, rate in unit[name])
        profiles |= {f"{unit['name']}:{name}": unit.pop(name) for name in list(unit) if isinstance(unit[name], list)}
    header = [name for name in COLUMNS if any(name in unit for unit in units)]
    header += dict.fromkeys(name for unit in units for name in unit if name not in COLUMNS)
    tables: dict[str, list[list]] = {"units": [header, *([unit.get(name) for name in header] for unit in units)]}
    if demand:
        tables["demand"] = _by_period(series)
    if loss:
        tables["losses"] = [["unit", *names], *([name, *row] for name, row in zip(names, loss["B"], strict=True))]
        tables["losses"] += [["B0", *loss["B0"]]] if "B0" in loss else []
        tables["losses"] += [["B00", loss["B00"], *[None] * (len(names) - 1)]] if "B00" in loss else []
    if profiles:
        tables["profiles"] = _by_period(profiles)
    if grid:
        facts.append(["base_mva", grid["base_mva"]])
        tables |= {name: [titles, *grid[name]] for name, titles in network.COLUMNS.items() if name in grid}
        facts += [["rates_current", 1]] * ("rates_current" in grid)
        if "branch_g" in grid:
            cells = zip(tables["branch"], ["g", *grid["branch_g"]], strict=True)
            tables["branch"] = [[*row, conductance] for row, conductance in cells]
        buses = [f"bus {row[network.Bus.bus_i]:.0f}" for row in grid["bus"]]
        for name, loads in by_bus.items():
            tables[name] = [["period", *buses], *([period, *row] for period, row in enumerate(loads, 1))]
        if costs := grid.get("dclinecost"):
            width = max(map(len, costs))
            tables["dclinecost"] = [cost_titles(width), *(row + [None] * (width - len(row)) for row in costs)]
    return tables | {"case": facts}


def _write_folder(case: Case, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for name, rows in _tables(case).items():
        with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(
                [as_text_cell(c) if isinstance(c, str) else c for c in row] for row in rows
            )


def _write_workbook(case: Case, path: Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in _tables(case).items():
        sheet = book.create_sheet(name)
        for r, row in enumerate(rows, 1):
            for c, value in enumerate(row, 1):
                if isinstance(value, str) and ILLEGAL_CHARACTERS_RE.search(value):
                    raise InputError(f"a workbook cannot hold the control character in {value[:40]!r}")
                if value is not None:
                    # Stating the type keeps "=1+1" text, and a number's seventeenth digit, which openpyxl would drop.
                    sheet.cell(r, c, str(value)).data_type = "s" if isinstance(value, str) else "n"
        for cell in sheet[1]:
            cell.font = Font(bold=True)
            sheet.column_dimensions[cell.column_letter].width = max(len(cell.value) + 3, 18 if name == "case" else 11)
        sheet.freeze_panes = "B2"
    book.save(path)
