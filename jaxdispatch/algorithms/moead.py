"""The one MOEA/D. The variants of all the papers are settings of it; `presets.py` names them."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.algorithms.base import Footprint, Params
from jaxdispatch.algorithms.breeding import Breeding
from jaxdispatch.operators import draws
from jaxdispatch.operators.decomposition import distances, tchebycheff
from jaxdispatch.operators.neighbourhoods import Neighbourhoods, Offers, neighbourhoods_of, weights_of
from jaxdispatch.operators.pairs import is_repeat
from jaxdispatch.operators.population import (
    Population,
    extremes,
    largest_violations,
    merit,
    overwrite,
    spread,
    take,
)
from jaxdispatch.operators.ranking import best_by_rank
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import Problem

_TOURNAMENT, _PROGRESS = 10, 0.001


class MoeadState(NamedTuple):
    members: Population  # one for each subproblem
    largest: Array  # [constraints]: the violations to normalise by
    turn: Array  # children made so far
    utility: Array  # [subproblems]
    earlier: Array  # the members' objectives when the utilities were last updated
    quality: Array  # [2]: accumulated credit of rand/1 and best/1
    gains: Array  # [2, 2]: each operator's summed gain and its successes in this generation
    effort: Array  # [subproblems]: children made for each
    nadir: Array | None = None  # with objective_scale=record: the highest objectives that a member has had


@dataclass(frozen=True)
class Moead(Breeding):
    """A step makes `batch` children at once; with a batch of 1 it follows the papers' order."""

    batch: int = 20
    strategy: str = "rand1"
    allocation: str = "even"
    credit: str = "mean"
    best_from: str = "population"
    replace_in: str = "neighbourhood"
    ideal_update: str = "before"
    objective_scale: str = "range"
    weights: str = "uniform"
    compared: int | None = None  # the subproblems that a child meets, in a population too large for it to meet all
    recorded: ClassVar = ("effort",)  # fields of the state that go into the history

    def evaluations(self, problem: Problem) -> tuple[int, int]:
        return self.population, self.batch

    def result(self, state: MoeadState) -> Population:
        return state.members

    def init(self, key: Array, problem: Problem, params: Params) -> MoeadState:
        members = self.first_population(key, problem)
        dtype = members.objectives.dtype
        return MoeadState(
            members=members,
            largest=largest_violations(members.violations),
            turn=jnp.int32(0),
            utility=jnp.ones(self.population, dtype),
            earlier=members.objectives,
            quality=jnp.zeros(2, dtype),
            gains=jnp.zeros((2, 2), dtype),
            effort=jnp.zeros(self.population, jnp.int32),
            nadir=extremes(members.objectives, members.feasible)[1] if self.objective_scale == "record" else None,
        )

    def step(self, key: Array, problem: Problem, params: Params, state: MoeadState) -> MoeadState:
        return self.step_with(self.neighbourhoods(problem, self.weights == "cosine"), key, problem, params, state)

    def neighbourhoods(self, problem: Problem, cosine: bool) -> Neighbourhoods:
        return neighbourhoods_of(self.population, problem.n_objectives, cosine, self.compared)

    def step_with(
        self, parts: Neighbourhoods, key: Array, problem: Problem, params: Params, state: MoeadState
    ) -> MoeadState:
        subproblem_key, pool_key, parent_key, strategy_key, breed_key, replace_key = draws.split(key, 6)
        members = state.members
        weights = jnp.asarray(parts.weights)
        ideal, nadir = extremes(members.objectives, members.feasible)
        if state.nadir is not None:
            state = state._replace(nadir=(nadir := jnp.maximum(state.nadir, nadir)))
        span = jnp.ones_like(ideal) if self.objective_scale == "none" else spread(ideal, nadir)

        target = materialise(self._subproblems(subproblem_key, params, state))
        local = draws.chance(pool_key, (self.batch,), params["neighbour_chance"])
        pool = jnp.where(local, params["neighbours"], self.population).astype(jnp.int32)
        skip = int(self.strategy == "current1" or self.variation == "sbx")  # the target is nearest to itself
        picks = materialise(draws.three_distinct(parent_key, self.batch, pool - skip))
        base, plus, minus = (parts.nearest(target, pick + skip) for pick in picks)
        if self.strategy == "current1":
            base = target
        use_best = self._use_best(strategy_key, params, state)
        if use_best is not None:
            rivals = pool[:, None] if self.best_from == "pool" else self.population
            scores = distances(members.objectives, ideal, span), members.violations.sum(-1)
            best = parts.best_members(draws.split(pool_key)[0], target, rivals, *scores)
            base = jnp.where(use_best, best, base)
            params = {**params} | {
                name: jnp.where(use_best[:, None], params[f"best_{name}"], params.get(name, 0))
                for name in ("scale", "crossover_rate")
            }
        children = self.breed(breed_key, problem, params, members.genes, (target, base, plus, minus))

        if self.ideal_update == "before":
            found = jnp.where(children.feasible[:, None], children.objectives, jnp.inf).min(0)
            ideal = jnp.minimum(ideal, found)
        largest, held_violation, violation = self.weigh(state.largest, members, children)
        scaled = partial(distances, ideal=ideal, span=span)
        held, offered = tchebycheff(scaled(members.objectives), weights), scaled(children.objectives)
        size = pool if self.replace_in == "pool" else jnp.full_like(pool, params["neighbours"])
        offers = Offers(target, size[:, None], offered.T, violation)
        winner, replaced = parts.replacements(replace_key, offers, merit(held, held_violation), params["replacements"])
        state = state._replace(
            members=overwrite(members, replaced, children, winner),
            largest=largest,
            turn=state.turn + self.batch,
            effort=state.effort + parts.children_of_each(target),
        )
        if self.strategy == "adaptive":
            gain = _gain(take(held, target), tchebycheff(offered, weights_of(parts, target)))
            state = self._credit(params, state, jnp.where(violation > 0, 0, gain).astype(span.dtype), use_best)
        if self.allocation == "utility":
            now, earlier = (tchebycheff(scaled(x), weights) for x in (state.members.objectives, state.earlier))
            state = self._update_utility(params, state, _gain(earlier, now))
        return state

    def _subproblems(self, key: Array, params: Params, state: MoeadState) -> Array:
        turn = state.turn + jnp.arange(self.batch, dtype=jnp.int32)
        if self.allocation == "even":
            # A stride spreads one batch along the front, so that its children seldom claim the same subproblem.
            stride = max(self.population // self.batch, 1) if self.batch > 1 else 1
            stride = min(stride, 2**30 // self.population)  # the product below is an int32
            stride = next(s for s in range(stride, 2 * self.population + 2) if math.gcd(s, self.population) == 1)
            return turn % self.population * stride % self.population
        rivals = draws.below(key, (_TOURNAMENT, self.batch), self.population)
        winner = jnp.take_along_axis(rivals, jnp.argmax(materialise(take(state.utility, rivals)), 0)[None], 0)[0]
        cycle = jnp.round(2 / jnp.maximum(params["end_share"], 1e-9)).astype(jnp.int32)
        at_end = (turn % cycle < 2) & (params["end_share"] > 0)
        chosen = jnp.where(at_end, turn % cycle * (self.population - 1), winner)
        # In order, the children of a large population read its rows from one end to the other, which suits a cache.
        return chosen if self.compared is None else jnp.sort(chosen)

    def _use_best(self, key: Array, params: Params, state: MoeadState) -> Array | None:
        """Which children use best/1 and not rand/1 (Ko et al., equation 20)."""
        if self.strategy == "adaptive":
            total, floor = state.quality.sum(), params["least_chance"]
            share = jnp.where(total > 0, state.quality[1] / jnp.maximum(total, 1e-30), 0.5)
            return draws.chance(key, (self.batch,), floor + (1 - 2 * floor) * share)
        if self.strategy in ("best1", "random"):
            return draws.chance(key, (self.batch,), 1.0 if self.strategy == "best1" else 0.5)
        return None

    def _passed(self, state: MoeadState, generations: Array | int) -> Array:
        """Whether this step completed a multiple of `generations`."""
        period = jnp.minimum(generations, (2**31 - 1) // self.population) * self.population  # an int32
        return state.turn % period < self.batch

    def _credit(self, params: Params, state: MoeadState, gain: Array, use_best: Array | None) -> MoeadState:
        """Ko et al., equations 18 and 19."""
        earned = jnp.where(jnp.arange(2)[:, None] == use_best, gain, 0)
        gains = state.gains + jnp.stack([earned.sum(1), (earned > 0).sum(1, dtype=gain.dtype)])
        credit = gains[0] / jnp.maximum(gains[1], 1) if self.credit == "mean" else gains[0]
        learned = state.quality + jnp.asarray(params["learning_rate"], gain.dtype) * (credit - state.quality)
        due = self._passed(state, 1)
        return state._replace(quality=jnp.where(due, learned, state.quality), gains=jnp.where(due, 0, gains))

    def _update_utility(self, params: Params, state: MoeadState, gain: Array) -> MoeadState:
        """Ko et al., equations 16 and 17."""
        utility = jnp.where(gain > _PROGRESS, 1, (0.95 + 0.05 * gain / _PROGRESS) * state.utility)
        due = self._passed(state, params["utility_period"])
        return state._replace(
            utility=jnp.where(due, utility, state.utility),
            earlier=jnp.where(due, state.members.objectives, state.earlier),
        )


def _gain(before: Array, after: Array) -> Array:
    return jnp.fmax(1 - after / jnp.maximum(before, 1e-12), 0)


@dataclass(frozen=True)
class Islands:
    """Two isolated MOEA/D runs, with uniform and with cosine weights, as one more batch axis (Trivedi et al., IV-F)."""

    island: Moead
    recorded: ClassVar = Moead.recorded

    def footprint(self, problem: Problem, params: Params) -> Footprint:
        return Footprint(*self.evaluations(problem))

    def members(self, state: MoeadState) -> Population:
        """Those of both islands, which are quicker to give than the result."""
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), state.members)

    def evaluations(self, problem: Problem) -> tuple[int, int]:
        return 2 * self.island.population, 2 * self.island.batch

    def result(self, state: MoeadState) -> Population:
        merged = self.members(state)
        # An island holds many copies of a solution, which would fill the places of distinct ones.
        violation = merged.violations.sum(-1) + is_repeat(merged.objectives, merged.feasible)
        return take(merged, best_by_rank(merged.objectives, violation, self.island.population))

    def init(self, key: Array, problem: Problem, params: Params) -> MoeadState:
        return jax.vmap(lambda key: self.island.init(key, problem, params))(jnp.stack(draws.split(key)))

    def step(self, key: Array, problem: Problem, params: Params, state: MoeadState) -> MoeadState:
        both = (self.island.neighbourhoods(problem, cosine) for cosine in (False, True))
        parts = jax.tree.map(lambda *tables: np.stack(tables), *both)
        step = jax.vmap(self.island.step_with, (0, 0, None, None, 0))
        return step(parts, jnp.stack(draws.split(key)), problem, params, state)
