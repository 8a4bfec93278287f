"""Each unit's range, halved again and again, with the lowest of `objective - price * output` on every part.

Node 1 is the whole range, and node k has the halves 2k and 2k + 1. The leaves are the cells of `underestimators.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.plants import Group
from jaxdispatch.models.ramps import reachable_limits
from jaxdispatch.models.underestimators import cells_of
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.output_limits import usable_cells
from jaxdispatch.solvers.lagrangian.weights import merit_order_prices

_PRICES, _SPREAD = 129, 6.0  # the table's prices lie ever wider apart, as a hyperbolic sine of this argument
_ENTRIES, _LEVELS = 24_000_000, (4, 12)  # a deeper tree closes more of the gap, at 8 bytes an entry


class IntervalTree(NamedTuple):
    """For one period."""

    edges: np.ndarray  # [units, cells + 1]
    limits: np.ndarray  # [2, units, nodes]: MW
    table: np.ndarray  # [units, nodes, prices]; infinite where no output is allowed
    values: Numbers  # [2, units, cells]: at the left of each cell, and the slope
    centre: float  # of the prices
    scale: float

    def ends(self, nodes: np.ndarray, units: Any = None) -> np.ndarray:
        """Of nodes [..., units]."""
        return self.limits[:, np.arange(len(self.edges)) if units is None else units, nodes]

    def can_split(self, nodes: np.ndarray) -> np.ndarray:
        return (nodes < self.values.shape[-1]) & (self.edges[:, 0] < self.edges[:, -1])

    def is_usable(self, nodes: np.ndarray) -> np.ndarray:
        return self.table[np.arange(len(self.edges)), nodes, 0] < np.inf

    def price_at(self, place: np.ndarray) -> np.ndarray:
        """The table spans the places from -1 to 1."""
        return self.centre + self.scale * np.sinh(_SPREAD * place) / 20

    def lowest(self, nodes: np.ndarray, price: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """A bound at any price, and about the output there. The lowest is concave in the price, so above its chords."""
        prices = self.price_at(np.linspace(-1, 1, _PRICES))
        within = np.clip(price, prices[0], prices[-1])
        place = np.arcsinh(20 * (within - self.centre) / self.scale) / _SPREAD
        column = np.minimum(((place + 1) * (_PRICES // 2)).astype(np.intp), _PRICES - 2)
        entry = (np.arange(len(self.edges)) * self.table.shape[1] + nodes) * _PRICES + column
        left, right = self.table.take(entry), self.table.take(entry + 1)
        output, beyond = (left - right) / np.diff(prices)[column], price - within
        return left - output * (within - prices[column]) - np.maximum(beyond * low, beyond * high), output

    def value_at(self, power: np.ndarray) -> np.ndarray:
        """Roughly, and infinite in a zone."""
        cell = np.transpose([own[1:-1].searchsorted(output) for own, output in zip(self.edges, power.T, strict=True)])
        unit = np.arange(len(self.edges))
        left, slope = self.values[:, unit, cell]
        return left + (power - self.edges[unit, cell]) * slope


def interval_trees(
    case: Case, plants: tuple[Group, ...], demand: np.ndarray, weights: np.ndarray, deadline: Deadline
) -> list[IntervalTree] | None:
    """For each period; those that are alike share one. None if the time or the memory would not do."""
    low, high = reachable_limits(case)
    coarse = cells_of(case, plants, 64).weighted(weights[None])
    differs = np.c_[low, high, np.arange(len(low)) * (len(coarse.left) > 1)]
    differs = differs if coarse.in_service is None else np.c_[differs, coarse.in_service]
    _, firsts, alike = np.unique(differs, return_index=True, return_inverse=True, axis=0)
    levels = min(int(np.log2(_ENTRIES / (2 * _PRICES * len(firsts) * len(case.units)))), _LEVELS[1])
    if levels < _LEVELS[0]:
        return None
    cells = cells_of(case, plants, 2**levels, at_valves=True).weighted(weights[None])
    price, scale = merit_order_prices(coarse, demand)
    edges, usable = np.asarray(cells.edges), usable_cells(case, cells.edges)
    limits = _levels_joined(edges[:, :-1], np.minimum), _levels_joined(edges[:, 1:], np.maximum)
    shared = IntervalTree(edges, np.stack(limits), edges, edges, float(np.median(price)), float(scale.mean()) / 2)
    tables = []
    for t in firsts:
        if not deadline.left:
            return None
        ends = low[t] - 1e-8, high[t] + 1e-8
        allowed = usable & (edges[:, 1:] >= ends[0][:, None]) & (edges[:, :-1] <= ends[1][:, None])
        prices = shared.price_at(np.linspace(-1, 1, _PRICES))
        lowest = np.stack([cells.lowest(np, t, (-price).__mul__, ends)[0] for price in prices], -1)
        lowest[~allowed] = np.inf
        left, right = (ends[min(t, len(ends) - 1), 0] for ends in (cells.left, cells.right))
        values = np.array([np.where(allowed, left, np.inf), (right - left) / np.maximum(np.diff(edges), 1e-9)])
        tables.append(shared._replace(table=_levels_joined(lowest, np.minimum), values=values))
    return [tables[number] for number in alike.ravel()]


def _levels_joined(leaves: Numbers, join: np.ufunc) -> np.ndarray:
    """[units, nodes, ...] from [units, cells, ...]. Node 0 is not used."""
    levels = [leaves]
    while levels[-1].shape[1] > 1:
        levels.append(join(levels[-1][:, ::2], levels[-1][:, 1::2]))
    return np.ascontiguousarray(np.concatenate([levels[-1], *levels[::-1]], 1))
