"""The default solver's moves on a network. Each is an optimal power flow, for one weighted sum for each member.

A unit stays between its nearest valve points and zones, and what is concave in its cost becomes a tangent, which lies
above it. A user's own terms are linearised. The variables then have move limits, halved when a step turns back.
A lane is one period of one member.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.arrays import cast
from jaxdispatch.models.network.equations import Flow, flow_at, tolerance, wanted_injections
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.operators import draws
from jaxdispatch.problems.local_search import Episodes
from jaxdispatch.problems.network import NetworkProblem, wrapped
from jaxdispatch.problems.network_controls import CLEARANCE
from jaxdispatch.solvers.interior_point.dense_terms import WithDenseTerms
from jaxdispatch.solvers.interior_point.queue import solved
from jaxdispatch.solvers.optimum.flow_formulation import Lanes, formulated
from jaxdispatch.solvers.optimum.flow_model import OptimalFlow
from jaxdispatch.solvers.optimum.horizon_model import Horizon
from jaxdispatch.solvers.optimum.unit_costs import tangent_slopes

_MOST_ROWS = 32  # of a user's constraints, a move heeds this many: those with the highest values
_NUDGE = 1e-5  # of a unit's range
_FIRST_LIMITS = (0.003, 1.0)  # of a variable's range: each worker draws its own
_SETTLING, _SETTLING_SHARE = 2, 1 / 8  # a step along a curved limit ends outside it, so the last ones are short
_AIM_INSIDE = 1e-7
_CLEARANCES = 1.2  # of the tolerance of the search's own flow, which in float32 is coarse


class _Walk(NamedTuple):
    """Each has the lanes last."""

    real: Array
    x: Array  # the interior point's variables
    step: Array  # the last one of those with limits
    limit: Array


def moved(problem: NetworkProblem, episodes: Episodes, real: Array) -> Array:
    """The episodes' moves from genes [genes, batch].

    First, the heat is the chance that one unit's output is drawn anew, at one share of its range in every period.
    """
    batch, lanes = real.shape[1:], PeriodLanes(problem.periods, real.shape[1])
    real, low, high = (lanes.of_flat(genes) for genes in (real, *(end[:, None] for end in problem.bounds)))
    kick_key, gene_key, place_key, limit_key = draws.split(episodes.keys_at(jnp.int32(0)), 4)
    kicked = jnp.arange(len(real))[:, None] == draws.below(gene_key, batch, max(len(problem.controls.units), 1))
    kicked = lanes.in_each(kicked & draws.chance(kick_key, batch, episodes.heat[:, 0]))
    anew = low + (high - low) * lanes.in_each(draws.uniform(place_key, batch, real.dtype))
    real = problem.outside_zones(jnp.where(kicked, anew, real))
    flow, real = problem.repaired_flow(real, jnp.broadcast_to(problem.demand_scale, batch))
    shortest, longest = _FIRST_LIMITS
    limit = lanes.in_each(longest * (shortest / longest) ** draws.uniform(limit_key, batch, real.dtype))
    keys = episodes.keys_at(jnp.arange(1, episodes.moves + 1))
    clearance = jnp.maximum(CLEARANCE, _CLEARANCES * tolerance(jnp, problem.searched_grid))
    with jax.enable_x64(True):  # whatever the search's precision
        arguments = cast((problem, clearance, lanes.in_each(episodes.weights.T), real, flow, limit, keys), jnp.float64)
        return lanes.flat(_walked(*arguments)).astype(real.dtype)


def _walked(
    problem: NetworkProblem, clearance: Array, weights: Array, real: Array, flow: Flow, limit: Array, keys: Array
) -> Array:
    wiring, base, moves = problem.wiring, problem.searched_grid.base_mva, len(keys)
    angle = wrapped(flow.bus_angle_rad - flow.bus_angle_rad[wiring.reference])
    x = jnp.concatenate([angle, jnp.log(flow.bus_voltage_pu), flow.power_mw / base])

    def one_move(walk: _Walk, turn: tuple[Array, Array]) -> tuple[_Walk, None]:
        keys, is_settling = turn
        limit = walk.limit * jnp.where(is_settling, _SETTLING_SHARE, 1)
        return _move(problem, clearance, weights, walk._replace(limit=limit), keys), None

    step = jnp.zeros_like(x[wiring.buses :])
    is_settling = jnp.arange(moves) >= moves - min(_SETTLING, moves // 2)
    return lax.scan(one_move, _Walk(real, x, step, limit + step), (keys, is_settling))[0].real


def _move(problem: NetworkProblem, clearance: Array, weights: Array, walk: _Walk, keys: Array) -> _Walk:
    """With one smooth cost, each solve begins at random: only the network can have another valley."""
    fleet, base, buses = problem.searched_fleet, problem.searched_grid.base_mva, problem.wiring.buses
    weights, extra_weights = jnp.split(weights, [fleet.n_objectives])
    periods, (floor, ceiling, inside) = problem.lanes_of(walk.x), _valleys(problem, walk.x[2 * buses :] * base, keys)
    demand = periods.of_flat(problem.demand_by_member(problem.demand_scale))
    lanes = Lanes(demand, weights, floor, ceiling, tangent_slopes(fleet, periods.period, inside))
    if problem.extras:
        x, converged = _with_extras(problem, clearance, lanes, periods.by_period(extra_weights)[0], walk)
    else:
        formulation = formulated(problem, fleet, lanes, clearance)
        if problem.n_objectives == 1 and fleet.curves.d is None and problem.ranges is None:
            shifts = 2 * draws.uniform(keys, (len(formulation.model.low), len(keys)), walk.x.dtype) - 1
            formulation = formulation._replace(model=formulation.model.scattered(periods.in_each(shifts)))
        x, _, converged = formulation.optimum()
    converged = periods.in_each(converged)
    x = jnp.where(converged, x[: len(walk.x)], walk.x)
    step = (x - walk.x)[buses:]
    turned_back = step * walk.step < -0.1 * walk.step**2
    limit = jnp.where(converged, jnp.where(turned_back, walk.limit / 2, walk.limit), 1)
    real = problem.genes_of(x[2 * buses :] * base, jnp.exp(x[buses : 2 * buses]))
    return _Walk(jnp.where(converged, real, walk.real), x, step, limit)


def _valleys(problem: NetworkProblem, power: Array, keys: Array) -> tuple[Array, Array, Array]:
    """Each unit's room between valve points and zones, and an output inside it: all [units, lanes].

    A unit that sits on a valve point tries a random side.
    """
    lanes = problem.lanes_of(power)
    curves = problem.searched_fleet.curves_at(np.s_[:, None], lanes.period)
    floor, ceiling = problem.allowed_range(power)
    nudge, spacing = jnp.minimum(_NUDGE * (curves.p_max - curves.p_min), (ceiling - floor) / 2), curves.valve_spacing()
    rises = lanes.of_flat(draws.chance(keys, (lanes.periods * len(power), lanes.schedules), 0.5))
    inside = jnp.clip(power + jnp.where(rises, nudge, -nudge), floor + nudge, ceiling - nudge)
    valve_point = curves.p_min + spacing * jnp.floor((inside - curves.p_min) / spacing)
    return jnp.maximum(floor, jnp.minimum(valve_point, inside)), jnp.minimum(ceiling, valve_point + spacing), inside


def _with_extras(
    problem: NetworkProblem, clearance: Array, lanes: Lanes, weights: Array, walk: _Walk
) -> tuple[Array, Array]:
    """The variables of each lane, and whether each member has converged. A user's terms may link all the periods."""
    if problem.periods > 1 and not len(problem.wiring.linked):  # a horizon needs a link, if only one that never binds
        problem = replace(problem, wiring=replace(problem.wiring, linked=np.array([0])))
    assert problem.extras
    fleet, periods = problem.searched_fleet, problem.lanes_of(walk.x)
    plain, here = formulated(problem, fleet, lanes, clearance).model, walk.x.reshape(-1, periods.schedules)
    extras = problem.extras.differentiable(_schedules_at(problem, plain, walk.x))

    def terms(x: Array) -> tuple[Array, Array]:
        values = extras.values(_schedules_at(problem, plain, x.reshape(walk.x.shape)))
        return (values.objectives.T * weights).sum(0), values.limits.T

    (added, limits), backward = jax.vjp(terms, here)
    highest, places = (part.T for part in lax.top_k(jnp.nan_to_num(limits.T), min(len(limits), _MOST_ROWS)))
    chosen = (places[:, None] == jnp.arange(len(limits))[:, None]).astype(limits.dtype)
    (slope,) = backward((jnp.ones_like(added), jnp.zeros_like(limits)))
    (rows,) = jax.vmap(lambda one: backward((jnp.zeros_like(added), one)))(chosen)
    slope, rows = (jnp.nan_to_num(part, posinf=0, neginf=0) for part in (slope, rows))
    steepness = jnp.linalg.norm(rows, axis=1)
    rows /= jnp.where(steepness > 0, steepness, 1)[:, None]
    levels = jnp.where(steepness > 0, jnp.clip(highest / steepness, -1e3, 1e3) + _AIM_INSIDE, -1) - (rows * here).sum(1)
    model, scale, links, _ = formulated(problem, fleet, lanes, clearance, added_slope=jnp.abs(slope).max(0))
    sparse = _narrowed(model, walk) if links is None else Horizon.of(_narrowed(model, walk), links, periods)
    others, slope = ((0, len(sparse.start) - len(here)), (0, 0)), slope * periods.by_period(scale)[0]
    outcome = solved(WithDenseTerms(sparse, jnp.pad(slope, others), jnp.pad(rows, ((0, 0), *others)), levels))
    return outcome.point.x[: len(here)].reshape(walk.x.shape), outcome.converged


