"""What the lower bounds share: each unit's objectives bounded from below on cells, and the ascent on prices.

The ascent only proposes prices. The proof is the Lagrangian's value at those prices, on a fine grid in float64.
docs/bounds.md gives the argument.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxdispatch.models.fleet import calendar_of, curves_of
from jaxdispatch.models.plants import Group
from jaxdispatch.platforms import Target, Tuning
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW, output_limits

STEPS, SUMS = 200, 11
_ROUNDING, _QUADRATURE = 1e-10, 1e-5


class Lines(NamedTuple):
    """No feasible schedule has a weighted sum of its objectives below its value. The first is the cost alone."""

    weights: np.ndarray  # [sums, objectives]
    values: np.ndarray  # [sums]


class Cells(NamedTuple):
    """Cells over each unit's range. On a cell, an objective lies above the line from `left` to `right`."""

    edges: Any  # [units, cells + 1], MW
    left: Any  # [1 or periods, objectives, units, cells]
    right: Any
    in_service: Any = None  # [periods, units]: 0 in an outage

    def weighted(self, weights: np.ndarray) -> "Cells":
        """With a sum in place of each objective; `weights` [sums, objectives] are never negative."""
        left, right = (np.einsum("sm,tmuc->tsuc", weights, ends) for ends in (self.left, self.right))
        return self._replace(left=left, right=right)

    def lowest(self, xp: Any, period: Any, concave: Callable[[Any], Any], limits: tuple[Any, Any] | None = None) -> Any:
        """A bound on each cell of the objective plus a concave function of the output: the least is at an end.

        `limits` [units] cut the cells short.
        """
        left, right = (ends[period if len(ends) > 1 else 0] for ends in (self.left, self.right))
        if self.in_service is not None:
            left, right = (ends * self.in_service[period][:, None] for ends in (left, right))
        if limits is None:
            added = concave(self.edges)
            return xp.minimum(left + added[..., :-1], right + added[..., 1:])
        cut, start = xp.clip(self.edges, *(limit[:, None] for limit in limits)), self.edges[:, :-1]
        added, slope = concave(cut), (right - left) / xp.maximum(self.edges[:, 1:] - start, 1e-12)
        at_start, at_stop = left + slope * (cut[:, :-1] - start), left + slope * (cut[:, 1:] - start)
        return xp.minimum(at_start + added[..., :-1], at_stop + added[..., 1:])


def _under(values: np.ndarray, drop: Any) -> np.ndarray:
    """The left and right ends of each cell's chord, lowered by `drop`."""
    return np.stack(np.broadcast_arrays(values[..., :-1] - drop, values[..., 1:] - drop))


def _under_kinks(edges: np.ndarray, knots: np.ndarray, kinks: np.ndarray | None) -> Any:
    """As `_under`, for sum(kink * max(P - knot, 0)). In a cell, a rising kink lies under the chord at its knot."""
    total, start, stop = np.zeros((2, len(edges), edges.shape[1] - 1)), edges[:, :-1], edges[:, 1:]
    for knot, kink in () if kinks is None else zip(knots.T[..., None], kinks.T[..., None], strict=True):
        sag = np.maximum((knot - start) * (stop - knot), 0) / np.maximum(stop - start, 1e-300)
        total += _under(kink * np.maximum(edges - knot, 0), np.maximum(kink, 0) * sag)
    return total


def cells_of(
    case: Case, plants: tuple[Group, ...], count: int, at_knots: bool = False, at_valves: bool = False
) -> Cells:
    """`at_knots` adds an edge at every knot, which a fleet with plants cannot have.

    `at_valves` narrows each cell that holds a valve point, in which that term counts as 0, to next to nothing.
    """
    whole, calendar, (low, high) = curves_of(case), calendar_of(case), output_limits(case)
    curves = jax.tree.map(lambda column: column[:, None], whole)
    edges = np.linspace(low.min(0), high.max(0), count + 1).T
    if at_knots and whole.knots is not None:
        edges = np.sort(np.c_[edges, np.clip(whole.knots, edges[:, :1], edges[:, -1:])])
    if at_valves and whole.d is not None:
        turns = np.abs(curves.e) * (edges - curves.p_min) / np.pi
        for i, k in np.argwhere(np.diff(np.floor(turns[:, 1:-1])) > 0):
            valve = whole.p_min[i] + np.floor(turns[i, k + 2]) * np.pi / abs(whole.e[i])
            edges[i, k + 1 : k + 3] = np.clip(valve + np.array([-1e-7, 1e-7]), *edges[i, k + 1 : k + 3])
    width = np.diff(edges)
    # A curve lies above its chord less an eighth of its largest second derivative times the squared width.
    cost = _under(curves.smooth_cost(edges), np.maximum(curves.c, 0) * width**2 / 4)
    cost = (cost + _under_kinks(edges, whole.knots, whole.kinks))[:, None]
    if curves.d is not None:
        # The valve term is concave between valve points, and never negative in a cell that holds one.
        origin = curves.p_min[None] if calendar is None or calendar.p_min is None else calendar.p_min[..., None]
        turns = curves.e * (edges - origin) / np.pi
        between = np.floor(turns[..., :-1]) == np.floor(turns[..., 1:])
        cost = cost + between * _under(np.abs(curves.d * np.sin(np.pi * turns)), 0)
    if plants and cost.shape[1] == 1:
        cost = cost.repeat(len(plants[0].rating), 1)
    for group in plants:
        plant_edges, span = edges[group.units], width[group.units, :1]
        convex = np.moveaxis(group.uncertainty_cost(np, plant_edges.T[:, None] + 0 * group.rating), 0, -1)
        # On a cell, the slope of a convex function lies between the slopes of the chords on either side.
        ends = (
            np.broadcast_to(slope[:, None] * span, convex[..., :1].shape) for slope in (-group.penalty, group.reserve)
        )
        rises = np.concatenate([next(ends), np.diff(convex), next(ends)], -1)
        premium, mean = group.hydro_premium[:, None], group.hydro_mean[..., None]
        kink = np.maximum(-premium, 0) * span / 4 * ((plant_edges[:, :-1] <= mean) & (mean <= plant_edges[:, 1:]))
        drop = np.maximum(rises[..., 2:] - rises[..., :-2], 0) / 4 + kink + _QUADRATURE
        cost[:, :, group.units] += _under(convex + premium * np.minimum(plant_edges, mean), drop)
    objectives = [cost]
    if case.has_emission:
        tail = 0 * edges if curves.eta is None else curves.eta * np.exp(curves.delta * edges)
        steepness = 0 if curves.eta is None else curves.delta**2
        bend = np.maximum(2 * curves.gamma + steepness * np.maximum(tail[:, :-1], tail[:, 1:]), 0)
        emission = _under(curves.alpha + edges * (curves.beta + edges * curves.gamma) + tail, bend * width**2 / 8)
        objectives.append((emission + _under_kinks(edges, whole.knots, whole.emission_kinks))[:, None])
    left, right = np.stack(np.broadcast_arrays(*objectives), 2)
    return Cells(edges, left, right, calendar and calendar.in_service)


