"""Survival by reference directions (Deb and Jain 2014, algorithms 2 to 4)."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.arrays import matmul, near_argmin
from jaxdispatch.operators import draws
from jaxdispatch.platforms import materialise

_OFF_AXIS = 1e6  # the weight of all other objectives, in the search for one's extreme


def reference_directions(most: int, n_objectives: int) -> np.ndarray:
    """Das and Dennis's finest even lattice with at most so many points, as unit vectors."""
    parts = 1
    while n_objectives > 1 and math.comb(parts + n_objectives, n_objectives - 1) <= most:
        parts += 1
    slots = parts + n_objectives - 1
    lattice = np.array(
        [np.diff([-1, *bars, slots]) - 1 for bars in itertools.combinations(range(slots), n_objectives - 1)]
    )
    return lattice / np.linalg.norm(lattice, axis=1, keepdims=True)


def extreme_rows(shifted: Array, counted: Array) -> Array:
    """For each objective, the member nearest to its axis. `shifted` has the ideal point taken off, and is scaled."""
    weights = np.where(np.eye(shifted.shape[1]), 1, _OFF_AXIS).astype(np.float32)
    values = (jnp.where(shifted < 1e-3, 0, shifted) * weights[:, None]).max(-1)
    return jnp.where(counted, values, jnp.inf).argmin(1)


def intercepts(corners: Array, fallback: Array, most: Array) -> Array:
    """Where the plane through the `corners` meets the axes; or the `fallback`, where they span no such plane."""
    system = jnp.concatenate([corners, jnp.ones_like(corners[:, :1])], 1)
    for k in range(len(corners)):  # Gauss and Jordan; each corner is large in its own objective
        row = system[k] / system[k, k]
        system = jnp.where(np.arange(len(corners))[:, None] == k, row, system - system[:, [k]] * row)
    found = 1 / system[:, -1]
    return jnp.where((jnp.isfinite(found) & (found > 1e-6 * fallback)).all(), jnp.minimum(found, most), fallback)


def niche_order(key: Array, scaled: Array, rank: Array, directions: np.ndarray) -> Array:
    """Within a front, members with lower values survive: a niche's first before any niche's second, and so on."""
    member_key, niche_key = draws.split(key)
    scaled = jnp.minimum(scaled, 1e9).astype(jnp.float32)
    along = matmul(directions.astype(np.float32), scaled.T)
    away = sum(
        (
            (column - along * part[:, None]) ** 2
            for column, part in zip(scaled.T, directions.T.astype(np.float32), strict=True)
        ),
        jnp.float32(1e-30),
    )
    niche, distance = materialise((near_argmin(away, 0)[0], away.min(0)))
    is_same, is_earlier, is_level = niche[:, None] == niche, rank[:, None] < rank, rank[:, None] == rank
    is_nearest = ~(is_same & (is_earlier | (is_level & (distance[:, None] < distance)))).any(0)
    turn = materialise(draws.uniform(member_key, rank.shape) - is_nearest)
    before = (is_same & (is_earlier | (is_level & (turn[:, None] < turn)))).sum(0, dtype=jnp.int32)
    return before + draws.uniform(niche_key, (len(directions),))[niche]
