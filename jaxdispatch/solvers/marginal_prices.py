"""The marginal prices of a schedule: the multipliers of its balances, by Ipopt from the schedule itself.

Which units run, and each unit's valley or zone, are held fixed. By the symmetry of second derivatives, the emission of
one more MWh is the rise of its price with the price of carbon.
"""

import casadi
import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.models.commitment import commitment_rules
from jaxdispatch.models.fleet import Fleet, fleet_of
from jaxdispatch.models.ramps import limits_from_initial, ramps_of
from jaxdispatch.models.stores import stores_of
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.fields import commits
from jaxdispatch.schema.figures import loss_terms
from jaxdispatch.schema.network import network_in_service, with_lines
from jaxdispatch.schema.output_limits import between_zones
from jaxdispatch.solvers.nonlinear.costs import local_costs, nearest_valves, objectives_of
from jaxdispatch.solvers.nonlinear.network import Flows
from jaxdispatch.solvers.nonlinear.programme import Block, Options, Programme, flat, sums
from jaxdispatch.solvers.nonlinear.units import Storage, add_commitment, add_ramps, committed_limits

# All solves end at the same barrier, so that its error drops out of a difference.
_ALWAYS: dict[str, float | str] = {"tol": 1e-8, "mu_target": 1e-10, "max_iter": 300}
_ALWAYS |= {"nlp_scaling_method": "none", "bound_relax_factor": 1e-10}
_FROM_SCHEDULE: Options = _ALWAYS | {"mu_strategy": "adaptive", "bound_push": 1e-3, "bound_frac": 1e-3}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_FROM_OPTIMUM: Options = {**_ALWAYS, "warm_start_init_point": "yes", "mu_init": 1e-10, "max_iter": 30} | {
    f"warm_start_{name}": 1e-14 for name in _PUSHES
}
_USUAL_SLOPE = 10.0  # of the objective that Ipopt sees
_CARBON_STEP, _DEAREST_CARBON = 1e-4, 1e3  # of the usual cost of a MWh over its usual emission
_NUDGE, _NUDGE_WORTH = 1e-5, 1e3  # of the usual output, and of the highest slope


def marginal_prices(
    case: Case, arrays: Arrays, demand_scale: float, carbon_price: float, emission_room: float | None
) -> tuple[np.ndarray, np.ndarray | None, float]:
    """$/MWh and the emission of a MWh, each [periods] or [periods, buses in service]; and the price of carbon.

    With `emission_room`, the emission may rise by no more than that, and the price of that cap adds to `carbon_price`.
    """
    near = _Neighbourhood(case, arrays, demand_scale)
    if emission_room is not None:
        near.add_cap(emission_room)
    price = near.settled_prices(carbon_price)
    if not case.has_emission:
        return price, None, 0.0
    carbon_price += near.release_cap()
    step = _CARBON_STEP * (near.usual_carbon_price + carbon_price)
    return price, (near.prices(carbon_price + step, _FROM_OPTIMUM, _FROM_SCHEDULE) - price) / step, carbon_price


class _Balance:
    """Of the periods, without a network.

    Where a demand ends just at a corner of the supply curve, any multiplier between its two slopes is valid. So each
    period serves a little more, which picks the price of one more MWh; or if it cannot, a little less.
    """

    def __init__(self, programme: Programme, case: Case, power: Block, base: float, demand: np.ndarray) -> None:
        (periods, units), loss, self._base = power.shape, loss_terms(case), base
        kept = casadi.MX(flat(1 - loss.linear, power.shape))
        if loss.quadratic.any():
            kept -= casadi.vec(casadi.DM(base * loss.quadratic) @ casadi.reshape(power.flat, units, periods))
        self._nudge, self._side = programme.variables(-1, 1, (periods,)), programme.variables(1, 1, (periods,))
        self._side.value[:] = 1
        delivered, needed = sums(kept * power.flat, np.zeros(units, int), 1, periods), (demand + loss.constant) / base
        self._rows = programme.require(delivered - _NUDGE * self._nudge.flat, needed, needed)
        self.reward = _NUDGE * casadi.dot(self._side.flat, self._nudge.flat)

    def turn(self) -> bool:
        """The periods that could not serve more are to serve less. Returns whether there are any."""
        is_full = (self._side.low > 0) & (self._nudge.value < 0.5)
        self._side.low[is_full] = self._side.high[is_full] = self._side.value[is_full] = -1
        return bool(is_full.any())

    @property
    def price(self) -> np.ndarray:
        """NaN where the fleet can give neither more nor less."""
        return np.where(self._nudge.value * self._side.low > 0.5, -self._rows.multiplier / self._base, np.nan)


