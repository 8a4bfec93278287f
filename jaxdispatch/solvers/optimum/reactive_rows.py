"""Capability curves and costs of reactive power in the interior point, per unit and with the lanes last.

Each source then has a reactive power of its own, and a variable that lies above the lines of its cost. Eliminating
the two leaves an output that is stiffer, and that draws some reactive power along, as a fixed power factor does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdispatch.solvers.optimum.unit_costs import EliminatedLines


class EliminatedReactive(NamedTuple):
    """Each is [sources, lanes]."""

    stiffness: Array  # of the reactive power
    follows: Array  # its step for a unit step of the output
    bend: Array  # which it adds to the output's
    cost: EliminatedLines


class ReactiveRows(NamedTuple):
    """Each is [lines, sources, lanes]. A curve's row is `outward * reactive + slope * power + level <= 0`."""

    outward: Array
    slope: Array
    level: Array
    cost_slope: Array
    cost_level: Array
    square: Array  # [sources, lanes]

    def highest_line(self, reactive: Array) -> Array:
        return (self.cost_slope * reactive + self.cost_level).max(0)

    def values(self, power: Array, reactive: Array, paid: Array) -> dict[str, Array]:
        linear = self.changes(power, reactive, paid)
        return {"curves": linear["curves"] + self.level, "reactive_lines": linear["reactive_lines"] + self.cost_level}

    def changes(self, power: Array, reactive: Array, paid: Array) -> dict[str, Array]:
        curves = self.outward * reactive + self.slope * power
        return {"curves": curves, "reactive_lines": self.cost_slope * reactive - paid}

    def gradient(self, reactive: Array, dual: dict[str, Array]) -> tuple[Array, Array, Array]:
        """Of the Lagrangian's terms, by the output, the reactive power and the cost's variable."""
        curves, lines = dual["curves"], dual["reactive_lines"]
        by_reactive = (curves * self.outward).sum(0) + (lines * self.cost_slope).sum(0) + 2 * self.square * reactive
        return (curves * self.slope).sum(0), by_reactive, 1 - lines.sum(0)

    def eliminated(self, of_limits: Array, stiff: dict[str, Array]) -> EliminatedReactive:
        cost = EliminatedLines.of(stiff["reactive_lines"], self.cost_slope)
        own, springs, along = of_limits + 2 * self.square + cost.bend, stiff["curves"], -self.outward * self.slope
        stiffness = own + (springs * self.outward**2).sum(0)
        follows = (springs * along).sum(0) / stiffness
        bend = own * follows**2 + (springs * jnp.square(self.slope + self.outward * follows)).sum(0)
        return EliminatedReactive(stiffness, follows, bend, cost)
