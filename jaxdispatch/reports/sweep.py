"""The result of `sweep`, and its folder."""

import csv
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdispatch.cases.files import user_path
from jaxdispatch.cases.schema import Case
from jaxdispatch.reports.result import front_columns, read_summary
from jaxdispatch.reports.tables import write_csv
from jaxdispatch.runs.storage import reading, write_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = ("min_cost", "min_emission", "hypervolume")
RunFront = tuple[tuple, int, np.ndarray, np.ndarray]  # the swept values, the run, objectives, violation


@dataclass(frozen=True, repr=False)
class Sweep:
    case: Case
    summary: dict[str, Any]  # what summary.json holds, without the case
    table: dict[str, np.ndarray]  # the columns of sweep.csv: each swept key, "run", and the MEASURES
    _runs: Callable[[], Iterable[RunFront]]

    def __repr__(self) -> str:
        return f"Sweep({self.case.name!r}, {self.summary['algorithm']}, {len(self.table['run'])} runs over {self.keys})"

    @property
    def keys(self) -> list[str]:
        return list(self.summary["grid"])

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.table["min_cost"]).any())

    def fronts(self) -> dict[tuple, np.ndarray]:
        """Each run's feasible objectives, under the key (*swept values, run)."""
        return {(*values, run): objectives[violation <= 0] for values, run, objectives, violation in self._runs()}

    def ranking(self) -> list[dict[str, Any]]:
        """One row for each setting, the highest mean hypervolume first. Means of minima are over the feasible runs."""
        groups: dict[tuple, list[int]] = {}
        for row, values in enumerate(zip(*(self.table[key].tolist() for key in self.keys), strict=True)):
            groups.setdefault(values, []).append(row)
        ranked = []
        for values, rows in groups.items():
            cost, emission, volume = (self.table[name][rows] for name in MEASURES)
            found = np.isfinite(cost)
            ranked.append(
                dict(zip(self.keys, values, strict=True))
                | {"runs": len(rows), "feasible_runs": int(found.sum()), "mean_hypervolume": float(volume.mean())}
                | {"std_hypervolume": float(volume.std(ddof=1)) if len(rows) > 1 else np.nan}
                | {"mean_min_cost": float(cost[found].mean()) if found.any() else np.nan}
                | {"mean_min_emission": float(emission[found].mean()) if found.any() else np.nan}
            )
        ranked.sort(key=lambda row: -row["mean_hypervolume"])
        return [{"rank": rank} | row for rank, row in enumerate(ranked, 1)]

    def plot(self) -> "Figure":
        """Hypervolume against each swept key, as a Matplotlib figure."""
        from jaxdispatch.reports.figures import sweep_figure

        return sweep_figure(self)


def write_sweep(sweep: Sweep, folder: Path) -> None:
    from jaxdispatch.reports.figures import save_figure

    def front_rows() -> Iterator[tuple]:
        for values, run, objectives, violation in sweep._runs():
            for row in zip(*front_columns(np.full(len(violation), run), objectives, violation), strict=True):
                yield *values, *row

    (folder / "summary.json").unlink(missing_ok=True)
    write_csv(folder / "sweep.csv", list(sweep.table), zip(*(c.tolist() for c in sweep.table.values()), strict=True))
    write_csv(folder / "fronts.csv", [*sweep.keys, "run", "cost", "emission", "violation"], front_rows())
    ranking = sweep.ranking()
    write_csv(folder / "ranking.csv", list(ranking[0]), (list(row.values()) for row in ranking))
    save_figure(sweep.plot(), folder / "sweep.png")
    write_json(folder / "summary.json", {**sweep.summary, "case": sweep.case.to_dict()})


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Read the folder that `sweep` wrote. Its fronts are read when asked for."""
    folder = user_path(folder).absolute()
    case, summary = read_summary(folder, "sweep")
    with reading(folder / "summary.json"):
        kinds = {key: type(values[0]) for key, values in summary["grid"].items()} | {"run": int}

    def rows(name: str, measures: tuple[str, ...]) -> Iterator[tuple[tuple, list[float]]]:
        with reading(folder / name), (folder / name).open(newline="", encoding="utf-8-sig") as file:
            for row in csv.DictReader(file):
                yield tuple(kind(row[key]) for key, kind in kinds.items()), [float(row[key]) for key in measures]

    def runs() -> Iterator[RunFront]:
        for label, group in itertools.groupby(
            rows("fronts.csv", ("cost", "emission", "violation")), lambda row: row[0]
        ):
            values = np.array([row[1] for row in group])
            yield label[:-1], label[-1], values[:, : 1 + case.has_emission], values[:, 2]

    table = [(*label, *values) for label, values in rows("sweep.csv", MEASURES)]
    with reading(folder / "sweep.csv"):
        if len(table) != summary["rows"]:
            raise ValueError(f"it has {len(table)} rows, not {summary['rows']}")
    return Sweep(
        case, summary, dict(zip([*kinds, *MEASURES], map(np.array, zip(*table, strict=True)), strict=True)), runs
    )
