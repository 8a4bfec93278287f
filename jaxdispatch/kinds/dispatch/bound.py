"""A lower bound for dispatch: price each period's balance, and each unit is a shortest path over its cells.

A price times the losses lies above its tangent plus `bend` times the squared distance, where `bend` is the lowest
eigenvalue of price * B if that is negative. So the bound holds for any B and either sign of the price.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.ndimage import minimum_filter1d

from jaxdispatch.arrays import near_argmin
from jaxdispatch.kinds.interface import Settings
from jaxdispatch.models.plants import Group, plant_groups, sampling_of
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.duality import Cells, ascend, cells_of, first_prices, proven, run_compiled
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import allowed_ranges, loss_terms, reachable_limits

_COARSE, _FINE = (256, 1_000_000), (8192, 10_000_000)  # the most cells for a unit, and for all units and periods


class _Relaxation(NamedTuple):
    cells: Cells
    demand: Any  # [periods]
    low: Any  # [periods, units]
    high: Any
    usable: Any  # [units, cells]: false for a cell wholly inside a zone
    up: Any  # [units]: the most cells by which a path rises in a period
    down: Any
    quadratic: Any
    linear: Any
    constant: Any
    eigenvalues: Any  # [2]: at most the lowest of B, and at least the highest

    def priced(self, xp: Any, period: Any, price: Any, tangent_at: Any) -> tuple[Any, Any]:
        """A period's bound on each cell [objectives, units, cells], and its constant term [objectives].

        `price` is [objectives] and `tangent_at` is [units, objectives].
        """
        at, edges = tangent_at.T, self.cells.edges
        pull = at @ self.quadratic
        bend = xp.minimum((price[:, None] * self.eigenvalues).min(-1), 0)[:, None, None]
        paid = price[:, None] * (1 - self.linear - 2 * pull)
        values = self.cells.lowest(xp, period, bend * (edges - at[..., None]) ** 2 - paid[..., None] * edges)
        inside = (edges[:, 1:] >= self.low[period][:, None]) & (edges[:, :-1] <= self.high[period][:, None])
        constant = price * (self.demand[period] + self.constant - (pull * at).sum(-1))
        return xp.where(inside & self.usable, values, xp.inf), constant


def _relax(case: Case, plants: tuple[Group, ...], demand: np.ndarray, most: tuple[int, int]) -> _Relaxation:
    count = int(np.clip(most[1] // (case.periods * len(case.units)), 16, most[0]))
    cells, (low, high), loss = cells_of(case, plants, count), reachable_limits(case), loss_terms(case)
    usable = np.zeros((len(case.units), count), bool)
    for row, edges, unit in zip(usable, cells.edges, case.units, strict=True):
        for floor, ceiling in allowed_ranges(unit, edges[0], edges[-1]):
            row |= (edges[1:] >= floor) & (edges[:-1] <= ceiling)
    # Outputs a ramp apart can lie one cell further apart than the ramp spans.
    width = np.maximum(np.ptp(cells.edges, axis=1) / count, 1e-300)
    with np.errstate(over="ignore"):
        up, down = (
            np.minimum((case.column(name, np.inf) + 1e-8) / width + 1, count).astype(np.int32)
            for name in ("ramp_up", "ramp_down")
        )
    eigenvalues = np.linalg.eigvalsh(loss.quadratic)[[0, -1]]
    eigenvalues += 1e-12 * np.abs(eigenvalues).max() * np.array([-1, 1])
    return _Relaxation(cells, demand, low - 1e-8, high + 1e-8, usable, up, down, *loss, eigenvalues)


def _propose(relaxation: _Relaxation, price: Array, scale: Array) -> tuple[Array, Array]:
    """Prices [periods, objectives], and the outputs [periods, units, objectives] for the losses' tangent."""
    edges, up, down = relaxation.cells.edges, relaxation.up, relaxation.down
    count, cell = edges.shape[1] - 1, jnp.arange(edges.shape[1] - 1, dtype=jnp.int32)
    level = 31 - lax.clz(up + down + 1)

    def window_minimum(values: Array) -> Array:
        """Each unit's window is covered by two runs whose length is a power of two."""
        beyond = jnp.full_like(values, jnp.inf)
        runs = jnp.concatenate([beyond, values, beyond], -1)
        for k in range((2 * count + 1).bit_length() - 1):
            later = jnp.pad(runs[..., 1 << k :], ((0, 0), (0, 0), (0, 1 << k)), constant_values=jnp.inf)
            runs = materialise(jnp.where((k < level)[:, None] & (later < runs), later, runs))
        cut = jax.vmap(lambda row, start: lax.dynamic_slice_in_dim(row, start, count, -1), (1, 0), 1)
        return jnp.minimum(cut(runs, count - up), cut(runs, count + down + 1 - (1 << level)))

    def evaluate(price: Array, tangent_at: Array) -> tuple[Array, Array, Array]:
        def forward(reach: Array, values: Array) -> tuple[Array, tuple[Array, Array]]:
            totals = materialise(reach + values)
            lowest = totals.min(-1, keepdims=True)
            totals = materialise(totals - lowest)
            return window_minimum(totals), (totals, lowest.sum((1, 2)))

        def backward(window: tuple[Array, Array], totals: Array) -> tuple[tuple[Array, Array], Array]:
            inside = (cell >= window[0][..., None]) & (cell <= window[1][..., None])
            chosen = near_argmin(jnp.where(inside, totals, jnp.inf), 2)[0]
            return (chosen - up, chosen + down), chosen

        start = jnp.zeros(relaxation.cells.left.shape[1:], price.dtype)
        values, constant = jax.vmap(partial(relaxation.priced, jnp))(jnp.arange(len(price)), price, tangent_at)
        totals, lowest = lax.scan(forward, start, values)[1]
        anywhere = jnp.zeros(start.shape[:2], jnp.int32)
        path = lax.scan(backward, (anywhere, anywhere + count), totals, reverse=True)[1]
        power = edges[:, 0] + (path + 0.5) * (edges[:, -1] - edges[:, 0]) / count
        at = tangent_at.mT
        loss = ((at @ relaxation.quadratic) * (2 * power - at) + relaxation.linear * power).sum(-1)
        deficit = relaxation.demand[:, None] + (loss + relaxation.constant) - power.sum(-1)
        return (constant + lowest).sum(0), deficit, tangent_at + 0.03 * (power.mT - tangent_at)

    middle = (relaxation.low + relaxation.high)[..., None] / 2
    return ascend(evaluate, price, scale, jnp.broadcast_to(middle, (*middle.shape[:2], price.shape[1])))


