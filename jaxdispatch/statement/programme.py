"""A mixed-integer programme with linear rows, built from whole tables of variables and rows at a time.

A table of variables is an array of their numbers, usually [periods, units]. A linear expression is a list of such
tables, each with its factors.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxdispatch.array_types import Numbers

ABSENT = -1  # in a table of variables: none stands here, and it counts as 0
ONE = 0  # the variable that is always 1, whose costs are the objectives' constants
Terms = list[tuple[np.ndarray, ArrayLike]]
_FIXED = 1e-9  # limits that are this close count as equal


class Limit(NamedTuple):
    """What a variable's or a row's limit stands for, in the words of the case."""

    name: str
    period: int  # from 0
    unit: int | None


class Tables(NamedTuple):
    """Minimise `costs @ x`, with x within `limits` and `matrix @ x` within `ends`."""

    costs: np.ndarray
    limits: np.ndarray  # [2, variables]
    integer: np.ndarray
    matrix: sparse.csr_array
    ends: np.ndarray  # [2, rows]

    @property
    def relaxed(self) -> "Tables":
        return self._replace(integer=np.zeros_like(self.integer))

    def with_fixed(self, variables: np.ndarray, values: ArrayLike) -> "Tables":
        limits = self.limits.copy()
        limits[:, variables] = values
        return self._replace(limits=limits)

    def with_rows(self, matrix: sparse.csr_array, low: ArrayLike, high: ArrayLike) -> "Tables":
        ends = [np.broadcast_to(end, matrix.shape[0]) for end in (low, high)]
        return self._replace(matrix=sparse.vstack([self.matrix, matrix], "csr"), ends=np.c_[self.ends, ends])

    def tightened(self) -> "Tables":
        """The same programme, in which each row that has just one variable left free has become a limit on it.

        An interior point needs that once the integer variables are fixed. Limits that would cross stay rows.
        """
        low, high = self.limits.copy()
        matrix, ends = self.matrix, self.ends
        while True:
            is_free = high - low > _FIXED
            ends = ends - matrix @ np.where(is_free, 0, low)
            matrix = sparse.csr_array(matrix @ sparse.diags_array(is_free.astype(float)))
            matrix.eliminate_zeros()
            counts = np.diff(matrix.indptr)
            single = np.flatnonzero(counts == 1)
            variable = matrix.indices[matrix.indptr[single]]
            floor, ceiling = np.sort(ends[:, single] / matrix.data[matrix.indptr[single]], 0)
            fits = (floor <= high[variable] + _FIXED) & (ceiling >= low[variable] - _FIXED)
            np.maximum.at(low, variable[fits], np.minimum(floor, high[variable])[fits])
            np.minimum.at(high, variable[fits], ceiling[fits])
            high = np.where(high - low > _FIXED, high, low)
            kept = (counts > 0) | (ends[0] > 1e3 * _FIXED) | (ends[1] < -1e3 * _FIXED)
            kept[single[fits]] = False
            matrix, ends = matrix[kept], ends[:, kept]
            if not fits.any():
                return self._replace(limits=np.array([low, high]), matrix=matrix, ends=ends)


class _Block(NamedTuple):
    """Variables or rows that were added together."""

    where: np.ndarray
    names: tuple[str, str]  # of the lower and the upper limit; empty where it is none of the case's
    units: Numbers | None  # of the table's columns, if those are not all the units


def dot(vector: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Not by BLAS, whose threads would then spin on the cores that other solves need."""
    return np.einsum("i,i...", vector, other)


def earlier(variables: np.ndarray, periods: int = 1) -> np.ndarray:
    """Each period's row is that of so many periods before."""
    source = np.arange(len(variables)) - periods
    is_within = (source >= 0) & (source < len(variables))
    return np.where(is_within[:, None], variables[source % len(variables)], ABSENT)


def minus_before(terms: Terms) -> Terms:
    """The negative of the expression, a period earlier."""
    return [(earlier(table), -np.roll(np.broadcast_to(factors, table.shape), 1, 0)) for table, factors in terms]


def of_units(terms: Terms, units: Numbers) -> Terms:
    return [(table[:, units], np.broadcast_to(factors, table.shape)[:, units]) for table, factors in terms]


def value_of(terms: Terms, x: np.ndarray) -> np.ndarray:
    padded = np.append(x, 0)  # which ABSENT reads
    return np.sum([padded[table] * factors for table, factors in terms], 0)


