"""The cheapest way through a few candidates for each period, by dynamic programming. The batch is the last axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import tag_of, with_tag
from jaxdispatch.platforms import by_platform, materialise, scan

BARRED = 1e30


class _Reached(NamedTuple):
    totals: Array  # [K, batch]: of the cheapest path to each candidate of a period
    candidates: tuple[Array, ...]


def cheapest_path(values: Array, candidates: tuple[Array, ...], allowed: Callable[[tuple, tuple], Numbers]) -> Array:
    """The candidate for each period, [periods, batch], on the path with the lowest sum of `values` [periods, K, batch].

    `candidates` is a tuple of arrays [periods, K, ...]. `allowed(one, following)` says which of a period's candidates
    may follow one of the period before; any may follow itself. The path through all the first candidates is always
    allowed. A path's last choice rides in the low bits of its value.
    """
    count = values.shape[1]
    place = jnp.arange(count, dtype=jnp.int32)[:, None]

    def tagged(totals: Array) -> Array:
        return with_tag(jnp.where(jnp.abs(totals) < 1e-30, 1e-30, totals), place, count)

    def one_by_one(totals: Array, earlier: tuple, following: tuple) -> Array:  # a reduction would not vectorise
        ones = zip(*map(jnp.unstack, earlier), strict=True)
        best = jnp.where(allowed(next(ones), following) | (place == 0), totals[0], BARRED)
        for total, one in zip(jnp.unstack(totals)[1:], ones, strict=True):
            best = jnp.where(allowed(one, following) & (total < best), total, best)
        return best

    def at_once(totals: Array, earlier: tuple, following: tuple) -> Array:
        linked = jax.vmap(allowed, (0, None))(earlier, following) | (place[:, None] + place == 0)
        return jnp.where(linked, totals[:, None], BARRED).min(0)

    def forward(before: _Reached, period: tuple[Array, tuple]) -> tuple[_Reached, Array]:
        values_now, following = materialise(period)
        best = materialise(by_platform(*before, following, cpu=one_by_one, gpu=at_once))
        return _Reached(tagged(best + values_now), following), best

    def backward(choice: Array, best: Array) -> tuple[Array, Array]:
        return tag_of(jnp.take_along_axis(best, choice[None], 0, mode="promise_in_bounds")[0], count), choice

    start = _Reached(jnp.zeros_like(values[0]), tuple(part[0] for part in candidates))
    (totals, _), bests = scan(forward, start, (values, candidates))
    return scan(backward, tag_of(totals.min(0), count), bests, reverse=True)[1]
