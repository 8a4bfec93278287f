"""The Tchebycheff function of a subproblem, and the replacement of subproblems' members by a batch of children."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxdispatch.arrays import places_among, take_rows
from jaxdispatch.operators import draws
from jaxdispatch.platforms import materialise


def distances(objectives: Array, ideal: Array, span: Array) -> Array:
    """|objective - ideal| / span, as [objectives, members]. With the ideal taken off, float32 has digits enough."""
    return materialise((jnp.abs(objectives - ideal) / span).astype(jnp.float32).T)


def tchebycheff(distance: Iterable[Array], weights: Array) -> Array:
    """max of weight * distance over the objectives, which are the first axis of both (Ko et al., equation 15)."""
    return reduce(jnp.maximum, map(jnp.multiply, distance, weights))  # a reduction would not vectorise on a CPU


def capped_claims(key: Array, offers: Array, held: Array, allowed: Array, cap: Array) -> Array:
    """Each child claims up to `cap` of the subproblems that it matches or beats.

    `offers` are [children, subproblems], and `held` and `allowed` broadcast against them; lower is better.
    Returns the offers, with infinity where there is no claim.
    """
    offers, held = materialise((offers, held))
    beats = allowed & (offers <= held)
    place, count = places_among(beats)
    # Systematic sampling: exactly `cap` claims, each as likely as any other, with no sort for each child.
    cap, count = jnp.minimum(cap, count), jnp.maximum(count, 1)
    first = jnp.floor(draws.uniform(key, count.shape) * count) + 0.5
    stride, first = materialise((cap / count, first / count))
    turn = place * stride + first
    return jnp.where(beats & (turn - jnp.floor(turn) < stride), offers, jnp.inf)


class BestClaims(NamedTuple):
    """For each place in a population, the lowest claim so far, and the child that made it."""

    lowest: Array
    child: Array

    @classmethod
    def none(cls, places: int, dtype: DTypeLike) -> "BestClaims":
        return cls(jnp.full(places, jnp.inf, dtype), jnp.zeros(places, jnp.int32))

    def with_claims(self, claims: Array, places: Array, children: Array) -> "BestClaims":
        """The three broadcast together. No child's number may be below those of the claims so far.

        Of equal claims the last child's wins, so the answer does not depend on the order in which a GPU writes.
        """
        claims = materialise(claims)
        lowest = self.lowest.at[places].min(claims, mode="promise_in_bounds", wrap_negative_indices=False)
        child = materialise(jnp.where(claims == take_rows(lowest, places), children, 0))
        return BestClaims(
            lowest, self.child.at[places].max(child, mode="promise_in_bounds", wrap_negative_indices=False)
        )
