"""The marginal prices of a schedule: the multipliers of its balances, by Ipopt from the schedule itself.

Which units run, and each unit's valve-point segment or zone, are held fixed. At a corner of the supply curve several
multipliers are valid, and the price is that of one more MWh in that period; or if none can be had, of one less. By the
symmetry of second derivatives, the emission of one more MWh is the rise of its price with the price of carbon.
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
from jaxdispatch.schema.output_limits import between_zones, output_limits
from jaxdispatch.solvers.nonlinear.costs import Costs, local_costs, nearest_valves, objectives_of
from jaxdispatch.solvers.nonlinear.network import Flows
from jaxdispatch.solvers.nonlinear.programme import Block, Options, Programme, flat, sums
from jaxdispatch.solvers.nonlinear.units import add_units
from jaxdispatch.statement.fleet import LinkedOutputs, add_given_states, linked_outputs, needs_reserve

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
        near.settle(carbon_price)
        carbon_price += near.release_cap()
        price = near.prices()
        step = _CARBON_STEP * (near.usual_carbon_price + carbon_price)
        raised = near.prices_at(carbon_price + step) if case.has_emission else price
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
    if "dc_line_mw" in arrays:
        case, mw = with_lines(case, network_in_service(case)), np.c_[mw, np.atleast_2d(arrays["dc_line_mw"][..., 0])]
    low, high = limits_from_initial(case)
    ramps = ramps_of(case)
    if commits(case):  # the statement has a committed unit's ramps with its states
        is_committed = case.column("initial_hours") != 0
        on = np.pad(arrays["on"].astype(bool), ((0, 0), (0, mw.shape[1] - arrays["on"].shape[1])))
        low, high = np.where(is_committed, np.array(output_limits(case)) * on, [low, high])
        ramps = ramps.widened(np.where(is_committed, np.inf, 0))
    fleet = fleet_of(case)
    (low, high), (valve, spacing) = between_zones(case, mw, low, high), nearest_valves(fleet, mw)
    low, high = np.maximum(low, valve - spacing), np.minimum(high, valve + spacing)
    return _Schedule(arrays, demand, mw, low, high, local_costs(fleet, mw), ramps, stores_of(case))


class _Balance:
    """Of the periods, without a network. They serve what the schedule does, which is the demand to its tolerance."""

    def __init__(self, programme: Programme, case: Case, power: Block, base: float) -> None:
        periods, units = power.shape
        loss = loss_terms(case)
        kept = casadi.MX(flat(1 - loss.linear, power.shape))
        if loss.quadratic.any():
            kept -= casadi.vec(casadi.DM(base * loss.quadratic) @ casadi.reshape(power.flat, units, periods))
        served = power.value.sum(1) + (loss.constant - loss.total(base * power.value)) / base
        self._rows = programme.require(sums(kept * power.flat, np.zeros(units, int), 1, periods), served, served)
        self._programme = programme
        self._base = base

    def price_of_more(self) -> np.ndarray:
        """NaN where the fleet can give neither more nor less."""
        return -self._programme.lowest_multipliers(self._rows, self._rows.low.size) / self._base


def _stated(case: Case, schedule: _Schedule) -> LinkedOutputs:
    """One more MWh of load needs more reserve too, where that is a share of it. Losses need none."""
    mw = schedule.mw
    linked = linked_outputs(
        np.minimum(schedule.low, mw), np.maximum(schedule.high, mw), schedule.ramps, schedule.stores
    )
    if not commits(case):
        return linked
    rules = commitment_rules(case)
    reserve = add_given_states(linked, rules, schedule.arrays["on"].astype(bool))
    if needs_reserve(rules) and not rules.is_classic:  # the classic reserve does not depend on the outputs
        units = len(case.units)
        lost = mw[:, :units].sum(1) - (schedule.demand[:, 0].sum(1) if case.network else schedule.demand)
        beyond_its_share = [*reserve, (linked.power[:, :units], -rules.reserve_fraction)]
        linked.programme.rows(beyond_its_share, rules.reserve(-lost), np.inf, summed=True)
    return linked


class _Neighbourhood:
    """The problem around one schedule. Its objectives are the cost, the emission, and the excess over a cap."""

    def __init__(self, case: Case, schedule: _Schedule) -> None:
        network, mw, self._hours = network_in_service(case) if case.network else None, schedule.mw, case.hours
        self._base = base = network.base_mva if network else float(np.abs(mw[mw != 0]).mean() if mw.any() else 1)
        self._programme = Programme()
        power = self._outputs(case, schedule)
        costs = schedule.costs.within(power.low * base, power.high * base)
        self._emission, slopes = costs.at(mw)[1], np.abs(costs.slopes(mw))
        self._usual = np.array([np.average(own, weights=np.abs(mw) + 1e-3 * base) or 1.0 for own in slopes])
        self.usual_carbon_price = self._usual[0] / self._usual[1]
        self._programme.objectives = [*objectives_of(self._programme, costs, power, base), casadi.MX(0)]
        self._cap: tuple[Block, Block] | None = None
        self._balance: Flows | _Balance
        if network:
            self._balance = Flows(self._programme, network, power.flat, on=schedule.arrays.get("on"))
            self._programme.objectives[0] += case.hours * self._balance.reactive_cost
            self._balance.set_loads(schedule.demand / base)
            self._balance.start_at(schedule.arrays)
        else:
            self._balance = _Balance(self._programme, case, power, base)

    def _outputs(self, case: Case, schedule: _Schedule) -> Block:
        """With their limits, and all that links their periods."""
        mw, stores = schedule.mw, schedule.stores
        power, self._storage = add_units(self._programme, _stated(case, schedule), stores, self._base, commits(case))
        power.value = mw / self._base
        power.low = np.minimum(power.low, power.value)
        power.high = np.maximum(power.high, power.value)
        if stores and self._storage:
            self._storage.start_at(mw)
            self._storage.hold(np.abs(mw[:, stores.units]) > _ACTIVE_MW)
        return power

    def add_cap(self, room: float) -> None:
        """It may be passed at the dearest price of carbon, since at the lowest emission its price has no limit."""
        programme, size = self._programme, self._usual[1] * self._base
        above = programme.variables(0, np.inf, (1,))
        row = programme.require((programme.objectives[1] - self._emission - room) / size - above.flat, -np.inf, 0)
        self._cap, programme.objectives[2] = (row, above), above.flat * size

    def release_cap(self) -> float:
        """Returns what it added to the price of carbon."""
        if self._cap is None:
            return 0.0
        row, above = self._cap
        row.high[:], above.high[:] = np.inf, 0
        price = row.multiplier.item() / (self._scale * self._usual[1] * self._base)
        return price if price > 1e-7 * self.usual_carbon_price else 0.0

    def settle(self, carbon_price: float) -> None:
        """Find the optimum, with no store that gives and takes at once."""
        self._scale = _USUAL_SLOPE / (self._base * (self._usual @ [1, carbon_price]))
        self._solve(carbon_price, _FROM_NEARBY)
        while self._storage and (wasting := self._storage.wasting()).any():
            self._storage.hold(wasting)
            self._solve(carbon_price, _FROM_NEARBY)

    def prices_at(self, carbon_price: float) -> np.ndarray:
        """For a price of carbon that is close to the last."""
        self._solve(carbon_price, _FROM_OPTIMUM)
        return self.prices()

    def _solve(self, carbon_price: float, first: Options) -> None:
        weights = self._scale * np.array([1, carbon_price, _DEAREST_CARBON * self.usual_carbon_price])
        if not any(self._programme.solve(weights, options) for options in (first, _FROM_ANYWHERE)):
            raise InputError("no prices were found: Ipopt reached no optimum from this schedule")

    def prices(self) -> np.ndarray:
        return self._balance.price_of_more() / (self._scale * self._hours)
