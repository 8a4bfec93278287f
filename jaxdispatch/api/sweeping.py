"""`sweep`: a grid of settings, each with the same seeds."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxdispatch.algorithms.presets import DEFAULT_ALGORITHM
from jaxdispatch.api.shared import Out, Outcomes, execute, repeat_command
from jaxdispatch.cases.loading import CaseLike, load_case
from jaxdispatch.errors import InputError
from jaxdispatch.reports.sweep import MEASURES, RunFront, Sweep, load_sweep, write_sweep
from jaxdispatch.runs.job import Job, make_job


def sweep(
    case: CaseLike,
    algorithm: str = DEFAULT_ALGORITHM,
    *,
    grid: Mapping[str, Iterable[object]],
    runs: int = 1,
    evaluations: int | None = None,
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    out: Out = None,
    precision: str = "float64",
    device: str | None = None,
    memory_mb: float | None = None,
    scheduler: Any = None,
    progress: Callable[[float], None] | None = None,
) -> Sweep:
    """Run every combination of the grid's values, `runs` times each. The other arguments are those of `solve`.

    `grid` maps settings, "demand_scale" among them, to lists of values. `scheduler` is the address of a Dask
    scheduler, or a `distributed.Client`.
    """
    job = make_job(load_case(case), algorithm, settings or {}, grid, runs, evaluations, seed, precision, device)
    return sweep_job(job, repeat_command(job, case, settings or {}), out, memory_mb, scheduler, progress)


def sweep_job(
    job: Job, command: str, out: Out, memory_mb: float | None, scheduler: Any, progress: Callable | None
) -> Sweep:
    if not job.is_sweep:
        raise InputError("a sweep needs a grid: at least one setting with a list of values")
    return execute(job, command, out, memory_mb, scheduler, progress, _gather, write_sweep, load_sweep)


def _gather(job: Job, outcomes: Outcomes, summary: dict[str, Any]) -> Sweep:
    """Reads the chunks twice, once for the common scale and once to measure, and never holds them all."""
    from jaxdispatch.analysis.fronts import common_scale
    from jaxdispatch.analysis.scores import REFERENCE_POINT, scaled_hypervolume

    def by_run() -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        for outcome in outcomes():
            starts = np.flatnonzero(np.diff(outcome["variant"] * job.runs + outcome["run"], prepend=-1))
            parts = (np.split(outcome[name], starts[1:]) for name in ("row_objectives", "row_violation"))
            yield from zip(outcome["variant"][starts].tolist(), outcome["run"][starts].tolist(), *parts, strict=True)

    def runs() -> Iterator[RunFront]:
        for variant, run, objectives, violation in by_run():
            yield tuple(job.variants[variant].label.values()), run, objectives, violation

    low, span = common_scale(objectives[violation <= 0] for _, _, objectives, violation in by_run())
    rows = []
    for variant, run, objectives, violation in by_run():
        front = objectives[violation <= 0]
        lowest = [*(front.min(0) if len(front) else ()), np.nan, np.nan][:2]
        rows.append((variant, run, *lowest, scaled_hypervolume(front, low, span)))
    variants, *columns = zip(*sorted(rows), strict=True)
    grid = {key: [variant.label[key] for variant in job.variants] for key in job.variants[0].label}
    table = {key: np.array(values)[list(variants)] for key, values in grid.items()}
    table |= dict(zip(("run", *MEASURES), map(np.array, columns), strict=True))
    first = job.variants[0].settings
    shared = [key for key in first if key not in grid and all(o.settings.get(key) == first[key] for o in job.variants)]
    summary |= {
        "settings": {key: first[key] for key in shared},
        "grid": {key: list(dict.fromkeys(values)) for key, values in grid.items()},
        "hypervolume_scale": {"low": low.tolist(), "span": span.tolist(), "reference_point": REFERENCE_POINT},
        "status": ["feasible" if np.isfinite(cost) else "infeasible" for cost in table["min_cost"]],
        "rows": len(rows),
    }
    return Sweep(job.case, summary, table, runs)
