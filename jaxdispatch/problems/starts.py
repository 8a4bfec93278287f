"""How a solver that knows a problem's structure gives a search its first guesses."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxdispatch.schema.case import Case

Rows = dict[str, np.ndarray]  # each has the rows first


class HostStarts(Protocol):
    """From a solver on the host, one demand at a time."""

    def genes(self, demand: np.ndarray) -> np.ndarray:
        """For a demand that is already scaled."""


class Demands(NamedTuple):
    """Those of one batch of runs, which may differ in other figures too. They are known by their numbers."""

    mw: np.ndarray  # [demands, ...]: a problem's `demand_mw`, already scaled
    # Calls `function(problem, rows)` for rows that belong to these numbers, each with its own figures, in float64.
    on_devices: Callable[[Callable, np.ndarray, Rows], Rows]
    on_host: Callable[[int], tuple[Case, Any, bool]]  # the case, its problem, and whether it is read `as_released`


class DeviceStarts(Protocol):
    """From a batched solver, for all the demands at once."""

    fallbacks: int  # how often a solver on the host had to step in

    def genes(self, number: int) -> np.ndarray: ...

    def prices(self, number: int) -> np.ndarray:
        """At the cheapest guess."""

    def problem(self) -> Any:
        """The problem, with what the solver has learnt. Its shapes stay."""

    def reports(self) -> list[Rows]:
        """For each demand, its guesses as a search reports its final members."""
