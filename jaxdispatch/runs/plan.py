"""Cuts a job's runs into chunks. Those of a batch have one shape, so that memory stays flat and one program serves.

The first shape is a guess. If its compiled programs do not fit the memory, the runs that are left are cut again.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxdispatch.arrays import by_name
from jaxdispatch.errors import InputError
from jaxdispatch.runs.batch import Batch
from jaxdispatch.runs.checkpoints import Checkpoints
from jaxdispatch.runs.job import Job, Variant
from jaxdispatch.runs.memory import Room, TooLarge, free_bytes, over_budget
from jaxdispatch.runs.programs import in_precision

_USUAL_COPIES = 10  # of a run's genes in memory. The guess is generous, since a wrong one costs a compilation
_CPU_CHILDREN = 220  # in a core's step: more share the cost of each kernel's call, until they fall out of its cache
_CPU_LOADS = 360_000  # in a core's optimal power flows: a few seconds of work
_MOST_FLOWS = 2048
_HOST_GENES = 160_000  # for a core, in starts from the host: more leave it idle less, and save less often
_MOST_FOR_HOST = 32
_MOST_PROGRAMMES = 8  # for the exact solver. If one needs a search after all, the whole chunk is searched


class Chunk(NamedTuple):
    """Runs of one batch that follow each other. Until it is cut, it may hold more than `shards` times `width`."""

    first: int  # the number of its first run, among all the job's
    lanes: list[tuple[int, int]]  # each run's variant, and its number within that
    variants: dict[int, Variant]  # those of the lanes
    batch: Batch
    shards: int
    width: int

    @property
    def runs(self) -> range:
        return range(self.first, self.first + len(self.lanes))

    def part(self, runs: range) -> "Chunk":
        lanes = self.lanes[runs.start - self.first : runs.stop - self.first]
        variants = {number: self.variants[number] for number, _ in lanes}
        return self._replace(first=runs.start, lanes=lanes, variants=variants)


class Plan:
    """`wholes` has one uncut chunk for each batch."""

    def __init__(self, wholes: list[Chunk], room: Room) -> None:
        self.wholes = wholes
        self.room = room
        self.runs = sum(len(whole.lanes) for whole in wholes)

    def chunks(self, checkpoints: Checkpoints) -> Iterator[Chunk]:
        """Those that are left to do. The runs of one chunk have all come equally far."""
        for whole in self.wholes:
            size = whole.shards * whole.width
            for runs in checkpoints.unfinished(whole.runs):
                for first in range(0, len(runs), size):
                    yield whole.part(runs[first : first + size])

    def shrink(self, chunk: Chunk, cause: TooLarge) -> None:
        """Give the chunk's batch a smaller shape."""
        at_once = chunk.shards * chunk.width
        if at_once == 1:
            raise cause.refusal from None
        fewer = max(int(at_once * cause.share), 1)

        def smaller(whole: Chunk) -> Chunk:
            shards = min(whole.shards, fewer)
            return _shaped(whole, shards, fewer // shards)

        self.wholes = [smaller(whole) if whole.batch is chunk.batch else whole for whole in self.wholes]


def make_plan(job: Job, batches: dict[Batch, list[int]], room: Room) -> Plan:
    wholes, first = [], 0
    for batch, numbers in batches.items():
        lanes = [(number, run) for number in numbers for run in range(job.runs)]
        whole = Chunk(first, lanes, {number: job.variants[number] for number in numbers}, batch, 1, 1)
        with jax.enable_x64(job.precision == "float64"):
            wholes.append(_in_first_shape(job, whole, room))
        first += len(lanes)
    return Plan(wholes, room)


def _in_first_shape(job: Job, whole: Chunk, room: Room) -> Chunk:
    batch = whole.batch
    problem = batch.problem
    variant = next(iter(whole.variants.values()))
    genes = problem.bounds[0].size
    searched, params = in_precision((problem, variant.method.params(variant.settings)), job.precision)
    if job.spec.user_code:  # a broken function is found here, before anything is written
        jax.eval_shape(
            lambda key, traced: traced.evaluate(key, traced.sample(key, 1)), np.zeros(2, np.uint32), searched
        )
    members, children = batch.algorithm.footprint(searched, params)
    if batch.is_warm_starts_alone or batch.exactness == "batched":
        members, children = batch.guesses, 0
    if (final_members := 8 * members * genes) > room.budget:
        raise over_budget(final_members, room.budget)
    _require_room_for_schedules(job, len(whole.lanes), members, batch)

    own_figures = sum(by_name(problem)[name].size for name in batch.varied)
    guess = 8 * _USUAL_COPIES * ((members + children) * genes + own_figures)
    at_once = max(int(room.budget // guess), 1)
    shards = min(room.devices, len(whole.lanes), at_once)
    widest = at_once // shards
    return _shaped(whole, shards, min(widest, _best_for_a_core(batch, children)) if room.on_cpu else widest)


def _require_room_for_schedules(job: Job, runs: int, members: int, batch: Batch) -> None:
    """A result holds those of all its runs on the host, with two copies while it is put together."""
    case = job.spec.case
    outputs = max(batch.problem.bounds[0].size, case.periods * len(case.units) if case else 0)
    kept = 0 if job.is_sweep else 24 * runs * members * (outputs + np.size(getattr(batch.problem, "demand_mw", ())))
    if kept > free_bytes():
        raise InputError(
            f"the schedules of {runs:,} runs need about {kept / 2**20:,.0f} MB, but {free_bytes() / 2**20:,.0f} MB "
            "is free: make fewer runs, or use sweep, which keeps only the fronts"
        )


def _best_for_a_core(batch: Batch, children: int) -> int:
    """The most runs that a CPU device should make at one time."""
    genes = batch.problem.bounds[0].size
    if batch.is_warm_starts_alone:
        most = min(_CPU_LOADS // (batch.guesses * np.size(getattr(batch.problem, "demand_mw", 0))), _MOST_FLOWS)
    elif batch.exactness == "batched":
        most = min(_HOST_GENES // genes, _MOST_FLOWS)
    elif batch.exactness == "first" and batch.problem.n_objectives == 1:
        most = min(_HOST_GENES // genes, _MOST_PROGRAMMES)
    elif batch.has_warm_starts and not batch.steps:
        most = min(_HOST_GENES // (batch.guesses * genes), _MOST_FOR_HOST)
    else:
        most = min(_CPU_CHILDREN * (2 if genes < 100 else 1), batch.problem.cached_genes // genes) // children
    return max(most, 1)


def _shaped(whole: Chunk, shards: int, widest: int) -> Chunk:
    """With the least width that makes no more chunks than the widest does."""
    chunks = math.ceil(len(whole.lanes) / (shards * widest))
    return whole._replace(shards=shards, width=math.ceil(len(whole.lanes) / (shards * chunks)))
