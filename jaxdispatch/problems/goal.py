"""One wanted schedule: the lowest cost + price * emission, among those within a cap on emission.

`memetic` aims its workers at it. Any other algorithm sees one objective, with the cap as a constraint, and its
history follows that objective.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.operators.population import Genes, Population, scored


class Goal(NamedTuple):
    price: Numbers  # []
    cap: Numbers | None = None

    def total(self, objectives: Array) -> Array:
        return objectives[:, 0] + self.price * objectives[:, 1]

    def excess(self, emission: Numbers) -> Numbers:
        """Over a cap that is a little lower than the true one, so that the final scoring cannot tip a schedule over."""
        if self.cap is None:
            return jnp.zeros_like(emission)
        return emission - self.cap + jnp.abs(self.cap) * max(1e-8, 100 * float(jnp.finfo(emission.dtype).eps))

    def best_row(self, members: Population) -> Array:
        """Of the feasible members. If none is within the cap, it is the nearest."""
        excess = jnp.where(members.feasible, jnp.maximum(self.excess(members.objectives[:, 1]), 0), jnp.inf)
        return jnp.argmin(jnp.where(excess == excess.min(), self.total(members.objectives), jnp.inf))

    def price_on(self, front: Array) -> Array:
        """The price under which the goal is the lowest weighted sum of the front's convex hull.

        It is infinite while no point is within the cap.
        """
        cost, excess = front[:, 0] - front[0, 0], self.excess(front[:, 1])
        # Each chord from a point beyond the cap to one within it, and its cost where it meets the cap.
        slope = (cost - cost[:, None]) / jnp.maximum(excess[:, None] - excess, 1e-30)
        at_cap = jnp.where((excess[:, None] > 0) & (excess <= 0), cost + slope * excess, jnp.inf)
        needed = jnp.where((excess > 0).any(), slope.ravel()[at_cap.argmin()], 0)
        return jnp.where((excess <= 0).any(), jnp.maximum(needed, self.price), jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GoalAlone:
    """A problem with its goal as the one objective, and the cap as one more constraint. All else is the problem's."""

    whole: Any
    n_objectives = 1

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def evaluate(self, key: Array, genes: Genes) -> Population:
        goal, (genes, objectives, violations) = self.whole.goal, self.whole.evaluate(key, genes)
        if goal.cap is not None:
            # As a share of the cap, so that it does not drown the misses of the case's own limits.
            over = jnp.maximum(goal.excess(objectives[:, 1:]), 0) / (jnp.abs(goal.cap) + 1e-6)
            violations = jnp.concatenate([violations, over / (1 + over) * 1e-3], 1)
        return scored(genes, goal.total(objectives)[:, None], violations)
