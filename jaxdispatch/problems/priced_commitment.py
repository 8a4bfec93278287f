"""Commitment for a population: the genes steer a plan and a merit order, which give the states and the outputs.

Most outputs of a real fleet follow from one price a period, and most states from a unit's place in a priority list.
So the real genes are a few `Dials`, a bias for each unit's place, a margin for each period, a price for each store's
energy, and only those outputs that a price cannot set. A run of equal bits pulls a unit on or off, against the plan.
Bits that alternate, as those of a new member do, leave it to the plan.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import cast, clip, take_rows
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.operators.population import Genes
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import uniform_genes
from jaxdispatch.problems.commitment import CommitmentProblem, commitment_figures
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.problems.fleet_problem import Scores
from jaxdispatch.problems.local_search import LocalSearch
from jaxdispatch.problems.repair.commitment import PriorityList, Room, lost, room_of, running_objectives, score_of_rules
from jaxdispatch.problems.repair.forecast_pool import ForecastPool, forecast_pool
from jaxdispatch.problems.repair.merit_order import Bids, offers_of, outputs_by_price
from jaxdispatch.problems.repair.planned_states import Task, planned_states
from jaxdispatch.schema.case import Case


class Dials(NamedTuple):
    """The genes that steer a member as a whole. Each is [members], from 0 to 1."""

    share: Array  # of emission in the price
    trust: Array  # in the bits: at 0 the plan ignores them, and at 1 it follows them
    urgency: Array  # how fast running gains in worth as the demand passes a unit's place in the list
    thrift: Array  # how much it loses where the demand stays below that
    margin: Array  # of capacity that the plan aims at
    lead: Array  # how much of the next rise of the demand it aims at already
    lag: Array  # and how much of the last fall it still does
    caution: Array  # the margin below which the plan is mended; at 0 it never is
    scatter: Array  # how much the units' biases count
    wobble: Array  # and the periods' margins
    reliance: Array  # on the stores' power
    leeway: Array  # how far the price may take an output from its gene: not at all up to 0.2, and anywhere from 0.5

    @property
    def share_of_range(self) -> Array:
        """That `leeway` allows."""
        return jnp.clip((self.leeway - 0.2) / 0.3, 0, 1) ** 2


class _Reals(NamedTuple):
    """The real genes, each with the members last. All but the outputs are from 0 to 1."""

    dials: Dials
    biases: Array  # [choosers]
    margins: Array  # [periods]
    energy_prices: Array  # [stores]
    outputs: Array  # [periods, steered]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PricedCommitment(CommitmentProblem):
    choosers: Numbers  # the units that may be on or off, and so have bits
    steered: Numbers  # those whose outputs are genes
    from_others: Numbers  # [periods, choosers]: what the units that always run give at each one's cost, without stores
    quick_places: Numbers  # [choosers]: in the order of what a short run costs for a MW
    usual_prices: Numbers  # [objectives]: for a MWh
    pool: ForecastPool | None

    @property
    def _sizes(self) -> list[int]:
        """Of the parts before the outputs."""
        return [len(Dials._fields), *self.bit_shape, len(self.rules.stores.units) if self.rules.stores else 0]

    @property
    def bounds(self) -> tuple[Numbers, Numbers]:
        low, high = (end[:, self.steered].ravel() for end in (self.rules.low, self.rules.high))
        xp, count = np if isinstance(low, np.ndarray) else jnp, sum(self._sizes)
        return xp.pad(low, (count, 0)), xp.pad(high, (count, 0), constant_values=1)

    @property
    def bit_shape(self) -> tuple[int, int]:
        return len(self.choosers), self.demand_mw.shape[-1]

    @property
    def cached_genes(self) -> int:
        """The repair works on whole schedules, however few the genes are."""
        return super().cached_genes * self.bounds[0].size // self.rules.low.size

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        """Any member is guided by the list. `guided` makes the first and the last aim at the ends of the front."""
        real, (choosers, periods) = uniform_genes(key, count, *self.bounds), self.bit_shape
        if guided:
            real = real.at[[0, -1], Dials._fields.index("share")].set(jnp.array([1, 0], real.dtype))
        return Genes(real, jnp.tile(jnp.arange(periods) % 2 == 0, (count, choosers)))

    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> Scores:
        demand, real = self.demand_by_member(demand_scale), clip(genes.real, *self.bounds)
        rules, on, power, rooms = self._decoded(genes._replace(real=real), demand)
        of_switches, violations = score_of_rules(rules, demand, on, power, rooms)
        running = running_objectives(self.fleet, partial(self._of_all_units, on, power), len(on))

        def schedules() -> dict[str, Array]:
            states, outputs = jax.vmap(partial(self._of_all_units, on, power))(jnp.arange(len(on)))
            return {"power_mw": jnp.moveaxis(outputs, -1, 0), "on": jnp.moveaxis(states, -1, 0)}

        # Outputs become genes only where the same schedule then comes of them again.
        free, steers_all = _dials_of(real).share_of_range, len(self.steered) == len(self.rules.base)
        is_settled = (free == 1) | ((free == 0) & steers_all)
        real = _with_outputs(real, on & is_settled, power, self._places(self.steered))
        return Scores(real, (running + of_switches[: len(running)]).T, violations, schedules)

    def schedules_of(self, genes: Genes, demand: Array) -> tuple[Array, Array]:
        _, on, power, _ = self._decoded(genes, demand)
        return jax.vmap(partial(self._of_all_units, on, power))(jnp.arange(len(on)))

    def genes_of(self, on: Array, power: Array, like: Genes) -> Genes:
        """They follow these states, and these outputs where there are genes for them."""
        ones = jnp.ones_like(like.real[:, 0])
        dials = _dials_of(like.real)._replace(trust=ones, caution=0 * ones, reliance=ones, leeway=0 * ones)
        real = like.real.at[:, : len(dials)].set(jnp.stack(dials, 1))
        return Genes(_with_outputs(real, on, power, self.steered), on[:, self.choosers].T.reshape(len(real), -1))

    def _places(self, units: Numbers) -> Numbers:
        """In the fleet that is repaired."""
        return units if self.pool is None else take_rows(self.pool.places, units)

    def _of_all_units(self, on: Array, power: Array, period: Array) -> tuple[Array, Array]:
        if self.pool is None:
            return on[period], power[period]
        states, outputs = materialise((on[period], power[period]))
        return materialise((take_rows(states, self.pool.places), self.pool.shared_out(self.rules, period, outputs)))

    def _decoded(self, genes: Genes, demand: Array) -> tuple[CommitmentRules, Array, Array, Room]:
        """The rules of the fleet that is repaired, and its states, outputs and room."""
        assert genes.bits is not None
        rules, units = (self.pool.rules_for(self.rules), self.pool.kept) if self.pool else (self.rules, np.s_[:])
        members, periods = len(genes.real), len(rules.low)
        dials, biases, margins, stored, outputs = jnp.split(materialise(genes.real.T), np.cumsum(self._sizes))
        reals = _Reals(Dials(*dials), biases, margins, stored, outputs.reshape(periods, len(self.steered), members))
        share = reals.dials.share * self.blends
        weights = jnp.stack([1 - share, share])[: len(self.usual_prices)] / (self.usual_prices[:, None] * self.hours)
        bits = materialise(genes.bits.T).reshape(*self.bit_shape, members).swapaxes(0, 1)
        chosen = _states(*cast((self, reals, weights, demand), jnp.float32), bits)
        on = jnp.ones((*rules.low.shape, members), bool).at[:, self._places(self.choosers)].set(chosen)
        rooms = room_of(rules, on)
        span = (self.rules.high.max(0) - self.rules.base)[self.steered, None]
        leeway, energy_prices = span * reals.dials.share_of_range, reals.energy_prices / (1.01 - reals.energy_prices)
        bids = Bids(weights, energy_prices, self._places(self.steered), reals.outputs, leeway)
        return rules, on, outputs_by_price(offers_of(self.fleet, units, rules), rules, demand, rooms, bids), rooms


def _dials_of(real: Array) -> Dials:
    return Dials(*real[:, : len(Dials._fields)].T)


def _with_outputs(real: Array, is_written: Array, power: Array, steered: Numbers) -> Array:
    is_written, power = (table[:, steered].reshape(-1, len(real)).T for table in (is_written, power))
    others, wished = jnp.split(real, [real.shape[1] - power.shape[1]], 1)
    return jnp.concatenate([others, jnp.where(is_written, power, wished)], 1)


def _states(problem: PricedCommitment, reals: _Reals, weights: Array, demand: Array, bits: Array) -> Array:
    """Running is worth more to a unit the further the demand passes its place in the list.

    Worth is counted in MW for a period at the unit's own price. The dials' ranges were chosen on days of PGLib-UC.
    """
    rules, dials, peak = problem.rules.of_units(problem.choosers), reals.dials, jnp.maximum(demand.max(0), 1)
    prices = problem.hours * (problem.averages[:, problem.choosers, None] * weights[:, None]).sum(0)
    prices *= 1 + dials.scatter**2 * (reals.biases - 0.5)
    order, size = PriorityList.of(jnp.argsort(prices, 0)), jnp.maximum(rules.high.max(0), 0)[:, None] + 0 * prices

    needed, taken = _left_to_choosers(problem.rules, demand, jnp.minimum(2 * dials.reliance, 1))
    left = needed - problem.from_others.max(1)[:, None]
    change = jnp.pad(jnp.diff(left, axis=0), ((1, 1), (0, 0)))
    for_ramps = jnp.maximum(jnp.maximum(dials.lead * change[1:], -dials.lag * change[:-1]), 0)
    margins = 0.3 * (dials.margin - 0.3) + 0.6 * dials.wobble**2 * (reals.margins - 0.5)
    aim, place, slope = materialise(
        (needed + for_ramps + margins * peak, order.ahead(size) + size / 2, 100**dials.urgency / peak)
    )
    pressure = clip((aim[:, None] - problem.from_others[..., None] - place) * slope, -1.5 * dials.thrift, 10)

    start_price = rules.step_costs.mean(0)[:, None] * weights[0]
    if rules.start_emission is not None:
        start_price += rules.start_emission[:, None] * weights[-1]
    stop_price = 0 if rules.stop_cost is None else rules.stop_cost[:, None] * weights[0]
    caution = 0.1 * (dials.caution - 0.25) * dials.caution - jnp.maximum(1 - 20 * dials.caution, 0)
    task = Task(
        worth=size * pressure + jnp.maximum(jnp.maximum(size, -rules.base[:, None]), 1) * _pull(bits, dials.trust),
        start_price=start_price / (jnp.abs(prices) + 0.1),
        stop_price=stop_price / (jnp.abs(prices) + 0.1),
        places=order.places.astype(jnp.int32),
        quick_places=problem.quick_places,
        needed=left + caution * peak,
        taken=taken + rules.low.sum(1)[:, None] + 1e-5 * peak,
    )
    return planned_states(rules, task)


def _pull(bits: Array, trust: Array) -> Array:
    """What the bits add to a MW's worth. One that differs from both its neighbours counts only near full trust."""
    in_a_run = 1.5 * trust**2 / (1 + 1e-5 - trust)
    in_a_run, alone = materialise((in_a_run, in_a_run * jnp.maximum(20 * trust - 19, 0)))
    padded = jnp.concatenate([~bits[:1], bits, ~bits[-1:]])
    strength = jnp.where((bits != padded[2:]) & (bits != padded[:-2]), alone, in_a_run)
    return jnp.where(bits, strength, -strength)


