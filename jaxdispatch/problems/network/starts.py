"""The default solver's first guesses on a network: optimal power flows, spread along the front."""

from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from jaxdispatch.cases.network import LiveNetwork
from jaxdispatch.cases.schema import Case
from jaxdispatch.problems.network.optimal import OptimalFlow, Point
from jaxdispatch.problems.network.problem import NetworkProblem

_COST, _TIE_BREAK = np.array([1.0, 0.0]), 1e-6


class Starts:
    def __init__(self, case: Case, live: LiveNetwork, problem: NetworkProblem, count: int) -> None:
        self._case, self._live, self._problem, self._count = case, live, problem, count
        self._points = lru_cache(maxsize=64)(self._spread)

    @cached_property
    def _flow(self) -> OptimalFlow:
        return OptimalFlow(self._case, self._live, self._problem.searched_grid, self._problem.searched_fleet)

    def problem(self, demand_scale: float) -> NetworkProblem:
        """With flows that start at the cheapest point. From a file's own, they may not converge at all."""
        return self._problem.anchored_at(self._points(demand_scale)[0].polar)

    def genes(self, demand_scale: float) -> np.ndarray:
        """[count, genes]: the cheapest point, the cleanest, and then others, repeated if the front has no more."""
        units, buses = self._problem.controls.units, self._live.regulated
        rows = [np.r_[point.power_mw[units], point.polar[0, buses]] for point in self._points(demand_scale)]
        return np.array(rows)[np.arange(self._count) % len(rows)]

    def _spread(self, demand_scale: float) -> list[Point]:
        single = self._problem.n_objectives == 1
        attempts = [self._flow.solve(_COST, demand_scale, n) for n in range(self._count if single else 2)]
        points = sorted((point for point in attempts if point.feasible), key=lambda point: point.objectives[0])
        if not points:
            return [self._flow.least_violating(demand_scale)]
        return points if single or self._count == 1 else self._front(points[0], demand_scale)

    def _front(self, cheapest: Point, demand_scale: float) -> list[Point]:
        """The two ends, and then always a point within the widest gap."""
        points = [cheapest]
        cost, emission = np.abs(points[0].objectives) + 1e-9
        points.append(self._flow.solve(np.array([_TIE_BREAK, cost / emission]), demand_scale))
        gaps = [(points[0], points[1])]
        while len(points) < self._count and gaps:
            gaps.sort(key=lambda gap: np.abs(gap[1].objectives - gap[0].objectives).prod())
            cheaper, cleaner = gaps.pop()
            dearer, saved = (cleaner.objectives - cheaper.objectives) * [1, -1]
            if not (cleaner.feasible and dearer > 1e-7 * cost and saved > 1e-7 * emission):
                continue
            # The chord's normal, in weights that keep the sum about as large as the cost.
            weights = np.array([saved, dearer]) * cost / (saved * cost + dearer * emission)
            between = self._flow.solve(weights, demand_scale)
            if between.feasible and weights @ (cheaper.objectives - between.objectives) > 1e-7 * cost:
                points.append(between)
                gaps += pairwise([cheaper, between, cleaner])
        return points
