"""The result of `sweep` as data, and its folder."""

import csv
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.formats.cells import as_text_cell, from_text_cell
from jaxdispatch.formats.scenarios import as_json
from jaxdispatch.results.folder import read_summary, write_summary
from jaxdispatch.results.result import as_columns, column_names, objective_names
from jaxdispatch.results.storage import read_arrays, reading, write_joined_arrays, writing
from jaxdispatch.results.tables import pandas, write_columns, write_csv
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.scenario import Scenario

RunFront = tuple[tuple, int, np.ndarray, np.ndarray]  # the swept values, the run, objectives, violation


@dataclass(frozen=True, repr=False)
class SweepData:
    case: Case | None  # None for a FunctionProblem
    summary: dict[str, Any]  # what summary.json holds, without the case
    table: dict[str, np.ndarray]  # the columns of sweep.csv
    _runs: Callable[[], Iterable[RunFront]]
    _schedules: Callable[[], Iterable[dict[str, np.ndarray]]] | None = None  # in pieces, row for row with the runs
    _prices: Callable[[], Iterable[dict[str, np.ndarray]]] | None = None  # in pieces, with the table's row of each

    def __repr__(self) -> str:
        name = self.case.name if self.case else self.summary["problem"]
        return f"Sweep({name!r}, {self.summary['algorithm']}, {len(self.table['run'])} runs over {self.keys})"

    @property
    def keys(self) -> list[str]:
        return list(self.summary["grid"])

    @property
    def objective_names(self) -> list[str]:
        return objective_names(self.case, self.summary)

    @property
    def feasible(self) -> bool:
        return bool(np.isfinite(self.table[f"min_{self.objective_names[0]}"]).any())

    def fronts(self) -> dict[tuple, np.ndarray]:
        """Each run's feasible objectives, under the key (*swept values, run)."""
        found = {(*values, run): objectives[violation <= 0] for values, run, objectives, violation in self._runs()}
        labels = zip(*(self.table[key].tolist() for key in (*self.keys, "run")), strict=True)
        return found | {label: np.zeros((0, len(self.objective_names))) for label in labels if label not in found}

    @cached_property
    def solutions(self) -> dict[str, np.ndarray]:
        """What solutions.npz holds, row for row with fronts.csv."""
        if self._schedules is None:
            raise InputError("this sweep kept only its fronts: make it with keep_schedules")
        pieces = list(self._schedules())
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    @cached_property
    def prices(self) -> np.ndarray:
        """$/MWh at the cheapest optimum, [row of the table, period, row of the bus table]; NaN where there is none."""
        if self._prices is None:
            raise InputError("this sweep kept no prices: make it with keep_prices")
        pieces = list(self._prices())
        prices = np.full((len(self.table["run"]), *pieces[0]["price"].shape[1:]), np.nan)
        for piece in pieces:
            prices[piece["row"]] = piece["price"]
        return prices

    def schedules(self) -> dict[tuple, dict[str, np.ndarray]]:
        """The `solutions` of each run, row for row with its front and under the same key."""
        found, first = {}, 0
        for values, run, _, violation in self._runs():
            rows, first = first + np.flatnonzero(violation <= 0), first + len(violation)
            found[*values, run] = {name: array[rows] for name, array in self.solutions.items()}
        return found

    def ranking(self) -> list[dict[str, Any]]:
        """One row for each setting, the highest mean hypervolume first. Means of minima are over the feasible runs."""
        groups: dict[tuple, list[int]] = {}
        for row, values in enumerate(zip(*(self.table[key].tolist() for key in self.keys), strict=True)):
            groups.setdefault(values, []).append(row)
        ranked = list[dict[str, Any]]()
        minima = [f"min_{name}" for name in column_names(self.case, self.objective_names)]
        for values, rows in groups.items():
            volume, found = self.table["hypervolume"][rows], np.isfinite(self.table[minima[0]][rows])
            ranked.append(
                dict(zip(self.keys, values, strict=True))
                | {"runs": len(rows), "feasible_runs": int(found.sum()), "mean_hypervolume": float(volume.mean())}
                | {"std_hypervolume": float(volume.std(ddof=1)) if len(rows) > 1 else np.nan}
                | {f"mean_{m}": float(self.table[m][rows][found].mean()) if found.any() else np.nan for m in minima}
                | ({"error": str(self.table["error"][rows[0]])} if "error" in self.table else {})
            )
        ranked.sort(key=lambda row: -row["mean_hypervolume"])
        return [{"rank": rank} | row for rank, row in enumerate(ranked, 1)]

    def to_pandas(self) -> Any:
        """The rows of sweep.csv."""
        return pandas().DataFrame(self.table)


