"""The default solver. It gives the ends of the front to many digits, and an even spread of solutions between them.

An archive keeps the best solutions so far. A worker picks weights for the objectives, takes the archive's best solution
for that weighted sum, and improves it by the problem's own local moves. That is an episode. Its moves carry noise,
called heat, which falls to zero over one or more steps, so that a worker can leave one valley and settle in another.
Short episodes fill the front, and long ones find new valleys. Some workers hold the ends of the front, and the others
aim at its gaps. Whatever a step reaches is offered to the archive, with children that blend its neighbouring members.

Where one schedule is wanted, all but the workers at the two ends aim at it, and so do the children.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.algorithms.base import Footprint, Params
from jaxdispatch.arrays import clip
from jaxdispatch.operators import draws
from jaxdispatch.operators.archive import archive_of, pick_gaps
from jaxdispatch.operators.population import Genes, Population, choose, join, spread, take
from jaxdispatch.operators.real import differential_evolution
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import Problem
from jaxdispatch.problems.goal import Goal
from jaxdispatch.problems.local_search import Episodes, LocalSearch

_TIE_BREAK, _SCATTER = 1e-7, 0.5


class LocalProblem(Problem, Protocol):
    """A problem with local moves."""

    @property
    def local_search(self) -> LocalSearch: ...

    @property
    def goal(self) -> Goal | None: ...

    def first_prices(self, genes: Genes) -> Array | None:
        """Those of a user's extra constraints, [members, n]; None where there are no extra terms."""


class MemeticState(NamedTuple):
    members: Population  # the archive, cheapest first
    size: Array  # its distinct members
    workers: Genes
    weights: Array  # [workers, objectives]
    peak: Array  # [workers]: the heat at which each episode began
    clock: Array
    prices: Array | None = None


class _Moved(NamedTuple):
    """Each has a row for a worker."""

    genes: Genes
    weights: Array
    peak: Array
    best: Array  # the archive's best row for the weights
    prices: Array | None


