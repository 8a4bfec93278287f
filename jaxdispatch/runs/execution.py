"""Drives chunks of runs in segments. Progress, checkpoints and Ctrl-C happen between segments, on the host."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from jaxdispatch.algorithms.assembly import assemble
from jaxdispatch.algorithms.base import Algorithm
from jaxdispatch.analysis.fronts import front_rows
from jaxdispatch.errors import InputError
from jaxdispatch.models.plants import plant_costs
from jaxdispatch.problems.assembly import problem_of, starts_of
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
# Those in use: chunk after chunk needs the same.
_problems: dict[tuple, FleetProblem] = {}
_starts: dict[tuple, Any] = {}


def schedule(algorithm: Algorithm, problem: FleetProblem, variant: Variant) -> tuple[int, int, int]:
    """The evaluations of `init`, those of a step, and the steps that fit the budget."""
    first, each = algorithm.evaluations(problem)
    if variant.evaluations < first:
        raise InputError(f"evaluations ({variant.evaluations:,}) must be at least the {first:,} that start a run")
    return first, each, (variant.evaluations - first) // each


def prepare(job: Job, variant: Variant) -> tuple[Algorithm, FleetProblem]:
    problem = _kept(_problems, job, variant, lambda: problem_of(job.case, variant.settings, job.as_released))
    return assemble(job.family, variant.settings)[0], problem


def _kept(latest: dict[tuple, Any], job: Job, variant: Variant, build: Callable[[], Any]) -> Any:
    key = job.identity["case"], job.as_released, variant.program
    kept = latest.get(key) or build()
    latest.clear()
    latest[key] = kept
    return kept


def _engine(job: Job, chunk: Chunk, devices: list, steps: int) -> Engine:
    """Where the host supplies starts, it finds them while the programs are traced."""
    variant, lanes = job.variants[chunk.lanes[0][0]], _lanes(job, chunk)
    algorithm, problem = prepare(job, variant)
    starts = _kept(_starts, job, variant, lambda: starts_of(job.case, variant.settings, problem, job.as_released))
    if starts is None:
        return Engine(algorithm, problem, lanes, devices, job.precision, steps > 0)
    blank = lanes._replace(starts=np.zeros((*lanes.run.shape, variant.settings["guesses"], len(problem.bounds[0]))))
    with ThreadPoolExecutor(1) as pool:
        engine = pool.submit(Engine, algorithm, problem, blank, devices, job.precision, steps > 0)
        problem = starts.problem(variant.settings["demand_scale"])
        genes = np.array([[starts.genes(scale) for scale in shard] for shard in lanes.demand_scale.tolist()])
    engine.result().load(problem, lanes._replace(starts=genes))
    return engine.result()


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
    engine = _engine(job, chunk, devices, steps)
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
        if "effort" in state[0]:
            outcome["history_effort"] = by_run([turn["effort"] for turn in state])[: len(chunk.lanes)]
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
        starts=None,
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
