"""Fronts on the host: which rows belong to one, and measures on a scale that several share."""

from collections.abc import Iterable

import numpy as np


def front_rows(objectives: np.ndarray, violation: np.ndarray | None = None) -> np.ndarray:
    """Indices of the distinct non-dominated feasible rows, cheapest first; else of the least violating row."""
    rows = np.arange(len(objectives)) if violation is None else np.flatnonzero(violation <= 0)
    if violation is not None and not len(rows):
        return np.argsort(violation)[:1]
    rows = rows[np.lexsort(objectives[rows].T[::-1])]
    if objectives.shape[1] > 2:
        import moocore

        return rows[moocore.is_nondominated(objectives[rows])]
    last = objectives[rows, -1]
    return rows[last < np.minimum.accumulate(np.r_[np.inf, last[:-1]])[: len(rows)]]


def compromise_row(front: np.ndarray) -> int:
    """`best_compromise` on the host, so that reading a result starts no JAX."""
    low, span = common_scale([front])
    return int(np.argmin(((front - low) / span).sum(-1)))


def common_scale(fronts: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The lowest value and the range of each objective over all the fronts; a flat objective has the range 1."""
    ends = np.array([[front.min(0), front.max(0)] for front in fronts if len(front)])
    if not len(ends):
        return np.zeros(1), np.ones(1)
    low, span = ends[:, 0].min(0), ends[:, 1].max(0) - ends[:, 0].min(0)
    return low, np.where(span > 0, span, 1.0)
