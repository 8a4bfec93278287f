"""How the sources of a bus share its reactive power, where some have capability curves or pay for it.

The power flow gives the bus's total. It is shared at the least cost, and among equals at the same fraction of their
ranges. Arrays are [sources, batch], in MW and MVAr; `xp` is numpy or jax.numpy.
"""

from collections.abc import Callable
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.schema.reactive import ReactiveTerms

_HALVINGS = 40  # of the range of prices
_LAST_RESORT = 1e-12  # MVAr: the weight of a source in what no source has room for


class Sharing(NamedTuple):
    terms: ReactiveTerms
    limits: Numbers  # [2, sources]: finite, and without the curves
    regulates: Numbers  # [sources]
    neighbours: Numbers  # [most, sources]: the regulating sources on each one's bus, and then one past the last

    def pooled(self, xp: ModuleType, values: Any) -> Any:
        """For each source, the sum over the regulating sources of its bus."""
        return xp.concatenate([values, xp.zeros_like(values[:1])])[self.neighbours].sum(0)

    def shared(self, xp: ModuleType, power_mw: Any, total: Any, running: Any = True) -> Any:
        """`total` is that of each source's bus. The answer holds for those that regulate."""
        if len(self.neighbours) == 1:
            return total * running
        low, high = (end * running for end in self.terms.limits(xp, power_mw, *self.limits[..., None]))
        high, slopes, square = xp.maximum(low, high), self.terms.cost_lines[0, ..., None], self.terms.square[:, None]

        def offered(price: Any) -> Any:
            at_a_corner = xp.where(slopes >= price, self.terms.cost_starts[..., None], xp.inf).min(0)
            on_a_curve = (price - slopes[0]) / xp.where(square > 0, 2 * square, 1)
            return xp.clip(xp.where(square > 0, on_a_curve, at_a_corner), low, high)

        def halved(prices: tuple[Any, Any]) -> tuple[Any, Any]:
            middle = (prices[0] + prices[1]) / 2
            is_short = self.pooled(xp, offered(middle)) < total
            return xp.where(is_short, middle, prices[0]), xp.where(is_short, prices[1], middle)

        ends = (slopes[0] + 2 * square * low).min(0) - 1, (slopes[-1] + 2 * square * high).max(0) + 1
        below, above = map(offered, _repeated(xp, halved, tuple(end + xp.zeros_like(total) for end in ends)))
        weight = above - below + _LAST_RESORT * running
        share = weight / xp.maximum(self.pooled(xp, weight), _LAST_RESORT)
        return below + share * (total - self.pooled(xp, below))


def _repeated(xp: ModuleType, step: Callable, start: tuple) -> tuple:
    if xp is np:
        return reduce(lambda now, _: step(now), range(_HALVINGS), start)
    return lax.fori_loop(0, _HALVINGS, lambda _, now: step(now), lax.stop_gradient(start))


def neighbours_of(bus: np.ndarray, regulates: np.ndarray) -> np.ndarray:
    at_bus = {own: np.flatnonzero((bus == own) & regulates) for own in np.unique(bus).tolist()}
    table = np.full((max(map(len, at_bus.values())), len(bus)), len(bus), np.int32)
    for source, own in enumerate(bus.tolist()):
        table[: len(at_bus[own]), source] = at_bus[own]
    return table
