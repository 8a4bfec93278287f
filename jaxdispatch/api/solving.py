"""`solve`: one setting, any number of seeded runs."""

import functools
import importlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxdispatch.algorithms.presets import DEFAULT_ALGORITHM
from jaxdispatch.api.bounding import bounds_under
from jaxdispatch.api.shared import Out, Outcomes, execute, repeat_command
from jaxdispatch.cases.loading import CaseLike, load_case
from jaxdispatch.reports.result import Result, load_result, write_result
from jaxdispatch.runs.job import Job, make_job


def solve(
    case: CaseLike,
    algorithm: str = DEFAULT_ALGORITHM,
    *,
    runs: int = 1,
    evaluations: int | None = None,
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    out: Out = None,
    precision: str = "float64",
    device: str | None = None,
    memory_mb: float | None = None,
    bounds: bool = True,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Find the trade-off between cost and emission, in `runs` independent runs made as one batch.

    `evaluations` is the budget of one run, and `settings` overrides the algorithm's defaults. With `out`, the
    result folder is written, a stopped call goes on from its checkpoint, and a finished one is read back.
    `bounds=False` skips the lower bounds, and `progress` is called with the fraction done.
    Bad input raises `InputError`; Ctrl-C raises `Interrupted`.
    """
    job = make_job(load_case(case), algorithm, settings or {}, {}, runs, evaluations, seed, precision, device)
    return solve_job(job, repeat_command(job, case, settings or {}), out, memory_mb, progress, bounds)


def solve_job(
    job: Job, command: str, out: Out, memory_mb: float | None, progress: Callable | None, bounds: bool = True
) -> Result:
    from jaxdispatch.runs.devices import usable_cores

    def sidework() -> dict[str, Any]:
        proven = bounds_under(job.case, job.variants[0].settings)._asdict() if bounds else {}
        if out is not None:
            importlib.import_module("jaxdispatch.reports.page")  # Matplotlib is slow to import
        return proven

    with ThreadPoolExecutor(1) as pool:
        started = functools.cache(lambda: pool.submit(sidework))

        def begin() -> None:
            if job.runs < usable_cores():  # tracing leaves a core idle; more runs have more use for the memory
                started()

        def gather(job: Job, outcomes: Outcomes, summary: dict[str, Any]) -> Result:
            return _result(
                job, list(outcomes()), summary | {"bounds": started().result() if summary["complete"] else {}}
            )

        return execute(job, command, out, memory_mb, None, progress, gather, write_result, load_result, begin)


def _result(job: Job, outcomes: list[dict[str, np.ndarray]], summary: dict[str, Any]) -> Result:
    def joined(name: str) -> np.ndarray:
        return np.concatenate([outcome[name] for outcome in outcomes])

    # A chunk that an earlier version saved may lack an array.
    names = [name for name in outcomes[0] if name.startswith("row_") and all(name in other for other in outcomes)]
    rows = {name.removeprefix("row_"): joined(name) for name in names}
    run, objectives, violation = joined("run"), rows.pop("objectives"), rows.pop("violation")
    marks = outcomes[0]["history_evaluations"]
    history = {"evaluations": marks, "lowest": np.full((job.runs, len(marks), objectives.shape[1]), np.nan)}
    status = np.full(job.runs, "not started", object)
    for outcome in outcomes:
        runs, lowest = np.unique(outcome["run"]), outcome["history_lowest"]
        history["lowest"][runs, : lowest.shape[1]] = np.where(lowest < np.inf, lowest, np.nan)
        found = np.isin(runs, outcome["run"][outcome["row_violation"] <= 0])
        status[runs] = np.where(found, "feasible", "infeasible").tolist() if outcome["complete"] else "interrupted"
    if "history_effort" in outcomes[0]:
        history["effort"] = joined("history_effort")
    summary |= {"settings": job.variants[0].settings, "status": status.tolist(), "rows": len(run)}
    result = Result(job.case, summary, run, objectives, violation, rows, history)
    if not result.feasible:
        summary["missed"] = _missed(result)
    return result


def _missed(result: Result) -> list[dict[str, Any]]:
    """The constraints that the least violating schedule misses, as `check` lists them."""
    from jaxdispatch.api.checking import check

    nearest, scale = result.solution(int(result.violation.argmin())), result.summary["settings"]["demand_scale"]
    if not np.isfinite(nearest.power_mw).all():
        return []
    return [one._asdict() for one in check(result.case, nearest, demand_scale=scale).violations]
