"""`bound`: what no schedule can beat."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.formats.loading import CaseLike, load_case
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.curves import is_programme
from jaxdispatch.schema.fields import commits
from jaxdispatch.schema.reach import peak_of, within_reach
from jaxdispatch.solvers.defaults import is_small_programme
from jaxdispatch.solvers.exact.stopping import Stopping
from jaxdispatch.threads import Threads

_AS_GIVEN = {"demand_scale": 1.0}
_CLOSED = 1e-7  # the gap at which further seconds are of no use


class _Ends(NamedTuple):
    cost: float | None
    emission: float | None


class Bounds(_Ends):
    """Proven lower bounds, as the pair `cost, emission`. One is None where there is no such objective, or no proof.
    Both are infinite if it is proven that no schedule is feasible.

    `front` has rows `[w_cost, w_emission, value]`: no feasible schedule has a weighted sum below the value.
    """

    front: list[list[float]]


def bound(case: CaseLike, seconds: float | None = None, *, device: str | None = None) -> Bounds:
    """Lower bounds on the cost, the emission and weighted sums of them, for every feasible schedule.

    With `seconds`, it works on higher bounds for cost and emission, until at most so long after the call began.
    `device` is as for `solve`.
    """
    from jaxdispatch.runs.devices import computing_on

    check_seconds(seconds)
    deadline = Deadline(seconds or 0)
    with computing_on(device):
        loaded = load_case(case)
        if is_programme(loaded) and (seconds or is_small_programme(loaded)):
            return _bounds_of_programme(loaded, deadline if seconds else None)
        return bounds_under(loaded, _AS_GIVEN, deadline)


def _bounds_of_programme(case: Case, deadline: Deadline | None) -> Bounds:
    """The exact solver has the ends. The Lagrangian adds the sums between them, and stands in if that runs short."""
    from jaxdispatch.runs.exact_answers import exact_answer

    stopping = Stopping() if deadline is None else Stopping(_CLOSED, deadline.left, deadline.ended)
    with Threads(1) as pool:
        exact = pool.submit(exact_answer, _tightened(case, _AS_GIVEN), 1.0, {}, stopping)
        try:
            is_needed = case.has_emission or not is_small_programme(case)
            found = bounds_under(case, _AS_GIVEN) if is_needed else None
            answer = exact.result()
        finally:
            stopping.interrupt.set()  # so that Ctrl-C does not wait for it
    if found is None and answer.stopped not in ("gap", "infeasible"):
        found = bounds_under(case, _AS_GIVEN)
    return with_exact_bounds(found, answer.proof, case.has_emission)


def with_exact_bounds(found: Bounds | None, proof: Mapping[str, Any], has_emission: bool) -> Bounds:
    """For each weighted sum, the higher of the two bounds. `proof` is the exact solver's, as a summary has it."""
    if proof["stopped"] == "infeasible":
        return _bounds_of([[1.0, 0.0, math.inf]], has_emission)
    lines = {(w_cost, w_emission): value for w_cost, w_emission, value in (found.front if found else ())}
    for target in proof["targets"]:
        if target["cap"] is None and target["bound"] is not None:
            weights = target["weights"][0], sum(target["weights"][1:], 0.0)
            lines[weights] = max(target["bound"], lines.get(weights, -math.inf))
    from_cost_to_emission = sorted(lines, key=lambda weights: math.atan2(weights[1], weights[0]))
    return _bounds_of([[*weights, lines[weights]] for weights in from_cost_to_emission], has_emission)


def _bounds_of(lines: list[list[float]], has_emission: bool) -> Bounds:
    """The lines of the two ends have weights that add up to 1."""
    if any(value == math.inf for *_, value in lines):
        bounds = Bounds(math.inf, math.inf if has_emission else None)
        bounds.front = []
        return bounds
    front = [line for line in lines if math.isfinite(line[2])]
    values = {(w_cost, w_emission): value for w_cost, w_emission, value in front}
    bounds = Bounds(values.get((1, 0)), values.get((0, 1)))
    bounds.front = front
    return bounds


def summary_of(bounds: Bounds | None) -> dict[str, object]:
    """JSON has no infinity."""
    if bounds is None:
        return {"bounds": {}}
    if bounds.cost == math.inf:
        return {"bounds": {}, "proven_infeasible": True}
    return {"bounds": bounds._asdict(), "front_bounds": bounds.front}


def check_seconds(seconds: float | None) -> None:
    if seconds is not None and (isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= seconds < 1e9):
        raise InputError(f"seconds must be a finite number, 0 or more, not {seconds!r}")


def bounds_under(case: Case, settings: Settings, deadline: Deadline | None = None) -> Bounds:
    """For the case as a search's settings change it."""
    from jaxdispatch.proofs.choice import prover_of

    prover, case = prover_of(case), _tightened(case, settings)
    weights, values = prover.lower_bounds(case, settings)
    ends = [0, -1][: 1 + case.has_emission]
    if deadline and deadline.left and np.max(values) < np.inf:
        with Threads() as pool:
            branched = pool.map(lambda end: prover.branched_bound(case, settings, weights[end], deadline), ends)
            try:
                values[ends] = np.fmax(values[ends], list(branched))
            finally:
                deadline.end_now()  # so that Ctrl-C does not wait for it
    lines = np.c_[weights, np.zeros((len(values), 2 - weights.shape[1])), values]
    lines[ends] /= weights[ends].sum(1, keepdims=True)
    return _bounds_of(lines.tolist(), case.has_emission)


def _tightened(case: Case, settings: Settings) -> Case:
    """What a network may lose is only estimated for a search, so a proof cuts its limits by its branches."""
    from jaxdispatch.proofs.unit_reach import within_branches

    if case.network:
        return case if commits(case) else within_branches(case, settings["demand_scale"])
    return within_reach(case, peak_of(case).times(settings["demand_scale"]))


def line_at(case: Case, settings: Settings, price: float) -> list[list[float]]:
    """The row of a `front` for cost + price * emission, if it can be proven."""
    from jaxdispatch.proofs.choice import prover_of

    value = prover_of(case).lower_bounds(_tightened(case, settings), settings, np.array([[1.0, price]])).values.item()
    return [[1.0, price, value]] * math.isfinite(value)
