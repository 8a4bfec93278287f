"""A dispatch over many periods as a model for the interior point, per unit of `base_mw` and with the lanes last.

A period's variables are the outputs, and for each store what it gives, what it takes and its level. Its equations are
the balance with the losses, and each store's output and change of level. Only ramps and levels link the periods.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdispatch.arrays import Tree, column_sums
from jaxdispatch.models.limits import Loss
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.solvers.interior_point.block_tridiagonal import block_solver
from jaxdispatch.solvers.interior_point.model import PINNED, REGULARISATION, Inequalities, NewtonSystem, flat, stacked
from jaxdispatch.solvers.optimum.unit_costs import EliminatedLines, UnitCosts

_LEAST_SLACKS = {"bounds": 0.3, "ramps": 0.3, "turns": 0.3, "lines": 0.0}
_SAME = 1e-10  # limits that are closer pin their variable


class Variables(NamedTuple):
    """Each is [periods, units or stores, lanes]."""

    power: Array
    discharge: Array
    charge: Array
    level: Array  # above the initial one, scaled so that an output of 1 moves it by about 1
    kinked: Array  # or none: the highest of a unit's lines


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dispatch:
    """Each shape is followed by the lanes."""

    demand: Array  # [periods]
    low: Array  # [periods, variables from `power` to `level`]
    high: Array
    ramps: Ramps  # [periods - 1, units]
    loss: Loss | None
    convex_loss: Array | None  # [units, units]: in Newton's system it stands in for the losses' matrix
    store_of: Array  # [stores, units]: 1 at each store's place
    drain: Array  # [stores]: of the level by a discharge of 1. A charge of 1 raises it by the inverse
    waste_price: Array  # [1]: of the energy that a store loses
    costs: UnitCosts  # with an axis of periods first, on which one may stand for all
    chords: Array  # [periods, units]: the slopes that stand in for what is concave
    base_mw: Array
    start: Array
    gap: ClassVar[float] = 5e-9  # so that the ends of a convex front have all their printed digits

    @property
    def tolerance(self) -> Array:
        return jnp.full(1, 1e-10 * len(self.demand) ** 0.5)

    @property
    def lane_floats(self) -> int:
        return 8 * len(self.demand) * (self.low.shape[1] + 2 * len(self.drain) + 1) ** 2

    @property
    def is_pinned(self) -> Array:
        return self.high - self.low < _SAME

    def at(self, x: Array) -> "_Linearised":
        return _Linearised(self, x)

    def by_period(self, x: Array) -> Array:
        return x.reshape(len(self.demand), -1, x.shape[-1])

    def split(self, by_period: Array) -> Variables:
        stores, units, _ = self.store_of.shape
        return Variables(*jnp.split(by_period, units + stores * np.arange(4), 1))

    def pinning(self, x: Array) -> Array:
        bounded, kinked = jnp.split(self.by_period(x), [self.low.shape[1]], 1)
        return PINNED * flat(stacked([jnp.where(self.is_pinned, bounded - (self.low + self.high) / 2, 0), 0 * kinked]))

    def of_stores(self, power: Array) -> Array:
        return (self.store_of * power[:, None]).sum(2)


def each_period(function: Callable[[UnitCosts, Array], Tree], costs: UnitCosts, power: Array) -> Tree:
    if len(costs.linear) > 1:
        return jax.vmap(function)(costs, power)
    return jax.vmap(partial(function, jax.tree.map(itemgetter(0), costs)))(power)


def _after(values: Array) -> Array:
    """With the periods moved one on, and zeros in the first."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


