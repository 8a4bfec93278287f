"""A fleet's weighted sum of cost and emission in the convex form that an interior point needs.

It is a smooth part and convex kinks. Whatever is concave becomes a line: its chord for the convex hull, or its tangent
for a step down the true cost. A lane is one period, whose number is in `period` [lanes].
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import add_rows, column_sums, lookup, take_rows
from jaxdispatch.models.fleet import Curves, Fleet, objectives
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.models.plants import CostTable, Group
from jaxdispatch.models.renewables import Hydro, Solar, Wind, shortfall
from jaxdispatch.solvers.interior_point.model import stacked

_POWERS = np.array([[1], [2], [3]], np.int32)  # of a cubic, that its slope has


class _ExactPlants(NamedTuple):
    """Plants of one kind, [plants, lanes], which pay `price` for each MW that is expected to be short."""

    units: Numbers
    price: Array
    resources: tuple[Wind | None, Solar | None, Hydro | None]

    def slope(self, power: Array) -> Array:
        wind, solar, hydro = self.resources
        expected = partial(shortfall, jnp, wind=wind, solar=solar, hydro=hydro)
        return self.price * jax.jvp(expected, (power,), (jnp.ones_like(power),))[1]


class AllPeriods(NamedTuple):
    """A large table, which has a lane for each schedule and not for each of its periods."""

    table: Numbers


class _TabledPlants(NamedTuple):
    """The same from a search's table, which is quicker to compile and to run."""

    units: Numbers
    weight: Array
    cells_per_mw: Numbers
    period: Array  # [1, lanes]
    cubic: AllPeriods  # [periods, plants, cells, 4, schedules]

    def slope(self, power: Array) -> Array:
        _, plants, cells, _, schedules = self.cubic.table.shape
        position = power * self.cells_per_mw
        cell = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
        plant, schedule = np.arange(plants, dtype=np.int32)[:, None], jnp.arange(power.shape[1]) % schedules
        linear, square, cube = (lookup(self.cubic.table, self.period, plant, cell, k, schedule) for k in _POWERS)
        within = position - cell
        return self.weight * self.cells_per_mw * (linear + within * (2 * square + within * 3 * cube))


class UnitCosts(NamedTuple):
    """Of outputs in MW, but for a constant. Each figure is [units, lanes], where one lane stands for all."""

    linear: Array
    square: Array
    cubic: Array | None
    exponential: tuple[Array, Array] | None  # its factor and its rate
    plants: tuple[_ExactPlants | _TabledPlants, ...]
    lines: tuple[Array, Array] | None  # slopes and levels, [lines, units, lanes]; the highest line is paid

    def derivatives(self, power: Array) -> tuple[Array, Array]:
        """The slope and the curvature of the smooth part."""
        return jax.jvp(self._smooth_slope, (power,), (jnp.ones_like(power),))

    def kinked(self, power: Array) -> Array:
        """The highest line of each unit, or no rows if there are no lines."""
        return power[:0] if self.lines is None else (self.lines[0] * power + self.lines[1]).max(0)

    def _smooth_slope(self, power: Array) -> Array:
        slope = self.linear + 2 * self.square * power
        if self.cubic is not None:
            slope += 3 * self.cubic * power**2
        if self.exponential is not None:
            factor, rate = self.exponential
            slope += factor * rate * jnp.exp(rate * power)
        for group in self.plants:
            slope = add_rows(slope, group.units[:, 0], group.slope(take_rows(power, group.units[:, 0])))
        return slope


class EliminatedLines(NamedTuple):
    """What is left in Newton's system of a variable that lies above a unit's lines."""

    stiffness: Array
    mean_slope: Array
    bend: Array  # which it adds to the output's

    @classmethod
    def of(cls, stiffness: Array, slopes: Array) -> "EliminatedLines":
        """Both have the lines first."""
        total = stiffness.sum(0)
        mean_slope = (stiffness * slopes).sum(0) / total
        return cls(total, mean_slope, (stiffness * (slopes - mean_slope) ** 2).sum(0))

    def step(self, force: Array, power_step: Array) -> Array:
        return self.mean_slope * power_step - force / self.stiffness


