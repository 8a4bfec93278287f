"""`solve`: one setting, any number of seeded runs."""

import functools
import importlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdispatch.api.answers import Result, load_result
from jaxdispatch.api.bounding import Bounds, bounds_under, line_at, summary_of, with_exact_bounds
from jaxdispatch.api.pipeline import Answering, Out, Outcomes, Placement, execute
from jaxdispatch.formats.files import user_path
from jaxdispatch.formats.loading import CaseLike
from jaxdispatch.results.folder import write_result
from jaxdispatch.results.gaps import price_at_cap
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.request import Request, make_job
from jaxdispatch.runs.specification import ExtraTerms, spec_of, with_goal
from jaxdispatch.schema.violations import Violation
from jaxdispatch.threads import Threads

if TYPE_CHECKING:
    from jaxdispatch.problems.function import FunctionProblem


def solve(
    case: "CaseLike | FunctionProblem",
    algorithm: object = None,
    *,
    runs: int = 1,
    evaluations: int | None = None,
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    extra_objectives: ExtraTerms = None,
    extra_constraints: ExtraTerms = None,
    emission_cap: float | None = None,
    carbon_price: float | None = None,
    gap: float | None = None,
    seconds: float | None = None,
    out: Out = None,
    precision: str = "float64",
    device: str | None = None,
    memory_mb: float | None = None,
    bounds: bool = True,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Find the trade-off between cost and emission, in `runs` independent runs made as one batch.

    `case` is whatever `load_case` takes, or a `FunctionProblem`. `algorithm` is a name (for a case, "memetic" by
    default) or your own object. `evaluations` is the budget of one run, and `settings` overrides a named algorithm's
    defaults, or is an object's params. `extra_objectives` and `extra_constraints` map names to functions of one
    schedule. `emission_cap` and `carbon_price` spend the search on the schedule that `pick` would choose with them,
    which is then `Result.chosen()`. On a case that is a linear, convex or mixed-integer programme, the default solver
    stops at a proven `gap` (by default 1e-4) or after `seconds`, and `summary["exact"]` says which. With `out`, the
    result folder is written, a stopped call goes on from its checkpoint, and a finished one is read back.
    `bounds=False` skips the lower bounds, and `progress` is called with the fraction done.
    Bad input raises `InputError`; Ctrl-C raises `Interrupted`.
    """
    spec = with_goal(spec_of(case, extra_objectives, extra_constraints), emission_cap, carbon_price)
    request = Request(
        spec, algorithm, settings or {}, {}, {}, runs, evaluations, seed, precision, device, gap=gap, seconds=seconds
    )
    folder = None if out is None else user_path(out)
    return solve_job(make_job(request), Placement(folder, memory_mb, None, progress), bounds)


def solve_job(job: Job, placement: Placement, bounds: bool) -> Result:
    from jaxdispatch.cgroups import usable_cores
    from jaxdispatch.runs.batch import exactness_of

    case = job.spec.case
    settings = job.variants[0].settings
    may_need_no_search = exactness_of(job, job.variants[0]) == "first" and not job.wants_front

    def sidework() -> Bounds | None:
        found = bounds_under(case, settings) if bounds and case else None
        if placement.folder:
            has_figures = not (case and case.network and case.periods == 1 and not case.has_emission)
            for writer in ("reports.page", "solvers.marginal_prices", *["reports.figures"] * has_figures):
                importlib.import_module(f"jaxdispatch.{writer}")
        return found

    with Threads(1) as pool:
        started = functools.cache(lambda: pool.submit(sidework))

        def begin() -> None:
            # Tracing leaves a core idle; more runs have more use for the memory.
            if job.runs < usable_cores() and not may_need_no_search:
                started()

        def gather(job: Job, outcomes: Outcomes, summary: dict[str, Any]) -> Result:
            is_searched = summary["complete"] and (summary["evaluations"] or "exact" not in summary)
            found = started().result() if is_searched else None
            if bounds and case and "exact" in summary:
                found = with_exact_bounds(found, summary["exact"], case.has_emission)
            result = result_of(job, list(outcomes()), summary | summary_of(found))
            if found and is_searched and "goal" in result.summary and result.case and result.meets_cap:
                price = price_at_cap(result.front, **result.summary["goal"])
                result.summary["front_bounds"] += line_at(result.case, settings, price)
            return result

        return execute(job, placement, Answering(gather, write_folder, load_result, begin))


def write_folder(result: Result, folder: Path) -> None:
    from jaxdispatch.reports.page import write_page

    write_result(result, folder, write_page)


def result_of(job: Job, outcomes: list[dict[str, np.ndarray]], summary: dict[str, object]) -> Result:
    def joined(prefix: str, *others: str) -> dict[str, np.ndarray]:
        """A chunk that an earlier version saved may lack an array."""
        names = [name for name in outcomes[0] if name.startswith(prefix) and all(name in other for other in outcomes)]
        return {n.removeprefix(prefix): np.concatenate([one[n] for one in outcomes]) for n in names if n not in others}

    rows, run = joined("row_"), np.concatenate([outcome["run"] for outcome in outcomes])
    objectives, violation = rows.pop("objectives"), rows.pop("violation")
    marks = np.unique(
        np.concatenate([outcome["history_evaluations"] for outcome in outcomes])
    )  # an earlier release's may differ
    followed = outcomes[0]["history_lowest"].shape[2]
    history = {"evaluations": marks, "lowest": np.full((job.runs, len(marks), followed), np.nan)}
    status = np.full(job.runs, "not started", object)
    for outcome in outcomes:
        runs, lowest = np.unique(outcome["run"]), outcome["history_lowest"]
        own = outcome["history_evaluations"]
        latest = np.searchsorted(own, marks, "right") - 1
        is_known = (latest >= 0) & ((marks <= own[-1]) | outcome["complete"])
        history["lowest"][runs] = np.where(is_known[:, None] & (lowest[:, latest] < np.inf), lowest[:, latest], np.nan)
        found = np.isin(runs, outcome["run"][outcome["row_violation"] <= 0])
        status[runs] = np.where(found, "feasible", "infeasible").tolist() if outcome["complete"] else "interrupted"
    history |= joined("history_", "history_evaluations", "history_lowest")
    summary |= {"settings": job.variants[0].settings, "status": status.tolist(), "rows": len(run)}
    summary |= {"goal": dict(goal)} if (goal := getattr(job.spec, "goal", None)) else {}
    result = Result(job.spec.case, summary, run, objectives, violation, rows, history)
    if not result.feasible:
        summary["missed"] = [one._asdict() for one in _missed(result)]
    return result


def _missed(result: Result) -> list[Violation]:
    """The constraints that the least violating schedule misses, as `check` lists them, and then the user's own."""
    from jaxdispatch.api.checking import check

    nearest = result.solution(int(result.violation.argmin()))
    if result.case is None or not np.isfinite(nearest.power_mw).all():
        return []
    found = check(result.case, nearest, demand_scale=result.summary["settings"]["demand_scale"]).violations
    return found + [Violation(name, None, 0, size, "") for name, size in nearest.excess.items() if 0 < size < np.inf]
