"""`solve`: one setting, any number of seeded runs."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxdispatch.algorithms.presets import DEFAULT_ALGORITHM
from jaxdispatch.api.shared import Interrupted, Out, held_folder, is_finished, repeat_command, summarise
from jaxdispatch.cases.loading import CaseLike, load_case
from jaxdispatch.reports.result import Result, load_result, write_result
from jaxdispatch.runs.job import Job, make_job
from jaxdispatch.runs.storage import Checkpoints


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
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Find the trade-off between cost and emission, in `runs` independent runs made as one batch.

    `evaluations` is the budget of one run, and `settings` overrides the algorithm's defaults. With `out`, the
    result folder is written, a stopped call goes on from its checkpoint, and a finished one is read back.
    `progress` is called with the fraction done. Bad input raises `InputError`; Ctrl-C raises `Interrupted`.
    """
    job = make_job(load_case(case), algorithm, settings or {}, {}, runs, evaluations, seed, precision, device)
    return solve_job(job, repeat_command(job, case, settings or {}), out, memory_mb, progress)


def solve_job(job: Job, command: str, out: Out, memory_mb: float | None, progress: Callable | None) -> Result:
    from jaxdispatch.runs.execution import check_budgets, chunk_name, run_here, stop_on_interrupt
    from jaxdispatch.runs.plan import chunks_of, make_plan

    plan = make_plan(job, memory_mb)
    check_budgets(job, plan)
    with held_folder(job, out) as folder:
        if folder and is_finished(folder):
            return load_result(folder)
        checkpoints = Checkpoints(folder)
        chunks = chunks_of(job, checkpoints.plan(plan))
        with stop_on_interrupt() as stop:
            unfinished = run_here(job, chunks, checkpoints, progress, stop)
            outcomes = [checkpoints.load(name) for name in map(chunk_name, chunks) if checkpoints.has(name)]
            complete = len(outcomes) == len(chunks)
            outcomes += [unfinished] if unfinished else []
            if not outcomes:
                raise Interrupted(None)
            result = _result(job, outcomes, summarise(job, command, outcomes, complete))
            if folder:
                _write(result, folder)
        if complete:
            checkpoints.discard()
        if stop.is_set():
            raise Interrupted(result)
        return result


def _write(result: Result, folder: Path) -> None:
    write_result(result, folder)


def _result(job: Job, outcomes: list[dict[str, np.ndarray]], summary: dict[str, Any]) -> Result:
    def joined(name: str) -> np.ndarray:
        return np.concatenate([outcome[name] for outcome in outcomes])

    rows = {name.removeprefix("row_"): joined(name) for name in outcomes[0] if name.startswith("row_")}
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
    return Result(job.case, summary, run, objectives, violation, rows, history)
