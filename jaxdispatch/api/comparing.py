"""`compare`: results of one case, or of several, side by side."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdispatch.api.answers import Result, load_result
from jaxdispatch.errors import InputError, located
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.files import read_json, user_path
from jaxdispatch.formats.tables import read_csv
from jaxdispatch.results.comparison import Comparison, compared
from jaxdispatch.results.fronts import front_rows
from jaxdispatch.results.result import column_names


def compare(results: Sequence[Result | str | os.PathLike[str]], reference: Any = None) -> Comparison:
    """One row for each result, given as itself or as its folder. Of several cases, each needs the same algorithms.

    `reference` is a front, as an array or a path, or a mapping from the cases' names to fronts; by default it is the
    non-dominated union of a case's runs. All objectives are scaled by the range of the reference and all the fronts
    together. A mark is "+" where the first algorithm is significantly better than the row's (rank-sum test, 0.05), "-"
    where it is worse, and else "=".
    """
    if isinstance(results, str | os.PathLike | Result) or not results:
        raise InputError("compare needs a list of results")
    loaded = [result if isinstance(result, Result) else load_result(result) for result in results]
    labels = _numbered([_label(given, result) for given, result in zip(results, loaded, strict=True)])
    problems, groups = list[tuple](), list[list[Result]]()
    for label, result in zip(labels, loaded, strict=True):
        if not result.summary["complete"]:
            raise InputError(f"{label} was interrupted: repeat its command to finish it")
        if (problem := _problem(result)) not in problems:
            problems.append(problem)
            groups.append([])
        groups[problems.index(problem)].append(result)
    for group in groups:
        if not any(result.feasible for result in group):
            raise InputError(f"none of the results of {group[0].name} has a feasible schedule")
    if len(groups) > 1:
        return _over_cases(groups, reference)
    return Comparison(compared(labels, loaded, _reference(reference, loaded[0], alone=True)))


def _over_cases(groups: list[list[Result]], reference: Any) -> Comparison:
    """An algorithm that a case has more than once gets a column for each, in the order given."""
    cases, rows = _numbered([group[0].name for group in groups]), Comparison()
    named = [dict(zip(_repeats([r.summary["algorithm"] for r in group]), group, strict=True)) for group in groups]
    columns = list(dict.fromkeys(column for by_column in named for column in by_column))
    for case, by_column in zip(cases, named, strict=True):
        missing = [column for column in columns if column not in by_column]
        if missing or len(columns) < 2:
            raise InputError(
                f"these are results of different cases ({', '.join(cases[:10])}), whose figures, demand scale, extra "
                "terms or expectations differ. Each then needs the same two or more algorithms"
                + "".join(f", but {case} has no result of {column}" for column in missing[:1])
            )
        results = [by_column[column] for column in columns]
        rows += [{"case": case} | row for row in compared(columns, results, _reference(reference, results[0], False))]
    return rows


def _label(given: Result | str | os.PathLike[str], result: Result) -> str:
    return result.summary["algorithm"] if isinstance(given, Result) else Path(given).resolve().name


def _numbered(names: list[str]) -> list[str]:
    return [f"{name} ({place})" if names.count(name) > 1 else name for place, name in enumerate(names, 1)]


def _repeats(names: list[str]) -> list[str]:
    return [f"{name} ({n + 1})" if (n := names[:place].count(name)) else name for place, name in enumerate(names)]


def _problem(result: Result) -> tuple:
    figures = result.case and result.case.model_dump(exclude={"name", "source", "notes", "emission_unit"})
    settings = {k: v for k, v in result.summary["settings"].items() if k.startswith(("demand_scale", "histogram"))}
    return figures, figures and settings, result.summary.get("problem_code", {})


def _reference(given: Any, result: Result, alone: bool) -> np.ndarray | None:
    """From an array; CSV with the objectives as columns; or JSON, as rows or as {"fronts": {case: rows}}."""
    names, source = result.objective_names, given
    if given is None:
        return None
    if isinstance(given, str | os.PathLike) and Path(given).suffix.lower() != ".json":
        table = read_csv(user_path(given))
        known = {folded(name)[0]: name for name in (*column_names(result.case, names), "run", "violation")}
        columns = table.columns(lambda title: known.get(folded(title)[0]), known.values(), names)
        rows = [row for row in table.rows if "violation" not in columns or table.number(row, columns["violation"]) <= 0]
        given = np.array([[table.number(row, columns[name]) for name in names] for row in rows]).reshape(-1, len(names))
        given = given[front_rows(given)] if "run" in columns else given
    elif isinstance(given, str | os.PathLike):
        with located(given):
            given = read_json(user_path(given))
    if isinstance(given, Mapping):
        fronts = given.get("fronts", given)
        if not isinstance(fronts, Mapping) or result.name not in fronts:
            place = f"{source}: " if isinstance(source, str | os.PathLike) else ""
            raise InputError(f'{place}there is no front for {result.name!r} under "fronts"')
        given = fronts[result.name]
    elif not alone:
        raise InputError('several cases need a reference front each: give {"fronts": {"CASE": rows}}')
    try:
        front = np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        front = np.zeros(0)
    if front.shape[1:] != (len(names),) or not len(front) or not np.isfinite(front).all():
        raise InputError(f"a reference front is one or more rows of finite numbers: {', '.join(names)}")
    return front
