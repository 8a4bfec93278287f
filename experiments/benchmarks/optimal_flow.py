"""Optimal power flows over scattered loads: the kernel, and then a whole sweep, beside Ipopt.

The peer is a script with `read_matpower`, `scattered_loads` and `timed`, and is passed by path.
"""

import runpy
import tempfile
import time
import warnings
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np
from common import table

import jaxdispatch
from benchmarks.measure import CORES, in_processes, peak_mb, pin_to_one_core
from jaxdispatch import kernels

_SCENARIOS, _SWEPT, _SEED, _CHECKED = 64, 10_000, 1, 8


def _peer_and_loads(peer: Path, file: Path, count: int) -> tuple[dict, dict, tuple]:
    script = runpy.run_path(str(peer))
    network = script["read_matpower"](file)
    return script, network, script["scattered_loads"](network, count, seed=_SEED)


def _is_feasible(case: jaxdispatch.Case, loads: np.ndarray, power: np.ndarray, voltage: np.ndarray) -> bool:
    data = case.to_dict()
    bus = np.array(data["network"]["bus"])
    bus[:, 2:4] = loads.T
    data["network"]["bus"] = bus.tolist()
    at_units = [bus[:, 0].tolist().index(unit.bus) for unit in case.units]
    return jaxdispatch.check(data, power, voltage_pu=voltage[:, at_units]).feasible


def _kernel(peer: Path, file: Path, count: int) -> dict:
    """On one core. Times are of the CPU, and count the scenarios that are given up."""
    pin_to_one_core()
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    script, network, loads = _peer_and_loads(peer, file, count)
    (flat, expected), (warm, _) = (script["timed"](network, loads, is_warm) for is_warm in (False, True))
    case, seconds = jaxdispatch.load_case(file), []
    problem = kernels.make_problem(case)
    for _ in range(4):
        began = time.process_time()
        best = jax.device_get(kernels.optimal_dispatch(problem, loads[0][:, None], demand_mvar=loads[1][:, None]))
        seconds.append(time.process_time() - began)
    ours, by_ipopt, bus_loads = np.median(seconds[1:]) / count, np.isfinite(expected), np.stack(loads, 1)
    checked = np.flatnonzero(best.converged)[:_CHECKED]
    return {
        "case": file.stem.removeprefix("pglib_opf_"),
        "ms": 1e3 * ours,
        "Ipopt flat, ms": 1e3 * flat,
        "Ipopt warm, ms": 1e3 * warm,
        "flat over ours": flat / ours,
        "warm over ours": warm / ours,
        "Ipopt solves": int(by_ipopt.sum()),
        "of which ours": int(best.converged[by_ipopt].sum()),
        "ours alone": int(best.converged[~by_ipopt].sum()),
        "most dearer": np.nanmax(np.r_[-1, best.objectives[:, 0] / expected - 1]),
        "feasible": all(_is_feasible(case, bus_loads[n], best.power_mw[n], best.bus_voltage_pu[n]) for n in checked),
        "compile s": seconds[0] - seconds[1],
    }


def _ipopt_seconds(peer: Path, file: Path, count: int) -> float:
    script, network, loads = _peer_and_loads(peer, file, count)
    return script["timed"](network, loads, False)[0]


def _swept(file: Path, scenarios: Path, device: str | None) -> tuple[float, int, float]:
    began = time.perf_counter()
    jaxdispatch.configure(cache=False)
    swept = jaxdispatch.sweep(file, scenarios=scenarios, keep_prices=True, out=scenarios.parent / "out", device=device)
    return time.perf_counter() - began, swept.summary["ipopt_fallbacks"], peak_mb()


def _sweep(options: Namespace, file: Path, count: int) -> dict:
    """Ipopt's loop runs on every core for a few scenarios, and its time is scaled to them all."""
    each = in_processes(_ipopt_seconds, [(options.ipopt_peer, file, min(count, _SCENARIOS))] * CORES, one_thread=True)
    with tempfile.TemporaryDirectory() as folder:
        scenarios = Path(folder, "loads.npy")
        np.save(scenarios, _peer_and_loads(options.ipopt_peer, file, count)[2][0])
        seconds, fallbacks, peak = in_processes(_swept, [(file, scenarios, options.device)])[0]
    theirs = count * np.mean(each) / CORES
    row = {"case": file.stem.removeprefix("pglib_opf_"), "scenarios": count, "seconds": seconds}
    return row | {"Ipopt's loop": theirs, "over ours": theirs / seconds, "fallbacks": fallbacks, "peak MB": round(peak)}


def _has_files(options: Namespace) -> bool:
    if not (options.ipopt_peer and options.networks):
        print("\nOptimal power flows are measured only with --ipopt-peer and --networks.")
    return bool(options.ipopt_peer and options.networks)


def kernel(options: Namespace) -> None:
    if _has_files(options):
        jobs = [(options.ipopt_peer, file, 4 if options.quick else _SCENARIOS) for file in options.networks]
        table(options.out / "optimal_flow.csv", [in_processes(_kernel, [job], one_thread=True)[0] for job in jobs])


def sweeps(options: Namespace) -> None:
    if _has_files(options):
        rows = [_sweep(options, file, 40 if options.quick else _SWEPT) for file in options.networks]
        table(options.out / "optimal_sweeps.csv", rows)
