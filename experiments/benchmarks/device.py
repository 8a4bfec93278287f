"""Every path that runs on a device, there and on the CPU: whether its answers hold on the host, and its speed."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from common import table

import jaxdispatch
from benchmarks.cases import case_of
from benchmarks.measure import in_processes
from jaxdispatch import kernels

_SAME_SCORE = 1e-6  # relative; two power flows agree to their tolerance
_SAME_QUALITY = 0.01  # rounding sends a run another way, so the mean lowest costs are only near each other
_CHECKED = 20  # schedules of a path


class Search(NamedTuple):
    """With `swept`, a sweep of that key over `runs` values, from `ends[0]` to `ends[1]`."""

    case: str
    algorithm: str
    runs: int = 20
    evaluations: int | None = None
    precision: str = "float64"
    swept: str = ""
    ends: tuple[float, float] = (0.9, 1.0)
    settings: dict | None = None

    def __str__(self) -> str:
        work = f"{self.runs:,} values of {self.swept}" if self.swept else f"{self.runs:,} run{'s' * (self.runs > 1)}"
        return f"{self.case}, {self.algorithm}, {work}" + ", float32" * (self.precision == "float32")


_IN_BOTH_PRECISIONS = [
    Search("deed10", "moead-dram", evaluations=100_000),
    Search("deed10 with zones", "moead-dram", evaluations=20_000),
    Search("deed10", "memetic", runs=2),
    Search("ieee30", "moead-sf", evaluations=20_000),
    Search("ieee30", "memetic", runs=2),
    Search("uc10", "enh-moead", evaluations=100_000),
    Search("uc10", "memetic", runs=2),
]
_OTHER_FAMILIES = ("nsga2", "smode-sf", "nsga3", "spea2", "mopso", "gde3", "lshade")
SEARCHES = [
    *(search._replace(precision=own) for search in _IN_BOTH_PRECISIONS for own in ("float64", "float32")),
    Search("deed10", "moead-dram", runs=200, evaluations=20_000),
    Search("deed10", "moead-dram", runs=2_000, evaluations=5_000),
    *(Search("deed10", algorithm, evaluations=20_000) for algorithm in _OTHER_FAMILIES),
    Search("island7", "moead-dram", evaluations=20_000),
    Search("island7", "memetic", runs=1),
    Search("ieee30-day", "moead-de", runs=4, evaluations=10_000),
    Search("ieee30-day", "memetic", runs=1),
    Search("rts73 with a store", "enh-moead", runs=2, evaluations=10_000),
    Search("rts73-grid", "memetic", runs=1, settings={"guesses": 2}),
    Search("deed10", "moead-dram", runs=200, evaluations=10_000, swept="G2.b", ends=(30, 60)),
    Search("ieee30 with cost alone", "memetic", runs=2_000, swept="demand_scale"),
    Search("ieee30-day with cost alone", "memetic", runs=100, swept="demand_scale"),
]


class Found(NamedTuple):
    seconds: float  # without compilation
    device: str
    values: np.ndarray  # that the CPU should give too
    schedules: list[tuple[Any, dict, np.ndarray]]  # a case, the arguments of `check`, and the claimed objectives


def _evenly(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, _CHECKED)).astype(int))


def _searched(search: Search, device: str) -> Found:
    jaxdispatch.configure()
    case, schedules = case_of(search.case), []
    options = {"evaluations": search.evaluations, "precision": search.precision, "settings": search.settings}
    if search.swept:
        grid = {search.swept: np.linspace(*search.ends, search.runs)}
        done = jaxdispatch.sweep(case, search.algorithm, grid=grid, keep_schedules=True, device=device, **options)
        fronts, arrays = done.fronts(), done.schedules()
        labels = [label for label, front in fronts.items() if len(front)]
        for label in (labels[place] for place in _evenly(len(labels))):
            schedules.append((*_as_swept(search, label[0], arrays[label]), fronts[label][0]))
        costs = done.table["min_cost"]
    else:
        done = jaxdispatch.solve(case, search.algorithm, runs=search.runs, bounds=False, device=device, **options)
        schedules = [(case, {"schedule": done.solution(row)}, done.objectives[row]) for row in _evenly(len(done.run))]
        costs = [front[:, 0].min(initial=np.inf) for front in done.fronts]
    return Found(done.summary["search_seconds"], done.summary["device"], np.mean(costs, keepdims=True), schedules)


def _as_swept(search: Search, value: float, arrays: dict[str, np.ndarray]) -> tuple[dict, dict]:
    """The case at one value of a sweep, and the arguments that check its cheapest schedule."""
    case, arguments = case_of(search.case), {"schedule": arrays["power_mw"][0]}
    if "voltage_pu" in arrays:
        arguments["voltage_pu"] = arrays["voltage_pu"][0]
    if search.swept == "demand_scale":
        return case, arguments | {"demand_scale": value}
    name, term = search.swept.split(".")
    next(unit for unit in case["units"] if unit["name"] == name)["cost"][term] = value
    return case, arguments


def _optimum_gradient() -> tuple[Callable, np.ndarray]:
    """ieee30, the gradient of 1,000 optima"""
    problem, loads = kernels.make_problem("ieee30"), np.array(jaxdispatch.load_case("ieee30").network.bus)[:, 2]
    gradient = jax.grad(lambda demand: kernels.optimal_dispatch(problem, demand).objectives[:, 0].sum())
    return gradient, np.linspace(0.8, 1, 1_000)[:, None, None] * loads


def _repair_gradient() -> tuple[Callable, np.ndarray]:
    """deed10, the gradient of 10,000 repairs"""
    problem = kernels.make_problem("deed10")

    def cost(wanted: jax.Array) -> jax.Array:
        power, unmet = kernels.repair_dispatch(problem.limits, problem.demand_mw, wanted)
        return (kernels.objectives(problem.fleet, power)[:, 0] * (unmet == 0)).sum()

    low, high = problem.limits.low, problem.limits.high
    return jax.grad(cost), np.random.default_rng(0).uniform(low, high, (10_000, *low.shape))


KERNELS = [_optimum_gradient, _repair_gradient]


def _called(kernel: Callable, device: str) -> Found:
    jax.config.update("jax_enable_x64", True)
    function, argument = kernel()
    there = jax.devices(device)[0]
    argument = jax.device_put(argument, there)
    compiled = jax.jit(function).lower(argument).compile()
    began = time.perf_counter()
    values = np.asarray(compiled(argument))
    return Found(time.perf_counter() - began, f"1 x {there.device_kind}", values, [])


def _audit(found: Found, on_cpu: Found) -> dict:
    """Score the schedules again with `check`, in a process that sees the CPU alone."""
    jax.config.update("jax_platforms", "cpu")
    apart = float(np.linalg.norm(found.values - on_cpu.values) / np.linalg.norm(on_cpu.values))
    feasible, error = 0, 0.0
    for case, arguments, claimed in found.schedules:
        again = jaxdispatch.check(case, **arguments)
        feasible += again.feasible
        error = max(error, np.abs(claimed / np.array([again.cost, again.emission][: len(claimed)]) - 1).max())
    is_right = feasible == len(found.schedules) and error < _SAME_SCORE and apart < _SAME_QUALITY
    checked = {"feasible": f"{feasible} of {len(found.schedules)}", "error of the score": float(error)}
    return {"right": is_right, **(checked if found.schedules else {}), "apart from the CPU's": apart}


def _row(name: str, function: Callable, path: object, device: str) -> dict:
    """A wrong answer gets no speed, and a failure does not cost the other rows."""
    print(f"{name} ...", file=sys.stderr, flush=True)
    try:
        found, on_cpu = (in_processes(function, [(path, own)])[0] for own in (device, "cpu"))
    except Exception as error:
        return {"path": name, "right": False, "failure": f"{type(error).__name__}: {error}".splitlines()[0]}
    row = {"path": name, "device": found.device, **in_processes(_audit, [(found, on_cpu)])[0]}
    speed = {"seconds": found.seconds, "on the CPU": on_cpu.seconds, "times as fast": on_cpu.seconds / found.seconds}
    return row | (speed if row["right"] else {})


def speed(options: Namespace) -> None:
    """Exits with an error if an answer is wrong."""
    device = options.device or "cpu"
    in_processes(_require, [(device,)])
    searches = [SEARCHES[0]._replace(evaluations=2_000)] if options.quick else SEARCHES
    rows = [_row(str(search), _searched, search, device) for search in searches]
    rows += [_row(kernel.__doc__, _called, kernel, device) for kernel in KERNELS if not options.quick]
    print(f"\njaxdispatch {jaxdispatch.__version__}, JAX {jax.__version__}")
    table(options.out / "device.csv", rows)
    if not all(row["right"] for row in rows):
        sys.exit(f"Some of the {device}'s answers are wrong.")


def _require(device: str) -> None:
    try:
        jax.devices(device)
    except RuntimeError:
        sys.exit(f"JAX sees no {device}. For a GPU, set JAXDISPATCH_EXTRAS=cuda13.")
