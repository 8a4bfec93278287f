"""Which subproblems of a MOEA/D are near to each other, and with which of them a child is compared.

In a small population every child is compared with every subproblem, in one table that is then masked. In a large one
it meets only the neighbours of its own subproblem, so that its cost does not depend on the population.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import lookup, map_blocks, near_argmin, take_rows
from jaxdispatch.operators import draws
from jaxdispatch.operators.decomposition import BestClaims, capped_claims, tchebycheff
from jaxdispatch.operators.population import merit, take
from jaxdispatch.operators.weights import subproblem_weights
from jaxdispatch.platforms import by_platform, materialise

_SHORTLIST = 32  # evenly spread subproblems, whose best members stand for a whole large population
_GROUP = 128
_GROUPS_AT_ONCE = 32
_CACHED_CLAIMS = 40_000


class Offers(NamedTuple):
    """What a batch of children offers to the subproblems. Each has a row for a child."""

    target: Array  # its own subproblem
    size: Array  # [children, 1]: it may replace among so many of those nearest to that
    distance: Array  # [children, objectives]: from the ideal point, scaled
    violation: Array

    def merits(self, weights: Array) -> Array:
        """[children, subproblems], under weights [objectives, children or none, subproblems]."""
        return merit(tchebycheff(self.distance.T[..., None], weights), self.violation[:, None])


class Neighbourhoods(Protocol):
    """A pytree. `target` is each child's subproblem, and a `size` counts the subproblems nearest to it."""

    @property
    def weights(self) -> Numbers:
        """[objectives, subproblems], in float32."""

    def nearest(self, target: Array, place: Array) -> Array:
        """The subproblem at this place in the order of distance from the target, which is itself at place 0."""

    def best_members(self, key: Array, target: Array, size: Array | int, distance: Array, violation: Array) -> Array:
        """For each child, the member that is best under its target's weights, other than the target's own."""

    def replacements(self, key: Array, offers: Offers, held: Array, cap: Array) -> tuple[Array, Array]:
        """For each subproblem, its best child and whether that replaces. A child claims at most `cap`."""

    def children_of_each(self, target: Array) -> Array: ...


