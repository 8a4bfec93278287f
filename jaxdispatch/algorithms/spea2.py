"""SPEA2: Zitzler, Laumanns and Thiele, TIK-Report 103, ETH Zurich (2001)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdispatch.algorithms.generational import Nsga2
from jaxdispatch.operators.pairs import are_few, by_columns, dominates
from jaxdispatch.operators.sorting import order_by
from jaxdispatch.operators.thinning import Distances, thinned
from jaxdispatch.platforms import materialise


@dataclass(frozen=True)
class Spea2(Nsga2):
    """The members are the paper's archive, fittest first. The density is by the nearest neighbour alone."""

    def _survivors(self, key: Array, objectives: Array, violation: Array) -> Array:
        feasible = violation <= 0
        scores = objectives, violation

        def wins(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
            """[first's members, second's], by constrained domination."""
            are_feasible = (first[1] <= 0)[:, None] & (second[1] <= 0)
            return materialise((dominates(first[0], second[0]) & are_feasible) | (first[1][:, None] < second[1]))

        strength = by_columns(lambda own: wins(own, scores).sum(1, dtype=jnp.int32), scores, len(violation))
        # A sum of strengths could pass the range of int32 in a large population.
        strength = strength if are_few(len(violation)) else strength.astype(jnp.float32)

        def weakness_of(own: tuple[Array, Array]) -> Array:
            return jnp.where(wins(scores, own), strength[:, None], 0).sum(0, dtype=strength.dtype)

        weakness = by_columns(weakness_of, scores, len(violation))
        distances = Distances(objectives, feasible)
        stays = thinned(distances, (weakness == 0) & feasible, self.population)
        return order_by(~stays, weakness, -distances.to_nearest())[: self.population]
