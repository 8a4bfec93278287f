"""The marginal prices of a schedule: the multipliers of its balances, by Ipopt from the schedule itself.

Which units run, and each unit's valley or zone, are held fixed. By the symmetry of second derivatives, the emission of
one more MWh is the rise of its price with the price of carbon.
"""

from collections.abc import Iterator
from typing import NamedTuple

import casadi
import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.models.commitment import commitment_rules
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.models.ramps import Ramps, limits_from_initial, ramps_of
from jaxdispatch.models.stores import Stores, stores_of
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.fields import commits
from jaxdispatch.schema.figures import loss_terms
from jaxdispatch.schema.network import network_in_service, with_lines
from jaxdispatch.schema.output_limits import between_zones
from jaxdispatch.solvers.nonlinear.costs import Costs, local_costs, nearest_valves, objectives_of
from jaxdispatch.solvers.nonlinear.network import Flows
from jaxdispatch.solvers.nonlinear.programme import Block, Options, Programme, flat, sums
from jaxdispatch.solvers.nonlinear.units import Storage, add_commitment, add_ramps, committed_limits

# All solves end at the same barrier, so that its error drops out of a difference.
_ALWAYS: Options = {"tol": 1e-8, "mu_target": 1e-10, "compl_inf_tol": 1e-11}
_ALWAYS |= {"bound_relax_factor": 1e-10, "nlp_scaling_method": "none", "mumps_pivot_order": 0}
_PUSHES = ("bound_push", "slack_bound_push")
_FROM_OPTIMUM: Options = _ALWAYS | {"warm_start_init_point": "yes", "mu_init": 1e-10, "max_iter": 20}
_FROM_OPTIMUM |= {
    f"warm_start_{name}": 1e-14 for name in (*_PUSHES, "bound_frac", "slack_bound_frac", "mult_bound_push")
}
_FROM_NEARBY: Options = _ALWAYS | {"mu_init": 1e-5, "bound_mult_init_method": "mu-based", "max_iter": 60}
_FROM_NEARBY |= dict.fromkeys(_PUSHES, 1e-5)
_FROM_ANYWHERE: Options = _ALWAYS | {"mu_strategy": "adaptive", "compl_inf_tol": 1e-8, "max_iter": 300}
_WINDOW, _LARGEST_WINDOW, _DAY = 6_000, 20_000, 24  # buses times periods in a programme; more only to reach a day
_ACTIVE_MW = 1e-3  # a store that gives or takes more keeps its direction
_USUAL_SLOPE = 10.0  # of the objective that Ipopt sees
_CARBON_STEP, _DEAREST_CARBON = 1e-4, 1e3  # of the usual cost of a MWh over its usual emission
_NUDGE, _NUDGE_WORTH = 1e-5, 1e3  # of the usual output, and of the highest slope


def marginal_prices(
    case: Case, arrays: Arrays, demand_scale: float, carbon_price: float, emission_room: float | None
) -> tuple[np.ndarray, np.ndarray | None, float]:
    """$/MWh and the emission of a MWh, each [periods] or [periods, buses in service]; and the price of carbon.

    With `emission_room`, the emission may rise by no more than that, and the price of that cap adds to `carbon_price`.
    """
    schedule, found = _schedule_of(case, arrays, demand_scale), list[tuple[np.ndarray, np.ndarray]]()
    for periods, kept in _windows(case):
        near = _Neighbourhood(case, schedule.during(periods))
        if emission_room is not None and not found:
            near.add_cap(emission_room)
        price = near.settled_prices(carbon_price)
        carbon_price += near.release_cap()
        step = _CARBON_STEP * (near.usual_carbon_price + carbon_price)
        raised = near.prices(carbon_price + step, _FROM_OPTIMUM) if case.has_emission else price
        found.append((price[kept], (raised - price)[kept] / step))
        del near  # before the next is built
    price, emission = map(np.concatenate, zip(*found, strict=True))
    return price, emission if case.has_emission else None, carbon_price


