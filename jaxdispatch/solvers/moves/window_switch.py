"""The move of any commitment: start one unit and stop another over a window, repair, and exchange outputs."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.models.limits import Limits
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes
from jaxdispatch.problems.commitment import CommitmentProblem
from jaxdispatch.problems.local_search import Episodes
from jaxdispatch.problems.repair.commitment import PriorityList, room_of, score_by_period
from jaxdispatch.problems.repair.committed_outputs import balanced_outputs, repaired_by_period
from jaxdispatch.solvers.moves.output_exchange import OwnLimits, exchange_outputs, pairs_at_once
from jaxdispatch.solvers.moves.store_shift import shift_energy

EXCHANGES_IN_A_TRIAL = 4  # rounds of them
_SWITCHES = 0.35  # the chance that a trial switches a first unit, and likewise a second


class _Point(NamedTuple):
    """Each has the workers last."""

    on: Array
    power: Array
    value: Array
    violation: Array


def switch_windows(problem: CommitmentProblem, episodes: Episodes, genes: Genes) -> Genes:
    """Each trial may switch two units over a window, shifts energy and exchanges outputs. It stands if better."""
    (periods, units), rules, pull = problem.rules.low.shape, problem.rules, episodes.pull
    demand = jnp.tile((problem.scaled_demand)[:, None], len(genes.real))
    order = PriorityList.of(jnp.argsort(episodes.weights @ problem.averages).T)
    first_on, first_power = problem.schedules_of(genes, demand)
    limits = Limits(
        rules.low, rules.high, rules.ramp_up, rules.ramp_down, rules.base, loss=rules.loss, stores=rules.stores
    )

    def point_at(on: Array, power: Array) -> _Point:
        objectives, violations = score_by_period(problem.fleet, rules, demand, on, power)
        value, change = (objectives * episodes.weights).sum(1), jnp.moveaxis(power - first_power, -1, 0)
        if pull:
            value += (change * (pull.slope + pull.stiffness[:, None] * change / 2)).sum((1, 2))
        return _Point(on, power, value, violations.sum(1))

    def switched(number: Array, on: Array) -> Array:
        """Over one window, a first unit is started and a second stopped."""
        place, length, *drawn = draws.uniform(episodes.keys_at(number), (6, len(genes.real)))
        window = jnp.abs(jnp.arange(periods)[:, None, None] + 0.5 - place * periods) < 0.5 + periods * length**3
        starts, stops = (
            window & (jnp.arange(units)[:, None] == (which * units).astype(jnp.int32)) & (chance < _SWITCHES)
            for which, chance in (drawn[:2], drawn[2:])
        )
        return (on | starts) & ~stops

    def trial(number: Array, now: _Point) -> _Point:
        on, power = repaired_by_period(rules, demand, order, switched(number, now.on), now.power)
        moved = jnp.moveaxis(power - first_power, -1, 0)
        within = replace(
            episodes,
            key=draws.fold(episodes.key, number),
            heat=jnp.outer(episodes.heat_at(number), jnp.array([1.0, -1.0])),
            moves=EXCHANGES_IN_A_TRIAL * pairs_at_once(units),
            pull=pull and pull._replace(slope=pull.slope + pull.stiffness[:, None] * moved),
        )
        room = room_of(rules, on)
        own = OwnLimits(*(jnp.swapaxes(table, 0, 1) for table in (room.low, room.high, room.goes_on)))
        power = jnp.moveaxis(power, -1, 0)
        if rules.stores is not None:
            power = shift_energy(problem.fleet, limits, replace(within, moves=0), power, own)
        power = exchange_outputs(problem.fleet, limits, demand[:, 0], within, power, None, own)
        new = point_at(on, balanced_outputs(rules, demand, order, on, jnp.moveaxis(power, 0, -1)))
        is_better = (new.violation < now.violation) | ((new.violation == now.violation) & (new.value < now.value))
        return jax.tree.map(lambda new, old: jnp.where(is_better, new, old), new, now)

    last = lax.fori_loop(0, episodes.moves, trial, point_at(first_on, first_power))
    return problem.genes_of(last.on, last.power, genes)
