"""L-SHADE: Tanabe and Fukunaga, IEEE CEC 2014. It minimises the first objective alone."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxdispatch.algorithms.base import Params
from jaxdispatch.algorithms.breeding import Breeding, varied_bits
from jaxdispatch.arrays import take_rows
from jaxdispatch.operators import draws
from jaxdispatch.operators.decomposition import BestClaims
from jaxdispatch.operators.population import (
    Genes,
    Population,
    overwrite,
    take,
)
from jaxdispatch.operators.real import differential_evolution
from jaxdispatch.operators.sorting import order_by
from jaxdispatch.problems.base import Problem

_FEWEST, _SPREAD = 4, 0.1  # the last population; and of a child's scale and crossover rate around a memory's


class LshadeState(NamedTuple):
    members: Population  # the worst have left the population, and only keep their rows
    former: Array  # [rows, genes]: parents that were beaten
    former_count: Array
    memory: Array  # [entries, 2]: of the scale and the crossover rate. The oldest is last
    successes: Array  # [2, 2]: in this generation, the weighted sums of both, and of their squares
    waiting: Array  # children made in this generation
    spent: Array


@dataclass(frozen=True)
class Lshade(Breeding):
    """A step makes `batch` children for the members in turn, so that its shapes stay while the population shrinks."""

    batch: int = 20
    history_size: int = 6
    archive_rate: float = 2.6

    def evaluations(self, problem: Problem) -> tuple[int, int]:
        return self.population, self.batch

    def result(self, state: LshadeState) -> Population:
        return state.members

    def init(self, key: Array, problem: Problem, params: Params) -> LshadeState:
        members = self.first_population(key, problem)
        real = members.genes.real
        former = jnp.zeros((round(self.archive_rate * self.population) + 1, real.shape[1]), real.dtype)
        memory, zero = jnp.full((self.history_size, 2), 0.5, jnp.float32), jnp.int32(0)
        return LshadeState(members, former, zero, memory, jnp.zeros((2, 2), jnp.float32), zero, zero + self.population)

    def step(self, key: Array, problem: Problem, params: Params, state: LshadeState) -> LshadeState:
        rate_key, child_key, score_key, place_key = draws.split(key, 4)
        members, done = state.members, jnp.minimum(state.spent / params["planned_evaluations"], 1)
        size = jnp.round(self.population + (_FEWEST - self.population) * done).astype(jnp.int32)
        room = jnp.round(self.archive_rate * size).astype(jnp.int32)
        state = state._replace(former_count=jnp.minimum(state.former_count, room))
        value, violation = members.objectives[:, 0], members.violations.sum(-1)
        order = order_by(violation, value)
        turn = (state.spent + jnp.arange(self.batch, dtype=jnp.int32)) % size
        rates = self._rates(rate_key, state.memory)
        trials = self._trials(child_key, problem, params, state, order, size, turn, rates)
        children, target = problem.evaluate(score_key, trials), order[turn]

        offered = children.violations.sum(-1)
        relief, saving = violation[target] - offered, value[target] - children.objectives[:, 0]
        gain = jnp.nan_to_num(jnp.where(offered == violation[target], saving, relief))
        claims = jnp.where(gain >= 0, -gain, jnp.inf)
        numbers = jnp.arange(self.batch, dtype=jnp.int32)
        best = BestClaims.none(self.population, claims.dtype).with_claims(claims, target, numbers)
        state = self._archived(place_key, state, target, gain > 0, room)
        state = state._replace(
            members=overwrite(members, best.lowest < jnp.inf, children, best.child), spent=state.spent + self.batch
        )
        return self._learn(state, jnp.clip(gain, 0, 1e20).astype(jnp.float32), rates, size)

    def _archived(self, key: Array, state: LshadeState, target: Array, is_beaten: Array, room: Array) -> LshadeState:
        """Once the archive is full, a beaten parent takes a random place in it."""
        slot = state.former_count + is_beaten.cumsum(dtype=jnp.int32) - 1
        slot = jnp.where(slot < room, slot, draws.below(key, slot.shape, jnp.maximum(room, 1)))
        # Of parents that draw the same place the last has it, on a GPU too, which writes in no fixed order.
        turn = jnp.arange(len(slot), dtype=jnp.int32)
        slot = jnp.where(is_beaten, slot, len(state.former))
        last = jnp.zeros(len(state.former) + 1, jnp.int32).at[slot].max(turn)
        slot = jnp.where(is_beaten & (last[slot] == turn), slot, len(state.former) + turn)
        parents = take_rows(state.members.genes.real, target)
        former = state.former.at[slot].set(parents, mode="drop", unique_indices=True)
        return state._replace(former=former, former_count=state.former_count + is_beaten.sum(dtype=jnp.int32))

    def _rates(self, key: Array, memory: Array) -> Array:
        """[2, batch]: scales from the positive part of a Cauchy distribution, and normal crossover rates."""
        entry_key, spread_key = draws.split(key)
        scale, crossover_rate = memory[draws.below(entry_key, (self.batch,), len(memory))].T
        first, second = draws.uniform(spread_key, (2, self.batch))
        least_angle = -jnp.arctan(scale / _SPREAD)
        scale += _SPREAD * jnp.tan(least_angle + first * (jnp.pi / 2 - least_angle))
        return jnp.clip(jnp.stack([jnp.abs(scale), crossover_rate + _SPREAD * ndtri(second)]), 0, 1)

    def _trials(
        self,
        key: Array,
        problem: Problem,
        params: Params,
        state: LshadeState,
        order: Array,
        size: Array,
        turn: Array,
        rates: Array,
    ) -> Genes:
        """current-to-pbest/1 with the archive. A gene beyond a limit goes halfway to it."""
        pick_key, cross_key, *bit_keys = draws.split(key, 5)
        genes, (low, high) = state.members.genes, problem.bounds
        elite = jnp.maximum(jnp.round(params["elite_share"] * size).astype(jnp.int32), 2)
        counts = jnp.stack([elite, size - 1, size + state.former_count])
        best, plus, minus = draws.below(pick_key, (3, self.batch), counts[:, None])
        own, leader = take(genes, order[turn]), take(genes, order[best])
        living = take_rows(genes.real, order[jnp.minimum(minus, size - 1)])
        former = take_rows(state.former, jnp.maximum(minus - size, 0))
        toward = leader.real + take_rows(genes.real, order[(turn + 1 + plus) % size])
        away = own.real + jnp.where(minus[:, None] < size, living, former)
        real = differential_evolution(cross_key, own.real, own.real, toward, away, *rates[..., None])
        real = jnp.where(real < low, (own.real + low) / 2, jnp.where(real > high, (own.real + high) / 2, real))
        return Genes(real, varied_bits(bit_keys, problem, params, own.bits, leader.bits))

    def _learn(self, state: LshadeState, gain: Array, rates: Array, size: Array) -> LshadeState:
        """After a generation with a success, the weighted Lehmer means take the place of the oldest entry."""
        sums = state.successes + (gain * jnp.stack([rates, rates**2])).sum(-1)
        is_over = state.waiting + self.batch >= size
        learnt = jnp.concatenate([sums[1:] / jnp.maximum(sums[:1], 1e-30), state.memory[:-1]])
        return state._replace(
            memory=jnp.where(is_over & (sums[0, 0] > 0), learnt, state.memory),
            successes=jnp.where(is_over, 0, sums),
            waiting=jnp.where(is_over, 0, state.waiting + self.batch),
        )
