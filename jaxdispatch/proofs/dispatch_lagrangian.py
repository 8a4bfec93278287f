"""A lower bound for dispatch: price each period's balance, and each unit is a shortest path over its cells.

A price times the losses lies above its tangent plus `bend` times the squared distance, where `bend` is the lowest
eigenvalue of price * B if that is negative. So the bound holds for any B and either sign of the price.
A store's level is priced too, which leaves its output a path like any other. An "objective" is here a weighted sum.
"""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.ndimage import minimum_filter1d

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import near_argmin
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.models.limits import limits_of
from jaxdispatch.models.plants import Group, plant_groups, sampling_of
from jaxdispatch.models.ramps import freed_from_ramps, reachable_limits, stated_ramps
from jaxdispatch.models.stores import Stores, stores_of
from jaxdispatch.models.underestimators import Cells, cells_of
from jaxdispatch.platforms import Tuning, materialise, run_compiled
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.proofs.lagrangian import Lines, ascend, proven
from jaxdispatch.proofs.spatial_branching import refine_boxes
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import loss_terms
from jaxdispatch.schema.output_limits import usable_cells
from jaxdispatch.solvers.defaults import has_corners, is_nearly_linear
from jaxdispatch.solvers.lagrangian.weights import merit_order_ends, merit_order_prices, spread_weights
from jaxdispatch.solvers.optimum.dispatch_optimum import dispatch_optimum
from jaxdispatch.solvers.optimum.horizon_optimum import ANY_WASTE


class _Grid(NamedTuple):
    fewest: int  # cells for a unit
    most: int
    total: int  # for all units, periods and sums


_COARSE = _Grid(16, 128, 2_750_000)
_FINE, _FINE_BETWEEN = _Grid(128, 8192, 20_000_000), _Grid(128, 1024, 9_000_000)  # for the ends, and for other sums
_relaxed_optimum = partial(dispatch_optimum, waste=ANY_WASTE)
_NEARBY = 0.2  # of the usual steps of the ascent, when it starts from the convex problem's prices


class _Prices(NamedTuple):
    balance: Numbers  # [periods, objectives]
    energy: Any = None  # [periods, stores, objectives]: of a MWh in store


class _Relaxation(NamedTuple):
    cells: Cells
    demand: Numbers  # [periods]
    low: Numbers  # [periods, units]
    high: Numbers
    usable: Numbers  # [units, cells]: false for a cell wholly inside a zone
    up: Numbers  # [units]: the most cells by which a path rises in a period
    down: Numbers
    quadratic: Numbers
    linear: Numbers
    constant: Numbers
    eigenvalues: Numbers  # [2]: at most the lowest of B, and at least the highest
    freed: Any  # [periods, units]: where no ramp leads on to the next period; None if nowhere
    stores: Stores | None

    def priced(
        self, xp: ModuleType, period: Numbers | int, prices: _Prices, tangent_at: Numbers, cut: bool = False
    ) -> tuple[Numbers, Numbers]:
        """A period's bound on each cell [objectives, units, cells], and its constant term [objectives].

        `prices` are the period's, and `tangent_at` is [units, objectives]. `cut` ends the cells at the period's limits.
        """
        price = prices.balance
        at = tangent_at.T
        edges = self.cells.edges
        low = self.low[period]
        high = self.high[period]
        pull = at @ self.quadratic
        bend = xp.minimum((price[:, None] * self.eigenvalues).min(-1), 0)[:, None, None]
        paid, kink = price[:, None] * (1 - self.linear - 2 * pull), None
        if self.stores is not None:
            by_unit = self.stores.units[:, None] == xp.arange(len(edges))
            paid -= (prices.energy.T * self.stores.gain_per_mw) @ by_unit
            kink = ((prices.energy.T * (self.stores.drain_per_mw - self.stores.gain_per_mw)) @ by_unit)[..., None]

        def concave(power: Numbers) -> Numbers:
            value = bend * (power - at[..., None]) ** 2 - paid[..., None] * power
            return value if kink is None else value + kink * xp.maximum(power, 0)

        values = self.cells.lowest(xp, period, concave, (low, high) if cut else None)
        if kink is not None:  # in the cell that holds it, it may be convex
            sag = xp.maximum(-edges[:, :-1] * edges[:, 1:], 0) / xp.maximum(edges[:, 1:] - edges[:, :-1], 1e-12)
            values -= xp.maximum(kink, 0) * sag
        inside = (edges[:, 1:] >= low[:, None]) & (edges[:, :-1] <= high[:, None])
        constant = price * (self.demand[period] + self.constant - (pull * at).sum(-1))
        return xp.where(inside & self.usable, values, xp.inf), constant


