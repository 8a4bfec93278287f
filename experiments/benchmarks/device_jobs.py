"""The jobs of the device benchmark: every path that runs on a device. Those that matter most to users come first.

A job's `prepared(device, most)` gives the `Work` for so many of its runs or points.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from pypower.api import case118, ppoption, runpf

import jaxdispatch
from benchmarks.cases import ZDT1, case_of, zdt1
from jaxdispatch import kernels
from jaxdispatch.sharding import on_each_device

_CHECKED = 8  # answers of a job that the host works out again
_calls = itertools.count()


class Found(NamedTuple):
    count: int  # of the runs or points that were made
    values: np.ndarray  # that the CPU should give too
    schedules: tuple[tuple[Any, dict, np.ndarray], ...] = ()  # a case, the arguments of `check`, and its objectives
    error: float | None = None  # relative, where the job has checked itself on the host


Work = Callable[[], Callable[[], Found]]  # a call is what is timed; what it returns then gathers what to check


def _evenly(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, _CHECKED)).astype(int))


def _unseen(name: str) -> dict:
    """The case under a new name, so that a timed call finds none of the warm-up's answers in a cache."""
    return case_of(name) | {"name": f"{name} {next(_calls)}"}


class Search(NamedTuple):
    """A whole `solve` without its bounds."""

    case: str
    algorithm: str
    count: int = 20
    evaluations: int | None = None
    precision: str = "float64"
    settings: dict | None = None
    for_a_core: int = 20
    tolerance: float = 0.01  # rounding sends a run another way, so the mean lowest costs are only near each other

    def __str__(self) -> str:
        members = f" of {self.settings['population']:,}" if "population" in (self.settings or {}) else ""
        runs = f"{self.count:,} run{'s' * (self.count > 1)}{members}"
        return f"{self.case}, {self.algorithm}, {runs}" + ", float32" * (self.precision == "float32")

    def prepared(self, device: str, most: int) -> Work:
        options = {"evaluations": self.evaluations, "precision": self.precision, "settings": self.settings}

        def work() -> Callable[[], Found]:
            case = ZDT1 if self.case == "ZDT1" else _unseen(self.case)
            result = jaxdispatch.solve(case, self.algorithm, runs=most, bounds=False, device=device, **options)
            return lambda: self._found(case, result)

        return work

    def _found(self, case: Any, result: jaxdispatch.Result) -> Found:
        runs = result.summary["runs"]
        if case is ZDT1:
            error = np.abs(result.objectives - zdt1(result.solutions["x"].T, np).T).max()
            return Found(runs, result.front.sum(1).min(keepdims=True), error=error)
        lowest = np.mean([front[:, 0].min(initial=np.inf) for front in result.fronts], keepdims=True)
        rows = _evenly(len(result.run))
        return Found(runs, lowest, tuple((case, {"schedule": result.solution(n)}, result.objectives[n]) for n in rows))


class Sweep(NamedTuple):
    """A whole `sweep` of one key."""

    case: str
    algorithm: str
    count: int
    key: str = "demand_scale"
    ends: tuple[float, float] = (0.9, 1.0)
    evaluations: int | None = None
    for_a_core: int = 20
    tolerance: float = 0.01

    def __str__(self) -> str:
        return f"{self.case}, {self.algorithm}, {self.count:,} values of {self.key}"

    def prepared(self, device: str, most: int) -> Work:
        options = {"grid": {self.key: np.linspace(*self.ends, most)}, "evaluations": self.evaluations, "device": device}

        def work() -> Callable[[], Found]:
            swept = jaxdispatch.sweep(_unseen(self.case), self.algorithm, keep_schedules=True, **options)
            return lambda: self._found(swept)

        return work

    def _found(self, swept: jaxdispatch.Sweep) -> Found:
        fronts = swept.fronts()
        arrays = swept.schedules()
        labels = [list(fronts)[place] for place in _evenly(len(fronts))]
        schedules = tuple((*self._at(label[0], arrays[label]), fronts[label][0]) for label in labels)
        return Found(len(fronts), swept.table["min_cost"].mean(keepdims=True), schedules)

    def _at(self, value: float, arrays: dict[str, np.ndarray]) -> tuple[dict, dict]:
        """The case at one value of the key, and the arguments that check its cheapest schedule."""
        case = case_of(self.case)
        arguments = {"schedule": arrays["power_mw"][0]}
        if "voltage_pu" in arrays:
            arguments["voltage_pu"] = arrays["voltage_pu"][0]
        if self.key == "demand_scale":
            return case, arguments | {"demand_scale": value}
        name, term = self.key.split(".")
        next(unit for unit in case["units"] if unit["name"] == name)["cost"][term] = value
        return case, arguments


