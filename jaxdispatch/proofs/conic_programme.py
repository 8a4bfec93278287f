"""A conic programme for Clarabel, and the bound that its multipliers prove."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxdispatch.proofs.conic_solver import Cone, Constraints, Proposal, solved, triangle_factors
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.statement.programme import Tables

_ROUNDING = 1e-13  # of the sizes of the terms in a sum


def warn_of_time_limit(seconds: float) -> None:
    message = f"Clarabel was stopped after {seconds} s, so the bounds hold but may be loose"
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _widened(rows: sparse.csr_array, size: int) -> sparse.csr_array:
    rows = sparse.csr_array(rows)
    return sparse.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], size))


def times(factors: np.ndarray, rows: sparse.csr_array) -> sparse.csr_array:
    return sparse.diags_array(np.broadcast_to(factors, rows.shape[0]).copy()) @ rows


class ConicProgramme:
    """Every variable has finite limits. Each row is an affine function of them: `rows @ x + constant`."""

    def __init__(self) -> None:
        self.limits = np.zeros((2, 0))
        self._limited = np.zeros(0, bool)  # the variables whose limits Clarabel is told
        self._constraints: list[Constraints] = []

    def variables(self, low: ArrayLike, high: ArrayLike, limited: bool = True) -> np.ndarray:
        """A table of new ones, by their numbers. They are not `limited` if their limits follow from the rest."""
        limits, first = np.array(np.broadcast_arrays(low, high), float), len(self._limited)
        self.limits = np.c_[self.limits, limits.reshape(2, limits[0].size)]
        self._limited = np.r_[self._limited, np.full(limits[0].size, limited)]
        return np.arange(first, len(self._limited)).reshape(limits.shape[1:])

    def picked(self, variables: np.ndarray, factors: ArrayLike = 1.0) -> sparse.csr_array:
        """A row for each entry of a table. Rows can be added up only if no variables were made in between."""
        entries = np.broadcast_to(factors, variables.shape).ravel(), (np.arange(variables.size), variables.ravel())
        return sparse.csr_array(entries, (variables.size, len(self._limited)))

    def repeated(self, count: int) -> "ConicProgramme":
        """So many copies, each with variables of its own."""
        whole = ConicProgramme()
        whole.limits, whole._limited = np.tile(self.limits, count), np.tile(self._limited, count)
        for rows, constant, cone in self._at_full_width():
            whole._add(rows if count == 1 else sparse.block_diag([rows] * count, "csr"), np.tile(constant, count), cone)
        return whole

    def _at_full_width(self) -> list[Constraints]:
        return [part._replace(rows=_widened(part.rows, len(self._limited))) for part in self._constraints]

    def zero(self, rows: sparse.csr_array, constant: ArrayLike) -> None:
        self._add(rows, constant, Cone("zero"))

    def at_least_zero(self, rows: sparse.csr_array, constant: ArrayLike = 0) -> None:
        self._add(rows, constant, Cone("nonnegative"))

    def longer(self, first: tuple[sparse.csr_array, ArrayLike], *others: sparse.csr_array) -> None:
        """Row by row, `first` (rows and constant) is at least the Euclidean length of the others."""
        count, size = first[0].shape[0], 1 + len(others)
        order = np.arange(size * count).reshape(size, count).T.ravel()
        constant = np.r_[np.broadcast_to(first[1], count), np.zeros(count * len(others))]
        self._add(sparse.vstack([first[0], *others], "csr")[order], constant[order], Cone("second order", size))

    def semidefinite(self, rows: sparse.csr_array, order: int) -> None:
        """`rows` are the lower triangles of symmetric matrices of that order, each by rows, one after the other."""
        factors = np.resize(triangle_factors(order), rows.shape[0])
        self._add(times(factors, rows), 0, Cone("semidefinite", order))

    def add_statement(self, tables: Tables, power: np.ndarray, own: np.ndarray, base: float) -> np.ndarray:
        """The rows of a statement, in multiples of `base`. Returns the variable for each of the statement's.

        Its variables `power` are those that this programme has as `own`. Inequalities are widened by the tolerance of
        `check`.
        """
        is_new = ~np.isin(np.arange(len(tables.costs)), power)
        variables = np.empty(len(tables.costs), int)
        variables[power] = own
        variables[is_new] = self.variables(*tables.limits[:, is_new] / base)
        rows = tables.matrix @ self.picked(variables)
        low, high = tables.ends / base
        self.zero(rows[low == high], -low[low == high])
        for end, side in ((low, 1), (high, -1)):
            holds = np.isfinite(end) & (low < high)
            self.at_least_zero(side * rows[holds], BALANCE_TOLERANCE_MW / base - side * end[holds])
        return variables

    def _add(self, rows: sparse.csr_array, constant: ArrayLike, cone: Cone) -> None:
        if count := rows.shape[0]:
            self._constraints.append(Constraints(sparse.csr_array(rows), np.broadcast_to(constant, count), cone))

    def multipliers(
        self,
        costs: np.ndarray,
        link: tuple[sparse.csr_array, np.ndarray],
        time: Deadline | float,
        is_rough: bool = False,
    ) -> Proposal:
        """`costs` is [linear and quadratic, variables]. The further equations `link` are no part of the proof.

        `time` is seconds, or a deadline that another thread may end. A proposal that `is_rough` has about six digits.
        """
        limited = np.flatnonzero(self._limited)
        identity = self.picked(limited)
        unproven = [
            Constraints(*link, Cone("zero")),
            Constraints(identity, -self.limits[0, limited], Cone("nonnegative")),
            Constraints(-identity, self.limits[1, limited], Cone("nonnegative")),
        ]
        found = solved(costs, self._at_full_width() + unproven, time, is_rough)
        return found._replace(multipliers=found.multipliers[: sum(len(part.constant) for part in self._constraints)])

    def proven(self, multipliers: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """`prices` and `constant` such that any feasible x has `prices @ x >= constant`.

        Any multipliers will do. Once they are moved into the dual cones, z . (rows @ x + constants) is never negative.
        An equation may be missed by `tolerance`.
        """
        rows, constants, cones = zip(*self._at_full_width(), strict=True)
        matrix, constant, counts = sparse.vstack(rows, "csr"), np.concatenate(constants), list(map(len, constants))
        parts = np.split(multipliers, np.cumsum(counts)[:-1])
        multipliers = np.concatenate([cone.into_dual(part) for cone, part in zip(cones, parts, strict=True)])
        is_equation = np.repeat([cone.kind == "zero" for cone in cones], counts)
        slack = tolerance * is_equation + _ROUNDING * (abs(matrix) @ np.abs(self.limits).max(0) + np.abs(constant))
        return matrix.T @ multipliers, float(-(multipliers @ constant) - np.abs(multipliers) @ slack)

    def refutes(self, prices: np.ndarray, constant: float) -> bool:
        """Whether what `proven` gave holds for no x within the limits, so that nothing is feasible."""
        terms = (prices * self.limits).max(0)
        return bool(terms.sum() < constant - 1e-9 * (np.abs(terms).sum() + abs(constant)))