def _lagrangian(relaxation: _Relaxation, price: np.ndarray, tangent_at: np.ndarray) -> np.ndarray:
    reach, terms = np.zeros(relaxation.cells.left.shape[1:]), []
    for t in range(len(price)):
        values, constant = relaxation.priced(np, t, price[t], tangent_at[t])
        totals = reach + values
        terms.append(constant)
        for i, (up, down) in enumerate(zip(relaxation.up, relaxation.down, strict=True)):
            size = up + down + 1  # a cell is reached from `up` below it to `down` above it
            reach[:, i] = minimum_filter1d(totals[:, i], size, mode="nearest", origin=up - size // 2)
    return proven(np.r_[terms, totals.min(-1).T], price, relaxation.cells)


def lower_bounds(case: Case, settings: Settings) -> np.ndarray:
    plants, demand = plant_groups(case, sampling_of(settings)), np.array(case.demand_mw) * settings["demand_scale"]
    coarse = _relax(case, plants, demand, _COARSE)
    with jax.enable_x64(False):  # the ascent only proposes, so float32 will do
        proposal = run_compiled(_propose, coarse, *first_prices(coarse.cells, demand))
    return _lagrangian(_relax(case, plants, demand, _FINE), *(np.nan_to_num(np.asarray(x, float)) for x in proposal))
