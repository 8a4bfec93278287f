"""What the experiment scripts and the benchmark share: reference fronts, indicators and tables."""

import argparse
import csv
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import ranksums

import jaxdispatch
from jaxdispatch import kernels

_hypervolume, _igd = jax.jit(kernels.hypervolume), jax.jit(kernels.igd)


def read_fronts(path: Path | None) -> dict[str, np.ndarray]:
    """Reference fronts by case, from JSON of the form {"fronts": {"deed10": [[cost, emission], ...]}}."""
    fronts = json.loads(path.read_text())["fronts"] if path else {}
    return {case: np.array(front, float) for case, front in fronts.items()}


def non_dominated(points: np.ndarray) -> np.ndarray:
    points = points[np.lexsort(points.T[::-1])]
    return points[points[:, 1] < np.minimum.accumulate(np.r_[np.inf, points[:-1, 1]])]


def _padded(front: np.ndarray) -> np.ndarray:
    """NaN rows do not count, and one shape means one compilation."""
    return np.pad(front, ((0, 512 - len(front) % 512), (0, 0)), constant_values=np.nan)


def igd(front: np.ndarray, reference: np.ndarray) -> float:
    with jax.enable_x64(True):
        return float(_igd(_padded(front), reference))


def hypervolume(front: np.ndarray, scale_by: np.ndarray, corner: float = 1.1) -> float:
    """With each objective scaled by the range of `scale_by`."""
    with jax.enable_x64(True):
        return float(_hypervolume(_padded((front - scale_by.min(0)) / np.ptp(scale_by, axis=0)), np.full(2, corner)))


def hypervolume_ratio(front: np.ndarray, reference: np.ndarray) -> float:
    return hypervolume(front, reference) / hypervolume(reference, reference)


def pypower_case(case: jaxdispatch.Case) -> dict:
    """A network whose units are its generators in service, with the polynomial part of their costs."""
    network, gen = case.network, np.array(case.network.gen)
    costs = [[2, 0, 0, 3, *terms] for terms in zip(*(case.column(f"cost.{name}") for name in "cba"), strict=True)]
    tables = {"bus": network.bus, "gen": np.pad(gen[gen[:, 7] > 0], ((0, 0), (0, 11))), "branch": network.branch}
    tables = {name: np.array(rows, float) for name, rows in (tables | {"gencost": costs}).items()}
    return {"version": "2", "baseMVA": network.base_mva, **tables}


def run_command(*arguments: object, cache: Path | None = None) -> tuple[float, float]:
    """The wall seconds and the peak MB of `jaxdispatch ARGUMENTS`, with its compiled programs under `cache`."""
    words, began = [sys.executable, "-m", "jaxdispatch", *map(str, arguments)], time.perf_counter()
    environment = os.environ | ({"XDG_CACHE_HOME": str(cache)} if cache else {})
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(words[2:])} ended with status {process.returncode}")
    return time.perf_counter() - began, usage.ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)


def table(path: Path, rows: Sequence[dict], columns: int | None = None) -> None:
    """Write rows as CSV, and print their first `columns` as Markdown."""
    header = write_rows(path, rows)
    print(f"\n{path.stem}\n")
    print_rows(header[:columns], rows)


def write_rows(path: Path, rows: Sequence[dict]) -> list[str]:
    """As CSV. Gives the header."""
    header = list(dict.fromkeys(name for row in rows for name in row))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, header)
        writer.writeheader()
        writer.writerows(rows)
    return header


def print_rows(header: list[str], rows: Sequence[dict], with_header: bool = True) -> None:
    """As Markdown."""
    lines = [header, ["---"] * len(header)] if with_header else []
    lines += [[_cell(row.get(name, "")) for name in header] for row in rows]
    print(*(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:,.1f}" if abs(value) >= 10_000 else f"{value:.7g}" if abs(value) >= 500 else f"{value:.4g}"


def figure(path: Path, panels: Sequence, draw: Callable, columns: int = 3) -> None:
    """One panel for each item, drawn by `draw(axes, item)`."""
    columns = min(columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    whole = Figure(figsize=(5 * columns, 3.7 * rows), layout="constrained")
    for place, item in enumerate(panels, 1):
        axes = whole.add_subplot(rows, columns, place)
        axes.locator_params(axis="x", nbins=5)
        draw(axes, item)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8)
    whole.savefig(path, dpi=120)


@contextmanager
def _plain_exits() -> Iterator[None]:
    try:
        yield
    except jaxdispatch.Interrupted:
        sys.exit("Interrupted: repeat the command to go on.")
    except jaxdispatch.InputError as error:
        sys.exit(f"error: {error}")


class Study:
    """A paper's experiments. Each search has a folder of its own, so a repeated command goes on where it stopped."""

    def __init__(self, description: str, more: Callable[[argparse.ArgumentParser], object] | None = None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--out", type=Path, required=True)
        parser.add_argument("--quick", action="store_true", help="one small case, few runs and short budgets")
        parser.add_argument("--fronts", type=Path, help="reference fronts as JSON; without it, all runs together")
        parser.add_argument("--device", choices=("cpu", "gpu"))
        if more:
            more(parser)
        self.options = parser.parse_args()
        self.out, self.quick, self._given = self.options.out, self.options.quick, read_fronts(self.options.fronts)
        self.out.mkdir(parents=True, exist_ok=True)
        jaxdispatch.configure()

    def run(
        self, case: str, label: str, algorithm: str, runs: int, evaluations: int | None = None, **settings: object
    ) -> jaxdispatch.Result:
        print(f"{case}: {label}", file=sys.stderr, flush=True)
        folder = self.out / ("runs-quick" if self.quick else "runs") / f"{case}-{label}"
        options = {"runs": runs, "evaluations": evaluations, "settings": settings, "device": self.options.device}
        with _plain_exits():
            return jaxdispatch.solve(case, algorithm, out=folder, bounds=algorithm == "memetic", **options)

    def all(self, cases: Sequence[str], algorithms: dict, runs: int, evaluations: int) -> dict:
        """The results by case and label of a `jaxdispatch.study`, whose own tables and report are written too."""
        folder = self.out / ("study-quick" if self.quick else "study")
        options = {
            "runs": runs,
            "evaluations": evaluations,
            "reference": self._given or None,
            "device": self.options.device,
        }
        with _plain_exits():
            return jaxdispatch.study(cases, algorithms, out=folder, **options).results

    def default_solver(self, case: str) -> jaxdispatch.Result:
        return self.run(case, "memetic", "memetic", *((2, 50_000) if self.quick else (5, None)))

    def reference(self, case: str, results: Iterable[jaxdispatch.Result]) -> np.ndarray:
        if case in self._given:
            return self._given[case]
        return non_dominated(np.concatenate([front for result in results for front in result.fronts]))


def mark(first: Sequence[float], other: Sequence[float]) -> str:
    """Gives "+" where `first` is significantly lower (rank-sum test at 0.05), "-" where higher, and "=" otherwise."""
    test = ranksums(first, other)
    return "=" if not test.pvalue < 0.05 else "+" if test.statistic < 0 else "-"
