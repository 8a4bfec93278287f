"""The result of `solve`, and its folder."""

import csv
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdispatch.analysis.fronts import compromise_row, front_rows
from jaxdispatch.cases.files import user_path
from jaxdispatch.cases.network import live_network
from jaxdispatch.cases.schedules import COMPANIONS, LINE_COLUMNS, companion, line_setpoints
from jaxdispatch.cases.schema import Case
from jaxdispatch.errors import InputError
from jaxdispatch.reports.tables import write_csv
from jaxdispatch.runs.storage import read_arrays, read_json, reading, write_arrays, write_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCHEDULE_FILES = ("best_cost", "best_emission", "compromise")
_SUMMARY_KEYS = {"command", "repeat", "complete", "algorithm", "runs", "seed", "precision", "device", "versions"}
_SUMMARY_KEYS |= {"evaluations", "compile_seconds", "search_seconds", "settings", "status", "rows"}


@dataclass(frozen=True)
class Solution:
    """One schedule. Arrays are [period, unit]; `network` holds a network's voltages, reactive power and losses."""

    case: Case
    run: int
    cost: float
    emission: float | None
    power_mw: np.ndarray = field(repr=False)
    on: np.ndarray | None = field(default=None, repr=False)
    network: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a schedule file, and beside it what outputs alone cannot say. `check` reads them."""
        tables = {user_path(path): self.power_mw}
        if self.network:
            tables[companion(user_path(path), "voltage_pu")] = self.network["voltage_pu"][None]
        if self.on is not None and (self.on & (self.power_mw < 1)).any():
            tables[companion(user_path(path), "on")] = self.on.astype(int)
        for name in COMPANIONS:
            companion(user_path(path), name).unlink(missing_ok=True)
        for file, table in tables.items():
            write_csv(file, ["period", *self.case.unit_names], ([t, *row] for t, row in enumerate(table.tolist(), 1)))
        if (setpoints := line_setpoints(self.network)) is not None:
            rows = zip(live_network(self.case).lines.units, setpoints.tolist(), strict=True)
            write_csv(companion(user_path(path), "dc_lines"), LINE_COLUMNS, ([line.name, *row] for line, row in rows))


@dataclass(frozen=True, repr=False)
class Result:
    """The fronts of all runs, one row for each solution, as NumPy arrays.

    A run that found nothing feasible has one row, its least violating, with `violation` above zero.
    """

    case: Case
    summary: dict[str, Any]  # what summary.json holds, without the case
    run: np.ndarray  # [rows]
    objectives: np.ndarray  # [rows, 1 or 2]: cost, then emission
    violation: np.ndarray  # [rows]
    solutions: dict[str, np.ndarray]  # what solutions.npz holds: "power_mw" [rows, period, unit], and more by kind
    history: dict[str, np.ndarray]  # "evaluations" [points], "lowest" [runs, points, objectives], MOEA/D's "effort"

    def __repr__(self) -> str:
        best = f"best cost {self.best_cost().cost:,.2f}" if self.feasible else "nothing feasible"
        return f"Result({self.case.name!r}, {self.summary['algorithm']}, {self.summary['runs']} runs, {best})"

    @property
    def feasible(self) -> bool:
        return bool((self.violation <= 0).any())

    @property
    def fronts(self) -> list[np.ndarray]:
        """Each run's feasible objectives, cheapest first."""
        return [self.objectives[(self.run == run) & (self.violation <= 0)] for run in range(self.summary["runs"])]

    @cached_property
    def _joint_rows(self) -> np.ndarray:
        if not self.feasible:
            raise InputError("no run found a feasible schedule")
        return front_rows(self.objectives, self.violation)

    @property
    def front(self) -> np.ndarray:
        """The non-dominated objectives of all runs together, cheapest first."""
        return self.objectives[self._joint_rows]

    def solution(self, row: int) -> Solution:
        own = {name: values[row] for name, values in self.solutions.items()}
        cost, *emission = self.objectives[row].tolist()
        power, on = own.pop("power_mw"), own.pop("on", None)
        return Solution(self.case, int(self.run[row]), cost, emission[0] if emission else None, power, on, own)

    def best_cost(self) -> Solution:
        return self.solution(self._joint_rows[0])

    def best_emission(self) -> Solution:
        self._need_emission()
        return self.solution(self._joint_rows[-1])

    def compromise(self) -> Solution:
        """The fuzzy best compromise of the joint front."""
        return self.solution(self._joint_rows[compromise_row(self.front)])

    def pick(self, *, emission_cap: float | None = None, carbon_price: float | None = None) -> Solution:
        """The schedule with the lowest cost + carbon_price * emission, among those within the cap."""
        self._need_emission()
        if emission_cap is None and carbon_price is None:
            raise InputError("give an emission_cap, a carbon_price or both")
        if carbon_price is not None and not 0 <= carbon_price < np.inf:
            raise InputError(f"carbon_price must be a finite number, 0 or more, not {carbon_price!r}")
        cost, emission = self.front.T
        allowed = emission <= (np.inf if emission_cap is None else emission_cap)
        if not allowed.any():
            raise InputError(
                f"no schedule meets the cap of {emission_cap:g}: the lowest emission is {emission[-1]:.9g}"
            )
        total = np.where(allowed, cost + (carbon_price or 0.0) * emission, np.inf)
        return self.solution(self._joint_rows[np.argmin(total)])

    def highlights(self) -> dict[str, Solution]:
        """The schedules that get a file of their own, by the file's name."""
        if not self.feasible:
            return {}
        if not self.case.has_emission:
            return {"best_cost": self.best_cost()}
        return {name: getattr(self, name)() for name in SCHEDULE_FILES}

    def plot(self) -> "Figure":
        """The fronts with their ends, compromise and bounds, as a Matplotlib figure."""
        from jaxdispatch.reports.figures import fronts_figure

        return fronts_figure(self)

    def _need_emission(self) -> None:
        if not self.case.has_emission:
            raise InputError(f"the case {self.case.name!r} has no emission data")


