"""A network's problem as a model for the interior point. Every figure is read from the problem's own leaves."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import add_rows, column_sums
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.network.equations import source_reactive, tolerance
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.problems.network import NetworkProblem
from jaxdispatch.problems.network_controls import POWER_SENSITIVITY, VOLTAGE_SENSITIVITY
from jaxdispatch.schema.reactive import OUTWARD
from jaxdispatch.solvers.interior_point.model import USUAL_SLOPE, stacked
from jaxdispatch.solvers.interior_point.queue import solved
from jaxdispatch.solvers.interior_point.sensitivity import with_derivatives
from jaxdispatch.solvers.optimum.flow_model import OptimalFlow
from jaxdispatch.solvers.optimum.horizon_model import Horizon, Links
from jaxdispatch.solvers.optimum.horizon_optimum import Waste, links_of, without_turns
from jaxdispatch.solvers.optimum.reactive_rows import ReactiveRows
from jaxdispatch.solvers.optimum.unit_costs import UnitCosts, unit_costs, usual_slope

_LOWEST_VOLTAGE, _HIGHEST_VOLTAGE = 0.1, 2.0  # per unit: they stand in for absent limits
_WASTE = Waste(price=0.0, overflow=1e-8, headroom=1e-5)
_ACCURACY = 1e-9  # a power flow's slack takes up the mismatches of all buses, and must be right to 1e-7
_HIGHEST_RATING, _FULL_TURN = 1e6, 2 * np.pi


class Lanes(NamedTuple):
    """What differs between the optima of one problem. A lane is one period of one schedule.

    Each shape is followed by the lanes, or by one for all.
    """

    demand: Array  # [2 * buses]: MW, and then MVAr
    weights: Array  # [objectives]
    floor: Numbers  # [units]: MW
    ceiling: Numbers
    slopes: Array  # [objectives, units]: of the lines that stand in for what is concave
    running: Array | None = None  # [units]: a unit that is off gives no reactive power


class Formulation(NamedTuple):
    model: OptimalFlow
    scale: Array  # [lanes]: the model's objective over the weighted sum, which is the same for a schedule's periods
    links: Links | None
    lanes: PeriodLanes

    def optimum(self, is_strict: bool = False) -> tuple[Array, Array, Array]:
        """The variables and the prices of each lane, with derivatives; and whether each schedule has converged.

        If it `is_strict`, a schedule has not converged whose storage units' directions had to be guessed, at a cost.
        """
        if self.links is None:
            outcome = with_derivatives(self.model, solved(lax.stop_gradient(self.model)))
            return outcome.point.x, outcome.point.prices, outcome.converged.reshape(self.lanes).all(0)
        horizon, outcome, is_optimal = without_turns(
            Horizon.of(self.model, self.links, self.lanes), self.lanes.schedules
        )
        point = with_derivatives(horizon, outcome).point
        return (
            horizon.split(point.x)[0],
            horizon.split_prices(point.prices)[0],
            is_optimal if is_strict else outcome.converged,
        )


def formulated(
    problem: NetworkProblem, fleet: Fleet, lanes: Lanes, clearance: ArrayLike, added_slope: ArrayLike = 0.0
) -> Formulation:
    """What a power flow decides stays clear of its limits by as much as a mismatch of `clearance` can move it.

    `added_slope` is that of any terms that the caller will add to the weighted sum, per unit.
    """
    grid, wiring, base = problem.searched_grid, problem.wiring, problem.searched_grid.base_mva
    margins = POWER_SENSITIVITY * clearance, VOLTAGE_SENSITIVITY * clearance
    running = None if lanes.running is None else jnp.pad(lanes.running, ((0, wiring.lines), (0, 0)), constant_values=1)
    outputs = jnp.stack(jnp.broadcast_arrays(lanes.floor, lanes.ceiling)) / base
    limits = _variable_limits(problem, outputs, running, *margins)
    load = (lanes.demand / base - grid.fixed_injection[:, None]).reshape(2, wiring.buses, -1)
    if running is not None:
        missing = jnp.where(regulators(problem)[:, None] | running, 0, grid.feeds.q_offset[:, None] / base)
        load = load + jnp.zeros((2, wiring.buses, running.shape[1])).at[1, wiring.source_bus].add(missing)
    gives = jnp.ones(wiring.units)
    if grid.lines:
        gives = jnp.concatenate([gives[: -wiring.lines], -gives[-wiring.lines :], grid.lines.gain])
        load = load.at[0, wiring.line_ends[1]].add(grid.lines.loss_mw[:, None] / base)
    tied = jnp.zeros_like(gives) if grid.feeds.q_per_mw is None else grid.feeds.q_per_mw
    lanes_in_all = max(part.shape[-1] for part in lanes if part is not None)
    voltage, power, reactive = _start(problem, limits, jnp.broadcast_to(column_sums(load[0]), lanes_in_all))
    periods = problem.lanes_of(power)
    slope = usual_slope(fleet, periods.by_period(lanes.weights)[0], periods.by_period(power) * base) * base
    slope = periods.in_each(slope + added_slope)
    scale = lax.stop_gradient(USUAL_SLOPE / jnp.where(slope > 0, slope, 1))
    costs = unit_costs(fleet, periods.period, lanes.weights * scale, lanes.slopes)
    reactive_rows = None
    if grid.feeds.sharing:
        weight, is_on = lanes.weights[0] * scale * problem.hours, True if running is None else running
        reactive_rows, costs = _with_reactive_terms(problem, costs, weight, is_on, margins[0])
    model = OptimalFlow(
        wiring=wiring,
        direct=grid.ends.direct.reshape(2, 2, -1, 1),
        mutual=grid.ends.mutual.reshape(2, 2, -1, 1),
        shunt=problem.shunt[..., None],
        load=load,
        feed=jnp.stack([gives, tied])[..., None],
        low=limits[0],
        high=limits[1],
        per_rating=_per_rating(problem, margins[0]),
        turn_limits=_turn_limits(problem, margins[1]),
        costs=costs,
        reactive_rows=reactive_rows,
        base_mw=base[None],
        tolerance=tolerance(jnp, grid._replace(accuracy=np.array(_ACCURACY)))[None],
        start=stacked([problem.winding_turns[:, None], voltage, power, reactive]),
    )
    model = replace(model, start=lax.stop_gradient(model.above_lines(model.start)))
    return Formulation(model, scale, _links(problem, margins[0]), periods)


def _with_reactive_terms(
    problem: NetworkProblem, costs: UnitCosts, weight: Array, running: Array | bool, margin: ArrayLike
) -> tuple[ReactiveRows, UnitCosts]:
    """A source that does not regulate has its variable held at 0, and its terms fall on its output."""
    feeds, base, units = problem.searched_grid.feeds, problem.searched_grid.base_mva, problem.wiring.units
    assert feeds.sharing is not None
    terms, is_free = jax.tree.map(lambda part: part[..., None], (feeds.sharing.terms, feeds.sharing.regulates))
    fixed = jnp.where(is_free, 0, feeds.q_offset[:, None])
    tied = 0 * fixed if feeds.q_per_mw is None else feeds.q_per_mw[:, None]
    outward = OUTWARD.repeat([terms.floor.shape[1], terms.ceiling.shape[1]])[:, None, None]
    slope, level = jnp.concatenate([terms.floor, terms.ceiling], 1)
    cost_slope, cost_level = terms.cost_lines * is_free
    rows = ReactiveRows(
        outward=jnp.asarray(outward),
        slope=outward * (tied - slope),
        level=jnp.where(running, outward * (fixed - level) / base + margin * is_free, -1),
        cost_slope=weight * base * cost_slope,
        cost_level=weight * (cost_level - cost_level.max(0)),
        square=weight * base**2 * terms.square,
    )
    linear, square = (weight * term[:units] for term in (tied * terms.cost_lines[0, 0], tied**2 * terms.square))
    return rows, costs._replace(linear=costs.linear + linear, square=costs.square + square)


def reactive_powers(problem: NetworkProblem, power_mw: Array, variables: Array, running: Array | bool = True) -> Array:
    """MVAr [sources, lanes], for the model's variables of reactive power."""
    wiring, grid = problem.wiring, problem.searched_grid
    of_buses = add_rows(jnp.zeros((wiring.buses, variables.shape[1])), wiring.reactive_bus, variables * grid.base_mva)
    return source_reactive(jnp, grid, power_mw, of_buses, running)


