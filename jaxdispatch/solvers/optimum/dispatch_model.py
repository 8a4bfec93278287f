"""One period of a dispatch without a network, per unit of `base_mw` and with the lanes last.

Its one equation is the balance with the losses. `horizon_model.py` links such periods.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdispatch.arrays import column_sums
from jaxdispatch.models.limits import Loss
from jaxdispatch.solvers.interior_point.model import PINNED, REGULARISATION, SAME, Condensed, Inequalities, stacked
from jaxdispatch.solvers.optimum.unit_costs import EliminatedLines, UnitCosts

_LEAST_SLACKS = {"bounds": 0.3, "lines": 0.0}


class Variables(NamedTuple):
    power: Array  # [units]
    kinked: Array  # [units], or none: the highest of a unit's lines


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dispatch:
    """Each shape is followed by the lanes."""

    demand: Array  # [1]
    low: Array  # [units]
    high: Array
    loss: Loss | None  # of outputs in MW
    convex_loss: Array | None  # [units, units]: in Newton's system it stands in for the losses' matrix
    costs: UnitCosts
    base_mw: Array
    start: Array
    gap: ClassVar[float] = 5e-9  # so that the ends of a convex front have all their printed digits

    @property
    def lane_floats(self) -> int:
        return 30 * len(self.start)

    @property
    def linked_rows(self) -> np.ndarray:
        return np.arange(len(self.low))

    @property
    def block_size(self) -> int:
        return len(self.low) + 1

    @property
    def is_pinned(self) -> Array:
        return self.high - self.low < SAME

    def at(self, x: Array) -> "_Linearised":
        return _Linearised(self, x)

    def split(self, x: Array) -> Variables:
        return Variables(*jnp.split(x, [len(self.low)]))

    def pinning(self, x: Array) -> Array:
        power, kinked = self.split(x)
        return PINNED * stacked([jnp.where(self.is_pinned, power - (self.low + self.high) / 2, 0), 0 * kinked])


class _Linearised:
    def __init__(self, model: Dispatch, x: Array) -> None:
        self._model, self._x, (power, kinked) = model, x, model.split(x)
        self._rows = Inequalities(self._limits(x), _LEAST_SLACKS)
        self.inequalities, self.least_slacks = self._rows.values, self._rows.least_slacks
        delivered, self._delivered_more = power, jnp.ones_like(power)
        if (loss := model.loss) is not None:
            lost = jnp.einsum("ijl,jl->il", loss.quadratic, power * model.base_mw, precision="highest")
            delivered, self._delivered_more = power * (1 - lost - loss.linear), 1 - 2 * lost - loss.linear
        self.equalities = model.demand - delivered.sum(0)
        slope, bend = model.costs.derivatives(power * model.base_mw)
        self._slope = stacked([slope * model.base_mw, jnp.ones_like(kinked)])
        self._bend = jnp.maximum(bend, 0) * model.base_mw**2
        self.size = column_sums(jnp.abs(self._slope * x))

    def _limits(self, x: Array) -> dict[str, Array]:
        model, (power, kinked) = self._model, self._model.split(x)
        rows = {"bounds": jnp.where(model.is_pinned, -1, jnp.stack([power - model.high, model.low - power]))}
        if model.costs.lines is not None:
            slopes, levels = model.costs.lines
            rows["lines"] = slopes * model.base_mw * power + levels - kinked
        return rows

    def gradient(self, prices: Array, duals: Array) -> Array:
        (of_limits,) = jax.vjp(self._limits, self._x)[1](self._rows.parts(duals))
        return (self._slope + of_limits).at[: len(self._bend)].add(-prices * self._delivered_more)

    def change(self, step: Array) -> Array:
        return self._rows.joined(jax.jvp(self._limits, (self._x,), (step,))[1])

    def condensed(self, prices: Array, duals: Array, stiffness: Array, damping: ArrayLike, linked: Array) -> Condensed:
        model, stiff, (units, lanes) = self._model, self._rows.parts(stiffness), self._bend.shape
        lines = model.costs.lines and EliminatedLines.of(stiff["lines"], model.costs.lines[0] * model.base_mw)
        diagonal = jnp.where(model.is_pinned, PINNED, stiff["bounds"].sum(0)) + damping + self._bend + linked
        hessian = (diagonal + (lines.bend if lines else 0)) * jnp.eye(units)[..., None]
        if model.convex_loss is not None:
            hessian += 2 * model.base_mw * jnp.maximum(prices, 0) * model.convex_loss
        elif model.loss is not None:
            hessian += 2 * model.base_mw * prices * model.loss.quadratic
        balance = stacked([-self._delivered_more, jnp.full((1, 1), -REGULARISATION)])
        block = jnp.concatenate([stacked([hessian, balance[:units, None]]), balance[None]])

        def reduced(gradient: Array, equalities: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
            on_power, on_kinked = model.split(gradient)

            def whole(solution: Array) -> tuple[Array, Array]:
                power, price = jnp.split(solution, [units])
                return stacked([power, lines.step(on_kinked, power) if lines else on_kinked]), price

            return -stacked([on_power + lines.mean_slope * on_kinked if lines else on_power, equalities]), whole

        return Condensed(block, reduced, is_convex=jnp.ones(lanes, bool))
