"""Prohibited zones in one period: hold each unit to a range between them, and cross zones where that cannot balance.

The narrowest zones are crossed, until the ranges beyond them have room for the deficit. A unit's *landing* says where
it has crossed to, and is NaN if it has not. Arrays are [units, batch].
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import clip
from jaxdispatch.models.limits import Ranges
from jaxdispatch.platforms import by_platform, kernel_boundary, most_in_batch, sum_of_rows
from jaxdispatch.problems.repair.balance import Period, accepted_imbalance, deficit_of

_ROOM_FOR_LOSSES = 3  # MW of room sought for each MW of deficit, since a part of it is lost on the way


def within_ranges(ranges: Ranges, period: Period, landing: Array) -> Period:
    """The period with each unit held to the allowed range nearest to its landing, or without one to its start."""
    guide = jnp.where(jnp.isnan(landing), period.start, landing)
    low, high = (clip(end, period.low, period.high) for end in ranges.nearest(guide, period.low, period.high))
    return period._replace(start=clip(period.start, low, high), low=low, high=high)


def across_zones(ranges: Ranges, period: Period, landing: Array) -> tuple[Period, Array]:
    """The period within ranges that can balance it, and the landings that lead to those."""
    period, landing = by_platform(ranges, period, landing, cpu=_land_if_needed, gpu=_land_in_stages)
    return within_ranges(ranges, period, landing), landing


def _room_sought(period: Period, at_start: Array, at_low: Array, at_high: Array) -> Array:
    """From the deficits within the held ranges, the MW to seek beyond them; below them if negative."""
    # Where an incremental loss passes 1, the start can do better than the end of the ranges.
    short, surplus = jnp.minimum(at_start, at_high), -jnp.maximum(at_start, at_low)
    needed = jnp.maximum(jnp.maximum(short, surplus) - accepted_imbalance(period.demand), 0)
    return jnp.where(short > surplus, needed, -needed) * (1 if period.loss is None else _ROOM_FOR_LOSSES)


def _next_range(ranges: Ranges, period: Period, held: Period, rising: Array) -> tuple[Array, Array, Array]:
    """Its near end, the width of the zone before it, and the MW that crossing gains; NaN if there is none."""
    edge = jnp.where(rising, held.high, held.low)
    near, far = ranges.beyond(edge, rising, period.low, period.high)
    return near, jnp.abs(near - edge), jnp.abs(far - edge)


def _is_sooner(width: Array, unit: Numbers, than_width: Array, than_unit: Numbers) -> Array:
    return (width < than_width) | ((width == than_width) & (unit < than_unit))


def _land_if_needed(ranges: Ranges, period: Period, landing: Array) -> tuple[Period, Array]:
    """The choice is quadratic in the units, so a period that needs none goes without."""
    held = within_ranges(ranges, period, landing)
    sought = _room_sought(period, *(deficit_of(held.loss, held.demand, power) for power in held[:3]))

    def choose() -> Array:
        near, width, room = _next_range(ranges, period, held, sought > 0)
        unit = np.arange(len(near))[:, None]
        room_before = jnp.where(_is_sooner(width[:, None], unit[:, None], width, unit), room[:, None], 0).sum(0)
        return jnp.where((room_before < jnp.abs(sought)) & ~jnp.isnan(near), near, landing)

    return period, lax.cond(most_in_batch(jnp.abs(sought) > 0), choose, lambda: landing)


def _land_in_stages(ranges: Ranges, period: Period, landing: Array) -> tuple[Period, Array]:
    """In four kernels. The next ranges of both directions are prepared before the deficits choose one."""
    held, loss, units = within_ranges(ranges, period, landing), period.loss, np.arange(len(landing))
    above, below = (_next_range(ranges, period, held, jnp.array(rising)) for rising in (True, False))
    prepared = kernel_boundary(jnp.stack([*period[:3], *held[:3], *above, *below]))
    window, ends, upwards, downwards = prepared.reshape(4, 3, *landing.shape)

    def deficit(power: Array) -> Array:
        if loss is None:
            return period.demand - sum_of_rows(lambda own: own, power)
        kept = 1 - loss.linear[:, None] - sum_of_rows(jnp.multiply, loss.quadratic[..., None], power)
        return period.demand + loss.constant - sum_of_rows(jnp.multiply, power, kept)

    sought = kernel_boundary(_room_sought(period, *map(deficit, ends)))

    def choose(next_range: Array, sought: Array) -> Array:
        near, width, room = next_range

        def room_if_sooner(other: Numbers, other_width: Array, other_room: Array) -> Array:
            return jnp.where(_is_sooner(other_width, other, width, units[:, None]), other_room, 0)

        room_before = sum_of_rows(room_if_sooner, units, width, room)
        return jnp.where((room_before < sought) & ~jnp.isnan(near), near, landing)

    landing = kernel_boundary(jnp.where(sought > 0, choose(upwards, sought), choose(downwards, -sought)))
    return period._replace(start=window[0], low=window[1], high=window[2]), landing
