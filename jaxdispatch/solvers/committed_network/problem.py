"""The problem of a commitment on an AC network. Its repair is an optimal power flow of all periods.

The genes are an on/off matrix, an output for every unit and period, and the share of emission in the sum that the flow
minimises. The outputs only say who holds the reserve, and are replaced by the optimum's.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import cast, clip
from jaxdispatch.models.commitment import CommitmentRules, commitment_rules, full_load_averages
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes
from jaxdispatch.problems.base import uniform_genes
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.problems.fleet_problem import FleetProblem, Scores, shared_figures
from jaxdispatch.problems.local_search import LocalSearch
from jaxdispatch.problems.network import NetworkProblem, network_problem
from jaxdispatch.problems.repair.commitment import PriorityList, Room, allowed_states, room_of, switching
from jaxdispatch.schema.case import Case
from jaxdispatch.solvers.committed_network.elastic_flow import Day, Dispatched, dispatched, with_stand_ins

_TIE_BREAK = 1e-5
_ACCEPTED_MW = 2e-6  # of a period's stand-ins together, or of its reserve
_RAMP_ROOM_MW = 1e-7  # two outputs that are both fixed may be just a ramp apart


class Judged(NamedTuple):
    scores: Scores
    found: Dispatched


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class CommittedNetworkProblem(FleetProblem):
    """States and outputs run unit by unit: [units * periods]."""

    network: NetworkProblem  # with the stand-ins
    rules: CommitmentRules
    averages: Numbers  # [objectives, units]: for a MWh at full load
    carbon_price: Numbers  # []: that of a share of one half
    kind: ClassVar[str] = "commitment"

    @property
    def bounds(self) -> tuple[Numbers, Numbers]:
        return jnp.append(self.rules.low.T.ravel(), 0), jnp.append(self.rules.high.T.ravel(), 1)

    @property
    def bit_shape(self) -> tuple[int, int]:
        periods, units = self.rules.low.shape
        return units, periods

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        """Each member runs its own share of the units all day. With `guided`, the first runs all."""
        real_key, share_key, bit_key = draws.split(key, 3)
        runs = draws.chance(bit_key, (count, self.bit_shape[0]), jnp.sqrt(draws.uniform(share_key, (count, 1))))
        runs = runs.at[0].set(True) if guided else runs
        return Genes(uniform_genes(real_key, count, *self.bounds), runs.repeat(self.bit_shape[1], 1))

    def genes_of_starts(self) -> Genes:
        """A start has an output of -inf where a unit is off."""
        return Genes(clip(self.starts, *self.bounds), self.starts[:, :-1] > -jnp.inf)

    def weights_of(self, share: Array) -> Array:
        """[objectives, members]"""
        if self.fleet.n_objectives == 1:
            return jnp.ones_like(share)[None]
        return jnp.stack([1 - share + _TIE_BREAK, (share + _TIE_BREAK) * self.carbon_price])

    def share_of(self, weights: Numbers) -> Numbers:
        """For weights [..., objectives], which may go on to a user's own."""
        if self.fleet.n_objectives == 1:
            return 0 * weights[..., 0]
        return weights[..., 1] / (weights[..., 0] * self.carbon_price + weights[..., 1] + 1e-30)

    def score(self, genes: Genes, demand_scale: Array, seeds: Array) -> Scores:
        assert genes.bits is not None
        real, demand = clip(genes.real, *self.bounds), self.demand_by_member(demand_scale)
        wished, wanted = (part.reshape(-1, *self.bit_shape).T for part in (genes.bits, real[:, :-1]))
        order = PriorityList.of(jnp.argsort(self.averages.T @ self.weights_of(real[:, -1]), 0))
        on = allowed_states(self.rules, self._total(demand), order, wished)
        return self.judged(on, wanted, real[:, -1], demand).scores

    def judged(self, on: Array, wanted: Array, share: Array, demand: Array) -> Judged:
        """States and outputs are [periods, units, members], and `demand` has the members last too."""
        demand = jnp.broadcast_to(demand, (len(demand), len(share)))
        with jax.enable_x64(True):  # whatever the search's precision
            problem, *exact = cast((self, wanted, share, demand), jnp.float64)
            *answer, found = problem._dispatch(on, *exact)
            power, objectives, violations, arrays = cast(answer, share.dtype)
        real = jnp.concatenate([jnp.where(on, power, wanted).T.reshape(len(share), -1), share[:, None]], 1)
        return Judged(Scores(real, objectives, violations, arrays.copy), found)

    def _total(self, demand: Array) -> Array:
        """The active load, [periods, members]."""
        return demand.reshape(self.bit_shape[1], 2, -1, demand.shape[-1])[:, 0].sum(1)

    def _dispatch(self, on: Array, wanted: Array, share: Array, demand: Array) -> tuple:
        """Outputs, objectives, violations and the arrays of solutions.npz; and then all that the flow found."""
        rules, room, (units, periods) = self.rules, room_of(self.rules, on), self.bit_shape
        reserve = rules.reserve(self._total(demand).T).T
        held = _held_reserve(rules, room, wanted, reserve)
        free = (rules.high.max(0) - rules.base.clip(max=0) + 1)[:, None]
        up, down = (jnp.where(room.goes_on, ramp[:, None] + _RAMP_ROOM_MW, free) for ramp in rules.ramps)
        ceiling = jnp.maximum(jnp.minimum(room.high, room.ceiling - held), room.low)
        ramps = Ramps(up - held * room.goes_on, down)
        found = dispatched(self.network, Day(demand, self.weights_of(share), on, room.low, ceiling, ramps))

        lanes, flow, wiring = PeriodLanes(periods, len(share)), found.flow, self.network.wiring
        outputs, (of_switches, broken) = lanes.by_period(flow.power_mw), switching(rules, on)
        objectives = self.fleet.totals(outputs[:, :units], on) + of_switches[: self.fleet.n_objectives].T
        if wiring.lines:
            lines = np.arange(wiring.units - wiring.lines, wiring.units)
            of_lines = self.network.searched_fleet.unit_objectives(lines[:, None], jnp.int32(0), outputs[:, lines])[0]
            objectives = objectives.at[:, 0].add(of_lines.sum((0, 1)))
        running = jnp.pad(lanes.of(on), ((0, len(flow.q_mvar) - units), (0, 0)))
        objectives = self.network.with_reactive_cost(objectives, flow.q_mvar, running)

        gaps = found.used.sum((1, 2)), reserve - held.sum(1), (room.low - room.high).max(1)
        size = jnp.abs(self._total(demand)) + 1
        unbalanced, short, crossed = (jnp.where(gap <= _ACCEPTED_MW, 0, gap / size).sum(0) for gap in gaps)
        unbalanced = jnp.where(lanes.by_period(flow.converged).all(0), unbalanced, periods)
        violations = jnp.stack([unbalanced, short, crossed + broken], -1)

        arrays = self.network.schedules(flow, self.network.genes_of(flow.power_mw, flow.bus_voltage_pu))
        arrays |= {name: arrays[name][..., :units] for name in ("power_mw", "q_mvar", "voltage_pu")}
        del arrays["branch_mva"]
        return outputs[:, :units], objectives, violations, arrays | {"on": jnp.moveaxis(on, -1, 0)}, found


