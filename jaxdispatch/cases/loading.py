"""Finds a case by name or path, and reads it with the reader for its format."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxdispatch.cases.files import read_json, read_text, user_path
from jaxdispatch.cases.matpower import parse_matpower
from jaxdispatch.cases.schema import FORMAT_VERSION, Case
from jaxdispatch.cases.sheets import read_tables
from jaxdispatch.cases.validation import validate
from jaxdispatch.errors import InputError, located, suggest

CaseLike = Case | Mapping[str, Any] | str | os.PathLike[str]
_BUNDLED = Path(__file__).parent / "bundled"


def bundled_cases() -> list[str]:
    """The names of the cases that come with the package."""
    names = [path.stem for path in _BUNDLED.glob("*.json")]
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(6), name))


def load_case(case: CaseLike) -> Case:
    """A validated case from a bundled name, a path (.json, .m, .xlsx, or a folder of CSV files) or a dict.

    A bundled name wins over a file of the same name: write "./deed10" for the file.
    """
    if isinstance(case, Case):
        return validate(case, warn=False)
    if isinstance(case, Mapping):
        return _from_data(case, Path())
    if not isinstance(case, str | os.PathLike):
        raise InputError(f"a case is a bundled name, a path, a dict or a Case, not {type(case).__name__}")
    path = _BUNDLED / f"{case}.json" if case in bundled_cases() else user_path(case)
    if not os.path.exists(path) or not str(case):
        raise InputError(f"{str(case)!r} is neither a file nor a bundled case. {suggest(path.stem, bundled_cases())}")
    with located(path):
        return _read(path)


def _read(path: Path) -> Case:
    if path.is_dir() or path.suffix.lower() in (".xlsx", ".xlsm"):
        return read_tables(path)
    if path.suffix.lower() in (".csv", ".tsv", ".xls", ".ods", ".mat"):
        raise InputError("a case is a .json, .m or .xlsx file, or a folder that holds units.csv and demand.csv")
    if path.suffix.lower() == ".m":
        parsed = parse_matpower(read_text(path))
        head = {"format_version": FORMAT_VERSION, "name": path.stem.strip(), "kind": "network"}
        return validate(head | {"units": parsed.units(), "network": parsed.network()})
    data = read_json(path)
    return _from_data({"name": path.stem.strip()} | data if isinstance(data, dict) else data, path.parent)


def _from_data(data: Any, folder: Path) -> Case:
    if isinstance(data, Mapping) and isinstance(data.get("network"), str | os.PathLike):
        if "\0" in str(data["network"]):
            raise InputError("network: this is not the name of a file")
        with located(f"network {data['network']}"):
            data = {**data, "network": parse_matpower(read_text(folder / data["network"])).network()}
    return validate(data)