def _left_to_choosers(rules: CommitmentRules, demand: Array, reliance: Array) -> tuple[Array, Array]:
    """Demand, losses and reserve, less what the stores give; and demand and losses, less all units' lowest outputs."""
    high = jnp.asarray(rules.high)[..., None]
    losses = lost(rules, high * (demand[:, None] / jnp.maximum(high.sum(1, keepdims=True), 1)))
    needed, taken = demand + losses + rules.reserve(demand.T).T, demand + losses - rules.low.sum(1)[:, None]
    if rules.stores is None:
        return needed, taken
    least, most = (end[:, rules.stores.units].sum(1)[:, None] for end in (rules.low, rules.high))
    return needed - reliance * most, taken + (1 - reliance) * least


def priced_commitment(
    case: Case, settings: Settings, local_search: LocalSearch, steered: list[bool]
) -> PricedCommitment:
    """`steered` says of each unit whether its outputs are genes."""
    figures = commitment_figures(case, settings)
    rules, averages = figures["rules"], figures["averages"]
    is_store = np.array([unit.kind == "storage" for unit in case.units])
    choosers = np.zeros(1, int) if rules.must_run.all() else np.flatnonzero(~rules.must_run)  # operators need a bit
    others = np.setdiff1d(np.flatnonzero(~is_store), choosers)
    is_cheaper, own = averages[0, others, None] <= averages[0, choosers], rules.of_units(choosers)
    short_run = own.step_costs[-1] + own.min_up * case.hours * averages[0, choosers] * own.base
    return PricedCommitment(
        **figures,
        local_search=local_search,
        pool=None if all(steered) else forecast_pool(case),
        blends=case.has_emission and settings.get("priority_list") != "cost",
        choosers=choosers.astype(np.int32),
        steered=np.flatnonzero(steered).astype(np.int32),
        from_others=rules.high[:, others] @ is_cheaper + rules.low[:, others] @ ~is_cheaper,
        quick_places=np.argsort(np.argsort(short_run / np.maximum(own.start_limit.max(0), 1e-9))).astype(np.int32),
        usual_prices=np.array([np.median(np.abs(row[row != 0])) if row.any() else 1.0 for row in averages]),
    )
