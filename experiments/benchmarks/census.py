"""What a GPU would be asked to do in one step of twenty runs. It compiles for an A100, with no GPU, and times nothing.

launches  kernels, copies and library calls. A loop of known length counts its body that many times.
waits     times that the host stops to read a flag: at each test of a loop that depends on data, and at a conditional.

Such a loop is counted at one round; the section `stragglers` shows how seldom it takes more.
"""

import importlib.util
import os
import re
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from common import table
from jax.experimental import topologies
from pypower.case118 import case118

from benchmarks.cases import case_of
from benchmarks.measure import in_turns
from benchmarks.network_days import random_day
from jaxdispatch import kernels

_RUNS, _SCENARIOS = 20, 1024
_ITERATION_LAUNCHES = {1: 400, 24: 1_400}  # by the periods
_A100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: 85100068864
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 cuda_compute_capability { major: 8 }
} platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB" """
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier"}


class Limit(NamedTuple):
    case: str
    algorithm: str
    launches: int  # for 1,000 evaluations of a run
    waits: int  # in a step


# Each family of algorithm on each kind, in both precisions.
FAMILIES = [
    Limit("deed10", "moead-dram", 10_000, 0),
    Limit("deed10", "nsga2", 2_200, 2),
    Limit("deed10", "smode-sf", 1_100, 0),
    Limit("deed10", "memetic", 560, 0),
    Limit("ieee30", "moead-sf", 5_000, 2),
    Limit("ieee30", "nsga2", 1_300, 4),
    Limit("ieee30", "smode-sf", 1_200, 2),
    Limit("ieee30", "memetic", 1_600, 6),
    Limit("uc10", "enh-moead", 1_600, 0),
    Limit("uc10", "nsga2", 350, 2),
    Limit("uc10", "smode-sf", 270, 0),
    Limit("uc100", "memetic", 320, 0),
]
# The usual rivals, and other cases of those kinds, in float64.
OTHER_CASES = [
    Limit("deed10", "nsga3", 2_000, 2),
    Limit("deed10", "spea2", 2_000, 2),
    Limit("deed10", "mopso", 2_000, 2),
    Limit("deed10", "gde3", 2_000, 4),
    Limit("deed10", "lshade", 7_000, 0),
    Limit("deed15", "moead-dram", 10_000, 0),
    Limit("deed30", "moead-dram", 10_000, 0),
    Limit("gaing6", "moead-dram", 10_000, 2),
    Limit("deed10 with zones", "moead-dram", 16_000, 2),
    Limit("deed40", "memetic", 560, 0),
    Limit("uc100", "enh-moead", 1_600, 0),
    Limit("uc10", "memetic", 320, 0),
    Limit("rts73 with a store", "enh-moead", 21_000, 0),
]


