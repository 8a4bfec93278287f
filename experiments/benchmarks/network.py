"""Network dispatch: a whole evaluation beside PYPOWER, and the power flow alone beside a compiled solver."""

import time
from argparse import Namespace
from collections.abc import Callable

import jax
import numpy as np
from common import hypervolume_ratio, pypower_case, table
from pypower import api as pypower

import jaxdispatch
from benchmarks.measure import CORES, in_processes, ours, pin_to_one_core
from jaxdispatch import kernels


def _seconds(work: Callable[[], object], repeats: int) -> float:
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def _runpf_seconds(repeats: int) -> float:
    case, options = pypower_case(jaxdispatch.load_case("ieee30")), pypower.ppoption(VERBOSE=0, OUT_ALL=0)
    return _seconds(lambda: pypower.runpf(case, options), repeats)


def speed(options: Namespace) -> None:
    rows, runpf = [], in_processes(_runpf_seconds, [(20 if options.quick else 200,)], True)[0]
    for precision in ("float64", "float32"):
        budget = 4_000 if options.quick else None
        run = ours("ieee30", "moead-sf", runs=21, evaluations=budget, precision=precision, device=options.device)
        rows.append({"solver": f"moead-sf, {precision}, {CORES} cores", "us an evaluation": run.microseconds})
        rows[-1] |= {"one runpf, us": 1e6 * runpf, "runpf over ours": 1e6 * runpf / run.microseconds}
        volume = np.mean([hypervolume_ratio(front, options.reference("ieee30")) for front in run.fronts])
        rows[-1] |= {
            "hypervolume ratio": volume,
            "compile s": run.summary["compile_seconds"],
            "peak MB": round(run.peak_mb),
        }
    table(options.out / "network.csv", rows)


def _flows(name: str, points: int, device: str | None) -> dict:
    """Both solvers on one core, for the same outputs within 5% of the file's, to a mismatch of 1e-8."""
    from lightsim2grid.lightsim2grid_cpp import TimeSeriesCPP
    from lightsim2grid.network import init_from_matpower

    pin_to_one_core()
    ppc = pypower_case(jaxdispatch.load_case(getattr(pypower, name)() if hasattr(pypower, name) else name))
    ppc["bus"][:, 9] = 100  # a base voltage changes nothing per unit, but lightsim2grid needs one
    power = ppc["gen"][:, 1] * np.random.default_rng(0).uniform(0.95, 1.05, (points, len(ppc["gen"])))
    with jax.enable_x64(True), jax.default_device(jax.devices(device)[0]):
        grid, solve = kernels.make_problem(ppc).grid, jax.jit(lambda *given: kernels.power_flow(*given).bus_voltage_pu)
        batched = _seconds(lambda: solve(grid, power, ppc["gen"][:, 5]).block_until_ready(), 7) / points
        voltages = np.asarray(solve(grid, power, ppc["gen"][:, 5]))

    model = init_from_matpower(ppc)
    start = model.ac_pf(model.dc_pf(np.ones(len(model.get_bus_vn_kv()), complex), 1, 1e-8), 20, 1e-8)
    series, loads = (
        TimeSeriesCPP(model),
        np.array([(load.target_p_mw, load.target_q_mvar) for load in model.get_loads()]),
    )
    load_p, load_q = (np.tile(column, (points, 1)) for column in loads.T)
    compiled = (
        _seconds(lambda: series.compute_Vs(power, np.zeros((points, 0)), load_p, load_q, start, 20, 1e-8), 7) / points
    )
    difference = np.abs(np.abs(series.get_voltages())[:, : voltages.shape[1]] - voltages).max()
    row = {"buses": len(ppc["bus"]), "ours, us": 1e6 * batched, "lightsim2grid, us": 1e6 * compiled}
    return row | {"theirs over ours": compiled / batched, "largest voltage difference": difference}


def power_flow(options: Namespace) -> None:
    names = ["case30", "case118", "case300", *map(str, options.networks)]
    jobs = [(name, 32 if options.quick else 256, options.device) for name in names]
    table(options.out / "power_flow.csv", [in_processes(_flows, [job], True)[0] for job in jobs])
