"""Runs chunks, in segments. Progress, checkpoints and Ctrl-C happen between those, on the host."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxdispatch.runs.checkpoints import Checkpoints
from jaxdispatch.runs.chunk_runs import ChunkRuns, Outcome
from jaxdispatch.runs.engine import Engine, Turns, by_run, gathered
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.plan import Chunk

Progress = Callable[[float], None]
_SEGMENT_SECONDS = 1.0  # shorter ones answer Ctrl-C sooner, and call from the host more often
_CHECKPOINT_SECONDS = 3.0  # the most work that a crash loses, unless saving is slow


class Saved(NamedTuple):
    """Where a chunk's runs stand."""

    state: Turns
    step: int
    history: list[np.ndarray]  # each run's lowest objectives at the marks so far
    seconds: np.ndarray  # of compiling, and of searching

    def arrays(self) -> dict[str, object]:
        leaves = {f"state.{field}": leaf for field, leaf in gathered(self.state).items()}
        return {"step": self.step, "history": np.array(self.history), "seconds": self.seconds, **leaves}


def history_marks(job: Job, evaluations: int, steps: int) -> np.ndarray:
    """The steps at which the history has a point. Each ends a segment, so short runs get fewer.

    A checkpoint holds the history without these marks, so changing them changes its format.
    """
    points = 2 if job.is_sweep else np.clip(evaluations // 5000, 10, 50)
    return np.unique(np.linspace(0, steps, points).round().astype(int))


def run_chunk(
    job: Job,
    chunk: Chunk,
    checkpoints: Checkpoints | None = None,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
) -> Outcome:
    """Run a chunk to its end, or until `stop` is set, going on from its saved state if there is one."""
    began, batch, runs = time.perf_counter(), chunk.batch, ChunkRuns(job, chunk)
    checkpoints = checkpoints if checkpoints and checkpoints.folder else None
    has_state = checkpoints is not None and checkpoints.has(chunk.state_name)
    if batch.is_warm_starts_alone and not has_state:
        return _starts_alone(job, chunk, runs, began)
    engine, marks = runs.engine(), history_marks(job, runs.evaluations, batch.steps)
    if checkpoints and has_state:
        state, step, history, earlier = _restored(checkpoints, chunk.state_name, engine)
    else:
        state, lowest = engine.start()
        step, history, earlier = 0, [lowest], np.zeros(2)

    def so_far() -> Saved:
        return Saved(state, step, history, earlier + _seconds(began, engine.compile_seconds))

    stride, save_at = 1, time.perf_counter() + _CHECKPOINT_SECONDS
    while step < batch.steps and not (stop and stop.is_set()):
        now, last = time.perf_counter(), min(step + stride, marks[len(history)])
        state, lowest = engine.advance(state, step, last)
        stride = max(1, int((last - step) * _SEGMENT_SECONDS / (time.perf_counter() - now)))
        step = int(last)
        if step == marks[len(history)]:
            history.append(lowest)
        if checkpoints and step < batch.steps and time.perf_counter() > save_at:
            now = time.perf_counter()
            checkpoints.save(chunk.state_name, so_far().arrays())
            save_at = time.perf_counter() + max(_CHECKPOINT_SECONDS, 30 * (time.perf_counter() - now))
        if progress:
            progress(step / batch.steps)
    if checkpoints and step < batch.steps:
        checkpoints.save(chunk.state_name, so_far().arrays())

    final, count = engine.finish(state), len(chunk.lanes)
    reports = [runs.completed(n, {name: final[name][i] for name in final}) for i, (n, _) in enumerate(chunk.lanes)]
    recorded = {"lowest": np.stack(history, 1)[:count], "evaluations": batch.evaluations_by(marks[: len(history)])}
    recorded |= {
        name: by_run([turn[name] for turn in state])[:count] for name in getattr(batch.algorithm, "recorded", ())
    }
    return runs.outcome(reports, recorded, step, so_far().seconds, engine.teams.size)


def _starts_alone(job: Job, chunk: Chunk, runs: ChunkRuns, began: float) -> Outcome:
    finals = {n: runs.completed(n, report) for n, report in zip(chunk.variants, runs.starts.reports(), strict=True)}
    reports, recorded = [finals[number] for number, _ in chunk.lanes], {}
    if not job.is_sweep:
        lowest = [run["objectives"][run["violation"] <= 0].min(0, keepdims=True, initial=np.inf) for run in reports]
        recorded = {"lowest": np.array(lowest), "evaluations": np.array([chunk.batch.first_evaluations])}
    return runs.outcome(reports, recorded, 0, _seconds(began, runs.rows.compile_seconds), runs.rows.devices)


def _seconds(began: float, compiling: float) -> np.ndarray:
    return np.array([compiling, time.perf_counter() - began - compiling])


def _restored(checkpoints: Checkpoints, name: str, engine: Engine) -> Saved:
    saved = checkpoints.load(name)
    with checkpoints.reading(name):
        state = {field: saved[f"state.{field}"] for field in engine.state_shapes}
        for field, shape in engine.state_shapes.items():
            if (state[field].shape, state[field].dtype) != (shape.shape, shape.dtype):
                raise ValueError(f"state.{field} is not of this job's shape")
        return Saved(engine.spread(state), int(saved["step"]), list(saved["history"]), saved["seconds"])


def run_here(
    job: Job, chunks: list[Chunk], checkpoints: Checkpoints, progress: Progress | None, stop: threading.Event
) -> Outcome | None:
    """Run and save the chunks that are not yet saved. If stopped within one, returns its fronts so far."""

    def report(done: int, part: float) -> None:
        if progress:
            progress((done + part) / len(chunks))

    for chunk in chunks:
        if stop.is_set():
            break
        if not checkpoints.has(chunk.name):
            outcome = run_chunk(job, chunk, checkpoints, partial(report, chunk.number), stop)
            if not outcome["complete"]:
                return outcome
            checkpoints.save(chunk.name, outcome)
            checkpoints.discard(chunk.state_name)
            if not chunk.batch.steps:
                report(chunk.number, 1.0)
    return None


@contextmanager
def stop_on_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C sets the event, so that the segment in hand ends and is saved. A second one raises."""
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return

    def handle(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    before = signal.signal(signal.SIGINT, handle)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, before)