class _Kinks(NamedTuple):
    """Each is [kinks, units, lanes]."""

    knots: Array  # MW
    rises: list[Array]  # of the slope, for each objective


def _in_lanes(figure: Numbers, period: Array) -> Array:
    """A plant's figure [periods, ...] as [..., lanes]."""
    return jnp.moveaxis(jnp.asarray(figure)[period] if len(figure) > 1 else jnp.asarray(figure), 0, -1)


def _kinks_of(fleet: Fleet, period: Array) -> _Kinks | None:
    """Those of points, of a hybrid plant's two prices, and of a histogram."""
    curves = fleet.curves
    parts: list[list[Array]] = []  # knots and the two rises, each [units, kinks, lanes]
    if curves.knots is not None:
        rises = [jnp.zeros_like(curves.knots) if own is None else own for own in (curves.kinks, curves.emission_kinks)]
        parts.append([table[..., None] for table in (curves.knots, *rises)])
    for group in fleet.plants:
        found = []
        if group.hydro:
            found.append((_in_lanes(group.hydro_mean, period)[:, None], -group.hydro_premium[:, None, None]))
        if group.histogram:
            centres, frequencies = (_in_lanes(figure, period) for figure in group.histogram)
            found.append((centres, (group.reserve + group.penalty)[:, None, None] * frequencies))
        for knots, rise in found:
            zeros = jnp.zeros((len(curves.a), *knots.shape[1:]), knots.dtype)
            parts.append([zeros.at[group.units].set(knots), zeros.at[group.units].set(rise), zeros])
    if not parts:
        return None
    knots, *rises = (stacked(columns) for columns in zip(*parts, strict=True))
    if len(parts) > 1:
        order = jnp.argsort(knots, 1)
        knots, *rises = (jnp.take_along_axis(table, order, 1) for table in (knots, *rises))
    return _Kinks(knots.swapaxes(0, 1), [table.swapaxes(0, 1) for table in rises[: fleet.n_objectives]])


def _concave(term: Numbers) -> Array:
    return jnp.where(term < 0, term, 0)


def _convex(term: Numbers) -> Array:
    return jnp.where(term < 0, 0, term)


def _concave_squares(curves: Curves, objectives: int) -> list[Array]:
    """Of each objective: the quadratic term without which it is convex between the unit's limits."""
    least = curves.c if curves.cubic is None else jnp.minimum(*map(curves.half_bend, (curves.p_min, curves.p_max)))
    return list(map(_concave, (least, curves.gamma)[:objectives]))


def concave_parts(fleet: Fleet, period: Array, power: Numbers) -> Array:
    """Of each objective, [objectives, units, lanes]: negative squares and kinks. Valve points are left out."""
    curves = fleet.curves_at(np.s_[:, None], period)
    parts = [square * power**2 for square in _concave_squares(curves, fleet.n_objectives)]
    if kinks := _kinks_of(fleet, period):
        beyond = jnp.maximum(power - kinks.knots, 0)
        parts = [part + (_concave(rise) * beyond).sum(0) for part, rise in zip(parts, kinks.rises, strict=True)]
    return jnp.stack(jnp.broadcast_arrays(*parts))


def chord_slopes(fleet: Fleet, period: Array, floor: Numbers, ceiling: Numbers) -> Array:
    """Of the concave parts."""
    rise = concave_parts(fleet, period, ceiling) - concave_parts(fleet, period, floor)
    return rise / jnp.where(ceiling > floor, ceiling - floor, 1)


