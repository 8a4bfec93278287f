"""`study`: cases by algorithms by runs, at equal evaluations, with a paper's tables and figures."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.algorithms.methods import Method, Own, method_of
from jaxdispatch.algorithms.settings import SETTINGS, refuse_ignored
from jaxdispatch.api.answers import Result
from jaxdispatch.api.comparing import numbered, reference_front
from jaxdispatch.api.pipeline import Out, Placement, plan_for
from jaxdispatch.api.solving import solve_job
from jaxdispatch.errors import InputError, located, unknown
from jaxdispatch.formats.files import user_path
from jaxdispatch.results.storage import claimed, write_json
from jaxdispatch.results.study import StudyData
from jaxdispatch.runs.claims import RELEASE
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.request import Request, checked_limits, make_job, solves_exactly
from jaxdispatch.runs.specification import Spec, spec_of
from jaxdispatch.schema.case import Case


class Study(StudyData[Result]):
    """`results[case][algorithm]` is a `Result`. `comparison` is what `compare` makes of them, and `statistics` has the
    best, mean, worst and deviation of the runs' lowest values. Printing it gives all its tables.
    """


class Plan(NamedTuple):
    """A study whose every part has been checked."""

    jobs: dict[str, dict[str, Job]]  # by case, and then by algorithm
    references: dict[str, np.ndarray | None]


class _Entrant(NamedTuple):
    algorithm: object
    method: Method
    settings: Mapping[str, object]


def study(
    cases: Iterable[Any],
    algorithms: Iterable[object] | Mapping[str, object],
    *,
    runs: int = 20,
    evaluations: int = 100_000,
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    reference: Any = None,
    gap: float | None = None,
    seconds: float | None = None,
    out: Out = None,
    precision: str = "float64",
    device: str | None = None,
    memory_mb: float | None = None,
    scheduler: object = None,
    bounds: bool = True,
    progress: Callable[[float], None] | None = None,
) -> Study:
    """Run every algorithm on every case, with the same seeds and the same budget, and compare them.

    `algorithms` lists what `solve` takes. It may also map labels to those, or to pairs of one and its own settings.
    Each of `settings` goes to every algorithm on which it has an effect. `reference` is as for `compare`,
    `gap` and `seconds` as for `solve`, and `scheduler` as for `sweep`.
    With `out`, the tables and the report are written, each search has a result folder
    under `runs/`, and a stopped call goes on. So does a call with more cases or algorithms.
    """
    request = partial(
        Request,
        runs=runs,
        evaluations=evaluations,
        seed=seed,
        precision=precision,
        device=device,
        gap=gap,
        seconds=seconds,
    )
    plan = plan_study(cases, algorithms, settings or {}, reference, request)
    return run_study(plan, Placement(None if out is None else user_path(out), memory_mb, scheduler, progress), bounds)


def plan_study(
    cases: Iterable[Any],
    algorithms: Iterable[object] | Mapping[str, object],
    settings: Mapping[str, object],
    reference: Any,
    request: Callable[..., Request],
) -> Plan:
    if isinstance(cases, str | os.PathLike | Mapping | Case) or not isinstance(cases, Iterable):
        cases = [cases]
    if not (specs := list(map(spec_of, cases))):
        raise InputError("a study needs at least one case")
    if isinstance(algorithms, Iterator):
        algorithms = list(algorithms)  # each case reads them anew
    jobs: dict[str, dict[str, Job]] = {}
    used, references = set[str](), {}
    for case, spec in zip(numbered([spec.name for spec in specs]), specs, strict=True):
        jobs[case] = {}
        references[case] = reference_front(reference, spec.case, spec.name, spec.objective_names, len(specs) == 1)
        for label, entrant in _entrants(algorithms, spec).items():
            with located(f"{label} on {case}"):
                shared = _with_an_effect(settings, entrant, spec)
                own = request(spec, entrant.algorithm, {**shared, **entrant.settings})
                checked_limits(own.gap, own.seconds)
                is_exact = solves_exactly(spec, entrant.method)
                jobs[case][label] = make_job(own if is_exact else replace(own, gap=None, seconds=None))
            used |= set(shared)
    for name in (name for name in settings if name not in used):
        if name not in SETTINGS:
            raise unknown("setting", name, SETTINGS)
        refuse_ignored([name], {})
    return Plan(jobs, references)


def _entrants(algorithms: Iterable[object] | Mapping[str, object], spec: Spec) -> dict[str, _Entrant]:
    if isinstance(algorithms, str) or not isinstance(algorithms, Iterable) or not algorithms:
        raise InputError(f"algorithms must be a list of one or more, not {algorithms!r}")
    entrants = []
    for one in algorithms.values() if isinstance(algorithms, Mapping) else algorithms:
        algorithm, own = one if type(one) is tuple and len(one) == 2 and isinstance(one[1], Mapping) else (one, {})
        entrants.append(_Entrant(algorithm, method_of(algorithm, spec.case is not None), own))
    labels = list(map(str, algorithms)) if isinstance(algorithms, Mapping) else [one.method.name for one in entrants]
    return dict(zip(numbered(labels), entrants, strict=True))


def _with_an_effect(settings: Mapping[str, object], entrant: _Entrant, spec: Spec) -> dict[str, object]:
    """A user's algorithm takes those of the case, and those that are not ours."""
    ours = {name: value for name, value in settings.items() if name in SETTINGS}
    if isinstance(entrant.method, Own):
        ours = {name: value for name, value in ours.items() if name in entrant.method.problem_settings}
    resolved = entrant.method.resolved(spec.context, {**ours, **entrant.settings})[0]
    is_own = isinstance(entrant.method, Own)
    return {name: value for name, value in settings.items() if name in resolved or (is_own and name not in SETTINGS)}


