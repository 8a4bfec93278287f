"""Holds stores to the levels from which they can still end as they must. Outputs have the batch on their last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import clip
from jaxdispatch.models.stores import Stores
from jaxdispatch.problems.repair.balance import accepted_imbalance


def viable_levels(stores: Stores, low: Numbers, high: Numbers, demand: Array, is_lossless: bool) -> tuple[Array, Array]:
    """[periods, batch, stores], for limits [periods, units, batch or 1] and a demand [periods, batch].

    Without losses, a store keeps the energy, and the room, for what all other units cannot do.
    """
    shape = len(demand), len(stores.units), demand.shape[1]
    least, most = (jnp.broadcast_to(end[:, stores.units], shape) for end in (low, high))
    if is_lossless:
        needed, taken = most + (demand - high.sum(1))[:, None], least + (demand - low.sum(1))[:, None]
        least, most = clip(needed, least, most), clip(taken, least, most)
    levels = stores.viable_levels(jnp, jnp.moveaxis(least, -1, 0), jnp.moveaxis(most, -1, 0))
    floor, ceiling = (jnp.swapaxes(level, 0, 1) for level in levels)
    return jnp.minimum(floor, stores.capacity), jnp.maximum(ceiling, stores.lowest)


class Level(NamedTuple):
    """What the stores can hold, [batch, stores]. With inflow it is a range, by how much of that has been spilt."""

    highest: Array
    lowest: Array | None

    @classmethod
    def initial(cls, stores: Stores, batch: int) -> "Level":
        level = jnp.tile(stores.initial, (batch, 1))
        return cls(level, None if stores.inflow is None else level)

    def filled(self, inflow: Array | None) -> "Level":
        return self if inflow is None else Level(self.highest + inflow, self.lowest)

    def drained(self, drain: Array, viable: tuple[Array, Array]) -> "Level":
        if self.lowest is None:
            return Level(self.highest - drain, None)
        highest, lowest = self.highest - drain, self.lowest - drain
        return Level(clip(viable[1], lowest, highest), clip(viable[0], lowest, highest))


def held_by_levels(
    stores: Stores, window: tuple[Array, Array], level: Level, viable: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The window, narrowed to the outputs that take each store from its level to a viable one."""
    (low, high), (floor, ceiling) = window, viable
    drains = (level.highest if level.lowest is None else level.lowest) - ceiling, level.highest - floor
    least, most = (clip(stores.output(jnp, drain).T, low[stores.units], high[stores.units]) for drain in drains)
    return low.at[stores.units].set(jnp.minimum(least, most)), high.at[stores.units].set(most)


def level_misses(stores: Stores, power: Array) -> Array:
    """The MWh by which the stores miss their limits, [batch]; zero within the tolerance."""
    levels = stores.levels(jnp, jnp.moveaxis(power[:, stores.units], -1, 0))
    missed = jnp.maximum(stores.least_levels(jnp, len(power)) - levels, levels - stores.capacity)
    return jnp.where(missed <= accepted_imbalance(len(power) ** 0.5 * stores.capacity), 0, missed).sum((1, 2))
