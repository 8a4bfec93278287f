"""The tables of IGD and hypervolume, with rank-sum marks and mean ranks, that papers in this field print."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.results.fronts import common_scale, front_rows
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.scores import Friedman, friedman, rank_sum_mark, scaled_hypervolume, scaled_igd
from jaxdispatch.results.storage import make_folder, writing
from jaxdispatch.results.tables import html_table, latex_table, number, pandas, tag, text_table, write_csv

_INDICATORS = {"igd": "IGD", "hypervolume": "hypervolume"}


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    left: int  # the columns that align left
    caption: str


class Comparison(list[dict[str, Any]]):
    """One dict for each result. With several cases, each also has its "case", and its "result" names its column.

    Beside a front from a file, each also says whether it is "checked", and counts its "impossible" points.
    """

    notes: Sequence[str] = ()  # on the fronts from files

    @property
    def cases(self) -> list[str]:
        return list(dict.fromkeys(row["case"] for row in self if "case" in row))

    @property
    def friedman(self) -> dict[str, Friedman]:
        """For "igd" and "hypervolume", over the cases' means; empty for one case."""
        if not self.cases:
            return {}
        columns = [row["result"] for row in self if row["case"] == self.cases[0]]
        means = {
            name: np.array([row[f"{name}_mean"] for row in self]).reshape(-1, len(columns)) for name in _INDICATORS
        }
        return {
            "igd": friedman(columns, np.nan_to_num(means["igd"], nan=np.inf)),
            "hypervolume": friedman(columns, -means["hypervolume"]),
        }

    def to_pandas(self) -> Any:
        return pandas().DataFrame(list(self))

    def tables(self) -> list[Table]:
        marks = f"+, =, -: {self[0]['result']} is better, no different, worse (rank-sum test at 0.05)."
        if self.cases:
            return [self._by_case(name, test, marks) for name, test in self.friedman.items()]
        header = ["result", "algorithm", "feasible runs", "evaluations", "IGD (std)", "", "hypervolume (std)", ""]
        rows = [
            [
                *(row["result"], row["algorithm"], *_effort(row)),
                *(*_measure(row, "igd"), *_measure(row, "hypervolume"), number(row["best_cost"])),
            ]
            for row in self
        ]
        return [Table([*header, "best cost"], rows, 2, marks)]

    def _by_case(self, name: str, test: Friedman, marks: str) -> Table:
        header, rows = [f"{_INDICATORS[name]} (std)"], []
        for case in self.cases:
            rows.append([case, *(cell for row in self if row["case"] == case for cell in _measure(row, name))])
        counts, ranks = ["+ / = / -"], ["mean rank"]
        for column, rank in test.mean_ranks.items():
            found = [row[f"{name}_mark"] for row in self if row["result"] == column]
            header += [column, ""]
            counts += [" / ".join(str(found.count(mark)) for mark in "+=-") if any(found) else "", ""]
            ranks += [f"{rank:.2f}", ""]
        caption = f"Friedman's test: chi-squared {test.statistic:.3f}, p = {test.p_value:.3g}. {marks}"
        return Table(header, [*rows, counts, ranks], 1, caption)

    def to_latex(self) -> str:
        """Tabulars that need no package."""
        tables = (latex_table(*table[:3]) + f"% {table.caption}\n" * bool(self.cases) for table in self.tables())
        return "\n".join(tables) + "".join(f"% {' '.join(note.split())}\n" for note in self.notes)

    def save(self, folder: Path) -> None:
        """As compare.csv and compare.tex."""
        make_folder(folder)
        write_csv(folder / "compare.csv", list(self[0]), [list(row.values()) for row in self])
        with writing(folder / "compare.tex") as file:
            file.write(self.to_latex())

    def __str__(self) -> str:
        tables = "\n\n".join(f"{text_table(*table[:3])}\n{table.caption}" for table in self.tables())
        return "\n".join([tables, *self.notes])

    def _repr_html_(self) -> str:
        tables = "".join(html_table(table.header, table.rows, table.caption) for table in self.tables())
        return tables + "".join(tag("p", note) for note in self.notes)


def _effort(row: dict[str, Any]) -> list[str]:
    if not row.get("checked", True):
        return [f"{row['runs']}, not checked", "n/a"]
    return [f"{row['feasible_runs']}/{row['runs']}", f"{row['evaluations']:,}"]


def _measure(row: dict[str, Any], name: str) -> list[str]:
    mean, deviation = ("n/a" if math.isnan(row[key]) else f"{row[key]:.5f}" for key in (f"{name}_mean", f"{name}_std"))
    return [f"{mean} ({deviation})", row[f"{name}_mark"]]


def indicators(
    results: Sequence[ResultData], reference: np.ndarray | None
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The IGD and the hypervolume of each run, for results of one case, of which at least one is feasible."""
    fronts = [result.fronts for result in results]
    union = np.concatenate([front for runs in fronts for front in runs])
    reference = union[front_rows(union)] if reference is None else reference
    low, span = common_scale([reference, union])
    igds = [np.array([scaled_igd(front, reference, span) for front in runs]) for runs in fronts]
    volumes = [np.array([scaled_hypervolume(front, low, span) for front in runs]) for runs in fronts]
    return igds, volumes


def compared(labels: Sequence[str], results: Sequence[ResultData], reference: np.ndarray | None) -> list[dict]:
    """The rows for such results."""
    (igds, volumes), rows = indicators(results, reference), []
    for place, (label, result, igd, volume) in enumerate(zip(labels, results, igds, volumes, strict=True)):
        row = {"result": label, "algorithm": result.summary["algorithm"], "runs": len(igd)}
        row |= {"feasible_runs": int(np.isfinite(igd).sum()), "evaluations": result.summary["evaluations"]}
        for name, values, mark in (
            ("igd", igd[np.isfinite(igd)], rank_sum_mark(igds[0], igd)),
            ("hypervolume", volume, rank_sum_mark(-volumes[0], -volume)),
        ):
            row[f"{name}_mean"] = float(values.mean()) if len(values) else np.nan
            row[f"{name}_std"] = float(values.std(ddof=1)) if len(values) > 1 else np.nan
            row[f"{name}_mark"] = mark if place else ""
        row["best_cost"] = result.best_cost().cost if result.feasible else np.nan
        rows.append(row | ({"impossible": result.summary["impossible"]} if "impossible" in result.summary else {}))
    return rows
