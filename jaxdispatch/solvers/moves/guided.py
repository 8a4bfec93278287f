"""Local moves that heed a user's own objectives and constraints, of which the plain moves know nothing.

In each round the user's terms become a pull on the outputs: their gradient, and a spring of random stiffness. A move is
made under that pull, and stands if the terms rose by no more than the pull foretold, or if all is better.
Constraints enter by an augmented Lagrangian, whose prices follow the excess from round to round.
"""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, choose
from jaxdispatch.problems.extras import Schedules
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.problems.local_search import Episodes, LocalSearch, Pull

Pulled = TypeVar("Pulled", bound=FleetProblem)
_PROBES = 8  # random directions that size a user's terms: more are steadier, and each is a derivative
_AIM_INSIDE = 2e-5  # of a constraint's reach
_FIRMNESS, _PRICE_STEP = 10, 0.02  # a round moves few units, so a price must not run ahead of them
_SOFTEST, _STIFFEST = -2, 2  # powers of ten


class _Point(NamedTuple):
    """Each has a row for a worker."""

    genes: Genes
    schedules: Schedules
    value: Array  # the weighted cost and emission
    violation: Array  # of the case's own constraints
    added: Array  # the weighted extra objectives
    limits: Array  # the extra constraints' values


class _Walk(NamedTuple):
    now: _Point
    prices: Array  # [workers, constraint values]
    kept: Genes  # the last that met every constraint
    has_kept: Array


class PulledSearch(LocalSearch[Pulled]):
    """One whose moves heed the `pull` of their episodes."""

    def moves_at_once(self, problem: Pulled) -> int:
        """Under one pull."""
        return 1

    def guided_move(self, problem: Pulled, episodes: Episodes, genes: Genes, prices: Array) -> tuple[Genes, Array]:
        return _guided_move(problem, min(self.moves_at_once(problem), episodes.moves), episodes, genes, prices)


def _guided_move(
    problem: FleetProblem, at_once: int, episodes: Episodes, genes: Genes, prices: Array
) -> tuple[Genes, Array]:
    assert problem.extras
    fleet, workers = problem.fleet, len(genes.real)
    weights, extra_weights = jnp.split(episodes.weights, [fleet.n_objectives], 1)
    seeds, scale = episodes.keys_at(jnp.int32(0))[:, 0], jnp.broadcast_to(problem.demand_scale, workers)
    extras = problem.extras.differentiable(jax.eval_shape(lambda: problem.score(genes, scale, seeds).schedules()))
    span = jnp.maximum(fleet.curves.p_max - fleet.curves.p_min, 1e-6 * fleet.curves.p_max.max())

    def terms(schedules: Schedules, power: Array) -> tuple[Array, Array]:
        values = extras.values({**schedules, "power_mw": power})
        return (values.objectives * extra_weights).sum(1), values.limits

    def point_at(genes: Genes) -> _Point:
        real, objectives, violations, make = problem.score(genes, scale, seeds)
        schedules, value = make(), (objectives * weights).sum(1)
        added, limits = terms(schedules, schedules["power_mw"])
        return _Point(genes._replace(real=real), schedules, value, violations.sum(1), added, limits)

    def sizes(point: _Point) -> tuple[Array, Array]:
        """What moving one output across its range is worth; and how far moving all of them takes each constraint."""
        power = point.schedules["power_mw"]
        signs = jnp.where(draws.chance(jnp.zeros(2, jnp.uint32), (_PROBES, 1, *power.shape[1:]), 0.5), 1, -1)
        probe = jax.vmap(lambda change: jax.jvp(lambda power: terms(point.schedules, power), (power,), (change,))[1])
        added, reach = (jnp.sqrt((jnp.nan_to_num(x) ** 2).mean(0)) for x in probe(signs * span + 0 * power))
        period = jnp.arange(power.shape[1])[:, None]
        slope = fleet.derivatives(weights.T[..., None, None], slice(None), period, power, valves=False)[0]
        worth = jnp.sqrt(((slope * span) ** 2).mean((1, 2)) + added**2 / power[0].size) + 1e-20
        return worth, jnp.where(reach > 1e-12, reach, 1)

    start = point_at(genes)
    worth, reach = sizes(start)
    firmness = _FIRMNESS * worth[:, None] / reach**2

    def penalised(added: Array, limits: Array, prices: Array) -> Array:
        return added + (jnp.maximum(prices + firmness * (limits + _AIM_INSIDE * reach), 0) ** 2 / firmness).sum(1) / 2

    def one_round(number: Array, walk: _Walk) -> _Walk:
        now, first_move = walk.now, number * at_once
        power, key = now.schedules["power_mw"], draws.fold(episodes.key, number)
        slope = jax.grad(lambda power: penalised(*terms(now.schedules, power), walk.prices).sum())(power)
        exponent = _SOFTEST + (_STIFFEST - _SOFTEST) * draws.uniform(episodes.keys_at(number), (workers,))
        pull = Pull(jnp.nan_to_num(slope, posinf=0, neginf=0), (worth * 10**exponent)[:, None] / span**2)
        heat = jnp.tile(episodes.heat_at(first_move)[:, None], 2)
        pulled = replace(episodes, key=key, weights=weights, heat=heat, moves=at_once, pull=pull)
        new = point_at(problem.local_search.move(problem, pulled, now.genes))

        change = new.schedules["power_mw"] - power
        foretold = (change * (pull.slope + pull.stiffness[:, None] * change / 2)).sum((1, 2))
        rise = penalised(new.added, new.limits, walk.prices) - penalised(now.added, now.limits, walk.prices)
        holds = (rise <= jnp.maximum(foretold, now.value - new.value)) | ~jnp.isfinite(now.added + now.limits.sum(1))
        now = choose((new.violation < now.violation) | ((new.violation == now.violation) & holds), new, now)
        excess = jnp.nan_to_num(now.limits + _AIM_INSIDE * reach)
        prices = jnp.clip(walk.prices + _PRICE_STEP * firmness * excess, 0, 1e4 * firmness * reach)
        meets = (now.violation <= 0) & (now.limits <= 0).all(1)
        return _Walk(now, prices, choose(meets, now.genes, walk.kept), walk.has_kept | meets)

    first = _Walk(start, prices, start.genes, jnp.zeros(workers, bool))
    last = lax.fori_loop(0, episodes.moves // at_once, one_round, first)
    return choose(last.has_kept, last.kept, last.now.genes), last.prices
