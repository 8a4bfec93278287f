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
from jaxdispatch.runs.execution import Progress, run_chunk
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.plan import Chunk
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


def _submit(client: Any, job: Job, chunk: Chunk, key: str) -> Any:
    """A future for the chunk's outcome, or for the words of a refusal from a worker with another version.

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

    return client.submit(run_if_same, __version__, dumps(partial(run_chunk, job, chunk)), key=key)


def run_on_cluster(
    client: Any,
    job: Job,
    chunks: list[Chunk],
    checkpoints: Checkpoints,
    progress: Progress | None,
    stop: threading.Event,
) -> None:
    """Save each chunk as it arrives. Only a few are out at a time, so that no process's memory grows."""
    waiting = [chunk for chunk in reversed(chunks) if not checkpoints.has(chunk.name)]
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
                running[_submit(client, light, chunk, f"jaxdispatch-{tag}-{chunk.number}")] = chunk
            if not (done := [future for future in running if future.done()]):
                stop.wait(0.05)
                continue
            for future in done:
                outcome = future.result()
                if isinstance(outcome, str):
                    raise InputError(f"{outcome}. Install that there or stop the worker, and repeat the command")
                checkpoints.save(running.pop(future).name, outcome)
            if progress:
                progress(1 - (len(waiting) + len(running)) / len(chunks))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the cluster failed ({type(error).__name__}: {error}). Every worker needs the memory for one chunk. "
            "Finished chunks are saved: repeat the command to go on"
        ) from error
    finally:
        for future in running:
            future.release()
