"""The result of `solve`, as data."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError, InputWarning, unknown
from jaxdispatch.results.fronts import compromise_row, front_rows
from jaxdispatch.results.gaps import least_total
from jaxdispatch.results.prices import Prices
from jaxdispatch.results.solution import Solution
from jaxdispatch.results.tables import pandas
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.violations import EXCESS


def objective_names(case: Case | None, summary: Mapping[str, Any]) -> list[str]:
    """A summary of version 0.1 has none."""
    return list(summary.get("objectives") or ["cost", "emission"][: 1 + bool(case and case.has_emission)])


def column_names(case: Case | None, names: list[str]) -> list[str]:
    """The objectives in a file, where a case always has a column for emission."""
    return names if case is None or "emission" in names else ["cost", "emission", *names[1:]]


def as_columns(names: list[str], columns: list[str], objectives: np.ndarray) -> dict[str, np.ndarray]:
    given = dict(zip(names, objectives.T, strict=True))
    return {name: given.get(name, np.full(len(objectives), np.nan)) for name in columns}


@dataclass(frozen=True, repr=False)
class ResultData:
    """The fronts of all runs, one row for each solution, as NumPy arrays.

    A run that found nothing feasible has one row, its least violating, with `violation` above zero.
    """

    case: Case | None  # None for a FunctionProblem
    summary: dict[str, Any]  # what summary.json holds, without the case
    run: np.ndarray  # [rows]
    objectives: np.ndarray  # [rows, objectives], in the order of `objective_names`
    violation: np.ndarray  # [rows]
    solutions: dict[str, np.ndarray]  # what solutions.npz holds: "power_mw" [rows, period, unit] and more, or "x"
    history: dict[str, np.ndarray]  # "evaluations" [points], "lowest" [runs, points, objectives], MOEA/D's "effort"

    def __repr__(self) -> str:
        best = f"best {self.objective_names[0]} {self.best_cost().cost:,.2f}" if self.feasible else "nothing feasible"
        return f"Result({self.name!r}, {self.summary['algorithm']}, {self.summary['runs']} runs, {best})"

    @property
    def name(self) -> str:
        return self.case.name if self.case else self.summary["problem"]

    @property
    def objective_names(self) -> list[str]:
        """Cost, then emission if there is any, then your own."""
        return objective_names(self.case, self.summary)

    @cached_property
    def feasible(self) -> bool:
        """Whether any run found a feasible schedule."""
        return bool((self.violation <= 0).any())

    @property
    def fronts(self) -> list[np.ndarray]:
        """Each run's feasible objectives, cheapest first."""
        feasible = self.violation <= 0
        firsts = np.searchsorted(self.run[feasible], np.arange(1, self.summary["runs"]))  # the rows are in order of run
        return np.split(self.objectives[feasible], firsts)

    @cached_property
    def front_rows(self) -> np.ndarray:
        """The row of each point of `front`, which is what `solution` takes."""
        if not self.feasible:
            raise InputError("no run found a feasible schedule")
        return front_rows(self.objectives, self.violation)

    @property
    def front(self) -> np.ndarray:
        """The non-dominated objectives of all runs together, cheapest first."""
        return self.objectives[self.front_rows]

    @property
    def front_bounds(self) -> np.ndarray:
        """Rows [w_cost, w_emission, value], as in `Bounds.front`; none if nothing was proven."""
        return np.array(self.summary.get("front_bounds", ()), float).reshape(-1, 3)

    def solution(self, row: int) -> Solution:
        """The schedule of one row."""
        arrays = {name: values[row] for name, values in self.solutions.items()}
        scores = dict(zip(self.objective_names, self.objectives[row].tolist(), strict=True))
        excess = {
            name.removeprefix(EXCESS): float(arrays.pop(name)) for name in list(arrays) if name.startswith(EXCESS)
        }
        power, on, x = (arrays.pop(name, None) for name in ("power_mw", "on", "x"))
        first = float(self.objectives[row, 0])
        found = Solution(
            self.case, int(self.run[row]), first, scores.get("emission"), power, on, arrays, scores, excess, x
        )
        is_cheapest = not self.feasible or first <= self.objectives[self.front_rows[0], 0]
        scale = self.summary["settings"].get("demand_scale", 1.0)
        return replace(found, demand_scale=scale, goal={} if is_cheapest else None)

    def best(self, objective: str) -> Solution:
        """The solution that is lowest in the objective of this name."""
        if objective not in self.objective_names:
            raise unknown("objective", objective, self.objective_names)
        return self.solution(self.front_rows[self.front[:, self.objective_names.index(objective)].argmin()])

    def best_cost(self) -> Solution:
        """The cheapest schedule of all runs."""
        return self.solution(self.front_rows[0])

    def best_emission(self) -> Solution:
        """The cleanest schedule of all runs."""
        self._need_emission()
        return self.best("emission")

    def compromise(self) -> Solution:
        """The fuzzy best compromise of the joint front."""
        return self.solution(self.front_rows[compromise_row(self.front)])

    def pick(self, *, emission_cap: float | None = None, carbon_price: float | None = None) -> Solution:
        """The schedule with the lowest cost + carbon_price * emission, among those within the cap."""
        self._need_emission()
        if emission_cap is None and carbon_price is None:
            raise InputError("give an emission_cap, a carbon_price or both")
        if carbon_price is not None and not 0 <= carbon_price < np.inf:
            raise InputError(f"carbon_price must be a finite number, 0 or more, not {carbon_price!r}")
        cost, emission = self.front.T[:2]
        allowed = emission <= (np.inf if emission_cap is None else emission_cap)
        if not allowed.any():
            raise InputError(
                f"no schedule meets the cap of {emission_cap:g}: the lowest emission is {emission.min():.9g}"
            )
        total = np.where(allowed, cost + (carbon_price or 0.0) * emission, np.inf)
        goal = {"emission_cap": emission_cap, "carbon_price": carbon_price}
        goal_given = {name: value for name, value in goal.items() if value is not None and value < np.inf}
        return replace(self.solution(self.front_rows[np.argmin(total)]), goal=goal_given)

    def pick_bound(self, *, emission_cap: float | None = None, carbon_price: float | None = None) -> float | None:
        """No schedule within the cap has cost + carbon_price * emission below this; None if nothing was proven."""
        self.pick(emission_cap=emission_cap, carbon_price=carbon_price)  # which checks the arguments
        bound = least_total(self.front_bounds, emission_cap, carbon_price)
        for target in self.summary.get("exact", {}).get("targets", ()) if self.summary["bounds"] else ():
            is_asked_for = target["cap"] == emission_cap and target["weights"] == [1, carbon_price or 0]
            if is_asked_for and target["bound"] is not None:
                bound = max(bound, target["bound"])
        return bound if np.isfinite(bound) else None

    def chosen(self) -> Solution:
        """The schedule for the `emission_cap` and `carbon_price` that `solve` was given."""
        if "goal" not in self.summary:
            raise InputError("solve was given no emission_cap or carbon_price: use pick")
        return self.pick(**self.summary["goal"])

    @property
    def meets_cap(self) -> bool:
        """Whether a schedule is feasible, and within the cap if `solve` was given one."""
        cap = self.summary.get("goal", {}).get("emission_cap")
        return self.feasible and (cap is None or bool(self.front[:, 1].min() <= cap))

    def highlights(self) -> dict[str, Solution]:
        """The solutions that get a file of their own, by the file's name."""
        if not self.feasible:
            return {}
        ends = {f"best_{name}": self.best(name) for name in self.objective_names}
        chosen = {"chosen": self.chosen()} if "goal" in self.summary and self.meets_cap else {}
        return ends | ({"compromise": self.compromise()} if len(ends) > 1 else {}) | chosen

    @property
    def priced(self) -> str:
        return "chosen" if "goal" in self.summary and self.meets_cap else f"best_{self.objective_names[0]}"

    def prices(self) -> Prices:
        """What prices.csv holds: the `Solution.prices` of the chosen schedule, or else of the cheapest."""
        return (self.chosen() if self.priced == "chosen" else self.best_cost()).prices()

    @cached_property
    def reported_prices(self) -> Prices | None:
        # For the folder and the report, which do without them if need be.
        if not (self.case and self.feasible and self.summary["complete"]) or self.best_cost().excess:
            return None
        try:
            return self.prices()
        except Exception as error:  # whatever the cause, the search must not be lost
            warnings.warn(f"the result has no prices.csv: {error}", InputWarning, stacklevel=2)
            return None

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of fronts.csv."""
        names = self.objective_names
        scores = as_columns(names, column_names(self.case, names), self.objectives)
        return {"run": self.run, **scores, "violation": self.violation}

    def to_pandas(self) -> Any:
        """The rows of fronts.csv. The index is what `solution` takes."""
        return pandas().DataFrame(self.columns())

    def _need_emission(self) -> None:
        if "emission" not in self.objective_names:
            raise InputError(f"the case {self.name!r} has no emission data")
