"""Non-dominated sorting: the front to which each member belongs.

With two objectives, the members are sorted by the first. A member is then dominated by an earlier one exactly if that
one differs from it and is no higher in the second, so n members take n log n (Jensen, IEEE Transactions on Evolutionary
Computation 7, 2003). More objectives take time that is quadratic in the members, and memory that is linear.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import floating, take_rows
from jaxdispatch.operators.pairs import are_few, dominates, fit_one_table, in_first_order, is_dominated
from jaxdispatch.operators.sorting import order_by
from jaxdispatch.platforms import by_platform, materialise

_BLOCK = 64  # members that are ranked together, with three objectives or more


def pareto_rank(objectives: Array, feasible: Array, needed: int | None = None) -> Array:
    """The front, from 0, of each feasible member. The infeasible, and all past the first `needed`, get `members`.

    A member with a NaN counts as infeasible. Time is n log n for up to two objectives, and memory is always linear.
    """
    objectives = lax.stop_gradient(floating(objectives))
    feasible = jnp.asarray(feasible, bool) & ~jnp.isnan(objectives).any(-1)
    members, dimensions = objectives.shape
    needed = needed or members
    if are_few(members) or (dimensions > 2 and fit_one_table(members)):
        return _peeled_from_table(objectives, feasible, needed)
    order = order_by(~feasible, *objectives.T)
    counted = jnp.arange(members) < feasible.sum()
    in_order = take_rows(objectives, order)
    is_new = jnp.r_[True, (in_order[1:] != in_order[:-1]).any(-1)]
    if dimensions == 1:
        rank = is_new.cumsum(dtype=jnp.int32) - 1
    elif dimensions == 2:
        rank = by_platform(
            cpu=lambda: _by_binary_search(in_order[:, 1], is_new),
            gpu=lambda: _peeled_by_running_minimum(in_order[:, 1], is_new, counted, needed),
        )
    else:
        rank = _block_by_block(in_order)
    return in_first_order(_first_fronts(jnp.where(counted, rank, members), needed), order)


def is_non_dominated(objectives: Array, feasible: Array) -> Array:
    """Whether each member is feasible, and dominated by no other that is."""
    if are_few(len(objectives)) or objectives.shape[1] > 2:
        return feasible & ~is_dominated(objectives, feasible)
    return pareto_rank(objectives, feasible, 1) == 0


def _first_fronts(rank: Array, needed: int) -> Array:
    """Keep the ranks of as many whole fronts as hold `needed` members."""
    members = len(rank)
    if needed >= members:
        return rank
    sizes = jnp.zeros(members, jnp.int32).at[rank].add(1, mode="drop")
    last = (sizes.cumsum(dtype=jnp.int32) < needed).sum(dtype=jnp.int32)
    return jnp.where(rank <= last, rank, members)


def _peeled_from_table(objectives: Array, feasible: Array, needed: int) -> Array:
    members = len(objectives)
    beaten = dominates(objectives, objectives)

    def peel(now: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, front = now
        left = feasible & (rank == members)
        return jnp.where(left & ~(beaten & left[:, None]).any(0), front, rank), front + 1

    return _peeled(peel, feasible, needed)


def _peeled_by_running_minimum(second: Array, is_new: Array, counted: Array, needed: int) -> Array:
    """A GPU's form for sorted members. A round takes off one front, in a few kernels over all the members."""
    members = len(second)
    place = jnp.arange(members, dtype=jnp.int32)
    first_copy = lax.cummax(jnp.where(is_new, place, 0))

    def peel(now: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, front = now
        left = counted & (rank == members)
        lowest_before = jnp.r_[jnp.inf, lax.cummin(jnp.where(left, second, jnp.inf))[:-1]]
        # The first that is left leads its front even if its second objective is infinite.
        leads = (second < lowest_before) | (place == jnp.argmax(left))
        return jnp.where(left & take_rows(leads, first_copy), front, rank), front + 1

    return _peeled(peel, counted, needed)


def _peeled(peel: Callable[[tuple[Array, Array]], tuple[Array, Array]], counted: Array, needed: int) -> Array:
    """Call `peel` on the ranks so far and the next front's number, until enough members have a rank."""
    members = len(counted)

    def is_unfinished(now: tuple[Array, Array]) -> Array:
        rank, front = now
        return ((rank < members).sum() < jnp.minimum(counted.sum(), needed)) & (front < members)

    return lax.while_loop(is_unfinished, peel, (jnp.full(members, members, jnp.int32), jnp.int32(0)))[0]


@jax.custom_batching.sequential_vmap
def _by_binary_search(second: Array, is_new: Array) -> Array:
    """A CPU's form for sorted members. Each joins the first front whose latest member is higher in the second."""

    def place_one(now: tuple[Array, ...], member: tuple[Array, Array]) -> tuple[tuple[Array, ...], Array]:
        latest, fronts, last_rank, last_value = now
        value, differs = member
        # The member before is entered here. Entered after its own search, it would make XLA copy the array each time.
        latest = lax.dynamic_update_index_in_dim(latest, last_value, last_rank, 0, allow_negative_indices=False)

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            rank, stride = search
            there = lax.dynamic_index_in_dim(latest, rank + stride - 1, 0, False, allow_negative_indices=False)
            return jnp.where(there <= value, rank + stride, rank), stride >> 1

        widest = jnp.int32(1 << 30) >> (lax.clz(fronts) - 1)  # the highest power of two within the fronts so far
        found = lax.while_loop(lambda search: search[1] > 0, halve, (jnp.int32(0), widest))[0]
        rank = jnp.where(differs, found, last_rank)
        return (latest, jnp.maximum(fronts, rank + 1), rank, value), rank

    no_fronts = jnp.full(2 * len(second), jnp.nan, second.dtype)  # no value lies above a NaN
    start: tuple[Array, ...] = no_fronts, jnp.int32(1), jnp.int32(0), no_fronts[0]
    return lax.scan(place_one, start, (second, is_new))[1]


def _block_by_block(objectives: Array) -> Array:
    """For sorted members, of which only earlier ones can dominate: a rank is one above the highest of those that do."""
    members = len(objectives)
    objectives = jnp.pad(objectives, ((0, -members % _BLOCK), (0, 0)), constant_values=jnp.nan)

    def above(is_beaten: Array, rank: Array) -> Array:
        return materialise(jnp.where(is_beaten, rank[:, None] + 1, 0)).max(0)

    def rank_block(number: Array, rank: Array) -> Array:
        own = materialise(lax.dynamic_slice_in_dim(objectives, number * _BLOCK, _BLOCK).T).T
        least = above(dominates(objectives, own), rank)
        within = dominates(own, own)

        def raise_ranks(now: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.maximum(least, above(within, now[0])), now[0]

        found = lax.while_loop(lambda now: (now[0] != now[1]).any(), raise_ranks, (least, least - 1))[0]
        return lax.dynamic_update_slice_in_dim(rank, found, number * _BLOCK, 0)

    unranked = jnp.full(len(objectives), -1, jnp.float32)  # a CPU finds the highest of floats faster than of integers
    return lax.fori_loop(0, len(objectives) // _BLOCK, rank_block, unranked)[:members].astype(jnp.int32)
