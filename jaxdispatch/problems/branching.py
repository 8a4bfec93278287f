"""A lower bound on a mixed-integer programme by branch and cut, in which nothing is taken on HiGHS's word.

HiGHS solves linear programmes, and so proposes multipliers for their rows. Each bound and each cut is then worked out
here from those multipliers, by a formula that holds for any. Every variable must have finite limits.
"""

import heapq
import itertools
import time
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from jaxdispatch.problems.linear import Tables, add_rows, highs_for

_ROUNDING = 1e-11  # of the sizes of the terms in a sum
_WHOLE = 1e-5
_CUT_ROUNDS, _CUTS_IN_A_ROUND, _MOST_ENTRIES = 30, 100, 500
_TRIED = 4  # the most variables that a node tries out, of those that have not been branched on


class _Solved(NamedTuple):
    bound: float
    x: np.ndarray | None


class _Relaxation:
    def __init__(self, tables: Tables, deadline: float) -> None:
        self._deadline, self.whole = deadline, np.flatnonzero(tables.whole).astype(np.int32)
        self._highs = highs_for(tables._replace(whole=np.zeros(0, bool)), simplex_dual_edge_weight_strategy=1)
        self._use(tables)

    def _use(self, tables: Tables) -> None:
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
        highs.changeColsBounds(len(self.whole), self.whole, *whole_limits)
        highs.setOptionValue("time_limit", highs.getRunTime() + max(self._deadline - time.monotonic(), 1e-3))
        highs.run()
        if (status := highs.getModelStatus()) == highspy.HighsModelStatus.kInfeasible:
            ray = np.asarray(highs.getDualRay()[2])
            is_proven = len(ray) == len(self._sizes) and self.proven(ray, 0 * self.tables.costs, limits) > 0
            return _Solved(np.inf if is_proven else -np.inf, None)
        if status != highspy.HighsModelStatus.kOptimal:
            return _Solved(-np.inf, None)
        solution = highs.getSolution()
        return _Solved(
            self.proven(np.array(solution.row_dual), self.tables.costs, limits), np.array(solution.col_value)
        )

    def add_cuts(self, x: np.ndarray) -> bool:
        """Gomory's, from the rows of the basis's inverse for the variables that are furthest from whole."""
        tables, basic = self.tables, np.asarray(self._highs.getBasicVariables()[1])
        distance = np.where((basic >= 0) & tables.whole[basic.clip(0)], np.abs(x - x.round())[basic.clip(0)], 0)
        rows = [row for row in np.argsort(-distance)[:_CUTS_IN_A_ROUND] if distance[row] > 0.01]
        values = np.r_[x, tables.matrix @ x]
        cuts = [self._cut(np.asarray(self._highs.getBasisInverseRow(row)[1]), values) for row in rows]
        if not (cuts := [cut for cut in cuts if cut is not None]):
            return False
        matrix = sparse.vstack([factors for factors, _ in cuts], "csr")
        ends = np.array([(least, np.inf) for _, least in cuts]).T
        add_rows(self._highs, matrix, ends)
        self._use(tables._replace(matrix=sparse.vstack([tables.matrix, matrix], "csr"), ends=np.c_[tables.ends, ends]))
        return True

    def _cut(self, multipliers: np.ndarray, values: np.ndarray) -> tuple[Any, float] | None:
        """The mixed-integer rounding of y . (A x - s) = 0, with each of x and s counted from its nearer limit."""
        tables, size = self.tables, len(self.tables.costs)
        y = np.where(np.abs(multipliers) > 1e-10, multipliers, 0)
        limits, is_whole = np.c_[tables.limits, self._ends], np.r_[tables.whole, np.zeros(len(y), bool)]
        from_top = limits[1] - values < values - limits[0]
        origin, sign = np.where(from_top, limits[1], limits[0]), np.where(from_top, -1, 1)
        factors = np.r_[self._columns @ y, -y]
        total, factors = -(factors @ origin) % 1, factors * sign
        if not 0.01 < total < 0.99:
            return None
        share = np.where(is_whole, factors % 1, factors)
        rounded = np.maximum(share / total, -share / (1 - total))
        rounded = (
            np.where(is_whole & (share > total), (1 - share) / (1 - total), rounded) * (limits[1] > limits[0]) * sign
        )
        cut = rounded[:size] + self._columns @ rounded[size:]
        least = 1 + rounded @ origin - 1e-7 - 100 * _ROUNDING * (np.abs(y) @ self._sizes)
        is_tiny = np.abs(cut) < 1e-6 * np.abs(cut).max()
        least -= (cut * tables.limits).max(0) @ is_tiny
        cut[is_tiny] = 0
        if not 0 < np.count_nonzero(cut) <= _MOST_ENTRIES or cut @ values[:size] > least - 0.1:
            return None
        return sparse.csr_array(cut[None] / np.abs(cut).max()), least / np.abs(cut).max()

    def drop_idle_cuts(self, first: int) -> None:
        is_basic = np.array([status == highspy.HighsBasisStatus.kBasic for status in self._highs.getBasis().row_status])
        is_idle = is_basic & (np.arange(len(is_basic)) >= first)
        self._highs.deleteRows(int(is_idle.sum()), np.flatnonzero(is_idle).astype(np.int32))
        self._use(self.tables._replace(matrix=self.tables.matrix[~is_idle], ends=self.tables.ends[:, ~is_idle]))


class _Node(NamedTuple):
    bound: float
    number: int
    limits: np.ndarray  # [2, whole variables]
    x: np.ndarray | None  # of those


def _root(relaxation: _Relaxation, deadline: float) -> _Solved:
    """With cuts, for up to a third of the time."""
    limits, rows = relaxation.tables.limits[:, relaxation.whole], relaxation.tables.matrix.shape[0]
    root, stop = relaxation.solve(limits), (2 * time.monotonic() + deadline) / 3
    for _ in range(_CUT_ROUNDS):
        if root.x is None or time.monotonic() > stop or not relaxation.add_cuts(root.x):
            break
        best = max(root.bound, relaxation.solve(limits).bound)
        relaxation.drop_idle_cuts(rows)
        root = _Solved(best, relaxation.solve(limits).x)
    return root


def branch_and_cut(tables: Tables, deadline: float) -> float:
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
    nodes = [node_of(_root(relaxation, deadline), tables.limits[:, whole], -np.inf)]
    while time.monotonic() < deadline and (x := nodes[0].x) is not None:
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
