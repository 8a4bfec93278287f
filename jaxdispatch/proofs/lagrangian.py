"""What the Lagrangian bounds share.

Prices are only proposed. The proof is the Lagrangian's value at those prices, on a fine grid in float64.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW

_STEPS = 200  # of the ascent: more raise a bound little, and each takes as long as the last
_ROUNDING = 1e-10  # of the sizes of the terms in a sum


class Lines(NamedTuple):
    """No feasible schedule has a weighted sum of its objectives below its value. The first is the cost alone."""

    weights: np.ndarray  # [sums, objectives]
    values: np.ndarray  # [sums]


class _Ascent(NamedTuple):
    prices: Any
    extra: Any
    moments: Any  # Adam's
    highest: Array  # the Lagrangian at `best`
    best: tuple


def ascend(evaluate: Callable[[Any, Any], tuple[Array, Any, Any]], prices: Any, scale: Any, extra: Any) -> tuple:
    """Adam on a pytree of prices [..., objectives], each with its `scale`. Returns the best seen, and `extra` then.

    `evaluate(prices, extra)` gives the Lagrangian [objectives], its supergradient, and the next `extra`.
    """
    import optax  # not for a network's bound, whose first answer it would hold up

    # The first steps are long, since the merit order can be far from the price of emission where losses are high.
    adam = optax.adam(optax.exponential_decay(0.5, _STEPS, 0.0006), b1=0.8, b2=0.95, eps=1e-6)

    def step(now: _Ascent, _: None) -> tuple[_Ascent, None]:
        value, gradient, following = evaluate(now.prices, now.extra)
        best = jax.tree.map(
            lambda new, old: jnp.where(value > now.highest, new, old), (now.prices, now.extra), now.best
        )
        update, moments = adam.update(gradient, now.moments)
        prices = jax.tree.map(
            lambda now, size, change: (now - size * change).astype(now.dtype), now.prices, scale, update
        )
        return _Ascent(prices, following, moments, jnp.fmax(value, now.highest), best), None

    sample = jax.tree.leaves(prices)[0]
    lowest = jnp.full(sample.shape[-1], -jnp.inf, sample.dtype)
    return lax.scan(step, _Ascent(prices, extra, adam.init(prices), lowest, (prices, extra)), length=_STEPS)[0].best


def proven(terms: np.ndarray, prices: Numbers, values: Numbers, power: Numbers) -> np.ndarray:
    """The sum of `terms` [n, sums], less what rounding and a constraint met only to its tolerance could gain.

    `values` [sums, units, ...] and `power` [units, ...] are those that the terms were chosen from.
    """
    size = np.abs(values).max(-1) + np.abs(prices).max(0)[:, None] * np.abs(power).max(1)
    rounding = _ROUNDING * (np.abs(terms).sum(0) + 1e-2 * len(prices) * size.sum(-1))
    return terms.sum(0) - BALANCE_TOLERANCE_MW * np.abs(prices).sum(0) - rounding
