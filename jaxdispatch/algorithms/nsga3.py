"""NSGA-III: Deb and Jain, IEEE Transactions on Evolutionary Computation 18 (2014), parts I and II."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdispatch.algorithms.base import Params
from jaxdispatch.algorithms.breeding import Breeding
from jaxdispatch.operators import draws
from jaxdispatch.operators.dominance import pareto_rank
from jaxdispatch.operators.niching import extreme_rows, intercepts, niche_order, reference_directions
from jaxdispatch.operators.population import (
    Population,
    extremes,
    join,
    largest_violations,
    spread,
    take,
)
from jaxdispatch.operators.sorting import order_by
from jaxdispatch.problems.base import Problem


class Nsga3State(NamedTuple):
    members: Population
    largest: Array  # [constraints]: the violations to normalise by
    ideal: Array  # [objectives]: the lowest of all feasible members so far
    corners: Array  # [objectives, objectives]: of the members nearest to each axis so far; infinite while there is none


@dataclass(frozen=True)
class Nsga3(Breeding):
    """Parents are drawn at random, but for their violations. The last front survives by its niches."""

    def result(self, state: Nsga3State) -> Population:
        return state.members

    def init(self, key: Array, problem: Problem, params: Params) -> Nsga3State:
        members = self.first_population(key, problem)
        unknown = jnp.full((problem.n_objectives,) * 2, jnp.inf, members.objectives.dtype)
        return Nsga3State(members, largest_violations(members.violations), unknown[0], unknown)

    def step(self, key: Array, problem: Problem, params: Params, state: Nsga3State) -> Nsga3State:
        parent_key, breed_key, niche_key = draws.split(key, 3)
        first, second = draws.below(parent_key, (2, 4, self.population), self.population)
        misses = state.members.violations.sum(-1)
        parents = tuple(jnp.where(misses[first] <= misses[second], first, second))
        children = self.breed(breed_key, problem, params, state.members.genes, parents)
        largest, *violations = self.weigh(state.largest, state.members, children)
        both, violation = join(state.members, children), jnp.concatenate(violations)

        feasible = violation <= 0
        rank = pareto_rank(both.objectives, feasible, self.population)
        ideal = jnp.minimum(state.ideal, jnp.where(feasible[:, None], both.objectives, jnp.inf).min(0))
        of_front, of_all = (spread(ideal, extremes(both.objectives, mask)[1]) for mask in (rank == 0, feasible))
        rivals = jnp.concatenate([state.corners, both.objectives])
        is_known = jnp.concatenate([state.corners[:, 0] < jnp.inf, rank == 0])
        corners = rivals[extreme_rows((rivals - ideal) / of_front, is_known)]
        scaled = jnp.where(
            feasible[:, None], (both.objectives - ideal) / intercepts(corners - ideal, of_front, of_all), 1
        )

        directions = reference_directions(self.population, problem.n_objectives)
        survivors = order_by(violation, rank, niche_order(niche_key, scaled, rank, directions))[: self.population]
        return Nsga3State(take(both, survivors), largest, ideal, corners)
