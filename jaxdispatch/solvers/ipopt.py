"""The optimal power flow by Ipopt on the host: for a small network, and for what the batched solver gives up.

Ipopt needs smooth costs. So valve points are left out, any other kinked cost becomes its convex hull, and a unit that
ends in a zone is held to the nearest range in a second solve. The search has the true costs.
"""

from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.network.equations import Grid
from jaxdispatch.models.network.grid import OperatingPoint, filed_power, polar_of
from jaxdispatch.models.ramps import ramps_of, reachable_limits
from jaxdispatch.models.stores import stores_of
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.network import network_in_service, with_lines
from jaxdispatch.schema.output_limits import between_zones
from jaxdispatch.schema.tables import Bus
from jaxdispatch.solvers.nonlinear.costs import hull_costs, objectives_of
from jaxdispatch.solvers.nonlinear.network import POWER_MARGIN, Flows
from jaxdispatch.solvers.nonlinear.programme import Block, Options, Programme, sums
from jaxdispatch.solvers.nonlinear.units import Storage, add_units
from jaxdispatch.statement.fleet import linked_outputs

_OPTIONS: Options = {
    "max_iter": 1000,
    "bound_relax_factor": 0,
    "constr_viol_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-8,
}
_ROUNDS_OF_WASTE = 3  # in which a store is held to one side only where it wasted energy; then it is in all periods


class _Model(NamedTuple):
    programme: Programme
    power: Block
    flows: Flows
    storage: Storage | None
    beyond: Block | None  # what the slack units give beyond their limits


class IpoptFlow:
    """The model is built once, and solved for any weights and loads. `fleet` includes the DC lines.

    A `load` is per unit, [periods * 2 * buses]. With more than one period, an answer's arrays have the period first.
    """

    def __init__(self, case: Case, grid: Grid, fleet: Fleet) -> None:
        self._network, self._grid = network_in_service(case), grid
        self._case, self._base = with_lines(case, self._network), self._network.base_mva
        self._low, high = reachable_limits(self._case)
        self._high = np.maximum(self._low, high)
        self._margin = POWER_MARGIN * np.isin(np.arange(len(self._case.units)), self._network.slack_units)
        self._costs = hull_costs(fleet, self._low, self._high)

    def solve(self, weights: np.ndarray, load: Numbers, attempt: int = 0) -> OperatingPoint:
        """A local optimum, or the point at which Ipopt gave up. Each `attempt` begins at another point."""
        point = self._optimum(weights, load, attempt, self._low, self._high)
        power = np.reshape(point.power_mw, self._low.shape)
        low, high = between_zones(self._case, power, self._low, self._high)
        if point.feasible and (np.abs(np.clip(power, low, high) - power) > 1e-6).any():
            narrowed = self._optimum(weights, load, attempt, low, high)
            return narrowed if narrowed.feasible else point
        return point

    def least_violating(self, load: Numbers) -> OperatingPoint:
        """The power flows whose excesses over their limits have the least sum."""
        model = self._model(soft=True)
        return self._solved(model, [1.0], load, 0)._replace(objectives=np.zeros(2), feasible=False)

    def _model(self, soft: bool) -> _Model:
        periods, units = self._low.shape
        programme = Programme()
        stores = stores_of(self._case)
        ramps = ramps_of(self._case)
        ramps = ramps.widened(-np.minimum(2 * self._margin * self._base, (ramps.up + ramps.down) / 3))
        power, storage = add_units(programme, linked_outputs(self._low, self._high, ramps, stores), stores, self._base)
        given = power.flat
        beyond = None
        if soft:
            slacks = self._network.slack_units
            programme.objectives, beyond = [casadi.MX(0)], programme.variables(-np.inf, np.inf, (periods, len(slacks)))
            programme.require_nearly(beyond.flat, 0, 0, beyond.shape)
            given = given + sums(beyond.flat, slacks, units, periods)
        else:
            programme.objectives = objectives_of(programme, self._costs, power, self._base)
        flows = Flows(programme, self._network, given, soft)
        programme.objectives[0] += 0 if soft else self._case.hours * flows.reactive_cost
        return _Model(programme, power, flows, storage, beyond)

    @cached_property
    def _optimiser(self) -> _Model:
        return self._model(soft=False)

    def _optimum(
        self, weights: np.ndarray, load: Numbers, attempt: int, low: np.ndarray, high: np.ndarray
    ) -> OperatingPoint:
        model = self._optimiser
        model.power.low, model.power.high = low / self._base, high / self._base
        model.power.keep_clear(self._margin)
        if model.storage:
            model.storage.release()
        point, rounds = self._solved(model, weights, load, attempt), 0
        while point.feasible and model.storage and (wasting := model.storage.wasting()).any():
            if rounds > _ROUNDS_OF_WASTE:
                return point._replace(feasible=False)
            model.storage.hold(wasting | (rounds == _ROUNDS_OF_WASTE))
            point, rounds = self._solved(model, weights, load, attempt), rounds + 1
        return point

    def _solved(self, model: _Model, weights: Numbers | list[float], load: Numbers, attempt: int) -> OperatingPoint:
        """First from equal voltages and the middle of each range; then from the file's point; then at random."""
        (programme, outputs, flows, _, beyond), network = model, self._network
        programme.centre()
        flows.angle.value[:], flows.magnitude.value[:] = np.radians(network.bus[network.reference, Bus.Va]), 1
        flows.angle.value += network.winding_turns
        if attempt == 1:
            flows.angle.value[:], flows.magnitude.value[:] = network.filed_angles, self._grid.start[0]
            outputs.value[:] = filed_power(network) / self._base
        elif attempt > 1:
            random = np.random.default_rng(attempt)
            for block in (outputs, flows.magnitude, flows.reactive):
                block.scatter(random)
        flows.set_loads(np.reshape(load, (len(self._low), 2, -1)))
        has_converged = programme.solve(weights, _OPTIONS)
        price = np.where(has_converged, flows.price, np.nan)  # a point may be feasible, and its multipliers no prices
        power, polar = outputs.value * self._base, polar_of(flows.magnitude.value, flows.angle.value).swapaxes(0, 1)
        objectives, periods = self._costs.at(power), slice(None) if len(power) > 1 else 0
        objectives[0] += self._case.hours * flows.paid_for_reactive_power(power)
        if beyond:
            power[:, network.slack_units] += beyond.value * self._base
        return OperatingPoint(power[periods], polar[periods], objectives, price[periods], programme.excess < 1e-6)
