"""How many rounds the one loop of a GPU's step takes, in whole searches of twenty runs. They run here on the CPU."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import table

from benchmarks.cases import case_of
from benchmarks.measure import in_turns
from jaxdispatch import kernels
from jaxdispatch.platforms import Target

# The loop over zones is the same on both platforms, and a CPU's form of the rest is quicker here.
SEARCHES = [
    ("ieee30", "moead-sf", "gpu", "_Newton"),
    ("gaing6", "moead-dram", "cpu", "_Sweeps"),
    ("deed5 with zones", "moead-dram", "cpu", "_Sweeps"),
    ("deed10 with zones", "moead-dram", "cpu", "_Sweeps"),
    ("deed15 with zones", "moead-dram", "cpu", "_Sweeps"),
]


def _record_rounds(carry_name: str) -> list[int]:
    """From now on, note the rounds of each loop whose carry has this type. For a process of its own."""
    plain_loop, rounds = jax.lax.while_loop, []

    def counted_loop(unfinished: Callable, body: Callable, start: Any) -> Any:
        if type(start).__name__ != carry_name:
            return plain_loop(unfinished, body, start)
        end, count = plain_loop(lambda now: unfinished(now[0]), lambda now: (body(now[0]), now[1] + 1), (start, 0))
        jax.debug.callback(lambda count: rounds.append(int(count)), count)
        return end

    jax.lax.while_loop = counted_loop
    return rounds


def _search(case: str, name: str, form: str, carry_name: str, evaluations: int) -> dict:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    rounds, problem = _record_rounds(carry_name), kernels.make_problem(case_of(case))
    algorithm, params = kernels.make_algorithm(name, problem)
    first, each = algorithm.evaluations(problem)
    steps = (evaluations - first) // each

    def run(key: jax.Array) -> Any:
        def step(number: jax.Array, state: Any) -> Any:
            return algorithm.step(jax.random.fold_in(key, number), problem, params, state)

        return jax.lax.fori_loop(0, steps, step, algorithm.init(key, problem, params))

    with Target(form).tracing():
        search = jax.jit(jax.vmap(run), compiler_options=Target("cpu").compiler_options)
        jax.block_until_ready(search(jax.random.split(jax.random.key(0), 20)))
    jax.effects_barrier()
    taken = np.array(rounds[-steps:])
    row = {"case": case, "algorithm": name, "steps": len(taken)}
    return row | {"with at most one round": f"{np.mean(taken <= 1):.2%}", "most rounds": taken.max()}


def rounds(options: Namespace) -> None:
    jobs = [(*search, 2_000 if options.quick else 100_000) for search in SEARCHES]
    table(options.out / "stragglers.csv", in_turns(_search, jobs))