def neighbourhoods_of(count: int, n_objectives: int, cosine: bool, compared: int | None) -> Neighbourhoods:
    """`compared` is the number of subproblems that a child meets; None stands for all."""
    points = subproblem_weights(count, n_objectives, cosine)
    # A zero weight would let an end of the front drift in the other objective.
    weights = (np.maximum(points, 1e-6) if n_objectives > 1 else np.ones((count, 1))).T.astype(np.float32)
    if compared is None:
        distance = np.linalg.norm(points[:, None] - points, axis=-1)
        order = np.argsort(distance.round(12), axis=1, kind="stable").astype(np.int32)
        return _AllPairs(weights, order, np.argsort(order, axis=1).astype(np.int32))
    if n_objectives <= 2:
        return _NearestOnly(weights, None, compared)
    from scipy.spatial import KDTree

    return _NearestOnly(weights, KDTree(points).query(points, compared)[1].astype(np.int32), compared)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AllPairs:
    weights: Numbers
    order: Numbers  # [subproblems, subproblems]: row s lists all subproblems by their distance from s
    place: Numbers  # [subproblems, subproblems]: the place of each subproblem in that row

    def nearest(self, target: Array, place: Array) -> Array:
        return jnp.asarray(self.order)[target, place]

    def best_members(self, key: Array, target: Array, size: Array | int, distance: Array, violation: Array) -> Array:
        place = self._places_from(target)
        merits = merit(tchebycheff(distance, weights_of(self, target)[..., None]), violation)
        return near_argmin(jnp.where((place > 0) & (place < size), merits, jnp.inf), 1)[0]

    def replacements(self, key: Array, offers: Offers, held: Array, cap: Array) -> tuple[Array, Array]:
        allowed = self._places_from(offers.target) < offers.size
        return near_argmin(capped_claims(key, offers.merits(jnp.asarray(self.weights)), held, allowed, cap), 0)

    def children_of_each(self, target: Array) -> Array:
        return (self._places_from(target) == 0).sum(0, dtype=jnp.int32)

    def _places_from(self, target: Array) -> Array:
        return materialise(take_rows(self.place, target))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _NearestOnly:
    weights: Numbers
    order: Numbers | None  # [subproblems, compared]; None where the weights lie in order along a line
    compared: int = field(metadata={"static": True})

    def nearest(self, target: Array, place: Array) -> Array:
        count = self.weights.shape[1]
        if self.order is not None:  # beyond the table, the places go round the population in no order of distance
            listed = lookup(self.order, target, jnp.minimum(place, self.compared - 1))
            return jnp.where(place < self.compared, listed, (target + place) % count)
        # The places go to either side in turn, until one side has no more.
        either_side = target + jnp.where(place & 1 == 1, -((place + 1) >> 1), place >> 1)
        one_side = jnp.where(2 * target < count, place, count - 1 - place)
        return jnp.where(place <= 2 * jnp.minimum(target, count - 1 - target), either_side, one_side)

    def best_members(self, key: Array, target: Array, size: Array | int, distance: Array, violation: Array) -> Array:
        """Where the whole population may give it, the best is sought among the neighbours and a shortlist."""
        count = self.weights.shape[1]
        is_whole = jnp.broadcast_to(size >= count, (len(target), 1))
        near, allowed = self._met(key, target, jnp.where(is_whole, self.compared, size))
        own_weights = weights_of(self, target)[..., None]

        def best_of(members: Array, allowed: Array) -> tuple[Array, Array]:
            merits = merit(tchebycheff(_columns(distance, members), own_weights), take_rows(violation, members))
            merits = materialise(jnp.where(allowed & (members != target[:, None]), merits, jnp.inf))
            column = near_argmin(merits, 1)[0][:, None]
            members = jnp.broadcast_to(members, merits.shape)
            return jnp.take_along_axis(members, column, 1)[:, 0], jnp.take_along_axis(merits, column, 1)[:, 0]

        neighbour, neighbours_merit = best_of(near, allowed)
        listed, listed_merit = best_of(self._shortlist(distance, violation), is_whole)
        return jnp.where(listed_merit < neighbours_merit, listed, neighbour)

    def replacements(self, key: Array, offers: Offers, held: Array, cap: Array) -> tuple[Array, Array]:
        children = len(offers.target)
        held = materialise(held)

        def in_blocks(blocks: int) -> BestClaims:
            size = -(-children // blocks)

            def with_block(number: Array, best: BestClaims) -> BestClaims:
                sample_key, claim_key = draws.split(draws.fold(key, number))
                rows = number.astype(jnp.int32) * size + jnp.arange(size, dtype=jnp.int32)
                own = materialise(take(offers, jnp.minimum(rows, children - 1)))
                met, allowed = self._met(sample_key, own.target, own.size)
                merits = own.merits(materialise(_columns(self.weights, met)))
                claims = capped_claims(
                    claim_key, merits, take_rows(held, met), allowed & (rows[:, None] < children), cap
                )
                return best.with_claims(claims, met, jnp.minimum(rows, children - 1)[:, None])

            return lax.fori_loop(jnp.int32(0), blocks, with_block, BestClaims.none(len(held), held.dtype))

        cached = -(-children * self.compared // _CACHED_CLAIMS)
        best = by_platform(cpu=lambda: in_blocks(min(cached, children)), gpu=lambda: in_blocks(1))
        return best.child, best.lowest < jnp.inf

    def children_of_each(self, target: Array) -> Array:
        return jnp.zeros(self.weights.shape[1], jnp.int32).at[target].add(1, mode="promise_in_bounds")

    def _shortlist(self, distance: Array, violation: Array) -> Array:
        """The best member for each of a few subproblems: first within each group of members, then among those."""
        count = len(violation)
        weights = jnp.asarray(self.weights[:, np.linspace(0, count - 1, _SHORTLIST).astype(int), None])
        groups = -(-count // _GROUP)
        filled = (jnp.pad(row, (0, groups * _GROUP - count), "edge") for row in (*distance, violation))
        grouped = materialise([row.reshape(groups, 1, _GROUP) for row in filled])

        def best_in_groups(rows: list[Array]) -> Array:
            return near_argmin(merit(tchebycheff(rows[:-1], weights), rows[-1]), 2)[0]

        within = map_blocks(best_in_groups, grouped, _GROUPS_AT_ONCE)
        finalists = materialise(jnp.minimum(within + _GROUP * jnp.arange(groups)[:, None], count - 1).T)
        merits = merit(tchebycheff(_columns(distance, finalists), weights), take_rows(violation, finalists))
        return materialise(jnp.take_along_axis(finalists, near_argmin(merits, 1)[0][:, None], 1)[:, 0])

    def _met(self, key: Array, target: Array, size: Array) -> tuple[Array, Array]:
        """[children, compared]: subproblems, and whether each counts. Of more than that, an even sample is drawn."""
        column = jnp.arange(self.compared, dtype=jnp.int32)
        offset = materialise(draws.uniform(key, (len(target), 1)))
        sampled = ((column + offset) * (size / self.compared).astype(jnp.float32)).astype(jnp.int32)
        place = jnp.where(size > self.compared, jnp.minimum(sampled, size - 1), column)
        return materialise(self.nearest(target[:, None], place)), column < size


def weights_of(neighbourhoods: Neighbourhoods, target: Array) -> Array:
    """[objectives, children]."""
    return materialise(take_rows(neighbourhoods.weights.T, target).T)


def _columns(rows: Numbers, index: Array) -> Array:
    """`rows[:, index]`, as one flat gather for each row."""
    return jnp.stack([take_rows(row, index) for row in rows])
