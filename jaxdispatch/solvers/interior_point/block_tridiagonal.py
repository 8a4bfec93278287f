"""Newton's system over a horizon: a dense block for each period, linked to the period before.

One sweep eliminates the periods in turn, so the work is linear in the horizon.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import matmul
from jaxdispatch.models.linear_algebra import inverse


def block_solver(blocks: Array, links: Array, sources: np.ndarray) -> Callable[[Array], Array]:
    """For a symmetric system with `blocks` [periods, lanes, n, n] on its diagonal. It solves for [periods, lanes, n].

    Row i of a period has one entry in the period before: `links` [periods, lanes, i], in the column `sources[i]`.
    """

    def eliminate(before: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        block, link = period
        inverted = inverse(block - link[:, :, None] * link[:, None] * before[:, sources][:, :, sources])
        return inverted, inverted

    def times(matrices: Array, vectors: Array) -> Array:
        return matmul(matrices, vectors[..., None])[..., 0]

    def forward(before: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverted, link, right = period
        solved = times(inverted, right - link * before[:, sources])
        return solved, solved

    def backward(pull: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverted, link, solved = period
        step = solved - times(inverted, pull)
        return jnp.zeros_like(step).at[:, sources].add(link * step), step

    def solve(right: Array) -> Array:
        solved = lax.scan(forward, jnp.zeros_like(right[0]), (inverses, links, right))[1]
        return lax.scan(backward, jnp.zeros_like(right[0]), (inverses, links, solved), reverse=True)[1]

    inverses = lax.scan(eliminate, jnp.zeros_like(blocks[0]), (blocks, links))[1]
    return solve
