"""What `solve` and `sweep` share: the folder, the plan, Ctrl-C and the summary."""

import importlib.metadata
import itertools
import os
import platform
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxdispatch.cases.files import user_path
from jaxdispatch.cases.loading import CaseLike
from jaxdispatch.runs.job import Job, digest
from jaxdispatch.runs.storage import FORMAT_VERSION, Checkpoints, claimed, read_json

Out = str | os.PathLike[str] | None
Outcomes = Callable[[], Iterator[dict[str, np.ndarray]]]  # reads each chunk's outcome anew
Answer = TypeVar("Answer")


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped the search. `result` holds the fronts so far, or None if there are none yet."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


def execute(
    job: Job,
    command: str,
    out: Out,
    memory_mb: float | None,
    scheduler: Any,
    progress: Callable[[float], None] | None,
    gather: Callable[[Job, Outcomes, dict[str, Any]], Answer],
    write: Callable[[Answer, Path], None],
    load: Callable[[Path], Answer],
    begin: Callable[[], object] = lambda: None,
) -> Answer:
    """`begin`, make the runs not yet saved, `gather` their outcomes and `write` the answer; or `load` a whole one."""
    from jaxdispatch.runs.cluster import connected, run_on_cluster
    from jaxdispatch.runs.execution import check_budgets, chunk_name, run_here, stop_on_interrupt
    from jaxdispatch.runs.plan import chunks_of, make_plan

    folder = None if out is None else user_path(out)
    job = _as_begun(job, folder)
    plan = make_plan(job, memory_mb, remote=scheduler is not None)
    check_budgets(job, plan)
    with claimed(folder, job.identity) if folder else nullcontext():
        if folder and _is_finished(folder):
            return load(folder)
        checkpoints, unfinished = Checkpoints(folder), None
        chunks = chunks_of(job, checkpoints.plan(plan))
        with stop_on_interrupt() as stop:
            begin()
            if scheduler is None:
                unfinished = run_here(job, chunks, checkpoints, progress, stop)
            else:
                with connected(scheduler) as client:
                    run_on_cluster(client, job, chunks, checkpoints, progress, stop)
            saved = [name for name in map(chunk_name, chunks) if checkpoints.has(name)]
            if not (saved or unfinished):
                raise Interrupted(None)

            def outcomes() -> Iterator[dict[str, np.ndarray]]:
                return itertools.chain(map(checkpoints.load, saved), [unfinished] if unfinished else [])

            answer = gather(job, outcomes, _summarise(job, command, outcomes(), len(saved) == len(chunks)))
            if folder:
                write(answer, folder)
                answer = load(folder) if job.is_sweep else answer  # a sweep reads its fronts from where they last
        if len(saved) == len(chunks):
            checkpoints.discard()
    if stop.is_set():
        raise Interrupted(answer)
    return answer


def _as_begun(job: Job, folder: Path | None) -> Job:
    """The job as version 0.1 made it, if that is who began the folder's work."""
    if job.released and folder and (folder / "work.json").exists():
        held = read_json(folder / "work.json", "Choose another --out.")
        if "network" not in held:
            return job.released()
    return job


def default_folder(job: Job) -> Path:
    """A name that differs whenever the work does."""
    name = re.sub(r"[^\w-]+", "_", job.case.name)[:40].strip("-")
    begun = job.released and default_folder(job.released())
    if begun and (begun / "checkpoint").exists():
        return begun
    return Path("results") / f"{name}-{job.algorithm}{'-sweep' * job.is_sweep}-{digest(job.identity)[:6]}"


def _is_finished(folder: Path) -> bool:
    path = folder / "summary.json"
    return path.exists() and bool(read_json(path, "Delete it to repeat the work.").get("complete"))


def repeat_command(job: Job, case: CaseLike, settings: Mapping[str, object]) -> str:
    """The command that makes the same result. A case built in Python must be saved first."""
    source = os.fspath(case) if isinstance(case, str | os.PathLike) else "CASE.json"
    words = ["jaxdispatch", job.identity["command"], source, "--algorithm", job.algorithm]
    words += ["--runs", job.runs, "--seed", job.seed]
    words += ["--evaluations", job.budget] * (job.budget is not None)
    for name, value in settings.items():
        words += ["--set", f"{name}={value}"]
    for name in job.variants[0].label:
        values = dict.fromkeys(str(variant.label[name]) for variant in job.variants)
        words += ["--grid", f"{name}={','.join(values)}"]
    words += ["--precision", job.precision] * (job.precision != "float64") + ["--device", job.device] * bool(job.device)
    return shlex.join(map(str, words))


def _summarise(job: Job, command: str, outcomes: Iterable[Mapping[str, np.ndarray]], complete: bool) -> dict[str, Any]:
    facts = [(outcome["seconds"], int(outcome["evaluations"]), str(outcome["device"])) for outcome in outcomes]
    seconds, evaluations, devices = zip(*facts, strict=True)
    versions = {name: _version(name) for name in ("jaxdispatch", "jax", "jaxlib", "numpy", "scipy", "optax")}
    return {
        "format_version": FORMAT_VERSION,
        "command": job.identity["command"],
        "repeat": command,
        "complete": complete,
        "algorithm": job.algorithm,
        "runs": job.runs,
        "seed": job.seed,
        "precision": job.precision,
        "device": ", ".join(sorted(set(devices))),
        "versions": versions | {"python": platform.python_version()},
        "evaluations": max(evaluations),
        "compile_seconds": float(np.sum(seconds, 0)[0]),
        "search_seconds": float(np.sum(seconds, 0)[1]),
    }


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"
