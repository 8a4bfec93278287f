"""Finds the first guesses of a chunk's runs, where a solver supplies them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.problems.starts import Demands, DeviceStarts
from jaxdispatch.runs.batches import Batches
from jaxdispatch.runs.figures import problem_of, starts_of
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.plan import Chunk
from jaxdispatch.runs.subjects import CaseSubject
from jaxdispatch.runs.variations import changed

Figures = dict[int, dict[str, Any]]  # by variant
_GUESSES_AT_ONCE = 16  # of one variant


class Started(NamedTuple):
    problem: Any
    figures: Figures  # with the starts among them
    on_devices: DeviceStarts | None = None


def has_starts(job: Job, chunk: Chunk, guesses: int) -> bool:
    variant = job.variants[chunk.lanes[0][0]]
    return bool(guesses) and bool(problem_of(job, variant).starts_on_devices or starts_of(job, variant, guesses))


def started(job: Job, chunk: Chunk, figures: Figures, devices: list, guesses: int) -> Started:
    problem = problem_of(job, job.variants[chunk.lanes[0][0]])
    if problem.starts_on_devices:
        found, _ = device_starts(job, chunk, figures, devices, guesses)
        genes, problem = [found.genes(place) for place in range(len(figures))], found.problem()
    else:
        found, demands = None, _demands(problem, figures)
        genes = [starts_of(job, job.variants[n], guesses).genes(mw) for n, mw in zip(figures, demands, strict=True)]
    with_starts = {n: leaves | {"starts": own} for (n, leaves), own in zip(figures.items(), genes, strict=True)}
    return Started(problem, with_starts, found)


def device_starts(
    job: Job, chunk: Chunk, figures: Figures, devices: list, guesses: int
) -> tuple[DeviceStarts, Batches]:
    """The starts know the variants by their places in `figures`."""
    subject = job.subject
    assert isinstance(subject, CaseSubject)
    variants = [job.variants[number] for number in figures]
    problem = problem_of(job, variants[0])
    rows = -(-chunk.shards * chunk.width // job.runs) * min(guesses, _GUESSES_AT_ONCE)
    varied = [{name: leaves[name] for name in chunk.varied} for leaves in figures.values()]
    batches = Batches(replace(problem, extras=None, goal=None), varied, devices, rows)

    def on_host(place: int) -> tuple:
        return changed(subject.case, variants[place].changes), problem_of(job, variants[place]), subject.as_released

    return problem.device_starts(guesses, Demands(_demands(problem, figures), batches, on_host)), batches


def _demands(problem: Any, figures: Figures) -> np.ndarray:
    return np.array(
        [leaves.get("demand_mw", problem.demand_mw) * leaves["demand_scale"] for leaves in figures.values()]
    )
