"""A lower bound on a mixed-integer programme by branch and bound, in which nothing is taken on HiGHS's word.

HiGHS solves linear programmes, and so proposes multipliers for their rows. Each bound is then worked out
here from those multipliers, by a formula that holds for any. Every variable must have finite limits.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.solvers.milp.programme import Highs, Tables

_ROUNDING = 1e-11  # of the sizes of the terms in a sum
_WHOLE = 1e-5
_TRIED = 4  # the most variables that a node tries out, of those that have not been branched on


class _Solved(NamedTuple):
    bound: float
    x: np.ndarray | None


class _Relaxation:
    def __init__(self, tables: Tables, deadline: Deadline) -> None:
        self._deadline, self.whole = deadline, np.flatnonzero(tables.whole)
        self._highs = Highs(tables.relaxed, simplex_dual_edge_weight_strategy=1)
        self.tables, self._columns = tables, tables.matrix.T.tocsr()
        self._sizes = abs(tables.matrix) @ np.abs(tables.limits).max(0)  # no row's value can be larger
        self._ends = np.clip(tables.ends, -2 * self._sizes - 1, 2 * self._sizes + 1)

    def proven(self, multipliers: np.ndarray, costs: np.ndarray, limits: np.ndarray) -> float:
        """costs . x = y . (A x) + (costs - A' y) . x, and each of those terms is lowest at an end of its range."""
        y = np.where(np.isfinite(np.where(multipliers > 0, *self.tables.ends)), np.nan_to_num(multipliers), 0)
        terms = (y * self._ends).min(0), ((costs - self._columns @ y) * limits).min(0)
        size = np.abs(y) @ self._sizes + sum(np.abs(part).sum() for part in terms)
        return float(sum(part.sum() for part in terms) - _ROUNDING * size)

    def solve(self, whole_limits: np.ndarray) -> _Solved:
        """Infinite where a ray proves that nothing is feasible."""
        highs, limits = self._highs, self.tables.limits.copy()
        limits[:, self.whole] = whole_limits
        highs.set_limits(self.whole, *whole_limits)
        x = highs.run(self._deadline.left)
        if highs.is_infeasible:
            is_proven = (
                len(ray := highs.ray) == len(self._sizes) and self.proven(ray, 0 * self.tables.costs, limits) > 0
            )
            return _Solved(np.inf if is_proven else -np.inf, None)
        if not highs.is_optimal:
            return _Solved(-np.inf, None)
        return _Solved(self.proven(highs.multipliers, self.tables.costs, limits), x)


class _Node(NamedTuple):
    bound: float
    number: int
    limits: np.ndarray  # [2, whole variables]
    x: np.ndarray | None  # of those


def branch_and_bound(tables: Tables, deadline: Deadline) -> float:
    """The lowest node is split until the deadline, or until its answer is whole. Its bound holds for all."""
    relaxation, numbers = _Relaxation(tables, deadline), itertools.count()
    whole = relaxation.whole

    def node_of(solved: _Solved, limits: np.ndarray, floor: float) -> _Node:
        x = None if solved.x is None else solved.x[whole].astype(np.float32)
        return _Node(max(solved.bound, floor), next(numbers), limits.astype(np.int16), x)

    def children_of(node: _Node, variable: int, value: float) -> list[_Node]:
        down, up = node.limits.astype(float), node.limits.astype(float)
        down[1, variable], up[0, variable] = np.floor(value), np.floor(value) + 1
        children = [node_of(relaxation.solve(limits), limits, node.bound) for limits in (down, up)]
        rises = np.minimum([child.bound - node.bound for child in children], 1e-3 * abs(node.bound))
        gains[:, variable] += rises / [value % 1, 1 - value % 1]
        tries[variable] += 1
        return children

    gains, tries = np.zeros((2, len(whole))), np.zeros(len(whole))
    nodes = [node_of(relaxation.solve(tables.limits[:, whole]), tables.limits[:, whole], -np.inf)]
    while deadline.left and (x := nodes[0].x) is not None:
        if not len(split := np.flatnonzero(np.abs(x - x.round()) > _WHOLE)):
            break
        node, untried = heapq.heappop(nodes), split[tries[split] == 0]
        untried = untried[np.argsort(np.abs(x[untried] % 1 - 0.5))[:_TRIED]]
        tried = {variable: children_of(node, variable, x[variable]) for variable in untried}
        expected = gains[:, split] / np.maximum(tries[split], 1) * [x[split] % 1, 1 - x[split] % 1]
        best = split[(expected + 1e-7 * abs(node.bound)).prod(0).argmax()]
        for child in tried.get(best) or children_of(node, best, x[best]):
            heapq.heappush(nodes, child)
    return nodes[0].bound
