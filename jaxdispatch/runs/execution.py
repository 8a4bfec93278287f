"""Runs chunks, in segments. Progress, checkpoints and Ctrl-C happen between those, on the host."""

import gc
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxdispatch.problems.local_search import Rows
from jaxdispatch.runs.checkpoints import Checkpoints, SavedState
from jaxdispatch.runs.chunk_runs import ChunkRuns, Outcome
from jaxdispatch.runs.engine import Engine, State, by_run
from jaxdispatch.runs.host_runs import HostRuns
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.memory import TooLarge, halved_if_out_of_memory
from jaxdispatch.runs.plan import Chunk, Plan

Progress = Callable[[float], None]
_SEGMENT_SECONDS = 1.0  # shorter ones answer Ctrl-C sooner, and call from the host more often
_CHECKPOINT_SECONDS = 3.0  # the most work that a crash loses, unless saving is slow


class Saved(NamedTuple):
    """Where a chunk's runs stand."""

    state: State
    step: int
    history: list[np.ndarray]  # each run's lowest objectives at the marks so far
    seconds: np.ndarray  # of compiling, and of searching

    def arrays(self) -> dict[str, object]:
        leaves = {f"state.{field}": leaf for field, leaf in self.state.items()}
        return {"step": self.step, "history": np.array(self.history), "seconds": self.seconds, **leaves}


