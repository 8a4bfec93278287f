"""The optimal power flow, with its prices and derivatives. Arrays have the lanes last."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import clip
from jaxdispatch.models.fleet import Fleet, objectives
from jaxdispatch.models.network.equations import source_reactive
from jaxdispatch.problems.network import NetworkProblem
from jaxdispatch.solvers.interior_point.queue import solved
from jaxdispatch.solvers.interior_point.sensitivity import with_derivatives
from jaxdispatch.solvers.optimum.flow_formulation import Lanes, formulated
from jaxdispatch.solvers.optimum.unit_costs import above_hull, chord_slopes


def flow_optimum(problem: NetworkProblem, mw: Array, mvar: Array | None, weights: Array) -> dict[str, Array]:
    """The kernel's fields, for loads by the rows of the bus table. A lane that fails has finite numbers."""
    fleet, grid, wiring = _relaxed_fleet(problem), problem.searched_grid, problem.wiring
    units, demand = len(problem.fleet.curves.a), _demand_in_service(problem, mw, mvar)
    floor, ceiling = _output_limits(fleet)
    chords = chord_slopes(fleet, floor, ceiling)
    model, scale = formulated(problem, fleet, Lanes(demand, weights, floor, ceiling, chords), clearance=0.0)
    outcome = with_derivatives(model, solved(lax.stop_gradient(model)))
    converged = outcome.converged
    x = model.split(jnp.where(converged, outcome.point.x, model.start))
    prices = jnp.where(converged, outcome.point.prices[: wiring.buses], 0)
    power = x.power * grid.base_mva
    power += lax.stop_gradient(clip(power, floor, ceiling) - power)  # which undoes rounding
    at_buses = jnp.zeros_like(x.angle).at[wiring.regulated].set(x.reactive * grid.base_mva)

    def by_row(values: Array) -> Array:
        return jnp.where(problem.bus_of_row[:, None] >= 0, values[problem.bus_of_row], 0)

    return {
        "power_mw": power[:units],
        "objectives": objectives(fleet, power.T[:, None]).T - above_hull(fleet, floor, ceiling, power),
        "converged": converged,
        "price": by_row(prices / (scale * grid.base_mva * problem.hours)),
        "q_mvar": source_reactive(jnp, grid, power, at_buses)[:units],
        "bus_voltage_pu": by_row(jnp.exp(x.log_voltage)),
        "bus_angle_rad": by_row(x.angle + problem.reference_angle),
    }


def _demand_in_service(problem: NetworkProblem, mw: Array, mvar: Array | None) -> Array:
    """MW and then MVAr, [2 * buses, lanes]. A bus with no active load of its own keeps its reactive load."""
    (rows,) = jnp.nonzero(problem.bus_of_row >= 0, size=problem.wiring.buses)
    if mvar is not None:
        return jnp.concatenate([mw[rows], mvar[rows]])
    own_mw, own_mvar = jnp.split(problem.demand_mw[:, None], 2)
    factor = jnp.where(own_mw != 0, mw[rows] / jnp.where(own_mw != 0, own_mw, 1), 1)
    return jnp.concatenate([mw[rows], own_mvar * factor])


def _relaxed_fleet(problem: NetworkProblem) -> Fleet:
    """With the DC lines and exact plants, without valve points, and with convex points.

    The units' figures are those of `problem.fleet`, which is what a user changes or differentiates.
    """
    own, curves = problem.fleet.convex().curves, problem.searched_fleet.convex().curves
    if problem.fleet_with_lines is not None:
        curves = curves._replace(
            **{
                name: jnp.asarray(whole).at[tuple(map(slice, part.shape))].set(part)
                for name, part, whole in zip(own._fields, own, curves, strict=True)
                if part is not None and whole is not None
            }
        )
    return problem.searched_fleet._replace(
        curves=curves._replace(d=None, e=None), plants=problem.fleet.plants, table=None, hull=None
    )


def _output_limits(fleet: Fleet) -> tuple[Array, Array]:
    """[units, 1]. A plant is never scheduled above its rating."""
    ceiling = jnp.asarray(fleet.curves.p_max)
    for group in fleet.plants:
        own = ceiling[group.units]
        ceiling = ceiling.at[group.units].set(jnp.where(group.rating[0] < own, group.rating[0], own))
    return jnp.where(ceiling < fleet.curves.p_min, ceiling, fleet.curves.p_min)[:, None], ceiling[:, None]
