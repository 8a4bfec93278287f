"""From parents to scored children: the variation and the constraint handling that all algorithms share."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdispatch.algorithms.base import Footprint, Params
from jaxdispatch.arrays import clip
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population, largest_violations, take, total_violation
from jaxdispatch.operators.real import (
    differential_evolution,
    polynomial_mutation,
    simulated_binary_crossover,
    sparse_mutation,
)
from jaxdispatch.operators.windows import swap_window_mutation, window_crossover, window_mutation
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import Problem, in_cached_blocks

_GENES_FOR_A_CHILD = 2  # from so many on, children seldom mutate the same gene


@dataclass(frozen=True)
class Breeding:
    """The static choices of an algorithm that breeds; `settings.py` describes each."""

    population: int = 100
    variation: str = "de"
    mutation: str = "polynomial"
    initialisation: str = "priority"
    violation_scale: str = "none"

    def footprint(self, problem: Problem, params: Params) -> Footprint:
        return Footprint(self.population, self.evaluations(problem)[1])

    def evaluations(self, problem: Problem) -> tuple[int, int]:
        return self.population, self.population

    def first_population(self, key: Array, problem: Problem) -> Population:
        sample_key, repair_key = draws.split(key)
        genes = problem.sample(sample_key, self.population, self.initialisation == "priority")
        return in_cached_blocks(problem.evaluate, repair_key, genes, genes.real.shape[1])

    def vary(self, key: Array, problem: Problem, params: Params, genes: Genes, parents: tuple[Array, ...]) -> Genes:
        """`parents` indexes the target, DE's base, and the two ends of its difference. The first end is the mate."""
        cross_key, mutate_key, *bit_keys = draws.split(key, 5)
        parents, params = materialise((parents, dict(params)))
        (low, high), (target, mate) = problem.bounds, (take(genes, parents[i]) for i in (0, 2))
        if self.variation == "de":
            base, minus = take(genes.real, parents[1]), take(genes.real, parents[3])
            rates = params["scale"], params["crossover_rate"]
            real = differential_evolution(cross_key, target.real, base, mate.real, minus, *rates)
        else:
            rates = params["sbx_eta"], params["sbx_rate"]
            real = simulated_binary_crossover(cross_key, target.real, mate.real, low, high, *rates)
        if self.mutation == "none":
            real = clip(real, low, high)
        elif self.mutation == "polynomial" and real.shape[1] >= _GENES_FOR_A_CHILD * len(real):
            real = sparse_mutation(mutate_key, real, low, high, params["mutation_eta"], params["mutation_rate"])
        else:
            rates = params["mutation_eta"], params["mutation_rate"]
            real = polynomial_mutation(mutate_key, real, low, high, *rates, bounded=self.mutation == "bounded")
        return Genes(real, varied_bits(bit_keys, problem, params, target.bits, mate.bits))

    def breed(
        self, key: Array, problem: Problem, params: Params, genes: Genes, parents: tuple[Array, ...]
    ) -> Population:
        """A param may have a row for each child."""

        def children_of(key: Array, rows: tuple[tuple[Array, ...], Params]) -> Population:
            vary_key, repair_key = draws.split(key)
            own_parents, own_params = rows
            children = self.vary(vary_key, problem, {**params, **own_params}, genes, own_parents)
            return problem.evaluate(repair_key, children)

        by_child = {name: value for name, value in params.items() if jnp.ndim(value) == 2}
        return in_cached_blocks(children_of, key, (parents, by_child), genes.real.shape[1])

    def weigh(self, largest: Array, members: Population, children: Population) -> tuple[Array, Array, Array]:
        """The record of largest violations brought up to date, then the members' and the children's totals."""
        if self.violation_scale == "none":
            return largest, total_violation(members.violations), total_violation(children.violations)
        if self.violation_scale == "population":
            largest = largest_violations(members.violations)
        largest = jnp.maximum(largest, largest_violations(children.violations))
        return largest, total_violation(members.violations, largest), total_violation(children.violations, largest)


def varied_bits(
    keys: list[Array], problem: Problem, params: Params, own: Array | None, mates: Array | None
) -> Array | None:
    """By the operators on windows, which take three keys. None for a problem without bits."""
    if own is None or mates is None:
        return None
    first, second = (bits.reshape(-1, *problem.bit_shape) for bits in (own, mates))  # type: ignore[attr-defined]
    bits = window_crossover(keys[0], first, second, params["window_crossover_rate"])
    bits = swap_window_mutation(keys[1], bits, params["window_mutation_rate"])
    return window_mutation(keys[2], bits, params["window_mutation_rate"]).reshape(len(own), -1)
