"""`bound`: what no schedule can beat."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.formats.loading import CaseLike, load_case
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.fields import commits
from jaxdispatch.schema.reach import peak_of, within_reach
from jaxdispatch.threads import Threads


class _Ends(NamedTuple):
    cost: float | None
    emission: float | None


class Bounds(_Ends):
    """Proven lower bounds, as the pair `cost, emission`. One is None where there is no such objective, or no proof.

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
        return bounds_under(load_case(case), {"demand_scale": 1.0}, deadline)


def check_seconds(seconds: float | None) -> None:
    if seconds is not None and (isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= seconds < 1e9):
        raise InputError(f"seconds must be a finite number, 0 or more, not {seconds!r}")


def bounds_under(case: Case, settings: Settings, deadline: Deadline | None = None) -> Bounds:
    """For the case as a search's settings change it."""
    from jaxdispatch.proofs.choice import prover_of

    prover, case = prover_of(case), _tightened(case, settings)
    weights, values = prover.lower_bounds(case, settings)
    ends = [0, -1][: 1 + case.has_emission]
    if deadline and deadline.left:
        with Threads() as pool:
            branched = pool.map(lambda end: prover.branched_bound(case, settings, weights[end], deadline), ends)
            try:
                values[ends] = np.fmax(values[ends], list(branched))
            finally:
                deadline.end_now()  # so that Ctrl-C does not wait for it
    lines = np.c_[weights, np.zeros((len(values), 2 - weights.shape[1])), values]
    lines[ends] /= weights[ends].sum(1, keepdims=True)
    cost, emission, *_ = (value if math.isfinite(value) else None for value in [*lines[ends, 2].tolist(), math.nan])
    bounds = Bounds(cost, emission)
    bounds.front = lines[np.isfinite(lines).all(1)].tolist()
    return bounds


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