def _links(problem: NetworkProblem, power_margin: ArrayLike) -> Links | None:
    """The slack's ramps have a margin for the flows of both periods."""
    limits, linked, grid = problem.limits, problem.wiring.linked, problem.searched_grid
    if limits is None or not len(linked):
        return None
    rounding = tolerance(jnp, grid._replace(accuracy=np.array(0.0))) * problem.periods**0.5
    links = links_of(limits, linked, grid.base_mva[None], jnp.maximum(_ACCURACY, rounding)[None], _WASTE)
    margin = 2 * power_margin * grid.feeds.slack[linked, None, None]
    return links._replace(ramps=Ramps(*(ramp - jnp.minimum(margin, ramp / 3) for ramp in links.ramps)))


def _inside(limits: Array, margin: ArrayLike) -> Array:
    """Limits [2, ...] brought closer together."""
    margin = lax.stop_gradient(jnp.clip((limits[1] - limits[0]) / 3, 0, margin))
    return jnp.stack([limits[0] + margin, limits[1] - margin])


def regulators(problem: NetworkProblem) -> Array:
    """A mask over the sources."""
    security = problem.security
    return jnp.asarray((problem.searched_grid.feeds.q_share > 0) | (security.low == security.high)[security.reactive])


def reactive_limits(problem: NetworkProblem, running: Array | None) -> Array:
    """Per unit, [2, sources, lanes]; 0 for a source that does not regulate, or is not `running`."""
    security, grid = problem.security, problem.searched_grid
    stated = jnp.stack([security.low, security.high])[:, security.reactive]
    most = grid.feeds.most_mvar / grid.base_mva
    limits = (jnp.clip(stated, -most, most) * regulators(problem))[..., None]
    return limits if running is None else limits * running


