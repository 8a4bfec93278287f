"""What a dispatch must respect: output limits, ramps, prohibited zones, stores' levels and Kron's losses."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import matmul
from jaxdispatch.models.ramps import Ramps, freed_from_ramps, reachable_limits, stated_ramps
from jaxdispatch.models.stores import Stores, stores_of
from jaxdispatch.schema.backstops import backstops_of
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import loss_terms
from jaxdispatch.schema.output_limits import allowed_ranges, output_limits
from jaxdispatch.schema.reach import within_reach

_BACKSTOP_SHARE = 1e-8  # of a deficit: next to nothing, until no other unit can move


class Loss(NamedTuple):
    quadratic: Numbers  # [units, units], symmetric
    linear: Numbers  # [units]
    constant: Numbers

    def total(self, power: Array) -> Array:
        """MW lost by outputs [..., units] (Ko et al., equation 5)."""
        return ((matmul(power, self.quadratic) + self.linear) * power).sum(-1) + self.constant

    def incremental(self, power: Array) -> Array:
        return 2 * matmul(power, self.quadratic) + self.linear


class Ranges(NamedTuple):
    """The closed ranges between each unit's prohibited zones, [ranges, units], padded by repeating the last."""

    low: Numbers
    high: Numbers

    def nearest(self, power: Array, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        """The part of [low, high] in the range nearest to `power`, all [units, batch]; crossed if there is none."""
        floor, ceiling = next(self._parts(low, high))
        least = jnp.full_like(power, jnp.inf)
        for part_floor, part_ceiling in self._parts(low, high):
            distance = jnp.maximum(part_floor - power, power - part_ceiling)
            nearer = (part_floor <= part_ceiling) & (distance < least)
            floor, ceiling = jnp.where(nearer, part_floor, floor), jnp.where(nearer, part_ceiling, ceiling)
            least = jnp.where(nearer, distance, least)
        return floor, ceiling

    def beyond(self, edge: Array, rising: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The near and far ends, within [low, high], of the next range above or below `edge`; NaN if there is none."""
        near = far = jnp.full_like(edge, jnp.nan)
        for floor, ceiling in self._parts(low, high):
            taken = (floor <= ceiling) & jnp.where(rising, (floor > edge) & jnp.isnan(near), ceiling < edge)
            near = jnp.where(taken, jnp.where(rising, floor, ceiling), near)
            far = jnp.where(taken, jnp.where(rising, ceiling, floor), far)
        return near, far

    def _parts(self, low: ArrayLike, high: ArrayLike) -> Iterator[tuple[Array, Array]]:
        """Each range's part of [low, high], from the lowest up."""
        for floor, ceiling in zip(self.low, self.high, strict=True):
            yield jnp.maximum(floor[:, None], low), jnp.minimum(ceiling[:, None], high)


class Limits(NamedTuple):
    low: Numbers  # [periods, units], narrowed by what the ramps reach from the initial outputs
    high: Numbers
    ramp_up: Numbers  # [units], finite
    ramp_down: Numbers
    share: Numbers  # [units]: PDAD's share of a deficit (Ko et al., equation 8)
    ranges: Ranges | None = None
    loss: Loss | None = None
    leeway: Any = None  # [periods, units]: MW beyond its ramps by which a unit may move into and out of an outage
    stores: Stores | None = None
    backstops: Numbers | None = None  # [units]: a mask

    @property
    def ramps(self) -> Ramps:
        """[periods, units]"""
        return Ramps(self.ramp_up, self.ramp_down).widened(0 * self.low if self.leeway is None else self.leeway)


def ranges_of(case: Case, limits_vary: bool = False) -> Ranges | None:
    if not any(unit.prohibited_zones for unit in case.units):
        return None
    ends = zip(case.units, output_limits(case)[0].min(0), case.column("p_max"), strict=True)
    ranges = [allowed_ranges(unit, low, high) for unit, low, high in ends]
    depth = 1 + max(len(unit.prohibited_zones or ()) for unit in case.units) if limits_vary else max(map(len, ranges))
    return Ranges(*np.transpose([parts + parts[-1:] * (depth - len(parts)) for parts in ranges]))


def limits_of(case: Case, limits_vary: bool = False) -> Limits:
    """The limits of units that all run, as float64 NumPy arrays. `limits_vary` is as for `fleet_of`."""
    (low, high), p_min, p_max = reachable_limits(case), case.column("p_min"), case.column("p_max")
    unlimited, backstops = 2 * np.maximum(p_max, -p_min) + 1, backstops_of(case)
    ramps = Ramps(*np.minimum(stated_ramps(case), unlimited))
    leeway = freed_from_ramps(case) * ramps.can_bind(unlimited) * unlimited
    loss, leeway = Loss(*loss_terms(case)) if case.loss else None, leeway if limits_vary or leeway.any() else None
    share, ranges = _shares(within_reach(case), backstops), ranges_of(case, limits_vary)
    return Limits(low, np.maximum(low, high), *ramps, share, ranges, loss, leeway, stores_of(case), backstops)


def _shares(case: Case, backstops: np.ndarray | None) -> np.ndarray:
    span = np.maximum(case.column("p_max") - case.column("p_min"), 1e-9)
    if backstops is not None:
        span[backstops] = _BACKSTOP_SHARE * span[~backstops].sum()
    return span / span.sum()
