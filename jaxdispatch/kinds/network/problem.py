"""Dispatch on an AC network, with the default solver's starts and moves."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.kinds.interface import Settings
from jaxdispatch.kinds.network.controls import controls_of, security_of, with_lines
from jaxdispatch.kinds.network.grid import grid_of
from jaxdispatch.kinds.network.live import Bus, LiveNetwork, filed_network, network_as, rows_in_service
from jaxdispatch.kinds.network.moves import moved
from jaxdispatch.kinds.network.rules import demand_of, habits
from jaxdispatch.kinds.network.scoring import ScoredNetwork
from jaxdispatch.kinds.network.starts import OptimalStarts
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.models.limits import ranges_of
from jaxdispatch.models.plants import sampling_of
from jaxdispatch.operators.population import Genes, Population
from jaxdispatch.problems.base import Episodes
from jaxdispatch.problems.habits import Habits
from jaxdispatch.problems.starts import Demands
from jaxdispatch.schema.case import Case
from jaxdispatch.solvers.wiring import Wiring


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class NetworkProblem(ScoredNetwork):
    starts_on_devices: ClassVar[bool] = True

    @property
    def habits(self) -> Habits:
        return habits(len(self.fleet.curves.a), len(self.controls.low), self.n_objectives)

    def device_starts(self, count: int, demands: Demands) -> OptimalStarts:
        return OptimalStarts(self, count, demands)

    @property
    def starts_suffice(self) -> bool:
        """An optimum may lie in a zone, and knows nothing of a user's terms or goal."""
        return self.ranges is None and self.extras is None and self.goal is None

    @property
    def move_evaluations(self) -> tuple[int, int]:
        """A move is an optimal power flow. It counts as a flow with its derivative for every gene."""
        return 1, 1 + len(self.controls.low)

    def guesses(self, count: int) -> Genes:
        return Genes(jnp.tile(self.controls.start, (count, 1)) if self.starts is None else self.starts)

    def move(self, episodes: Episodes, genes: Genes) -> Genes:
        return Genes(moved(self, episodes, genes.real.T).T)

    def guided_move(self, episodes: Episodes, genes: Genes, prices: Array) -> tuple[Genes, Array]:
        """The moves linearise a user's terms themselves."""
        return self.move(episodes, genes), prices

    def move_floats(self, workers: int, guesses: int) -> int:
        return workers * self.wiring.floats_of_a_lane * (4 if self.extras else 1)

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        if self.starts is not None:  # those of the two ends, which a search in float32 is too coarse to keep
            genes = Genes(jnp.concatenate([genes.real, self.starts[:2]]))
        members, schedules = super().report(key, genes)
        return members, {name: values for name, values in schedules.items() if name != "branch_mva"}


def problem_of(case: Case, settings: Settings, as_released: bool) -> NetworkProblem:
    live, sampling = network_as(case, as_released), sampling_of(settings)
    filed, grid, freed = filed_network(case), grid_of(case), None
    fixed = [np.where(sources.regulates, np.inf, sources.reactive) for sources in (live.sources, filed.sources)]
    if live.slack_unit != filed.slack_unit or not np.array_equal(fixed[0], fixed[1]):
        freed = grid_of(case, live)
    controls, extended = controls_of(case, live), with_lines(case, live)
    in_service = rows_in_service(case)
    return NetworkProblem(
        fleet=fleet_of(case, sampling, table=True),
        demand_mw=demand_of(case),
        demand_scale=np.array(settings["demand_scale"]),
        wiring=_wiring_of(live),
        grid=grid,
        freed_grid=freed,
        fleet_with_lines=fleet_of(extended, sampling, table=True) if live.lines.units else None,
        controls=controls,
        security=security_of(live, freed or grid, controls),
        ranges=ranges_of(extended),
        shunt=live.bus[:, [Bus.Gs, Bus.Bs]].T * [[1], [-1]] / live.base_mva,
        bus_of_row=np.where(in_service, in_service.cumsum() - 1, -1).astype(np.int32),
        hours=np.array(case.hours),
        reference_angle=np.radians(np.array(live.bus[live.reference, Bus.Va])),
        caution=np.array(1.0),
    )


def _wiring_of(live: LiveNetwork) -> Wiring:
    lines = len(live.lines.units)
    return Wiring(len(live.bus), live.reference, live.branch_ends.T, live.sources.bus, lines, live.regulated)