class _Linearised:
    """The equations and inequalities are at most quadratic, so JAX's own derivatives serve."""

    def __init__(self, model: Dispatch, x: Array) -> None:
        self._model, self._x, parts = model, x, model.split(model.by_period(x))
        self._most = model.split(model.high)
        self._shares = [jnp.where(most > _SAME, 1 / jnp.maximum(most, _SAME), 0) for most in self._most[1:3]]
        self._rows = Inequalities(self._limits(x), _LEAST_SLACKS)
        self.equalities, self.inequalities = self._equations(x), self._rows.values
        self.least_slacks = self._rows.least_slacks
        slope, bend = each_period(UnitCosts.derivatives, model.costs, parts.power * model.base_mw)
        slope, self._bend = (slope + model.chords) * model.base_mw, jnp.maximum(bend, 0) * model.base_mw**2
        no_slope = jnp.zeros_like(parts.level)
        wasted = no_slope + model.waste_price * (model.drain - 1 / model.drain)
        self._slope = flat(stacked([slope, wasted, no_slope, no_slope, jnp.ones_like(parts.kinked)]))
        self.size = column_sums(jnp.abs(self._slope * x))

    def _lost_share(self, power: Array, times: int = 1) -> Array | float:
        """Of each output. With `times` 2, that of one more unit of it."""
        if (loss := self._model.loss) is None:
            return 0.0
        return times * jnp.einsum("ijl,tjl->til", loss.quadratic, power, precision="highest") + loss.linear

    def _equations(self, x: Array) -> Array:
        model = self._model
        power, discharge, charge, level, _ = model.split(model.by_period(x))
        balance = model.demand - (power * (1 - self._lost_share(power))).sum(1)
        drained = discharge * model.drain - charge / model.drain
        return flat(
            stacked([balance[:, None], model.of_stores(power) - discharge + charge, level - _after(level) + drained])
        )

    def _limits(self, x: Array) -> dict[str, Array]:
        model, by_period = self._model, self._model.by_period(x)
        (power, discharge, charge, _, kinked), bounded = model.split(by_period), by_period[:, : model.low.shape[1]]
        rows = {
            "bounds": jnp.where(model.is_pinned, -1, jnp.stack([bounded - model.high, model.low - bounded])),
            "ramps": jnp.stack(model.ramps.excess(jnp.diff(power, axis=0))),
        }
        if len(model.drain):
            rows["turns"] = discharge * self._shares[0] + charge * self._shares[1] - 1
        if model.costs.lines is not None:
            slopes, levels = (part.swapaxes(0, 1) for part in model.costs.lines)
            rows["lines"] = slopes * model.base_mw * power + levels - kinked
        return rows

    def gradient(self, prices: Array, duals: Array) -> Array:
        backward = jax.vjp(lambda x: (self._equations(x), self._limits(x)), self._x)[1]
        return self._slope + backward((prices, self._rows.parts(duals)))[0]

    def change(self, step: Array) -> Array:
        return self._rows.joined(jax.jvp(self._limits, (self._x,), (step,))[1])

    def newton_system(self, prices: Array, duals: Array, stiffness: Array, damping: ArrayLike) -> NewtonSystem:
        model, stiff = self._model, self._rows.parts(stiffness)
        (stores, units, _), bounded = model.store_of.shape, model.low.shape[1]
        lines = model.costs.lines and EliminatedLines.of(
            stiff["lines"], model.costs.lines[0].swapaxes(0, 1) * model.base_mw
        )
        ramps = jnp.pad(stiff["ramps"].sum(0), ((1, 1), (0, 0), (0, 0)))
        diagonal = jnp.where(model.is_pinned, PINNED, stiff["bounds"].sum(0)) + damping
        diagonal = diagonal.at[:, :units].add(self._bend + ramps[:-1] + ramps[1:] + (lines.bend if lines else 0))
        blocks = self._blocks(diagonal, model.by_period(prices)[:, 0], stiff.get("turns"))
        # A ramp links an output to itself, and a level's equation links it to the level before.
        links = stacked(
            [-ramps[:-1], jnp.zeros((len(diagonal), 4 * stores + 1, 1)), -jnp.ones((len(diagonal), stores, 1))]
        )
        sources = np.r_[: bounded + 1 + stores, bounded - stores : bounded]
        substitute = block_solver(jnp.moveaxis(blocks, -1, 1), links.mT, sources)

        def solve(gradient: Array, equalities: Array) -> tuple[Array, Array]:
            force, on_kinked = jnp.split(model.by_period(gradient), [bounded], 1)
            force = force.at[:, :units].add(lines.mean_slope * on_kinked) if lines else force
            step, price_step = jnp.split(substitute(-stacked([force, model.by_period(equalities)]).mT).mT, [bounded], 1)
            return flat(stacked([step, lines.step(on_kinked, step[:, :units]) if lines else on_kinked])), flat(
                price_step
            )

        return NewtonSystem(solve, is_convex=jnp.ones(prices.shape[-1], bool))

    def _blocks(self, diagonal: Array, price: Array, turns: Array | None) -> Array:
        """[periods, n, n, lanes], with the variables and then the equations."""
        model, (periods, bounded, lanes) = self._model, diagonal.shape
        (stores, units, _), power = model.store_of.shape, model.split(model.by_period(self._x)).power
        slopes = (
            jnp.zeros((periods, 1 + 2 * stores, bounded, lanes)).at[:, 0, :units].set(self._lost_share(power, 2) - 1)
        )
        hessian = diagonal[:, None] * jnp.eye(bounded)[..., None]
        if model.loss is not None:
            bend = price[:, None, None] * model.loss.quadratic
            if model.convex_loss is not None:
                bend = jnp.maximum(price, 0)[:, None, None] * model.convex_loss
            hessian = hessian.at[:, :units, :units].add(2 * bend)
        if turns is not None:
            discharge, charge, level = np.eye(bounded)[units:].reshape(3, stores, bounded, 1)
            outputs = jnp.pad(model.store_of, ((0, 0), (0, 3 * stores), (0, 0))) - discharge + charge
            drained = discharge * model.drain[:, None] - charge / model.drain[:, None]
            slopes = slopes.at[:, 1 : 1 + stores].set(outputs).at[:, 1 + stores :].set(level + drained)
            row = discharge * self._shares[0][:, :, None] + charge * self._shares[1][:, :, None]
            hessian += jnp.einsum("tsil,tsjl->tijl", turns[:, :, None] * row, row, precision="highest")
        give = jnp.broadcast_to(
            -REGULARISATION * jnp.eye(1 + 2 * stores)[..., None], (periods, 1 + 2 * stores, 1 + 2 * stores, lanes)
        )
        return jnp.concatenate([stacked([hessian, slopes.swapaxes(1, 2)]), stacked([slopes, give])], 1)
