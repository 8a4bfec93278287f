"""Block LDL' of a batch of sparse symmetric matrices with one pattern, without pivoting.

A CPU scans over small steps of one size, so that the program does not grow with the matrix. A GPU takes each level of
the elimination tree as one step. Blocks are [slots, size, size, batch], and vectors [nodes, size, batch].
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import Tree, add_rows, set_rows, take_rows
from jaxdispatch.platforms import by_platform, materialise
from jaxdispatch.solvers.interior_point.ordering import Ordering, Step

_PIVOTS, _SWEPT = 4, 12  # in one step on a CPU: the pivots that are eliminated, and the blocks that are substituted


class Entries(NamedTuple):
    """Of a symmetric matrix. Of an entry and its mirror image, one is given."""

    rows: np.ndarray
    columns: np.ndarray
    values: Array  # [entries, batch]

    @classmethod
    def mirrored(cls, rows: np.ndarray, columns: np.ndarray, values: Array) -> "Entries":
        """For entries that count twice if they fall on the diagonal, as those of a branch from a bus to itself do."""
        return cls(rows, columns, values * (1 + (rows == columns))[:, None] if (rows == columns).any() else values)


class Factors(NamedTuple):
    """A pivot block is inv(T) D inv(T)', with T unit lower triangular and D diagonal.

    Its inverse is never formed: a limit that holds makes it nearly singular, and would square the rounding error.
    """

    blocks: Array  # T on the diagonal; below it, a block of the matrix times T'
    reciprocals: Array  # [nodes + 1, size, batch]: of D


class Substitution(NamedTuple):
    """The two halves of a solve. Between them, the kept nodes' right-hand side is replaced by their solution."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]


class Elimination:
    """For the pattern of a graph. One spare node and one spare slot take the work that fills up a CPU's steps."""

    def __init__(self, ordering: Ordering, size: int) -> None:
        self._ordering, self._size, self._nodes = ordering, size, ordering.nodes
        self._spare = len(ordering.slot)
        self._rows, self._columns = (
            np.r_[index, self._nodes] for index in (ordering.block_rows, ordering.block_columns)
        )

    def assembled(self, entries: Sequence[Entries]) -> Array:
        """The blocks. Entries in one place add up."""
        rows, columns, values = zip(*entries, strict=True)
        places = self._ordering.places(np.concatenate(rows), np.concatenate(columns), self._size)
        batch = max(value.shape[-1] for value in values)
        values = materialise(jnp.concatenate([jnp.broadcast_to(value, (len(value), batch)) for value in values]))
        zeros = jnp.zeros(((self._spare + 1) * self._size**2, batch), values.dtype)
        return add_rows(zeros, places, values).reshape(-1, self._size, self._size, batch)

    def factors(self, blocks: Array) -> Factors:
        start = Factors(blocks, jnp.zeros_like(blocks[: self._nodes + 1, 0]))
        return by_platform(
            start,
            cpu=lambda start: _scanned(self._eliminate, start, self._even_steps),
            gpu=lambda start: reduce(self._eliminate, self._ordering.levels(), start),
        )

    def remainder(self, factors: Factors, count: int) -> Array:
        """The Schur complement in the first `count` rows of the kept nodes: [count, count, batch]."""
        rows, columns = self._ordering.pivots * self._size + np.indices((count, count)).reshape(2, -1)
        entries = factors.blocks.reshape(-1, factors.blocks.shape[-1])
        return take_rows(entries, self._ordering.places(rows, columns, self._size)).reshape(count, count, -1)

    def solver(self, factors: Factors) -> Substitution:
        nodes, (blocks, reciprocals) = self._nodes, factors
        pivots = blocks[:nodes]
        columns = np.minimum(self._columns[nodes:], nodes - 1)
        lower = materialise(
            _product(blocks[nodes:], take_rows(materialise(pivots * reciprocals[:nodes, :, None]), columns))
        )

        def down(vector: Array, sweep: Numbers) -> Array:
            block, known = take_rows(lower, sweep[:, 0]), take_rows(vector, sweep[:, 2])
            return add_rows(vector, sweep[:, 1], materialise(-_times(block, known)))

        def up(vector: Array, sweep: Numbers) -> Array:
            block, known = take_rows(lower, sweep[:, 0]), take_rows(vector, sweep[:, 1])
            return add_rows(vector, sweep[:, 2], materialise(-_times(block.swapaxes(1, 2), known)))

        def substituted(step: Callable[[Array, Numbers], Array], vector: Array, reverse: bool) -> Array:
            return by_platform(
                jnp.pad(vector, ((0, 1), (0, 0), (0, 0))),
                cpu=lambda vector: _scanned(step, vector, self._even_sweeps, reverse),
                gpu=lambda vector: reduce(step, self._level_sweeps[:: -1 if reverse else 1], vector),
            )[:nodes]

        def backward(reduced: Array) -> Array:
            scaled = materialise(_times(pivots, reduced) * reciprocals[:nodes])
            solved, count = _times(pivots.swapaxes(1, 2), scaled), self._ordering.pivots
            return substituted(up, jnp.concatenate([solved[:count], reduced[count:]]), True)

        return Substitution(lambda right: substituted(down, right, False), backward)

    def _eliminate(self, factors: Factors, step: Step) -> Factors:
        (blocks, reciprocals), (pivots, entries, updates) = factors, step
        triangle, reciprocal = materialise(_pivot_factors(take_rows(blocks, pivots)))
        blocks, reciprocals = set_rows(blocks, pivots, triangle), set_rows(reciprocals, self._node(pivots), reciprocal)
        if not len(entries):
            return Factors(blocks, reciprocals)
        below, pivot = (take_rows(blocks, entries[:, column]) for column in range(2))
        blocks = set_rows(blocks, entries[:, 0], materialise(_product(below, pivot.swapaxes(1, 2))))
        left, right = (take_rows(blocks, updates[:, column]) for column in (1, 2))
        weights = take_rows(reciprocals, self._node(updates[:, 3]))[:, None]
        change = materialise(-_product(left * weights, right.swapaxes(1, 2)))
        return Factors(add_rows(blocks, updates[:, 0], change), reciprocals)

    def _node(self, slots: np.ndarray) -> np.ndarray:
        return slots.clip(max=self._nodes)

    def _sweep(self, slots: np.ndarray) -> np.ndarray:
        """[entries, 3]: each block's place among those below the diagonal, its row and its column."""
        return np.c_[slots - self._nodes, self._rows[slots], self._columns[slots]].astype(np.int32)

    @cached_property
    def _level_sweeps(self) -> list[np.ndarray]:
        return [self._sweep(level.entries[:, 0]) for level in self._ordering.levels() if len(level.entries)]

    @cached_property
    def _even_steps(self) -> Step:
        steps = self._ordering.even_steps(_PIVOTS)
        return Step(*(_filled(part, self._spare) for part in zip(*steps, strict=True)))

    @cached_property
    def _even_sweeps(self) -> np.ndarray:
        return np.array([self._sweep(row) for row in _filled(self._ordering.even_sweeps(_SWEPT), self._spare)])


