"""NSGA-II and SMODE: a whole generation of children, then the best of parents and children together."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdispatch.algorithms.base import Params
from jaxdispatch.algorithms.breeding import Breeding
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Population, join, largest_violations, take
from jaxdispatch.operators.ranking import best_by_rank, best_by_summation
from jaxdispatch.problems.base import Problem


class GenerationState(NamedTuple):
    members: Population  # best first
    largest: Array  # [constraints]: the violations to normalise by


@dataclass(frozen=True)
class Nsga2(Breeding):
    """Binary tournaments, and survival by constrained domination and crowding distance."""

    def result(self, state: GenerationState) -> Population:
        return state.members

    def init(self, key: Array, problem: Problem, params: Params) -> GenerationState:
        sample_key, select_key = draws.split(key)
        members = self.first_population(sample_key, problem)
        largest, violation, _ = self.weigh(largest_violations(members.violations), members, members)
        return GenerationState(take(members, self._survivors(select_key, members.objectives, violation)), largest)

    def step(self, key: Array, problem: Problem, params: Params, state: GenerationState) -> GenerationState:
        parent_key, breed_key, select_key = draws.split(key, 3)
        children = self.breed(breed_key, problem, params, state.members.genes, self._parents(parent_key))
        largest, *violations = self.weigh(state.largest, state.members, children)
        both = join(state.members, children)
        survivors = self._survivors(select_key, both.objectives, jnp.concatenate(violations))
        return GenerationState(take(both, survivors), largest)

    def _parents(self, key: Array) -> tuple[Array, ...]:
        if self.variation == "de":
            return jnp.arange(self.population), *draws.three_distinct(key, self.population, self.population)
        # The members are in order, so the lower of two places wins a tournament.
        return tuple(draws.below(key, (2, 4, self.population), self.population).min(0))

    def _survivors(self, key: Array, objectives: Array, violation: Array) -> Array:
        return best_by_rank(objectives, violation, self.population)


@dataclass(frozen=True)
class Smode(Nsga2):
    """The same generation, with survival by summed objectives and diversified selection."""

    bins: int = 100

    def _survivors(self, key: Array, objectives: Array, violation: Array) -> Array:
        return best_by_summation(key, objectives, violation, self.population, self.bins)