def history_marks(job: Job, evaluations: int, steps: int) -> np.ndarray:
    """The steps at which the history has a point. Each ends a segment, so short runs get fewer.

    A checkpoint holds the history without these marks, so changing them changes its format.
    """
    points = 2 if job.is_sweep else np.clip(evaluations // 5000, 10, 50)
    return np.unique(np.linspace(0, steps, points).round().astype(int))


def run_chunk(
    job: Job, chunk: Chunk, budget: float, checkpoints: Checkpoints, progress: Progress, stop: threading.Event
) -> Outcome | None:
    """Run a chunk to its end, or until `stop` is set, going on from its saved state if there is one.

    None if it was stopped before it had any schedule.
    """
    began = time.perf_counter()
    batch = chunk.batch
    runs = ChunkRuns(job, chunk, budget)
    saved = checkpoints.state_of(chunk.runs)
    host = HostRuns(job, chunk, runs, progress, stop)
    settled = host.before_search()
    if settled:
        facts = host.facts() | {"complete": np.array(not host.is_interrupted)}
        return _without_search(job, chunk, runs, settled, None, began, batch.exactness == "batched") | facts
    if host.is_interrupted:
        return None
    if batch.is_warm_starts_alone and not saved:
        finals = {n: runs.completed(n, report) for n, report in zip(chunk.variants, runs.starts.reports(), strict=True)}
        return _without_search(job, chunk, runs, [finals[number] for number, _ in chunk.lanes], 0, began, True)
    engine, marks = runs.engine(), history_marks(job, runs.evaluations, batch.steps)
    if saved:
        state, step, history, earlier = _restored(checkpoints, saved, chunk, engine)
    else:
        state, lowest = engine.start()
        step, history, earlier = 0, [lowest], np.zeros(2)
    engine.require_room()

    def so_far() -> Saved:
        return Saved(state, step, history, earlier + _seconds(began, engine.compile_seconds))

    stride, save_at = 1, time.perf_counter() + _CHECKPOINT_SECONDS
    while step < batch.steps and not stop.is_set():
        now, last = time.perf_counter(), min(step + stride, marks[len(history)])
        state, lowest = engine.advance(state, step, last)
        stride = max(1, int((last - step) * _SEGMENT_SECONDS / (time.perf_counter() - now)))
        step = int(last)
        if step == marks[len(history)]:
            history.append(lowest)
        if checkpoints.folder and step < batch.steps and time.perf_counter() > save_at:
            now = time.perf_counter()
            checkpoints.save_state(chunk.runs, so_far().arrays())
            save_at = time.perf_counter() + max(_CHECKPOINT_SECONDS, 30 * (time.perf_counter() - now))
        progress(step / batch.steps)
    if checkpoints.folder and step < batch.steps:
        checkpoints.save_state(chunk.runs, so_far().arrays())

    final, count = engine.finish(state), len(chunk.lanes)
    reports = [runs.completed(n, {name: final[name][i] for name in final}) for i, (n, _) in enumerate(chunk.lanes)]
    reports = host.after_search(reports)
    recorded = {"lowest": np.stack(history, 1)[:count], "evaluations": batch.evaluations_by(marks[: len(history)])}
    facts = host.facts()
    if facts:
        recorded["lowest"][:, -1] = list(map(_lowest, reports))
    recorded |= {name: by_run(state[name])[:count] for name in getattr(batch.algorithm, "recorded", ())}
    outcome = runs.outcome(reports, recorded, step, so_far().seconds, engine.teams.size) | facts
    return outcome | {"complete": outcome["complete"] & (not host.is_interrupted)}


def _without_search(
    job: Job, chunk: Chunk, runs: ChunkRuns, reports: list[Rows], step: int | None, began: float, on_devices: bool
) -> Outcome:
    """`step` is 0 for a solver's starts, and None where even those were not needed."""
    evaluations = 0 if step is None else chunk.batch.first_evaluations
    recorded = {"lowest": np.array(list(map(_lowest, reports)))[:, None], "evaluations": np.array([evaluations])}
    compiling, devices = (runs.rows.compile_seconds, runs.rows.devices) if on_devices else (0.0, 0)
    return runs.outcome(reports, {} if job.is_sweep else recorded, step, _seconds(began, compiling), devices)


def _lowest(report: Rows) -> np.ndarray:
    return report["objectives"][report["violation"] <= 0].min(0, initial=np.inf)


def _seconds(began: float, compiling: float) -> np.ndarray:
    return np.array([compiling, time.perf_counter() - began - compiling])


def _restored(checkpoints: Checkpoints, saved: SavedState, chunk: Chunk, engine: Engine) -> Saved:
    """The chunk's runs from a state that may have more, and another shape. The last is repeated to fill the chunk's."""
    arrays = checkpoints.load(saved.name)
    rows = chunk.first - saved.runs.start + np.minimum(np.arange(chunk.shards * chunk.width), len(chunk.lanes) - 1)
    with checkpoints.reading(saved.name):
        state = {}
        for field, expected in engine.state_shapes.items():
            stored = arrays[f"state.{field}"]
            if (stored.shape[2:], stored.dtype) != (expected.shape[2:], expected.dtype):
                raise ValueError(f"state.{field} is not of this job's shape")
            state[field] = by_run(stored)[rows].reshape(expected.shape)
        seconds = arrays["seconds"] * len(chunk.lanes) / len(saved.runs)
        return Saved(engine.spread(state), int(arrays["step"]), list(arrays["history"][:, rows]), seconds)


def run_here(
    job: Job, plan: Plan, checkpoints: Checkpoints, progress: Progress | None, stop: threading.Event
) -> Outcome | None:
    """Make and save the runs that are not yet finished. If stopped within a chunk, returns its fronts so far."""

    def report(chunk: Chunk, part: float) -> None:
        if progress:
            progress((checkpoints.finished_runs + part * len(chunk.lanes)) / plan.runs)

    chunks = plan.chunks(checkpoints)
    while not stop.is_set() and (chunk := next(chunks, None)):
        try:
            with halved_if_out_of_memory():
                outcome = run_chunk(job, chunk, plan.room.budget, checkpoints, partial(report, chunk), stop)
        except TooLarge as cause:
            plan.shrink(chunk, cause)
        else:
            if outcome is None or not outcome["complete"]:
                return outcome
            checkpoints.save_finished(chunk.runs, outcome)
            if not (chunk.batch.steps and outcome["evaluations"]):
                report(chunk, 0.0)
            continue
        gc.collect()  # the error's frames still hold the chunk's arrays
        chunks = plan.chunks(checkpoints)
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