def first_prices(cells: Cells, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each period's price in merit order with all else left out, and a scale for steps: [periods, objectives]."""
    width = np.diff(cells.edges)
    # The slope of the chord from p_min smooths out valve points, whose ripple says nothing of the price.
    slopes = (cells.right[0] - cells.left[0, ..., :1]) / np.maximum(width.cumsum(-1), 1e-9)
    prices = []
    for slope in slopes:
        order = np.argsort(slope, axis=None)
        prices.append(np.interp(demand, cells.edges[:, 0].sum() + width.ravel()[order].cumsum(), slope.ravel()[order]))
    price = np.transpose(prices)
    return price, np.abs(price) + 0.3 * np.abs(price).mean(0) + np.median(np.abs(slopes), (1, 2)) + 1e-20


def spread_weights(ends: np.ndarray) -> np.ndarray:
    """Weights [sums, objectives] from cost alone to emission alone, for a front whose ends are about `ends`.

    They are evenly spaced once each objective is divided by its range, and keep each sum in $.
    """
    if len(ends) == 1:
        return np.ones((1, 1))
    cost_range, emission_range = np.maximum(np.ptp(ends, axis=0), 0.02 * np.abs(ends).max(0)) + 1e-20
    share = np.linspace(0, 1, SUMS)
    return np.c_[1 - share, share * cost_range / emission_range]


def run_compiled(function: Callable, *arguments: Any, tuning: Tuning = Tuning.FULL) -> Any:
    """`function`, compiled for JAX's default device in that platform's forms alone."""
    with (target := Target(jax.default_backend(), tuning)).tracing():
        return target.compiled(lambda options: jax.jit(function, compiler_options=options)(*arguments))


class _Ascent(NamedTuple):
    prices: Any
    extra: Any
    moments: Any
    highest: Array  # the Lagrangian at `best`
    best: tuple


def ascend(evaluate: Callable[[Any, Any], tuple[Array, Any, Any]], prices: Any, scale: Any, extra: Any) -> tuple:
    """Adam on a pytree of prices [..., objectives], each with its `scale`. Returns the best seen, and `extra` then.

    `evaluate(prices, extra)` gives the Lagrangian [objectives], its supergradient, and the next `extra`.
    """
    # The first steps are long, since the merit order can be far from the price of emission where losses are high.
    adam = optax.adam(optax.exponential_decay(0.5, STEPS, 0.0006), b1=0.8, b2=0.95, eps=1e-6)

    def step(now: _Ascent, _: None) -> tuple[_Ascent, None]:
        value, gradient, following = evaluate(now.prices, now.extra)
        best = jax.tree.map(
            lambda new, old: jnp.where(value > now.highest, new, old), (now.prices, now.extra), now.best
        )
        update, moments = adam.update(gradient, now.moments)
        prices = jax.tree.map(
            lambda now, size, change: (now - size * change).astype(now.dtype), now.prices, scale, update
        )
        return _Ascent(prices, following, moments, jnp.fmax(value, now.highest), best), None

    sample = jax.tree.leaves(prices)[0]
    lowest = jnp.full(sample.shape[-1], -jnp.inf, sample.dtype)
    return lax.scan(step, _Ascent(prices, extra, adam.init(prices), lowest, (prices, extra)), length=STEPS)[0].best


def merit_order_ends(cells: Cells, demand: np.ndarray) -> np.ndarray:
    """The objectives [ends, objectives] where each in turn is lowest at `first_prices`: roughly the front's ends."""
    price, unit = first_prices(cells, demand)[0], np.arange(len(cells.edges))
    values = np.concatenate([cells.left, cells.right[..., -1:]], -1).mean(0)
    chosen = (values[:, None] - price.T[..., None, None] * cells.edges).argmin(-1)
    return values[:, unit, chosen].sum((2, 3)).T


def proven(terms: np.ndarray, prices: np.ndarray, values: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The sum of `terms` [n, sums], less what rounding and a constraint met only to its tolerance could gain.

    `values` [sums, units, ...] and `power` [units, ...] are those that the terms were chosen from.
    """
    size = np.abs(values).max(-1) + np.abs(prices).max(0)[:, None] * np.abs(power).max(1)
    rounding = _ROUNDING * (np.abs(terms).sum(0) + 1e-2 * len(prices) * size.sum(-1))
    return terms.sum(0) - BALANCE_TOLERANCE_MW * np.abs(prices).sum(0) - rounding
