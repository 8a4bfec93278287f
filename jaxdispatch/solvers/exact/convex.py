"""A programme with squares and no integer variables left, by Clarabel's interior point."""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from jaxdispatch.statement.outputs import Squares
from jaxdispatch.statement.programme import Tables, dot

_TOLERANCE = 1e-11
_ACCEPTED_MISS = 5e-7  # of a row, in its own measure: MW or MWh


class ConvexOptimum(NamedTuple):
    x: np.ndarray
    bound: float  # worked out from the multipliers, so it holds however well Clarabel did


def convex_optimum(tables: Tables, squares: Squares, seconds: float) -> ConvexOptimum | None:
    """None if no feasible point is found. The squares' switches must be fixed.

    A square's cost goes on its piece as a quadratic term. If a row holds it too, as a cap does, it gets a cone.
    """
    tables = tables.tightened()
    low, high = tables.limits.copy()
    copies = np.maximum(low[squares.switch], 1)
    curvature = 1 / (copies * squares.width**2)  # the square, over that of its piece
    in_rows = np.isin(squares.square, tables.matrix.indices)
    high[squares.square[~in_rows]] = 0
    free = np.flatnonzero(low < high)

    linear = tables.costs.copy()
    linear[squares.square] = 0
    quadratic = np.zeros(len(linear))
    quadratic[squares.piece] = 2 * tables.costs[squares.square] * curvature

    identity = sparse.eye_array(len(linear), format="csr")
    floor, ceiling = tables.ends
    equal = np.flatnonzero(floor == ceiling)
    above = np.flatnonzero((floor < ceiling) & (floor > -np.inf))
    below = np.flatnonzero((floor < ceiling) & (ceiling < np.inf))
    # Clarabel takes `constant - rows @ x` in its cones.
    # A square's cone is |(square - copies, 2 piece / width)| <= their sum.
    square, piece = (identity[variables[in_rows]] for variables in squares[:2])
    by_cone = np.arange(3 * in_rows.sum()).reshape(3, -1).T.ravel()
    cones = sparse.vstack([square, square, sparse.diags_array(2 / squares.width[in_rows]) @ piece], "csr")[by_cone]
    cone_constants = np.r_[copies[in_rows], -copies[in_rows], 0 * copies[in_rows]][by_cone]
    matrix = tables.matrix
    rows = sparse.vstack([matrix[equal], -matrix[above], matrix[below], -identity[free], identity[free], -cones], "csc")
    constant = np.r_[floor[equal], -floor[above], ceiling[below], -low[free], high[free], cone_constants]
    x = np.where(low < high, 0, low)
    constant -= rows @ x
    kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below) + 2 * len(free))]
    kinds += [clarabel.SecondOrderConeT(3)] * int(in_rows.sum())

    multipliers = np.zeros(len(floor))
    if len(free):
        objective = sparse.csc_matrix(sparse.diags(quadratic[free])), linear[free]
        constraints = sparse.csc_matrix(rows[:, free]), constant, kinds
        found = clarabel.DefaultSolver(*objective, *constraints, _settings(seconds)).solve()
        x[free] = np.clip(found.x, low[free], high[free])
        of_equal, of_above, of_below, _ = np.split(np.array(found.z), np.cumsum([len(equal), len(above), len(below)]))
        multipliers[equal] = -of_equal
        multipliers[above] += of_above
        multipliers[below] -= of_below
    values = matrix @ x
    is_met = np.abs(np.clip(values, floor, ceiling) - values) < _ACCEPTED_MISS
    is_cap = abs(matrix) @ np.isin(np.arange(len(x)), squares.square) > 0  # the caller checks it, with true squares
    if not (np.isfinite(x).all() and (is_met | is_cap).all()):
        return None
    return ConvexOptimum(x, _lagrangian(tables, squares, curvature, multipliers))


def _lagrangian(tables: Tables, squares: Squares, curvature: np.ndarray, multipliers: np.ndarray) -> float:
    """The lowest of `costs @ x - multipliers @ (rows - their ends)` within the variables' limits."""
    ends = np.where(multipliers > 0, *tables.ends)
    multipliers = np.where(np.isfinite(ends), multipliers, 0)
    reduced = tables.costs - tables.matrix.T @ multipliers
    lowest = (reduced * tables.limits).min(0)
    slope = reduced[squares.piece]
    bend = reduced[squares.square] * curvature
    best = np.clip(-slope / np.maximum(2 * bend, 1e-300), *tables.limits[:, squares.piece])
    lowest[squares.piece] = best * (slope + bend * best)
    lowest[squares.square] = 0
    return float(lowest.sum() + dot(multipliers, np.where(np.isfinite(ends), ends, 0)))


def _settings(seconds: float) -> "clarabel.DefaultSettings":
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.time_limit = seconds
    settings.presolve_enable = False  # it would change the rows
    settings.tol_gap_rel = settings.tol_gap_abs = settings.tol_feas = _TOLERANCE
    return settings
