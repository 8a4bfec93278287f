"""The optimal power flow of a day whose states are given. Arrays have the schedules last.

Many commitments have no power flow within the limits. So each bus with a unit has stand-ins, which give or take active
or reactive power at a penalty. Their use measures the miss, and the buses' prices then show what is lacking.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.arrays import add_rows, clip
from jaxdispatch.models.network.equations import Flow, flow_at, source_reactive, wanted_injections
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.problems.network import NetworkProblem
from jaxdispatch.schema.case import Case, Cost, Unit
from jaxdispatch.schema.network import network_in_service
from jaxdispatch.solvers.interior_point.model import USUAL_SLOPE
from jaxdispatch.solvers.optimum.flow_formulation import Lanes, formulated, reactive_limits, reactive_powers, regulators
from jaxdispatch.solvers.optimum.flow_model import OptimalFlow
from jaxdispatch.solvers.optimum.unit_costs import chord_slopes

_FEEDS = np.array([[1.0, -1.0, 0.0, 0.0], [0.0, 0.0, 1.0, -1.0]])  # the active and reactive power of a bus's stand-ins
_PENALTY, _ABOVE_DEAREST = 100, 10  # times the usual slope of the objective; and at least, times the steepest
_FIRST_USE = 0.01  # per unit


class Day(NamedTuple):
    """Each is [periods, units, schedules], unless it says otherwise."""

    demand: Array  # [periods * 2 * buses, schedules]
    weights: Array  # [objectives, schedules]
    on: Array
    floor: Array
    ceiling: Array
    ramps: Ramps


class Dispatched(NamedTuple):
    """The flow has a lane for each period of each schedule, and the stand-ins after the units."""

    flow: Flow
    used: Array  # [periods, 4, sites, schedules]: what stand-ins give and take of active power, and of reactive
    prices: Array  # [2: active and reactive, buses, lanes]: the rise of the weighted sum for one more MW in a period
    # To first order, every flow within the limits has `price . outputs + support . states >= worth` in each period.
    support: Array  # [periods, units, schedules]: the worth of a running unit's reactive power
    worth: Array  # [periods, schedules]


def with_stand_ins(case: Case) -> Case:
    """They come after the units, with limits of 0 that only `dispatched` widens."""
    buses = dict.fromkeys(unit.bus for unit in case.units)
    network_in_service(case)  # which checks them
    idle = [Unit(name="stand-in", bus=bus, p_min=0, p_max=0, q_per_mw=0, cost=Cost(b=0)) for bus in buses]
    return case.model_copy(update={"units": (*case.units, *idle * _FEEDS.shape[1])})


def dispatched(network: NetworkProblem, day: Day) -> Dispatched:
    """For the `network` of a case `with_stand_ins`, in float64."""
    fleet, wiring, base = network.searched_fleet.convex(), network.wiring, network.searched_grid.base_mva
    (periods, units, schedules), first_line = day.on.shape, wiring.units - wiring.lines
    lanes, stand_ins = PeriodLanes(periods, schedules), slice(units, first_line)

    def with_others(of_units: Array, of_all: Array) -> Array:
        """[units + stand-ins + lines, lanes]"""
        others = jnp.broadcast_to(of_all[:, units:, None], (periods, wiring.units - units, schedules))
        return lanes.of(jnp.concatenate([of_units, others], 1))

    floor = with_others(day.floor, jnp.asarray(network.controls.floor))
    ceiling = with_others(day.ceiling, jnp.asarray(network.controls.ceiling))
    running, demand = with_others(day.on, jnp.ones((periods, wiring.units), bool)), lanes.of_flat(day.demand)
    chords = chord_slopes(fleet, lanes.period, floor, ceiling)
    wanted = Lanes(demand, lanes.in_each(day.weights), floor, ceiling, chords, running)
    formulation = formulated(network, fleet, wanted, clearance=0.0)
    formulation = formulation._replace(model=_made_elastic(formulation.model, stand_ins, lanes))
    if formulation.links:
        ramps = Ramps(*(ramp[1:, wiring.linked].swapaxes(0, 1) / base for ramp in day.ramps))
        formulation = formulation._replace(links=formulation.links._replace(ramps=ramps))

    x, prices, converged = formulation.optimum()
    is_found, model = lanes.in_each(converged), formulation.model
    at = model.split(jnp.where(is_found, x, model.start))
    prices = jnp.where(is_found, prices / (formulation.scale * base), 0).reshape(2, wiring.buses, -1)
    power, used = clip(at.power * base, floor, ceiling), jnp.abs(at.power[stand_ins]) * base
    running = jnp.pad(running, ((0, wiring.lines), (0, 0)), constant_values=True)
    q_mvar = _reactive_powers(network, power, at.reactive, running)
    polar = jnp.stack([jnp.exp(at.log_voltage), jnp.cos(at.angle), jnp.sin(at.angle)])
    grid = network.searched_grid
    flow = flow_at(jnp, grid, power, wanted_injections(jnp, grid, power, demand / base), polar, is_found)

    # The network's side of the Lagrangian is at its lowest here, so no other injections are worth less.
    active, reactive = prices[:, wiring.source_bus[:first_line]]
    limits = reactive_limits(network, None)[:, :units] * base + _fixed_mvar(network)[:units]
    support, fed = (reactive[:units] * limits).max(0), model.feed[:, stand_ins] * used
    if wiring.shares_by_source:  # a curve or a cost may hold a unit short of its limits
        support = jnp.where(running[:units], reactive[:units] * q_mvar[:units], support)
    paid = jnp.concatenate([active[:units] * power[:units], active[units:] * fed[0], reactive[units:] * fed[1]])
    return Dispatched(
        flow._replace(power_mw=power, q_mvar=q_mvar),
        lanes.by_period(used).reshape(periods, _FEEDS.shape[1], -1, schedules),
        prices,
        lanes.by_period(support),
        lanes.by_period(paid.sum(0) + (support * running[:units]).sum(0)),
    )


def _made_elastic(model: OptimalFlow, stand_ins: slice, lanes: PeriodLanes) -> OptimalFlow:
    buses, count = model.wiring.buses, stand_ins.stop - stand_ins.start
    in_limits, in_x = (slice(stand_ins.start + skipped, stand_ins.stop + skipped) for skipped in (buses, 2 * buses))
    highest = model.high[buses : buses + model.wiring.units] * model.base_mw
    slopes = model.costs.derivatives(highest)[0] + (0 if model.costs.lines is None else model.costs.lines[0][-1])
    steepest = lanes.in_each(lanes.by_period(jnp.abs(slopes).max(0)).max(0))
    penalty = jnp.maximum(_PENALTY * USUAL_SLOPE / model.base_mw, _ABOVE_DEAREST * steepest)
    is_stand_in = np.isin(np.arange(model.wiring.units), np.r_[stand_ins])[:, None]
    return replace(
        model,
        feed=model.feed.at[:, stand_ins, 0].set(_FEEDS.repeat(count // _FEEDS.shape[1], 1)),
        high=model.high.at[in_limits].set(jnp.abs(model.load).sum((0, 1)) + 1),
        costs=model.costs._replace(linear=jnp.where(is_stand_in, penalty, model.costs.linear)),
        start=model.start.at[in_x].set(_FIRST_USE),
    )


def _fixed_mvar(network: NetworkProblem) -> Array:
    """[sources, 1]: of those that do not regulate, while they run."""
    return jnp.where(regulators(network), 0, network.searched_grid.feeds.q_offset)[:, None]


def _reactive_powers(network: NetworkProblem, power: Array, of_buses: Array, running: Array) -> Array:
    """MVAr [sources, lanes]. As in MATPOWER, the running sources of a bus sit at the same fraction of their ranges."""
    wiring, grid = network.wiring, network.searched_grid
    if wiring.shares_by_source:
        return reactive_powers(network, power, of_buses, running) * running
    low, high = reactive_limits(network, running)
    zeros = jnp.zeros((wiring.buses, power.shape[1]))
    lowest, span = (add_rows(zeros, wiring.source_bus, part) for part in (low, high - low))
    fraction = (zeros.at[wiring.regulated].set(of_buses) - lowest) / jnp.where(span > 0, span, 1)
    regulating = (low + fraction[wiring.source_bus] * (high - low)) * grid.base_mva
    return jnp.where(regulators(network)[:, None], regulating, source_reactive(jnp, grid, power, zeros) * running)
