"""The field's usual algorithms beside pymoo's: their fronts on ZDT and DTLZ problems, and their speed on deed10.

pymoo's have the library's defaults, and both have a population of 100.
"""

import time
import timeit
from argparse import Namespace
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from common import mark, table
from pymoo.algorithms.moo.gde3 import GDE3
from pymoo.algorithms.moo.mopso_cd import MOPSO_CD
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.spea2 import SPEA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions
from scipy.spatial import KDTree

import jaxdispatch
from benchmarks.measure import CORES, in_processes, in_turns, ours
from benchmarks.pymoo_peer import POPULATION, Dispatch, Pdad
from jaxdispatch import kernels
from jaxdispatch.kernels import FunctionProblem

ALGORITHMS = ("nsga3", "spea2", "mopso", "gde3")


def _zdt(shape: Callable) -> Callable:
    def objectives(x):
        distance = 1 + 9 * x[1:].mean()
        return jnp.stack([x[0], distance * shape(x[0], x[0] / distance)])

    return objectives


def _dtlz1(x):
    distance = 1 + 100 * (1 + (x[2:] - 0.5) ** 2 - jnp.cos(20 * jnp.pi * (x[2:] - 0.5))).sum()
    return distance / 2 * jnp.stack([x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]])


def _dtlz2(x):
    cosine, sine = jnp.cos(x[:2] * jnp.pi / 2), jnp.sin(x[:2] * jnp.pi / 2)
    return (1 + ((x[2:] - 0.5) ** 2).sum()) * jnp.stack([cosine[0] * cosine[1], cosine[0] * sine[1], sine[0]])


# Each with its genes.
PROBLEMS = {
    "zdt1": (_zdt(lambda x, ratio: 1 - jnp.sqrt(ratio)), 30),
    "zdt2": (_zdt(lambda x, ratio: 1 - ratio**2), 30),
    "zdt3": (_zdt(lambda x, ratio: 1 - jnp.sqrt(ratio) - ratio * jnp.sin(10 * jnp.pi * x)), 30),
    "dtlz1": (_dtlz1, 7),
    "dtlz2": (_dtlz2, 12),
}


def _in_pymoo(algorithm: str, objectives: int, **options: object) -> object:
    if algorithm == "nsga3":
        directions = get_reference_directions("das-dennis", objectives, n_partitions=99 if objectives == 2 else 12)
        return NSGA3(directions, POPULATION, **options)
    if algorithm == "mopso":
        return MOPSO_CD(POPULATION, archive_size=POPULATION, **options)
    return {"spea2": SPEA2, "gde3": GDE3}[algorithm](POPULATION, **options)


def _igds(name: str, fronts: list[np.ndarray]) -> list[float]:
    reference = get_problem(name, n_var=PROBLEMS[name][1]).pareto_front()
    return [KDTree(front).query(reference)[0].mean() for front in fronts]


def theirs(algorithm: str, name: str, runs: int, evaluations: int) -> list[float]:
    problem = get_problem(name, n_var=PROBLEMS[name][1])
    found = (
        minimize(problem, _in_pymoo(algorithm, problem.n_obj), ("n_eval", evaluations), seed=k) for k in range(runs)
    )
    return _igds(name, [run.F for run in found])


def own(algorithm: str, name: str, runs: int, evaluations: int) -> list[float]:
    function, genes = PROBLEMS[name]
    problem = FunctionProblem(function, np.zeros(genes), np.ones(genes))
    return _igds(name, jaxdispatch.solve(problem, algorithm, runs=runs, evaluations=evaluations).fronts)


def _all_problems(solver: Callable, algorithm: str, names: list[str], *sizes: int) -> list[list[float]]:
    return [solver(algorithm, name, *sizes) for name in names]


def quality(options: Namespace) -> None:
    """A mark is "+" where our IGD is significantly lower, and "-" where it is higher."""
    names, sizes = (["zdt1"], (3, 2_000)) if options.quick else (list(PROBLEMS), (10, 15_000))
    jobs = [(solver, algorithm, names, *sizes) for solver in (theirs, own) for algorithm in ALGORITHMS]
    found, rows = np.reshape(in_turns(_all_problems, jobs), (2, len(ALGORITHMS), len(names), -1)), []
    for algorithm, by_problem in zip(ALGORITHMS, found.transpose(1, 2, 0, 3), strict=True):
        rows.append({"median IGD, ours / pymoo's": algorithm})
        for name, (peer, mine) in zip(names, by_problem, strict=True):
            rows[-1][name] = f"{np.median(mine):.3g} / {np.median(peer):.3g} {mark(mine, peer)}"
    table(options.out / "rivals_quality.csv", rows)


def _seconds_each(algorithm: str, evaluations: int, seed: int) -> float:
    problem, search, began = Dispatch("deed10"), _in_pymoo(algorithm, 2, repair=Pdad()), time.perf_counter()
    result = minimize(problem, search, ("n_eval", evaluations), seed=seed)
    return (time.perf_counter() - began) / result.algorithm.evaluator.n_eval


def speed(options: Namespace) -> None:
    """Twenty runs of ours, beside one of pymoo's on every core. Times are for an evaluation, with all cores at work."""
    rows, evaluations = [], 1_000 if options.quick else 20_000
    for algorithm in ALGORITHMS:
        mine = ours("deed10", algorithm, runs=20, evaluations=evaluations, device=options.device)
        jobs = [(algorithm, evaluations, seed) for seed in range(CORES)]
        peer = 1e6 * np.mean(in_processes(_seconds_each, jobs, one_thread=True)) / CORES
        rows.append(
            {
                "algorithm": algorithm,
                "microseconds": mine.microseconds,
                "pymoo's": peer,
                "over ours": peer / mine.microseconds,
            }
        )
    table(options.out / "rivals_speed.csv", rows)
    table(options.out / "scorer_speed.csv", in_processes(_scorer_beside_kernel, [()]))


def _scorer_beside_kernel() -> dict:
    """The least time for a population of deed10."""
    jax.config.update("jax_enable_x64", True)
    scorer, problem = jaxdispatch.scorer("deed10"), kernels.make_problem("deed10")
    genes = problem.sample(key := jax.random.key(0), POPULATION)
    kernel, x = jax.jit(lambda problem, genes: problem.evaluate(key, genes)), np.array(genes.real)
    calls = {"scorer": lambda: scorer(x), "the kernel": lambda: jax.block_until_ready(kernel(problem, genes))}
    return {
        f"{name}, microseconds": 1e6 * min(timeit.repeat(call, number=1, repeat=500)) for name, call in calls.items()
    }
