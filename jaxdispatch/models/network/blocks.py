"""Sparse matrices over a network that is cut into domains: their product, and block Gaussian elimination.

A vector is [2 * buses, columns]: a first quantity for every bus, then a second. A domain's block has the two side by
side, for the buses inside and then for those of its border. `xp` is numpy or jax.numpy.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import matmul, take_rows
from jaxdispatch.models.network.domains import Cut
from jaxdispatch.platforms import by_platform


class Layout(NamedTuple):
    """Indices of rows. A slot that pads a domain reads any row, and its entries are zero."""

    inside: Numbers  # [domains, inside rows]: of a vector
    border: Numbers  # [domains, border rows]: of the separator's part
    separator: Numbers  # [separator rows]: of a vector
    used: Numbers  # [domains, inside rows]: false for padding
    shares: Numbers  # [most, separator rows]: of all the borders' rows together, or one past them
    place: Numbers  # [2 * buses]: of all the inside rows and then the separator's

    def local_rows(self, xp: ModuleType) -> Numbers:
        """The rows of a vector that each domain's block reads."""
        return xp.concatenate([self.inside, _take(xp, self.separator, self.border)], 1)


class Blocks(NamedTuple):
    """A matrix as the sum of these parts. A network that is not cut has the core alone."""

    core: Numbers  # [separator rows, separator rows]
    local: Any = None  # [domains, inside + border rows, inside + border rows]


class Factors(NamedTuple):
    """A matrix whose domains are eliminated. A domain's block is [[A, B], [C, D]], with A for the inside."""

    core: Any  # the Schur complement, or its inverse
    inward: Any = None  # [[inv(A)], [-C inv(A)]]
    outward: Any = None  # inv(A) B


def layout_of(cut: Cut, buses: int) -> Layout | None:
    if not len(cut.inside):
        return None

    def side_by_side(places: np.ndarray, count: int) -> np.ndarray:
        return np.stack([places, places + count], -1).reshape(len(places), -1)

    size = len(cut.separator)
    used, on_border = (np.repeat(part < buses, 2, 1) for part in (cut.inside, cut.border))
    inside = side_by_side(cut.inside, buses) * used
    border = side_by_side(np.searchsorted(cut.separator, cut.border), size) * on_border
    separator = np.r_[cut.separator, cut.separator + buses]
    sharing: list[list[int]] = [[] for _ in separator]
    for slot in np.flatnonzero(on_border):
        sharing[border.flat[slot]].append(slot)
    most = max(map(len, sharing))
    shares = np.array([slots + [border.size] * (most - len(slots)) for slots in sharing]).T
    place = np.zeros(2 * buses, int)
    place[inside[used]], place[separator] = np.flatnonzero(used), inside.size + np.arange(2 * size)
    inside, border, separator, shares, place = (x.astype(np.int32) for x in (inside, border, separator, shares, place))
    return Layout(inside, border, separator, used, shares, place)


def _take(xp: ModuleType, array: Numbers, index: Numbers) -> Numbers:
    return array[index] if xp is np else take_rows(array, index)


def times(xp: ModuleType, left: Numbers, right: Numbers) -> Numbers:
    return left @ right if xp is np else matmul(left, right)


def _over_borders(xp: ModuleType, layout: Layout, rows: Numbers) -> Numbers:
    """Rows [domains, border rows, columns] summed into the separator's. A scatter would add in no fixed order."""
    flat = rows.reshape(-1, rows.shape[-1])
    shares = _take(xp, xp.concatenate([flat, xp.zeros_like(flat[:1])]), layout.shares)
    return sum(shares[1:], shares[0]) if len(shares) <= 16 else shares.sum(0)


def _joined(xp: ModuleType, layout: Layout, inside: Numbers, separator: Numbers) -> Numbers:
    return _take(xp, xp.concatenate([inside.reshape(-1, inside.shape[-1]), separator]), layout.place)


def product(xp: ModuleType, layout: Layout | None, matrix: Blocks, vector: Numbers) -> Numbers:
    if layout is None:
        return times(xp, matrix.core, vector)
    local, inside = times(xp, matrix.local, _take(xp, vector, layout.local_rows(xp))), layout.inside.shape[1]
    core = times(xp, matrix.core, _take(xp, vector, layout.separator))
    return _joined(xp, layout, local[:, :inside], core + _over_borders(xp, layout, local[:, inside:]))


def eliminated(xp: ModuleType, layout: Layout | None, matrix: Blocks, invert: Callable) -> Factors:
    """`invert` takes a batch of small matrices."""
    if layout is None:
        return Factors(matrix.core)
    size, local = layout.inside.shape[1], matrix.local
    inverse = invert(local[:, :size, :size])
    outward = times(xp, inverse, local[:, :size, size:])
    left = local[:, size:, size:] - times(xp, local[:, size:, :size], outward)
    inward = xp.concatenate([inverse, -times(xp, local[:, size:, :size], inverse)], 1)
    return Factors(_added_at_borders(xp, layout, matrix.core, left), inward, outward)


def _added_at_borders(xp: ModuleType, layout: Layout, core: Any, blocks: Numbers) -> Numbers:
    """A GPU's scatter would add in no fixed order, so there a product spreads each block over the core's columns."""
    places = layout.border[:, :, None], layout.border[:, None]
    if xp is np:
        np.add.at(core := core.copy(), places, blocks)
        return core

    def spread() -> Numbers:
        columns = (layout.border[..., None] == xp.arange(len(core))).astype(blocks.dtype)
        return core + _over_borders(xp, layout, times(xp, blocks, columns))

    return by_platform(cpu=lambda: core.at[places].add(blocks), gpu=spread)


def substituted(
    xp: ModuleType, layout: Layout | None, factors: Factors, solve_core: Callable, right: Numbers
) -> Numbers:
    """The solution for the right-hand sides `right`, given `solve_core(factors.core, rows)`."""
    if layout is None:
        return solve_core(factors.core, right)
    local, size = times(xp, factors.inward, _take(xp, right, layout.inside)), layout.inside.shape[1]
    core = solve_core(factors.core, _take(xp, right, layout.separator) + _over_borders(xp, layout, local[:, size:]))
    return _joined(xp, layout, local[:, :size] - times(xp, factors.outward, _take(xp, core, layout.border)), core)
