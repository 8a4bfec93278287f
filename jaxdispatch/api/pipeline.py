"""The way of every search: from a checked job, build, plan, run and write."""

import importlib.metadata
import itertools
import json
import os
import platform
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.results.storage import FORMAT_VERSION, claimed, read_json
from jaxdispatch.runs.checkpoints import Checkpoints
from jaxdispatch.runs.claims import claim
from jaxdispatch.runs.job import Job
from jaxdispatch.solvers.exact.stopping import USUAL_GAP
from jaxdispatch.version import __version__

if TYPE_CHECKING:
    from jaxdispatch.runs.plan import Plan

Out = str | os.PathLike[str] | None
Outcomes = Callable[[], Iterator[dict[str, np.ndarray]]]  # reads each chunk's outcome anew
Answer = TypeVar("Answer")
_SUMMARISED = "seconds", "evaluations", "device", "fallbacks", "timeouts"
_OF_THE_EXACT_SOLVER = "exact_variant", "exact_stopped", "exact_proof"


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped the search. `result` holds the fronts so far, or None if there are none yet."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


class Placement(NamedTuple):
    """Where the work is done and kept, none of which changes the answer."""

    folder: Path | None
    memory_mb: float | None
    scheduler: object
    progress: Callable[[float], None] | None


class Answering(NamedTuple, Generic[Answer]):
    """What differs between the commands."""

    gather: Callable[[Job, Outcomes, dict[str, object]], Answer]
    write: Callable[[Answer, Path], None]
    load: Callable[[Path], Answer]
    begin: Callable[[], object] = lambda: None


def execute(job: Job, placement: Placement, answering: Answering[Answer]) -> Answer:
    """`begin`, make the runs not yet saved, `gather` their outcomes and `write` the answer; or `load` a whole one."""
    from jaxdispatch.platforms import on_the_host
    from jaxdispatch.runs.devices import computing_on

    with computing_on(job.device) if placement.scheduler is None else on_the_host():
        return _execute(job, placement, answering)


def plan_for(job: Job, placement: Placement) -> "Plan":
    from jaxdispatch.runs.batch import build
    from jaxdispatch.runs.memory import room_on
    from jaxdispatch.runs.plan import make_plan

    batches = build(job)
    return make_plan(job, batches, room_on(job.device, placement.memory_mb, remote=placement.scheduler is not None))


def _execute(job: Job, placement: Placement, answering: Answering[Answer]) -> Answer:
    from jaxdispatch.runs.cluster import connected, run_on_cluster
    from jaxdispatch.runs.execution import run_here, stop_on_interrupt
    from jaxdispatch.runs.migration import carried_over, planned_runs

    folder, memory_mb, scheduler, progress = placement
    gather, write, load, begin = answering
    plan = plan_for(job, placement)
    with claimed(folder) if folder else nullcontext() as held:
        if folder:
            claim(job, folder, held)
        if folder and _is_finished(folder):
            return load(folder)
        checkpoints = Checkpoints(folder, planned_runs(folder, plan) if folder else None)
        earlier = carried_over(job, folder, held, plan, checkpoints) if folder and held else {}
        unfinished = None
        with stop_on_interrupt() as stop:
            begin()
            if scheduler is None:
                with _callbacks_explained():
                    unfinished = run_here(job, plan, checkpoints, progress, stop)
            else:
                with connected(scheduler) as client:
                    run_on_cluster(client, job, plan, memory_mb, checkpoints, progress, stop)
            saved = [name for name, _ in checkpoints.finished]
            is_complete = checkpoints.finished_runs == plan.runs
            if not (saved or unfinished):
                raise Interrupted(None)

            def outcomes() -> Iterator[dict[str, np.ndarray]]:
                return itertools.chain(map(checkpoints.load, saved), [unfinished] if unfinished else [])

            answer = gather(job, outcomes, summarise(job, outcomes(), is_complete) | earlier)
            if folder:
                write(answer, folder)
                answer = load(folder) if job.is_sweep else answer  # a sweep reads its fronts from where they last
        if is_complete:
            checkpoints.discard()
    if stop.is_set():
        raise Interrupted(answer)
    return answer


@contextmanager
def _callbacks_explained() -> Iterator[None]:
    """A callback runs in one of XLA's threads, which does not see that a search has enabled float64 for itself."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if "Incorrect output dtype" not in str(error):
            raise
        raise InputError(
            "a callback in your code returned another dtype than it declared. For float64 in a callback, "
            'call jax.config.update("jax_enable_x64", True) first'
        ) from error


def _is_finished(folder: Path) -> bool:
    path = folder / "summary.json"
    return path.exists() and bool(read_json(path, "Delete it to repeat the work.").get("complete"))


def summarise(job: Job, outcomes: Iterable[Mapping[str, np.ndarray]], complete: bool) -> dict[str, object]:
    outcomes = [{name: one[name] for name in _SUMMARISED + _OF_THE_EXACT_SOLVER if name in one} for one in outcomes]
    facts = [
        (one["seconds"], int(one["evaluations"]), str(one["device"]), one.get("fallbacks"), int(one.get("timeouts", 0)))
        for one in outcomes
    ]
    seconds, evaluations, devices, fallbacks, timeouts = zip(*facts, strict=True)
    counted = [int(count) for count in fallbacks if count is not None]
    counts = {"ipopt_fallbacks": sum(counted)} if counted else {}
    if any(timeouts):
        counts["highs_timeouts"] = sum(timeouts)
        message = (
            f"HiGHS was stopped for time in {sum(timeouts):,} of its solves: a faster machine may find better schedules"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    versions = {name: _version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "optax")}
    summary = {
        "format_version": FORMAT_VERSION,
        "command": job.identity["command"],
        "repeat": job.repeat,
        "complete": complete,
        "algorithm": job.algorithm,
        "problem": job.spec.name,
        "problem_code": {name: value for name, value in job.spec.identity.items() if job.spec.user_code},
        "objectives": job.spec.objective_names,
        "runs": job.runs,
        "seed": job.seed,
        "precision": job.precision,
        "device": ", ".join(sorted(set(devices))),
        "versions": {"jaxdispatch": __version__, **versions, "python": platform.python_version()},
        "evaluations": max(evaluations),
        "compile_seconds": float(np.sum(seconds, 0)[0]),
        "search_seconds": float(np.sum(seconds, 0)[1]),
    }
    return summary | counts | _of_the_exact_solver(job, outcomes)


def _of_the_exact_solver(job: Job, outcomes: Sequence[Mapping[str, np.ndarray]]) -> dict[str, object]:
    """Its proof; or for a sweep, how many points of the grid stopped for each reason, and the limits that it had."""
    if not (exact := [one for one in outcomes if "exact_stopped" in one]):
        return {}
    limits = {"gap": USUAL_GAP if job.gap is None else job.gap, "seconds": job.seconds}
    if not job.is_sweep:
        return {"exact": limits | json.loads(str(exact[-1]["exact_proof"]))}
    pairs = (zip(one["exact_variant"].tolist(), one["exact_stopped"].tolist(), strict=True) for one in exact)
    return {"exact": limits | {"stopped": dict(Counter(dict(itertools.chain(*pairs)).values()))}}


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"
