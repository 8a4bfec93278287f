"""A mixed-integer linear programme for HiGHS, built from whole tables of variables at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

ABSENT = -1  # in a table of variables: none stands here, and it counts as 0
_WHOLE = 1e-6
_Status = highspy.HighsModelStatus
# Older versions of HiGHS lack some of these, and then have no such step.
_LEFT_OUT_IF_LEAN = (
    "mip_allow_restart",
    "mip_detect_symmetry",
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_root_reduced_cost",
)
_FAILURES = _Status.kNotset, _Status.kUnknown, _Status.kSolveError, _Status.kPostsolveError
Terms = list[tuple[np.ndarray, ArrayLike]]  # tables of variables, each with its factors


class Effort(NamedTuple):
    """When HiGHS ends one solve. Only a stop for time depends on the machine, and so that is reported."""

    gap: float
    nodes: int
    seconds: float
    is_lean: bool = False  # without the steps that seldom repay their time in a short search
    on_timeout: Callable[[], object] = lambda: None


class Tables(NamedTuple):
    costs: np.ndarray
    limits: np.ndarray  # [2, variables]
    whole: np.ndarray
    matrix: sparse.csr_array
    ends: np.ndarray  # [2, rows]

    @property
    def relaxed(self) -> "Tables":
        return self._replace(whole=np.zeros_like(self.whole))


def _dot(vector: np.ndarray, other: np.ndarray) -> Any:
    """Not by BLAS, whose threads would then spin on the cores that other solves need."""
    return np.einsum("i,i...", vector, other)


class LinearProgramme:
    def __init__(self, n_objectives: int) -> None:
        self.n_objectives, self.size, self.row_count = n_objectives, 0, 0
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
        number = self.row_count + where.cumsum().reshape(where.shape) - 1
        for variables, factors in terms:
            row, kept = (np.broadcast_to(each.T, variables.T.shape).T for each in (number, where))
            factors = np.broadcast_to(factors, variables.shape)
            kept = kept & (variables != ABSENT) & (factors != 0)
            self._entries.append((factors[kept].astype(float), row[kept], variables[kept]))
        self._ends.append(np.array([np.broadcast_to(end, where.shape)[where] for end in (low, high)], float))
        self.row_count += int(where.sum())

    def limit(self, objective: int, high: float) -> None:
        self.rows([(np.arange(self.size)[None], np.hstack(self._columns)[3 + objective])], -np.inf, high, summed=True)

    def objectives(self, x: np.ndarray) -> np.ndarray:
        return _dot(x, np.hstack(self._columns)[3:].T)

    def tables(self, weights: np.ndarray) -> Tables:
        factors, row, column = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((factors, (row, column)), (self.row_count, self.size))
        columns = np.hstack(self._columns)
        return Tables(_dot(weights, columns[3:]), columns[:2], columns[2] > 0, matrix, np.hstack(self._ends))

    def solver(self, tables: Tables, effort: Effort) -> "Solver":
        return Solver(tables, np.hstack(self._columns)[3:], effort)


class Highs:
    """One programme in HiGHS, which keeps its last answer, so that a changed programme is soon solved."""

    def __init__(self, tables: Tables, **options: float) -> None:
        self._highs: Any = highspy.Highs()  # its stubs lack some methods
        self._is_refused, self._is_mixed = False, bool(tables.whole.any())
        self.set_options(output_flag=False, parallel="off", **options)
        self._check(self._highs.addVars(len(tables.costs), *tables.limits))
        self.set_costs(tables.costs)
        if len(whole := np.flatnonzero(tables.whole).astype(np.int32)):
            self._check(self._highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8)))
        matrix, (low, high) = tables.matrix, tables.ends
        self._check(
            self._highs.addRows(len(low), low, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        )

    def set_options(self, **options: float | str) -> None:
        for option, value in options.items():
            if self._highs.setOptionValue(option, value) == highspy.HighsStatus.kError:
                raise ValueError(f"HiGHS does not take {option}={value!r}")

    def set_costs(self, costs: np.ndarray) -> None:
        self._check(self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs))

    def set_limits(self, variables: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._check(self._highs.changeColsBounds(len(variables), variables.astype(np.int32), low, high))

    def add_variable(self, rows: np.ndarray, factors: np.ndarray) -> None:
        """One that costs nothing, and is never negative."""
        self._check(self._highs.addCol(0, 0, np.inf, len(rows), rows.astype(np.int32), factors))

    def run(self, seconds: float) -> np.ndarray | None:
        """A feasible answer, if it finds one in so many seconds from now. After a failure it starts once afresh."""
        if self._is_refused:
            return None
        # HiGHS counts the time of all its linear runs together, and that of each mixed-integer run by itself.
        spent = 0 if self._is_mixed else self._highs.getRunTime()
        self.set_options(time_limit=spent + float(seconds))
        self._highs.run()
        if self._highs.getModelStatus() in _FAILURES:
            self._highs.clearSolver()
            self._highs.run()
        is_found = self._highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        return np.array(self._highs.getSolution().col_value) if is_found else None

    @property
    def is_optimal(self) -> bool:
        return self._has_status(_Status.kOptimal)

    @property
    def is_infeasible(self) -> bool:
        return self._has_status(_Status.kInfeasible)

    @property
    def is_out_of_time(self) -> bool:
        return self._has_status(_Status.kTimeLimit)

    @property
    def multipliers(self) -> np.ndarray:
        """Of the rows, at an optimum."""
        return np.array(self._highs.getSolution().row_dual)

    @property
    def ray(self) -> np.ndarray:
        """Multipliers of the rows that show the programme to be infeasible; or none."""
        _, exists, ray = self._highs.getDualRay()
        return np.asarray(ray if exists else [])

    def _has_status(self, status: _Status) -> bool:
        return not self._is_refused and self._highs.getModelStatus() == status

    def _check(self, status: highspy.HighsStatus) -> None:
        """HiGHS refuses figures that it finds too large, and would then solve what is left."""
        self._is_refused |= status == highspy.HighsStatus.kError


class Solver(Highs):
    """With one effort for each solve. `costs` is [objectives, variables], for other weights."""

    def __init__(self, tables: Tables, costs: np.ndarray, effort: Effort) -> None:
        super().__init__(tables, primal_feasibility_tolerance=1e-8, mip_rel_gap=effort.gap, mip_max_nodes=effort.nodes)
        self._costs, self._effort = costs, effort
        for option in _LEFT_OUT_IF_LEAN if effort.is_lean else ():
            self._highs.setOptionValue(option, False)

    def weigh(self, weights: np.ndarray) -> None:
        self.set_costs(_dot(weights, self._costs))

    def solve(self) -> np.ndarray | None:
        return _answer(self, self._effort)


def _answer(highs: Highs, effort: Effort) -> np.ndarray | None:
    x = highs.run(effort.seconds)
    if highs.is_out_of_time:
        effort.on_timeout()
    return x


class Dive(NamedTuple):
    x: np.ndarray
    gap: float  # to the relaxation
    rest: Tables  # the programme with all fixed on which the two agree


def dive(tables: Tables, effort: Effort) -> Dive | None:
    """A whole answer, by rounding the relaxation a little at a time.

    On a large programme HiGHS spends minutes on cuts before it looks for a good answer. Each round here fixes the
    variables that are nearest to whole; where that costs much, they are rounded up, which starts units.
    """
    highs = Highs(tables.relaxed)
    if (x := _answer(highs, effort)) is None:
        return None
    relaxed, lowest = x, _dot(x, tables.costs)
    while len(split := np.flatnonzero(tables.whole & (np.abs(x - x.round()) > _WHOLE))):
        nearest = split[np.argsort(np.abs(x - x.round())[split], kind="stable")[: 1 + len(split) // 6]]
        chosen, tried = np.sort(nearest), []
        for values in (x[chosen].round(), np.ceil(x[chosen])):
            highs.set_limits(chosen, values, values)
            if (found := _answer(highs, effort)) is not None:
                tried.append((_dot(found, tables.costs), values, found))
                if tried[0][0] - _dot(x, tables.costs) < effort.gap * abs(lowest) / 20:
                    break
        if not tried:
            return None
        _, values, x = min(tried, key=lambda attempt: attempt[0])
        highs.set_limits(chosen, values, values)
    agreed = tables.whole & (np.abs(x - relaxed) <= _WHOLE)
    rest = tables._replace(limits=np.where(agreed, x.round(), tables.limits))
    return Dive(x, (_dot(x, tables.costs) - lowest) / (abs(lowest) + 1e-20), rest)
