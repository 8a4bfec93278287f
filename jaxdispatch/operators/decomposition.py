"""Subproblems: their weights and neighbours, the Tchebycheff function, and batched replacement."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import near_argmin, places_among
from jaxdispatch.operators import draws
from jaxdispatch.platforms import materialise


class Decomposition(NamedTuple):
    weights: Numbers  # [subproblems, objectives]
    nearest: Numbers  # [subproblems, subproblems]: row s lists all subproblems by their distance from s
    closeness: Numbers  # [subproblems, subproblems]: the place of each subproblem in that row


def decompose(count: int, n_objectives: int, cosine: bool = False) -> Decomposition:
    """Even weights, or ones that crowd toward the ends (Trivedi et al., equation 15). NumPy, on the host."""
    line = np.linspace(0, 1, count)
    weights = np.c_[line, 1 - line] if n_objectives <= 2 else _spread_on_simplex(count, n_objectives)
    if cosine:
        weights = (1 - np.cos(np.pi * weights)) / 2
    distance = np.linalg.norm(weights[:, None] - weights, axis=-1)
    nearest = np.argsort(distance.round(12), axis=1, kind="stable").astype(np.int32)
    # A zero weight would let an end of the front drift in the other objective.
    weights = np.maximum(weights, 1e-6) if n_objectives > 1 else np.ones((count, 1))
    return Decomposition(weights, nearest, np.argsort(nearest, axis=1).astype(np.int32))


def _spread_on_simplex(count: int, dimensions: int) -> np.ndarray:
    """The corners, then again and again the point farthest from those taken, so that any count works."""
    pool = np.r_[np.eye(dimensions), np.random.default_rng(0).dirichlet(np.full(dimensions, 0.5), 50 * count)]
    taken, distance = [], np.full(len(pool), np.inf)
    for turn in range(count):
        taken.append(pool[turn if turn < dimensions else np.argmax(distance)])
        distance = np.minimum(distance, np.linalg.norm(pool - taken[-1], axis=1))
    return np.array(taken)


def distances(objectives: Array, ideal: Array, span: Array) -> Array:
    """|objective - ideal| / span, as [objectives, members]. With the ideal taken off, float32 has digits enough."""
    return materialise((jnp.abs(objectives - ideal) / span).astype(jnp.float32).T)


def tchebycheff(distance: Array, weights: Array) -> Array:
    """max of weight * distance over the objectives, which are the first axis of both (Ko et al., equation 15)."""
    return reduce(jnp.maximum, map(jnp.multiply, distance, weights))  # a reduction would not vectorise on a CPU


def replace_capped(key: Array, offers: Array, held: Array, allowed: Array, cap: Array) -> tuple[Array, Array]:
    """Each child names up to `cap` subproblems that it matches or beats; each subproblem takes its best claimant.

    `offers` and `allowed` are [children, subproblems] and `held` is [subproblems]; lower is better.
    Returns, for each subproblem, the child and whether it replaces.
    """
    offers, held = materialise((offers, held))
    beats = allowed & (offers <= held)
    place, count = places_among(beats)
    # Systematic sampling: exactly `cap` claims, each as likely as any other, with no sort for each child.
    cap, count = jnp.minimum(cap, count), jnp.maximum(count, 1)
    first = jnp.floor(draws.uniform(key, count.shape) * count) + 0.5
    stride, first = materialise((cap / count, first / count))
    turn = place * stride + first
    claims = jnp.where(beats & (turn - jnp.floor(turn) < stride), offers, jnp.inf)
    return near_argmin(claims, 0)