class Call(NamedTuple):
    """A kernel, the bounds or the scorer. `prepare` is the job's `prepared`."""

    title: str
    prepare: Callable[[str, int], Work]
    count: int = 1
    for_a_core: int = 1
    tolerance: float = 1e-5

    def __str__(self) -> str:
        return self.title

    def prepared(self, device: str, most: int) -> Work:
        return self.prepare(device, most)


def _on_devices(device: str, kernel: Callable, points: np.ndarray, found: Callable[[Any], Found]) -> Work:
    """Work that shares the points out over the devices, and brings the answers to the host."""
    mesh = jax.sharding.Mesh(np.array(jax.local_devices(backend=device)), ("points",))
    program = jax.jit(on_each_device(kernel, mesh, [jax.P("points")], jax.P("points")))

    def work() -> Callable[[], Found]:
        answer = jax.device_get(program(jax.device_put(points, jax.NamedSharding(mesh, jax.P("points")))))
        return lambda: found(answer)

    return work


def _power_flows(device: str, most: int) -> Work:
    network = case118()
    grid = kernels.make_problem(network).grid
    power = network["gen"][:, 1] * np.random.default_rng(0).uniform(0.95, 1.05, (most, len(network["gen"])))

    def by_pypower(outputs: np.ndarray) -> np.ndarray:
        changed = case118()
        changed["gen"][:, 1] = outputs
        return runpf(changed, ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][:, 7]

    def found(voltages: np.ndarray) -> Found:
        error = max(np.abs(voltages[row] - by_pypower(power[row])).max() for row in _evenly(most))
        return Found(most, voltages[:_CHECKED], error=error if np.isfinite(voltages).all() else np.inf)

    def voltages(outputs: jax.Array) -> jax.Array:
        return kernels.power_flow(grid, outputs, network["gen"][:, 5]).bus_voltage_pu

    return _on_devices(device, voltages, power, found)


def _optimal_flows(device: str, most: int) -> Work:
    network = case118()
    problem = kernels.make_problem(network)
    loads = network["bus"][:, 2:4].T * np.random.default_rng(0).uniform(0.91, 1.03, (most, 1, len(network["bus"])))
    at_units = network["gen"][:, 0].astype(int) - 1

    def optima(own: jax.Array) -> tuple[jax.Array, ...]:
        best = kernels.optimal_dispatch(problem, own[:, :1], demand_mvar=own[:, 1:])
        return best.power_mw, best.bus_voltage_pu, best.objectives, best.converged

    def found(answer: tuple[np.ndarray, ...]) -> Found:
        power, voltage, objectives, converged = answer
        schedules = []
        for row in _evenly(most):
            changed = case118()
            changed["bus"][:, 2:4] = loads[row].T
            schedules.append(
                (changed, {"schedule": power[row], "voltage_pu": voltage[row][:, at_units]}, objectives[row])
            )
        return Found(int(converged.sum()), objectives[:_CHECKED], tuple(schedules))

    return _on_devices(device, optima, loads, found)


def _optimum_gradients(device: str, most: int) -> Work:
    problem = kernels.make_problem("ieee30")
    loads = np.array(jaxdispatch.load_case("ieee30").network.bus)[:, 2]
    demands = np.random.default_rng(0).uniform(0.8, 1, (most, 1, 1)) * loads
    gradient = jax.grad(lambda demand: kernels.optimal_dispatch(problem, demand).objectives[:, 0].sum())
    return _on_devices(device, gradient, demands, lambda slopes: Found(most, slopes[:_CHECKED]))


def _repair_gradients(device: str, most: int) -> Work:
    problem = kernels.make_problem("deed10")
    low, high = problem.limits[:2]

    def cost(wanted: jax.Array) -> jax.Array:
        power, unmet = kernels.repair_dispatch(problem.limits, problem.demand_mw, wanted)
        return (kernels.objectives(problem.fleet, power)[:, 0] * (unmet == 0)).sum()

    wanted = np.random.default_rng(0).uniform(low, high, (most, *low.shape))
    return _on_devices(device, jax.grad(cost), wanted, lambda slopes: Found(most, slopes[:_CHECKED]))


