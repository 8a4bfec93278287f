"""From an order to its job and its folder. No JAX here, unless a user's own code starts it."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

from jaxdispatch.problems.habits import LATEST_RELEASE
from jaxdispatch.results.storage import read_json
from jaxdispatch.runs.job import Job, Order, make_job
from jaxdispatch.runs.subjects import CaseSubject, digest


def job_in(order: Order, folder: Path | None) -> Job:
    """Work that an earlier release began in the folder goes on under that release's defaults."""
    if folder and (folder / "work.json").exists() and (earlier := _as_earlier_releases(order)):
        held = read_json(folder / "work.json", "Choose another --out.")
        revised = order.subject.identity.keys() - earlier[0].subject.identity.keys()
        for released in earlier:
            if all(held.get(name) == released.subject.identity.get(name) for name in revised):
                return _job(released)
    return _job(order)


def job_and_folder(order: Order) -> tuple[Job, Path]:
    """The folder's name differs whenever the work does. If an earlier release left it unfinished, it is that one."""
    earlier = _as_earlier_releases(order) if any(Path("results").glob("*/checkpoint")) else []
    for job in map(_job, (*earlier, order)):
        case, algorithm = (re.sub(r"[^\w-]+", "_", text)[:40].strip("-") for text in (job.subject.name, job.algorithm))
        folder = Path("results") / f"{case}-{algorithm}{'-sweep' * job.is_sweep}-{digest(job.identity)[:6]}"
        if (folder / "checkpoint").exists():
            break
    return job, folder


def _job(order: Order) -> Job:
    job = make_job(order)
    return replace(job, repeat=_repeat_command(order, job))


def _as_earlier_releases(order: Order) -> list[Order]:
    """The request as each earlier release took it, where that differs from today. The first release comes first."""
    if not isinstance(subject := order.subject, CaseSubject):
        return []
    earlier = [replace(subject, release=release) for release in range(1, LATEST_RELEASE)]
    return [replace(order, subject=one) for one in earlier if one.identity != subject.identity]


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
    words += ["--keep-prices"] * order.keep_prices
    words += ["--precision", job.precision] * (job.precision != "float64") + ["--device", job.device] * bool(job.device)
    return shlex.join(map(str, words))
