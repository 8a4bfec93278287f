"""IGD, hypervolume and the fuzzy compromise. All minimise, all are jittable, and `mask` marks the rows that count."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdispatch.arrays import floating
from jaxdispatch.operators.pairs import by_columns


def _rows(front: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array]:
    """The front with the rows that do not count set to zero, and which rows count: a NaN never does."""
    front = floating(front)
    if front.ndim != 2:
        raise ValueError(f"a front is [points, objectives], but this has the shape {front.shape}")
    counts = jnp.isfinite(front).all(-1) & (True if mask is None else jnp.asarray(mask))
    return jnp.where(counts[:, None], front, 0), counts


def _range(front: Array, counts: Array) -> tuple[Array, Array]:
    return front.min(0, where=counts[:, None], initial=jnp.inf), front.max(0, where=counts[:, None], initial=-jnp.inf)


def igd(front: ArrayLike, reference: ArrayLike, mask: ArrayLike | None = None, normalise: bool = True) -> Array:
    """Mean distance from each reference point to its nearest point of the front (Ko et al., equation 21).

    `normalise` scales each objective by the range of the reference and the front together, as that study did.
    """
    front, counts = _rows(front, mask)
    reference = jnp.asarray(reference, front.dtype)
    span = jnp.ones(front.shape[1:], front.dtype)
    if normalise:
        low, high = _range(front, counts)
        span = jnp.maximum(high, reference.max(0)) - jnp.minimum(low, reference.min(0))
        span = jnp.where(span > 0, span, 1)

    def to_the_front(points: Array) -> Array:
        return (((points[:, None] - front) / span) ** 2).sum(-1).min(1, where=counts, initial=jnp.inf)

    squared = by_columns(to_the_front, reference, len(front))
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0).mean()


def hypervolume(front: ArrayLike, reference_point: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """The exact volume that the front dominates below the reference point, for up to three objectives."""
    front, counts = _rows(front, mask)
    if front.shape[1] > 3:
        raise ValueError(f"hypervolume is for up to three objectives, not {front.shape[1]}; moocore takes more")
    depth = jnp.where(counts[:, None], jnp.maximum(jnp.asarray(reference_point, front.dtype) - front, 0), 0)
    if front.shape[1] == 1 or not len(front):
        return depth.max(initial=0)
    width, height, *thickness = depth[jnp.argsort(-depth[:, 0])].T
    if not thickness:
        return (width * jnp.diff(lax.cummax(height), prepend=0)).sum()
    levels = jnp.sort(thickness[0])  # between two of them, the same points make up the slice

    def areas(levels: Array) -> Array:
        heights = lax.cummax(jnp.where(thickness[0] >= levels[:, None], height, 0), 1)
        return (width * jnp.diff(heights, prepend=0)).sum(1)

    return (by_columns(areas, levels, len(front)) * jnp.diff(levels, prepend=0)).sum()


def best_compromise(front: ArrayLike, mask: ArrayLike | None = None) -> Array:
    """The index of the point with the largest fuzzy membership (Ko et al., equations 22 and 23)."""
    front, counts = _rows(front, mask)
    low, high = _range(front, counts)
    membership = jnp.where(high > low, (high - front) / jnp.where(high > low, high - low, 1), 1)
    return jnp.argmax(jnp.where(counts, membership.sum(-1), -1))
