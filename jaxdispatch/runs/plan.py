"""Cuts a job's runs into chunks of one shape that fit the memory, so that memory stays flat and one program serves."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.runs.devices import find_devices, free_bytes
from jaxdispatch.runs.figures import by_name, problem_of
from jaxdispatch.runs.job import Job, Variant
from jaxdispatch.runs.programs import Shapes, in_precision

_CPU_CHILDREN = 220  # a core is fastest with a few hundred in a step, while their genes fit its cache
_CPU_START_BYTES, _MOST_STARTS = 2**30, 2048  # by the estimate below: a few seconds of a core's work
_REMOTE_GPU_MB = 4096


class Group(NamedTuple):
    """Variants that share a program, and the shape of their chunks."""

    variants: list[int]
    shards: int
    width: int
    varied: tuple[str, ...]  # the leaves in which their problems differ, beside the demand


class Chunk(NamedTuple):
    number: int
    shards: int
    width: int
    lanes: list[tuple[int, int]]  # variant and run; at most shards * width
    varied: tuple[str, ...]


class _Room(NamedTuple):
    on_cpu: bool
    devices: int
    budget: float  # bytes for one chunk


def make_plan(job: Job, memory_mb: float | None = None, remote: bool = False) -> list[Group]:
    """`memory_mb` is the budget for one chunk. A remote plan does not look for the workers' GPUs here."""
    if memory_mb is not None and not 0 < memory_mb < math.inf:
        raise InputError(f"the memory budget must be a positive number of MB, not {memory_mb!r}")
    if remote and job.device == "gpu":
        on_cpu, devices, free = False, 1, 2 * int((memory_mb or _REMOTE_GPU_MB) * 2**20)
    else:
        found = find_devices(job.device)
        on_cpu, devices = found[0].platform == "cpu", len(found)
        free = free_bytes(found[0]) * (1 if on_cpu else devices)
    room = _Room(on_cpu, devices, free / 2 if memory_mb is None else min(memory_mb * 2**20, 0.9 * free))
    with jax.enable_x64(job.precision == "float64"):
        return [_shaped(job, numbers, tuple(sorted(varied)), room) for numbers, varied in _alike(job)]


def schedule(job: Job, variant: Variant) -> tuple[int, int, int]:
    """The evaluations of `init`, those of a step, and the steps that fit the budget."""
    first, each = variant.method.built(job.subject.context, variant.settings).evaluations(problem_of(job, variant))
    if variant.evaluations < first:
        raise InputError(f"evaluations ({variant.evaluations:,}) must be at least the {first:,} that start a run")
    return first, each, (variant.evaluations - first) // each


def ends_with_starts(algorithm: Any, problem: Any, steps: int) -> bool:
    """Whether the runs are a solver's starts alone, and need no population."""
    return steps == 0 and bool(getattr(algorithm, "guesses", 0)) and problem.starts_suffice


def chunks_of(job: Job, plan: list[Group]) -> list[Chunk]:
    chunks: list[Chunk] = []
    for variants, shards, width, varied in plan:
        lanes = [(variant, run) for variant in variants for run in range(job.runs)]
        for first in range(0, len(lanes), shards * width):
            chunks.append(Chunk(len(chunks), shards, width, lanes[first : first + shards * width], varied))
    return chunks


def _alike(job: Job) -> list[tuple[list[int], set[str]]]:
    """The variants that can share a batch, with the leaves in which they differ. A figure can change a shape."""
    groups: dict[tuple, tuple[list[int], set[str]]] = {}
    firsts: dict[tuple, dict[str, Any]] = {}
    group_of: dict[tuple, tuple] = {}
    for number, variant in enumerate(job.variants):
        if variant.error:
            continue
        if (case := (variant.program, variant.changes)) not in group_of:
            problem = problem_of(job, variant) if variant.changes else None
            key = group_of[case] = variant.program, Shapes.of(problem)
            leaves = by_name(problem)
            first = firsts.setdefault(key, leaves)
            differing = {name for name in leaves if not np.array_equal(leaves[name], first[name])}
            groups.setdefault(key, ([], set()))[1].update(differing - {"demand_scale"})
        groups[group_of[case]][0].append(number)
    return list(groups.values())


def _shaped(job: Job, numbers: list[int], varied: tuple[str, ...], room: _Room) -> Group:
    variant, runs = job.variants[numbers[0]], len(numbers) * job.runs
    algorithm, problem = variant.method.built(job.subject.context, variant.settings), problem_of(job, variant)
    steps, genes = schedule(job, variant)[2], problem.bounds[0].size
    searched, params = in_precision((problem, variant.method.params(variant.settings)), job.precision)
    if job.subject.user_code:  # a broken function is found here, before anything is written
        jax.eval_shape(
            lambda key, traced: traced.evaluate(key, traced.sample(key, 1)), np.zeros(2, np.uint32), searched
        )
    members, children, stepping = algorithm.footprint(searched, params)
    if only_starts := ends_with_starts(algorithm, problem, steps):
        members = variant.settings["guesses"]
        floats = problem.move_floats(members, members)
    else:
        # A generous estimate: copies of the genes, the tables over pairs of members, and what the parts ask for.
        floats = 10 * (members + children) * genes + 8 * members**2 + stepping * (steps > 0)
        floats += problem.working_floats(members, children, room.on_cpu)
    need = 8 * (floats + 4 * sum(by_name(problem)[name].size for name in varied))
    if need > room.budget:
        raise InputError(
            f"one run needs about {need / 2**20:,.0f} MB, but the memory budget is {room.budget / 2**20:,.0f} MB: "
            "lower the population, choose another algorithm, or raise --memory"
        )
    kept = 0 if job.is_sweep else 24 * runs * members * (genes + np.size(getattr(problem, "demand_mw", ())))
    if kept > free_bytes():
        raise InputError(
            f"the schedules of {runs:,} runs need about {kept / 2**20:,.0f} MB, but {free_bytes() / 2**20:,.0f} MB "
            "is free: make fewer runs, or use sweep, which keeps only the fronts"
        )
    shards = min(room.devices, runs, int(room.budget // need))
    widest = int(room.budget // (need * shards))
    if room.on_cpu and only_starts:
        widest = min(widest, _MOST_STARTS, max(1, _CPU_START_BYTES // need))
    elif room.on_cpu:
        rows = min(_CPU_CHILDREN * (2 if genes < 100 else 1), problem.cached_genes // genes)
        widest = min(widest, max(1, rows // children))
    return Group(numbers, shards, _even_width(runs, shards, widest), varied)


def _even_width(runs: int, shards: int, widest: int) -> int:
    chunks = math.ceil(runs / (shards * widest))
    return math.ceil(runs / (shards * chunks))
