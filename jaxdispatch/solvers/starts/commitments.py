"""The default solver's first guesses for a commitment, for one demand or for a sweep's many.

A sweep's scenarios have the case itself as their neighbour. Their prices start from its prices, and are found on the
devices while HiGHS works on those that have theirs. So no scenario's answer depends on which others share its chunk.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import lru_cache

import numpy as np

from jaxdispatch.cgroups import usable_cores
from jaxdispatch.models.commitment import is_classic
from jaxdispatch.problems.commitment import CommitmentProblem
from jaxdispatch.problems.local_search import Demands, Starts
from jaxdispatch.schema.case import Case
from jaxdispatch.solvers.lagrangian.ascent import Ascent, ascent_of, blocks_of, settled_together, weights_of
from jaxdispatch.solvers.lagrangian.prices import Prices
from jaxdispatch.solvers.starts.commitment_front import Goal, schedules_of
from jaxdispatch.solvers.starts.planner import QUICK, THOROUGH, Planner
from jaxdispatch.solvers.starts.pooling import pool_of
from jaxdispatch.threads import Threads


def commitment_starts(problem: CommitmentProblem, count: int, demands: Demands) -> Starts:
    """A start has an output of -inf where a unit is off. The starts are repeated if there are too few."""
    goal = problem.goal and Goal(
        float(problem.goal.price), None if problem.goal.cap is None else float(problem.goal.cap)
    )
    origin = demands.origin
    found: list[Future[np.ndarray]] = []
    timeouts: list[list[None]] = []
    with _threads() as for_highs, _threads() as for_scenarios:
        for block in blocks_of(len(demands.mw)):
            tasks = [_task(demands.on_host(n)[0], tuple(demands.mw[n]), count, goal, origin) for n in block]
            _give_prices([task for task in tasks if task.needs_prices], origin)
            found += [for_scenarios.submit(task.genes, for_highs.map) for task in tasks]
            timeouts += [task.planner.timeouts for task in tasks]
        genes = np.array([future.result() for future in found])
    return Starts(genes, problem, timeouts=sum(map(len, timeouts)))


class _Task:
    """The starts for one demand. `origin` is the case that a sweep varies."""

    def __init__(
        self, case: Case, demand: tuple[float, ...], count: int, goal: Goal | None, origin: Case | None
    ) -> None:
        self._pool, self._demand, self._count, self._goal = pool_of(case), np.array(demand), count, goal
        is_quick = origin is not None and (case, demand) != (origin, origin.demand_mw) and not is_classic(case)
        self.planner = Planner(self._pool.case, self._demand, QUICK if is_quick else THOROUGH)
        self.needs_prices = is_quick and not self.planner.is_small
        self._lock, self._genes = threading.Lock(), np.zeros(0)

    def ascent(self) -> Ascent:
        return ascent_of(self._pool.case, self._demand, self.planner.weights)

    def genes(self, each: Callable) -> np.ndarray:
        with self._lock:
            if not self._genes.size:
                schedules = schedules_of(self.planner, self._count, self._goal, each)
                outputs = np.array([self.planner.genes(schedule) for schedule in schedules])
                rows = self._pool.shared_out(outputs).reshape(len(outputs), -1)
                self._genes = rows[np.arange(self._count) % len(rows)]
        return self._genes


_task = lru_cache(maxsize=8)(_Task)  # the chunks of one job may ask for the same


def _give_prices(tasks: list[_Task], origin: Case | None) -> None:
    if tasks and origin:
        ascents = [task.ascent().after(*_settled_origin(origin)) for task in tasks]
        for task, settled in zip(tasks, settled_together(ascents), strict=True):
            task.planner.settled, task.needs_prices = settled, False


@lru_cache(maxsize=1)
def _settled_origin(case: Case) -> tuple[Prices, Prices]:
    """Its prices before the ascent, and after."""
    case, demand = pool_of(case).case, np.array(case.demand_mw)
    ascent = ascent_of(case, demand, weights_of(case, demand))
    return ascent.prices, settled_together([ascent])[0].prices


@contextmanager
def _threads() -> Iterator[Threads]:
    """After an error or Ctrl-C, the work that waits is dropped."""
    pool = Threads(usable_cores())
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
