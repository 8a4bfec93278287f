"""The exact solver's answer for one case: its schedules, scored by `audit/`, and what is proven of them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxdispatch.audit.schedule import audit
from jaxdispatch.problems.local_search import Rows
from jaxdispatch.results.fronts import front_rows
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import companions_of
from jaxdispatch.schema.fields import commits
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.solvers.exact.conflict import conflict_of
from jaxdispatch.solvers.exact.stopping import Reason, Stopping, gap_between
from jaxdispatch.solvers.exact.targets import BOUND_MARGIN, Optimum, Target, ends_of, optimum_of
from jaxdispatch.threads import Threads

_BY_GRAVITY: tuple[Reason, ...] = "interrupted", "infeasible", "seconds", "nodes", "gap"


class ExactAnswer(NamedTuple):
    rows: Rows | None  # as a search reports its members
    stopped: Reason
    proof: Mapping[str, object]  # for the summary


def targets_of(case: Case, goal: Mapping[str, float]) -> list[Target]:
    """The ends of the front, and then the goal if there is one."""
    chosen = Target((1.0, goal.get("carbon_price", 0.0)), goal.get("emission_cap"))
    return ends_of(case) + [chosen] * bool(goal)


def audited(case: Case, demand_scale: float, arrays: Rows) -> Rows:
    """One row with these arrays of solutions.npz. Its violation is the sum of all that it misses."""
    beside = {one.name: own for one in companions_of(case) if (own := one.of(arrays)) is not None}
    objectives, violations = audit(case, arrays["power_mw"], beside, demand_scale, BALANCE_TOLERANCE_MW)
    scores = {"objectives": objectives, "violation": np.array(math.fsum(one.size for one in violations))}
    return {name: values[None] for name, values in (scores | arrays).items()}


def joined(*reports: Rows | None) -> Rows | None:
    given = [report for report in reports if report]
    return {name: np.concatenate([report[name] for report in given]) for name in given[0]} if given else None


def merged(searched: Rows, exact: Rows | None) -> Rows:
    """The front of both. If it is longer than the search's own could be, it loses the neighbours of its ends."""
    both = joined(searched, exact)
    assert both
    front = front_rows(both["objectives"], both["violation"])
    room = len(searched["violation"])
    inner = [row for row in front[1:-1] if row < room]
    if len(front) > room and inner:
        front = front[~np.isin(front, [inner[0], inner[-1]][: len(front) - room])]
    return {name: values[front] for name, values in both.items()}


def exact_answer(
    case: Case, demand_scale: float, goal: Mapping[str, float], stopping: Stopping, known: Rows | None = None
) -> ExactAnswer:
    """Each target has a thread. `known` has the schedules of a search, from which the solver then goes on."""
    demand = demand_scale * np.array(case.demand_mw)
    targets = targets_of(case, goal)

    def row_of(schedule: tuple[np.ndarray, np.ndarray]) -> Rows:
        power, on = schedule
        return audited(case, demand_scale, {"power_mw": power} | ({"on": on} if commits(case) else {}))

    def solved(target: Target) -> Optimum:
        if known is None or "on" not in known or (best := _best_row(known, target)) is None:
            return optimum_of(case, demand, target, stopping)
        bound = _lagrangian_bound(case, demand_scale, target)
        if gap_between(known["objectives"][best] @ target.weights, bound) <= stopping.wanted_gap:
            return Optimum(None, bound, "gap", "multipliers")
        found = optimum_of(case, demand, target, stopping, known["on"][best])
        return found if found.bound > bound else found._replace(bound=bound, prover="multipliers")

    with Threads(len(targets)) as pool:
        optima = list(pool.map(solved, targets))
    if optima[0].stopped == "infeasible":
        conflict = conflict_of(case, demand, stopping)
        proof = {"stopped": "infeasible", "conflict": conflict.limits if conflict else []}
        return ExactAnswer(conflict and row_of(conflict.schedule), "infeasible", proof)
    rows = joined(*(row_of(optimum.schedule) for optimum in optima if optimum.schedule))
    return _judged(rows, joined(rows, known), targets, optima, stopping)


def _judged(
    rows: Rows | None, every: Rows | None, targets: list[Target], optima: list[Optimum], stopping: Stopping
) -> ExactAnswer:
    """A gap counts as closed only for a schedule that the audit has passed, at the value that the audit gives it."""
    proven, reasons = [], list[Reason]()
    for target, optimum in zip(targets, optima, strict=True):
        best = None if every is None else _best_row(every, target)
        value = math.inf if every is None or best is None else float(every["objectives"][best] @ target.weights)
        gap = gap_between(value, optimum.bound)
        # A cap that no schedule meets is settled too.
        is_closed = optimum.bound == math.inf or gap <= stopping.wanted_gap + BOUND_MARGIN
        reasons.append("gap" if is_closed else "nodes" if optimum.stopped == "gap" else optimum.stopped)
        figures = {"bound": optimum.bound, "gap": gap}
        finite = {name: figure if math.isfinite(figure) else None for name, figure in figures.items()}
        proven.append({"weights": list(target.weights), "cap": target.cap, **finite, "bound_by": optimum.prover})
    stopped = min(reasons, key=_BY_GRAVITY.index)
    return ExactAnswer(rows, stopped, {"stopped": stopped, "targets": proven})


def _best_row(rows: Rows, target: Target) -> int | None:
    counts = (rows["violation"] <= 0) & (rows["objectives"][:, -1] <= (math.inf if target.cap is None else target.cap))
    return int(np.where(counts, rows["objectives"] @ target.weights, np.inf).argmin()) if counts.any() else None


def _lagrangian_bound(case: Case, demand_scale: float, target: Target) -> float:
    """For an end of the front, whose multipliers the search has already found."""
    from jaxdispatch.proofs.commitment_lagrangian import lower_bounds

    if target not in ends_of(case):
        return -math.inf
    weights, values = lower_bounds(case, {"demand_scale": demand_scale})
    end = 0 if target.weights[0] else -1
    return float(values[end] / weights[end].sum())
