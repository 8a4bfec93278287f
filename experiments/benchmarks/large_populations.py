"""The time of a child on ZDT1 as the population grows, on one core, beside EvoX.

Ours is a whole `solve` in a running process, with its first population and its final front. EvoX's is its steps alone.
"""

import json
import os
import subprocess
import time
import timeit
from argparse import Namespace

import jax
import numpy as np
from common import table

import jaxdispatch
from benchmarks.cases import ZDT1
from benchmarks.measure import in_processes, peak_mb, pin_to_one_core
from jaxdispatch import kernels

_ALGORITHMS = "nsga2", "moead", "gde3", "moead-dram", "moead-sf", "enh-moead"
_POPULATIONS = 100, 1_000, 4_000, 30_000, 100_000
_EVOX_GENERATIONS = {100: 300, 1_000: 30, 4_000: 5}  # its time is quadratic
_LEAST_EVALUATIONS, _LEAST_GENERATIONS = 400_000, 20


def _search(algorithm: str, population: int) -> tuple[float, float]:
    """Microseconds a child, and the peak of memory in MB."""
    pin_to_one_core()
    options = {"evaluations": max(_LEAST_EVALUATIONS, _LEAST_GENERATIONS * population)}
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        result = jaxdispatch.solve(ZDT1, algorithm, settings={"population": population}, device="cpu", **options)
        seconds.append(time.perf_counter() - began)
    return 1e6 * min(seconds) / result.summary["evaluations"], peak_mb()


def _ranking(_: str, population: int) -> tuple[float, float]:
    """For random points, which have the most fronts. Each call has new ones, which the processor cannot have learnt."""
    pin_to_one_core()
    jaxdispatch.configure(cache=False, device="cpu")
    jax.config.update("jax_enable_x64", True)
    points = list(map(jax.device_put, np.random.default_rng(0).random((20, population, 2))))
    feasible = jax.device_put(np.ones(population, bool))
    rank = jax.jit(kernels.pareto_rank)
    seconds = timeit.repeat(lambda: [rank(own, feasible).block_until_ready() for own in points], number=1, repeat=3)
    return 1e6 * min(seconds) / (len(points) * population), peak_mb()


def _evox(options: Namespace, algorithm: str, population: int) -> float:
    command = [options.evox_python, options.evox_peer, algorithm, str(population), str(_EVOX_GENERATIONS[population])]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    ended = subprocess.run(command, env=environment, preexec_fn=pin_to_one_core, capture_output=True, check=True)
    return json.loads(ended.stdout.splitlines()[-1])["wall_us"]


def speed(options: Namespace) -> None:
    rows = []
    for name in ("moead",) if options.quick else (*_ALGORITHMS, "pareto_rank"):
        measure = _ranking if name == "pareto_rank" else _search
        times = {}
        for population in _POPULATIONS[:2] if options.quick else _POPULATIONS:
            times[population], peak = in_processes(measure, [(name, population)], one_thread=True)[0]
            row = {"algorithm": name, "population": population, "us a child": times[population], "peak MB": round(peak)}
            if population > 1_000:
                row["over that among 1,000"] = times[population] / times[1_000]
            if options.evox_peer and name in ("nsga2", "moead") and population in _EVOX_GENERATIONS:
                row["EvoX over ours"] = _evox(options, name, population) / times[population]
            rows.append(row)
    table(options.out / "large_populations.csv", rows)
