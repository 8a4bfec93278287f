"""A mixed-integer linear programme for HiGHS, built from whole tables of variables at a time."""

from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

ABSENT = -1  # in a table of variables: none stands here, and it counts as 0
_WHOLE = 1e-6
Terms = list[tuple[np.ndarray, ArrayLike]]  # tables of variables, each with its factors


class Effort(NamedTuple):
    """When HiGHS stops. Only a stop for time depends on the machine."""

    gap: float
    nodes: int
    seconds: float


class Tables(NamedTuple):
    costs: np.ndarray
    limits: np.ndarray  # [2, variables]
    whole: np.ndarray
    matrix: sparse.csr_array
    ends: np.ndarray  # [2, rows]


class LinearProgramme:
    def __init__(self, n_objectives: int) -> None:
        self.n_objectives, self.size, self._row_count = n_objectives, 0, 0
        self._columns: list[np.ndarray] = []  # lowest, highest, whether whole, and the costs
        self._entries: list[tuple[np.ndarray, ...]] = []
        self._ends: list[np.ndarray] = []

    def variables(
        self,
        where: np.ndarray,
        low: ArrayLike,
        high: ArrayLike,
        costs: np.ndarray | tuple = (),
        whole: ArrayLike = False,
    ) -> np.ndarray:
        """A table with a new variable wherever `where` holds. `costs` is [objectives or fewer, ...]."""
        figures = low, high, whole, *costs, *[0.0] * (self.n_objectives - len(costs))
        self._columns.append(np.array([np.broadcast_to(figure, where.shape)[where] for figure in figures], float))
        table = np.full(where.shape, ABSENT)
        table[where] = self.size + np.arange(where.sum())
        self.size += int(where.sum())
        return table

    def rows(
        self, terms: Terms, low: ArrayLike, high: ArrayLike, where: np.ndarray | None = None, summed: bool = False
    ) -> None:
        """low <= the terms' sum <= high wherever `where` holds; or if `summed`, for each row of the tables."""
        if where is None:
            where = np.ones(terms[0][0].shape[: 1 if summed else None], bool)
        number = self._row_count + where.cumsum().reshape(where.shape) - 1
        for variables, factors in terms:
            row, kept = (np.broadcast_to(each.T, variables.T.shape).T for each in (number, where))
            factors = np.broadcast_to(factors, variables.shape)
            kept = kept & (variables != ABSENT) & (factors != 0)
            self._entries.append((factors[kept].astype(float), row[kept], variables[kept]))
        self._ends.append(np.array([np.broadcast_to(end, where.shape)[where] for end in (low, high)], float))
        self._row_count += int(where.sum())

    def limit(self, objective: int, high: float) -> None:
        self.rows([(np.arange(self.size)[None], np.hstack(self._columns)[3 + objective])], -np.inf, high, summed=True)

    def objectives(self, x: np.ndarray) -> np.ndarray:
        return np.hstack(self._columns)[3:] @ x

    def tables(self, weights: np.ndarray) -> Tables:
        factors, row, column = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((factors, (row, column)), (self._row_count, self.size))
        columns = np.hstack(self._columns)
        return Tables(weights @ columns[3:], columns[:2], columns[2] > 0, matrix, np.hstack(self._ends))

    def solver(self, tables: Tables, effort: Effort) -> "Solver":
        return Solver(tables, np.hstack(self._columns)[3:], effort)


def highs_for(tables: Tables, **options: float) -> Any:  # its stubs lack some methods
    highs, every = highspy.Highs(), np.arange(len(tables.costs), dtype=np.int32)
    for option, value in ({"output_flag": False} | options).items():
        highs.setOptionValue(option, value)
    highs.addVars(len(every), *tables.limits)
    highs.changeColsCost(len(every), every, tables.costs)
    if tables.whole.any():
        highs.changeColsIntegrality(len(every), every, tables.whole.astype(np.uint8))
    matrix = tables.matrix
    low, high = tables.ends
    highs.addRows(len(low), low, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    return highs


class Solver:
    """It keeps its last answer, from which a linear programme with other weights is soon solved."""

    def __init__(self, tables: Tables, costs: np.ndarray, effort: Effort) -> None:
        limits = {"mip_rel_gap": effort.gap, "mip_max_nodes": effort.nodes, "time_limit": float(effort.seconds)}
        self._highs = highs_for(tables, primal_feasibility_tolerance=1e-8, **limits)
        self._costs, self._all = costs, np.arange(costs.shape[1], dtype=np.int32)

    def weigh(self, weights: np.ndarray) -> None:
        self._highs.changeColsCost(len(self._all), self._all, weights @ self._costs)

    def solve(self) -> np.ndarray | None:
        return _answer(self._highs)

    @property
    def is_infeasible(self) -> bool:
        return self._highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible


def _answer(highs: highspy.Highs) -> np.ndarray | None:
    highs.run()
    is_found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return np.array(highs.getSolution().col_value) if is_found else None


class Dive(NamedTuple):
    x: np.ndarray
    gap: float  # to the relaxation
    rest: Tables  # the programme with all fixed on which the two agree


def dive(tables: Tables, effort: Effort) -> Dive | None:
    """A whole answer, by rounding the relaxation a little at a time.

    On a large programme HiGHS spends minutes on cuts before it looks for a good answer. Each round here fixes the
    variables that are nearest to whole; where that costs much, they are rounded up, which starts units.
    """
    highs = highs_for(tables._replace(whole=np.zeros(0, bool)), time_limit=float(effort.seconds))
    if (x := _answer(highs)) is None:
        return None
    relaxed, lowest = x, tables.costs @ x
    while len(split := np.flatnonzero(tables.whole & (np.abs(x - x.round()) > _WHOLE))):
        nearest = split[np.argsort(np.abs(x - x.round())[split], kind="stable")[: 1 + len(split) // 6]]
        chosen, tried = np.sort(nearest).astype(np.int32), []
        for values in (x[chosen].round(), np.ceil(x[chosen])):
            highs.changeColsBounds(len(chosen), chosen, values, values)
            if (found := _answer(highs)) is not None:
                tried.append((tables.costs @ found, values, found))
                if tried[0][0] - tables.costs @ x < effort.gap * abs(lowest) / 20:
                    break
        if not tried:
            return None
        _, values, x = min(tried, key=lambda attempt: attempt[0])
        highs.changeColsBounds(len(chosen), chosen, values, values)
    agreed = tables.whole & (np.abs(x - relaxed) <= _WHOLE)
    rest = tables._replace(limits=np.where(agreed, x.round(), tables.limits))
    return Dive(x, (tables.costs @ x - lowest) / (abs(lowest) + 1e-20), rest)
