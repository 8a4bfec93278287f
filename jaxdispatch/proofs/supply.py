"""Proofs that a fleet cannot serve its demand. Each test is a relaxation, so no servable case is refused."""

import bisect
import warnings
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.models.ramps import Ramps, limits_from_initial, ramps_of, reachable_limits
from jaxdispatch.models.stores import Stores, stores_of
from jaxdispatch.proofs.committed_supply import check_committed_supply
from jaxdispatch.proofs.network_limits import loss_limits, most_at_buses
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.fields import commits
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW, LossTerms, loss_terms
from jaxdispatch.schema.network import network_in_service
from jaxdispatch.schema.output_limits import allowed_ranges, output_limits

# Higher limits refuse more of the impossible cases, and make every case slower to load.
_MAX_SUM_RANGES, _MAX_PROGRAMME_SIZE, _MOST_CUTS = 2_000, 200_000, 8
_NETWORK_TOLERANCE_MW = 1e-3


def check_supply(case: Case, demand_scale: float) -> None:
    """Raise where the fleet provably cannot serve the demand."""
    if commits(case):
        _check_levels(case, *output_limits(case))
        check_committed_supply(case, demand_scale)
    elif case.network:
        _check_network(case, demand_scale)
    else:
        _check_dispatch(case, demand_scale)


def _check_network(case: Case, demand_scale: float) -> None:
    """The network is one bus here, whose losses are a further unit that takes anything within their limits."""
    network, loads = network_in_service(case), demand_scale * loads_of(case)[:, 0]
    (low, high), (fewest, most), demand = _limits_outside_zones(case), loss_limits(network), loads.sum(1)
    _check_levels(case, low, high)

    def place(t: int | np.integer) -> str:
        return "network" + f", period {t + 1}" * (case.periods > 1)

    for t in np.flatnonzero(demand + min(fewest, 0) > high.sum(1) + _NETWORK_TOLERANCE_MW):
        raise InputError(
            f"{place(t)}: the load of {demand[t]:g} MW is more than the {high[t].sum():g} MW of the whole fleet"
        )
    if len(network.slack_units) > 1 and not network.lines.units:
        for number, reference in enumerate(np.unique(network.reference)):
            is_here = network.island == number
            load, fleet = loads[:, is_here].sum(1), high[:, is_here[network.sources.bus]].sum(1)
            for t in np.flatnonzero(load + min(fewest, 0) > fleet + _NETWORK_TOLERANCE_MW):
                raise InputError(
                    f"{place(t)}, the island of {network.bus_name(reference)}: the load of {load[t]:g} MW is more "
                    f"than the {fleet[t]:g} MW of its units"
                )
    if case.periods == 1:  # its search is quick, and tells which limits the nearest power flow misses
        return
    for t in np.flatnonzero(demand + most < low.sum(1) - _NETWORK_TOLERANCE_MW):
        raise InputError(
            f"{place(t)}: the load of {demand[t]:g} MW, with any losses, is less than the {low[t].sum():g} MW "
            "that the fleet must give"
        )
    reach = most_at_buses(network, high)
    for t, bus in np.argwhere(loads > reach + _NETWORK_TOLERANCE_MW):
        raise InputError(
            f"{place(t)}, {network.bus_name(bus)}: the load of {loads[t, bus]:g} MW is more than the "
            f"{reach[t, bus]:g} MW that its units and the ratings of its branches can bring"
        )
    of_losses = -most - _NETWORK_TOLERANCE_MW, _NETWORK_TOLERANCE_MW - min(fewest, 0), np.inf, np.inf
    tables = zip((low, high, *ramps_of(case)), of_losses, strict=True)
    horizon = _Horizon(demand, *(np.c_[table, np.full(case.periods, more)] for table, more in tables))
    count = len(case.units) + 1
    _check_over_time(case, horizon, LossTerms(np.zeros((count, count)), np.zeros(count), np.zeros(())))


def _check_dispatch(case: Case, demand_scale: float) -> None:
    demand, loss = demand_scale * np.array(case.demand_mw), loss_terms(case)
    low, high = _limits_outside_zones(case)
    _check_levels(case, low, high)
    most, least = _most_delivered(loss, low, high), _least_delivered(loss, low, high)
    after = " after losses" if case.loss else ""
    for t in range(case.periods):
        place = f"demand_mw, period {t + 1}: {demand[t]:g} MW"
        if demand[t] > most[t] + BALANCE_TOLERANCE_MW:
            raise InputError(f"{place} is more than the {most[t]:g} MW that the fleet can reach{after}")
        if demand[t] < least[t] - BALANCE_TOLERANCE_MW:
            raise InputError(f"{place} is less than the {least[t]:g} MW that the fleet must give{after}")
    if case.loss is None and any(unit.prohibited_zones for unit in case.units):
        _check_gaps(case, demand, low, high)
    _check_over_time(case, _Horizon(demand, low, high, *np.array(ramps_of(case))), loss)


