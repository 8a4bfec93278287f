"""A fleet's weighted sum of cost and emission in the convex form that an interior point needs.

It is a smooth part and convex kinks. Whatever is concave becomes a line: its chord for the convex hull, or its tangent
for a step down the true cost.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import add_rows, column_sums, take_rows
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.plants import CostTable, Group
from jaxdispatch.models.renewables import Hydro, Solar, Wind, shortfall


class _ExactPlants(NamedTuple):
    """Plants of one kind, [plants, lanes], which pay `price` for each MW that is expected to be short."""

    units: Numbers
    price: Array
    resources: tuple[Wind | None, Solar | None, Hydro | None]

    def slope(self, power: Array) -> Array:
        wind, solar, hydro = self.resources
        expected = partial(shortfall, jnp, wind=wind, solar=solar, hydro=hydro)
        return self.price * jax.jvp(expected, (power,), (jnp.ones_like(power),))[1]


class _TabledPlants(NamedTuple):
    """The same from a search's table, which is quicker to compile and to run."""

    units: Numbers
    weight: Array
    cells_per_mw: Numbers
    cubic: Array  # [4, cells, plants, lanes]

    def slope(self, power: Array) -> Array:
        position = power * self.cells_per_mw
        cell = jnp.clip(position, 0, self.cubic.shape[1] - 1).astype(jnp.int32)
        _, linear, square, cube = jnp.take_along_axis(self.cubic, cell[None, None], 1, mode="clip")[:, 0]
        within = position - cell
        return self.weight * self.cells_per_mw * (linear + within * (2 * square + within * 3 * cube))


class UnitCosts(NamedTuple):
    """Of outputs in MW, but for a constant. Each figure is [units, lanes], where one lane stands for all."""

    linear: Array
    square: Array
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
    """Each is [kinks, units, 1]."""

    knots: Array  # MW
    rises: list[Array]  # of the slope, for each objective


def _kinks_of(fleet: Fleet) -> _Kinks | None:
    """Those of points, of a hybrid plant's two prices, and of a histogram."""
    curves, parts = fleet.curves, []
    if curves.knots is not None:
        rises = [jnp.zeros_like(curves.knots) if own is None else own for own in (curves.kinks, curves.emission_kinks)]
        parts.append([curves.knots, *rises])
    for group in fleet.plants:
        found = [(group.hydro_mean[0][:, None], -group.hydro_premium[:, None])] if group.hydro else []
        if group.histogram:
            centres, frequencies = group.histogram
            found.append((centres[0], (group.reserve + group.penalty)[:, None] * frequencies[0]))
        for knots, rise in found:
            zeros = jnp.zeros((len(curves.a), knots.shape[1]), knots.dtype)
            parts.append([zeros.at[group.units].set(knots), zeros.at[group.units].set(rise), zeros])
    if not parts:
        return None
    knots, *rises = (jnp.concatenate(columns, 1) for columns in zip(*parts, strict=True))
    if len(parts) > 1:
        order = jnp.argsort(knots, 1)
        knots, *rises = (jnp.take_along_axis(table, order, 1) for table in (knots, *rises))
    return _Kinks(knots.T[..., None], [table.T[..., None] for table in rises[: fleet.n_objectives]])


def _concave(term: Numbers) -> Array:
    return jnp.where(term < 0, term, 0)


def _convex(term: Numbers) -> Array:
    return jnp.where(term < 0, 0, term)


def concave_parts(fleet: Fleet, power: Numbers) -> Array:
    """Of each objective, [objectives, units, lanes]: negative squares and kinks. Valve points are left out."""
    squares = [fleet.curves.c, fleet.curves.gamma][: fleet.n_objectives]
    parts = [_concave(square)[:, None] * power**2 for square in squares]
    if kinks := _kinks_of(fleet):
        beyond = jnp.maximum(power - kinks.knots, 0)
        parts = [part + (_concave(rise) * beyond).sum(0) for part, rise in zip(parts, kinks.rises, strict=True)]
    return jnp.stack(parts)


def chord_slopes(fleet: Fleet, floor: Numbers, ceiling: Numbers) -> Array:
    """Of the concave parts."""
    rise = concave_parts(fleet, ceiling) - concave_parts(fleet, floor)
    return rise / jnp.where(ceiling > floor, ceiling - floor, 1)


def tangent_slopes(fleet: Fleet, power: Array) -> Array:
    """Of the concave parts and the valve points. Between two valve points, the tangent lies above them."""

    def parts(power: Array) -> Array:
        return concave_parts(fleet, power).at[0].add(fleet.curves.take(np.s_[:, None]).valve_cost(power))

    return jax.jvp(parts, (power,), (jnp.ones_like(power),))[1]


def unit_costs(fleet: Fleet, weights: Array, slopes: Array) -> UnitCosts:
    """For weights [objectives, lanes]. `slopes` [objectives, units, lanes] stand in for the concave parts."""
    curves = fleet.curves

    def weighted(*by_objective: Array) -> Array:
        return reduce(jnp.add, (weight * term for weight, term in zip(weights, by_objective, strict=False)))

    direct, plants = jnp.asarray(curves.b), []
    for group in fleet.plants:
        is_tabled = fleet.table is not None and not group.histogram  # a table has the penalty's line in it
        direct = direct.at[group.units].add(group.hydro_premium - (0 if is_tabled else group.penalty))
        if not group.histogram:
            plants.append(_smooth_part(group, fleet.table, weights[0]))
    count, lines = fleet.n_objectives, None
    if kinks := _kinks_of(fleet):
        rises = weighted(*map(_convex, kinks.rises))
        after_each = (jnp.pad(part.cumsum(0), ((1, 0), (0, 0), (0, 0))) for part in (rises, -rises * kinks.knots))
        lines = next(after_each), next(after_each)
    return UnitCosts(
        linear=weighted(*(term[:, None] for term in (direct, curves.beta)[:count])) + weighted(*slopes),
        square=weighted(*(_convex(term[:, None]) for term in (curves.c, curves.gamma)[:count])),
        exponential=None if curves.eta is None else (curves.eta[:, None] * weights[1], curves.delta[:, None]),
        plants=tuple(plants),
        lines=lines,
    )


def _smooth_part(group: Group, table: CostTable | None, weight: Array) -> _ExactPlants | _TabledPlants:
    if table is None:
        resources = jax.tree.map(jnp.transpose, (group.wind, group.solar, group.hydro))
        return _ExactPlants(group.units[:, None], (group.reserve + group.penalty)[:, None] * weight, resources)
    rows = table.row[group.units]
    return _TabledPlants(group.units[:, None], weight, table.figures[0, rows, :1], table.cubic[0, rows].T[..., None])


def usual_slope(fleet: Fleet, weights: Array, power: Array) -> Array:
    """Of the weighted sum, for a MW: the mean over the outputs `power` [..., units, lanes]."""
    slope, _ = Fleet(fleet.curves).derivatives(weights, np.s_[:, None], jnp.int32(0), power, valves=False)
    return column_sums(jnp.abs(slope * power)) / jnp.maximum(column_sums(jnp.abs(power)), 1e-9)


def above_hull(fleet: Fleet, floor: Numbers, ceiling: Numbers, power: Array) -> Array:
    """By how much the concave parts lie above their chords, [objectives, lanes]."""
    chords = concave_parts(fleet, floor) + chord_slopes(fleet, floor, ceiling) * (power - floor)
    return (concave_parts(fleet, power) - chords).sum(1)