def run_study(plan: Plan, placement: Placement, bounds: bool) -> Study:
    """Only a case's first search proves its bounds."""
    folder, progress = placement.folder, placement.progress
    cases, algorithms = _file_names(plan.jobs), _file_names(next(iter(plan.jobs.values())))
    results: dict[str, dict[str, Result]] = {case: {} for case in cases}

    def tell(done: float) -> None:
        if progress:
            progress((sum(map(len, results.values())) + done) / (len(cases) * len(algorithms)))

    _try_user_code(plan, placement)
    with claimed(folder) if folder else nullcontext() as held:
        if folder:
            _claim(folder, held)
        for case, jobs in plan.jobs.items():
            for label, job in jobs.items():
                own = placement._replace(
                    folder=folder and folder / "runs" / cases[case] / algorithms[label], progress=tell
                )
                results[case][label] = solve_job(job, own, bounds and not results[case])
        found = Study(results, plan.references)
        if folder:
            from jaxdispatch.reports.study_page import write_study_report

            found.save_tables(folder)
            write_study_report(found, folder, cases)
    return found


def _try_user_code(plan: Plan, placement: Placement) -> None:
    """Planning traces it, so that a fault is found before the searches ahead of it have run."""
    from jaxdispatch.platforms import on_the_host

    for job in (job for jobs in plan.jobs.values() for job in jobs.values() if job.has_user_code):
        with on_the_host():
            plan_for(job, placement)


def _claim(folder: Path, held: Mapping[str, object] | None) -> None:
    """Each search guards its own folder, so any study may go on here."""
    if held is None:
        write_json(folder / "work.json", {"command": "study", "release": RELEASE})
    elif held.get("command") != "study":
        raise InputError(f"{folder} holds the work of {held.get('command')}, not of a study. Choose another --out")


def _file_names(labels: Iterable[str]) -> dict[str, str]:
    names: dict[str, str] = {}
    for label in labels:
        name = re.sub(r"[^\w-]+", "_", label)[:60].strip("-_") or "unnamed"
        is_taken = name.casefold() in map(str.casefold, names.values())
        names[label] = f"{name}_{len(names) + 1}" if is_taken else name
    return names