def _windows(case: Case) -> Iterator[tuple[slice, slice]]:
    """The periods that are solved together, and those among them whose prices are kept. Windows overlap."""
    buses = len(case.network.bus) if case.network else 0
    buses *= not commits(case)  # its rules know no window
    longest = max(_WINDOW // buses, min(_LARGEST_WINDOW // buses, _DAY)) if buses else case.periods
    overlap = max(longest // 6, 1) if longest < case.periods else 0
    for first in range(0, case.periods, length := longest - 2 * overlap):
        start = max(first - overlap, 0)
        yield slice(start, min(first + length + overlap, case.periods)), slice(first - start, first - start + length)


class _Schedule(NamedTuple):
    """With all that holds near it. DC lines count as units."""

    arrays: Arrays
    demand: np.ndarray  # [periods], or a network's loads
    mw: np.ndarray  # [periods, units]
    low: np.ndarray
    high: np.ndarray
    costs: Costs
    ramps: Ramps
    stores: Stores | None

    def during(self, periods: slice) -> "_Schedule":
        """The outputs before and after these periods stay as they are."""
        (arrays, demand, mw, low, high, costs, ramps, stores), first, after = self, periods.start, periods.stop
        if after - first == len(mw):
            return self
        low, high = low[periods].copy(), high[periods].copy()
        edges = {0: ramps.at(first).reach(mw[first - 1])} if first else {}
        edges |= {-1: ramps.at(after).backward().reach(mw[after])} if after < len(mw) else {}
        for edge, (floor, ceiling) in edges.items():
            low[edge], high[edge] = np.maximum(low[edge], floor), np.minimum(high[edge], ceiling)
        if stores:
            levels = np.r_[[stores.initial], stores.levels(np, mw[:, stores.units])]
            inflow = None if stores.inflow is None else stores.inflow[periods]
            final = stores.final if after == len(mw) else levels[after] - _ACTIVE_MW
            stores = stores._replace(initial=levels[first], final=final, inflow=inflow)
        arrays = {name: rows[periods] for name, rows in arrays.items()}
        return _Schedule(
            arrays, demand[periods], mw[periods], low, high, costs.during(periods), ramps.at(periods), stores
        )


def _schedule_of(case: Case, arrays: Arrays, demand_scale: float) -> _Schedule:
    mw, demand = arrays["power_mw"], demand_scale * (loads_of(case) if case.network else np.array(case.demand_mw))
    committed = committed_limits(commitment_rules(case), arrays["on"].astype(bool))[:2] if commits(case) else None
    if "dc_line_mw" in arrays:
        case, mw = with_lines(case, network_in_service(case)), np.c_[mw, np.atleast_2d(arrays["dc_line_mw"][..., 0])]
    low, high = limits_from_initial(case)
    if committed:
        low, high = (np.c_[own, end[:, own.shape[1] :]] for own, end in zip(committed, (low, high), strict=True))
    fleet = fleet_of(case)
    (low, high), (valve, spacing) = between_zones(case, mw, low, high), nearest_valves(fleet, mw)
    low, high = np.maximum(low, valve - spacing), np.minimum(high, valve + spacing)
    return _Schedule(arrays, demand, mw, low, high, local_costs(fleet, mw), ramps_of(case), stores_of(case))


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

    def __init__(self, case: Case, schedule: _Schedule) -> None:
        network, mw, self._hours = network_in_service(case) if case.network else None, schedule.mw, case.hours
        self._base = base = network.base_mva if network else float(np.abs(mw[mw != 0]).mean() if mw.any() else 1)
        self._programme = Programme()
        power = self._outputs(case, schedule)
        costs = schedule.costs.within(power.low * base, power.high * base)
        self._emission, slopes = costs.at(mw)[1], np.abs(costs.slopes(mw))
        self._usual = np.array([np.average(own, weights=np.abs(mw) + 1e-3 * base) or 1.0 for own in slopes])
        self._highest, self.usual_carbon_price = slopes.max((1, 2)) + self._usual, self._usual[0] / self._usual[1]
        self._programme.objectives = [*objectives_of(self._programme, costs, power, base), casadi.MX(0), casadi.MX(0)]
        self._cap: tuple[Block, Block] | None = None
        self._balance: Flows | _Balance
        if network:
            self._balance = Flows(self._programme, network, power.flat, on=schedule.arrays.get("on"))
            self._programme.objectives[0] += case.hours * self._balance.reactive_cost
            self._balance.set_loads(schedule.demand / base)
            self._balance.start_at(schedule.arrays)
        else:
            self._balance = _Balance(self._programme, case, power, base, schedule.demand)
            self._programme.objectives[2] = -base * self._balance.reward

    def _outputs(self, case: Case, schedule: _Schedule) -> Block:
        """With their limits, and all that links their periods."""
        programme, base, (arrays, demand, mw, low, high, _, ramps, stores) = self._programme, self._base, schedule
        power = programme.variables(np.minimum(low, mw) / base, np.maximum(high, mw) / base, mw.shape)
        power.value = mw / base
        if commits(case):
            load, units = demand[:, 0].sum(1) if case.network else demand, np.s_[:, : len(case.units)]
            of_units = Block(power[units], power.low[units], power.high[units], mw[units].shape)
            add_commitment(
                programme, of_units, commitment_rules(case), arrays["on"].astype(bool), base, mw[units].sum(1) - load
            )
        else:
            add_ramps(programme, power, ramps, base)
        self._storage = stores and Storage(programme, power, stores, base)
        if stores and self._storage:
            self._storage.hold(np.abs(mw[:, stores.units]) > _ACTIVE_MW)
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
        price = self.prices(carbon_price)
        while self._storage and (wasting := self._storage.wasting()).any():
            self._storage.hold(wasting)
            price = self.prices(carbon_price)
        if isinstance(self._balance, _Balance) and self._balance.turn():
            price = self.prices(carbon_price)
        return price

    def prices(self, carbon_price: float, first: Options = _FROM_NEARBY) -> np.ndarray:
        weights = self._scale * np.array([1, carbon_price, *self._worth])
        if not any(self._programme.solve(weights, options) for options in (first, _FROM_ANYWHERE)):
            raise InputError("no prices were found: Ipopt reached no optimum from this schedule")
        return self._balance.price / (self._scale * self._hours)