Loaded = TypeVar("Loaded", bound=SweepData)


def write_sweep(sweep: SweepData, folder: Path, write_figure: Callable[[SweepData, Path], None]) -> None:
    names = sweep.objective_names
    columns = column_names(sweep.case, names)

    def front_rows() -> Iterator[tuple]:
        for values, run, objectives, violation in sweep._runs():
            for row in np.c_[*as_columns(names, columns, objectives).values(), violation].tolist():
                yield *values, run, *row

    (folder / "summary.json").unlink(missing_ok=True)
    write_columns(folder / "sweep.csv", sweep.table)
    write_csv(folder / "fronts.csv", [*sweep.keys, "run", *columns, "violation"], front_rows())
    if sweep._schedules:
        write_joined_arrays(folder / "solutions.npz", sweep._schedules)
    if sweep._prices:
        write_joined_arrays(folder / "prices.npz", sweep._prices)
    ranking = sweep.ranking()
    write_csv(folder / "ranking.csv", list(ranking[0]), (list(row.values()) for row in ranking))
    write_figure(sweep, folder / "sweep.png")
    write_summary(folder, sweep.case, sweep.summary)


def write_scenarios(scenarios: Mapping[str, Scenario], case: Case, folder: Path) -> None:
    """As a file that a sweep takes, one scenario at a time. Numbered demands of one length stay an array."""
    demands = [one.mw for one in scenarios.values() if one.is_demand_alone and one.mw is not None]
    is_array = list(scenarios) == [str(n) for n in range(1, len(demands) + 1)] and len(set(map(len, demands))) == 1
    with writing(folder / f"swept_scenarios.{'npy' if is_array else 'json'}", binary=is_array) as file:
        if is_array:
            header = {"descr": "<f8", "fortran_order": False, "shape": (len(demands), len(demands[0]))}
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines(mw.astype("<f8").tobytes() for mw in demands)
            return
        for place, (name, scenario) in enumerate(scenarios.items()):
            file.write(f"{',' if place else '{'}\n{json.dumps(name)}: {json.dumps(as_json(scenario, case))}")
        file.write("\n}\n")


def read_sweep(folder: Path, build: type[Loaded]) -> Loaded:
    """Its fronts and schedules are read when asked for."""
    case, summary = read_summary(folder, "sweep")
    with reading(folder / "summary.json"):
        readers = {key: _reader(values) for key, values in summary["grid"].items()} | {"run": int}
    names = objective_names(case, summary)
    measures: dict[str, Callable] = {f"min_{name}": float for name in column_names(case, names)} | {
        "hypervolume": float
    }
    measures |= {"error": from_text_cell} if summary.get("varies_case") else {}

    def rows(name: str, columns: dict[str, Callable]) -> Iterator[tuple[tuple, list]]:
        with reading(folder / name), (folder / name).open(newline="", encoding="utf-8-sig") as file:
            for row in csv.DictReader(file):
                label, values = (
                    [read(row[as_text_cell(key)]) for key, read in part.items()] for part in (readers, columns)
                )
                yield tuple(label), values

    def runs() -> Iterator[RunFront]:
        found = rows("fronts.csv", dict.fromkeys((*names, "violation"), float))
        for label, group in itertools.groupby(found, lambda row: row[0]):
            values = np.array([row[1] for row in group])
            yield label[:-1], label[-1], values[:, :-1], values[:, -1]

    table = [(*label, *values) for label, values in rows("sweep.csv", measures)]
    with reading(folder / "sweep.csv"):
        if len(table) != summary["rows"]:
            raise ValueError(f"it has {len(table)} rows, not {summary['rows']}")
    columns = dict(zip([*readers, *measures], map(np.array, zip(*table, strict=True)), strict=True))
    kept = (lambda: [read_arrays(folder / "solutions.npz")]) if summary.get("keep_schedules") else None
    prices = (lambda: [read_arrays(folder / "prices.npz")]) if summary.get("keep_prices") else None
    return build(case, summary, columns, runs, kept, prices)


def _reader(values: list) -> Callable[[str], Any]:
    if isinstance(values[0], bool):
        return lambda text: text.lower() == "true"
    return from_text_cell if isinstance(values[0], str) else type(values[0])
