"""Survival by reference directions (Deb and Jain 2014, algorithms 2 to 4)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import matmul, near_argmin
from jaxdispatch.operators import draws
from jaxdispatch.operators.pairs import are_few, by_columns, in_first_order
from jaxdispatch.operators.sorting import order_by
from jaxdispatch.operators.weights import simplex_lattice
from jaxdispatch.platforms import materialise

_OFF_AXIS = 1e6  # the weight of all other objectives, in the search for one's extreme


def reference_directions(most: int, n_objectives: int) -> np.ndarray:
    """Das and Dennis's finest even lattice with at most so many points, as unit vectors."""
    lattice = simplex_lattice(most, n_objectives)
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
    axes = directions.astype(np.float32)

    def nearest_direction(own: Array) -> tuple[Array, Array]:
        along = matmul(axes, own.T)
        across = (column - along * part[:, None] for column, part in zip(own.T, axes.T, strict=True))
        away = sum((offset**2 for offset in across), jnp.float32(1e-30))
        return near_argmin(away, 0)[0], away.min(0)

    niche, distance = materialise(by_columns(nearest_direction, scaled, len(axes)))

    def members_before(values: Array) -> Array:
        """Those of each member's niche that are in an earlier front, or in its own with a lower value."""
        if are_few(len(rank)):
            is_before = (rank[:, None] < rank) | ((rank[:, None] == rank) & (values[:, None] < values))
            return ((niche[:, None] == niche) & is_before).sum(0, dtype=jnp.int32)
        order = order_by(niche, rank, values)
        place = jnp.arange(len(order), dtype=jnp.int32)
        first_of_niche = lax.cummax(jnp.where(niche[order] != jnp.roll(niche[order], 1), place, 0))
        return in_first_order(place - first_of_niche, order)

    is_nearest = members_before(distance) == 0
    before = members_before(materialise(draws.uniform(member_key, rank.shape) - is_nearest))
    return before + draws.uniform(niche_key, (len(directions),))[niche]