class _Neighbourhood:
    """The problem around one schedule. Its objectives are the cost, the emission, and what is none of the prices."""

    def __init__(self, case: Case, arrays: Arrays, demand_scale: float) -> None:
        network, mw, self._hours = network_in_service(case) if case.network else None, arrays["power_mw"], case.hours
        if network and network.lines.units:
            case, mw = with_lines(case, network), np.c_[mw, np.atleast_2d(arrays["dc_line_mw"][..., 0])]
        self._base = base = network.base_mva if network else float(np.abs(mw[mw != 0]).mean() if mw.any() else 1)
        self._programme, fleet = Programme(), fleet_of(case)
        power = self._outputs(case, fleet, mw, arrays)
        costs = local_costs(fleet, mw).within(power.low * base, power.high * base)
        self._emission, slopes = costs.at(mw)[1], np.abs(costs.slopes(mw))
        self._usual = np.array([np.average(own, weights=np.abs(mw) + 1e-3 * base) or 1.0 for own in slopes])
        self._highest, self.usual_carbon_price = slopes.max((1, 2)) + self._usual, self._usual[0] / self._usual[1]
        self._programme.objectives = [*objectives_of(self._programme, costs, power, base), casadi.MX(0), casadi.MX(0)]
        self._cap: tuple[Block, Block] | None = None
        self._balance: Flows | _Balance
        if network:
            self._balance = Flows(self._programme, network, power.flat)
            self._balance.set_loads(demand_scale * loads_of(case) / base)
            self._balance.start_at(arrays)
        else:
            self._balance = _Balance(self._programme, case, power, base, demand_scale * np.array(case.demand_mw))
            self._programme.objectives[2] = -base * self._balance.reward

    def _outputs(self, case: Case, fleet: Fleet, mw: np.ndarray, arrays: Arrays) -> Block:
        """With their limits, and all that links their periods."""
        programme, base, stores = self._programme, self._base, stores_of(case)
        if commits(case):
            rules, on = commitment_rules(case), arrays["on"].astype(bool)
        low, high = committed_limits(rules, on)[:2] if commits(case) else limits_from_initial(case)
        (low, high), (valve, spacing) = between_zones(case, mw, low, high), nearest_valves(fleet, mw)
        low, high = np.maximum(low, valve - spacing), np.minimum(high, valve + spacing)
        power = programme.variables(np.minimum(low, mw) / base, np.maximum(high, mw) / base, mw.shape)
        power.value = mw / base
        if commits(case):
            add_commitment(programme, power, rules, on, base)
        else:
            add_ramps(programme, power, ramps_of(case), base)
        self._storage = stores and Storage(programme, power, stores, base)
        return power

    def add_cap(self, room: float) -> None:
        """It may be passed at the dearest price of carbon, since at the lowest emission its price has no limit."""
        programme, size = self._programme, self._usual[1] * self._base
        above = programme.variables(0, np.inf, (1,))
        row = programme.require((programme.objectives[1] - self._emission - room) / size - above.flat, -np.inf, 0)
        self._cap, programme.objectives[3] = (row, above), above.flat * size

    def release_cap(self) -> float:
        """Returns what it added to the price of carbon."""
        if self._cap is None:
            return 0.0
        row, above = self._cap
        row.high[:], above.high[:] = np.inf, 0
        price = row.multiplier.item() / (self._scale * self._usual[1] * self._base)
        return price if price > 1e-7 * self.usual_carbon_price else 0.0

    def settled_prices(self, carbon_price: float) -> np.ndarray:
        """With no store that gives and takes at once."""
        self._scale = _USUAL_SLOPE / (self._base * (self._usual @ [1, carbon_price]))
        dearest = _DEAREST_CARBON * self.usual_carbon_price
        self._worth = _NUDGE_WORTH * self._highest @ [1, carbon_price + dearest / 10 * bool(self._cap)], dearest
        price = self.prices(carbon_price, _FROM_SCHEDULE)
        while self._storage and (wasting := self._storage.wasting()).any():
            self._storage.hold(wasting)
            price = self.prices(carbon_price, _FROM_SCHEDULE)
        if isinstance(self._balance, _Balance) and self._balance.turn():
            price = self.prices(carbon_price, _FROM_SCHEDULE)
        return price

    def prices(self, carbon_price: float, *attempts: Options) -> np.ndarray:
        weights = self._scale * np.array([1, carbon_price, *self._worth])
        if not any(self._programme.solve(weights, options) for options in attempts):
            raise InputError("no prices were found: Ipopt reached no optimum from this schedule")
        return self._balance.price / (self._scale * self._hours)