def _variable_limits(
    problem: NetworkProblem, power: Array, running: Array | None, power_margin: ArrayLike, voltage_margin: ArrayLike
) -> Array:
    """[2, variables, lanes], from the log-voltages to the reactive powers."""
    wiring, controls, security, feeds = problem.wiring, problem.controls, problem.security, problem.searched_grid.feeds
    watched = jnp.stack([security.low, security.high])
    voltage = (
        jnp.zeros((2, wiring.buses)).at[:, security.buses].set(_inside(watched[:, security.voltages], voltage_margin))
    )
    setpoints = jnp.stack([controls.low, controls.high])[:, -len(wiring.regulated) :]
    voltage = voltage.at[:, wiring.regulated].set(setpoints)
    reactive = reactive_limits(problem, running).swapaxes(0, 1)
    if not wiring.shares_by_source:
        reactive = add_rows(jnp.zeros((wiring.buses, *reactive.shape[1:])), wiring.source_bus, reactive)[
            wiring.regulated
        ]
    return stacked(
        [
            jnp.log(jnp.clip(voltage, _LOWEST_VOLTAGE, jnp.maximum(_HIGHEST_VOLTAGE, voltage[0])))[..., None],
            _inside(power, power_margin * feeds.slack[: wiring.units, None]),
            _inside(reactive.swapaxes(0, 1), power_margin),
        ]
    )


def _per_rating(problem: NetworkProblem, margin: ArrayLike) -> Array | None:
    security, branches = problem.security, problem.wiring.branch_ends.shape[1]
    if not len(security.ends):
        return None
    rating = security.high[security.ratings]
    per_rating = jnp.where(rating < _HIGHEST_RATING, (rating - jnp.minimum(margin, rating / 3)) ** -2, 0)
    return jnp.zeros(2 * branches).at[security.ends].set(per_rating).reshape(2, branches, 1)


def _turn_limits(problem: NetworkProblem, margin: ArrayLike) -> Array | None:
    security, branches = problem.security, problem.wiring.branch_ends.shape[1]
    if not len(security.branches):
        return None
    limits = jnp.clip(jnp.stack([security.low, security.high])[:, security.turns], -_FULL_TURN, _FULL_TURN)
    unlimited = jnp.tile(jnp.array([[-_FULL_TURN], [_FULL_TURN]]), branches)
    return unlimited.at[:, security.branches].set(_inside(limits, margin))[..., None]


def _start(problem: NetworkProblem, limits: Array, load: Array) -> tuple[Array, Array, Array]:
    """Voltages near 1, reactive powers in the middle, and all units at one share of their ranges."""
    wiring = problem.wiring
    voltage, power, reactive = jnp.split(limits, [wiring.buses, wiring.buses + wiring.units], 1)

    def near_zero(limits: Array, clear: Array) -> Array:
        return jnp.clip(0, limits[0] + clear, limits[1] - clear)

    # A range far beyond the load, as a backstop's or an unlimited line's is, counts only near zero.
    reach = jnp.abs(load) + 1
    low, high = jnp.clip(-reach, power[0], power[1] - jnp.minimum(power[1] - power[0], reach)), power[1]
    room = jnp.minimum(high - low, 2 * reach)
    generates = (np.arange(wiring.units) < wiring.units - wiring.lines)[:, None]
    share = (load - column_sums(low * generates)) / jnp.maximum(column_sums(room * generates), 1e-9)
    share = jnp.where(generates, jnp.clip(share, 0.1, 0.9), 0.5)
    return (
        near_zero(voltage, 0.2 * (voltage[1] - voltage[0])),
        low + share * room,
        near_zero(reactive, jnp.minimum((reactive[1] - reactive[0]) / 2, 10)),
    )