def _narrowed(model: OptimalFlow, walk: _Walk) -> OptimalFlow:
    """To the move limits of the voltages and outputs."""
    buses, count = model.wiring.buses, len(walk.limit)
    low, high, start = (
        jnp.broadcast_to(part, (len(part), walk.x.shape[1])) for part in (model.low, model.high, model.start)
    )
    centre, reach = jnp.clip(walk.x[buses:], low[:count], high[:count]), walk.limit * (high - low)[:count]
    floor, ceiling = jnp.maximum(low[:count], centre - reach), jnp.minimum(high[:count], centre + reach)
    start = start.at[: buses + count].set(jnp.concatenate([walk.x[:buses], (floor + ceiling) / 2]))
    return replace(
        model, low=low.at[:count].set(floor), high=high.at[:count].set(ceiling), start=model.above_lines(start)
    )


def _schedules_at(problem: NetworkProblem, model: OptimalFlow, x: Array) -> dict[str, Array]:
    """At any angles, voltages and outputs.

    The slack's output and the losses are read from the outputs. So they are linear, and the model has their curves.
    """
    grid, buses = problem.searched_grid, problem.wiring.buses
    angle, log_voltage, power = jnp.split(x, [buses, 2 * buses])
    power_mw, polar = power * grid.base_mva, jnp.stack([jnp.exp(log_voltage), jnp.cos(angle), jnp.sin(angle)])
    demand = problem.lanes_of(x).of_flat(problem.demand_by_member(problem.demand_scale))
    wanted = wanted_injections(jnp, grid, power_mw, demand / grid.base_mva)
    flow = flow_at(jnp, grid, power_mw, wanted, polar, jnp.ones(x.shape[1], bool))
    given = model.feed[0] * power[problem.wiring.source_unit]
    lost = given.sum(0) - (model.load[0] + model.shunt[0] * polar[0] ** 2).sum(0)
    flow = flow._replace(power_mw=power_mw, loss_mw=lost * grid.base_mva)
    return problem.schedules(flow, problem.genes_of(power_mw, polar[0]))