def _limits_outside_zones(case: Case) -> tuple[np.ndarray, np.ndarray]:
    low, high = reachable_limits(case)
    if (low > high + 1e-9).any():
        _refuse_unreachable(case)
    for i, unit in enumerate(case.units):
        for t in range(case.periods) if unit.prohibited_zones else ():
            ranges = allowed_ranges(unit, low[t, i], high[t, i] + 1e-9)
            if not ranges:
                raise InputError(
                    f"unit {unit.name!r}, period {t + 1}: its ramps reach no allowed output (see p_initial and ramp_*)"
                )
            low[t, i], high[t, i] = ranges[0][0], ranges[-1][1]
    return low, high


def _refuse_unreachable(case: Case) -> None:
    """Names the first period whose limits a unit's ramps cannot reach."""
    (low, high), (floor, ceiling) = output_limits(case), limits_from_initial(case)
    for t, i in np.argwhere(floor > ceiling + 1e-9):
        raise InputError(
            f"unit {case.unit_names[i]!r}, period {t + 1}: its ramps reach no allowed output, which is from "
            f"{low[t, i]:g} to {high[t, i]:g} MW (see p_initial and ramp_*)"
        )


def _check_levels(case: Case, low: np.ndarray, high: np.ndarray) -> None:
    """Each store on its own, with the lowest and the highest level that it can have."""
    if (stores := stores_of(case)) is None:
        return
    least, lowest, highest = stores.least_levels(np, case.periods), stores.initial, stores.initial
    inflow = np.zeros_like(least) if stores.inflow is None else stores.inflow
    for t in range(case.periods):
        lowest = np.maximum(lowest - stores.drain(np, high[t, stores.units]), stores.lowest)
        highest = np.minimum(highest + inflow[t] - stores.drain(np, low[t, stores.units]), stores.capacity)
        for s, unit in enumerate(stores.units):
            place = f"unit {case.unit_names[unit]!r}, period {t + 1}"
            if highest[s] < stores.lowest[s] - BALANCE_TOLERANCE_MW:
                above = " above its min_mwh" * bool(stores.lowest[s])
                raise InputError(f"{place}: its p_min makes it give more energy than it can hold{above} by then")
            if highest[s] < least[t, s] - BALANCE_TOLERANCE_MW:
                raise InputError(f"{place}: it can hold {highest[s]:g} MWh by then, but must end with {least[t, s]:g}")
            if lowest[s] > stores.capacity[s] + BALANCE_TOLERANCE_MW:
                raise InputError(f"{place}: its p_max makes it take more energy than its energy_mwh holds")


