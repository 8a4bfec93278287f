"""Dense linear solves that are safe in sharded runs.

On a CPU, jaxlib hands a batch of matrices to XLA's thread pool and waits for it from a thread of that pool. With one
device for each core, all threads can wait at once, for ever. So on a CPU a batch goes to LAPACK one matrix at a time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxdispatch.arrays import matmul
from jaxdispatch.platforms import by_platform


def _one_at_a_time(solve_one: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """For matrices [batch, n, n] and right-hand sides [batch, n, k], however often it is `vmap`ped."""

    @jax.custom_batching.custom_vmap
    def batched(matrices: Array, right: Array) -> Array:
        return by_platform(
            matrices, right, cpu=lambda *both: lax.map(lambda one: solve_one(*one), both), gpu=jax.vmap(solve_one)
        )

    @batched.def_vmap
    def rule(size: int, varies: list[bool], matrices: Array, right: Array) -> tuple[Array, bool]:
        if not varies[0]:  # more right-hand sides for the same factorisations
            columns = jnp.moveaxis(right, 0, -1)
            solved = batched(matrices, columns.reshape(*right.shape[1:3], -1))
            return jnp.moveaxis(solved.reshape(columns.shape), -1, 0), True
        right = jnp.broadcast_to(right, (size, *right.shape[-3:]))
        solved = batched(matrices.reshape(-1, *matrices.shape[2:]), right.reshape(-1, *right.shape[2:]))
        return solved.reshape(right.shape), True

    return batched


_by_lu = _one_at_a_time(jnp.linalg.solve)
_by_cholesky = _one_at_a_time(
    lambda matrix, right: cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), right)
)


def solve(matrices: Array, right: Array) -> Array:
    """Differentiable, for matrices [..., n, n] and right-hand sides [..., n, k]."""

    def by_lu(matrices: Array, right: Array) -> Array:
        return _by_lu(*(part.reshape(-1, *part.shape[-2:]) for part in (matrices, right))).reshape(right.shape)

    return lax.custom_linear_solve(
        lambda x: matmul(matrices, x), right, lambda _, b: by_lu(matrices, b), lambda _, b: by_lu(matrices.mT, b)
    )


def inverse(matrices: Array) -> Array:
    return solve(matrices, jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape))


def solve_positive(matrix: Array, right: Array) -> Array:
    """For one positive definite matrix [n, n] and right-hand sides [n] or [n, k]. NaN if it is not definite."""
    return _by_cholesky(matrix[None], right.reshape(1, len(right), -1)).reshape(right.shape)