def tangent_slopes(fleet: Fleet, period: Array, power: Array) -> Array:
    """Of the concave parts and the valve points. Between two valve points, the tangent lies above them."""

    def parts(power: Array) -> Array:
        return concave_parts(fleet, period, power).at[0].add(fleet.curves_at(np.s_[:, None], period).valve_cost(power))

    return jax.jvp(parts, (power,), (jnp.ones_like(power),))[1]


def unit_costs(fleet: Fleet, period: Array, weights: Array, slopes: Array) -> UnitCosts:
    """For weights [objectives, lanes]. `slopes` [objectives, units, lanes] stand in for the concave parts."""
    curves = fleet.curves_at(np.s_[:, None], period)

    def weighted(*by_objective: Array) -> Array:
        return reduce(jnp.add, (weight * term for weight, term in zip(weights, by_objective, strict=False)))

    direct, plants = jnp.asarray(curves.b), []
    for group in fleet.plants:
        is_tabled = fleet.table is not None and not group.histogram  # a table has the penalty's line in it
        direct = direct.at[group.units].add((group.hydro_premium - (0 if is_tabled else group.penalty))[:, None])
        if not group.histogram:
            plants.append(_smooth_part(group, fleet.table, period, weights[0]))
    count, lines = fleet.n_objectives, None
    if kinks := _kinks_of(fleet, period):
        rises = weighted(*map(_convex, kinks.rises))
        after_each = (jnp.pad(part.cumsum(0), ((1, 0), (0, 0), (0, 0))) for part in (rises, -rises * kinks.knots))
        lines = next(after_each), next(after_each)
    return UnitCosts(
        linear=weighted(*(direct, curves.beta)[:count]) + weighted(*slopes),
        square=weighted(*map(jnp.subtract, (curves.c, curves.gamma), _concave_squares(curves, count))),
        cubic=None if curves.cubic is None else weights[0] * curves.cubic,
        exponential=None if curves.eta is None else (curves.eta * weights[1], curves.delta),
        plants=tuple(plants),
        lines=lines,
    )


def _smooth_part(group: Group, table: CostTable | None, period: Array, weight: Array) -> _ExactPlants | _TabledPlants:
    units = group.units[:, None]
    if table is None:
        resources = jax.tree.map(lambda figure: _in_lanes(figure, period), (group.wind, group.solar, group.hydro))
        return _ExactPlants(units, (group.reserve + group.penalty)[:, None] * weight, resources)
    rows = table.row[group.units]
    cells_per_mw, cubic = _in_lanes(table.figures[:, rows, 0], period), AllPeriods(table.cubic[:, rows, ..., None])
    return _TabledPlants(units, weight, cells_per_mw, period[None] % len(table.cubic), cubic)


def usual_slope(fleet: Fleet, weights: Array, power: Array) -> Array:
    """Of the weighted sum, for a MW: the mean over the outputs `power` [..., units, lanes]."""
    slope, _ = Fleet(fleet.curves).derivatives(weights, np.s_[:, None], jnp.int32(0), power, valves=False)
    return column_sums(jnp.abs(slope * power)) / jnp.maximum(column_sums(jnp.abs(power)), 1e-9)


def hull_objectives(fleet: Fleet, low: Numbers, high: Numbers, power: Array) -> Array:
    """What an optimum weighs, [objectives, schedules], of outputs [periods, units, schedules].

    Valve points are left out, and the concave parts lie on their chords between the limits [periods, units].
    """
    fleet, lanes = fleet.convex(), PeriodLanes(len(power), power.shape[-1])
    smooth = fleet._replace(curves=fleet.curves._replace(d=None, e=None))
    exact = objectives(smooth, jnp.moveaxis(power, -1, 0)) if fleet.table is None else smooth.totals(power)
    period, floor, ceiling, power = lanes.period, lanes.of(low[..., None]), lanes.of(high[..., None]), lanes.of(power)
    chords = concave_parts(fleet, period, floor) + chord_slopes(fleet, period, floor, ceiling) * (power - floor)
    return exact.T - lanes.parted(concave_parts(fleet, period, power) - chords).sum((1, 2))