@dataclass(frozen=True)
class Memetic:
    population: int = 32
    archive: int = 200
    guesses: int = 16
    effort: int = 1000

    def evaluations(self, problem: LocalProblem) -> tuple[int, int]:
        guess, move = problem.local_search.evaluations(problem)
        children = 1 + (problem.n_objectives > 1)
        return self.guesses * guess + self.population, self.population * (self._moves(problem) * move + 4 + children)

    def footprint(self, problem: LocalProblem, params: Params) -> Footprint:
        """So many children that each run has a core to itself."""
        return Footprint(self.archive, 8 * self.population)

    def result(self, state: MemeticState) -> Population:
        return state.members

    def init(self, key: Array, problem: LocalProblem, params: Params) -> MemeticState:
        sample_key, repair_key = draws.split(key)
        workers = problem.sample(sample_key, self.population)
        first = problem.evaluate(repair_key, join(problem.local_search.guesses(problem, self.guesses), workers))
        size = self.archive if problem.n_objectives > 1 else 1
        weights = jnp.zeros((self.population, problem.n_objectives), first.objectives.dtype)
        members, count = archived(problem, first, size)
        return MemeticState(
            members, count, workers, weights, weights[:, 0], jnp.int32(0), problem.first_prices(workers)
        )

    def step(self, key: Array, problem: LocalProblem, params: Params, state: MemeticState) -> MemeticState:
        moved = self.work(key, problem, params, state, jnp.arange(self.population))
        return self.collect(key, problem, params, state, moved)

    def work(self, key: Array, problem: LocalProblem, params: Params, state: MemeticState, members: Array) -> _Moved:
        """One step of these workers' episodes."""
        aim_key, heat_key, move_key = draws.split(key, 6)[:3]
        archive, (share, end) = state.members, self._roles(problem)
        length = jnp.maximum(params["cycle"] // share, 1)
        age = state.clock % length
        weights = jnp.where((age == 0)[:, None], self._aim(aim_key, state, end), state.weights)
        if problem.goal is not None:  # the price that meets a cap changes as the archive does
            weights = jnp.where(end[:, None] < 0, self._aim_at(aim_key, problem.goal, state), weights)
        best = jnp.argmin(((archive.objectives - archive.objectives[0]) * weights[:, None]).sum(-1), 1)
        drawn = draws.uniform(heat_key, (self.population,), weights.dtype)
        peak = jnp.where(age == 0, params["heat"] * jnp.where(length > 2, (1 + 2 * drawn) / 3, drawn**2), state.peak)
        # The last fifth of an episode is a plain descent.
        heat = peak * (1 - 1.25 * (age + jnp.arange(2)[:, None]) / length).astype(peak.dtype)
        before = _Moved(choose(age == 0, take(archive.genes, best), state.workers), weights, peak, best, state.prices)
        before, heat = take(materialise((before, heat.T)), members)
        episodes = Episodes(move_key, members, before.weights, heat, self._moves(problem))
        if before.prices is None:
            return before._replace(genes=problem.local_search.move(problem, episodes, before.genes))
        genes, prices = problem.local_search.guided_move(problem, episodes, before.genes, before.prices)
        return before._replace(genes=genes, prices=prices)

    def collect(
        self, key: Array, problem: LocalProblem, params: Params, state: MemeticState, work: _Moved
    ) -> MemeticState:
        """Offer the archive what all the workers reached."""
        mate_key, blend_key, repair_key = draws.split(key, 6)[3:]
        archive, (workers, weights, peak, best, prices) = state.members, work
        near = jnp.clip(best + draws.below(mate_key, best.shape, 9) - 4, 0, state.size - 1)
        mates = take(archive.genes, best), take(archive.genes, near), take(workers, jnp.roll(jnp.arange(len(best)), 1))
        children = (
            problem.local_search.combine(problem, [workers, *mates], weights) if prices is None else workers
        )  # it knows no extras
        if problem.n_objectives > 1:
            children = join(children, self._blends(blend_key, problem, params, state))
        members, count = archived(
            problem, join(archive, problem.evaluate(repair_key, children)), len(archive.objectives)
        )
        return MemeticState(members, count, workers, weights, peak, state.clock + 1, prices)

    def _moves(self, problem: LocalProblem) -> int:
        return max(1, self.effort // problem.local_search.evaluations(problem)[1])

    def _roles(self, problem: LocalProblem) -> tuple[np.ndarray, np.ndarray]:
        """For each worker: its episodes in one cycle, and the objective whose end it holds, or -1."""
        place, n_objectives = (np.arange(self.population) + 0.5) / self.population, problem.n_objectives
        share = np.array([1, 2, 2, 4, 4, 8, 16, 32], np.int32)[(8 * place).astype(int)]
        if n_objectives == 1:
            return share, np.zeros(len(place), int)
        if problem.goal is not None:
            return share, np.r_[np.full(len(place) - 2, -1), 0, 1]
        share = np.array([1, 2, 2, 8, 1, 2, 4, 4, 8, 8, 16, 32, 32, 32, 32, 8], np.int32)[(16 * place).astype(int)]
        end, others = np.where(place < 0.25, 0, -1), min(n_objectives, self.population) - 1
        end[-others:] = np.arange(others, 0, -1)
        return share, end

    def _aim(self, key: Array, state: MemeticState, end: np.ndarray) -> Array:
        """Weights for new episodes: an end's own, or the normal of a chord across a gap of the archive."""
        front, (gap_key, reach_key, slope_key) = state.members.objectives, draws.split(key, 3)
        if front.shape[1] == 1:
            return jnp.ones_like(state.weights)
        span = _span(front)
        at_end = jnp.asarray(np.where(end[:, None] == np.arange(front.shape[1]), 1, _TIE_BREAK), front.dtype)
        if front.shape[1] > 2:  # a front of more dimensions has no order, so the weights are random
            normal = jnp.log(draws.uniform(slope_key, at_end.shape, front.dtype)) ** 2
            return jnp.where(end[:, None] < 0, normal / normal.max(-1, keepdims=True), at_end) * span[0] / span
        gap, reach = pick_gaps(front, draws.uniform(gap_key, end.shape)), draws.below(reach_key, end.shape, 4)
        chord = jnp.abs(front[jnp.minimum(gap + 1 + reach, state.size - 1)] - front[jnp.maximum(gap - reach, 0)])
        normal = (chord / span)[:, ::-1] + 1e-9
        # While the archive is sparse its chords give few slopes, so they are scattered.
        scatter = (0.1 + 8 / state.size) * (2 * draws.uniform(slope_key, normal.shape) - 1)
        normal *= jnp.exp(jnp.clip(scatter, -3, 3)).astype(normal.dtype)
        return jnp.where(end[:, None] < 0, normal / normal.max(-1, keepdims=True), at_end) * span[0] / span

    def _aim_at(self, key: Array, goal: Goal, state: MemeticState) -> Array:
        """Weights for the goal's price. One that a cap sets is scattered, so that workers land on both sides of it."""
        front = state.members.objectives
        price, (cost_span, emission_span) = goal.price_on(front), _span(front)
        scatter = _SCATTER * (2 * draws.uniform(key, (self.population,), front.dtype) - 1) ** 3
        price = jnp.maximum(price * jnp.exp(jnp.where(price > goal.price, scatter, 0)), goal.price)
        usual = cost_span / emission_span
        price = jnp.clip(price, _TIE_BREAK * usual, usual / _TIE_BREAK)
        return jnp.stack([jnp.ones_like(price), price], 1) / jnp.maximum(price / usual, 1)[:, None]

    def _blends(self, key: Array, problem: LocalProblem, params: Params, state: MemeticState) -> Genes:
        gap_key, side_key, scale_key, cross_key = draws.split(key, 4)
        gap = pick_gaps(state.members.objectives, draws.uniform(gap_key, (self.population,)))
        side = draws.below(side_key, gap.shape, 2)
        drawn = draws.uniform(scale_key, (self.population, 1))
        rows, scale = (gap + side, gap + 1 - side), params["scale"] * (0.5 + drawn)
        if (goal := problem.goal) is not None:  # from the best toward a neighbour, and no further than the cap
            best, excess = goal.best_row(state.members), goal.excess(state.members.objectives[:, 1])
            rows = best + 0 * gap, jnp.maximum(best - 1 + (2 * side if goal.cap is None else -side * (gap % 4)), 0)
            to_cap = (excess[best] / jnp.minimum(excess[best] - excess[rows[1]], -1e-30))[:, None]
            scale = jnp.where(excess[rows[1], None] > 0, jnp.maximum(to_cap, 0) * (1 - drawn**8), scale)
        base, other = (take(state.members.genes, jnp.minimum(row, state.size - 1)) for row in rows)
        real = differential_evolution(
            cross_key, base.real, base.real, other.real, base.real, scale, params["crossover_rate"]
        )
        return base._replace(real=clip(real, *problem.bounds))


def _span(front: Array) -> Array:
    return jnp.maximum(spread(front.min(0), front.max(0)), 1e-3 * jnp.abs(front[0]))


def archived(problem: LocalProblem, members: Population, size: int) -> tuple[Population, Array]:
    return archive_of(members, size, None if problem.goal is None else problem.goal.best_row(members))
