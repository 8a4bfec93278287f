"""Whole searches with large populations."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

from jaxdispatch import check, kernels, load_result, solve, sweep
from jaxdispatch.algorithms.presets import PRESETS
from jaxdispatch.platforms import Target
from jaxdispatch.runs.memory import bytes_needed


def zdt1(x):
    distance = 1 + 9 * x[1:].mean()
    return jnp.stack([x[0], distance * (1 - jnp.sqrt(x[0] / distance))])


def plane(x):
    return jnp.stack([x[0], x[1], 2 - x[0] - x[1] + x[2]])


ZDT1 = kernels.FunctionProblem(zdt1, np.zeros(6), np.ones(6))
PLANE = kernels.FunctionProblem(plane, np.zeros(3), np.ones(3))
FAMILIES = ["nsga2", "gde3", "moead-dram", "enh-moead", "nsga3", "spea2", "mopso", "smode-sf", "lshade"]


@pytest.mark.parametrize("name", [*FAMILIES, "memetic"])
@pytest.mark.parametrize("problem", [ZDT1, PLANE], ids=["two objectives", "three"])
@pytest.mark.slow(keep=3)
def test_memory_is_linear_in_the_population(name, problem):
    """A table of all pairs of 30,000 members would take 30,000 bytes for each of them, even as booleans."""
    if name == "memetic":
        problem = kernels.make_problem("eed6" if problem is ZDT1 else "gaing6")
    algorithm, params = kernels.make_algorithm(name, problem, population=30_000)

    def search(key):
        return algorithm.result(algorithm.step(key, problem, params, algorithm.init(key, problem, params)))

    with Target("cpu").tracing():
        compiled = jax.jit(search).lower(jax.random.key(0)).compile()
    assert 0 < bytes_needed(compiled) < 30_000 * 12_000


@pytest.mark.parametrize("name", [name for name in PRESETS if name not in ("memetic", "lshade", "smode-sf")])
@pytest.mark.slow(keep=2)
def test_a_large_population_finds_the_whole_front(name):
    result = solve(ZDT1, name, evaluations=200_000, settings={"population": 1100})
    assert moocore.hypervolume(result.front, ref=[1, 1]) > 2 / 3 - 0.003


@pytest.mark.slow
def test_a_large_population_on_a_case_is_scored_rightly_in_blocks(tmp_path):
    solve("deed5", "moead-dram", runs=2, evaluations=30_000, settings={"population": 1501}, out=tmp_path, bounds=False)
    result = load_result(tmp_path)
    for row in range(0, len(result.run), 5):
        found = check("deed5", result.solution(row))
        assert (found.feasible, found.cost) == (True, pytest.approx(result.objectives[row, 0], rel=1e-9))


@pytest.mark.slow
def test_a_sweep_of_neighbourhoods_in_a_large_population_gives_what_solve_does():
    options = {"evaluations": 3000, "settings": {"population": 500}}
    swept = sweep(ZDT1, "moead", grid={"neighbours": [5, 40]}, **options)
    alone = solve(ZDT1, "moead", evaluations=3000, settings={"population": 500, "neighbours": 40})
    np.testing.assert_array_equal(swept.fronts()[40, 0], alone.front)


@pytest.mark.parametrize(("name", "papers", "neighbours"), [("moead-sf", 200, 30), ("moead-de", 200, 70)])
def test_a_neighbourhood_stops_growing_at_the_papers_population(name, papers, neighbours):
    def sizes(population):
        params = kernels.make_algorithm(name, ZDT1, population=population)[1]
        return int(params["neighbours"]), int(params["replacements"])

    assert [sizes(population)[0] for population in (papers // 2, papers)] == [neighbours // 2, neighbours]
    assert sizes(100_000) == (neighbours, neighbours)
