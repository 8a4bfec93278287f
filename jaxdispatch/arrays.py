"""Small array helpers that models and operators share."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxdispatch.array_types import Numbers
from jaxdispatch.platforms import by_platform, is_hot, materialise

Tree = TypeVar("Tree")
_LONG_AXIS = 2048
_SINE_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10)]


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Every leaf as a JAX array, and the floating ones in `dtype`."""

    def convert(leaf: ArrayLike) -> Array:
        return jnp.asarray(leaf, dtype if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None)

    return jax.tree.map(convert, tree)


def floating(value: ArrayLike) -> Array:
    """The value as an array of its own floating dtype, or of the default one."""
    return jnp.asarray(value, jnp.result_type(jnp.asarray(value), float))


def matmul(left: Numbers, right: Numbers) -> Array:
    """A product at full precision; a GPU's default rounds float32 factors to 10 bits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def map_blocks(function: Callable[[Tree], Any], rows: Tree, most: int) -> Any:
    """`function(rows)`, for at most so many rows at a time. It must give a result for each row, whatever the others."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return function(rows)
    blocks = -(-count // most)
    size = min(-(-count // (8 * blocks)) * 8, most)
    traced_once = jax.jit(lambda block: function(block))

    def of_block(first: Array | int) -> Any:
        return traced_once(jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, size), rows))

    def write_block(number: Array, results: Any) -> Any:
        first = jnp.minimum(number * size, count - size)  # the last block overlaps the one before
        write = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(write, results, of_block(first))

    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), jax.eval_shape(of_block, 0))
    return lax.fori_loop(0, -(-count // size), write_block, empty)


def column_sums(values: Numbers) -> Array:
    """The sum over all axes but the last.

    On a CPU a large sum takes the arithmetic before it into a slower library call; a product with ones does not.
    """
    rows = values.reshape(-1, values.shape[-1])
    return rows.sum(0) if rows.size < 4096 and len(rows) <= 12 else matmul(jnp.ones(len(rows), rows.dtype), rows)


def transposed(matrix: Array) -> Array:
    """`matrix.T`. A CPU is several times quicker at it with the rows in blocks, whose short inner loop it unrolls."""
    rows, columns = matrix.shape
    block = next(size for size in (8, 4, 5, 6, 1) if rows % size == 0)

    def by_blocks(matrix: Array) -> Array:
        return materialise(materialise(matrix).reshape(-1, block, columns).transpose(2, 0, 1).reshape(columns, rows))

    return by_platform(matrix, cpu=by_blocks, gpu=jnp.transpose) if is_hot() and block > 1 else matrix.T


def by_member(figure: Numbers, rank: int = 1) -> Numbers:
    """A figure of this rank with a last axis for a batch. It has one already if each member has its own."""
    return figure if figure.ndim > rank else figure[..., None]


def take_rows(array: Numbers, index: Numbers) -> Array:
    """`array[index]` for an index that is known to be in range, which spares a check for each element."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def set_rows(array: Array, index: Numbers, rows: Array) -> Array:
    """For an index that is known to be in range."""
    return array.at[index].set(rows, mode="promise_in_bounds", wrap_negative_indices=False)


def add_rows(array: Array, index: Numbers, rows: Array) -> Array:
    """`array.at[index].add(rows)` for an index in range.

    A GPU would add the rows of a repeated index in no fixed order, so those of a NumPy index are summed first.
    """

    def scattered(array: Array, rows: Array, index: Numbers = index, unique: bool = False) -> Array:
        return array.at[index].add(rows, mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=unique)

    def gathered(array: Array, rows: Array) -> Array:
        order = np.argsort(index, kind="stable")
        targets, first, counts = np.unique(index[order], return_index=True, return_counts=True)
        turn = np.arange(counts.max())[:, None]
        table = order[np.minimum(first + turn, len(order) - 1)].astype(np.int32)
        is_used = (turn < counts).reshape(*table.shape, *[1] * (rows.ndim - 1))
        return scattered(array, jnp.where(is_used, take_rows(rows, table), 0).sum(0), targets, unique=True)

    if not isinstance(index, np.ndarray) or not len(index):
        return scattered(array, rows)
    return by_platform(array, rows, cpu=scattered, gpu=gathered)


def lookup(table: Numbers, *index: Numbers) -> Array:
    """`table[index]` for broadcasting indices in range, as one flat gather."""
    flat = index[0]
    for size, place in zip(table.shape[1:], index[1:], strict=True):
        flat = flat * size + place
    return take_rows(table.ravel(), flat)


def clip(value: Numbers, low: ArrayLike, high: ArrayLike) -> Array:
    """`jnp.clip` as two selections, a third of the instructions on a CPU. A NaN value stays NaN."""
    value = jnp.where(value < low, low, value)
    return jnp.where(value > high, high, value)


def _sine_series(half_turns: Array) -> Array:
    """sin(pi x) to rounding, for x within a half of zero. It vectorises on a CPU, where float64 `sin` does not."""
    series, square = jnp.zeros_like(half_turns), half_turns * half_turns
    for term in reversed(_SINE_SERIES if half_turns.dtype == jnp.float64 else _SINE_SERIES[:6]):
        series = series * square + term
    return series * half_turns


def abs_sine(angle: Array) -> Array:
    half_turns = angle * (1 / math.pi)
    return _sine_series(jnp.abs(half_turns - lax.round(half_turns, lax.RoundingMethod.TO_NEAREST_EVEN)))


def sine(angle: Array) -> Array:
    half_turns = angle * (1 / math.pi)
    reduced = half_turns - 2 * lax.round(half_turns / 2, lax.RoundingMethod.TO_NEAREST_EVEN)
    return _sine_series(jnp.where(reduced > 0.5, 1 - reduced, jnp.where(reduced < -0.5, -1 - reduced, reduced)))


def places_among(mask: Array, block: int = 20) -> tuple[Array, Array]:
    """How many true entries precede each in its row, and the row's count. Two small products beat `cumsum` on a CPU."""
    rows, size = mask.shape
    if size > _LONG_AXIS:  # the second product would be quadratic
        counts = mask.cumsum(1, dtype=jnp.int32).astype(jnp.float32)
        return counts - 1, counts[:, -1:]
    blocks = jnp.pad(mask.astype(jnp.float32), ((0, 0), (0, -size % block))).reshape(rows, -1, block)
    within = blocks @ np.triu(np.ones((block, block), np.float32))
    across = within[..., -1] @ np.triu(np.ones((blocks.shape[1],) * 2, np.float32))
    return (within + (across - within[..., -1])[..., None]).reshape(rows, -1)[:, :size] - 1, across[:, -1:]


def _word(values: Array, count: int) -> tuple[Array, int]:
    """The bits of each float, and a mask for as many of the low ones as hold a number below `count`."""
    words = lax.bitcast_convert_type(values, jnp.int64 if values.dtype == jnp.float64 else jnp.int32)
    return words, (1 << (count - 1).bit_length()) - 1


def with_tag(values: Array, tags: ArrayLike, count: int) -> Array:
    """Normal floats whose low bits are given over to `tags`, each below `count`.

    A plain minimum then also says where it came from, which `argmin` does unvectorised on a CPU.
    """
    words, mask = _word(values, count)
    return lax.bitcast_convert_type(words & ~mask | tags, values.dtype)


def tag_of(values: Array, count: int) -> Array:
    words, mask = _word(values, count)
    return words & mask


def near_argmin(values: Array, axis: int) -> tuple[Array, Array]:
    """The index of a value that is lowest to about four digits, and whether any value is below infinity."""
    count = values.shape[axis] + 1
    if count > _LONG_AXIS:  # the index would take too many of a float's bits
        values = materialise(values)
        least = values.min(axis, keepdims=True)
        index = jnp.where(values == least, lax.broadcasted_iota(jnp.int32, values.shape, axis), count - 2)
        return index.min(axis), least.squeeze(axis) < jnp.inf
    single = clip(values.astype(jnp.float32), jnp.float32(-1e38), jnp.float32(1e38))
    single = jnp.where(values < jnp.inf, jnp.where(jnp.abs(single) < 1e-37, 1e-37, single), 3e38)
    lowest = with_tag(single, lax.broadcasted_iota(jnp.int32, values.shape, axis), count).min(axis)
    return tag_of(lowest, count), lowest < 2e38


def by_name(tree: object) -> dict[str, Numbers]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def with_figures(tree: Tree, figures: Mapping[str, object]) -> Tree:
    """With these leaves in place of those of the same name."""
    return jax.tree.unflatten(jax.tree.structure(tree), [figures.get(*item) for item in by_name(tree).items()])
