"""`sweep`: a grid of settings, figures, algorithms and scenarios, each with the same seeds."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdispatch.api.answers import Sweep, load_sweep
from jaxdispatch.api.pipeline import Answering, Out, Outcomes, Placement, execute
from jaxdispatch.errors import InputError
from jaxdispatch.formats.files import user_path
from jaxdispatch.formats.loading import CaseLike
from jaxdispatch.formats.scenarios import load_scenarios
from jaxdispatch.results.fronts import common_scale
from jaxdispatch.results.result import as_columns, column_names
from jaxdispatch.results.scores import REFERENCE_POINT, scaled_hypervolume
from jaxdispatch.results.sweep import RunFront, write_scenarios, write_sweep
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.request import Request, case_error, make_job
from jaxdispatch.runs.specification import CaseSpec, ExtraTerms, spec_of

if TYPE_CHECKING:
    from jaxdispatch.problems.function import FunctionProblem


def sweep(
    case: "CaseLike | FunctionProblem",
    algorithm: object = None,
    *,
    grid: Mapping[str, Iterable[object]] | None = None,
    scenarios: Any = None,
    keep_schedules: bool = False,
    keep_prices: bool = False,
    runs: int = 1,
    evaluations: int | None = None,
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    extra_objectives: ExtraTerms = None,
    extra_constraints: ExtraTerms = None,
    gap: float | None = None,
    seconds: float | None = None,
    out: Out = None,
    precision: str = "float64",
    device: str | None = None,
    memory_mb: float | None = None,
    scheduler: object = None,
    progress: Callable[[float], None] | None = None,
) -> Sweep:
    """Run every combination of the grid's values and the scenarios, `runs` times each. The rest is as for `solve`.

    `grid` maps settings, "algorithm" and figures such as "G2.b" to lists of values; "G*.b" with "x1.1" multiplies the
    figure of several units. `scenarios` is the path of a file, or maps names to demands, or to mappings such as
    `{"demand_mw": [...], "Wind.p_max": [...], "Grid.b": [...]}`. `keep_prices` keeps each bus's price on a network, as
    `Sweep.prices`. `seconds` is for each scenario. `scheduler` is the address of a Dask scheduler, or a
    `distributed.Client`.
    """
    spec = spec_of(case, extra_objectives, extra_constraints)
    axes = {key: list(values) if isinstance(values, Iterator) else values for key, values in (grid or {}).items()}
    named = {} if scenarios is None else load_scenarios(scenarios, spec.case)
    request = Request(
        spec, algorithm, settings or {}, axes, named, runs, evaluations, seed, precision, device, keep_schedules
    )
    request = replace(request, keep_prices=keep_prices, gap=gap, seconds=seconds)
    if isinstance(scenarios, str | os.PathLike):
        request = replace(request, scenario_file=os.fspath(scenarios))
    folder = None if out is None else user_path(out)
    return sweep_job(make_job(request), Placement(folder, memory_mb, scheduler, progress))


def sweep_job(job: Job, placement: Placement) -> Sweep:
    if not job.is_sweep:
        raise InputError("a sweep needs a grid or scenarios: at least one setting with a list of values")
    return execute(job, placement, Answering(_gather, partial(_write, job), load_sweep))


def _write(job: Job, swept: Sweep, folder: Path) -> None:
    from jaxdispatch.reports.figures import save_figure, sweep_figure

    if job.spec.case and (scenarios := {v.label["scenario"]: v.scenario for v in job.variants if v.scenario}):
        write_scenarios(scenarios, job.spec.case, folder)
    write_sweep(swept, folder, lambda data, path: save_figure(sweep_figure(data), path))


def _gather(job: Job, outcomes: Outcomes, summary: dict[str, object]) -> Sweep:
    """Reads the chunks twice, once for the common scale and once to measure, and never holds them all."""

    def by_run() -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        for outcome in outcomes():
            starts = np.flatnonzero(np.diff(outcome["variant"] * job.runs + outcome["run"], prepend=-1))
            parts = (np.split(outcome[name], starts[1:]) for name in ("row_objectives", "row_violation"))
            yield from zip(outcome["variant"][starts].tolist(), outcome["run"][starts].tolist(), *parts, strict=True)

    def runs() -> Iterator[RunFront]:
        for variant, run, objectives, violation in by_run():
            yield tuple(job.variants[variant].label.values()), run, objectives, violation

    def schedules() -> Iterator[dict[str, np.ndarray]]:
        for outcome in outcomes():
            rows = {name.removeprefix("row_"): outcome[name] for name in outcome if name.startswith("row_")}
            yield {name: array for name, array in rows.items() if name not in ("objectives", "violation")}

    names, low_and_span = job.spec.objective_names, common_scale(o[v <= 0] for _, _, o, v in by_run())
    nothing = [np.nan] * len(names)
    rows = [
        (n, run, 0.0, *nothing) for n, variant in enumerate(job.variants) if variant.error for run in range(job.runs)
    ]
    for number, run, objectives, violation in by_run():
        front = objectives[violation <= 0]
        rows.append((number, run, scaled_hypervolume(front, *low_and_span), *(front.min(0) if len(front) else nothing)))
    numbers, run_numbers, volumes, *lowest = map(np.array, zip(*sorted(rows), strict=True))

    def prices() -> Iterator[dict[str, np.ndarray]]:
        for outcome in outcomes():
            lanes = outcome["price_variant"] * job.runs + outcome["price_run"]
            yield {"row": np.searchsorted(numbers * job.runs + run_numbers, lanes), "price": outcome["price"]}

    grid = {key: [variant.label[key] for variant in job.variants] for key in job.variants[0].label}
    minima = as_columns(names, column_names(job.spec.case, names), np.transpose(lowest))
    table = {key: np.array(values)[numbers] for key, values in grid.items()} | {"run": run_numbers}
    table |= {f"min_{name}": column for name, column in minima.items()} | {"hypervolume": volumes}
    status = np.where(np.isfinite(lowest[0]), "feasible", "infeasible")
    if job.variants[0].changes or job.variants[0].scenario:
        table["error"] = _errors(job, numbers, served=set(numbers[np.isfinite(lowest[0])].tolist()))
        status = np.where(table["error"] == "", status, "impossible")
    first = job.variants[0].settings
    shared = [key for key in first if key not in grid and all(o.settings.get(key) == first[key] for o in job.variants)]
    low, span = (end.tolist() for end in low_and_span)
    summary |= {
        "settings": {key: first[key] for key in shared},
        "grid": {key: list(dict.fromkeys(values)) for key, values in grid.items()},
        "varies_case": "error" in table,
        "keep_schedules": job.keeps_schedules,
        "keep_prices": job.keeps_prices,
        "hypervolume_scale": {"low": low, "span": span, "reference_point": REFERENCE_POINT},
        "status": status.tolist(),
        "rows": len(rows),
    }
    kept = schedules if job.keeps_schedules else None, prices if job.keeps_prices else None
    return Sweep(job.spec.case, summary, table, runs, *kept)


def _errors(job: Job, numbers: np.ndarray, served: set[int]) -> np.ndarray:
    """Why each row's case is impossible, if it provably is. A feasible schedule spares the proof."""
    assert isinstance(job.spec, CaseSpec)
    unserved = {number: job.variants[number] for number in set(numbers.tolist()) - served}
    errors = {number: variant.error or case_error(job.spec, variant) for number, variant in unserved.items()}
    return np.array([errors.get(number) or "" for number in numbers.tolist()])
