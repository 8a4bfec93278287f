"""Dense linear solves that are safe in sharded runs.

On a CPU, jaxlib hands a batch of matrices to XLA's thread pool and waits for it from a thread of that pool. With one
device for each core, all threads can wait at once, for ever. So on a CPU a batch goes to LAPACK one matrix at a time.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import matmul
from jaxdispatch.platforms import by_platform


@jax.custom_batching.custom_vmap
def _by_lu(matrices: Array, right: Array) -> Array:
    """For matrices [batch, n, n] and right-hand sides [batch, n, k], however often it is `vmap`ped."""
    return by_platform(
        matrices, right, cpu=lambda *both: lax.map(lambda one: jnp.linalg.solve(*one), both), gpu=jnp.linalg.solve
    )


@_by_lu.def_vmap
def _as_one_batch(size: int, varies: list[bool], matrices: Array, right: Array) -> tuple[Array, bool]:
    if not varies[0]:  # more right-hand sides for the same factorisations
        columns = jnp.moveaxis(right, 0, -1)
        solved = _by_lu(matrices, columns.reshape(*right.shape[1:3], -1))
        return jnp.moveaxis(solved.reshape(columns.shape), -1, 0), True
    right = jnp.broadcast_to(right, (size, *right.shape[-3:]))
    solved = _by_lu(matrices.reshape(-1, *matrices.shape[2:]), right.reshape(-1, *right.shape[2:]))
    return solved.reshape(right.shape), True


def solve(matrices: Array, right: Array) -> Array:
    """Differentiable, for matrices [..., n, n] and right-hand sides [..., n, k]."""

    def by_lu(matrices: Array, right: Array) -> Array:
        return _by_lu(*(part.reshape(-1, *part.shape[-2:]) for part in (matrices, right))).reshape(right.shape)

    return lax.custom_linear_solve(
        lambda x: matmul(matrices, x), right, lambda _, b: by_lu(matrices, b), lambda _, b: by_lu(matrices.mT, b)
    )


def inverse(matrices: Array) -> Array:
    return solve(matrices, jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape))
