"""A sparse model with a linear term added to its objective, and a few linear constraints on all of its variables.

Each constraint may be exceeded at a high price, so that it cannot leave the model without a solution.
Newton's system takes them by Woodbury's identity, at one more substitution for each.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdispatch.arrays import column_sums
from jaxdispatch.models.linear_algebra import inverse
from jaxdispatch.solvers.interior_point.model import Model, NewtonSystem

_PRICE_OF_EXCESS, _FIRST_EXCESS = 1e3, 1e-2  # a higher price holds harder constraints, and takes more iterations


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithDenseTerms:
    """Its variables are the sparse model's, and then each constraint's excess."""

    sparse: Model
    slope: Array  # [variables, lanes]
    rows: Array  # [constraints, variables, lanes], each of length 1
    levels: Array  # [constraints, lanes]: rows . x + levels <= 0

    @property
    def start(self) -> Array:
        excess = jnp.maximum(self.along_rows(self.sparse.start) + self.levels, 0) + _FIRST_EXCESS
        return jnp.concatenate([jnp.broadcast_to(self.sparse.start, self.slope.shape), excess])

    @property
    def tolerance(self) -> Array:
        return self.sparse.tolerance

    @property
    def gap(self) -> float:
        return self.sparse.gap

    @property
    def lane_floats(self) -> int:
        return self.sparse.lane_floats + 4 * math.prod(self.rows.shape[:2])

    @property
    def cpu_lanes(self) -> int:
        return self.sparse.cpu_lanes

    def at(self, x: Array) -> "_Linearised":
        return _Linearised(self, x)

    def along_rows(self, x: Array) -> Array:
        return (self.rows * x).sum(1)


def _combined(vectors: Array, factors: Array) -> Array:
    return (vectors * factors[:, None]).sum(0)


class _Linearised:
    def __init__(self, model: WithDenseTerms, x: Array) -> None:
        x, excess = jnp.split(x, [len(model.slope)])
        self._model, self._sparse = model, model.sparse.at(x)
        self._cuts = [len(self._sparse.inequalities), len(self._sparse.inequalities) + len(excess)]
        self.equalities = self._sparse.equalities
        own = model.along_rows(x) + model.levels - excess, -excess
        self.inequalities = jnp.concatenate([self._sparse.inequalities, *own])
        self.least_slacks = jnp.pad(self._sparse.least_slacks, ((0, 2 * len(excess)), (0, 0)))
        self.size = self._sparse.size + column_sums(jnp.abs(model.slope * x)) + _PRICE_OF_EXCESS * excess.sum(0)

    def gradient(self, prices: Array, duals: Array) -> Array:
        duals, of_rows, of_excess = jnp.split(duals, self._cuts)
        gradient = self._sparse.gradient(prices, duals) + self._model.slope + _combined(self._model.rows, of_rows)
        return jnp.concatenate([gradient, _PRICE_OF_EXCESS - of_rows - of_excess])

    def change(self, step: Array) -> Array:
        step, excess = jnp.split(step, [len(self._model.slope)])
        return jnp.concatenate([self._sparse.change(step), self._model.along_rows(step) - excess, -excess])

    def newton_system(self, prices: Array, duals: Array, stiffness: Array, damping: ArrayLike) -> NewtonSystem:
        model, (stiffness, of_rows, of_excess) = self._model, jnp.split(stiffness, self._cuts)
        system = self._sparse.newton_system(prices, duals[: len(stiffness)], stiffness, damping)
        if not len(model.rows):
            return system
        x_answers, price_answers = lax.map(lambda row: system.solve(row, jnp.zeros_like(prices)), model.rows)
        give = jnp.eye(len(of_rows))[..., None] * (1 / of_rows + 1 / of_excess)
        coupling = inverse((give - jnp.einsum("ivl,jvl->ijl", model.rows, x_answers, precision="highest")).T).T
        together = of_rows + of_excess

        def solve(gradient: Array, equalities: Array) -> tuple[Array, Array]:
            gradient, on_excess = jnp.split(gradient, [len(model.slope)])
            step, prices = system.solve(gradient + _combined(model.rows, of_rows * on_excess / together), equalities)
            forces = (coupling * model.along_rows(step)).sum(1)
            step, prices = step + _combined(x_answers, forces), prices + _combined(price_answers, forces)
            return jnp.concatenate([step, (of_rows * model.along_rows(step) - on_excess) / together]), prices

        return NewtonSystem(solve, system.is_convex)
