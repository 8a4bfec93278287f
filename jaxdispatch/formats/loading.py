"""Finds a case by name or path, and reads it with the reader for its format."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxdispatch.errors import InputError, located, suggest
from jaxdispatch.formats.files import read_json, read_text, user_path
from jaxdispatch.formats.matpower import MatpowerCase
from jaxdispatch.formats.mfile import parse_matpower
from jaxdispatch.formats.pandapower_net import is_pandapower, read_pandapower
from jaxdispatch.formats.pglib_uc import is_pglib_uc, read_pglib_uc
from jaxdispatch.formats.sheets import read_tables
from jaxdispatch.formats.structs import is_struct, read_mat, read_struct
from jaxdispatch.formats.validation import validate
from jaxdispatch.schema.case import Case

CaseLike = Case | Mapping[str, Any] | str | os.PathLike[str]
_BUNDLED = Path(__file__).parent / "bundled"


def bundled_cases() -> list[str]:
    """The names of the cases that come with the package."""
    names = [path.stem for path in _BUNDLED.glob("*.json")]
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(6), name))


def load_case(case: CaseLike) -> Case:
    """A validated case from a bundled name, a path (.json, .m, .mat, .xlsx, or a folder of CSV files) or a dict.

    The dict may be a PYPOWER case or a pandapower network. A bundled name wins over a file of the same name: write
    "./deed10" for the file.
    """
    if isinstance(case, Case):
        return validate(case, warn=False)
    if isinstance(case, Mapping):
        return _from_data(case, Path())
    if not isinstance(case, str | os.PathLike):
        raise InputError(f"a case is a bundled name, a path, a dict or a Case, not {type(case).__name__}")
    if case in bundled_cases():  # its notes say what a warning would
        return _from_data(read_json(_BUNDLED / f"{case}.json"), _BUNDLED, warn=False)
    path = user_path(case)
    if not os.path.exists(path) or not str(case):
        raise InputError(f"{str(case)!r} is neither a file nor a bundled case. {suggest(path.stem, bundled_cases())}")
    with located(path):
        return _read(path)


def _read(path: Path) -> Case:
    if path.is_dir() or path.suffix.lower() in (".xlsx", ".xlsm"):
        return read_tables(path)
    if path.suffix.lower() in (".csv", ".tsv", ".xls", ".ods"):
        raise InputError("a case is a .json, .m, .mat or .xlsx file, or a folder that holds units.csv and demand.csv")
    if path.suffix.lower() in (".m", ".mat") and (source := _read_network(path)):
        return validate(source.case(path.stem.strip()))
    return _from_data(read_json(path), path.parent, path.stem.strip())


def network_case(given: CaseLike, with_units: bool) -> dict[str, Any]:
    """The fields of a case that has a network. A MATPOWER case is not yet checked, and needs costs only for units."""
    if isinstance(given, Mapping) and "base_mva" in given:
        return {"network": given}
    if isinstance(given, Mapping):
        source = _of_another_tool(given)
    elif isinstance(given, str | os.PathLike) and Path(given).suffix.lower() in (".m", ".mat", ".json"):
        with located(given):
            source = _read_network(user_path(given))
    else:
        source = None
    if source:
        return source.case("case") if with_units else {"network": source.network()}
    if (case := load_case(given)).network:
        return case.to_dict()
    raise InputError(f"{case.name!r} is a {case.kind} case, which has none")


def _read_network(path: Path) -> MatpowerCase | None:
    """None for a JSON file that holds something else."""
    if path.suffix.lower() == ".json":
        return _of_another_tool(read_json(path))
    return read_mat(path) if path.suffix.lower() == ".mat" else parse_matpower(read_text(path))


def _of_another_tool(data: object) -> MatpowerCase | None:
    if not isinstance(data, Mapping):
        return None
    if is_pandapower(data):
        return read_pandapower(data)
    return read_struct(data) if is_struct(data) else None


def _from_data(data: Any, folder: Path, name: str = "case", warn: bool = True) -> Case:
    if not isinstance(data, Mapping):
        return validate(data)
    if source := _of_another_tool(data):
        return validate(source.case(name))
    if is_pglib_uc(data):
        return validate(read_pglib_uc(data, name))
    data, network = {"name": name, **data}, data.get("network")
    if isinstance(network, str | os.PathLike):
        if "\0" in str(network):
            raise InputError("network: this is not the name of a file")
        with located(f"network {network}"):
            if (source := _read_network(folder / network)) is None:
                raise InputError("this is not a network of MATPOWER or pandapower")
            data["network"] = source.network()
    elif isinstance(network, Mapping) and ("baseMVA" in network or is_pandapower(network)):
        with located("network"):
            data["network"] = (read_pandapower if is_pandapower(network) else read_struct)(network).network()
    return validate(data, warn)
