"""A stable sort by several keys.

On a CPU, XLA sorts one array of integers about five times as fast as anything else, for which it calls a compiled
comparison. So the keys' bits are cut into digits, and each digit is sorted together with the members' places in one
word, from the least significant to the most (a radix sort).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import take_rows
from jaxdispatch.platforms import by_platform

_MOST_DIGITS = 5  # with more, one sort by comparisons is quicker


def order_by(*keys: Array) -> Array:
    """The members' indices, by the first key, then by the second, and so on. NaN goes last, and ties keep their order.

    A key is boolean, floating or a signed integer.
    """
    keys = tuple(lax.stop_gradient(jnp.asarray(key)) for key in keys)
    return by_platform(*keys, cpu=_by_digits, gpu=_by_comparison)


def _by_comparison(*keys: Array) -> Array:
    return lax.sort((*keys, jnp.arange(len(keys[0]), dtype=jnp.int32)), num_keys=len(keys))[-1]


def _by_digits(*keys: Array) -> Array:
    word = jax.dtypes.canonicalize_dtype(jnp.uint64)
    count = len(keys[0])
    place_bits = (count - 1).bit_length()
    width = 8 * word.itemsize - place_bits
    if sum(map(_bits_in, keys)) > _MOST_DIGITS * width:
        return _by_comparison(*keys)
    digits: dict[int, Array] = {}
    position = 0  # of a key's lowest bit, among those of all the keys
    for key in reversed(keys):
        bits = _in_rising_order(key).astype(word)
        for digit in range(position // width, (position + _bits_in(key) - 1) // width + 1):
            shift = position - digit * width
            part = bits << shift if shift >= 0 else bits >> -shift
            digits[digit] = digits.get(digit, 0) | part << place_bits
        position += _bits_in(key)
    place = jnp.arange(count, dtype=jnp.int32)

    def sort_by_digit(order: Array, digit: Array) -> tuple[Array, None]:
        packed = lax.sort(take_rows(digit, order) | place.astype(word))
        return take_rows(order, (packed & ((1 << place_bits) - 1)).astype(jnp.int32)), None

    return lax.scan(sort_by_digit, place, jnp.stack(list(digits.values())))[0]


def _bits_in(key: Array) -> int:
    return 1 if key.dtype == bool else 8 * key.dtype.itemsize


def _in_rising_order(key: Array) -> Array:
    """Unsigned integers that are in the order of the key's values."""
    if key.dtype == bool:
        return key
    unsigned = jnp.dtype(f"uint{_bits_in(key)}")
    sign = unsigned.type(1 << (_bits_in(key) - 1))
    bits = lax.bitcast_convert_type(key, unsigned)
    if not jnp.issubdtype(key.dtype, jnp.floating):
        return bits ^ sign
    return jnp.where(jnp.isnan(key), ~unsigned.type(0), jnp.where(key < 0, ~bits, bits | sign))
