"""A semidefinite block for each clique of buses, in per unit.

For any vector u that is linear in the voltages, the matrix u u^H is semidefinite, and is linear in the products
V_i conj(V_j). Voltages are nearly equal, so with u = V the solver would lose its digits. Here u is the first bus's
voltage, and then each bus's scaled difference from its nearest.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxdispatch.proofs.cliques import Clique
from jaxdispatch.proofs.conic_programme import ConicProgramme, times


def difference_scales(impedances: np.ndarray) -> np.ndarray:
    """For differences of voltages: about 1 / sqrt(impedance). They are powers of two, so the rows have no rounding."""
    return 2.0 ** np.round(-np.log2(np.clip(impedances, 1e-4, 1)) / 2)


class _Products:
    """V_i conj(V_j) for any two buses of a clique. Two that no branch joins get new variables."""

    def __init__(
        self,
        programme: ConicProgramme,
        cliques: Sequence[Clique],
        pairs: np.ndarray,
        variables: Sequence[np.ndarray],
        v_max: np.ndarray,
    ) -> None:
        self._buses = len(v_max)
        wanted = np.array([pair for clique in cliques for pair in itertools.combinations(clique.buses, 2)])
        joined, every = self._keys(*pairs.T), np.arange(self._buses)
        added = np.setdiff1d(self._keys(*wanted.T), joined)
        largest = v_max[added // self._buses] * v_max[added % self._buses]
        new_real, new_imaginary = programme.variables(-largest, [largest, largest], limited=False)
        square, real, imaginary = variables
        self._known, order = np.unique(np.r_[self._keys(every, every), joined, added], return_index=True)
        self._real = programme.picked(np.r_[square, real, new_real][order])
        self._imaginary = programme.picked(np.r_[square, imaginary, new_imaginary][order])

    def _keys(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.minimum(one, other).astype(np.int64) * self._buses + np.maximum(one, other)

    def rows(self, one: np.ndarray, other: np.ndarray) -> sparse.csr_array:
        """Complex. A pair's variables are those of its lower bus first, and the other order is the conjugate."""
        places = np.searchsorted(self._known, self._keys(one, other))
        return self._real[places] + times(1j * np.sign(other - one), self._imaginary[places])


def add_blocks(
    programme: ConicProgramme,
    cliques: Sequence[Clique],
    pairs: np.ndarray,
    variables: Sequence[np.ndarray],
    v_max: np.ndarray,
) -> None:
    """`variables` are |V|^2 by bus, and the real and imaginary parts of V_low conj(V_high) for each of `pairs`."""
    products = _Products(programme, cliques, pairs, variables, v_max)
    for size in sorted({len(clique.buses) for clique in cliques}):
        alike = [clique for clique in cliques if len(clique.buses) == size]
        programme.semidefinite(_triangles(products, alike), 2 * size - 1)


def _triangles(products: _Products, cliques: list[Clique]) -> sparse.csr_array:
    """The lower triangles of Re(v v^H), where v is u followed by i u, for cliques of one size.

    That real matrix has each eigenvalue of u u^H twice, so it loses nothing by leaving out the first entry of i u.
    """
    buses, nearest, impedances = map(np.array, zip(*cliques, strict=True))
    size, scales = buses.shape[1], difference_scales(impedances)
    terms = [  # u is the sum of these two: factors, and the buses whose voltages they multiply
        (np.c_[np.ones(len(buses)), scales], buses),
        (np.c_[np.zeros(len(buses)), -scales], np.c_[buses[:, 0], nearest]),
    ]
    entry, turn = np.r_[:size, 1:size], np.r_[np.ones(size), np.full(size - 1, 1j)]
    terms = [(factors[:, entry] * turn, at[:, entry]) for factors, at in terms]
    row, column = np.tril_indices(len(entry))
    parts = [
        times((left[:, row] * right[:, column].conj()).ravel(), products.rows(i[:, row].ravel(), j[:, column].ravel()))
        for (left, i), (right, j) in itertools.product(terms, repeat=2)
    ]
    return sum(parts[1:], parts[0]).real