def _most_delivered(loss: LossTerms, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    peak, step = high, 0.5 / max(np.abs(loss.quadratic).sum(1).max(), 1e-12)
    for _ in range(500):  # a unit whose incremental loss passes 1 delivers most below its limit
        peak, before = np.clip(peak + step * (1 - loss.linear - 2 * peak @ loss.quadratic), low, high), peak
        if np.allclose(peak, before):
            break
    slope, offset = loss.plane_above(peak, low, high)
    return np.maximum(slope * low, slope * high).sum(-1) + offset


def _least_delivered(loss: LossTerms, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    slope, offset = loss.plane_below(low, high)
    return np.minimum(slope * low, slope * high).sum(-1) + offset


def _check_gaps(case: Case, demand: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Zones can leave totals between the fleet's lowest and highest that no choice of outputs adds up to."""
    for t, load in enumerate(demand):
        totals = np.zeros((1, 2))
        for i, unit in enumerate(case.units):
            sums = totals[:, None] + np.array(allowed_ranges(unit, low[t, i], high[t, i]) or [(low[t, i], low[t, i])])
            sums = sums.reshape(-1, 2)[np.argsort(sums[..., 0].ravel())]
            reach = np.maximum.accumulate(sums[:, 1])
            opens = np.r_[True, sums[1:, 0] > reach[:-1]]
            totals = np.c_[sums[opens, 0], reach[np.r_[opens[1:], True]]]
            if len(totals) > _MAX_SUM_RANGES:
                totals = np.array([[totals[0, 0], totals[-1, 1]]])
        if not (np.abs(np.clip(load, totals[:, 0], totals[:, 1]) - load) <= BALANCE_TOLERANCE_MW).any():
            raise InputError(
                f"demand_mw, period {t + 1}: no outputs outside the prohibited zones add up to {load:g} MW"
            )


class _Horizon(NamedTuple):
    """Each has a row for a period."""

    demand: np.ndarray
    low: np.ndarray
    high: np.ndarray
    up: np.ndarray
    down: np.ndarray


def _check_over_time(case: Case, horizon: _Horizon, loss: LossTerms) -> None:
    """What ramps and stores cannot do, though each period on its own could be served."""
    stores, demand = stores_of(case), horizon.demand
    if (case.periods == 1 and stores is None) or _greedy_serves(horizon, loss, stores):
        return

    def fails(periods: int, stores: Stores | None) -> bool:
        start = max(0, periods - _MAX_PROGRAMME_SIZE // len(case.units))
        part = _Horizon(*(column[start:periods] for column in horizon))
        if stores and stores.inflow is not None:
            stores = stores._replace(inflow=stores.inflow[start:periods])
        return not _relaxation_serves(part, loss, stores, from_start=start == 0)

    if not fails(case.periods, stores):
        return
    any_end = stores and stores._replace(final=0 * stores.final)
    names = ", ".join(repr(case.unit_names[i]) for i in stores.units) if stores else ""
    if stores and not fails(case.periods, any_end):
        raise InputError(
            f"unit {names}, period {case.periods}: the fleet cannot both serve the demand and leave the energy "
            "in store that it must end with (final_mwh, or without one initial_mwh)"
        )
    t = bisect.bisect_left(range(case.periods), True, key=lambda t: fails(t + 1, any_end))
    place = f"{'bus_demand_mw' if case.bus_demand_mw else 'demand_mw'}, period {t + 1}"
    if stores and not fails(t + 1, None):
        raise InputError(
            f"{place}: to serve {demand[t]:g} MW takes more energy, or more room, than is in store {names}"
        )
    raise InputError(
        f"{place}: the fleet cannot ramp to {demand[t]:g} MW "
        f"from {demand[t - 1]:g} MW in period {t} (see ramp_up and ramp_down)"
    )


def _greedy_serves(horizon: _Horizon, loss: LossTerms, stores: Stores | None) -> bool:
    """Whether moving all units in step serves every period, which spares most cases the linear programme.

    A store only charges, and evenly, to its final level.
    """
    demand, low, high, up, down = horizon
    if stores is not None:
        low, high, able = low.copy(), high.copy(), np.minimum(low[:, stores.units], 0)
        output = (
            able * np.maximum(stores.final - stores.initial, 0) / np.maximum(-able.sum(0) * stores.gain_per_mw, 1e-12)
        )
        low[:, stores.units] = np.maximum(low[:, stores.units], output)
        high[:, stores.units] = np.minimum(high[:, stores.units], output)
    power = np.full(low.shape[1], np.nan)
    for t, load in enumerate(demand):
        floor, ceiling = np.fmax(low[t], power - down[t]), np.fmin(high[t], power + up[t])
        span = ceiling - floor
        terms = [-span @ loss.quadratic @ span, span @ (1 - loss.linear - 2 * loss.quadratic @ floor)]
        shares = np.roots([*terms, floor.sum() - loss.total(floor) - load])
        shares = shares.real[np.isreal(shares) & (shares.real >= 0) & (shares.real <= 1)]
        if not len(shares) or span.min() < -1e-9:
            return False
        power = floor + shares.min() * span
    return True


def _relaxation_serves(horizon: _Horizon, loss: LossTerms, stores: Stores | None, from_start: bool) -> bool:
    """A linear programme with the delivered power held between planes, cut again at each solution."""
    from jaxdispatch.solvers.milp.highs import Effort, Solver
    from jaxdispatch.statement.fleet import linked_outputs
    from jaxdispatch.statement.storage import add_direction, level_limits

    demand, low, high, up, down = horizon
    slack = BALANCE_TOLERANCE_MW
    levels = None
    if stores is not None:
        levels = level_limits(stores, len(demand))
        levels[:, 1:] += [[[-slack]], [[slack]]]
        if not from_start:
            levels[:, 0] = 0 * stores.initial, stores.capacity
    model, outputs, storage = linked_outputs(low, np.maximum(low, high), Ramps(up, down), stores, levels)
    if stores and storage:
        add_direction(model, stores, storage, integer=False)
    slope, offset = loss.plane_below(low, high)
    model.rows([(outputs, slope)], -np.inf, demand - offset + slack, summed=True)
    power = (low + high) / 2
    for _ in range(_MOST_CUTS):
        slope, offset = loss.plane_above(power, low, high)
        model.rows([(outputs, slope)], demand - offset - slack, np.inf, summed=True)
        solver = Solver(model, model.tables(), Effort(gap=0, nodes=1, seconds=5))
        if (x := solver.solve()) is None:
            if solver.is_out_of_time:
                message = "HiGHS ran out of time to test whether the demand can be met, so it is taken that it can"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            return not solver.is_infeasible
        power = x[outputs]
        if (power.sum(-1) - loss.total(power) >= demand - 1e-3).all():
            break
    return True
