"""The cones, and Clarabel, which only proposes. What it returns is moved into the dual cones before it is used."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from jaxdispatch.proofs.deadline import Deadline

_ROUNDING = 1e-14  # of a multiplier's size, for each of its matrix's rows
_LARGEST = 1e100  # a multiplier above this is dropped, since its square may overflow
_DENSE_ORDER = 13  # from blocks of this order, the supernodal factorisation is the faster


class Cone(NamedTuple):
    """A semidefinite matrix is its lower triangle by rows, with the entries off the diagonal times sqrt(2)."""

    kind: Literal["zero", "nonnegative", "second order", "semidefinite"]
    order: int = 1

    @property
    def rows(self) -> int:
        return self.order * (self.order + 1) // 2 if self.kind == "semidefinite" else self.order

    def for_clarabel(self, rows: int) -> list[object]:
        if self.kind == "zero":
            return [clarabel.ZeroConeT(rows)]
        if self.kind == "nonnegative":
            return [clarabel.NonnegativeConeT(rows)]
        kind = clarabel.PSDTriangleConeT if self.kind == "semidefinite" else clarabel.SecondOrderConeT
        return [kind(self.order)] * (rows // self.rows)

    def into_dual(self, multipliers: np.ndarray) -> np.ndarray:
        """Any numbers, for several such cones in a row, made safe with a margin for rounding."""
        moved = np.where(np.abs(multipliers) < _LARGEST, multipliers, 0).reshape(-1, self.rows)
        if self.kind == "semidefinite":
            row, column = np.tril_indices(self.order)
            lower = np.zeros((len(moved), self.order, self.order))
            lower[:, row, column] = moved / triangle_factors(self.order)
            eigenvalues = np.linalg.eigvalsh(lower, "L")
            margin = _ROUNDING * self.order * np.abs(eigenvalues).max(1)
            moved[:, row == column] += np.maximum(margin - eigenvalues[:, 0], 0)[:, None]
        elif self.kind != "zero":
            moved[:, 0] = np.maximum(moved[:, 0], (1 + _ROUNDING) * np.linalg.norm(moved[:, 1:], axis=1))
        return moved.ravel()


class Constraints(NamedTuple):
    """`rows @ x + constant` lies in several such cones, one after the other."""

    rows: sparse.csr_array
    constant: np.ndarray
    cone: Cone


class Proposal(NamedTuple):
    """Where Clarabel stopped. Whatever its status, the multipliers give a bound, which may be loose."""

    x: np.ndarray
    multipliers: np.ndarray
    is_out_of_time: bool


def triangle_factors(order: int) -> np.ndarray:
    row, column = np.tril_indices(order)
    return np.where(row == column, 1, np.sqrt(2))


def solved(costs: np.ndarray, constraints: Sequence[Constraints], time: Deadline | float, is_rough: bool) -> Proposal:
    """With the multipliers as Clarabel gives them, or with zeros if it breaks down."""
    matrix = -sparse.vstack([part.rows for part in constraints], "csc")
    matrix.eliminate_zeros()
    constant = np.concatenate([part.constant for part in constraints])
    cones = [cone for part in constraints for cone in part.cone.for_clarabel(len(part.constant))]
    order = max((part.cone.order for part in constraints if part.cone.kind == "semidefinite"), default=0)
    # Blocks lose digits unless the multipliers are near 1, so then only the variables that have a cost count.
    counted = max(costs.any(0).sum() / 2, 1) if order else costs.shape[1]
    scale = np.abs(costs).sum() / counted + 1e-20
    objective = sparse.diags(2 * costs[1] / scale, format="csc"), costs[0] / scale
    try:
        settings = _settings(time.left if isinstance(time, Deadline) else time, is_rough, order)
        solver = clarabel.DefaultSolver(*objective, sparse.csc_matrix(matrix), constant, cones, settings)
        if isinstance(time, Deadline) and hasattr(solver, "set_termination_callback"):  # from Clarabel 0.11
            solver.set_termination_callback(lambda _: not time.left)
        found = solver.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which no module exports
            raise
        return Proposal(np.zeros(costs.shape[1]), np.zeros(len(constant)), False)
    # Clarabel renames a stop for time to "almost" solved or infeasible, where its looser tolerances hold.
    is_late = found.solve_time > settings.time_limit and found.status != clarabel.SolverStatus.Solved
    is_out_of_time = is_late or str(found.status) in ("MaxTime", "CallbackTerminated")
    return Proposal(np.array(found.x), scale * np.array(found.z), is_out_of_time)


def _settings(seconds: float, is_rough: bool, order: int) -> "clarabel.DefaultSettings":
    """`order` is that of the largest semidefinite block."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, seconds, 1
    settings.presolve_enable = settings.chordal_decomposition_enable = False  # both would change the rows
    settings.iterative_refinement_enable = False  # it takes up to half the time, and raises no bound
    if is_rough:
        settings.tol_gap_rel = settings.tol_feas = 1e-6
    if order:
        settings.static_regularization_constant = 1e-7
        settings.direct_solve_method = "faer" if order >= _DENSE_ORDER else "qdldl"
    return settings
