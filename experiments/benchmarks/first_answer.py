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


def _solve(checkout: Path, case: str, device: str | None, cached_too: bool) -> list[tuple[float, float]]:
    """Seconds and lowest cost, for a first command and perhaps a second."""
    answers = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": folder}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        for out in ("first", "second")[: 1 + cached_too]:
            command = [sys.executable, "-m", "jaxdispatch", "solve", case, "--out", out]
            command += ["--device", device] if device else []
            began = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            answers.append((time.perf_counter() - began, jaxdispatch.load_result(Path(folder, out)).best_cost().cost))
    return answers


def speed(options: Namespace) -> None:
    """Medians. The checkouts take turns, and the ratio is the median of each turn's."""
    rows, here = [], Path(jaxdispatch.__file__).parent.parent
    for case in ("deed10", "ieee30"):
        turns = []
        for _ in range(1 if options.quick else 5):
            other = _solve(options.beside, case, options.device, False) if options.beside else []
            turns.append(_solve(here, case, options.device, True) + other)
        seconds, costs = np.transpose(turns)
        rows.append({"case": case, "no cache, s": np.median(seconds[0]), "cached, s": np.median(seconds[1])})
        rows[-1]["cost"] = f"{costs[0, 0]:,.4f}"
        if options.beside:
            rows[-1] |= {"the other's s": np.median(seconds[2]), "its cost": f"{costs[2, 0]:,.4f}"}
            rows[-1]["ours over its time"] = np.median(seconds[0] / seconds[2])
    table(options.out / "first_answer.csv", rows)
