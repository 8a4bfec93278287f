"""Builds the problem and the algorithm, once for all the variants that can share a program."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import numpy as np

from jaxdispatch.algorithms.base import Algorithm
from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import by_name
from jaxdispatch.errors import InputError
from jaxdispatch.models.commitment import is_classic
from jaxdispatch.problems.base import Searched
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.runs.job import Job, Variant
from jaxdispatch.runs.request import solves_exactly
from jaxdispatch.runs.specification import Spec
from jaxdispatch.schema.fields import commits
from jaxdispatch.schema.points import has_valleys
from jaxdispatch.solvers.defaults import is_small_programme

# When the exact solver works: before any search; after it; or on what a batch of interior points leaves unsolved.
Exactness = Literal["first", "after", "batched"]
Figures = dict[str, np.ndarray]  # leaves of a problem, by name
_KEPT_FLOATS = 1 << 22  # of a job's changed figures; the rest are worked out again when their runs come


@dataclass(frozen=True, eq=False)
class Batch:
    """All that its runs share. It has float64 NumPy leaves, and can be sent to a worker."""

    algorithm: Algorithm
    problem: Searched  # the first variant's; each run brings its own demand
    varied: tuple[str, ...]  # the leaves in which the variants' problems differ, beside the demand
    first_evaluations: int
    step_evaluations: int
    steps: int
    exactness: Exactness | None
    kept: Mapping[int, Figures] = field(default_factory=dict)  # by variant, the leaves that differ from `problem`'s
    exact_answers: dict[int, Any] = field(default_factory=dict)  # by variant, so that its further runs need no solve

    def __getstate__(self) -> dict:
        """A worker works out the figures of its own few runs."""
        return self.__dict__ | {"kept": {}, "exact_answers": {}}

    @property
    def guesses(self) -> int:
        return getattr(self.algorithm, "guesses", 0)

    @property
    def has_warm_starts(self) -> bool:
        return bool(self.guesses) and isinstance(self.problem, FleetProblem) and self.problem.local_search.has_starts

    @property
    def is_warm_starts_alone(self) -> bool:
        """Whether the runs are a solver's starts alone, and need no population."""
        if self.steps or not self.has_warm_starts or not isinstance(self.problem, FleetProblem):
            return False
        return self.problem.local_search.starts_suffice(self.problem)

    def evaluations_by(self, steps: np.ndarray) -> np.ndarray:
        return self.first_evaluations + self.step_evaluations * steps

    def figures_of(self, spec: Spec, variants: Mapping[int, Variant]) -> dict[int, Figures]:
        """What each has of its own."""
        changed: dict[tuple, Figures] = {}
        firsts = by_name(self.problem)
        for number, variant in variants.items():
            if (variation := variant.variation) in changed:
                continue
            if number in self.kept or not self.varied:
                leaves = firsts | self.kept.get(number, {})
            else:
                leaves = by_name(spec.problem(variant.settings, variation))
            changed[variation] = {name: np.asarray(leaves[name]) for name in self.varied}
        return {
            number: changed[variant.variation] | spec.demand_figures(variant.settings, variant.scenario)
            for number, variant in variants.items()
        }


def exactness_of(job: Job, variant: Variant) -> Exactness | None:
    """A large programme is searched, and then goes to the exact solver only if the user gives a gap or seconds.

    The search of a classic commitment's front mostly finds its ends, which HiGHS then proves in a tenth of the time.
    """
    case = job.spec.case
    if case is None or not solves_exactly(job.spec, variant.method):
        return None
    if not is_small_programme(case):
        return None if (job.gap, job.seconds) == (None, None) else "after"
    if job.wants_front and commits(case) and is_classic(case):
        return "after"
    is_convex = not commits(case) and not any(map(has_valleys, case.units))
    return "batched" if job.is_sweep and is_convex and not case.has_emission else "first"


def build(job: Job) -> dict[Batch, list[int]]:
    """Each batch, with the numbers of its variants. A changed figure can change a shape, and so the batch."""
    firsts: dict[int, tuple[Searched, dict[str, Numbers]]] = {}  # each with its leaves
    varied, numbers = defaultdict[int, set[str]](set), defaultdict[int, list[int]](list)
    keys: dict[tuple, int] = {}
    known: dict[Hashable, int] = {}  # each batch's number, by its program and shapes
    kept, floats = dict[int, Figures](), 0
    for number, variant in enumerate(job.variants):
        if variant.error:
            continue
        if (case := (variant.program, variant.variation)) not in keys:
            problem = job.spec.problem(variant.settings, variant.variation)
            leaves, structure = jax.tree.flatten(problem)
            shapes = variant.program, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            key = keys[case] = known.setdefault(shapes, len(known))
            if key not in firsts:
                firsts[key] = problem, by_name(problem)
            pairs = zip(firsts[key][1].items(), leaves, strict=True)
            differing = {name: leaf for (name, first), leaf in pairs if leaf is not first and (leaf != first).any()}
            varied[key] |= set(differing)
            floats += sum(leaf.size for leaf in differing.values())
            if floats <= _KEPT_FLOATS:
                kept[number] = differing
        numbers[keys[case]].append(number)
    return {
        _batch_of(job, job.variants[own[0]], firsts[key][0], tuple(sorted(varied[key] - {"demand_scale"})), kept): own
        for key, own in numbers.items()
    }


def _batch_of(job: Job, variant: Variant, problem: Searched, varied: tuple[str, ...], kept: dict) -> Batch:
    algorithm = variant.method.built(job.spec.context, variant.settings)
    first, each = algorithm.evaluations(problem)
    if variant.evaluations < first:
        raise InputError(f"evaluations ({variant.evaluations:,}) must be at least the {first:,} that start a run")
    steps = (variant.evaluations - first) // each
    return Batch(algorithm, problem, varied, first, each, steps, exactness_of(job, variant), kept)
