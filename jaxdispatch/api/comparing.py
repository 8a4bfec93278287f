"""`compare`: results of one case, or of several, side by side."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdispatch.api.answers import Result, load_result
from jaxdispatch.api.outside_fronts import outside_result
from jaxdispatch.errors import InputError, located
from jaxdispatch.formats.files import read_json, user_path
from jaxdispatch.formats.fronts import read_fronts
from jaxdispatch.results.comparison import Comparison, compared
from jaxdispatch.results.fronts import front_rows
from jaxdispatch.schema.case import Case


def compare(results: Sequence[Result | str | os.PathLike[str]], reference: Any = None) -> Comparison:
    """One row for each result, given as itself or as its folder. Of several cases, each needs the same algorithms.

    A CSV file or a workbook with the objectives, and perhaps `run`, is a front from elsewhere. It belongs to the case
    of the result before it. It is marked as not checked, and its points below the proven bound are named and left out.

    `reference` is a front, as an array or a path, or a mapping from the cases' names to fronts; by default it is the
    non-dominated union of a case's runs. All objectives are scaled by the range of the reference and all the fronts
    together. A mark is "+" where the first algorithm is significantly better than the row's (rank-sum test, 0.05), "-"
    where it is worse, and else "=".
    """
    if isinstance(results, str | os.PathLike | Result) or not results:
        raise InputError("compare needs a list of results")
    loaded = _loaded(results)
    labels = numbered([_label(given, result) for given, result in zip(results, loaded, strict=True)])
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
        rows = _over_cases(groups, reference)
    else:
        rows = Comparison(compared(labels, loaded, _reference(reference, loaded[0], alone=True)))
    rows.notes = [note for result in loaded for note in result.summary.get("notes", ())]
    if rows.notes:
        for row in rows:
            row |= {"checked": "impossible" not in row, "impossible": row.pop("impossible", 0)}
    return rows


def _loaded(given: Sequence[Result | str | os.PathLike[str]]) -> list[Result]:
    def is_file(one: Result | str | os.PathLike[str]) -> bool:
        return not isinstance(one, Result) and user_path(one).is_file()

    for one in (one for one in given if not isinstance(one, Result | str | os.PathLike)):
        raise InputError(f"compare takes results, their folders and files with fronts, not {type(one).__name__}")
    ours = {
        place: one if isinstance(one, Result) else load_result(one)
        for place, one in enumerate(given)
        if not is_file(one)
    }
    if not ours:
        raise InputError("a front from a file does not say its case: give a result of that case beside it")
    loaded, latest = [], next(iter(ours.values()))
    for place, one in enumerate(given):
        if place in ours or isinstance(one, Result):
            loaded.append(latest := ours[place])
        else:
            alike = [result for result in ours.values() if _problem(result) == _problem(latest)]
            loaded.append(outside_result(user_path(one), alike))
    return loaded


def _over_cases(groups: list[list[Result]], reference: Any) -> Comparison:
    """An algorithm that a case has more than once gets a column for each, in the order given."""
    cases, rows = numbered([group[0].name for group in groups]), Comparison()
    named = [dict(zip(_repeats(list(map(_column, group))), group, strict=True)) for group in groups]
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


def _column(result: Result) -> str:
    """Files such as paper_deed5.csv and paper_deed10.csv share one."""
    name = result.summary["algorithm"]
    return (name.replace(result.name, "").strip("-_ .") or "outside") if "notes" in result.summary else name


def _label(given: Result | str | os.PathLike[str], result: Result) -> str:
    return result.summary["algorithm"] if isinstance(given, Result) else Path(given).resolve().name


def numbered(names: list[str]) -> list[str]:
    return [f"{name} ({place})" if names.count(name) > 1 else name for place, name in enumerate(names, 1)]


def _repeats(names: list[str]) -> list[str]:
    return [f"{name} ({n + 1})" if (n := names[:place].count(name)) else name for place, name in enumerate(names)]


def _problem(result: Result) -> tuple:
    figures = result.case and result.case.model_dump(exclude={"name", "source", "notes", "emission_unit"})
    settings = {k: v for k, v in result.summary["settings"].items() if k.startswith(("demand_scale", "histogram"))}
    return figures, figures and settings, result.summary.get("problem_code", {})


def _reference(given: Any, result: Result, alone: bool) -> np.ndarray | None:
    return reference_front(given, result.case, result.name, result.objective_names, alone)


def reference_front(given: Any, case: Case | None, name: str, names: list[str], alone: bool) -> np.ndarray | None:
    """From an array; CSV with the objectives as columns; or JSON, as rows or as {"fronts": {case: rows}}."""
    source = given
    if given is None:
        return None
    if isinstance(given, str | os.PathLike) and Path(given).suffix.lower() != ".json":
        runs = read_fronts(user_path(given), names, (case and case.emission_unit) or "")
        given = np.concatenate(runs)
        given = given[front_rows(given)] if len(runs) > 1 else given
    elif isinstance(given, str | os.PathLike):
        with located(given):
            given = read_json(user_path(given))
    if isinstance(given, Mapping):
        fronts = given.get("fronts", given)
        if not isinstance(fronts, Mapping) or name not in fronts:
            place = f"{source}: " if isinstance(source, str | os.PathLike) else ""
            raise InputError(f'{place}there is no front for {name!r} under "fronts"')
        given = fronts[name]
    elif not alone:
        raise InputError('several cases need a reference front each: give {"fronts": {"CASE": rows}}')
    try:
        front = np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        front = np.zeros(0)
    if front.shape[1:] != (len(names),) or not len(front) or not np.isfinite(front).all():
        raise InputError(f"a reference front is one or more rows of finite numbers: {', '.join(names)}")
    return front
