"""The range of a row's multiplier at an optimum.

Where more limits are active than the point needs, as when a demand ends just at a unit's p_max, the multipliers are
not unique. The derivative of the optimal value in one direction is then the extreme of all valid ones (Gauvin and
Dubeau, Mathematical Programming Study 19, 1982). With J the Jacobian of the active rows, any valid multipliers differ
from Ipopt's by a d for which J'd is 0 at each variable that is off its limits, and which keeps every sign. That is a
linear programme, and it is solved only for the rows that have a part in such a d.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

_ACTIVE = 1e-5  # a limit that is nearer counts as reached, in multiples of the programme's base
_REGULARISATION = 1e-13
_PROJECTIONS = 3
_NO_PART = 1e-7


class Side(NamedTuple):
    """All the variables, or all the rows, at an optimum. A multiplier is positive at an upper limit."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    multiplier: np.ndarray

    @property
    def room(self) -> np.ndarray:
        """[2, n]: how far each multiplier may fall and rise with a valid sign. Both are 0 off the limits."""
        at_low = self.value - self.low < _ACTIVE
        at_high = self.high - self.value < _ACTIVE
        least = np.where(at_low, -np.inf, -np.maximum(self.multiplier, 0) * at_high)
        most = np.where(at_high, np.inf, -np.minimum(self.multiplier, 0) * at_low)
        return np.array([least, most])


def lowest_multipliers(jacobian: sparse.csr_array, variables: Side, rows: Side, wanted: np.ndarray) -> np.ndarray:
    """For each of the `wanted` rows by itself. Where there is no lowest it is the highest, and NaN without either."""
    row_room = rows.room
    variable_room = variables.room
    is_free = ~variable_room.any(0)
    active = np.flatnonzero(row_room.any(0))
    varying = active[_has_a_part(jacobian[active][:, is_free])]
    found = rows.multiplier.copy()
    if not np.isin(wanted, varying).any():
        return found[wanted]

    is_limited = np.isfinite(variable_room).any(0)
    matrix = sparse.csr_array(-jacobian[varying][:, is_limited].T)  # gives the change of the variables' multipliers
    matrix.eliminate_zeros()
    pattern = abs(matrix).astype(bool).astype(float)
    part = connected_components(pattern.T @ pattern, directed=False)[1]
    is_wanted = np.isin(varying, wanted)
    by_columns = matrix.tocsc()
    for number in np.unique(part[is_wanted]):
        columns = np.flatnonzero(part == number)
        own = by_columns[:, columns]
        touched = np.unique(own.indices)
        ends = variable_room[:, is_limited][:, touched]
        changes = _extremes(sparse.csr_array(own[touched]), row_room[:, varying[columns]], ends, is_wanted[columns])
        found[varying[columns][is_wanted[columns]]] += changes
    return found[wanted]


def _has_a_part(matrix: sparse.csr_array) -> np.ndarray:
    """Which rows are in a combination that vanishes. A random vector less what the columns span is 0 elsewhere."""
    lengths = np.sqrt((matrix**2).sum(1))
    matrix = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ matrix
    rows, columns = matrix.shape
    system = [[sparse.eye_array(rows), matrix], [matrix.T, -_REGULARISATION * sparse.eye_array(columns)]]
    factors = splu(sparse.block_array(system, format="csc"))
    vector = np.random.default_rng(0).normal(size=rows)
    for _ in range(_PROJECTIONS):
        vector = factors.solve(np.r_[vector, np.zeros(columns)])[:rows]
    return np.abs(vector) > _NO_PART


def _extremes(matrix: sparse.csr_array, limits: np.ndarray, ends: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The lowest value of each wanted variable of a linear programme, or else its highest."""
    from jaxdispatch.solvers.milp.highs import Highs
    from jaxdispatch.statement.programme import Tables

    count = len(wanted)
    highs = Highs(Tables(np.zeros(count), limits, np.zeros(count, bool), matrix, ends))
    found = np.full(count, np.nan)
    for variable in np.flatnonzero(wanted):
        for direction in (1.0, -1.0):
            highs.set_costs(direction * (np.arange(count) == variable))
            if (x := highs.run(np.inf)) is not None and highs.is_optimal:
                found[variable] = x[variable]
                break
    return found[wanted]
