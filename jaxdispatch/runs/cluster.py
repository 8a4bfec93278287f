"""Hands chunks to Dask workers. A lost worker's chunks are made again elsewhere, with the same seeds."""

import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError, InputWarning
from jaxdispatch.runs.checkpoints import Checkpoints
from jaxdispatch.runs.execution import Progress, run_chunk
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.plan import Chunk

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
                running[client.submit(run_chunk, light, chunk, key=f"jaxdispatch-{tag}-{chunk.number}")] = chunk
            if not (done := [future for future in running if future.done()]):
                stop.wait(0.05)
                continue
            for future in done:
                outcome = future.result()
                checkpoints.save(running.pop(future).name, outcome)
            if progress:
                progress(1 - (len(waiting) + len(running)) / len(chunks))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the cluster failed ({type(error).__name__}: {error}). Every worker needs this version of jaxdispatch "
            "and the memory for one chunk. Finished chunks are saved: repeat the command to go on"
        ) from error
    finally:
        for future in running:
            future.release()
