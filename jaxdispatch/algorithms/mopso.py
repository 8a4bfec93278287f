"""MOPSO in the form that Reyes Sierra and Coello Coello gave it (EMO 2005), which is also known as OMOPSO."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdispatch.algorithms.base import Footprint, Params
from jaxdispatch.algorithms.breeding import Breeding, varied_bits
from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import clip
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import (
    Genes,
    Population,
    choose,
    join,
    take,
)
from jaxdispatch.operators.ranking import beats, crowding_distance, dominates
from jaxdispatch.operators.real import power
from jaxdispatch.operators.thinning import squared_distances, thinned
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import Problem

_LEAST_INERTIA, _LEAST_ATTRACTION = 0.2, 0.75  # as shares of the most
_MUTATION_REACH = 0.5  # of a gene's range


class MopsoState(NamedTuple):
    members: Population  # the leaders, best first
    leading: Array  # those of them that no other beats
    places: Genes
    speed: Array
    own_best: Population
    spent: Array


@dataclass(frozen=True)
class Mopso(Breeding):
    """The leaders are the result. A third of the swarm mutates evenly, and a third ever less as the budget is spent."""

    def footprint(self, problem: Problem, params: Params) -> Footprint:
        return Footprint(3 * self.population, self.population)

    def result(self, state: MopsoState) -> Population:
        return state.members

    def init(self, key: Array, problem: Problem, params: Params) -> MopsoState:
        swarm = self.first_population(key, problem)
        still = jnp.zeros_like(swarm.genes.real)
        return MopsoState(*self._leaders(swarm), swarm.genes, still, swarm, jnp.int32(self.population))

    def step(self, key: Array, problem: Problem, params: Params, state: MopsoState) -> MopsoState:
        leader_key, speed_key, mutate_key, score_key, *bit_keys = draws.split(key, 7)
        (low, high), real, size = problem.bounds, state.places.real, self.population
        room = crowding_distance(state.members.objectives, (jnp.arange(size) >= state.leading).astype(jnp.int32))
        first, second = draws.below(leader_key, (2, size), state.leading)
        leader = take(state.members.genes, jnp.where(room[first] >= room[second], first, second))

        inertia, *drawn = materialise(draws.uniform(speed_key, (5, size, 1), real.dtype))
        speed = params["most_inertia"] * (1 - (1 - _LEAST_INERTIA) * inertia) * state.speed
        for goal, strength, share in ((state.own_best.genes.real, *drawn[:2]), (leader.real, *drawn[2:])):
            speed += params["most_attraction"] * (1 - (1 - _LEAST_ATTRACTION) * strength) * share * (goal - real)
        moved = real + speed
        speed = jnp.where((moved < low) | (moved > high), -speed, speed)
        moved = self._mutated(mutate_key, params, clip(moved, low, high), state.spent, low, high)

        bits = varied_bits(bit_keys, problem, params, state.own_best.genes.bits, leader.bits)
        swarm, best = problem.evaluate(score_key, Genes(moved, bits)), state.own_best
        scores = [(one.objectives, one.violations.sum(-1)) for one in (best, swarm)]
        best = choose(beats(*scores[0], *scores[1]) & ~beats(*scores[1], *scores[0]), best, swarm)
        return MopsoState(*self._leaders(join(state.members, swarm)), swarm.genes, speed, best, state.spent + size)

    def _mutated(self, key: Array, params: Params, real: Array, spent: Array, low: Numbers, high: Numbers) -> Array:
        # One draw decides whether a gene mutates and, stretched back to (0, 1), by how much.
        drawn = draws.uniform(key, real.shape) / jnp.maximum(params["mutation_rate"], 1e-30).astype(jnp.float32)
        side = jnp.clip(2 * drawn - 1, -1, 1)
        left = jnp.sqrt(jnp.clip(1 - spent / params["planned_evaluations"], 0, 1)).astype(jnp.float32)
        fading = (jnp.where(side > 0, high, low) - real) * (1 - power(jnp.abs(side), left))
        third = jnp.arange(len(real))[:, None] % 3
        step = jnp.where(third == 0, fading, side * _MUTATION_REACH / 2 * (high - low))
        return clip(real + jnp.where((drawn < 1) & (third < 2), step, 0), low, high)

    def _leaders(self, members: Population) -> tuple[Population, Array]:
        """With none feasible, the least violating leads alone."""
        objectives, violation = members.objectives, members.violations.sum(-1)
        is_repeated = jnp.triu((objectives[:, None] == objectives).all(-1), 1)
        front = members.feasible & ~((dominates(objectives) | is_repeated) & members.feasible[:, None]).any(0)
        front = thinned(objectives, squared_distances(objectives, front), front, self.population)
        order = jnp.lexsort((violation, ~front))[: self.population]
        return take(members, order), jnp.maximum(front.sum(dtype=jnp.int32), 1)