class Programme:
    def __init__(self, n_objectives: int = 1) -> None:
        self.n_objectives = n_objectives
        self.size = 0
        self.row_count = 0
        self._columns: list[np.ndarray] = []  # lowest, highest, whether integer, and the costs
        self._entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        self._ends = [np.zeros((2, 0))]
        self._variable_blocks: list[_Block] = []
        self._row_blocks: list[_Block] = []
        self.variables(np.ones(1, bool), 1, 1)

    def variables(
        self,
        where: np.ndarray,
        low: ArrayLike,
        high: ArrayLike,
        costs: np.ndarray | tuple = (),
        integer: ArrayLike = False,
        names: tuple[str, str] = ("", ""),
        units: Numbers | None = None,
    ) -> np.ndarray:
        """A table with a new variable wherever `where` holds. `costs` is [objectives or fewer, ...]."""
        figures = low, high, integer, *costs, *[0.0] * (self.n_objectives - len(costs))
        self._columns.append(np.array([np.broadcast_to(figure, where.shape)[where] for figure in figures], float))
        self._variable_blocks.append(_Block(where, names, units))
        table = np.full(where.shape, ABSENT)
        table[where] = self.size + np.arange(where.sum())
        self.size += int(where.sum())
        return table

    def add_constants(self, constants: np.ndarray) -> None:
        """To the first objectives."""
        self._columns[0][3 : 3 + len(constants), ONE] += constants

    def rows(
        self,
        terms: Terms,
        low: ArrayLike,
        high: ArrayLike,
        where: np.ndarray | None = None,
        summed: bool = False,
        names: tuple[str, str] = ("", ""),
        units: Numbers | None = None,
    ) -> None:
        """low <= the terms' sum <= high wherever `where` holds; or if `summed`, for each row of the tables."""
        if where is None:
            where = np.ones(terms[0][0].shape[: 1 if summed else None], bool)
        if not where.any():
            return
        number = self.row_count + where.cumsum().reshape(where.shape) - 1
        for variables, factors in terms:
            row, kept = (np.broadcast_to(each.T, variables.T.shape).T for each in (number, where))
            factors = np.broadcast_to(factors, variables.shape)
            kept = kept & (variables != ABSENT) & (factors != 0)
            self._entries.append((factors[kept].astype(float), row[kept], variables[kept]))
        self._ends.append(np.array([np.broadcast_to(end, where.shape)[where] for end in (low, high)], float))
        self._row_blocks.append(_Block(where, names, units))
        self.row_count += int(where.sum())

    @property
    def integers(self) -> int:
        return int(sum(block[2].sum() for block in self._columns))

    @property
    def costs(self) -> np.ndarray:
        """[objectives, variables]"""
        return np.hstack(self._columns)[3:]

    def objectives(self, x: np.ndarray) -> np.ndarray:
        return dot(x, self.costs.T)

    def cap(self, objective: int, highest: float) -> None:
        self.rows([(np.arange(self.size)[None], self.costs[objective])], -np.inf, highest, summed=True)

    def tables(self, weights: ArrayLike | None = None) -> Tables:
        """For a weighted sum of the objectives, or for none. The rows' terms in `ONE` go to their ends."""
        factors, row, column = map(np.concatenate, zip(*self._entries, strict=True))
        is_constant = column == ONE
        ends = np.hstack(self._ends) - np.bincount(row[is_constant], factors[is_constant], self.row_count)
        entries = factors[~is_constant], (row[~is_constant], column[~is_constant])
        matrix = sparse.csr_array(entries, (self.row_count, self.size))
        columns = np.hstack(self._columns)
        costs = np.zeros(self.size) if weights is None else dot(np.asarray(weights, float), columns[3:])
        return Tables(costs, columns[:2], columns[2] > 0, matrix, ends)

    def limits_with_multipliers(self, of_variables: np.ndarray, of_rows: np.ndarray, least: float) -> list[Limit]:
        """The case's limits whose multipliers are above `least` in size. A lower limit's multiplier is positive."""
        found = []
        for blocks, multipliers in ((self._row_blocks, of_rows), (self._variable_blocks, of_variables)):
            sizes = np.cumsum([block.where.sum() for block in blocks])
            for block, own in zip(blocks, np.split(multipliers, sizes), strict=False):
                counts = np.abs(own) > least
                for (period, *column), value in zip(np.argwhere(block.where)[counts], own[counts], strict=True):
                    unit = int(column[0] if block.units is None else block.units[column[0]]) if column else None
                    found.append(Limit(block.names[int(value < 0)], int(period), unit))
        return list(dict.fromkeys(limit for limit in found if limit.name))
