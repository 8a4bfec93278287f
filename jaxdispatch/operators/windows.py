"""Variation of on/off matrices [children, units, periods] (Trivedi et al., section III-E).

Each operator acts on a child with the chance `rate`.
"""

import jax.numpy as jnp
from jax import Array

from jaxdispatch.arrays import take_rows
from jaxdispatch.operators import draws
from jaxdispatch.platforms import materialise


def _window(key: Array, children: int, length: int, rate: Array | float = 1.0) -> Array:
    """A run of random width, 1 to `length`, at a random place: boolean [children, length]."""
    width_key, start_key, rate_key = draws.split(key, 3)
    width = 1 + draws.below(width_key, (children, 1), length)
    place = jnp.arange(length, dtype=jnp.int32) - draws.below(start_key, (children, 1), length - width + 1)
    return materialise((place >= 0) & (place < width) & draws.chance(rate_key, (children, 1), rate))


def window_crossover(key: Array, first: Array, second: Array, rate: Array | float) -> Array:
    """The first parent, with a rectangle of hours and units taken from the second."""
    (children, units, periods), (hour_key, unit_key) = first.shape, draws.split(key)
    window = _window(hour_key, children, periods, rate)[:, None] & _window(unit_key, children, units)[..., None]
    return jnp.where(window, second, first)


def swap_window_mutation(key: Array, on: Array, rate: Array | float) -> Array:
    """Two units exchange their states within a window of hours."""
    (children, units, periods), (hour_key, first_key, second_key) = on.shape, draws.split(key, 3)
    first = draws.below(first_key, (children, 1, 1), units)
    second = (first + 1 + draws.below(second_key, (children, 1, 1), max(units - 1, 1))) % units
    on, first, second = materialise((on, first, second))
    rows, offset = on.reshape(-1, periods), units * jnp.arange(children, dtype=jnp.int32)[:, None]
    differ = take_rows(rows, offset + first[..., 0]) ^ take_rows(rows, offset + second[..., 0])
    unit = jnp.arange(units, dtype=jnp.int32)[:, None]
    return on ^ (differ & _window(hour_key, children, periods, rate)[:, None] & ((unit == first) | (unit == second)))


def window_mutation(key: Array, on: Array, rate: Array | float) -> Array:
    """One unit is all on, or all off, within a window of hours."""
    (children, units, periods), (hour_key, unit_key, state_key) = on.shape, draws.split(key, 3)
    unit = jnp.arange(units, dtype=jnp.int32)[:, None] == draws.below(unit_key, (children, 1, 1), units)
    window = _window(hour_key, children, periods, rate)[:, None] & unit
    return materialise(jnp.where(window, draws.chance(state_key, (children, 1, 1), 0.5), on))
