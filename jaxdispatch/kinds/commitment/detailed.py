"""A commitment with ramps, forecasts or steps of start cost. Its genes are those of any commitment."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.kinds.commitment.genes import CommitmentGenes
from jaxdispatch.kinds.commitment.rules import detailed_habits
from jaxdispatch.models.limits import Limits
from jaxdispatch.models.operation import Order, allowed_states, balanced_outputs, room_of, score_operation
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population
from jaxdispatch.problems import exchange
from jaxdispatch.problems.base import Episodes
from jaxdispatch.problems.fleet_problem import Scores
from jaxdispatch.problems.habits import Habits
from jaxdispatch.schema.operation import Operation

_EXCHANGES = 4  # rounds of them in a trial
_SWITCHES = 0.35  # the chance that a trial switches a first unit, and likewise a second


class _Point(NamedTuple):
    """Each has the workers last."""

    on: Array
    power: Array
    value: Array
    violation: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class DetailedProblem(CommitmentGenes):
    rules: Operation
    cached_genes: ClassVar[int] = 500_000  # the repair takes one period at a time

    @property
    def output_bounds(self) -> tuple[Array, Array]:
        return self.rules.low.T.ravel(), self.rules.high.T.ravel()

    @property
    def habits(self) -> Habits:
        return detailed_habits(*self.bit_shape, self.n_objectives)

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        """`guided` runs every unit that may in the first member, and in the last only those that the list starts."""
        genes = self.random_genes(key, count)
        assert genes.bits is not None
        if not guided:
            return genes
        return genes._replace(bits=genes.bits.at[0].set(True).at[-1].set(False))

    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> Scores:
        demand, order = self.demand_by_member(demand_scale), self.order_of(genes)
        on, power = self._repaired(demand, order, *(matrix.T for matrix in self.matrices(genes)))

        def schedules() -> dict[str, Array]:
            return {"power_mw": jnp.moveaxis(power, -1, 0), "on": jnp.moveaxis(on, -1, 0)}

        repaired = self.with_outputs(genes, jnp.where(on, power, self.matrices(genes)[1].T).T)
        return Scores(repaired, *score_operation(self.fleet, self.rules, demand, on, power), schedules)

    def _repaired(self, demand: Array, order: Order, wished: Array, power: Array) -> tuple[Array, Array]:
        on = allowed_states(self.rules, demand, order, wished)
        return on, balanced_outputs(self.rules, demand, order, on, power)

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        """A start lies on many limits, and may miss one in float32. So it gets its lost digits back."""
        if self.starts is not None:
            starts, is_single = self.guesses(len(self.starts)), (genes.real == genes.real.astype(jnp.float32)).all()
            nearest = starts.real[((starts.real**2).sum(1) - 2 * genes.real @ starts.real.T).argmin(1)]
            is_same = jnp.abs(genes.real - nearest).max(1) < 1e-5 * self.demand_mw.max() * self.demand_scale
            genes = genes._replace(real=jnp.where(is_single & is_same[:, None], nearest, genes.real))
        return super().report(key, genes)

    @property
    def move_evaluations(self) -> tuple[int, int]:
        """A move is a trial: a repair, some exchanges of output, and a score."""
        return 1, 4 * _EXCHANGES

    def guesses(self, count: int) -> Genes:
        if self.starts is not None:
            return self.genes_of_starts()
        low = jnp.tile(self.bounds[0], (count, 1))
        return Genes(low, jnp.ones(low.shape, bool))

    def move(self, episodes: Episodes, genes: Genes) -> Genes:
        """Each trial may switch two units over a window, and then exchanges outputs. It stands if it is better."""
        (units, periods), rules, pull = self.bit_shape, self.rules, episodes.pull
        demand = jnp.tile((self.demand_mw * self.demand_scale)[:, None], len(genes.real))
        order = Order.of(jnp.argsort(episodes.weights @ self.averages).T)
        first_on, first_power = self._repaired(demand, self.order_of(genes), *(x.T for x in self.matrices(genes)))
        limits = Limits(rules.low, rules.high, rules.ramp_up, rules.ramp_down, rules.base)

        def point_at(on: Array, power: Array) -> _Point:
            objectives, violations = score_operation(self.fleet, rules, demand, on, power)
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
            on, power = self._repaired(demand, order, switched(number, now.on), now.power)
            moved = jnp.moveaxis(power - first_power, -1, 0)
            within = replace(
                episodes,
                key=draws.fold(episodes.key, number),
                heat=jnp.outer(episodes.heat_at(number), jnp.array([1.0, -1.0])),
                moves=_EXCHANGES * exchange.pairs_at_once(units),
                pull=pull and pull._replace(slope=pull.slope + pull.stiffness[:, None] * moved),
            )
            room = room_of(rules, on)
            own = exchange.OwnLimits(*(jnp.swapaxes(table, 0, 1) for table in (room.low, room.high, room.goes_on)))
            power = exchange.anneal(self.fleet, limits, demand[:, 0], within, jnp.moveaxis(power, -1, 0), None, own)
            new = point_at(on, balanced_outputs(rules, demand, order, on, jnp.moveaxis(power, 0, -1)))
            is_better = (new.violation < now.violation) | ((new.violation == now.violation) & (new.value < now.value))
            return jax.tree.map(lambda new, old: jnp.where(is_better, new, old), new, now)

        last = lax.fori_loop(0, episodes.moves, trial, point_at(first_on, first_power))
        return Genes(last.power.T.reshape(genes.real.shape), last.on.T.reshape(genes.real.shape))

    def working_floats(self, members: int, children: int, on_cpu: bool) -> int:
        return 8 * (members + children) * self.rules.low.size

    def move_floats(self, workers: int, guesses: int) -> int:
        return workers * (20 * self.rules.low.size + 800 * self.bit_shape[1])
