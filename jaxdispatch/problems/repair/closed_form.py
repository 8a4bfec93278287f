"""The shift that balances a period, with no loop: how a GPU finds it.

Go a distance t up or down, and unit i gives `share_i * min(t, end_i)` more or less. Between one unit's end and the
next, the supply net of losses is a quadratic in t. All these stretches are solved at once, and the first root is the
answer. The work is quadratic in the units. Arrays are [batch, direction, units].
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.arrays import clip
from jaxdispatch.models.limits import Loss
from jaxdispatch.platforms import filled_to_warps, kernel_boundary, reduce_together

_SIGN: Any = np.array([[1], [-1]], np.int8)  # up, down
_FAR = 1e30  # a distance at which every unit is at its limit


class _Supply(NamedTuple):
    """A unit's part in the net supply, times the direction's sign, at the distance t.

    Up to its end that is `start + rate t - bend t^2`. From there it falls by `drag` for each MW of distance, since the
    units that go on add to its losses.
    """

    start: Array
    rate: Array
    bend: Array
    drag: Array
    end: Array


def _supply(loss: Loss | None, share: Array, start: Array, end: Array) -> _Supply:
    if loss is None:
        return _Supply(_SIGN * start, jnp.broadcast_to(share, end.shape), jnp.zeros_like(end), jnp.zeros_like(end), end)
    quadratic, kept = filled_to_warps(filled_to_warps(loss.quadratic).T), 1 - filled_to_warps(loss.linear)
    # The loss that two units' changes cause together is booked to the one that ends first, and halved in a tie.
    joint, knot, other = quadratic * share * share[:, None], end[..., None], end[:, :, None]
    order = jnp.sign(other - knot)
    coupling, bend, drag = reduce_together(
        sums=[quadratic * start[:, :, None], joint * (1 + order), 2 * joint * order * jnp.minimum(knot, other)]
    )
    return _Supply(_SIGN * start * (kept - coupling), share * (kept - 2 * coupling), _SIGN * bend, _SIGN * drag, end)


def _roots(supply: _Supply, demand: Array, aim: Array) -> Array:
    """For the stretch up to each unit's end: the first distance on it at which the demand is met, or _FAR."""
    start, rate, bend, drag, end = (column[:, :, None] for column in supply)
    free = end >= supply.end[..., None]
    constant, linear, quadratic, begin = reduce_together(
        sums=[
            jnp.where(free, start, start + end * (rate - end * bend + drag)),
            jnp.where(free, rate, -drag),
            jnp.where(free, bend, 0),
        ],
        maxima=[jnp.where(free, 0, end)],
    )
    missing = _SIGN * demand - constant

    def met(distance: Array) -> Array:
        return missing - distance * (linear - quadratic * distance) <= aim

    root = 2 * missing / (linear + jnp.sqrt(linear * linear - 4 * quadratic * missing))
    distance = jnp.where(met(begin), begin, clip(root, begin, supply.end))
    return jnp.where(met(distance), distance, _FAR)


def exact_shift(
    start: Array, low: Array, high: Array, demand: Array, share: Array, loss: Loss | None, aim: Array
) -> Array:
    """The shift [batch] for outputs and limits [units, batch]. A deficit within `aim` is left alone."""
    # The barriers keep to a kernel a stage: this one, two sums, and the minimum. Flat arrays fix the layout.
    ends = [(room * (1 / share[:, None])).T for room in (high - start, start - low)]
    flat = kernel_boundary([part.ravel() for part in (start.T, *ends)])
    start, end_up, end_down = (filled_to_warps(part.reshape(len(demand), 1, -1)) for part in flat)
    supply = _supply(loss, filled_to_warps(share), start, jnp.where(_SIGN > 0, end_up, end_down))
    demand = demand if loss is None else demand + loss.constant
    roots = _roots(supply, demand[:, None, None], aim[:, None, None])
    # Away from the deficit the demand is met at once, so one of the two distances is zero.
    up, down = kernel_boundary(roots.min(-1)).T
    return up - down