def front_columns(run: np.ndarray, objectives: np.ndarray, violation: np.ndarray) -> list[list]:
    """The columns run, cost, emission and violation; emission is NaN for a case that has none."""
    emission = objectives[:, 1] if objectives.shape[1] > 1 else np.full(len(run), np.nan)
    return [column.tolist() for column in (run, objectives[:, 0], emission, violation)]


def write_result(result: Result, folder: Path) -> None:
    """summary.json goes first and comes back last, so that a folder that has one is whole."""
    from jaxdispatch.reports.page import write_page

    for name in ("summary.json", *(f"{name}.csv" for name in SCHEDULE_FILES)):
        (folder / name).unlink(missing_ok=True)
    rows = zip(*front_columns(result.run, result.objectives, result.violation), strict=True)
    write_csv(folder / "fronts.csv", ["run", "cost", "emission", "violation"], rows)
    write_arrays(folder / "solutions.npz", result.solutions)
    write_arrays(folder / "history.npz", result.history)
    for name, solution in result.highlights().items():
        solution.save(folder / f"{name}.csv")
    write_page(result, folder / "report.html")
    write_json(folder / "summary.json", {**result.summary, "case": result.case.to_dict()})


def read_summary(folder: Path, command: str) -> tuple[Case, dict[str, Any]]:
    path = folder / "summary.json"
    if not path.exists():
        unfinished = " Its work is unfinished: repeat the command." if (folder / "work.json").exists() else ""
        raise InputError(f"{folder} is not a result folder: it has no summary.json.{unfinished}")
    summary = read_json(path)
    with reading(path):
        if missing := _SUMMARY_KEYS - set(summary):
            raise KeyError(min(missing))
        if summary["command"] != command:
            raise InputError(f"{folder} holds the result of {summary['command']}, not of {command}")
        return Case.model_validate(summary.pop("case")), summary


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read the folder that `solve` wrote."""
    folder = user_path(folder)
    case, summary = read_summary(folder, "solve")
    with reading(folder / "fronts.csv"), (folder / "fronts.csv").open(newline="", encoding="utf-8-sig") as file:
        rows = [[row[name] for name in ("run", "cost", "emission", "violation")] for row in csv.DictReader(file)]
        table = np.array(rows, float)
        if len(table) != summary["rows"]:
            raise ValueError(f"it has {len(table)} rows, not {summary['rows']}")
        # Rows go with solutions.npz by their place, and `solve` writes them by run and then by cost.
        if (np.lexsort((table[:, 1], table[:, 0])) != np.arange(len(table))).any():
            raise ValueError("its rows were re-sorted; sort them by run and then by cost")
    solutions = read_arrays(folder / "solutions.npz")
    with reading(folder / "solutions.npz"):
        if solutions["power_mw"].shape != (len(table), case.periods, len(case.units)):
            raise ValueError("it does not match fronts.csv")
    objectives = table[:, 1 : 2 + case.has_emission]
    history = read_arrays(folder / "history.npz")
    return Result(case, summary, table[:, 0].astype(int), objectives, table[:, 3], solutions, history)
