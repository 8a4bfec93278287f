"""SPEA2: Zitzler, Laumanns and Thiele, TIK-Report 103, ETH Zurich (2001)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdispatch.algorithms.generational import Nsga2
from jaxdispatch.operators.ranking import dominates
from jaxdispatch.operators.thinning import squared_distances, thinned
from jaxdispatch.platforms import materialise


@dataclass(frozen=True)
class Spea2(Nsga2):
    """The members are the paper's archive, fittest first. The density is by the nearest neighbour alone."""

    def _survivors(self, key: Array, objectives: Array, violation: Array) -> Array:
        feasible = violation <= 0
        wins = materialise((dominates(objectives) & feasible[:, None] & feasible) | (violation[:, None] < violation))
        strength = wins.sum(1, dtype=jnp.int32)
        weakness = jnp.where(wins, strength[:, None], 0).sum(0, dtype=jnp.int32)
        distances = squared_distances(objectives, feasible)
        stays = thinned(objectives, distances, (weakness == 0) & feasible, self.population)
        return jnp.lexsort((-distances.min(0), weakness, ~stays))[: self.population]
