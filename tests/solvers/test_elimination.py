"""The block elimination beside a dense solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdispatch.platforms import Target
from jaxdispatch.solvers.interior_point.elimination import Elimination, Entries
from jaxdispatch.solvers.interior_point.ordering import Ordering

NODES, SIZE, BATCH = 14, 4, 3


def edges_of(shape, rng):
    node = np.arange(1, NODES)
    if shape == "dense":
        return np.transpose(np.tril_indices(NODES, -1))
    loops_and_twins = rng.integers(0, NODES, (12 * (shape == "random"), 2))
    return np.r_[np.c_[node, 0 * node if shape == "star" else node - 1], loops_and_twins]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("shape", "platform", "kept"), [("random", "cpu", 3), ("random", "gpu", 2), ("star", "cpu", 0), ("dense", "cpu", 0)]
)
def test_a_quasi_definite_system_is_solved_and_its_inertia_found(shape, platform, kept):
    rng = np.random.default_rng(0)
    edges = np.r_[edges_of(shape, rng), np.c_[:NODES, :NODES]]
    within = np.indices((SIZE, SIZE)).reshape(2, 1, -1)
    rows, columns = (SIZE * edges.T[..., None] + within).reshape(2, -1)
    values, every = rng.normal(size=(len(rows), BATCH)), np.arange(NODES * SIZE)
    diagonal = np.where(every % SIZE < 2, 30.0, -30.0)[:, None]
    dense = np.zeros((len(every), len(every), BATCH))
    np.add.at(dense, (rows, columns), values)
    dense = (dense + dense.swapaxes(0, 1)).T + np.diag(diagonal[:, 0])
    right, elimination = rng.normal(size=(NODES, SIZE, BATCH)), Elimination(Ordering(NODES, edges.tolist(), kept), SIZE)

    def solve(values, right):
        blocks = elimination.assembled([Entries.mirrored(rows, columns, values), Entries(every, every, diagonal)])
        factors = elimination.factors(blocks)
        forward, backward = elimination.solver(factors)
        halfway, positive = forward(right), (factors.reciprocals[:NODES] > 0).sum((0, 1))
        if kept:
            remainder = elimination.remainder(factors, kept * SIZE).T
            last = jnp.linalg.solve(remainder, halfway[-kept:].reshape(-1, BATCH).T[..., None])
            halfway = halfway.at[-kept:].set(last[..., 0].T.reshape(kept, SIZE, BATCH))
            positive += (jnp.linalg.eigvalsh(remainder) > 0).sum(1)
        return backward(halfway), positive

    with Target(platform).tracing():
        solved, positive = jax.jit(solve)(values, right)
    expected = np.linalg.solve(dense, right.reshape(-1, BATCH).T[..., None])[..., 0]
    np.testing.assert_allclose(solved.reshape(-1, BATCH).T, expected, atol=1e-12)
    assert positive.tolist() == (np.linalg.eigvalsh(dense) > 0).sum(1).tolist()
