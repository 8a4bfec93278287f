"""The optimal power flow as a kernel."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdispatch.arrays import cast, clip
from jaxdispatch.errors import InputError, InputWarning
from jaxdispatch.kinds.network.formulation import Lanes, formulated
from jaxdispatch.kinds.network.scoring import ScoredNetwork
from jaxdispatch.models.equations import source_reactive
from jaxdispatch.models.fleet import Fleet, objectives
from jaxdispatch.solvers.interior_point.sensitivity import optimum
from jaxdispatch.solvers.unit_costs import chord_slopes, concave_parts


class Optimum(NamedTuple):
    """Where `converged` is false, the other fields are NaN. A bus that is out of service has zeros."""

    power_mw: Array  # [..., period, unit]
    objectives: Array  # [..., objective]
    converged: Array  # [...]
    price: Array  # [..., period, bus]: the rise of the weighted sum for one more MWh
    q_mvar: Array  # [..., period, unit]
    bus_voltage_pu: Array  # [..., period, bus]
    bus_angle_rad: Array  # [..., period, bus]


def optimal_dispatch(
    problem: Any, demand_mw: ArrayLike, weights: Any = (1, 0), demand_mvar: ArrayLike | None = None
) -> Optimum:
    """The dispatch of a network with the lowest `weights . (cost, emission)`, by an interior point. It needs float64.

    `demand_mw` and `demand_mvar` are [..., period, bus], with one period, by the rows of the bus table. Without
    `demand_mvar` each load keeps its power factor. `weights` is [..., 2], and the leading axes broadcast.
    Valve points and zones are left out, and other costs lie on their convex hulls, in `objectives` too.
    The answer has `power_mw` and `q_mvar` [..., period, unit], `objectives` [..., objective], `converged` [...], and
    `price`, `bus_voltage_pu` and `bus_angle_rad` [..., period, bus]. A price is the rise of the weighted sum for one
    more MWh at the same reactive load. A scenario that does not converge has NaN and no gradient.
    """
    if not isinstance(problem, ScoredNetwork):
        raise InputError("optimal_dispatch takes what make_problem gives for a case with a network")
    if not jax.config.values["jax_enable_x64"] or problem.shunt.dtype != np.float64:
        raise InputError(
            'optimal_dispatch needs float64: call jax.config.update("jax_enable_x64", True) before make_problem, '
            "and give that no other dtype"
        )
    rows = len(problem.bus_of_row)
    demand_mw, weights = jnp.asarray(demand_mw, float), jnp.asarray(weights, float)
    demand_mvar = None if demand_mvar is None else jnp.asarray(demand_mvar, float)
    for name, given in (("demand_mw", demand_mw), ("demand_mvar", demand_mvar)):
        if given is not None and given.shape[-2:] != (1, rows):
            raise InputError(f"{name} is [..., 1 period, {rows} buses], but this has the shape {given.shape}")
    if weights.shape[-1:] != (2,):
        raise InputError(f"weights is [..., 2], for cost and emission, but this has the shape {weights.shape}")
    if not isinstance(weights, jax.core.Tracer):
        _check_weights(np.asarray(weights), problem.fleet)
    return _compiled(problem, demand_mw, weights, demand_mvar)


def _check_weights(weights: np.ndarray, fleet: Fleet) -> None:
    if not (weights >= 0).all():
        raise InputError(f"weights must be 0 or more, not {weights.min():g}")
    if fleet.n_objectives == 1 and weights[..., 1].any():
        warnings.warn("the case has no emission data, so that weight counts for nothing", InputWarning, stacklevel=3)


def optima(problem: ScoredNetwork, demand_mw: Array, weights: Array, demand_mvar: Array | None) -> Optimum:
    """`optimal_dispatch` for arguments that are checked."""
    problem, mvar_shape = cast(problem, float), () if demand_mvar is None else demand_mvar.shape[:-2]
    batch = jnp.broadcast_shapes(demand_mw.shape[:-2], weights.shape[:-1], mvar_shape)

    def lanes_last(given: Array) -> Array:
        return jnp.broadcast_to(given, (*batch, given.shape[-1])).reshape(-1, given.shape[-1]).T

    mw, mvar = (None if given is None else lanes_last(given[..., 0, :]) for given in (demand_mw, demand_mvar))
    found = _lanes_solved(problem, _demand_in_service(problem, mw, mvar), lanes_last(weights))

    def batch_first(name: str, values: Array) -> Array:
        period = () if name in ("objectives", "converged") else (1,)
        values = values if name == "converged" else jnp.where(found.converged, values, jnp.nan)
        return values.T.reshape(*batch, *period, *values.shape[:-1]) if batch or values.ndim > 1 else values[0]

    return Optimum(*map(batch_first, Optimum._fields, found))


_compiled = jax.jit(optima)


def _demand_in_service(problem: ScoredNetwork, mw: Any, mvar: Array | None) -> Array:
    """MW and then MVAr, [2 * buses, lanes]. A bus with no active load of its own keeps its reactive load."""
    (rows,) = jnp.nonzero(problem.bus_of_row >= 0, size=problem.wiring.buses)
    if mvar is not None:
        return jnp.concatenate([mw[rows], mvar[rows]])
    own_mw, own_mvar = jnp.split(problem.demand_mw[:, None], 2)
    is_sound = jnp.isfinite(mw[rows])
    factor = jnp.where(
        is_sound & (own_mw != 0), jnp.where(is_sound, mw[rows], 0) / jnp.where(own_mw != 0, own_mw, 1), 1
    )
    return jnp.concatenate([mw[rows], own_mvar * factor])


def _lanes_solved(problem: ScoredNetwork, demand: Array, weights: Array) -> Optimum:
    """With the lanes last, and with finite numbers in those that fail, so that their gradient is zero."""
    fleet, grid, wiring, units = (
        _relaxed_fleet(problem),
        problem.searched_grid,
        problem.wiring,
        len(problem.fleet.curves.a),
    )
    is_sound = jnp.isfinite(demand).all(0) & (jnp.isfinite(weights) & (weights >= 0)).all(0)
    demand, weights = jnp.where(is_sound, demand, 0), jnp.where(is_sound, weights, 1)[: fleet.n_objectives]
    floor, ceiling = _output_limits(fleet)
    chords = chord_slopes(fleet, floor, ceiling)
    model, scale = formulated(problem, fleet, Lanes(demand, weights, floor, ceiling, chords), clearance=0.0)
    outcome = optimum(model)
    converged = outcome.converged & is_sound
    x = model.split(jnp.where(converged, outcome.point.x, model.start))
    prices = jnp.where(converged, outcome.point.prices[: wiring.buses], 0)
    power = x.power * grid.base_mva
    power += lax.stop_gradient(clip(power, floor, ceiling) - power)  # which undoes rounding
    on_chords = concave_parts(fleet, floor) + chords * (power - floor) - concave_parts(fleet, power)
    at_buses = jnp.zeros_like(x.angle).at[wiring.regulated].set(x.reactive * grid.base_mva)

    def by_row(values: Array) -> Array:
        return jnp.where(problem.bus_of_row[:, None] >= 0, values[problem.bus_of_row], 0)

    return Optimum(
        power_mw=power[:units],
        objectives=objectives(fleet, power.T[:, None]).T + on_chords.sum(1),
        converged=converged,
        price=by_row(prices / (scale * grid.base_mva * problem.hours)),
        q_mvar=source_reactive(jnp, grid, power, at_buses)[:units],
        bus_voltage_pu=by_row(jnp.exp(x.log_voltage)),
        bus_angle_rad=by_row(x.angle + problem.reference_angle),
    )


def _relaxed_fleet(problem: ScoredNetwork) -> Fleet:
    """With the DC lines and exact plants, without valve points, and with convex points.

    The units' figures are those of `problem.fleet`, which is what a user changes or differentiates.
    """
    own, curves = problem.fleet.convex().curves, problem.searched_fleet.convex().curves
    if problem.fleet_with_lines is not None:
        curves = curves._replace(
            **{
                name: whole.at[tuple(map(slice, part.shape))].set(part)
                for name, part, whole in zip(own._fields, own, curves, strict=True)
                if part is not None and whole is not None
            }
        )
    return problem.searched_fleet._replace(
        curves=curves._replace(d=None, e=None), plants=problem.fleet.plants, table=None, hull=None
    )


def _output_limits(fleet: Fleet) -> tuple[Array, Array]:
    """[units, 1]. A plant is never scheduled above its rating."""
    ceiling = fleet.curves.p_max
    for group in fleet.plants:
        own = ceiling[group.units]
        ceiling = ceiling.at[group.units].set(jnp.where(group.rating[0] < own, group.rating[0], own))
    return jnp.where(ceiling < fleet.curves.p_min, ceiling, fleet.curves.p_min)[:, None], ceiling[:, None]
