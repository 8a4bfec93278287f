"""`compare`: the table of IGD and hypervolume, with rank-sum marks, that papers in this field print."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdispatch.analysis.fronts import common_scale, front_rows
from jaxdispatch.analysis.scores import rank_sum_mark, scaled_hypervolume, scaled_igd
from jaxdispatch.cases.cells import folded
from jaxdispatch.cases.files import read_json, user_path
from jaxdispatch.cases.tables import read_csv
from jaxdispatch.errors import InputError, located
from jaxdispatch.reports.result import Result, load_result


def compare(results: Sequence[Result | str | os.PathLike[str]], reference: Any = None) -> list[dict[str, Any]]:
    """One row for each result, given as itself or as its folder.

    `reference` is a front, as an array or a path; by default it is the non-dominated union of all the runs. All
    objectives are scaled by the range of the reference and all the fronts together. A mark is "+" where the first
    result is significantly better than the row's (rank-sum test, 0.05), "-" where it is worse, and else "=".
    """
    if isinstance(results, str | os.PathLike | Result) or not results:
        raise InputError("compare needs a list of results")
    loaded = [result if isinstance(result, Result) else load_result(result) for result in results]
    labels = _labels(results, loaded)
    for label, result in zip(labels, loaded, strict=True):
        if not result.summary["complete"]:
            raise InputError(f"{label} was interrupted: repeat its command to finish it")
        if _problem(result) != _problem(loaded[0]):
            raise InputError(
                f"{labels[0]} ({loaded[0].case.name}) and {label} ({result.case.name}) are results of different cases: "
                "their figures, demand scale or expectations differ"
            )
    if not any(result.feasible for result in loaded):
        raise InputError("none of these results has a feasible schedule")
    fronts = [result.fronts for result in loaded]
    union = np.concatenate([front for own in fronts for front in own])
    reference = union[front_rows(union)] if reference is None else _reference(reference, loaded[0])
    low, span = common_scale([reference, union])
    igds = [np.array([scaled_igd(front, reference, span) for front in own]) for own in fronts]
    volumes = [np.array([scaled_hypervolume(front, low, span) for front in own]) for own in fronts]
    rows = []
    for number, (label, result, igd, volume) in enumerate(zip(labels, loaded, igds, volumes, strict=True)):
        row = {"result": label, "algorithm": result.summary["algorithm"], "runs": len(igd)}
        row |= {"feasible_runs": int(np.isfinite(igd).sum()), "evaluations": result.summary["evaluations"]}
        for name, values, mark in (
            ("igd", igd[np.isfinite(igd)], rank_sum_mark(igds[0], igd)),
            ("hypervolume", volume, rank_sum_mark(-volumes[0], -volume)),
        ):
            row[f"{name}_mean"] = float(values.mean()) if len(values) else np.nan
            row[f"{name}_std"] = float(values.std(ddof=1)) if len(values) > 1 else np.nan
            row[f"{name}_mark"] = mark if number else ""
        rows.append(row | {"best_cost": result.best_cost().cost if result.feasible else np.nan})
    return rows


def _labels(given: Sequence[Any], loaded: list[Result]) -> list[str]:
    names = [
        r.summary["algorithm"] if isinstance(g, Result) else Path(g).resolve().name
        for g, r in zip(given, loaded, strict=True)
    ]
    return [f"{name} ({number})" if names.count(name) > 1 else name for number, name in enumerate(names, 1)]


def _problem(result: Result) -> tuple:
    figures = result.case.model_dump(exclude={"name", "source", "notes", "emission_unit"})
    return figures, {k: v for k, v in result.summary["settings"].items() if k.startswith(("demand_scale", "histogram"))}


def _reference(given: Any, result: Result) -> np.ndarray:
    """From an array; CSV with the columns cost and emission; or JSON, as pairs or as {"fronts": {case: pairs}}."""
    names = ["cost", "emission"][: result.objectives.shape[1]]
    if isinstance(given, str | os.PathLike) and Path(given).suffix.lower() != ".json":
        table, known = read_csv(user_path(given)), ("cost", "emission", "run", "violation")
        columns = table.columns(lambda title: folded(title)[0] if folded(title)[0] in known else None, known, names)
        rows = [row for row in table.rows if "violation" not in columns or table.number(row, columns["violation"]) <= 0]
        given = np.array([[table.number(row, columns[name]) for name in names] for row in rows]).reshape(-1, len(names))
        given = given[front_rows(given)] if "run" in columns else given
    elif isinstance(given, str | os.PathLike):
        with located(given):
            given = read_json(user_path(given))
            if isinstance(given, dict):
                if not isinstance(given.get("fronts"), dict) or result.case.name not in given["fronts"]:
                    raise InputError(f'there is no front for {result.case.name!r} under "fronts"')
                given = given["fronts"][result.case.name]
    try:
        front = np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        front = np.zeros(0)
    if front.shape[1:] != (len(names),) or not len(front) or not np.isfinite(front).all():
        raise InputError(f"a reference front is one or more rows of finite numbers: {', '.join(names)}")
    return front
