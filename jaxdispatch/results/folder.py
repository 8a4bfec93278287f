"""The folder of a result. Reading one runs nobody's code."""

import csv
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.results.result import ResultData, objective_names
from jaxdispatch.results.storage import read_arrays, read_json, reading, write_arrays, write_json
from jaxdispatch.results.tables import write_columns
from jaxdispatch.schema.case import Case

_SUMMARY_KEYS = {"command", "repeat", "complete", "algorithm", "runs", "seed", "precision", "device", "versions"}
_SUMMARY_KEYS |= {"evaluations", "compile_seconds", "search_seconds", "settings", "status", "rows"}
Loaded = TypeVar("Loaded", bound=ResultData)


def write_result(result: ResultData, folder: Path, write_page: Callable[[ResultData, Path], None]) -> None:
    """summary.json goes first and comes back last, so that a folder that has one is whole."""
    chosen = ["chosen.csv"] * ("goal" in result.summary)
    ends = [f"best_{name}.csv" for name in result.objective_names]
    for name in ("summary.json", "compromise.csv", "prices.csv", *chosen, *ends):
        (folder / name).unlink(missing_ok=True)
    write_columns(folder / "fronts.csv", result.columns())
    write_arrays(folder / "solutions.npz", result.solutions)
    write_arrays(folder / "history.npz", result.history)
    for name, solution in result.highlights().items():
        solution.save(folder / f"{name}.csv")
    write_prices(result, folder)
    write_page(result, folder / "report.html")
    write_summary(folder, result.case, result.summary)


def write_prices(result: ResultData, folder: Path) -> None:
    if result.reported_prices:
        write_columns(folder / "prices.csv", result.reported_prices.columns())


def write_summary(folder: Path, case: Case | None, summary: Mapping[str, object]) -> None:
    write_json(folder / "summary.json", {**summary, "case": case and case.to_dict()})


def read_summary(folder: Path, command: str) -> tuple[Case | None, dict[str, Any]]:
    path = folder / "summary.json"
    if not path.exists():
        if (folder / "runs").is_dir() and (folder / "work.json").exists():
            raise InputError(f"{folder} holds a study: its results are under runs/, and its command draws it again")
        unfinished = " Its work is unfinished: repeat the command." if (folder / "work.json").exists() else ""
        raise InputError(f"{folder} is not a result folder: it has no summary.json.{unfinished}")
    summary = read_json(path)
    with reading(path):
        if missing := _SUMMARY_KEYS - set(summary):
            raise KeyError(min(missing))
        if summary["command"] != command:
            raise InputError(f"{folder} holds the result of {summary['command']}, not of {command}")
        case = summary.pop("case")
        return None if case is None and "problem" in summary else Case.model_validate(case), summary


def read_result(folder: Path, build: type[Loaded]) -> Loaded:
    case, summary = read_summary(folder, "solve")
    names = ["run", *objective_names(case, summary), "violation"]
    with reading(folder / "fronts.csv"), (folder / "fronts.csv").open(newline="", encoding="utf-8-sig") as file:
        table = np.array([[row[name] for name in names] for row in csv.DictReader(file)], float)
        if len(table) != summary["rows"]:
            raise ValueError(f"it has {len(table)} rows, not {summary['rows']}")
        # Rows go with solutions.npz by their place, and `solve` writes them by run and then by cost.
        if (np.lexsort((table[:, 1], table[:, 0])) != np.arange(len(table))).any():
            raise ValueError(f"its rows were re-sorted; sort them by run and then by {names[1]}")
    solutions = read_arrays(folder / "solutions.npz")
    with reading(folder / "solutions.npz"):
        shape = solutions["power_mw" if case else "x"].shape
        if shape[0] != len(table) or (case and shape[1:] != (case.periods, len(case.units))):
            raise ValueError("it does not match fronts.csv")
    history = read_arrays(folder / "history.npz")
    return build(case, summary, table[:, 0].astype(int), table[:, 1:-1], table[:, -1], solutions, history)