def _bounds(name: str, device: str, most: int) -> Work:
    def work() -> Callable[[], Found]:
        bounds = jaxdispatch.bound(_unseen(name), device=device)
        return lambda: Found(1, np.array(bounds))

    return work


def _scores(device: str, most: int) -> Work:
    score = jaxdispatch.scorer("deed10", device=device)
    members = np.random.default_rng(0).uniform(score.low, score.high, (most, len(score.low)))

    def found(scored: Any) -> Found:
        rows = np.flatnonzero(scored.violation == 0)[:_CHECKED]
        schedules = (("deed10", {"schedule": scored.x[n].reshape(24, 10)}, scored.objectives[n]) for n in rows)
        return Found(most, scored.objectives[rows], tuple(schedules))

    def work() -> Callable[[], Found]:
        scored = score(members)
        return lambda: found(scored)

    return work


def _large(case: str, algorithm: str, generations: int) -> Search:
    """Few generations leave the fronts of two devices further apart."""
    return Search(case, algorithm, 1, 100_000 * generations, settings={"population": 100_000}, tolerance=0.25)


HEADLINE = {
    "20-runs": Search("deed10", "moead-dram", evaluations=100_000),
    "2000-runs": Search("deed10", "moead-dram", 2_000, evaluations=50_000),
    "large-nsga2-zdt1": _large("ZDT1", "nsga2", 20),
    "large-moead-zdt1": _large("ZDT1", "moead", 20),
    "large-nsga2-deed10": _large("deed10", "nsga2", 8),
    "large-moead-deed10": _large("deed10", "moead", 8),
    "power-flows": Call("case118, 100,000 power flows", _power_flows, 100_000, 2_000),
    "optimal-flows": Call("case118, 10,000 optimal power flows", _optimal_flows, 10_000, 256),
    "default-deed10": Search("deed10", "memetic", 1),
    "default-uc100": Search("uc100", "memetic", 1),
}
_OTHER_PATHS = {
    "zones": Search("deed10 with zones", "moead-dram", evaluations=20_000),
    "network": Search("ieee30", "moead-sf", evaluations=20_000),
    "default-network": Search("ieee30", "memetic", 2),
    "commitment": Search("uc10", "enh-moead", evaluations=100_000),
    "default-commitment": Search("uc10", "memetic", 2),
}
JOBS = {
    **HEADLINE,
    "bounds-deed10": Call("deed10, the bounds", partial(_bounds, "deed10"), tolerance=1e-3),
    "bounds-uc100": Call("uc100, the bounds", partial(_bounds, "uc100"), tolerance=1e-3),
    "scorer": Call("deed10, the scorer on 100,000 members", _scores, 100_000, 100_000),
    **_OTHER_PATHS,
    **{
        f"{name}-float32": search._replace(precision="float32")
        for name, search in ({name: HEADLINE[name] for name in ("20-runs", "default-deed10")} | _OTHER_PATHS).items()
    },
    **{
        algorithm: Search("deed10", algorithm, evaluations=20_000)
        for algorithm in ("nsga2", "smode-sf", "nsga3", "spea2", "mopso", "gde3", "lshade")
    },
    "storage": Search("island7", "moead-dram", evaluations=20_000),
    "default-storage": Search("island7", "memetic", 1),
    "network-day": Search("ieee30-day", "moead-de", 4, evaluations=10_000),
    "default-network-day": Search("ieee30-day", "memetic", 1),
    "ramped-commitment": Search("rts73 with a store", "enh-moead", 2, evaluations=10_000),
    "committed-network": Search("rts73-grid", "memetic", 1, settings={"guesses": 2}),
    "sweep-costs": Sweep("deed10", "moead-dram", 200, "G2.b", (30, 60), evaluations=10_000),
    "sweep-loads": Sweep("ieee30 with cost alone", "memetic", 2_000, for_a_core=500),
    "sweep-days": Sweep("ieee30-day with cost alone", "memetic", 100),
    "optimum-gradients": Call("ieee30, the gradients of 1,000 optima", _optimum_gradients, 1_000, 250),
    "repair-gradients": Call("deed10, the gradients of 10,000 repairs", _repair_gradients, 10_000, 1_000),
}
