"""An optimum with derivatives. They come from the conditions that hold there, and never go through the iterations."""

from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.solvers.interior_point.model import Model
from jaxdispatch.solvers.interior_point.queue import Outcome

_DAMPING = 1e-10  # which settles the directions in which the optimum is not unique


class Differentiable(Model, Protocol):
    def pinning(self, x: Array) -> Array:
        """The force that holds each variable whose limits coincide, as Newton's system has it."""


@jax.custom_jvp
def with_derivatives(model: Differentiable, outcome: Outcome) -> Outcome:
    """The model's outcome, whose `x` and `prices` then have derivatives. They are zero where it has not converged."""
    return outcome


@with_derivatives.defjvp
def _tangent(
    primals: tuple[Differentiable, Outcome], tangents: tuple[Differentiable, Outcome]
) -> tuple[Outcome, Outcome]:
    model, outcome = primals[0], with_derivatives(*primals)
    converged, point = outcome.converged, outcome.point
    x, prices = jnp.where(converged, point.x, model.start), jnp.where(converged, point.prices, 0)
    slacks, duals = lax.stop_gradient([jnp.where(converged, part, 1) for part in (point.slacks, point.duals)])

    def conditions(model: Differentiable, unknowns: Array) -> Array:
        """With each product of a slack and its dual held."""
        x, prices = jnp.split(unknowns, [len(point.x)])
        here = model.at(x)
        closer = here.inequalities - lax.stop_gradient(here.inequalities)
        gradient = here.gradient(prices, duals / (1 - closer / slacks)) + model.pinning(x)
        return jnp.where(converged, jnp.concatenate([gradient, here.equalities]), 0)

    def solve(_: object, right: Array) -> Array:
        return jnp.where(converged, -jnp.concatenate(system.solve(*jnp.split(right, [len(x)]))), 0)

    system, unknowns = model.at(x).newton_system(prices, duals, duals / slacks, _DAMPING), jnp.concatenate([x, prices])
    drift = jax.jvp(lambda model: conditions(model, unknowns), primals[:1], tangents[:1])[1]
    change = lax.custom_linear_solve(
        lambda step: jax.jvp(partial(conditions, model), (unknowns,), (step,))[1], -drift, solve, symmetric=True
    )
    x_change, price_change = jnp.split(change, [len(x)])
    unchanged = jax.tree.map(jax.custom_derivatives.zero_from_primal, outcome)
    return outcome, unchanged._replace(point=unchanged.point._replace(x=x_change, prices=price_change))
