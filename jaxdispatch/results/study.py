"""A study as data: results by case and by algorithm, and the tables that a paper prints of them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from jaxdispatch.results.comparison import Comparison, Table, compared, indicators
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.storage import writing
from jaxdispatch.results.tables import html_table, latex_table, number, text_table, write_csv

Held = TypeVar("Held", bound=ResultData)
_STATISTICS = ("best", "mean", "worst", "std")


def lowest_by_run(result: ResultData) -> np.ndarray:
    """[feasible runs, objectives]"""
    return np.reshape([front.min(0) for front in result.fronts if len(front)], (-1, result.objectives.shape[1]))


@dataclass(frozen=True, repr=False)
class StudyData(Generic[Held]):
    results: dict[str, dict[str, Held]]  # by case, and then by algorithm
    references: dict[str, np.ndarray | None]  # by case

    @property
    def algorithms(self) -> list[str]:
        return list(next(iter(self.results.values())))

    @property
    def solved(self) -> dict[str, dict[str, Held]]:
        """The results of the cases in which some run is feasible."""
        return {case: own for case, own in self.results.items() if any(result.feasible for result in own.values())}

    @cached_property
    def comparison(self) -> Comparison:
        """What `compare` makes of the results."""
        rows = Comparison()
        for case, own in self.solved.items():
            of_case = {"case": case} if len(self.results) > 1 else {}
            rows += [of_case | row for row in compared(list(own), list(own.values()), self.references[case])]
        rows.notes = [
            f"No run on {case} is feasible, so it is left out." for case in self.results if case not in self.solved
        ]
        return rows

    @cached_property
    def statistics(self) -> list[dict[str, Any]]:
        """For each case, objective and algorithm: the best, mean, worst and deviation of the feasible runs' lowest."""
        rows = []
        for case, own in self.results.items():
            for place, objective in enumerate(next(iter(own.values())).objective_names):
                for algorithm, result in own.items():
                    lowest = lowest_by_run(result)[:, place]
                    values = [lowest.min(), lowest.mean(), lowest.max()] if len(lowest) else [np.nan] * 3
                    values.append(lowest.std(ddof=1) if len(lowest) > 1 else np.nan)
                    row = {"case": case, "objective": objective, "algorithm": algorithm, "runs": result.summary["runs"]}
                    rows.append(
                        row | {"feasible_runs": len(lowest)} | dict(zip(_STATISTICS, map(float, values), strict=True))
                    )
        return rows

    def indicators(self, case: str) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each algorithm's IGD by run, and its hypervolume."""
        return indicators(list(self.results[case].values()), self.references[case])

    def tables(self) -> list[Table]:
        rows = [
            [
                *(row["case"], row["objective"], row["algorithm"], f"{row['feasible_runs']}/{row['runs']}"),
                *("n/a" if np.isnan(row[name]) else number(row[name]) for name in _STATISTICS),
            ]
            for row in self.statistics
        ]
        header = ["case", "objective", "algorithm", "feasible runs", *_STATISTICS]
        of_runs = Table(header, rows, 3, "Of each feasible run's lowest value.")
        return [*(self.comparison.tables() if self.comparison else ()), of_runs]

    def save_tables(self, folder: Path) -> None:
        if self.comparison:
            self.comparison.save(folder)
        write_csv(folder / "statistics.csv", list(self.statistics[0]), [list(row.values()) for row in self.statistics])
        with writing(folder / "statistics.tex") as file:
            file.write(latex_table(*self.tables()[-1][:3]))

    def __repr__(self) -> str:
        return f"Study({', '.join(self.results)} by {', '.join(self.algorithms)})"

    def __str__(self) -> str:
        tables = "\n\n".join(f"{text_table(*table[:3])}\n{table.caption}" for table in self.tables())
        return "\n".join([tables, *self.comparison.notes])

    def _repr_html_(self) -> str:
        return "".join(html_table(table.header, table.rows, table.caption) for table in self.tables())
