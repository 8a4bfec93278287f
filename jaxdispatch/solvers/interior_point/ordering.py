"""The order in which a sparse symmetric matrix of blocks is eliminated, and its cut into steps. On the host."""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np


class Step(NamedTuple):
    """Work that can be done at once. Each field holds slots, and the slot of a node's diagonal block is its number."""

    pivots: np.ndarray  # [pivots]
    entries: np.ndarray  # [entries, 2]: a block below a pivot, and that pivot
    updates: np.ndarray  # [updates, 4]: the block to update, two blocks below one pivot, and that pivot


class _Waiting:
    """Tuples of nodes. The one whose node at `place` is deepest goes first, and among equals the earliest."""

    def __init__(self, depth: dict[int, int], place: int) -> None:
        self._depth, self._place, self._heap, self._turns = depth, place, list[tuple](), itertools.count()

    def __len__(self) -> int:
        return len(self._heap)

    def add(self, items: Iterable[tuple[int, ...]]) -> None:
        for item in items:
            heapq.heappush(self._heap, (-self._depth.get(item[self._place], 0), next(self._turns), item))

    def take(self, count: int) -> list:
        return [heapq.heappop(self._heap)[2] for _ in range(min(count, len(self)))]


class Ordering:
    """By minimum degree. Of equal nodes, the one that waits for the fewest levels goes first.

    The last `kept` nodes are no pivots: the elimination leaves their Schur complement.
    """

    def __init__(self, nodes: int, edges: Iterable[Sequence[int]], kept: int = 0) -> None:
        neighbours = [set[int]() for _ in range(nodes)]
        for one, other in edges:
            if one != other:
                neighbours[one].add(other)
                neighbours[other].add(one)
        self.nodes, self.level, order = nodes, [0] * nodes, dict[int, int]()
        self.pivots = nodes - kept
        queue = sorted((len(neighbours[node]), 0, node) for node in range(self.pivots))
        while queue:
            degree, level, pivot = heapq.heappop(queue)
            if pivot in order or pivot >= self.pivots or (degree, level) != (len(neighbours[pivot]), self.level[pivot]):
                continue
            order[pivot] = len(order)
            for node in neighbours[pivot]:
                neighbours[node] = (neighbours[node] | neighbours[pivot]) - {node, pivot}
                self.level[node] = max(self.level[node], level + 1)
                heapq.heappush(queue, (len(neighbours[node]), self.level[node], node))
        self.rank = np.array([order.get(node, node) for node in range(nodes)])
        self.below = {pivot: sorted(neighbours[pivot], key=self.rank.__getitem__) for pivot in order}
        blocks = [(node, node) for node in range(nodes)] + [(row, k) for k in order for row in self.below[k]]
        blocks += [(row, column) for column in range(self.pivots, nodes) for row in range(column + 1, nodes)]
        self.slot = {block: slot for slot, block in enumerate(blocks)}
        self.block_rows, self.block_columns = np.array(blocks).T

    def places(self, rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
        """Where entries stand in the flattened blocks of the lower triangle. Node n has the rows from n * size."""
        is_lower = self.rank[rows // size] * size + rows % size >= self.rank[columns // size] * size + columns % size
        rows, columns = np.where(is_lower, [rows, columns], [columns, rows])
        slots = [self.slot[block] for block in zip((rows // size).tolist(), (columns // size).tolist(), strict=True)]
        return (np.array(slots) * size + rows % size) * size + columns % size

    def levels(self) -> list[Step]:
        """The fewest steps, each as wide as it can be."""
        by_level: list[list[int]] = [[] for _ in range(max(self.level[: self.pivots]) + 1)]
        for pivot in self.below:
            by_level[self.level[pivot]].append(pivot)
        steps = []
        for pivots in by_level:
            entries = [(row, pivot) for pivot in pivots for row in self.below[pivot]]
            steps.append(self._step(pivots, entries, [update for entry in entries for update in self._updates(*entry)]))
        return steps

    def even_steps(self, width: int) -> list[Step]:
        """Steps of at most `width` pivots, and of entries and updates in proportion. The longest chains go first."""
        counts = np.array([len(rows) for rows in self.below.values()])
        most_entries, most_updates = (
            max(round(width * each.mean()), 1) for each in (counts, counts * (counts + 1) / 2)
        )
        depth: dict[int, int] = {}
        for pivot, rows in reversed(self.below.items()):
            depth[pivot] = depth.get(rows[0], 0) + 1 + len(rows) ** 2 // (2 * most_updates) if rows else 0
        awaited = Counter(
            column for rows in self.below.values() for i, _ in enumerate(rows) for column in rows[: i + 1]
        )
        pivots, entries, updates = (_Waiting(depth, node) for node in (0, 1, 1))
        pivots.add((pivot,) for pivot in self.below if not awaited[pivot])
        steps = []
        while pivots or entries or updates:
            eliminated = [pivot for (pivot,) in pivots.take(width)]
            entries.add((row, pivot) for pivot in eliminated for row in self.below[pivot])
            scaled = entries.take(most_entries)
            updates.add(update for entry in scaled for update in self._updates(*entry))
            steps.append(self._step(eliminated, scaled, made := updates.take(most_updates)))
            for _, column, _ in made:
                awaited[column] -= 1
                if not awaited[column] and column < self.pivots:
                    pivots.add([(column,)])
        return steps

    def even_sweeps(self, width: int) -> list[np.ndarray]:
        """The slots below the diagonal, `width` at a time. A column's follow all of those in that node's row."""
        awaited = Counter(row for rows in self.below.values() for row in rows)
        depth: dict[int, int] = {}
        for pivot, rows in reversed(self.below.items()):
            depth[pivot] = depth.get(rows[0], 0) + 1 if rows else 0
        ready, sweeps = _Waiting(depth, 0), []
        ready.add((row, pivot) for pivot, rows in self.below.items() if not awaited[pivot] for row in rows)
        while ready:
            taken = ready.take(width)
            sweeps.append(np.array([self.slot[entry] for entry in taken]))
            for node, _ in taken:
                awaited[node] -= 1
                if not awaited[node] and node < self.pivots:
                    ready.add((row, node) for row in self.below[node])
        return sweeps

    def _updates(self, row: int, pivot: int) -> list[tuple[int, int, int]]:
        """Those that an entry makes with itself and with the entries above it."""
        rows = self.below[pivot]
        return [(row, column, pivot) for column in rows[: rows.index(row) + 1]]

    def _step(self, pivots: list[int], entries: list[tuple[int, int]], updates: list[tuple[int, int, int]]) -> Step:
        slot = self.slot
        return Step(
            np.array(pivots, np.int32),
            np.array([(slot[row, k], k) for row, k in entries], np.int32).reshape(-1, 2),
            np.array([(slot[i, j], slot[i, k], slot[j, k], k) for i, j, k in updates], np.int32).reshape(-1, 4),
        )
