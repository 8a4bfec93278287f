"""Lower bounds for a network. The cone relaxation gives a price for each output, at which each unit plans alone.

Clarabel sees the convex hull of each unit's curve, and only proposes multipliers. The proof takes the lowest of
`objective - price * output` over fine cells outside the zones, and of all other variables over their limits.
A long horizon is cut into windows. No ramp leads from one to the next, and each sells its stores' energy to the next.

That sale is at a guessed price, which cancels in the sum. A store may give and take at once, which only lowers a bound.
"""

import heapq
import itertools
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxdispatch.models.plants import plant_groups, sampling_of
from jaxdispatch.models.ramps import ramps_of, reachable_limits
from jaxdispatch.models.stores import stores_of
from jaxdispatch.models.underestimators import Cells, cells_of
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.proofs.cliques import WORK_PER_SECOND, Clique, Cliques
from jaxdispatch.proofs.cone_relaxation import relaxed_flow
from jaxdispatch.proofs.conic_programme import ConicProgramme, warn_of_time_limit
from jaxdispatch.proofs.conic_solver import Proposal
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.proofs.lagrangian import Lines, proven
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW, column_by_period
from jaxdispatch.schema.network import network_in_service, with_lines
from jaxdispatch.schema.output_limits import usable_cells
from jaxdispatch.schema.points import has_valleys, lower_hull, slopes_of
from jaxdispatch.solvers.lagrangian.weights import merit_order_ends, merit_order_prices, spread_weights
from jaxdispatch.statement.fleet import linked_outputs
from jaxdispatch.statement.storage import level_limits

_PIECES, _CELLS_IN_ALL, _MOST_SECONDS = 48, 500_000, 120.0  # more of each give a closer bound, and take longer
_WINDOW, _ALL_SUMS = 3_000, 9_000  # buses times periods: in one programme; and in a day's programmes for all sums
_FEWEST_SUMS, _DAY = 3, 24
_CLOSED = 1e-6  # a node whose hulls hide less than this share of its bound is not split
_USUAL_WORK = 320_000  # for the blocks of all sums and periods, where no time is given
_MOST_WORK = 10_000_000  # in one programme, which then takes about 1 GB
_SHARES = (0.2, 0.7)  # of the time left, for blocks: a first try shows how fast this machine is
_NOTABLE = 1e-3  # blocks that raise a bound by less than this share are not worth much waiting
_MANY_NODES = 100


class _Node(NamedTuple):
    bound: float
    number: int
    limits: np.ndarray  # [2, periods, units], MW
    split: tuple[int, int, float] | None  # the period and the unit whose hull hides the most, and its output


class _Root(NamedTuple):
    window: "_Window"
    node: _Node
    seconds: float  # that it took


