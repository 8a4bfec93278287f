"""Cuts a batch's runs into chunks of one shape, so that memory stays flat and one program serves."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxdispatch.arrays import by_name
from jaxdispatch.errors import InputError
from jaxdispatch.runs.batch import Batch
from jaxdispatch.runs.devices import find_devices, free_bytes
from jaxdispatch.runs.job import Job, Variant
from jaxdispatch.runs.programs import in_precision

_CPU_CHILDREN = 220  # in a core's step: more share the cost of each kernel's call, until they fall out of its cache
_CPU_START_BYTES, _MOST_STARTS = 2**30, 2048  # by the estimate below: a few seconds of a core's work
_HOST_GENES, _MOST_FOR_HOST = (
    160_000,
    32,
)  # for a core, in starts from the host: more leave it idle less, and save less often
_REMOTE_GPU_MB = 4096


class Group(NamedTuple):
    """A batch's variants, and the shape of their chunks."""

    variants: list[int]
    shards: int
    width: int
    batch: Batch


class Chunk(NamedTuple):
    number: int
    shards: int
    width: int
    lanes: list[tuple[int, int]]  # variant and run; at most shards * width
    variants: dict[int, Variant]  # those of the lanes
    batch: Batch

    @property
    def name(self) -> str:
        """Of its outcome in a checkpoint."""
        return f"chunk-{self.number}"

    @property
    def state_name(self) -> str:
        return f"state-{self.number}"


class _Room(NamedTuple):
    on_cpu: bool
    devices: int
    budget: float  # bytes for one chunk


def make_plan(
    job: Job, batches: dict[Batch, list[int]], memory_mb: float | None = None, remote: bool = False
) -> list[Group]:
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
        return [_shaped(job, batch, numbers, room) for batch, numbers in batches.items()]


def chunks_of(job: Job, plan: list[Group]) -> list[Chunk]:
    chunks: list[Chunk] = []
    for variants, shards, width, batch in plan:
        lanes = [(variant, run) for variant in variants for run in range(job.runs)]
        for first in range(0, len(lanes), shards * width):
            own = lanes[first : first + shards * width]
            chunks.append(
                Chunk(len(chunks), shards, width, own, {number: job.variants[number] for number, _ in own}, batch)
            )
    return chunks


def _shaped(job: Job, batch: Batch, numbers: list[int], room: _Room) -> Group:
    variant, runs = job.variants[numbers[0]], len(numbers) * job.runs
    problem, genes = batch.problem, batch.problem.bounds[0].size
    searched, params = in_precision((problem, variant.method.params(variant.settings)), job.precision)
    if job.spec.user_code:  # a broken function is found here, before anything is written
        jax.eval_shape(
            lambda key, traced: traced.evaluate(key, traced.sample(key, 1)), np.zeros(2, np.uint32), searched
        )
    members, children, stepping = batch.algorithm.footprint(searched, params)
    if batch.is_warm_starts_alone:
        members, floats = batch.guesses, stepping * batch.guesses // variant.settings["population"]
    else:
        # A generous estimate: copies of the genes, the tables over pairs of members, and what the parts ask for.
        floats = 10 * (members + children) * genes + stepping * (batch.steps > 0)
        floats += problem.working_floats(members, children, room.on_cpu)
    need = 8 * (floats + 4 * sum(by_name(problem)[name].size for name in batch.varied))
    if need > room.budget:
        raise InputError(
            f"one run needs about {need / 2**20:,.0f} MB, but the memory budget is {room.budget / 2**20:,.0f} MB: "
            "lower the population, choose another algorithm, or raise --memory"
        )
    outputs = max(genes, case.periods * len(case.units)) if (case := job.spec.case) else genes
    kept = 0 if job.is_sweep else 24 * runs * members * (outputs + np.size(getattr(problem, "demand_mw", ())))
    if kept > free_bytes():
        raise InputError(
            f"the schedules of {runs:,} runs need about {kept / 2**20:,.0f} MB, but {free_bytes() / 2**20:,.0f} MB "
            "is free: make fewer runs, or use sweep, which keeps only the fronts"
        )
    shards = min(room.devices, runs, int(room.budget // need))
    widest = int(room.budget // (need * shards))
    if room.on_cpu and batch.is_warm_starts_alone:
        widest = min(widest, _MOST_STARTS, max(1, _CPU_START_BYTES // need))
    elif room.on_cpu and batch.has_warm_starts and not batch.steps:
        widest = min(widest, max(1, min(_HOST_GENES // (batch.guesses * genes), _MOST_FOR_HOST)))
    elif room.on_cpu:
        rows = min(_CPU_CHILDREN * (2 if genes < 100 else 1), problem.cached_genes // genes)
        widest = min(widest, max(1, rows // children))
    return Group(numbers, shards, _even_width(runs, shards, widest), batch)


def _even_width(runs: int, shards: int, widest: int) -> int:
    chunks = math.ceil(runs / (shards * widest))
    return math.ceil(runs / (shards * chunks))
