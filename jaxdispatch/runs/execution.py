"""Drives chunks of runs in segments. Progress, checkpoints and Ctrl-C happen between segments, on the host."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxdispatch.problems.starts import DeviceStarts
from jaxdispatch.results.fronts import front_rows
from jaxdispatch.runs.checkpoints import Checkpoints
from jaxdispatch.runs.devices import find_devices
from jaxdispatch.runs.engine import Engine, by_run, gathered
from jaxdispatch.runs.figures import figures_of, problem_of, with_figures
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.plan import Chunk, ends_with_starts, schedule
from jaxdispatch.runs.programs import Lanes, Options
from jaxdispatch.runs.starting import Figures, device_starts, has_starts, started

Progress = Callable[[float], None]
Outcome = dict[str, np.ndarray]
_SEGMENT_SECONDS, _CHECKPOINT_SECONDS, _HISTORY_POINTS = 1.0, 3.0, (10, 50)
_SHORT_SEARCH = 50_000  # evaluations. Saving a trace slows a first command, and only a short search feels the gain


def run_chunk(
    job: Job,
    chunk: Chunk,
    checkpoints: Checkpoints | None = None,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
) -> Outcome:
    """Run a chunk to its end, or until `stop` is set, going on from its saved state if there is one."""
    began, variant = time.perf_counter(), job.variants[chunk.lanes[0][0]]
    algorithm, problem = variant.method.built(job.subject.context, variant.settings), problem_of(job, variant)
    first, each, steps = schedule(job, variant)
    figures = {number: figures_of(job, job.variants[number], chunk.varied) for number in dict(chunk.lanes)}
    devices = find_devices(job.device)
    if ends_with_starts(algorithm, problem, steps):
        outcome = _starts_alone(job, chunk, figures, devices, first)
        if progress:
            progress(1.0)
        return outcome
    engine, starts = _engine(job, chunk, figures, devices, steps)
    # A segment ends at each point of the history, and costs a call from the host, so short runs get fewer.
    # A checkpoint holds the history without these marks, so changing them changes its format.
    points = 2 if job.is_sweep else np.clip(variant.evaluations // 5000, *_HISTORY_POINTS)
    marks = np.unique(np.linspace(0, steps, points).round().astype(int))
    name = f"state-{chunk.number}"
    checkpoints = checkpoints if checkpoints and checkpoints.folder else None
    if checkpoints and checkpoints.has(name):
        state, step, history, earlier = _restore(checkpoints, name, engine)
    else:
        state, lowest = engine.start()
        step, history, earlier = 0, [lowest], np.zeros(2)

    def seconds() -> np.ndarray:
        return earlier + np.array([engine.compile_seconds, time.perf_counter() - began - engine.compile_seconds])

    stride, save_at = 1, time.perf_counter() + _CHECKPOINT_SECONDS
    while step < steps and not (stop and stop.is_set()):
        now, last = time.perf_counter(), min(step + stride, marks[len(history)])
        state, lowest = engine.advance(state, step, last)
        stride = max(1, int((last - step) * _SEGMENT_SECONDS / (time.perf_counter() - now)))
        step = int(last)
        if step == marks[len(history)]:
            history.append(lowest)
        if checkpoints and step < steps and time.perf_counter() > save_at:
            now = time.perf_counter()
            _save(checkpoints, name, state, step, history, seconds())
            save_at = time.perf_counter() + max(_CHECKPOINT_SECONDS, 30 * (time.perf_counter() - now))
        if progress:
            progress(step / steps)
    if checkpoints and step < steps:
        _save(checkpoints, name, state, step, history, seconds())

    final = engine.finish(state)
    problems = _problems(problem, figures, chunk)
    runs = [problems[n].completed({name: final[name][i] for name in final}) for i, (n, _) in enumerate(chunk.lanes)]
    outcome = _fronts(runs, chunk, job.keeps_schedules) | _of_starts(job, chunk, starts)
    if not job.is_sweep:
        outcome["history_lowest"] = np.stack(history, 1)[: len(chunk.lanes)]
        outcome["history_evaluations"] = first + each * marks[: len(history)]
        for name in getattr(algorithm, "recorded", ()):
            outcome[f"history_{name}"] = by_run([turn[name] for turn in state])[: len(chunk.lanes)]
    facts = {"evaluations": first + each * step, "complete": step == steps, "seconds": seconds()}
    facts["device"] = f"{engine.teams.size} x {devices[0].device_kind}"
    return outcome | {name: np.array(value) for name, value in facts.items()}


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
        if not checkpoints.has(chunk_name(chunk)):
            outcome = run_chunk(job, chunk, checkpoints, partial(report, chunk.number), stop)
            if not outcome["complete"]:
                return outcome
            checkpoints.save(chunk_name(chunk), outcome)
            checkpoints.discard(f"state-{chunk.number}")
    return None


def chunk_name(chunk: Chunk) -> str:
    return f"chunk-{chunk.number}"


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


def _starts_alone(job: Job, chunk: Chunk, figures: Figures, devices: list, evaluations: int) -> Outcome:
    began, variant = time.perf_counter(), job.variants[chunk.lanes[0][0]]
    starts, batches = device_starts(job, chunk, figures, devices, variant.settings["guesses"])
    problems = _problems(problem_of(job, variant), figures, chunk)
    finals = {n: problems[n].completed(report) for n, report in zip(figures, starts.reports(), strict=True)}
    runs = [finals[number] for number, _ in chunk.lanes]
    outcome = _fronts(runs, chunk, job.keeps_schedules) | _of_starts(job, chunk, starts)
    if not job.is_sweep:
        lowest = [run["objectives"][run["violation"] <= 0].min(0, keepdims=True, initial=np.inf) for run in runs]
        outcome |= {"history_lowest": np.array(lowest), "history_evaluations": np.array([evaluations])}
    seconds = [batches.compile_seconds, time.perf_counter() - began - batches.compile_seconds]
    facts = {"evaluations": evaluations, "complete": True, "seconds": seconds}
    facts["device"] = f"{batches.devices} x {devices[0].device_kind}"
    return outcome | {name: np.array(value) for name, value in facts.items()}


def _problems(problem: Any, figures: Figures, chunk: Chunk) -> dict[int, Any]:
    """For completing each variant's report, which does not depend on the demand."""
    return {number: with_figures(problem, leaves) if chunk.varied else problem for number, leaves in figures.items()}


