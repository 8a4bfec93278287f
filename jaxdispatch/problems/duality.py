"""What the two lower bounds share: each unit's objectives bounded from below on cells, and the ascent on prices.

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

from jaxdispatch.models.plants import Group
from jaxdispatch.platforms import Target
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW, output_limits

STEPS = 500
_ROUNDING, _QUADRATURE = 1e-10, 1e-5


class Cells(NamedTuple):
    """Even cells over each unit's range. On a cell, an objective lies above the line from `left` to `right`."""

    edges: Any  # [units, cells + 1], MW
    left: Any  # [1 or periods, objectives, units, cells]
    right: Any

    def lowest(self, xp: Any, period: Any, concave: Any) -> Any:
        """A bound on each cell of the objective plus a concave term, given at the edges: the least is at an end."""
        period = period if len(self.left) > 1 else 0
        return xp.minimum(self.left[period] + concave[..., :-1], self.right[period] + concave[..., 1:])


def cells_of(case: Case, plants: tuple[Group, ...], count: int) -> Cells:
    def column(name: str) -> np.ndarray:
        return case.column(name)[:, None]

    low, high = output_limits(case)
    edges = np.linspace(low.min(0), high.max(0), count + 1).T
    width = (edges[:, -1:] - edges[:, :1]) / count

    def under(values: np.ndarray, drop: Any) -> np.ndarray:
        return np.stack(np.broadcast_arrays(values[..., :-1] - drop, values[..., 1:] - drop))

    # A curve lies above its chord less an eighth of its largest second derivative times the squared width.
    smooth = column("cost.a") + edges * (column("cost.b") + column("cost.direct") + edges * column("cost.c"))
    cost = under(smooth, np.maximum(column("cost.c"), 0) * width**2 / 4)
    # The valve term is concave between valve points, and never negative in a cell that holds one.
    turns = column("cost.e") * (edges - column("p_min")) / np.pi
    between = np.floor(turns[:, :-1]) == np.floor(turns[:, 1:])
    cost = (cost + between * under(np.abs(column("cost.d") * np.sin(np.pi * turns)), 0))[:, None]
    if plants:
        cost = cost.repeat(len(plants[0].rating), 1)
    for group in plants:
        plant_edges, span = edges[group.units], width[group.units]
        convex = np.moveaxis(group.uncertainty_cost(np, plant_edges.T[:, None] + 0 * group.rating), 0, -1)
        # On a cell, the slope of a convex function lies between the slopes of the chords on either side.
        ends = (
            np.broadcast_to(slope[:, None] * span, convex[..., :1].shape) for slope in (-group.penalty, group.reserve)
        )
        rises = np.concatenate([next(ends), np.diff(convex), next(ends)], -1)
        premium, mean = group.hydro_premium[:, None], group.hydro_mean[..., None]
        kink = np.maximum(-premium, 0) * span / 4 * ((plant_edges[:, :-1] <= mean) & (mean <= plant_edges[:, 1:]))
        drop = np.maximum(rises[..., 2:] - rises[..., :-2], 0) / 4 + kink + _QUADRATURE
        cost[:, :, group.units] += under(convex + premium * np.minimum(plant_edges, mean), drop)
    curves = [cost]
    if case.has_emission:
        eta, delta, gamma = (column(f"emission.{name}") for name in ("eta", "delta", "gamma"))
        tail = eta * np.exp(delta * (eta != 0) * edges)
        bend = np.maximum(2 * gamma + delta**2 * np.maximum(tail[:, :-1], tail[:, 1:]), 0)
        values = column("emission.alpha") + edges * (column("emission.beta") + edges * gamma) + tail
        curves.append(under(values, bend * width**2 / 8)[:, None])
    return Cells(edges, *np.stack(np.broadcast_arrays(*curves), 2))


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


def run_compiled(function: Callable, *arguments: Any) -> Any:
    """`function`, compiled for JAX's default device in that platform's forms alone."""
    with (target := Target(jax.default_backend())).tracing():
        return jax.jit(function, compiler_options=target.compiler_options)(*arguments)


class _Ascent(NamedTuple):
    prices: Any
    extra: Any
    moments: Any
    highest: Array  # the Lagrangian at `best`
    best: tuple


def ascend(evaluate: Callable[[Any, Any], tuple[Array, Any, Any]], prices: Any, scale: Array, extra: Any) -> tuple:
    """Adam on prices [..., objectives]; returns the best prices seen, and `extra` as it stood then.

    `evaluate(prices, extra)` gives the Lagrangian [objectives], its supergradient, and the next `extra`.
    """
    adam = optax.adam(optax.exponential_decay(0.1, STEPS, 0.003), b1=0.8, b2=0.95, eps=1e-6)

    def step(now: _Ascent, _: None) -> tuple[_Ascent, None]:
        value, gradient, following = evaluate(now.prices, now.extra)
        best = jax.tree.map(
            lambda new, old: jnp.where(value > now.highest, new, old), (now.prices, now.extra), now.best
        )
        update, moments = adam.update(gradient, now.moments)
        prices = jax.tree.map(lambda price, change: (price - scale * change).astype(price.dtype), now.prices, update)
        return _Ascent(prices, following, moments, jnp.fmax(value, now.highest), best), None

    lowest = jnp.full(scale.shape[-1], -jnp.inf, scale.dtype)
    return lax.scan(step, _Ascent(prices, extra, adam.init(prices), lowest, (prices, extra)), length=STEPS)[0].best


def proven(terms: np.ndarray, prices: np.ndarray, cells: Cells) -> np.ndarray:
    """The sum of `terms` [n, objectives], less what rounding and a constraint met only to its tolerance could gain."""
    largest = (np.abs(cells.left).max((0, 3)) + np.abs(prices).max(0)[:, None] * cells.edges[:, -1]).sum(-1)
    rounding = _ROUNDING * (np.abs(terms).sum(0) + 1e-2 * len(prices) * largest)
    return terms.sum(0) - BALANCE_TOLERANCE_MW * np.abs(prices).sum(0) - rounding
