"""What the modules of a kind's folder provide."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from jaxdispatch.problems.deadline import Deadline
from jaxdispatch.problems.habits import Habits, Request
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.consistency import Fields
from jaxdispatch.schema.violations import Violation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxdispatch.problems.duality import Lines
    from jaxdispatch.problems.fleet_problem import FleetProblem

Arrays = Mapping[str, np.ndarray]  # one solution's, under their names in solutions.npz
Settings = Mapping[str, Any]


class Companion(NamedTuple):
    """A table that says what outputs cannot. Its file stands beside a schedule's, and has that layout by default."""

    name: str
    of: Callable[[Arrays], np.ndarray | None]
    needs_file: Callable[[Case, Arrays], bool] = lambda case, arrays: True
    rows: Callable[[Case], list[str]] | None = None  # their labels, in a table that is not by period and unit
    columns: tuple[str, ...] = ()  # then its header, with that of the labels first


class RulesModule(Protocol):
    """All that can be said without JAX."""

    FIELDS: Fields
    COMPANIONS: tuple[Companion, ...]
    OBJECTIVES: dict[str, str]  # further ones that a user can name, and the array of a schedule that each is

    def revision(self, case: Case, release: int) -> dict[str, str]:
        """For work.json: what had changed in this case's searches by a release after the first."""

    def check_supply(self, case: Case, demand_scale: float) -> None:
        """Raise where the fleet provably cannot serve the demand."""

    def demand_of(self, case: Case) -> np.ndarray:
        """The problem's `demand_mw`."""

    def total_demand(self, case: Case) -> np.ndarray:
        """MW in each period."""

    def with_demand(self, case: Case, scenario: Sequence[float]) -> Case: ...

    def demand_by_scenario(self, case: Case) -> Callable[[np.ndarray], np.ndarray]:
        """`demand_of` the case `with_demand`, as a function that is quick and can be pickled."""

    def habits_of(self, case: Case, request: Request) -> Habits: ...

    def describe(self, case: Case, arrays: Arrays) -> str | None:
        """What is worth printing of a solution beside its objectives."""


class ProblemModule(Protocol):
    def problem_of(self, case: Case, settings: Settings, as_released: bool) -> "FleetProblem":
        """With float64 NumPy leaves."""


class BoundModule(Protocol):
    def lower_bounds(self, case: Case, settings: Settings, weights: np.ndarray | None = None) -> "Lines":
        """By default for the cost; or with emission, for sums from the cost alone to the emission alone."""

    def branched_bound(self, case: Case, settings: Settings, weights: np.ndarray, deadline: Deadline) -> float:
        """What branching proves of one weighted sum by the deadline."""


class Audit(NamedTuple):
    objectives: np.ndarray
    violations: list[Violation]


class AuditModule(Protocol):
    def audit(self, case: Case, power: np.ndarray, beside: Arrays, demand_scale: float, tolerance: float) -> Audit:
        """`beside` has the companions that came with the schedule."""


class PictureModule(Protocol):
    def pictures(self, case: Case, arrays: Arrays) -> dict[str, tuple[str, Callable[[], "Figure"]]]:
        """Beside the stacked outputs: each by its file's name, with what it shows and the function that draws it."""
