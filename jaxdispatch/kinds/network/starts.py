"""The default solver's first guesses on a network: optimal power flows, spread along the front."""

from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from jaxdispatch.kinds.network.live import LiveNetwork
from jaxdispatch.kinds.network.optimal import OptimalFlow, Point
from jaxdispatch.schema.case import Case

_COST, _TIE_BREAK = np.array([1.0, 0.0]), 1e-6


class OptimalStarts:
    """For a `NetworkProblem`."""

    def __init__(self, case: Case, live: LiveNetwork, problem: Any, count: int) -> None:
        self._case, self._live, self._problem, self._count = case, live, problem, count
        self._points = lru_cache(maxsize=64)(self._spread)

    @cached_property
    def _flow(self) -> OptimalFlow:
        return OptimalFlow(self._case, self._live, self._problem.searched_grid, self._problem.searched_fleet)

    def problem(self, demand: np.ndarray) -> Any:
        """With flows that start at the cheapest point. From a file's own, they may not converge at all."""
        return self._problem.anchored_at(self._points(tuple(demand))[0].polar)

    def genes(self, demand: np.ndarray) -> np.ndarray:
        """[count, genes]: the cheapest point, the cleanest, and then others, repeated if the front has no more."""
        units, buses = self._problem.controls.units, self._live.regulated
        rows = [np.r_[point.power_mw[units], point.polar[0, buses]] for point in self._points(tuple(demand))]
        return np.array(rows)[np.arange(self._count) % len(rows)]

    def _spread(self, demand: tuple[float, ...]) -> list[Point]:
        single, load = self._problem.fleet.n_objectives == 1, np.array(demand) / self._live.base_mva
        attempts = [self._flow.solve(_COST, load, n) for n in range(self._count if single else 2)]
        points = sorted((point for point in attempts if point.feasible), key=lambda point: point.objectives[0])
        if not points:
            return [self._flow.least_violating(load)]
        return points if single or self._count == 1 else self._front(points[0], load)

    def _front(self, cheapest: Point, load: np.ndarray) -> list[Point]:
        """The two ends, and then always a point within the widest gap."""
        points = [cheapest]
        cost, emission = np.abs(points[0].objectives) + 1e-9
        points.append(self._flow.solve(np.array([_TIE_BREAK, cost / emission]), load))
        gaps = [(points[0], points[1])]
        while len(points) < self._count and gaps:
            gaps.sort(key=lambda gap: np.abs(gap[1].objectives - gap[0].objectives).prod())
            cheaper, cleaner = gaps.pop()
            dearer, saved = (cleaner.objectives - cheaper.objectives) * [1, -1]
            if not (cleaner.feasible and dearer > 1e-7 * cost and saved > 1e-7 * emission):
                continue
            # The chord's normal, in weights that keep the sum about as large as the cost.
            weights = np.array([saved, dearer]) * cost / (saved * cost + dearer * emission)
            between = self._flow.solve(weights, load)
            if between.feasible and weights @ (cheaper.objectives - between.objectives) > 1e-7 * cost:
                points.append(between)
                gaps += pairwise([cheaper, between, cleaner])
        return points
