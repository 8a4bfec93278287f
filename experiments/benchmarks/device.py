"""Each job of `device_jobs.py` on a device, on one CPU core and on all: whether its answers hold, and its speed.

A job is done twice in a new process. The first call compiles and warms up, and the second is timed. A CPU does only
`for_a_core` of a job's runs or points for each core, and its time is scaled to them all.
"""

import math
import os
import sys
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from common import print_rows, write_rows

import jaxdispatch
from benchmarks.device_jobs import JOBS, Found
from benchmarks.measure import CORES, in_limited_process, pin_to_one_core
from jaxdispatch.cgroups import usable_cores

_SAME_SCORE = 1e-6  # relative; two power flows agree to their tolerance
_LEAST_SECONDS = 20  # with less time left, no further row is begun
_COLUMNS = [
    "row", "job", "right", "repeats", "compile s", "seconds", "one core, s", "all cores, s", "times one core",
    "times all cores", "error on the host", "apart from the CPU", "failure",
]  # fmt: skip


class Timed(NamedTuple):
    seconds: float  # for the whole job
    compile_seconds: float
    found: Found
    repeats: bool  # whether both calls gave the same digits


def _timed(job: Any, device: str, one_core: bool) -> Timed:
    if one_core:
        pin_to_one_core()
    jaxdispatch.configure(cache=False, device=device)
    jax.config.update("jax_enable_x64", True)
    most = job.count if device == "gpu" else min(job.count, job.for_a_core * usable_cores())
    work = job.prepared(device, most)
    seconds, answers = [], []
    for _ in range(2):
        began = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - began)
        answers.append(answer())
    first, found = answers
    compiling = max(seconds[0] - seconds[1], 0)
    return Timed(seconds[1] * job.count / found.count, compiling, found, np.array_equal(first.values, found.values))


def _error_on_the_host(found: Found) -> float:
    """The largest error of a claimed score, by `check`. It is infinite if a schedule is infeasible."""
    errors = [] if found.error is None else [found.error]
    for case, arguments, claimed in found.schedules:
        again = jaxdispatch.check(case, **arguments)
        error = np.abs(claimed / np.array([again.cost, again.emission][: len(claimed)]) - 1).max()
        errors.append(error if again.feasible else math.inf)
    return float(np.max(errors, initial=0))


def _measure(row: dict, job: Any, device: str, deadline: float) -> None:
    """Fill the row as its figures come, so that a failure on the CPU does not lose the device's."""

    def timed(device: str, one_core: bool) -> Timed:
        return in_limited_process(deadline - time.monotonic(), _timed, job, device, one_core)

    with ThreadPoolExecutor(1) as pool:
        # A GPU's job leaves most of a large machine's cores idle, so one of them is timed meanwhile.
        meanwhile = pool.submit(timed, "cpu", True) if device == "gpu" and CORES >= 8 else None
        there = timed(device, False)
        error = _error_on_the_host(there.found)
        row |= {"right": error < _SAME_SCORE, "repeats": there.repeats, "error on the host": error}
        if not row["right"]:  # a wrong answer gets no speed
            return
        row |= {"compile s": there.compile_seconds, "seconds": there.seconds}
        one_core = meanwhile.result() if meanwhile else timed("cpu", True)
    expected = one_core.found.values
    apart = float(np.linalg.norm(there.found.values - expected) / np.linalg.norm(expected))
    row |= {"right": apart < job.tolerance, "apart from the CPU": apart}
    row |= {"one core, s": one_core.seconds, "times one core": one_core.seconds / there.seconds}
    all_cores = there if device == "cpu" else timed("cpu", False)
    row |= {"all cores, s": all_cores.seconds, "times all cores": all_cores.seconds / there.seconds}


def _kind_of(device: str) -> str:
    return f"{jax.devices(device)[0].device_kind}, JAX {jax.__version__}"


def speed(options: Namespace) -> None:
    """Exits with an error if an answer is wrong, or a row fails."""
    end = time.monotonic() + options.seconds
    device = options.device or "cpu"
    if unknown := [name for name in options.rows or () if name not in JOBS]:
        sys.exit(f"There is no row {unknown[0]}. Choose from: {' '.join(JOBS)}")
    jobs = {name: JOBS[name] for name in options.rows or JOBS}
    if options.quick:
        jobs = {"20-runs": JOBS["20-runs"]._replace(evaluations=2_000), "power-flows": JOBS["power-flows"]}
    jaxdispatch.configure(device="cpu")  # this process only checks answers
    try:
        kind = in_limited_process(options.seconds, _kind_of, device)
    except RuntimeError as error:
        sys.exit(f"JAX sees no {device} ({error}). For a GPU, set JAXDISPATCH_EXTRAS=cuda13.")
    print(f"\njaxdispatch {jaxdispatch.__version__} on {kind}, with XLA_FLAGS={os.environ.get('XLA_FLAGS', '')!r}\n")
    print_rows(_COLUMNS, [])
    rows = []
    for name, job in jobs.items():
        if end - time.monotonic() < _LEAST_SECONDS:
            print(f"\nThe time is used up. To go on: --rows {' '.join(list(jobs)[len(rows) :])}")
            break
        row = dict.fromkeys(_COLUMNS) | {"row": name, "job": str(job)}
        try:
            _measure(row, job, device, min(time.monotonic() + options.row_seconds, end))
        except Exception as error:
            row["failure"] = f"{type(error).__name__}: {error}".splitlines()[0]
        rows.append(row)
        write_rows(options.out / "device.csv", rows)
        print_rows(_COLUMNS, [row], with_header=False)
    if failed := [row["row"] for row in rows if row["failure"] or not row["right"]]:
        sys.exit(f"These rows failed, or their answers are wrong: {' '.join(failed)}")