def launches_and_waits(module: str, computation: str | None = None) -> np.ndarray:
    """Of an optimised HLO module's text, or of one computation in it."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) \(.*\{\n((?:  .*\n)*)\}", module, re.M))
    launch, wait = np.eye(2, dtype=int)

    def of_computation(name: str) -> np.ndarray:
        return sum(map(of_instruction, bodies[name].splitlines()), np.zeros(2, int))

    def of_instruction(line: str) -> np.ndarray:
        def called(role: str) -> np.ndarray:
            return of_computation(re.search(role + r"=%([\w.-]+)", line)[1])

        operation = re.search(r"[\])}] ([a-z][\w-]*)\(", line)[1]
        if operation == "while":
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            return int(known[1]) * called("body") if known else called("body") + 2 * (called("condition") + wait)
        if operation == "conditional":
            branches = re.findall(r"%([\w.-]+)", line.split("_computation", 1)[1].split("metadata")[0])
            return min(map(of_computation, branches), key=tuple) + wait
        if operation == "call":
            return called("to_apply")
        return launch * (operation not in _NO_LAUNCH and not operation.endswith(("-done", "-dependency")))

    return of_computation(computation or re.search(r"^ENTRY %([\w.-]+)", module, re.M)[1])


def _without_a_device(precision: str) -> None:
    """In a process whose JAX has not started."""
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    # Both of these would ask a real device.
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", precision == "float64")


def _for_an_a100(function: Callable, *arguments: object) -> str:
    devices = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1").devices
    there = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), ("gpu",)), jax.P())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments)
    return jax.jit(function).lower(*shapes).compile().as_text()


def _count_iteration(periods: int) -> dict:
    """Of `optimal_dispatch` on 118 buses: the interior point's loop, with that loop's test."""
    _without_a_device("float64")
    ppc, began = case118(), time.perf_counter()
    ppc["branch"][:, 11:13] = -30, 30  # so that it has every kind of limit, as PGLib's file does
    problem = kernels.make_problem(ppc if periods == 1 else random_day(ppc, periods, seed=0).case)
    module = _for_an_a100(kernels.optimal_dispatch, problem, np.zeros((_SCENARIOS, periods, 118)))
    loops = re.findall(r" while\(.*condition=%([\w.-]+), body=%([\w.-]+)", module)
    if periods > 1:  # not the one round it, which solves again where a store takes turns
        loops.remove(max(loops, key=lambda loop: launches_and_waits(module, loop[1])[0]))
    loop = max(loops, key=lambda loop: launches_and_waits(module, loop[1])[0])
    launches, waits = map(int, sum(launches_and_waits(module, part) for part in loop) + np.array([0, 1]))
    return {
        "case": "case118" + f", {periods} periods" * (periods > 1),
        "algorithm": "an iteration of optimal_dispatch",
        "precision": "float64",
        "launches": launches,
        "waits": waits,
        "limits": f"{_ITERATION_LAUNCHES[periods]:,}, 1",
        "held": launches <= _ITERATION_LAUNCHES[periods] and waits <= 1,
        "compile s": time.perf_counter() - began,
    }


def _count(limit: Limit | int, precision: str) -> dict:
    if isinstance(limit, int):
        return _count_iteration(limit)
    _without_a_device(precision)
    problem = kernels.make_problem(case_of(limit.case))
    algorithm, params = kernels.make_algorithm(limit.algorithm, problem)
    keys = jax.random.split(jax.random.key(0), _RUNS)
    state = jax.eval_shape(jax.vmap(algorithm.init, (0, None, None)), keys, problem, params)
    began = time.perf_counter()
    module = _for_an_a100(jax.vmap(algorithm.step, (0, None, None, 0)), keys, problem, params, state)
    launches, waits = map(int, launches_and_waits(module))
    for_1000 = round(1000 * launches / algorithm.evaluations(problem)[1])
    return {
        "case": limit.case,
        "algorithm": limit.algorithm,
        "precision": precision,
        "launches": launches,
        "waits": waits,
        "for 1,000 evaluations": for_1000,
        "limits": f"{limit.launches:,}, {limit.waits}",
        "held": for_1000 <= limit.launches and waits <= limit.waits,
        "compile s": time.perf_counter() - began,
    }


def census(options: Namespace) -> None:
    """Exits with an error if a count is over its limit."""
    if sys.version_info < (3, 12) or not any(importlib.util.find_spec(f"jax_cuda{n}_plugin") for n in (12, 13)):
        advice = "The census needs Python 3.12 or later and JAX's CUDA build (JAXDISPATCH_EXTRAS=cuda13), but no GPU."
        if options.only:
            sys.exit(advice)
        print(f"\n{advice}")
        return
    jobs = [(limit, precision) for limit in FAMILIES for precision in ("float64", "float32")]
    jobs += [(limit, "float64") for limit in [*OTHER_CASES, *_ITERATION_LAUNCHES]]
    rows = in_turns(_count, jobs[:1] if options.quick else jobs)
    table(options.out / "census.csv", rows)
    if not all(row["held"] for row in rows):
        sys.exit("A count is over its limit.")
