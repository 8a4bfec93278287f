"""Each measurement runs in a new process, so that it compiles cold and has its own peak memory."""

import multiprocessing
import os
import resource
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxdispatch

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Measured(NamedTuple):
    fronts: list[np.ndarray]
    summary: dict[str, Any]
    history: dict[str, np.ndarray]
    wall_seconds: float  # everything in the call: compilation, search and any bounds
    peak_mb: float
    progress: np.ndarray  # rows of the share of the steps that was done, and the seconds since the call

    @property
    def microseconds(self) -> float:
        """Wall time of the search for each evaluation, with all cores at work."""
        return 1e6 * self.summary["search_seconds"] / (self.summary["evaluations"] * self.summary["runs"])


def peak_mb() -> float:
    if sys.platform == "linux":  # getrusage would count the parent's memory at the fork
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_processes(function: Callable, jobs: Iterable[tuple], one_thread: bool = False) -> list:
    """The jobs at the same time, a process each."""
    jobs, before = list(jobs), dict(os.environ)
    os.environ.update(dict.fromkeys(_THREADS if one_thread else (), "1"))
    try:
        with ProcessPoolExecutor(len(jobs), multiprocessing.get_context("spawn")) as pool:
            return [future.result() for future in [pool.submit(function, *job) for job in jobs]]
    finally:
        os.environ.clear()
        os.environ.update(before)


def _answer_through(pipe: Connection, function: Callable, arguments: tuple) -> None:
    try:
        pipe.send((function(*arguments), None))
    except Exception as error:
        traceback.print_exc()
        pipe.send((None, f"{type(error).__name__}: {error}"))


def in_limited_process(seconds: float, function: Callable, *arguments: object) -> Any:
    """In a new process, which is ended after so long. Its failure, or its crash, is a `RuntimeError` here."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_answer_through, args=(sender, function, arguments))
    process.start()
    sender.close()
    try:
        if not receiver.poll(max(seconds, 0)):
            raise TimeoutError(f"it was stopped after {seconds:.0f} s")
        answer, failure = receiver.recv()
    except EOFError:
        process.join()
        raise RuntimeError(f"its process ended with the status {process.exitcode}") from None
    finally:
        process.kill()
        process.join()
    if failure:
        raise RuntimeError(failure)
    return answer


def pin_to_one_core() -> None:
    """Call it before JAX starts."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def in_checkout(checkout: Path | None, function: Callable, *arguments: object) -> Any:
    """In a new process, whose package is that of another checkout if one is given. It takes this process's path."""
    added = [str(checkout.resolve())] if checkout else []
    sys.path[:0] = added
    try:
        return in_processes(function, [arguments])[0]
    finally:
        del sys.path[: len(added)]


def in_turns(function: Callable, jobs: Iterable[tuple]) -> list:
    """For jobs that are not timed: a new process each, and a few at a time."""
    with ProcessPoolExecutor(min(CORES, 4), multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return [future.result() for future in [pool.submit(function, *job) for job in jobs]]


def _solve(case: Any, algorithm: str, options: dict[str, Any]) -> Measured:
    began = time.perf_counter()
    jaxdispatch.configure(cache=False)
    progress = []

    def note(share: float) -> None:
        progress.append((share, time.perf_counter() - began))

    result = jaxdispatch.solve(case, algorithm, progress=note, **{"bounds": False} | options)
    note(1.0)
    return Measured(result.fronts, result.summary, result.history, progress[-1][1], peak_mb(), np.array(progress))


def ours(case: Any, algorithm: str, checkout: Path | None = None, **options: Any) -> Measured:
    return in_checkout(checkout, _solve, case, algorithm, options)
