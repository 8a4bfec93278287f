"""Hands chunks to Dask workers. A lost worker's chunks are made again elsewhere, with the same seeds."""

import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError, InputWarning
from jaxdispatch.runs.checkpoints import Checkpoints
from jaxdispatch.runs.chunk_runs import Outcome
from jaxdispatch.runs.devices import computing_on
from jaxdispatch.runs.execution import Progress, run_here
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.memory import room_on
from jaxdispatch.runs.plan import Chunk, Plan
from jaxdispatch.version import __version__

_CONNECT_SECONDS, _PATIENCE_SECONDS = 15, 30


@contextmanager
def connected(scheduler: object) -> Iterator[Any]:
    """A client for an address, closed afterwards; or the caller's own client, left open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: in the checkout, pip install ".[cluster]"') from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address or a distributed.Client, not {scheduler!r}")
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client


def _run_on_worker(job: Job, chunk: Chunk, memory_mb: float | None) -> list[tuple[range, Outcome]]:
    """The worker cuts the chunk again for its own devices and memory."""
    room = room_on(job.device, memory_mb)
    plan = Plan([chunk._replace(shards=min(chunk.shards, room.devices))], room)
    checkpoints = Checkpoints(None)
    with computing_on(job.device):
        run_here(job, plan, checkpoints, None, threading.Event())
    return [(runs, checkpoints.load(name)) for name, runs in checkpoints.finished]


def _submit(client: Any, job: Job, chunk: Chunk, memory_mb: float | None, key: str) -> Any:
    """A future for the chunk's outcomes, or for the words of a refusal from a worker with another version.

    Dask ends a worker that cannot unpickle its task. So the chunk travels as bytes, with a local function, which is
    sent whole and needs nothing of this package.
    """
    from distributed.protocol.pickle import dumps

    def run_if_same(version: str, work: bytes) -> object:
        import pickle

        from distributed import get_worker

        try:
            import jaxdispatch
        except ImportError:
            found = "no jaxdispatch"
        else:
            found = f"jaxdispatch {getattr(jaxdispatch, '__version__', '0.1.0')}"  # that one did not state it
        if found == f"jaxdispatch {version}":
            return pickle.loads(work)()
        worker = get_worker()
        name = "" if worker.name == worker.address else f"{worker.name!r} "
        return f"the Dask worker {name}at {worker.address} has {found}, and this process has {version}"

    return client.submit(run_if_same, __version__, dumps(partial(_run_on_worker, job, chunk, memory_mb)), key=key)


def run_on_cluster(
    client: Any,
    job: Job,
    plan: Plan,
    memory_mb: float | None,
    checkpoints: Checkpoints,
    progress: Progress | None,
    stop: threading.Event,
) -> None:
    """Save each chunk as it arrives. Only a few are out at a time, so that no process's memory grows."""
    waiting = list(plan.chunks(checkpoints))[::-1]
    running, tag, warn_at = dict[Any, Chunk](), uuid.uuid4().hex, time.monotonic() + _PATIENCE_SECONDS
    light = replace(job, variants=job.variants[:1])  # a chunk has its own, so a large grid is not sent with every task
    try:
        while (waiting or running) and not stop.is_set():
            workers = len(client.nthreads())
            if not workers and time.monotonic() > warn_at:
                warnings.warn("the scheduler has no workers; waiting for one", InputWarning, stacklevel=2)
                warn_at = np.inf
            while waiting and len(running) < 2 * workers + 2:
                chunk = waiting.pop()
                running[_submit(client, light, chunk, memory_mb, f"jaxdispatch-{tag}-{chunk.first}")] = chunk
            if not (done := [future for future in running if future.done()]):
                stop.wait(0.05)
                continue
            for future in done:
                outcomes = future.result()
                if isinstance(outcomes, str):
                    raise InputError(f"{outcomes}. Install that there or stop the worker, and repeat the command")
                for runs, outcome in outcomes:
                    checkpoints.save_finished(runs, outcome)
                del running[future]
            if progress:
                progress(checkpoints.finished_runs / plan.runs)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the cluster failed ({type(error).__name__}: {error}). "
            "Finished chunks are saved: repeat the command to go on"
        ) from error
    finally:
        for future in running:
            future.release()
