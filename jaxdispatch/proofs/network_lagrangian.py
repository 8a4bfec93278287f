"""Lower bounds for a network. The cone relaxation gives a price for each output, at which each unit plans alone.

Clarabel sees the convex hull of each unit's curve, and only proposes multipliers. The proof takes the lowest of
`objective - price * output` over fine cells outside the zones, and of all other variables over their limits.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxdispatch.models.fleet import curves_of
from jaxdispatch.models.plants import plant_groups, sampling_of
from jaxdispatch.models.underestimators import Cells, cells_of
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.proofs.cone_relaxation import relaxed_flow
from jaxdispatch.proofs.conic_programme import ConicProgramme
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.proofs.lagrangian import Lines, proven
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import total_demand
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.schema.network import network_in_service, with_lines
from jaxdispatch.schema.output_limits import output_limits, usable_cells
from jaxdispatch.schema.points import has_valleys, lower_hull, slopes_of
from jaxdispatch.solvers.lagrangian.weights import merit_order_ends, spread_weights

_PIECES, _CELLS_IN_ALL, _MOST_SECONDS = 48, 500_000, 120.0  # more of each give a closer bound, and take longer
_CLOSED = 1e-6  # a node whose hulls hide less than this share of its bound is not split


class _Node(NamedTuple):
    bound: float
    number: int
    limits: np.ndarray  # [2, units], MW
    split: tuple[int, float] | None  # the unit whose hull hides the most, and its output


class _Prover:
    def __init__(self, case: Case, settings: Settings) -> None:
        self._live, self._scale, self._numbers = network_in_service(case), settings["demand_scale"], itertools.count()
        plants, extended = plant_groups(case, sampling_of(settings)), with_lines(case, self._live)
        self.limits = np.concatenate(output_limits(extended))
        self._cells = cells_of(extended, plants, int(np.clip(_CELLS_IN_ALL // len(extended.units), 256, 8192)))
        self._usable = usable_cells(extended, self._cells.edges)
        ends = merit_order_ends(cells_of(case, plants, 32), self._scale * total_demand(case))
        self.weights, curves = spread_weights(ends), curves_of(extended)
        is_smooth = ~np.array([has_valleys(unit) for unit in extended.units])
        self._squares = np.array([curves.c, curves.gamma][: len(ends)]) * is_smooth

    def node(self, weights: np.ndarray, limits: np.ndarray, seconds: float, floor: float = -np.inf) -> _Node:
        cells, base, count = self._cells.weighted(weights[None]), self._live.base_mva, limits.shape[1]
        allowed = (
            self._usable & (cells.edges[:, 1:] >= limits[0, :, None]) & (cells.edges[:, :-1] <= limits[1, :, None])
        )
        if not allowed.any(1).all():
            return _Node(np.inf, next(self._numbers), limits, None)
        programme, x, multipliers = self._proposal(
            cells, np.maximum(weights @ self._squares, 0), allowed, limits, seconds
        )
        prices, constant = programme.proven(multipliers, BALANCE_TOLERANCE_MW / base)
        price, others = prices[:count, None] / base, (-prices * programme.limits).min(0)[count:]
        values = np.where(allowed, cells.lowest(np, 0, (-price).__mul__, tuple(limits))[0], np.inf)
        bound = proven(np.r_[constant, others, values.min(1)][:, None], price, cells.left[0], cells.edges).item()
        power = np.clip(np.nan_to_num(base * x[:count]), *limits)
        cell = (cells.edges[:, 1:-1] < power[:, None]).sum(1)
        hidden = (values[np.arange(count), cell] - values.min(1)) * (allowed.sum(1) > 4)
        split = (int(hidden.argmax()), power[hidden.argmax()]) if hidden.max() > _CLOSED * abs(bound) else None
        return _Node(np.fmax(bound, floor), next(self._numbers), limits, split)

    def _proposal(
        self, cells: Cells, squares: np.ndarray, allowed: np.ndarray, limits: np.ndarray, seconds: float
    ) -> tuple[ConicProgramme, np.ndarray, np.ndarray]:
        """Each curve is a quadratic term, and straight pieces for the rest."""
        base, count, quadratic = self._live.base_mva, len(squares), squares[:, None] * cells.edges**2
        rest = cells.left[0, 0] - quadratic[:, :-1], cells.right[0, 0] - quadratic[:, 1:]
        hulls = list(map(_hull, cells.edges, *rest, allowed, limits.T))
        unit = np.repeat(np.arange(count), [len(hull) - 1 for hull in hulls])
        widths = np.concatenate([np.diff(hull[:, 0]) for hull in hulls]) / base
        programme, variables, limited = relaxed_flow(self._live, self._scale, limits / base, np.outer([0, 1], widths))
        pieces, costs = slice(len(limited) - len(unit), None), np.zeros((2, len(limited)))
        costs[0, pieces] = base * np.concatenate([slopes_of(hull)[: len(hull) - 1] for hull in hulls])
        costs[1, :count], limited[:count] = base**2 * squares, False
        filled = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))), (count, len(unit)))
        link = variables[:count] - filled @ variables[pieces], -np.array([hull[0, 0] for hull in hulls]) / base
        return programme, *programme.multipliers(costs, limited, link, seconds)


def _hull(
    edges: np.ndarray, left: np.ndarray, right: np.ndarray, allowed: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Points [MW, value] of about a unit's convex hull: the lowest corners under evenly spread slopes."""
    cells = np.flatnonzero(allowed)
    power, values = np.r_[edges[cells], edges[cells[-1] + 1]], np.r_[left[cells], right[cells[-1]]]
    if power[0] == power[-1]:
        return np.array([[power[0], values[0]]])
    slopes = np.diff(values) / np.diff(power)
    if np.ptp(slopes) <= 1e-7 * np.abs(slopes).max():
        slopes = slopes[:0]
    else:
        slopes = np.quantile(slopes, np.linspace(0, 1, _PIECES), method="nearest")
    corners = np.unique(np.r_[0, (values - slopes[:, None] * power).argmin(1), len(power) - 1])
    hull = lower_hull(np.c_[power, values][corners])
    kept = np.unique(np.clip(hull[:, 0], *limits))
    return np.c_[kept, np.interp(kept, *hull.T)]


def lower_bounds(case: Case, settings: Settings, weights: np.ndarray | None = None) -> Lines:
    prover = _Prover(case, settings)
    weights = prover.weights if weights is None else weights
    return Lines(weights, np.array([prover.node(one, prover.limits, _MOST_SECONDS).bound for one in weights]))


def branched_bound(case: Case, settings: Settings, weights: np.ndarray, deadline: Deadline) -> float:
    """Splitting the units' ranges closes what their hulls hide. The gap of the cone itself stays."""
    prover, at_first = _Prover(case, settings), deadline.left
    nodes = [prover.node(weights, prover.limits, max(at_first, 1e-3))]
    each = at_first - deadline.left
    while deadline.left > 2 * each and nodes[0].split:
        bound, _, limits, split = heapq.heappop(nodes)
        assert split
        (unit, power), (low, high) = split, limits[:, split[0]]
        for side in (0, 1):
            part = limits.copy()
            part[side, unit] = np.clip(power, low + (high - low) / 10, high - (high - low) / 10)
            heapq.heappush(nodes, prover.node(weights, part, 2 * each + 1, bound))
    return nodes[0].bound
