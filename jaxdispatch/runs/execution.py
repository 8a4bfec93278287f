"""Drives chunks of runs in segments. Progress, checkpoints and Ctrl-C happen between segments, on the host."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdispatch.algorithms.assembly import assemble
from jaxdispatch.algorithms.base import Algorithm
from jaxdispatch.analysis.fronts import front_rows
from jaxdispatch.errors import InputError
from jaxdispatch.models.plants import plant_costs
from jaxdispatch.problems.assembly import problem_of
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.runs.devices import find_devices
from jaxdispatch.runs.engine import Engine, by_run, gathered
from jaxdispatch.runs.job import Job, Variant
from jaxdispatch.runs.plan import Chunk, Group
from jaxdispatch.runs.programs import Lanes
from jaxdispatch.runs.storage import Checkpoints

Progress = Callable[[float], None]
Outcome = dict[str, np.ndarray]
_SEGMENT_SECONDS, _CHECKPOINT_SECONDS, _HISTORY_POINTS = 1.0, 3.0, (10, 50)
_problems: dict[tuple, FleetProblem] = {}  # the one in use: chunk after chunk needs the same


def schedule(algorithm: Algorithm, problem: FleetProblem, variant: Variant) -> tuple[int, int, int]:
    """The evaluations of `init`, those of a step, and the steps that fit the budget."""
    first, each = algorithm.evaluations(problem)
    if variant.evaluations < first:
        raise InputError(f"evaluations ({variant.evaluations:,}) must be at least the {first:,} that start a run")
    return first, each, (variant.evaluations - first) // each


def prepare(job: Job, variant: Variant) -> tuple[Algorithm, FleetProblem]:
    key = job.identity["case"], variant.program
    problem = _problems.get(key) or problem_of(job.case, variant.settings)
    _problems.clear()
    _problems[key] = problem
    return assemble(job.family, variant.settings)[0], problem


def check_budgets(job: Job, plan: list[Group]) -> None:
    """Refuse a budget that cannot start a run, before anything is written."""
    for group in plan:
        variant = job.variants[group.variants[0]]
        schedule(*prepare(job, variant), variant)


def run_chunk(
    job: Job,
    chunk: Chunk,
    checkpoints: Checkpoints | None = None,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
) -> Outcome:
    """Run a chunk to its end, or until `stop` is set, going on from its saved state if there is one."""
    began, variant = time.perf_counter(), job.variants[chunk.lanes[0][0]]
    algorithm, problem = prepare(job, variant)
    first, each, steps = schedule(algorithm, problem, variant)
    devices = find_devices(job.device)
    engine = Engine(algorithm, problem, _lanes(job, chunk), devices, job.precision)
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
    if plants := problem.fleet.plants:
        extra = plant_costs(np, plants, np.concatenate(final["power_mw"])).reshape(final["violation"].shape)
        final["objectives"] = final["objectives"] + extra[..., None] * (np.arange(problem.n_objectives) == 0)
    outcome = _fronts(final, chunk, keep_schedules=not job.is_sweep)
    if not job.is_sweep:
        outcome["history_lowest"] = np.stack(history, 1)[: len(chunk.lanes)]
        outcome["history_evaluations"] = first + each * marks[: len(history)]
        if hasattr(state[0], "effort"):
            outcome["history_effort"] = by_run([turn.effort for turn in state])[: len(chunk.lanes)]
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


def _lanes(job: Job, chunk: Chunk) -> Lanes:
    """The chunk's runs as arrays. Its last run is repeated to fill the shape."""
    places = np.minimum(np.arange(chunk.shards * chunk.width), len(chunk.lanes) - 1).reshape(chunk.shards, -1)
    settings = [job.variants[variant].settings for variant, _ in chunk.lanes]
    params = [assemble(job.family, own)[1] for own in settings]
    return Lanes(
        seed=np.full(places.shape, job.seed, np.uint32),
        run=np.array([run for _, run in chunk.lanes], np.uint32)[places],
        demand_scale=np.array([own["demand_scale"] for own in settings])[places],
        params={name: np.array([own[name] for own in params])[places] for name in params[0]},
    )


def _fronts(final: dict[str, np.ndarray], chunk: Chunk, keep_schedules: bool) -> Outcome:
    """The rows of each run's front, with the variant and the run that each belongs to."""
    fronts = [front_rows(final["objectives"][i], final["violation"][i]) for i in range(len(chunk.lanes))]
    lane, row = np.repeat(np.arange(len(fronts)), [len(rows) for rows in fronts]), np.concatenate(fronts)
    names = final if keep_schedules else ("objectives", "violation")
    variant, run = np.array(chunk.lanes)[lane].T
    return {"variant": variant, "run": run} | {f"row_{name}": final[name][lane, row] for name in names}


def _save(checkpoints: Checkpoints, name: str, state: list, step: int, history: list, seconds: np.ndarray) -> None:
    leaves = {_leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(gathered(state))}
    checkpoints.save(name, {"step": step, "history": np.array(history), "seconds": seconds, **leaves})


def _restore(checkpoints: Checkpoints, name: str, engine: Engine) -> tuple[list, int, list, np.ndarray]:
    saved, leaves = checkpoints.load(name), []
    with checkpoints.reading(name):
        for path, shape in jax.tree.leaves_with_path(engine.state_shapes):
            leaves.append(saved[_leaf_name(path)])
            if (leaves[-1].shape, leaves[-1].dtype) != (shape.shape, shape.dtype):
                raise ValueError(f"{_leaf_name(path)} is not of this job's shape")
        state = engine.spread(jax.tree.unflatten(jax.tree.structure(engine.state_shapes), leaves))
        return state, int(saved["step"]), list(saved["history"]), saved["seconds"]


def _leaf_name(path: Any) -> str:
    return "state." + jax.tree_util.keystr(path, simple=True, separator=".")
