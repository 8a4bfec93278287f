"""`scorer`: our repair and scoring for an algorithm in NumPy."""

import math
import time
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdispatch.algorithms.methods import Named
from jaxdispatch.algorithms.settings import SETTINGS, refuse_ignored, resolve, whole_number
from jaxdispatch.api.answers import Result
from jaxdispatch.api.bounding import bounds_under, summary_of
from jaxdispatch.api.pipeline import Out, summarise
from jaxdispatch.api.solving import result_of, write_folder
from jaxdispatch.errors import InputError, located
from jaxdispatch.formats.files import user_path
from jaxdispatch.formats.loading import CaseLike
from jaxdispatch.platforms import Tuning
from jaxdispatch.proofs.supply import check_supply
from jaxdispatch.results.fronts import front_rows
from jaxdispatch.results.storage import claimed
from jaxdispatch.runs.blocks import Blocks, reported, searched
from jaxdispatch.runs.devices import computing_on
from jaxdispatch.runs.job import Job, Variant
from jaxdispatch.runs.specification import ExtraTerms, Spec, spec_of
from jaxdispatch.runs.variations import Variation

if TYPE_CHECKING:
    from jaxdispatch.problems.function import FunctionProblem

_BLOCK = 100  # members, unless so many would fall out of a core's cache, or take a large part of a budget


class Scored(NamedTuple):
    """Each has the leading axes of what was scored."""

    x: np.ndarray  # [..., gene], repaired
    objectives: np.ndarray  # [..., objective]
    violation: np.ndarray  # [...]: 0 where a member is feasible


