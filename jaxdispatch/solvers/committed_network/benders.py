"""Commits the units of a network by generalised Benders decomposition.

HiGHS commits the units, and knows the network by the cuts of earlier rounds. The interior point then dispatches those
states exactly, and its prices give the next cuts: they hold the losses, the full lines and the worth of reactive
power. Each round of all demands and weights is one batch on the devices.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.cgroups import usable_cores
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.problems.local_search import Demands, Rows
from jaxdispatch.solvers.committed_network.cuts import Lesson
from jaxdispatch.solvers.committed_network.problem import CommittedNetworkProblem
from jaxdispatch.solvers.milp.balance import Balance
from jaxdispatch.solvers.milp.commitment import Schedule
from jaxdispatch.solvers.starts.planner import ROUGH, THOROUGH, Cap, Care, Planner
from jaxdispatch.statement.balance import Cuts
from jaxdispatch.statement.commitment import StateLimits
from jaxdispatch.threads import Threads

_USUAL_LOSSES = 0.02  # of the load. Only a task's first proposal assumes them, and the prices that settle large fleets.


class _Effort(NamedTuple):
    gap: float  # between the best flow and HiGHS's estimate, at which a task ends
    free_rounds: int  # after them a task only cures what it has, by starting more units, and with no cap
    most_rounds: int
    care: Care


_SMALL = _Effort(gap=2e-4, free_rounds=25, most_rounds=40, care=THOROUGH)
_LARGE = _Effort(gap=2e-3, free_rounds=3, most_rounds=10, care=ROUGH)
_LARGE_UNDER_A_CAP = _LARGE._replace(free_rounds=1)  # a cap beside the cuts would slow HiGHS some fifty times


class Request(NamedTuple):
    number: int  # of the demand
    on: np.ndarray  # [periods, units]
    wanted: np.ndarray
    share: float


class Point(NamedTuple):
    """One optimal power flow, and the states that it is for."""

    number: int
    share: float
    report: Rows  # as a search reports a member
    objectives: np.ndarray  # with the plants' exact costs
    prices: np.ndarray  # [periods, buses]
    lesson: Lesson

    @property
    def violation(self) -> float:
        return float(self.report["violation"])

    def again(self, share: float) -> Request:
        """The same states, with the reserve shared out anew."""
        return Request(self.number, self.lesson.on, self.lesson.power, share)


@dataclass
class Task:
    """The search for one commitment."""

    number: int
    weights: np.ndarray
    rows: list[int]  # of the planner's weights, whose prices settle the states
    cap: Cap | None = None
    points: list[Point] = field(default_factory=list)

    @property
    def best(self) -> Point:
        return min(self.points, key=lambda point: (point.violation, self.weights @ point.objectives))


class Benders:
    """`points` has all the flows that were found for each demand."""

    def __init__(self, problem: CommittedNetworkProblem, demands: Demands) -> None:
        self._problem, self._demands = problem, demands
        self._loads = demands.mw.reshape(len(demands.mw), problem.bit_shape[1], 2, -1)[:, :, 0].sum(-1)
        self._cases, self._problems = zip(*map(demands.on_host, range(len(demands.mw))), strict=True)
        with_losses = (1 + _USUAL_LOSSES) * self._loads
        self.planners = [Planner(case, demand) for case, demand in zip(self._cases, with_losses, strict=True)]
        self.points: list[list[Point]] = [[] for _ in self.planners]

    def commit(self, tasks: list[Task]) -> None:
        with Threads(usable_cores()) as pool:
            while tasks:
                proposed = zip(tasks, pool.map(self._proposal, tasks), strict=True)
                kept = [(task, schedule) for task, schedule in proposed if self._is_promising(task, schedule)]
                requests = [
                    Request(task.number, schedule.running > 0, schedule.power, self.share_of(task.number, task.weights))
                    for task, schedule in kept
                ]
                for (task, _), point in zip(kept, self.dispatch(requests), strict=True):
                    task.points.append(point)
                tasks = [task for task, _ in kept if self._goes_on(task)]

    def share_of(self, number: int, weights: np.ndarray) -> float:
        return float(self._problems[number].share_of(weights))

    def dispatch(self, requests: list[Request]) -> list[Point]:
        if not requests:
            return []
        owners, on, wanted, share = map(np.array, zip(*requests, strict=True))
        rows = {"demand": self._demands.mw[owners], "on": on, "wanted": wanted, "share": share}
        found = self._demands.on_devices(_optima, owners, rows)
        points = [self._point(one, {name: found[name][row] for name in found}) for row, one in enumerate(requests)]
        for point in points:
            self.points[point.number].append(point)
        return points

    def _point(self, request: Request, report: Rows) -> Point:
        prices, *taught = (report.pop(name) for name in ("prices", "support", "worth", "used"))
        at_units = prices[:, self._problem.network.wiring.source_bus[: request.on.shape[1]]]
        whole = self._problems[request.number].completed({name: values[None] for name, values in report.items()})
        lesson = Lesson(request.on, report["power_mw"], at_units, *taught)
        return Point(request.number, request.share, report, whole["objectives"][0], prices, lesson)

    def _effort(self, task: Task) -> _Effort:
        if self.planners[task.number].is_small:
            return _SMALL
        return _LARGE if task.cap is None else _LARGE_UNDER_A_CAP

    def _proposal(self, task: Task) -> Schedule:
        planner, effort = self.planners[task.number], self._effort(task)
        if not task.points:
            return planner.committed(task.weights, task.rows, task.cap, care=effort.care)
        problem, load = self._problems[task.number], self._loads[task.number]
        lessons = [point.lesson for point in task.points]
        latest = lessons[-1]
        is_curing = len(task.points) >= effort.free_rounds
        is_hasty = is_curing or not planner.is_small
        cuts = []
        for number, lesson in enumerate(lessons):
            with_margin = lesson.has_failed if is_hasty else lesson.fails_again(lessons[:number])
            cuts.append(lesson.benders_cuts(problem.rules, load, with_margin))
        if is_hasty:  # these may cut off the optimum, and save many rounds
            cuts += [latest.loss_cuts(load), *(lesson.local_cuts(self._cases[task.number]) for lesson in lessons)]
        may_run = np.any([lesson.on for lesson in lessons], 0)
        may_run |= latest.would_gain(problem.rules, task.weights @ problem.averages)

        def adjusted(limits: StateLimits) -> StateLimits:
            least = latest.on if is_curing else np.minimum(limits.least, latest.on)
            return StateLimits(least.astype(int), np.maximum(limits.most, may_run))

        balance = Balance(load, Cuts.on_outputs(np.ones(latest.on.shape), load, np.inf).joined(*cuts))
        cap = None if is_curing else task.cap
        return planner.committed(task.weights, task.rows, cap, (), balance, effort.care, adjusted)

    def _is_promising(self, task: Task, schedule: Schedule) -> bool:
        if not task.points:
            return True
        if task.best.violation > 0:  # where the cuts leave no schedule, more of them will not help
            return not (self.planners[task.number].is_small and schedule.unmet.sum() > 1)
        value = task.weights @ task.best.objectives
        return bool(value - task.weights @ schedule.objectives > self._effort(task).gap * abs(value))

    def _goes_on(self, task: Task) -> bool:
        effort = self._effort(task)
        return len(task.points) < (effort.most_rounds if task.points[-1].violation > 0 else effort.free_rounds)


def _optima(problem: CommittedNetworkProblem, rows: dict[str, Array]) -> dict[str, Array]:
    """For the fields of `Request` and a demand: what a search reports of its members, and what makes the cuts."""
    on, wanted = (jnp.moveaxis(rows[name], 0, -1) for name in ("on", "wanted"))
    scores, found = problem.for_final_scoring().judged(on, wanted, rows["share"], rows["demand"].T)
    prices = PeriodLanes(len(on), on.shape[-1]).by_period(found.prices[0])
    for_cuts = {"prices": prices, "support": found.support, "worth": found.worth, "used": found.used}
    report = {"objectives": scores.objectives, "violation": scores.violations.sum(1), **scores.schedules()}
    return report | {name: jnp.moveaxis(values, -1, 0) for name, values in for_cuts.items()}
