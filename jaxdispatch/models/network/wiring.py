"""What is connected to what in a network. It fixes the shape of a solver's program, so it is static."""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Wiring:
    """A DC line counts as a unit, after the others. The sources are the units, and then the to-ends of the lines."""

    buses: int
    reference: np.ndarray  # [buses]: that of each one's island
    branch_ends: np.ndarray  # [2, branches]
    source_bus: np.ndarray
    lines: int
    regulated: np.ndarray  # the buses whose reactive power is free within limits
    linked: np.ndarray  # the units that tie a period to the next: stores, and those whose ramps can bind
    rates_current: bool
    shares_by_source: bool  # whether each source's reactive power is a variable, and not each regulated bus's

    @property
    def units(self) -> int:
        return len(self.source_bus) - self.lines

    @property
    def source_unit(self) -> np.ndarray:
        return np.r_[np.arange(self.units), np.arange(self.units - self.lines, self.units)]

    @property
    def island(self) -> np.ndarray:
        """The number of each bus's."""
        return np.unique(self.reference, return_inverse=True)[1]

    @property
    def reactive_bus(self) -> np.ndarray:
        """That of each variable of reactive power."""
        return self.source_bus if self.shares_by_source else self.regulated

    @property
    def line_ends(self) -> np.ndarray:
        return self.source_bus[self.units - self.lines :].reshape(2, self.lines)

    @property
    def floats_of_a_lane(self) -> int:
        """A generous estimate of the memory that the interior point needs for one problem in hand."""
        return 300 * (self.buses + self.branch_ends.shape[1])

    def balances_at(self, buses: np.ndarray) -> np.ndarray:
        """Rows of a vector that has one quantity for every bus and then another: [2, *buses.shape]."""
        return np.stack([buses, self.buses + buses])

    @cached_property
    def _digest(self) -> str:
        figures = [np.ravel(getattr(self, field.name)).tolist() for field in fields(self)]
        return hashlib.sha256(repr(figures).encode()).hexdigest()

    def __repr__(self) -> str:
        return f"Wiring({self._digest})"

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Wiring) and self._digest == other._digest