class _Horizon:
    """What all windows share. DC lines count as units."""

    def __init__(self, case: Case, settings: Settings) -> None:
        self.network, self.loads = network_in_service(case), settings["demand_scale"] * loads_of(case)
        plants, extended = plant_groups(case, sampling_of(settings)), with_lines(case, self.network)
        (low, high), self.ramps, self.stores = reachable_limits(extended), ramps_of(extended), stores_of(case)
        self.limits = np.array([np.minimum(low, high), np.maximum(low, high)])
        fewest = 256 if case.periods == 1 else 64
        self.cells = cells_of(extended, plants, int(np.clip(_CELLS_IN_ALL // low.size, fewest, 8192)))
        self.usable, self._coarse = usable_cells(extended, self.cells.edges), cells_of(case, plants, 32)
        is_smooth = ~np.array([has_valleys(unit) for unit in extended.units])
        paths = ("cost.c", "emission.gamma")[: 1 + case.has_emission]
        self.squares = case.hours * is_smooth * np.array([column_by_period(extended.units, p, len(low)) for p in paths])
        self.cliques, self.hours = Cliques(self.network), case.hours
        count = min(-(-self.loads[:, 0].size // _WINDOW), len(low))
        edges = np.linspace(0, len(low), count + 1).round().astype(int).tolist()
        self.windows = [slice(*pair) for pair in itertools.pairwise(edges)]

    @property
    def weights(self) -> np.ndarray:
        """A large day has fewer sums."""
        weights = spread_weights(merit_order_ends(self._coarse, self.loads[:, 0].sum(1)))
        if len(self.loads) == 1:
            return weights
        count = min(max(_ALL_SUMS // self.loads[:_DAY, 0].size, _FEWEST_SUMS), len(weights))
        return weights[np.linspace(0, len(weights) - 1, count).round().astype(int)]

    def energy_prices(self, weights: np.ndarray, periods: slice) -> np.ndarray:
        """Of a MWh in store before and after a window, [2, stores]. Any would do, if the neighbours use the same."""
        assert self.stores is not None
        price = merit_order_prices(self._coarse.weighted(weights[None]), self.loads[:, 0].sum(1))[0][:, 0]
        near = [
            price[max(edge - _DAY // 2, 0) : edge + _DAY // 2].mean() * (0 < edge < len(price))
            for edge in (periods.start, periods.stop)
        ]
        return np.outer(near, 2 / (self.stores.drain_per_mw + self.stores.gain_per_mw))


class _Window:
    def __init__(self, horizon: _Horizon, periods: slice, cliques: Sequence[Clique] = ()) -> None:
        self._horizon, self._periods, self._numbers = horizon, periods, itertools.count()
        self.limits, self._base = horizon.limits[:, periods], horizon.network.base_mva
        widest = np.array([self.limits[0].min(0), self.limits[1].max(0)]) / self._base
        loads = horizon.loads[periods] / self._base
        self._programme, self._power, *_, self._reactive_cost = relaxed_flow(horizon.network, loads, widest, cliques)
        self._programme.limits[:, self._power] = self.limits / self._base
        self.ran_out_of_time = False
        stores, levels = horizon.stores, None
        if stores:
            levels = level_limits(stores, len(horizon.loads))
            levels[:, 1:] += [[[-BALANCE_TOLERANCE_MW]], [[BALANCE_TOLERANCE_MW]]]
            levels = levels[:, periods.start : periods.stop + 1]
            stores = stores._replace(inflow=None if stores.inflow is None else stores.inflow[periods])
        stated = linked_outputs(self.limits[0], self.limits[1], horizon.ramps.at(periods), stores, levels)
        if stated.programme.row_count:
            variables = self._programme.add_statement(stated.programme.tables(), stated.power, self._power, self._base)
            self._ends = variables[stated.storage.level[[0, -1]]] if stated.storage else None

    def node(self, weights: np.ndarray, limits: np.ndarray, limit: Deadline | float, floor: float = -np.inf) -> _Node:
        horizon, base, edges = self._horizon, self._base, self._horizon.cells.edges
        allowed = horizon.usable & (edges[:, 1:] >= limits[0, ..., None]) & (edges[:, :-1] <= limits[1, ..., None])
        if not allowed.any(-1).all():
            return _Node(np.inf, next(self._numbers), limits, None)
        cells, programme = horizon.cells.during(self._periods).weighted(weights[None]), self._programme.repeated(1)
        programme.limits[:, self._power] = limits / base
        traded = np.zeros(programme.limits.shape[1])
        traded[self._reactive_cost] = weights[0] * base * horizon.hours
        if horizon.stores:
            traded[self._ends] = base * horizon.energy_prices(weights, self._periods) * [[1], [-1]]
        squares = np.maximum(np.tensordot(weights, horizon.squares[:, self._periods], 1), 0)
        hulls = _hulls(cells, squares, allowed, limits)
        x, multipliers, is_out_of_time = self._proposal(programme, hulls, squares, traded, limit)
        self.ran_out_of_time |= is_out_of_time
        prices, constant = programme.proven(multipliers, BALANCE_TOLERANCE_MW / base)
        if programme.refutes(prices, constant):
            return _Node(np.inf, next(self._numbers), limits, None)
        others = np.delete(((traded - prices[: len(traded)]) * programme.limits[:, : len(traded)]).min(0), self._power)
        price = prices[self._power, None] / base
        values = np.array([cells.lowest(np, t, (-own).__mul__, tuple(limits[:, t]))[0] for t, own in enumerate(price)])
        values = np.where(allowed, values, np.inf)
        terms = np.r_[constant, others, values.min(-1).ravel()]
        bound = proven(terms[:, None], price.reshape(-1, 1), np.abs(cells.left).max(0), edges).item()
        power = np.clip(np.nan_to_num(base * x[self._power]), *limits)
        cell = (edges[:, 1:-1] < power[..., None]).sum(-1, keepdims=True)
        hidden = (np.take_along_axis(values, cell, -1)[..., 0] - values.min(-1)) * (allowed.sum(-1) > 4)
        t, unit = divmod(int(hidden.argmax()), hidden.shape[1])
        split = (t, unit, power[t, unit]) if hidden.max() > _CLOSED * abs(bound) else None
        return _Node(np.fmax(bound, floor), next(self._numbers), limits, split)

    def _proposal(
        self,
        programme: ConicProgramme,
        hulls: list[np.ndarray],
        squares: np.ndarray,
        traded: np.ndarray,
        limit: Deadline | float,
    ) -> Proposal:
        """Each curve is a quadratic term, and straight pieces for the rest, which are added to the programme."""
        base, owner = self._base, np.repeat(np.arange(len(hulls)), [len(hull) - 1 for hull in hulls])
        pieces = programme.variables(0, np.concatenate([np.diff(hull[:, 0]) for hull in hulls]) / base)
        costs = np.zeros((2, programme.limits.shape[1]))
        costs[0, : len(traded)], costs[1, self._power] = traded, base**2 * squares
        costs[0, pieces] = base * np.concatenate([slopes_of(hull)[: len(hull) - 1] for hull in hulls])
        filled = sparse.csr_array((np.ones(len(owner)), (owner, pieces)), (len(hulls), costs.shape[1]))
        link = programme.picked(self._power) - filled, -np.array([hull[0, 0] for hull in hulls]) / base
        return programme.multipliers(costs, link, limit)


def _hulls(cells: Cells, squares: np.ndarray, allowed: np.ndarray, limits: np.ndarray) -> list[np.ndarray]:
    """Of each unit's curve less its quadratic term, by period and then by unit. Most periods repeat the one before."""
    hulls, before = list[np.ndarray](), np.full((squares.shape[1], 1), np.nan)
    for t, square in enumerate(squares):
        quadratic, row = square[:, None] * cells.edges**2, min(t, len(cells.left) - 1)
        left, right = cells.left[row, 0] - quadratic[:, :-1], cells.right[row, 0] - quadratic[:, 1:]
        now = np.c_[left, limits[:, t].T]
        for i, is_same in enumerate((now == before).all(1)):
            own = np.asarray(cells.edges[i]), left[i], right[i], allowed[t, i], limits[:, t, i]
            hulls.append(hulls[-len(square)] if is_same else _hull(*own))
        before = now
    return hulls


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
    """Blocks go to the ends first. If they gain there, the work that is left goes to sums spread between them."""
    horizon = _Horizon(case, settings)
    weights = horizon.weights if weights is None else weights
    of_cones, ends, periods = _bounds(horizon, weights), sorted({0, len(weights) - 1}), len(horizon.loads)
    values = of_cones.copy()
    if blocks := horizon.cliques.within(_USUAL_WORK / periods / len(ends)):
        values[ends] = _bounds(horizon, weights[ends], blocks.cliques)
        count = min(_USUAL_WORK // (periods * blocks.work), len(weights))
        between = np.linspace(0, len(weights) - 1, count).round().astype(int)[1:-1]
        if len(between) and any(map(_is_notable, of_cones, values)):
            values[between] = _bounds(horizon, weights[between], blocks.cliques)
    return Lines(weights, np.fmax(of_cones, values))


def _bounds(horizon: _Horizon, weights: np.ndarray, cliques: Sequence[Clique] = ()) -> np.ndarray:
    values = np.zeros(len(weights))
    for periods in horizon.windows:
        window = _Window(horizon, periods, cliques)
        values += [window.node(one, window.limits, _MOST_SECONDS).bound for one in weights]
        if window.ran_out_of_time:
            warn_of_time_limit(_MOST_SECONDS)
    return values


def _is_notable(before: float, after: float) -> bool:
    return before < np.inf and after > before + _NOTABLE * abs(before)


def branched_bound(case: Case, settings: Settings, weights: np.ndarray, deadline: Deadline) -> float:
    """Blocks close most of the cones' gap. Splitting the units' ranges then closes what their hulls hide."""
    horizon = _Horizon(case, settings)
    if len(horizon.windows) > 1:
        return _bound_by_windows(horizon, weights, deadline)
    plain = _root(horizon, horizon.windows[0], (), weights, deadline)
    best = _with_blocks(horizon, horizon.windows[0], weights, deadline)
    if best is None or best.node.bound < plain.node.bound:
        return _split(plain, weights, deadline)
    if _is_notable(plain.node.bound, best.node.bound) or deadline.left > _MANY_NODES * best.seconds:
        return _split(best, weights, deadline)
    return max(best.node.bound, _split(plain, weights, deadline))


def _bound_by_windows(horizon: _Horizon, weights: np.ndarray, deadline: Deadline) -> float:
    """All need a bound, so the cones come first. The windows then share the time that is left."""
    values = np.full(len(horizon.windows), -np.inf)
    for place, periods in enumerate(horizon.windows):
        if deadline.left:
            values[place] = _root(horizon, periods, (), weights, deadline).node.bound
    for place, periods in enumerate(horizon.windows):
        if root := _with_blocks(horizon, periods, weights, deadline, 1 / (len(values) - place)):
            values[place] = max(values[place], root.node.bound)
    return float(values.sum())


def _root(
    horizon: _Horizon, periods: slice, cliques: Sequence[Clique], weights: np.ndarray, deadline: Deadline
) -> _Root:
    began, window = time.perf_counter(), _Window(horizon, periods, cliques)
    return _Root(window, window.node(weights, window.limits, deadline), time.perf_counter() - began)


def _with_blocks(
    horizon: _Horizon, periods: slice, weights: np.ndarray, deadline: Deadline, part: float = 1.0
) -> _Root | None:
    """With the largest that fit into that part of the time left."""
    best, speed, work, length = None, float(WORK_PER_SECOND), 0, periods.stop - periods.start
    for share in _SHARES:
        blocks = horizon.cliques.within(min(share * part * deadline.left * speed, _MOST_WORK) / length)
        if blocks and blocks.work > work:
            root, work = _root(horizon, periods, blocks.cliques, weights, deadline), blocks.work
            speed = length * work / root.seconds
            if best is None or root.node.bound > best.node.bound:
                best = root
    return best


def _split(root: _Root, weights: np.ndarray, deadline: Deadline) -> float:
    nodes = [root.node]
    while deadline.left > 2 * root.seconds and nodes[0].split:
        bound, _, limits, split = heapq.heappop(nodes)
        assert split
        t, unit, power = split
        low, high = limits[:, t, unit]
        for side in (0, 1):
            part = limits.copy()
            part[side, t, unit] = np.clip(power, low + (high - low) / 10, high - (high - low) / 10)
            heapq.heappush(nodes, root.window.node(weights, part, deadline, bound))
    return nodes[0].bound