def _held_reserve(rules: CommitmentRules, room: Room, wanted: Array, reserve: Numbers) -> Array:
    """Each unit's part, in proportion to its room above `wanted`. Where that is too little, units step back."""
    wanted, up = clip(wanted, room.low, room.high), rules.ramp_up[:, None]
    reach = jnp.where(room.goes_on, jnp.minimum(room.ceiling, jnp.roll(wanted, 1, 0) + up), room.ceiling)
    most, spare = ((reach - level).clip(0) * rules.holds_reserve[:, None] for level in (room.low, wanted))

    def share_of(parts: Array, needed: Numbers) -> Array:
        return parts * jnp.clip(needed / jnp.maximum(parts.sum(1), 1e-20), 0, 1)[:, None]

    return share_of(spare, reserve) + share_of(most - spare, reserve - spare.sum(1))


def committed_network_problem(case: Case, settings: Settings, local_search: LocalSearch) -> CommittedNetworkProblem:
    averages = full_load_averages(case)
    at_full_load = np.abs(averages) @ np.abs(case.column("p_max")) + 1e-9
    return CommittedNetworkProblem(
        **shared_figures(case, settings),
        local_search=local_search,
        network=network_problem(with_stand_ins(case), settings, local_search),
        rules=commitment_rules(case),
        averages=averages,
        carbon_price=np.array(at_full_load[0] / at_full_load[-1]),
    )
