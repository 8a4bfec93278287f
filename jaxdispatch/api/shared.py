"""What `solve` and `sweep` share: the folder, the plan, Ctrl-C and the summary."""

import importlib.metadata
import os
import platform
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxdispatch.cases.loading import CaseLike
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.storage import claimed, read_json

Out = str | os.PathLike[str] | None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped the search. `result` holds the fronts so far, or None if there are none yet."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


@contextmanager
def held_folder(job: Job, out: Out) -> Iterator[Path | None]:
    if out is None:
        yield None
    else:
        with claimed(Path(out).expanduser(), job.identity):
            yield Path(out).expanduser()


def is_finished(folder: Path) -> bool:
    path = folder / "summary.json"
    return path.exists() and bool(read_json(path, "Delete it to repeat the work.").get("complete"))


def repeat_command(job: Job, case: CaseLike, settings: Mapping[str, object]) -> str:
    """The command that makes the same result. A case built in Python must be saved first."""
    source = os.fspath(case) if isinstance(case, str | os.PathLike) else "CASE.json"
    words = ["jaxdispatch", job.identity["command"], source, "--algorithm", job.algorithm]
    words += ["--runs", job.runs, "--seed", job.seed]
    if len({variant.evaluations for variant in job.variants}) == 1:
        words += ["--evaluations", job.variants[0].evaluations]
    for name, value in settings.items():
        words += ["--set", f"{name}={value}"]
    for name in job.variants[0].label:
        values = dict.fromkeys(str(variant.label[name]) for variant in job.variants)
        words += ["--grid", f"{name}={','.join(values)}"]
    words += ["--precision", job.precision] * (job.precision != "float64") + ["--device", job.device] * bool(job.device)
    return shlex.join(map(str, words))


def summarise(job: Job, command: str, outcomes: Iterable[Mapping[str, np.ndarray]], complete: bool) -> dict[str, Any]:
    facts = [(outcome["seconds"], int(outcome["evaluations"]), str(outcome["device"])) for outcome in outcomes]
    seconds, evaluations, devices = zip(*facts, strict=True)
    versions = {name: _version(name) for name in ("jaxdispatch", "jax", "jaxlib", "numpy", "scipy", "optax")}
    return {
        "format_version": 1,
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