def _filled(tables: Sequence[np.ndarray], filler: int) -> np.ndarray:
    filled = np.full((len(tables), max(map(len, tables)), *tables[0].shape[1:]), filler, np.int32)
    for row, table in zip(filled, tables, strict=True):
        row[: len(table)] = table
    return filled


def _scanned(step: Callable, start: Tree, tables: object, reverse: bool = False) -> Tree:
    return lax.scan(
        lambda now, table: (step(now, table), None), start, jax.tree.map(jnp.asarray, tables), reverse=reverse
    )[0]


def _product(left: Array, right: Array) -> Array:
    return reduce(jnp.add, (left[:, :, k, None] * right[:, None, k] for k in range(left.shape[2])))


def _times(blocks: Array, vector: Array) -> Array:
    return reduce(jnp.add, (blocks[:, :, k] * vector[:, None, k] for k in range(blocks.shape[2])))


def _pivot_factors(block: Array) -> tuple[Array, Array]:
    """T and 1 / D of blocks whose lower triangle is given. Gauss's elimination in place leaves T below D."""
    size = block.shape[1]
    row, column = np.indices((size, size))[..., None]
    for k in range(size - 1):
        multiplier = jnp.where(row[:, :1] > k, block[:, :, k, None] / block[:, k, k, None, None], 0)
        pivot_row = jnp.where(column[0] < k, block[:, k], jnp.where(column[0] == k, 1, block[:, :, k]))
        block = jnp.where((column == k) & (row > k), 0, block) - multiplier * pivot_row[:, None]
    diagonal = jnp.stack([block[:, k, k] for k in range(size)], 1)
    return jnp.where(row > column, block, row == column), 1 / diagonal
