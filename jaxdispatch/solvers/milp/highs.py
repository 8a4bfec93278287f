"""HiGHS, for the linear and mixed-integer programmes of `statement/`."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from jaxdispatch.statement.programme import Programme, Tables, dot

_WHOLE = 1e-6
_Status = highspy.HighsModelStatus
LEFT_OUT_IF_LEAN = (
    "mip_allow_restart",
    "mip_detect_symmetry",
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_root_reduced_cost",
)
_FAILURES = _Status.kNotset, _Status.kUnknown, _Status.kSolveError, _Status.kPostsolveError


class Effort(NamedTuple):
    """When HiGHS ends one solve. Only a stop for time depends on the machine, and so that is reported."""

    gap: float
    nodes: int
    seconds: float
    is_lean: bool = False  # without the steps that seldom repay their time in a short search
    on_timeout: Callable[[], object] = lambda: None


class Highs:
    """One programme in HiGHS, which keeps its last answer, so that a changed programme is soon solved."""

    def __init__(self, tables: Tables, **options: float) -> None:
        self._highs: Any = highspy.Highs()  # its stubs lack some methods
        self._is_refused, self._is_mixed = False, bool(tables.integer.any())
        self.set_options(output_flag=False, parallel="off", **options)
        self._check(self._highs.addVars(len(tables.costs), *tables.limits))
        self.set_costs(tables.costs)
        if len(integers := np.flatnonzero(tables.integer).astype(np.int32)):
            self._check(self._highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8)))
        self.add_rows(tables.matrix, *tables.ends)

    def add_rows(self, matrix: sparse.csr_array, low: np.ndarray, high: np.ndarray) -> None:
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self._check(self._highs.addRows(len(low), low, high, *entries))

    def set_start(self, variables: np.ndarray, values: np.ndarray) -> None:
        """HiGHS completes it if it has not all the variables, and ignores it if it is infeasible."""
        self._highs.setSolution(len(variables), variables.astype(np.int32), values.astype(float))

    def watch(self, interrupt: threading.Event, tell: Callable[[float, float], object]) -> None:
        """A run ends soon after `interrupt` is set. A search now and then tells its best value and its bound."""

        def on_iteration(event: Any) -> None:
            if interrupt.is_set():
                event.data_in.user_interrupt = True

        def on_node(event: Any) -> None:
            tell(event.data_out.mip_primal_bound, event.data_out.mip_dual_bound)
            on_iteration(event)

        if self._is_mixed:
            self._highs.cbMipInterrupt.subscribe(on_node)
        else:
            self._highs.cbSimplexInterrupt.subscribe(on_iteration)

    def set_options(self, **options: float | str) -> None:
        for option, value in options.items():
            if self._highs.setOptionValue(option, value) == highspy.HighsStatus.kError:
                raise ValueError(f"HiGHS does not take {option}={value!r}")

    def leave_out(self, *steps: str) -> None:
        """By the names of their options. An older version of HiGHS may lack one, and then has no such step."""
        for step in steps:
            self._highs.setOptionValue(step, False)

    def set_costs(self, costs: np.ndarray) -> None:
        self._check(self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs))

    def set_limits(self, variables: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._check(self._highs.changeColsBounds(len(variables), variables.astype(np.int32), low, high))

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
    def bound(self) -> float:
        """What the last run has proven of the lowest value."""
        if self.is_infeasible:
            return np.inf
        if self._is_refused or self._highs.getModelStatus() in _FAILURES:
            return -np.inf
        info = self._highs.getInfo()
        return info.mip_dual_bound if self._is_mixed else info.objective_function_value if self.is_optimal else -np.inf

    @property
    def nodes(self) -> int:
        return max(self._highs.getInfo().mip_node_count, 0)

    @property
    def multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the variables' limits and of the rows, at the optimum of a linear programme."""
        solution = self._highs.getSolution()
        return np.array(solution.col_dual), np.array(solution.row_dual)

    def _has_status(self, status: _Status) -> bool:
        return not self._is_refused and self._highs.getModelStatus() == status

    def _check(self, status: highspy.HighsStatus) -> None:
        """HiGHS refuses figures that it finds too large, and would then solve what is left."""
        self._is_refused |= status == highspy.HighsStatus.kError


class Solver(Highs):
    """With one effort for each solve. `tables` are the programme's, perhaps with narrower limits."""

    def __init__(self, programme: Programme, tables: Tables, effort: Effort) -> None:
        super().__init__(tables, primal_feasibility_tolerance=1e-8, mip_rel_gap=effort.gap, mip_max_nodes=effort.nodes)
        self._programme = programme
        self._effort = effort
        if effort.is_lean:
            self.leave_out(*LEFT_OUT_IF_LEAN)

    def weigh(self, weights: np.ndarray) -> None:
        self.set_costs(dot(weights, self._programme.costs))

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
    relaxed, lowest = x, dot(x, tables.costs)
    while len(split := np.flatnonzero(tables.integer & (np.abs(x - x.round()) > _WHOLE))):
        nearest = split[np.argsort(np.abs(x - x.round())[split], kind="stable")[: 1 + len(split) // 6]]
        chosen, tried = np.sort(nearest), []
        for values in (x[chosen].round(), np.ceil(x[chosen])):
            highs.set_limits(chosen, values, values)
            if (found := _answer(highs, effort)) is not None:
                tried.append((dot(found, tables.costs), values, found))
                if tried[0][0] - dot(x, tables.costs) < effort.gap * abs(lowest) / 20:
                    break
        if not tried:
            return None
        _, values, x = min(tried, key=lambda attempt: attempt[0])
        highs.set_limits(chosen, values, values)
    agreed = tables.integer & (np.abs(x - relaxed) <= _WHOLE)
    rest = tables._replace(limits=np.where(agreed, x.round(), tables.limits))
    return Dive(x, (dot(x, tables.costs) - lowest) / (abs(lowest) + 1e-20), rest)
