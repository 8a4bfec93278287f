"""Weight vectors that are spread evenly over the simplex. NumPy, on the host."""

import itertools
import math

import numpy as np

_MOST_BY_FARTHEST_POINT = 400  # that method's time is quadratic


def subproblem_weights(count: int, n_objectives: int, cosine: bool = False) -> np.ndarray:
    """[count, at least 2]: even weights, or ones that crowd toward the ends (Trivedi et al., equation 15)."""
    if n_objectives <= 2:
        line = np.linspace(0, 1, count)
        weights = np.c_[line, 1 - line]
    elif count <= _MOST_BY_FARTHEST_POINT:
        weights = _by_farthest_point(count, n_objectives)
    else:
        lattice = simplex_lattice(count, n_objectives)[:count]
        further = np.random.default_rng(0).dirichlet(np.ones(n_objectives), count - len(lattice))
        weights = np.r_[lattice[:-1] / lattice[0].sum(), further, lattice[-1:] / lattice[0].sum()]
    return (1 - np.cos(np.pi * weights)) / 2 if cosine else weights


def simplex_lattice(most: int, n_objectives: int) -> np.ndarray:
    """Das and Dennis's finest even lattice with at most so many points, as whole numbers with one sum."""
    parts = 1
    while n_objectives > 1 and math.comb(parts + n_objectives, n_objectives - 1) <= most:
        parts += 1
    slots = parts + n_objectives - 1
    bars = np.array(list(itertools.combinations(range(slots), n_objectives - 1)), int)
    return np.diff(bars, prepend=-1, append=slots) - 1


def _by_farthest_point(count: int, dimensions: int) -> np.ndarray:
    """The corners, then again and again the point farthest from those taken, so that any count works."""
    pool = np.r_[np.eye(dimensions), np.random.default_rng(0).dirichlet(np.full(dimensions, 0.5), 50 * count)]
    taken = []
    distance = np.full(len(pool), np.inf)
    for turn in range(count):
        taken.append(pool[turn if turn < dimensions else np.argmax(distance)])
        distance = np.minimum(distance, np.linalg.norm(pool - taken[-1], axis=1))
    return np.array(taken)