def _of_starts(job: Job, chunk: Chunk, starts: DeviceStarts | None) -> Outcome:
    if starts is None:
        return {}
    outcome = {"fallbacks": np.array(starts.fallbacks)}
    if job.keeps_prices:
        places = {number: place for place, number in enumerate(dict(chunk.lanes))}
        outcome["price"] = np.array([starts.prices(places[number]) for number, _ in chunk.lanes])
        outcome["price_variant"], outcome["price_run"] = np.transpose(chunk.lanes)
    return outcome


def _engine(job: Job, chunk: Chunk, figures: Figures, devices: list, steps: int) -> tuple[Engine, DeviceStarts | None]:
    """Where a solver supplies starts, it finds them while the programs are traced."""
    variant = job.variants[chunk.lanes[0][0]]
    # A user's code can change in ways that nothing sees, so its traces stay off the disk.
    options = Options(job.precision, steps > 0, variant.evaluations < _SHORT_SEARCH and not job.has_user_code)
    algorithm, problem = variant.method.built(job.subject.context, variant.settings), problem_of(job, variant)
    guesses = getattr(algorithm, "guesses", 0)
    if not has_starts(job, chunk, guesses):
        return Engine(algorithm, problem, _lanes(job, chunk, figures), devices, options), None
    blank = np.zeros((guesses, problem.bounds[0].size))
    lanes = _lanes(job, chunk, {number: leaves | {"starts": blank} for number, leaves in figures.items()})
    with ThreadPoolExecutor(1) as pool:
        engine = pool.submit(Engine, algorithm, replace(problem, starts=blank), lanes, devices, options)
        found = started(job, chunk, figures, devices, guesses)
    engine.result().load(replace(found.problem, starts=blank), _lanes(job, chunk, found.figures))
    return engine.result(), found.on_devices


def _lanes(job: Job, chunk: Chunk, figures: Figures) -> Lanes:
    """The chunk's runs as arrays. Its last run is repeated to fill the shape."""
    places = np.minimum(np.arange(chunk.shards * chunk.width), len(chunk.lanes) - 1).reshape(chunk.shards, -1)
    params = {number: job.variants[number].method.params(job.variants[number].settings) for number in figures}

    def stacked(by_variant: dict[int, dict[str, Any]]) -> dict[str, np.ndarray]:
        rows = [by_variant[number] for number, _ in chunk.lanes]
        return {name: np.array([row[name] for row in rows])[places] for name in rows[0]}

    run = np.array([run for _, run in chunk.lanes], np.uint32)[places]
    return Lanes(np.full(places.shape, job.seed, np.uint32), run, stacked(figures), stacked(params))


def _fronts(runs: list[dict[str, np.ndarray]], chunk: Chunk, keep_schedules: bool) -> Outcome:
    """The rows of each run's front, with the variant and the run that each belongs to."""
    fronts = [front_rows(final["objectives"], final["violation"]) for final in runs]
    variant, run = np.repeat(chunk.lanes, [len(rows) for rows in fronts], 0).T
    return {"variant": variant, "run": run} | {
        f"row_{name}": np.concatenate([final[name][rows] for final, rows in zip(runs, fronts, strict=True)])
        for name in (runs[0] if keep_schedules else ("objectives", "violation"))
    }


def _save(checkpoints: Checkpoints, name: str, state: list, step: int, history: list, seconds: np.ndarray) -> None:
    leaves = {f"state.{field}": leaf for field, leaf in gathered(state).items()}
    checkpoints.save(name, {"step": step, "history": np.array(history), "seconds": seconds, **leaves})


def _restore(checkpoints: Checkpoints, name: str, engine: Engine) -> tuple[list, int, list, np.ndarray]:
    saved = checkpoints.load(name)
    with checkpoints.reading(name):
        state = {field: saved[f"state.{field}"] for field in engine.state_shapes}
        for field, shape in engine.state_shapes.items():
            if (state[field].shape, state[field].dtype) != (shape.shape, shape.dtype):
                raise ValueError(f"state.{field} is not of this job's shape")
        return engine.spread(state), int(saved["step"]), list(saved["history"]), saved["seconds"]
