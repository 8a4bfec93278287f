"""Reads a MATPOWER case that is already arrays: a .mat file, or a dict of PYPOWER or pandapower."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.formats.files import read_bytes
from jaxdispatch.formats.matpower import LABELS, REQUIRED, TABLES, MatpowerCase, Row, is_label
from jaxdispatch.schema.case import MAX_CELLS
from jaxdispatch.schema.tables import Branch, DcLine, Gen

# What a solver leaves in the case that it returns, and what pandapower's converter does.
_RESULTS = (
    "order", "et", "success", "iterations", "f", "x", "om", "mu", "raw", "var", "lin", "nln", "nle", "nli", "cost",
    "qdc", "nlc", "internal",
)  # fmt: skip
_VERSION_1_COLUMNS = {"gen": 10, "branch": 11}  # results follow them, where version 2 has limits


def is_struct(data: Mapping) -> bool:
    return "units" not in data and ("baseMVA" in data or "bus" in data)


def read_mat(path: Path) -> MatpowerCase:
    """A file with one case struct, or with the tables as variables of their own."""
    from scipy.io import loadmat

    content = read_bytes(path)
    if content.startswith(b"MATLAB 7.3"):
        raise InputError("this is a MATLAB 7.3 file, which is not read: save it again with the option -v7")
    try:
        variables = loadmat(io.BytesIO(content))
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise InputError(f"this is not a MATLAB file, or it is damaged ({str(error)[:100]})") from None
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    structs = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.size == 1 and "bus" in (value.dtype.names or ())
    }
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"this file holds several cases ({', '.join(structs)}): name the one to read mpc")
    if not structs:
        return read_struct(variables)
    struct = structs.get("mpc", next(iter(structs.values()))).flat[0]
    return read_struct({name: struct[name] for name in struct.dtype.names})


def read_struct(fields: Mapping) -> MatpowerCase:
    for name in REQUIRED:
        if name not in fields:
            raise InputError(f"there is no {name}: this is not a MATPOWER case")
    ignored = (*_RESULTS, *["userfcn"] * ("dcline" in fields), "branch_g")  # toggle_dcline leaves a userfcn
    for name, value in fields.items():
        known = name in ("version", "baseMVA", *TABLES, *ignored) or is_label(str(name))
        if not known and not _is_empty(value):
            raise InputError(f"the field {name!r} is not applied: remove it, if it does not matter")
    base = _matrix("baseMVA", fields["baseMVA"])
    if base.size != 1:
        raise InputError("baseMVA must be one number")
    tables = {name: _matrix(name, fields[name]) for name in TABLES if name in fields and not _is_empty(fields[name])}
    for name in REQUIRED[1:]:
        if name not in tables:
            raise InputError(f"the table {name} is empty")
    if _version(fields, tables) == "1":
        tables |= {name: tables[name][:, :width] for name, width in _VERSION_1_COLUMNS.items()}
    if "internal" in fields:
        _restore_pandapowers_limits(tables["gen"], tables["branch"])
    rows = {
        name: [Row(values, f"{name} row {number}") for number, values in enumerate(table.tolist(), 1)]
        for name, table in tables.items()
    }
    texts = {name: _texts(fields[name]) for name in LABELS if not _is_empty(fields.get(name))}
    return MatpowerCase(base.item(), rows, texts, _of_pandapower(fields, tables))


def _restore_pandapowers_limits(gen: np.ndarray, branch: np.ndarray) -> None:
    """It widens each limit by 1e-10, which would let a fixed reactive power hold a voltage. A NaN rating is none."""
    if gen.shape[1] > Gen.Qmin and branch.shape[1] > Branch.rateC:
        limits, ratings = gen[:, Gen.Qmax : Gen.Qmin + 1], branch[:, Branch.rateA : Branch.rateC + 1]
        is_fixed = np.isclose(limits[:, 0], limits[:, 1], rtol=0, atol=1e-9)
        limits[is_fixed] = limits[is_fixed].mean(1, keepdims=True)
        ratings[np.isnan(ratings)] = 0


def _of_pandapower(fields: Mapping, tables: dict[str, np.ndarray]) -> dict[str, object]:
    """Its branches have a conductance, and their ratings are of the current. Its exports alone have `internal`."""
    is_export, found = "internal" in fields, dict[str, object]()
    if is_export and "dcline" in tables and tables["dcline"].shape[1] < len(DcLine):
        raise InputError("pandapower's export has lost the ends of its dcline: pass the network itself, or its JSON")
    if is_export and tables["branch"][:, Branch.rateA].any():
        found["rates_current"] = True
    if not _is_empty(fields.get("branch_g")):
        conductance = _matrix("branch_g", fields["branch_g"]).ravel()
        if is_export and len(conductance) > len(tables["branch"]):  # it has those that are out of service too
            try:
                is_kept = fields["internal"]["branch_is"]
                conductance = conductance[np.ravel(is_kept.item() if is_kept.size == 1 else is_kept).astype(bool)]
            except (LookupError, TypeError, ValueError, AttributeError):
                raise InputError("branch_g is longer than branch, and internal.branch_is does not say why") from None
        found["branch_g"] = conductance.tolist()
    return found


def _texts(value: Any) -> list[list[str]]:
    """The rows of a list, or of a cell array, in which SciPy wraps each text in an array."""
    rows = value if isinstance(value, list | tuple) else np.atleast_1d(value)
    return [["".join(map(str, np.ravel(cell))) for cell in np.ravel(np.asarray(row, object))] or [""] for row in rows]


def _is_empty(value: object) -> bool:
    return value is None or (isinstance(value, list | tuple | dict) and not value) or 0 in getattr(value, "shape", ())


def _matrix(name: str, value: Any) -> np.ndarray:
    try:
        matrix = np.atleast_2d(value)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if matrix.dtype.kind == "c" and not matrix.imag.any():
        matrix = matrix.real
    if matrix.ndim != 2 or matrix.dtype.kind not in "iuf" or matrix.size > MAX_CELLS:
        raise InputError(f"{name} must be a matrix of real numbers, with at most {MAX_CELLS:,} cells")
    return matrix.astype(float)


def _version(fields: Mapping, tables: dict[str, np.ndarray]) -> str:
    """MATPOWER takes a case that states none for version 1 if `gen` is narrow; no version 1 branch has 13 columns."""
    if "version" not in fields:
        return "1" if tables["gen"].shape[1] < 21 and tables["branch"].shape[1] != 13 else "2"
    version = "".join(map(str, np.ravel(fields["version"]))).removesuffix(".0")
    if version not in ("1", "2"):
        raise InputError(f"version is {version[:20]!r}, but only '1' and '2' are read")
    return version