class Scorer:
    """Call it with members `x[..., gene]`. `low` and `high` are the genes' limits, and `evaluations` counts members.

    A commitment's states come last among the genes, each from 0 to 1, and on above a half.
    """

    def __init__(self, spec: Spec, settings: Mapping[str, object], device: str | None = None) -> None:
        self._device = device
        resolved = resolve({**spec.context, "family": ""}, {}, settings)
        for name in (name for name in settings if not SETTINGS[name].of_problem):
            raise InputError(f"'{name}' is a setting of our algorithms, and a scorer has none")
        refuse_ignored(settings, resolved)
        self._spec, self._settings = (
            spec,
            {name: value for name, value in resolved.items() if SETTINGS[name].of_problem},
        )
        if spec.case and resolved["demand_scale"] != 1:
            check_supply(spec.case, float(resolved["demand_scale"]))
        self._problem = spec.problem(self._settings, Variation())
        with jax.enable_x64(True), computing_on(device):
            low, high = (np.array(end, float) for end in self._problem.bounds)
        bits = math.prod(getattr(self._problem, "bit_shape", (0,)))
        self.low, self.high = np.r_[low, np.zeros(bits)], np.r_[high, np.ones(bits)]
        self.objective_names, self.evaluations, self._seconds = spec.objective_names, 0, 0.0
        affordable = (spec.context["problem"].most_evaluations or 10**9) // 100
        self._block = max(min(_BLOCK, self._problem.cached_genes // len(low), affordable), 1), len(self.low)

    def __repr__(self) -> str:
        return f"Scorer({self._spec.name!r}, {len(self.low)} genes, {self.evaluations:,} evaluations)"

    def __deepcopy__(self, memo: object) -> "Scorer":
        """Libraries copy their problems, and the count must go on."""
        return self

    def __call__(self, x: ArrayLike) -> Scored:
        """Repair and score. Genes beyond their limits are first clipped."""
        given = self._checked(x)
        rows, shape = np.clip(given.reshape(-1, len(self.low)), self.low, self.high), given.shape[:-1]
        if not len(rows):
            return Scored(given, np.zeros((*shape, len(self.objective_names))), np.zeros(shape))
        search, began = self._search, time.perf_counter()
        found = search(rows)
        rows[:, : found["real"].shape[1]] = found["real"]
        self.evaluations, self._seconds = self.evaluations + len(rows), self._seconds + time.perf_counter() - began
        return Scored(
            rows.reshape(given.shape), found["objectives"].reshape(*shape, -1), found["violation"].reshape(shape)
        )

    def result(
        self,
        runs: Iterable[ArrayLike],
        name: str = "own",
        *,
        evaluations: int | None = None,
        out: Out = None,
        bounds: bool = True,
    ) -> Result:
        """A result like that of `solve`, from the final members of each run: one array `[member, gene]` for each.

        They are repaired and scored anew, which is not counted. `evaluations` is the budget of one run, by default an
        even share of the count. With `out`, a result folder is written.
        """
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"name must be a text, not {name!r}")
        members = self._runs_of(runs)
        spent = (
            self.evaluations // len(members)
            if evaluations is None
            else whole_number("evaluations", evaluations, 0, 10**15)
        )
        variant = Variant({}, Named(name), self._settings, spent)
        repeat = "your own algorithm in Python, with jaxdispatch.scorer and the settings below"
        job = Job(self._spec, (variant,), len(members), 0, "float64", None, True, repeat=repeat)
        outcomes = [self._outcome(run, x, spent, self._seconds / len(members)) for run, x in enumerate(members)]
        found = None
        if bounds and self._spec.case:
            with computing_on(self._device):
                found = bounds_under(self._spec.case, self._settings)
        result = result_of(job, outcomes, summarise(job, outcomes, True) | summary_of(found))
        if out is not None:
            with claimed(folder := user_path(out)) as held:
                if held is not None:
                    raise InputError(f"{folder} holds other work. Choose another out")
                write_folder(result, folder)
        return result

    @cached_property
    def _search(self) -> Blocks:
        with computing_on(self._device):
            return Blocks(searched, self._problem, self._block, Tuning.FULL)

    @cached_property
    def _report(self) -> Blocks:
        with computing_on(self._device):
            return Blocks(reported, self._problem, self._block, Tuning.LIGHT)

    def _checked(self, x: ArrayLike) -> np.ndarray:
        try:
            given = np.asarray(x)
            given = given.astype(float, casting="same_kind" if given.dtype.kind != "O" else "unsafe", copy=False)
        except (TypeError, ValueError):
            raise InputError(f"x must be an array of real numbers, shaped [..., {len(self.low)} genes]") from None
        if given.shape[-1:] != self.low.shape:
            advice = ". The genes are the last axis: transpose it" * (given.shape[:1] == self.low.shape)
            raise InputError(f"x is [..., {len(self.low)} genes], but this has the shape {given.shape}{advice}")
        if not np.isfinite(given).all():
            place = tuple(np.argwhere(~np.isfinite(given))[0].tolist())
            value = "NaN" if np.isnan(given[place]) else given[place]
            raise InputError(f"x[{', '.join(map(str, place))}] is {value}: every gene must be a finite number")
        return given

    def _runs_of(self, runs: Iterable[ArrayLike]) -> list[np.ndarray]:
        """One array of two axes is one run."""
        if not isinstance(runs, Iterable) or isinstance(runs, str):
            raise InputError("result needs a list with one array of members for each run")
        members = []
        for run, x in enumerate([np.asarray(runs)] if getattr(runs, "ndim", 3) < 3 else runs):
            with located(f"run {run}"):
                members.append(np.clip(self._checked(x).reshape(-1, len(self.low)), self.low, self.high))
                if not len(members[-1]):
                    raise InputError("it has no members")
        if not members:
            raise InputError("result needs at least one run")
        return members

    def _outcome(self, run: int, x: np.ndarray, spent: int, seconds: float) -> dict[str, np.ndarray]:
        """As that of a chunk with this one run."""
        report = self._problem.completed(self._report(x))
        rows = front_rows(report["objectives"], report["violation"])
        lowest = report["objectives"][report["violation"] <= 0].min(0, initial=np.inf)
        facts = {"history_evaluations": [spent], "history_lowest": [[lowest]], "evaluations": spent, "complete": True}
        facts |= {"run": [run] * len(rows), "seconds": [0, seconds], "device": f"1 x {self._report.device.device_kind}"}
        arrays = {f"row_{name}": values[rows] for name, values in report.items()}
        return arrays | {name: np.array(value) for name, value in facts.items()}


def scorer(
    case: "CaseLike | FunctionProblem",
    *,
    settings: Mapping[str, object] | None = None,
    extra_objectives: ExtraTerms = None,
    extra_constraints: ExtraTerms = None,
    device: str | None = None,
) -> Scorer:
    """Our compiled repair and scoring, with NumPy in and out, for an algorithm that is not written in JAX.

    The arguments are those of `solve`; `settings` are the case's own, such as `demand_scale`. The first call compiles
    one program, which serves batches of any size.
    """
    return Scorer(spec_of(case, extra_objectives, extra_constraints), settings or {}, device)
