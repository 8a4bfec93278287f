"""GDE3: Kukkonen and Lampinen, IEEE CEC 2005, with the pruning by nearest neighbours of Kukkonen and Deb (2006)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdispatch.algorithms.base import Params
from jaxdispatch.algorithms.breeding import Breeding
from jaxdispatch.algorithms.generational import GenerationState
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import (
    Population,
    join,
    largest_violations,
    take,
)
from jaxdispatch.operators.ranking import beats
from jaxdispatch.operators.thinning import best_by_thinning
from jaxdispatch.problems.base import Problem


@dataclass(frozen=True)
class Gde3(Breeding):
    """A child first meets its own parent. Both go on only if they are feasible, and neither beats the other."""

    def result(self, state: GenerationState) -> Population:
        return state.members

    def init(self, key: Array, problem: Problem, params: Params) -> GenerationState:
        members = self.first_population(key, problem)
        return GenerationState(members, largest_violations(members.violations))

    def step(self, key: Array, problem: Problem, params: Params, state: GenerationState) -> GenerationState:
        (parent_key, breed_key), members, size = draws.split(key), state.members, self.population
        target = jnp.arange(size, dtype=jnp.int32)
        others = ((target + 1 + offset) % size for offset in draws.three_distinct(parent_key, size, size - 1))
        children = self.breed(breed_key, problem, params, members.genes, (target, *others))
        largest, held, offered = self.weigh(state.largest, members, children)
        parent_goes = beats(children.objectives, offered, members.objectives, held)
        child_goes = beats(members.objectives, held, children.objectives, offered) & ~parent_goes
        violation = jnp.where(jnp.concatenate([parent_goes, child_goes]), jnp.inf, jnp.concatenate([held, offered]))
        both = join(members, children)
        return GenerationState(take(both, best_by_thinning(both.objectives, violation, size)), largest)
