"""The groups of buses that get a semidefinite block, and what the blocks cost to solve.

They are the cliques of a minimum-degree elimination. Any groups give a true bound, so large ones may be cut short.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxdispatch.schema.network import NetworkInService
from jaxdispatch.schema.tables import Branch
from jaxdispatch.solvers.interior_point.ordering import Ordering

WORK_PER_SECOND = 180_000  # on one core, within a factor of two. A unit of work is about one entry of Clarabel's matrix
_WORK_PER_ROW = 40  # of the tables of buses, branches and sources, without blocks
_SIZES = (4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24)  # to which cliques may be cut


class Clique(NamedTuple):
    buses: tuple[int, ...]
    nearest: tuple[int, ...]  # for each bus but the first, the nearest of those before it
    impedances: tuple[float, ...]  # from that one, per unit


class Blocks(NamedTuple):
    cliques: list[Clique]
    work: int  # to solve one period with them


def impedances_of(network: NetworkInService) -> np.ndarray:
    return np.hypot(network.branch[:, Branch.r], network.branch[:, Branch.x])


class Cliques:
    def __init__(self, network: NetworkInService) -> None:
        self._network = network
        self._plain_work = _WORK_PER_ROW * (len(network.bus) + len(network.branch) + len(network.sources.bus))

    def within(self, work: float) -> Blocks | None:
        """The largest that one period can have for so much work. None if that is too little, or there is no loop."""
        if work < 2 * self._plain_work:
            return None
        chosen, chosen_work = list[tuple[int, ...]](), 0
        for size in _SIZES:
            groups = self._cut_to(size)
            needed = self._plain_work + sum(_work_of(len(buses), len(self._below[buses[0]])) for buses in groups)
            if needed > work:
                break
            chosen, chosen_work = groups, needed
        return Blocks(list(map(self._clique, chosen)), chosen_work) if chosen else None

    @cached_property
    def _below(self) -> dict[int, list[int]]:
        return Ordering(len(self._network.bus), self._network.branch_ends.tolist()).below

    @cached_property
    def _impedances(self) -> dict[frozenset[int], float]:
        """Between two buses of a clique: of the shortest path through buses that are eliminated before both."""
        found: dict[frozenset[int], float] = {}

        def join(one: int, other: int, impedance: float) -> None:
            pair = frozenset((one, other))
            found[pair] = min(found.get(pair, np.inf), impedance)

        for (one, other), own in zip(self._network.branch_ends.tolist(), impedances_of(self._network), strict=True):
            join(one, other, own)
        for pivot, below in self._below.items():
            paths = [(bus, found.get(frozenset((pivot, bus)), np.inf)) for bus in below[: _SIZES[-1]]]
            for (one, first), (other, second) in itertools.combinations(paths, 2):
                join(one, other, first + second)
        return found

    def _cut_to(self, size: int) -> list[tuple[int, ...]]:
        """Without pairs, which have their cone, and without those that lie in the one before."""
        groups = [(pivot, *below[: size - 1]) for pivot, below in self._below.items()]
        covered = {buses[1:] for buses in groups}
        return [buses for buses in groups if len(buses) > 2 and buses not in covered]

    def _clique(self, buses: tuple[int, ...]) -> Clique:
        links = [
            min((self._impedances.get(frozenset((bus, before)), np.inf), before) for before in buses[:place])
            for place, bus in enumerate(buses[1:], 1)
        ]
        impedances, nearest = zip(*links, strict=True)
        return Clique(buses, nearest, impedances)


def _work_of(buses: int, neighbours: int) -> int:
    """A block's rows are a dense square in Clarabel's matrix. Neighbours that were cut off still fill its factor."""
    rows = buses * (2 * buses - 1)
    return rows**2 + 4 * buses**2 * (neighbours + 1 - buses)
