"""From an order to its job and its folder. No JAX here, unless a user's own code starts it."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

from jaxdispatch.kinds import Kind
from jaxdispatch.results.storage import read_json
from jaxdispatch.runs.job import Job, Order, make_job
from jaxdispatch.runs.subjects import CaseSubject, digest


def job_in(order: Order, folder: Path | None) -> Job:
    """Work that version 0.1 began in the folder goes on as that version made it."""
    if folder and (folder / "work.json").exists() and (released := _as_released(order)):
        revised = order.subject.identity.keys() - released.subject.identity.keys()
        if revised.isdisjoint(read_json(folder / "work.json", "Choose another --out.")):
            return _job(released)
    return _job(order)


def job_and_folder(order: Order) -> tuple[Job, Path]:
    """The folder's name differs whenever the work does. If version 0.1 left the same work unfinished, it is that."""
    for job in map(_job, filter(None, (_as_released(order), order))):
        case, algorithm = (re.sub(r"[^\w-]+", "_", text)[:40].strip("-") for text in (job.subject.name, job.algorithm))
        folder = Path("results") / f"{case}-{algorithm}{'-sweep' * job.is_sweep}-{digest(job.identity)[:6]}"
        if (folder / "checkpoint").exists():
            break
    return job, folder


def _job(order: Order) -> Job:
    job = make_job(order)
    return replace(job, repeat=_repeat_command(order, job))


def _as_released(order: Order) -> Order | None:
    """The request as version 0.1 took it, where that differs."""
    subject = order.subject
    if isinstance(subject, CaseSubject) and Kind(subject.case.kind).rules.revision(subject.case):
        return replace(order, subject=replace(subject, as_released=True))
    return None


def _repeat_command(order: Order, job: Job) -> str:
    """The command that makes the same result. What was built in Python must first be saved, under the names shown."""
    command = "sweep" if job.is_sweep else "solve"
    if not isinstance(job.subject, CaseSubject):
        return f"jaxdispatch.{command}(...) in Python, with your FunctionProblem and the settings below"
    arguments = {method.name: method.argument for method in job.methods}
    words: list = ["jaxdispatch", command, *job.subject.arguments]
    words += ["--algorithm", job.methods[0].argument] * ("algorithm" not in order.grid)
    words += ["--runs", job.runs, "--seed", job.seed]
    words += ["--evaluations", job.variants[0].evaluations] * (order.evaluations is not None)
    for name, value in order.settings.items():
        words += ["--set", f"{name}={value}"]
    for name in order.grid:
        values = dict.fromkeys(str(variant.label[name]) for variant in job.variants)
        words += ["--grid", f"{name}={','.join(arguments.values() if name == 'algorithm' else values)}"]
    words += ["--scenarios", order.scenario_file] * bool(order.scenarios) + ["--keep-schedules"] * order.keep_schedules
    words += ["--precision", job.precision] * (job.precision != "float64") + ["--device", job.device] * bool(job.device)
    return shlex.join(map(str, words))
