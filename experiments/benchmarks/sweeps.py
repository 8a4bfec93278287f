"""Sweeps: memory and throughput as the number of short runs grows, and many commitments of a real fleet."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from common import table

import jaxdispatch
from benchmarks.measure import in_checkout, in_processes, peak_mb

EVALUATIONS = 2_000


def _measure(command: str, runs: int, device: str | None) -> dict:
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **more: compiled.append(more.get("fun_name", "")) if "backend_compile" in event else None
    )
    jaxdispatch.configure(cache=False)
    common, began = {"evaluations": EVALUATIONS, "device": device}, time.perf_counter()
    with tempfile.TemporaryDirectory() as out:
        if command == "solve":
            done = jaxdispatch.solve("deed10", "moead-dram", runs=runs, out=out, bounds=False, **common)
        elif command == "sweep over scenarios":
            usual = np.array(jaxdispatch.load_case("deed10").demand_mw)
            demands = usual * np.random.default_rng(0).uniform(0.97, 1.01, (runs, len(usual)))
            done = jaxdispatch.sweep("deed10", "moead-dram", scenarios=demands, out=out, **common)
        elif command == "sweep over a figure":
            done = jaxdispatch.sweep(
                "deed10", "moead-dram", grid={"G2.b": np.linspace(30, 60, runs)}, out=out, **common
            )
        else:
            done = jaxdispatch.sweep(
                "deed10", "moead-dram", runs=20, grid={"scale": np.linspace(0.1, 1, runs // 20)}, out=out, **common
            )
    seconds = time.perf_counter() - began - done.summary["compile_seconds"]
    row = {
        "command": command,
        "runs": runs,
        "search us a child": 1e6 * done.summary["search_seconds"] / (runs * EVALUATIONS),
    }
    return row | {
        "with its files": 1e6 * seconds / (runs * EVALUATIONS),
        "peak MB": round(peak_mb()),
        "loop compilations": sum("advance" in name for name in compiled),
    }


def memory(options: Namespace) -> None:
    few = 40 if options.quick else 1_000
    jobs = [("solve", few), ("sweep", few), ("sweep", 10 * few), ("sweep over a figure", few)]
    jobs += [("sweep over scenarios", few), ("sweep over scenarios", 10 * few)]
    table(options.out / "sweeps.csv", [in_processes(_measure, [(*job, options.device)])[0] for job in jobs])


def _scenarios(case: dict, count: int, with_wind: bool) -> dict:
    """A level within 5% of the day's own, an error of 1.5% that lasts for hours, and perhaps 70 to 130% of the wind."""
    demand, scenarios = np.array(case["demand_mw"]), {}
    for seed in range(count):
        rng = np.random.default_rng(seed)
        error = np.convolve(rng.normal(size=len(demand) + 11), np.ones(12) / np.sqrt(12), "valid")
        scenario, wind = {"demand_mw": demand * (rng.uniform(0.95, 1.05) + 0.015 * error)}, rng.uniform(0.7, 1.3)
        farms = (unit for unit in case["units"] if with_wind and "WIND" in unit["name"])
        scenarios[f"s{seed}"] = scenario | {f"{unit['name']}.p_max": wind * np.array(unit["p_max"]) for unit in farms}
    return scenarios


def _swept_costs(count: int, with_wind: bool) -> np.ndarray:
    """rts73 without its emission is PGLib-UC's rts_gmlc_2020-07-06."""
    case = jaxdispatch.load_case("rts73").to_dict()
    for unit in case["units"]:
        unit.pop("emission", None)
    return jaxdispatch.sweep(case, scenarios=_scenarios(case, count, with_wind)).table["min_cost"]


def _default_front(case: str) -> np.ndarray:
    return jaxdispatch.solve(case).front


def _timed(function: Callable, *arguments: object) -> tuple[np.ndarray, dict]:
    wall, cpu = time.perf_counter(), time.process_time()
    jaxdispatch.configure(cache=False)
    found = function(*arguments)
    times = {"seconds": time.perf_counter() - wall, "CPU seconds": time.process_time() - cpu}
    return found, times | {"peak MB": round(peak_mb())}


def _in_turn(beside: Path | None, *job: object) -> dict[str, tuple[np.ndarray, dict]]:
    checkouts = {"this": None} | ({"other": beside} if beside else {})
    return {name: in_checkout(checkout, _timed, *job) for name, checkout in checkouts.items()}


def commitments(options: Namespace) -> None:
    rows, count = [], 4 if options.quick else 200
    for varied in ("demand", "demand and wind"):
        measured = _in_turn(options.beside, _swept_costs, count, "wind" in varied)
        for checkout, (costs, times) in measured.items():
            dearer = 100 * (costs / measured.get("other", measured["this"])[0] - 1)
            row = {"scenarios": f"{count} of {varied}", "checkout": checkout, **times, "mean cost": costs.mean()}
            rows.append(row | {"over the other's, mean %": dearer.mean(), "at worst, %": dearer.max()})
    table(options.out / "commitment_sweeps.csv", rows)


def front(options: Namespace) -> None:
    rows = []
    for checkout, (points, times) in _in_turn(
        options.beside, _default_front, "uc10" if options.quick else "rts73"
    ).items():
        cost, emission = 100 * np.abs(np.diff(points, axis=0)).max(0) / np.ptp(points, axis=0)
        gaps = {"widest gap in cost, %": cost, "in emission, %": emission}
        rows.append({"checkout": checkout, "points": len(points), **gaps, **times})
    table(options.out / "commitment_front.csv", rows)
