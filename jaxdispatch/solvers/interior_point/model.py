"""What the interior point asks of a model, and the parts that models share. Every array has the lanes last."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdispatch.array_types import Numbers
from jaxdispatch.platforms import materialise

USUAL_SLOPE = 3.0  # against a first barrier of 1
PINNED = 1e20  # the stiffness that holds a variable whose limits coincide
SAME = 1e-10  # limits that are closer pin their variable
CPU_LANES = 16  # more are no faster, and leave more idle at the end
REGULARISATION = 1e-12  # of an equation, so that no pivot is zero


class NewtonSystem(NamedTuple):
    solve: Callable[[Array, Array], tuple[Array, Array]]  # from a gradient and g, the step in x and in the prices
    is_convex: Array  # [lanes]: whether it has the inertia of a minimum


class Condensed(NamedTuple):
    """A period's Newton system, reduced to a small dense one whose first unknowns are the linked outputs' steps."""

    block: Array  # [n, n, lanes]
    # From a gradient and g: the block's right-hand side, and a function from its solution to the whole step.
    reduced: Callable[[Array, Array], tuple[Array, Callable[[Array], tuple[Array, Array]]]]
    is_convex: Array


class Linearisation(Protocol):
    """A model at one x. Its objective is scaled so that a usual slope is `USUAL_SLOPE`."""

    equalities: Array  # g
    inequalities: Array  # h
    least_slacks: Array  # to start from, where h is not met with room to spare
    size: Array  # [lanes]: of the part of the objective that varies

    def gradient(self, prices: Array, duals: Array) -> Array:
        """Of the Lagrangian."""

    def change(self, step: Array) -> Array:
        """Of h, to first order."""

    def newton_system(self, prices: Array, duals: Array, stiffness: Array, damping: ArrayLike) -> NewtonSystem:
        """With each inequality as a spring of this `stiffness`, and `damping` added to the Hessian's diagonal."""


class Model(Protocol):
    """A pytree whose leaves have the lanes last. A leaf that is the same for all has one lane."""

    @property
    def start(self) -> Array: ...

    @property
    def tolerance(self) -> Array:
        """Of the norm of g, and of each h."""

    @property
    def gap(self) -> float:
        """The duality gap that is asked for, as a share of the objective's size."""

    @property
    def lane_floats(self) -> int:
        """A generous estimate of the memory that one problem in hand needs."""

    @property
    def cpu_lanes(self) -> int:
        """The problems that a CPU takes at a time."""

    def at(self, x: Array) -> Linearisation: ...


class Inequalities:
    """Groups of them by name, as one array [n, lanes]."""

    def __init__(self, groups: dict[str, Array], least_slacks: dict[str, float]) -> None:
        self._shapes = {name: group.shape[:-1] for name, group in groups.items()}
        self.values = self.joined(groups)
        least = [jnp.full((math.prod(shape), 1), least_slacks[name]) for name, shape in self._shapes.items()]
        self.least_slacks = jnp.concatenate(least)

    def joined(self, groups: dict[str, Array]) -> Array:
        return materialise(jnp.concatenate([flat(groups[name]) for name in self._shapes]))

    def parts(self, rows: Array) -> dict[str, Array]:
        parts = jnp.split(rows, np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1])
        return {
            name: part.reshape(*shape, rows.shape[-1])
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }


def flat(values: Numbers) -> Array:
    """[n, lanes]"""
    return jnp.reshape(values, (-1, values.shape[-1]))


def stacked(parts: Sequence[Numbers]) -> Array:
    """Along the axis before the lanes."""
    lanes = max(part.shape[-1] for part in parts)
    return jnp.concatenate([jnp.broadcast_to(part, (*part.shape[:-1], lanes)) for part in parts], -2)


def symmetric(first: Array, below: Array, second: Array) -> Array:
    """The matrix of these blocks, in the first two axes."""
    return jnp.concatenate([jnp.concatenate([first, below.swapaxes(0, 1)], 1), jnp.concatenate([below, second], 1)])
