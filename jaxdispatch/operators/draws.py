"""Cheap random draws from a JAX key.

On a CPU, threefry for every gene costs a quarter of a whole child, and each call is a loop to compile.
These draws hash a counter under the key's words instead, by MurmurHash3's finaliser, as SplitMix does.
They are for search, not for statistics or secrets.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdispatch.array_types import Numbers
from jaxdispatch.platforms import materialise


def _mix(x: Array) -> Array:
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _words(key: Array) -> Array:
    return jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key


def bits(key: Array, shape: tuple[int, ...]) -> Array:
    """uint32 words. `key` is a typed or a raw JAX key.

    With raw keys [batch, 2], each place on the shape's last axis draws from its own, whatever the others are.
    """
    words = _words(key)
    per_key = shape if words.ndim == 1 else (*shape[:-1], 1)
    counter = lax.iota(jnp.uint32, math.prod(per_key)).reshape(per_key) * jnp.uint32(0x9E3779B9)
    return _mix((counter + (words[..., -1] + jnp.uint32(0x7F4A7C15))) ^ words[..., 0])


def split(key: Array, count: int = 2) -> list[Array]:
    """A few raw keys. Each is an affine map of the key's words, which XLA may repeat in every consumer at no cost."""
    words = _words(key)
    factors, offsets = np.random.default_rng(count).integers(2**32, size=(2, count, words.shape[-1]), dtype=np.uint32)
    return [words * (factor | 1) + offset for factor, offset in zip(factors, offsets, strict=True)]


def fold(key: Array, number: Numbers) -> Array:
    """A raw key for each value of `number`, with the key's words on a last axis."""
    return _mix(_words(key) + number[..., None].astype(jnp.uint32) * jnp.uint32(0x9E3779B9))


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike = jnp.float32) -> Array:
    """Uniform on (0, 1), with 23 random bits."""
    return ((bits(key, shape) >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def below(key: Array, shape: tuple[int, ...], count: Array | int) -> Array:
    """int32 from 0 up to, but without, `count`, which broadcasts."""
    count = jnp.asarray(count, jnp.int32)
    return jnp.minimum((uniform(key, shape) * count).astype(jnp.int32), count - 1)


def chance(key: Array, shape: tuple[int, ...], probability: Array | float) -> Array:
    return uniform(key, shape) < jnp.asarray(probability, jnp.float32)


def chances_by_gene(key: Array, shape: tuple[int, ...], probability: Array | float) -> Array:
    """As `chance` for [..., genes], at a third of the work: a word for each gene is mixed with one for each row.

    The draws within a row are independent, and so are those of a gene.
    """
    row_key, gene_key = split(key)
    words = bits(row_key, (*shape[:-1], 1)), bits(gene_key, shape[-1:])
    limit = (jnp.clip(jnp.asarray(probability, jnp.float32), 0, 1) * 2**30).astype(jnp.int32)
    of_rows, of_genes, limit = materialise((*words, limit))
    return ((of_rows ^ of_genes) * jnp.uint32(0x85EBCA6B) >> 2).astype(jnp.int32) < limit


def two_distinct(key: Array, size: int, count: int) -> Array:
    """[2, size] numbers below `count`, different at each place unless `count` is 1."""
    first, gap = below(key, (2, size), jnp.array([[count], [max(count - 1, 1)]]))
    return jnp.stack([first, (first + 1 + gap) % count])


def three_distinct(key: Array, size: int, count: Array | int) -> tuple[Array, Array, Array]:
    """Three [size] arrays of numbers below `count`, all different at each place."""
    first, second, third = below(key, (3, size), count - jnp.arange(3, dtype=jnp.int32)[:, None])
    second += second >= first
    third += third >= jnp.minimum(first, second)
    return first, second, third + (third >= jnp.maximum(first, second))