def _relax(case: Case, plants: tuple[Group, ...], demand: np.ndarray, grid: _Grid, weights: np.ndarray) -> _Relaxation:
    count = int(np.clip(grid.total // (case.periods * len(case.units) * len(weights)), grid.fewest, grid.most))
    cells, (low, high), loss = cells_of(case, plants, count).weighted(weights), reachable_limits(case), loss_terms(case)
    usable = usable_cells(case, cells.edges)
    # Outputs a ramp apart can lie one cell further apart than the ramp spans.
    width = np.maximum(np.ptp(cells.edges, axis=1) / count, 1e-300)
    with np.errstate(over="ignore"):
        up, down = np.minimum(np.array(stated_ramps(case).widened(1e-8)) / width + 1, count - 1).astype(np.int32)
    eigenvalues = np.linalg.eigvalsh(loss.quadratic)[[0, -1]]
    eigenvalues += 1e-12 * np.abs(eigenvalues).max() * np.array([-1, 1])
    freed = np.r_[freed_from_ramps(case)[1:], np.zeros((1, len(case.units)), bool)]
    others = eigenvalues, freed if freed.any() else None, stores_of(case)
    return _Relaxation(cells, demand, low - 1e-8, high + 1e-8, usable, up, down, *loss, *others)


def _propose(relaxation: _Relaxation, prices: _Prices, scales: _Prices, tangent_at: Array) -> tuple:
    """Better prices, and the outputs [periods, units, objectives] for the losses' tangent."""
    edges, up, down = relaxation.cells.edges, relaxation.up, relaxation.down
    count, cell = edges.shape[1] - 1, jnp.arange(edges.shape[1] - 1, dtype=jnp.int32)
    level = 31 - lax.clz(up + down + 1)

    def window_minimum(values: Array) -> Array:
        """Each unit's window is covered by two runs whose length is a power of two."""
        beyond = jnp.full_like(values, jnp.inf)
        runs = jnp.concatenate([beyond, values], -1)
        for k in range((2 * count - 1).bit_length() - 1):
            later = jnp.pad(runs[..., 1 << k :], ((0, 0), (0, 0), (0, 1 << k)), constant_values=jnp.inf)
            runs = materialise(jnp.where((k < level)[:, None] & (later < runs), later, runs))
        runs = jnp.concatenate([runs, beyond], -1)
        cut = jax.vmap(lambda row, start: lax.dynamic_slice_in_dim(row, start, count, -1), (1, 0), 1)
        return jnp.minimum(cut(runs, count - up), cut(runs, count + down + 1 - (1 << level)))

    def forward(reach: Array, period: tuple) -> tuple[Array, tuple[Array, Array]]:
        values, freed = period
        totals = materialise(reach + values)
        lowest = totals.min(-1, keepdims=True)
        totals = materialise(totals - lowest)
        reach = window_minimum(totals)
        return reach if freed is None else jnp.where(freed[:, None], 0, reach), (totals, lowest.sum((1, 2)))

    def backward(window: tuple[Array, Array], period: tuple[Array, Array | None]) -> tuple[tuple[Array, Array], Array]:
        totals, freed = period
        inside = (cell >= window[0][..., None]) & (cell <= window[1][..., None])
        chosen = near_argmin(jnp.where(inside if freed is None else inside | freed[:, None], totals, jnp.inf), 2)[0]
        return (chosen - up, chosen + down), chosen

    def evaluate(prices: _Prices, tangent_at: Array) -> tuple[Array, _Prices, Array]:
        start, stores = jnp.zeros(relaxation.cells.left.shape[1:], tangent_at.dtype), relaxation.stores
        values, constant = jax.vmap(partial(relaxation.priced, jnp))(jnp.arange(len(tangent_at)), prices, tangent_at)
        totals, lowest = lax.scan(forward, start, (values, relaxation.freed))[1]
        anywhere = jnp.zeros(start.shape[:2], jnp.int32)
        path = lax.scan(backward, (anywhere, anywhere + count), (totals, relaxation.freed), reverse=True)[1]
        power = edges[:, 0] + (path + 0.5) * (edges[:, -1] - edges[:, 0]) / count
        at, unaccounted = tangent_at.mT, None
        loss = ((at @ relaxation.quadratic) * (2 * power - at) + relaxation.linear * power).sum(-1)
        deficit = relaxation.demand[:, None] + (loss + relaxation.constant) - power.sum(-1)
        if stores is not None:
            assert relaxation.stores
            terms, changes = relaxation.stores.priced_levels(jnp, prices.energy)
            constant, unaccounted = constant + terms, changes + stores.drain(jnp, power[..., stores.units]).mT
        return (constant + lowest).sum(0), _Prices(deficit, unaccounted), tangent_at + 0.075 * (power.mT - tangent_at)

    return ascend(evaluate, prices, scales, tangent_at)


def _lagrangian(relaxation: _Relaxation, prices: _Prices, tangent_at: np.ndarray, cut: bool = False) -> np.ndarray:
    reach, terms, tolerated = np.zeros(relaxation.cells.left.shape[1:]), [], prices.balance
    for t in range(len(tangent_at)):
        values, constant = relaxation.priced(np, t, jax.tree.map(itemgetter(t), prices), tangent_at[t], cut)
        totals = reach + values
        terms.append(constant)
        for i, (up, down) in enumerate(zip(relaxation.up, relaxation.down, strict=True)):
            size = up + down + 1  # a cell is reached from `up` below it to `down` above it
            if relaxation.freed is not None and relaxation.freed[t, i]:
                reach[:, i] = totals[:, i].min(-1, keepdims=True)
            else:
                reach[:, i] = minimum_filter1d(totals[:, i], size, mode="nearest", origin=up - size // 2)
    if relaxation.stores is not None:
        terms += list(relaxation.stores.priced_levels(np, prices.energy)[0])
        tolerated = np.r_[tolerated, np.diff(prices.energy, axis=0, append=0).reshape(-1, tolerated.shape[1])]
    return proven(
        np.r_[terms, totals.min(-1).T], tolerated, np.abs(relaxation.cells.left).max(0), relaxation.cells.edges
    )


def _convex_prices(
    case: Case, settings: Settings, demand: np.ndarray, weights: np.ndarray
) -> tuple[_Prices, np.ndarray, bool]:
    """Those of the convex problem, its outputs, and whether its method converged."""
    fleet, limits = fleet_of(case, sampling_of(settings), table=True), limits_of(case)
    with jax.enable_x64(True):
        found = jax.device_get(
            run_compiled(_relaxed_optimum, fleet, limits, demand[:, None], weights.T, tuning=Tuning.LIGHT)
        )
    return _Prices(found.price, limits.stores and found.energy_price), found.power, found.converged.all()


def lower_bounds(case: Case, settings: Settings, weights: np.ndarray | None = None) -> Lines:
    """The ascent is slow to settle on corners, so a case that has them starts from the convex problem's prices."""
    plants, demand = plant_groups(case, sampling_of(settings)), np.array(case.demand_mw) * settings["demand_scale"]
    if weights is None:
        weights = spread_weights(merit_order_ends(cells_of(case, plants, 32), demand))
    proposals, converged = list[Sequence](), False
    if cornered := has_corners(case):
        *proposal, converged = _convex_prices(case, settings, demand, weights)
        proposals.append(proposal)
    if not (converged and is_nearly_linear(case)):
        coarse = _relax(case, plants, demand, _COARSE, weights)
        price, scale = merit_order_prices(coarse.cells, demand)
        if converged:
            (prices, tangent_at), scale = proposal, _NEARBY * scale
        else:
            prices = _Prices(price, coarse.stores and price[:, None] / coarse.stores.drain_per_mw[:, None])
            tangent_at = np.repeat((coarse.low + coarse.high)[..., None] / 2, price.shape[1], -1)
        scales = _Prices(scale, coarse.stores and _NEARBY * scale.mean(0) / case.hours)
        with jax.enable_x64(False):  # the ascent only proposes, so float32 will do
            proposals.append(run_compiled(_propose, coarse, prices, scales, tangent_at, tuning=Tuning.LIGHT))
    values, is_end = np.empty(len(weights)), (weights > 0).sum(1) == 1
    for sums, grid in ((is_end, _FINE), (~is_end, _FINE_BETWEEN)):
        if not sums.any():
            continue
        fine = _relax(case, plants, demand, grid, weights[sums])
        theirs = jax.tree.map(lambda proposed, sums=sums: _finite(proposed)[..., sums], proposals)
        values[sums] = np.max([_lagrangian(fine, prices, tangent_at, cornered) for prices, tangent_at in theirs], 0)
    return Lines(weights, values)


def branched_bound(case: Case, settings: Settings, weights: np.ndarray, deadline: Deadline) -> float:
    plants, demand = plant_groups(case, sampling_of(settings)), np.array(case.demand_mw) * settings["demand_scale"]
    return refine_boxes(case, plants, demand, weights, deadline)


def _finite(proposed: Numbers) -> np.ndarray:
    return np.nan_to_num(np.asarray(proposed, float), posinf=0, neginf=0)
