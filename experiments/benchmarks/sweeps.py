"""Sweeps: memory and throughput as the number of short runs grows."""

import tempfile
import time
from argparse import Namespace

import jax
import numpy as np
from common import table

import jaxdispatch
from benchmarks.measure import in_processes, peak_mb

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
