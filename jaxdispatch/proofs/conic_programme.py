"""A conic programme for Clarabel, and the bound that its multipliers prove."""

import warnings
from typing import NamedTuple

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

_ROUNDING = 1e-13  # of the sizes of the terms in a sum


def warn_of_time_limit(seconds: float) -> None:
    message = f"Clarabel was stopped after {seconds} s, so the bounds hold but may be loose"
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _widened(rows: sparse.csr_array, size: int) -> sparse.csr_array:
    rows = sparse.csr_array(rows)
    return sparse.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], size))


class Proposal(NamedTuple):
    """Where Clarabel stopped. Whatever its status, the multipliers give a bound, which may be loose."""

    x: np.ndarray
    multipliers: np.ndarray  # moved into the dual cones
    is_out_of_time: bool


class ConicProgramme:
    """Every variable has finite limits. Each row is an affine function of them: `rows @ x + constant`."""

    def __init__(self) -> None:
        self.limits = np.zeros((2, 0))
        self._limited = np.zeros(0, bool)  # the variables whose limits Clarabel is told
        self._blocks: list[tuple[sparse.csr_array, np.ndarray, int]] = []  # rows, constants, and the size of each cone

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
        whole, size = ConicProgramme(), len(self._limited)
        whole.limits, whole._limited = np.tile(self.limits, count), np.tile(self._limited, count)
        for rows, constant, cone in self._blocks:
            rows = _widened(rows, size)
            whole._add(rows if count == 1 else sparse.block_diag([rows] * count, "csr"), np.tile(constant, count), cone)
        return whole

    def _matrix(self, blocks: list[tuple[sparse.csr_array, np.ndarray, int]]) -> sparse.csr_array:
        return sparse.vstack([_widened(rows, len(self._limited)) for rows, _, _ in blocks], "csr")

    def zero(self, rows: sparse.csr_array, constant: ArrayLike) -> None:
        self._add(rows, constant, 0)

    def at_least_zero(self, rows: sparse.csr_array, constant: ArrayLike = 0) -> None:
        self._add(rows, constant, 1)

    def longer(self, first: tuple[sparse.csr_array, ArrayLike], *others: sparse.csr_array) -> None:
        """Row by row, `first` (rows and constant) is at least the Euclidean length of the others."""
        count, size = first[0].shape[0], 1 + len(others)
        order = np.arange(size * count).reshape(size, count).T.ravel()
        constant = np.r_[np.broadcast_to(first[1], count), np.zeros(count * len(others))]
        self._add(sparse.vstack([first[0], *others], "csr")[order], constant[order], size)

    def _add(self, rows: sparse.csr_array, constant: ArrayLike, size: int) -> None:
        if rows.shape[0]:
            self._blocks.append((sparse.csr_array(rows), np.broadcast_to(constant, rows.shape[0]), size))

    def multipliers(
        self, costs: np.ndarray, link: tuple[sparse.csr_array, np.ndarray], seconds: float, is_rough: bool = False
    ) -> Proposal:
        """`costs` is [linear and quadratic, variables]. The further equations `link` are no part of the proof.

        A proposal that `is_rough` has about six digits, and comes in half the time.
        """
        limited = np.flatnonzero(self._limited)
        identity = self.picked(limited)
        blocks = [
            *self._blocks,
            (*link, 0),
            (identity, -self.limits[0, limited], 1),
            (-identity, self.limits[1, limited], 1),
        ]
        cones: list[object] = []
        for _, constant, size in blocks:
            if size > 1:
                cones += [clarabel.SecondOrderConeT(size)] * (len(constant) // size)
            else:
                cones.append((clarabel.NonnegativeConeT if size else clarabel.ZeroConeT)(len(constant)))
        settings, scale = clarabel.DefaultSettings(), np.abs(costs[0]).mean() + costs[1].mean() + 1e-20
        settings.verbose, settings.time_limit, settings.presolve_enable = False, seconds, False
        if is_rough:
            settings.iterative_refinement_enable, settings.max_threads = False, 1
            settings.tol_gap_rel = settings.tol_feas = 1e-6
        constants = [constant for _, constant, _ in blocks]
        system = costs[0] / scale, -sparse.csc_matrix(self._matrix(blocks)), np.concatenate(constants)
        found = clarabel.DefaultSolver(
            sparse.diags(2 * costs[1] / scale, format="csc"), *system, cones, settings
        ).solve()
        parts = np.split(scale * np.nan_to_num(found.z, posinf=0, neginf=0), np.cumsum(list(map(len, constants))))
        for part, (_, _, size) in zip(parts, self._blocks, strict=False):
            if size:
                cone = part.reshape(-1, size)
                cone[:, 0] = np.maximum(cone[:, 0], (1 + 1e-14) * np.linalg.norm(cone[:, 1:], axis=1))
        is_out_of_time = found.status == clarabel.SolverStatus.MaxTime
        return Proposal(np.array(found.x), np.concatenate(parts[: len(self._blocks)]), is_out_of_time)

    def proven(self, multipliers: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """`prices` and `constant` such that any feasible x has `prices @ x >= constant`.

        For multipliers z in the dual cones, z . (rows @ x + constants) is never negative. An equation may be missed
        by `tolerance`.
        """
        _, constants, sizes = zip(*self._blocks, strict=True)
        matrix, constant = self._matrix(self._blocks), np.concatenate(constants)
        is_equation = np.repeat(sizes, list(map(len, constants))) == 0
        slack = tolerance * is_equation + _ROUNDING * (abs(matrix) @ np.abs(self.limits).max(0) + np.abs(constant))
        return matrix.T @ multipliers, float(-(multipliers @ constant) - np.abs(multipliers) @ slack)
