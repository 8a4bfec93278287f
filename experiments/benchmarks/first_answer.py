"""The wall time of a whole `jaxdispatch solve`, with no cache and with one; beside another checkout's, if given."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
from common import table

import jaxdispatch

_AT_ONCE = ("--help", "cases", "solve missing.m", "solve deed10 --runs 0", "check deed10 missing.csv")


def _solve(checkout: Path, case: str, device: str | None) -> list[tuple[float, float]]:
    """Seconds and lowest cost, for a first command and a second."""
    answers = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": folder}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        for out in ("first", "second"):
            command = [sys.executable, "-m", "jaxdispatch", "solve", case, "--out", out]
            command += ["--device", device] if device else []
            began = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            answers.append((time.perf_counter() - began, jaxdispatch.load_result(Path(folder, out)).best_cost().cost))
    return answers


def _seconds(*arguments: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "jaxdispatch", *arguments], capture_output=True, check=False)
    return time.perf_counter() - began


def speed(options: Namespace) -> None:
    """Medians. The checkouts take turns, and a ratio is the median of each turn's. `--networks` adds cases."""
    rows, here, count = [], Path(jaxdispatch.__file__).parent.parent, 1 if options.quick else 5
    for case in ("deed10", "ieee30", *(str(file.resolve()) for file in options.networks)):
        checkouts = [here, options.beside] if options.beside else [here]
        turns = np.array([[_solve(own, case, options.device) for own in checkouts] for _ in range(count)])
        for cache, (seconds, costs) in zip(("none", "warm"), turns.transpose(2, 3, 1, 0), strict=True):
            row = {"case": Path(case).name, "cache": cache, "seconds": np.median(seconds[0]), "cost": costs[0, 0]}
            if options.beside:
                row |= {"the other's": np.median(seconds[1]), "its cost": costs[1, 0]}
                row["ours over its time"] = np.median(seconds[0] / seconds[1])
            rows.append(row)
    table(options.out / "first_answer.csv", rows)
    rows = [{"command": own, "seconds": np.median([_seconds(*own.split()) for _ in range(count)])} for own in _AT_ONCE]
    table(options.out / "at_once.csv", rows)
