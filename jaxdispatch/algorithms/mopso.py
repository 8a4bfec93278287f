"""MOPSO in its form with a constrained speed, SMPSO: Nebro, Durillo, Garcia-Nieto, Coello Coello et al. (2009)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdispatch.algorithms.base import Footprint, Params
from jaxdispatch.algorithms.breeding import Breeding, varied_bits
from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import clip
from jaxdispatch.operators import draws
from jaxdispatch.operators.dominance import is_non_dominated
from jaxdispatch.operators.pairs import is_repeat
from jaxdispatch.operators.population import (
    Genes,
    Population,
    choose,
    join,
    take,
)
from jaxdispatch.operators.ranking import beats, crowding_distance
from jaxdispatch.operators.real import polynomial_mutation
from jaxdispatch.operators.sorting import order_by
from jaxdispatch.operators.thinning import Distances, thinned
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import Problem

_LEAST_ATTRACTION = 0.6  # of the most
_MUTANTS = 6  # one particle in so many mutates


class MopsoState(NamedTuple):
    members: Population  # the leaders, best first
    leading: Array  # those of them that no other beats
    places: Genes
    speed: Array
    own_best: Population


@dataclass(frozen=True)
class Mopso(Breeding):
    """Each particle is drawn to its own best place, and to a leader that has room. The leaders are the result."""

    def footprint(self, problem: Problem, params: Params) -> Footprint:
        return Footprint(3 * self.population, self.population)

    def result(self, state: MopsoState) -> Population:
        return state.members

    def init(self, key: Array, problem: Problem, params: Params) -> MopsoState:
        swarm = self.first_population(key, problem)
        still = jnp.zeros_like(swarm.genes.real)
        return MopsoState(*self._leaders(swarm), swarm.genes, still, swarm)

    def step(self, key: Array, problem: Problem, params: Params, state: MopsoState) -> MopsoState:
        leader_key, speed_key, mutate_key, score_key, *bit_keys = draws.split(key, 7)
        (low, high), real, size = problem.bounds, state.places.real, self.population
        room = crowding_distance(state.members.objectives, (jnp.arange(size) >= state.leading).astype(jnp.int32))
        first, second = draws.below(leader_key, (2, size), state.leading)
        leader = take(state.members.genes, jnp.where(room[first] >= room[second], first, second))

        moved = real + (speed := self._speed(speed_key, params, state, leader.real, (high - low) / 2))
        speed, moved = jnp.where((moved < low) | (moved > high), -speed, speed), clip(moved, low, high)
        rate = params["mutation_rate"] * (jnp.arange(size)[:, None] % _MUTANTS == 0)
        moved = polynomial_mutation(mutate_key, moved, low, high, params["mutation_eta"], rate)

        bits = varied_bits(bit_keys, problem, params, state.own_best.genes.bits, leader.bits)
        swarm, best = problem.evaluate(score_key, Genes(moved, bits)), state.own_best
        scores = [(one.objectives, one.violations.sum(-1)) for one in (best, swarm)]
        best = choose(beats(*scores[0], *scores[1]) & ~beats(*scores[1], *scores[0]), best, swarm)
        return MopsoState(*self._leaders(join(state.members, swarm)), swarm.genes, speed, best)

    def _speed(self, key: Array, params: Params, state: MopsoState, leader: Array, most: Numbers) -> Array:
        """Clerc and Kennedy's constriction has the paper's sign, which sends a strongly drawn particle back."""
        real = state.places.real
        strengths, shares = draws.uniform(key, (2, 2, len(real), 1), real.dtype)
        strengths = params["most_attraction"] * (1 - (1 - _LEAST_ATTRACTION) * strengths)
        total = strengths.sum(0)
        constriction = jnp.where(total > 4, 2 / (2 - total - jnp.sqrt(jnp.maximum(total**2 - 4 * total, 0))), 1)
        constriction, (to_own, to_leader) = materialise((constriction, strengths * shares))
        pull = to_own * (state.own_best.genes.real - real) + to_leader * (leader - real)
        return clip(constriction * (params["swarm_inertia"] * state.speed + pull), -most, most)

    def _leaders(self, members: Population) -> tuple[Population, Array]:
        """With none feasible, the least violating leads alone."""
        objectives, violation = members.objectives, members.violations.sum(-1)
        front = is_non_dominated(objectives, members.feasible) & ~is_repeat(objectives, members.feasible)
        front = thinned(Distances(objectives, front), front, self.population)
        order = order_by(~front, violation)[: self.population]
        return take(members, order), jnp.maximum(front.sum(dtype=jnp.int32), 1)
