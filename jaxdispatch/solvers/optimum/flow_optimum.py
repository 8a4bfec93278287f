"""The optimal power flow, with its prices and derivatives. Arrays have the lanes last."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import clip
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.problems.network import NetworkProblem
from jaxdispatch.solvers.optimum.flow_formulation import Lanes, formulated, reactive_powers
from jaxdispatch.solvers.optimum.unit_costs import chord_slopes, hull_objectives


def flow_optimum(problem: NetworkProblem, mw: Array, mvar: Array | None, weights: Array) -> dict[str, Array]:
    """The kernel's fields, for loads [periods, rows of the bus table]. A schedule that fails has finite numbers."""
    fleet, grid, wiring = _relaxed_fleet(problem), problem.searched_grid, problem.wiring
    units, lanes = len(problem.fleet.curves.a), PeriodLanes(problem.periods, weights.shape[1])
    demand, (low, high) = lanes.of(_demand_in_service(problem, mw, mvar)), _output_limits(problem, fleet)
    floor, ceiling = lanes.of(low[..., None]), lanes.of(high[..., None])
    wanted = Lanes(demand, lanes.in_each(weights), floor, ceiling, chord_slopes(fleet, lanes.period, floor, ceiling))
    formulation = formulated(problem, fleet, wanted, clearance=0.0)
    model, (x, prices, converged) = formulation.model, formulation.optimum(is_strict=True)
    at = model.split(jnp.where(lanes.in_each(converged), x, model.start))
    prices = jnp.where(lanes.in_each(converged), prices[: wiring.buses], 0)
    power = at.power * grid.base_mva
    power += lax.stop_gradient(clip(power, floor, ceiling) - power)  # which undoes rounding
    q_mvar, objectives = (
        reactive_powers(problem, power, at.reactive),
        hull_objectives(fleet, low, high, lanes.by_period(power)),
    )

    def by_row(values: Array) -> Array:
        return lanes.by_period(jnp.where(problem.bus_of_row[:, None] >= 0, values[problem.bus_of_row], 0))

    return {
        "power_mw": lanes.by_period(power[:units]),
        "objectives": problem.with_reactive_cost(objectives.T, q_mvar).T,
        "converged": converged,
        "price": by_row(prices / (formulation.scale * grid.base_mva * problem.hours)),
        "q_mvar": lanes.by_period(q_mvar[:units]),
        "bus_voltage_pu": by_row(jnp.exp(at.log_voltage)),
        "bus_angle_rad": by_row(at.angle + problem.reference_angle[:, None]),
    }


def _demand_in_service(problem: NetworkProblem, mw: Array, mvar: Array | None) -> Array:
    """MW and then MVAr, [periods, 2 * buses, schedules]. A bus with no active load of its own keeps its MVAr."""
    (rows,) = jnp.nonzero(problem.bus_of_row >= 0, size=problem.wiring.buses)
    if mvar is not None:
        return jnp.concatenate([mw[:, rows], mvar[:, rows]], 1)
    own_mw, own_mvar = jnp.split(problem.demand_mw.reshape(problem.periods, -1, 1), 2, 1)
    factor = jnp.where(own_mw != 0, mw[:, rows] / jnp.where(own_mw != 0, own_mw, 1), 1)
    return jnp.concatenate([mw[:, rows], own_mvar * factor], 1)


def _relaxed_fleet(problem: NetworkProblem) -> Fleet:
    """With the DC lines and exact plants, without valve points, and with convex points.

    The units' figures are those of `problem.fleet`, which is what a user changes or differentiates.
    """
    own, curves = problem.fleet.convex().curves, problem.searched_fleet.convex().curves
    if problem.fleet_with_lines is not None:
        curves = curves._replace(
            **{
                name: _overlaid(whole, part)
                for name, part, whole in zip(own._fields, own, curves, strict=True)
                if part is not None and whole is not None
            }
        )
    calendar = problem.fleet.calendar
    if calendar is not None and problem.fleet_with_lines is not None:
        calendar = jax.tree.map(_overlaid, problem.fleet_with_lines.calendar, calendar)
    return Fleet(curves._replace(d=None, e=None), problem.fleet.plants, calendar=calendar)


def _overlaid(whole: Numbers, part: Numbers) -> Array:
    return jnp.asarray(whole).at[tuple(map(slice, part.shape))].set(part)


def _output_limits(problem: NetworkProblem, fleet: Fleet) -> tuple[Array, Array]:
    """[periods, units]. A plant is never scheduled above its rating."""
    if (limits := problem.limits) is not None:
        return _overlaid(problem.controls.floor, limits.low), _overlaid(problem.controls.ceiling, limits.high)
    ceiling = jnp.asarray(fleet.curves.p_max)
    for group in fleet.plants:
        own = ceiling[group.units]
        ceiling = ceiling.at[group.units].set(jnp.where(group.rating[0] < own, group.rating[0], own))
    return jnp.where(ceiling < fleet.curves.p_min, ceiling, fleet.curves.p_min)[None], ceiling[None]
