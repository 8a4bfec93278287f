"""The optimum of a dispatch, with or without a network, as a kernel."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdispatch.arrays import cast, clip
from jaxdispatch.errors import InputError, InputWarning
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.problems.dispatch import DispatchProblem
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.problems.network import NetworkProblem
from jaxdispatch.solvers.interior_point.model import flat
from jaxdispatch.solvers.optimum.dispatch_optimum import dispatch_optimum
from jaxdispatch.solvers.optimum.flow_optimum import flow_optimum
from jaxdispatch.solvers.optimum.unit_costs import hull_objectives


class Optimum(NamedTuple):
    """Where `converged` is false, the other fields are NaN. A bus that is out of service has zeros."""

    power_mw: Array  # [..., period, unit]
    objectives: Array  # [..., objective]
    converged: Array  # [...]
    price: Array  # as the demand: the rise of the weighted sum for one more MWh
    q_mvar: Array | None = None  # on a network: [..., period, unit]
    bus_voltage_pu: Array | None = None  # [..., period, bus]
    bus_angle_rad: Array | None = None  # [..., period, bus]


def optimal_dispatch(
    problem: FleetProblem,
    demand_mw: ArrayLike,
    weights: ArrayLike | Sequence[float] = (1, 0),
    demand_mvar: ArrayLike | None = None,
) -> Optimum:
    """The dispatch with the lowest `weights . (cost, emission)`, by an interior point. It needs float64.

    `demand_mw` is [..., period]. On a network it is [..., period, bus], by the rows of the bus table; so is
    `demand_mvar`, without which each load keeps its power factor. `weights` is [..., 2], and the leading axes
    broadcast. Valve points and zones are left out, and other costs lie on their convex hulls, in `objectives` too.
    The answer has `power_mw` [..., period, unit], `objectives` [..., objective], `converged` [...] and `price`, shaped
    as the demand. On a network it also has `q_mvar` [..., period, unit], and `bus_voltage_pu` and `bus_angle_rad`
    [..., period, bus]. A price is the rise of the weighted sum for one more MWh at the same reactive load.
    Where several prices are valid, as when the demand ends just at a unit's limit, it is any of them.
    A scenario that does not converge has NaN and no gradient. Nor does one converge in which a storage unit would gain
    by charging and discharging at once, since its best directions are an integer choice, which `solve` makes.
    """
    if not isinstance(problem, DispatchProblem | NetworkProblem):
        raise InputError(
            "optimal_dispatch takes what make_problem gives for a case in which all units run, with no commitment"
        )
    if not jax.config.values["jax_enable_x64"] or problem.fleet.curves.p_max.dtype != np.float64:
        raise InputError(
            'optimal_dispatch needs float64: call jax.config.update("jax_enable_x64", True) before make_problem, '
            "and give that no other dtype"
        )
    if isinstance(problem, NetworkProblem):
        shape = [problem.periods, len(problem.bus_of_row)]
        words = f"{shape[0]} period{'s' * (shape[0] > 1)}, {shape[1]} buses"
    elif demand_mvar is None:
        shape, words = [len(problem.limits.low)], f"{len(problem.limits.low)} periods"
    else:
        raise InputError("demand_mvar is for a case with a network")
    demand_mw, weights = jnp.asarray(demand_mw, float), jnp.asarray(weights, float)
    demand_mvar = None if demand_mvar is None else jnp.asarray(demand_mvar, float)
    for name, given in (("demand_mw", demand_mw), ("demand_mvar", demand_mvar)):
        if given is not None and list(given.shape[-len(shape) :]) != shape:
            raise InputError(f"{name} is [..., {words}], but this has the shape {given.shape}")
    if weights.shape[-1:] != (2,):
        raise InputError(f"weights is [..., 2], for cost and emission, but this has the shape {weights.shape}")
    batches = [
        weights.shape[:-1],
        *(load.shape[: -len(shape)] for load in (demand_mw, demand_mvar) if load is not None),
    ]
    try:
        is_empty = 0 in jnp.broadcast_shapes(*batches)
    except ValueError:
        raise InputError(f"the leading axes of the weights and the demand do not broadcast: {batches}") from None
    if is_empty:
        raise InputError("the batch is empty: give at least one demand and one pair of weights")
    if not isinstance(weights, jax.core.Tracer):
        _check_weights(np.asarray(weights), problem.fleet)
    return _compiled(problem, demand_mw, weights, demand_mvar)


def _check_weights(weights: np.ndarray, fleet: Fleet) -> None:
    if not (weights >= 0).all():
        raise InputError(f"weights must be 0 or more, not {weights.min():g}")
    if fleet.n_objectives == 1 and weights[..., 1].any():
        warnings.warn("the case has no emission data, so that weight counts for nothing", InputWarning, stacklevel=3)


def optima(
    problem: DispatchProblem | NetworkProblem, demand_mw: Array, weights: Array, demand_mvar: Array | None
) -> Optimum:
    """`optimal_dispatch` for arguments that are checked."""
    problem, axes = cast(problem, float), 2 if isinstance(problem, NetworkProblem) else 1
    loads = [load for load in (demand_mw, demand_mvar) if load is not None]
    batch = jnp.broadcast_shapes(weights.shape[:-1], *(load.shape[:-axes] for load in loads))

    def batch_last(given: Array, shape: tuple[int, ...]) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(given, (*batch, *shape)).reshape(-1, *shape), 0, -1)

    weights, loads = batch_last(weights, weights.shape[-1:]), [batch_last(load, load.shape[-axes:]) for load in loads]
    # A lane with unsound figures is solved for harmless ones, so that its gradient is zero and not NaN.
    if isinstance(problem, NetworkProblem):
        loads = [jnp.where(problem.bus_of_row[:, None] >= 0, load, 0) for load in loads]
    is_sound = jnp.isfinite(jnp.concatenate([weights, *map(flat, loads)])).all(0) & (weights >= 0).all(0)
    weights = jnp.where(is_sound, weights, 1)[: problem.fleet.n_objectives]
    mw, *mvar = (jnp.where(is_sound, load, 0) for load in loads)
    if isinstance(problem, NetworkProblem):
        found = flow_optimum(problem, mw, mvar[0] if mvar else None, weights)
    else:
        found = _without_network(problem, mw, weights)
    converged = found.pop("converged") & is_sound

    def batch_first(values: Array) -> Array:
        return jnp.moveaxis(jnp.where(converged, values, jnp.nan), -1, 0).reshape(*batch, *values.shape[:-1])

    return Optimum(converged=converged.reshape(batch), **{name: batch_first(found[name]) for name in found})


def _without_network(problem: DispatchProblem, demand: Array, weights: Array) -> dict[str, Array]:
    fleet, limits = problem.fleet._replace(table=None), problem.limits
    power, price, _, _, converged = dispatch_optimum(fleet, limits, demand, weights)
    inside = clip(power, limits.low[..., None], limits.high[..., None])
    power += lax.stop_gradient(inside - power)  # which undoes rounding
    objectives = hull_objectives(fleet, limits.low, limits.high, power)
    return {"power_mw": power, "objectives": objectives, "converged": converged, "price": price / problem.hours}


_compiled = jax.jit(optima)
