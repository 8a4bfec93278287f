"""A unit's cost and emission: the one model behind all three kinds of problem."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.arrays import cast, column_sums, floating
from jaxdispatch.models.plants import CostTable, Group, Sampling, plant_costs, plant_groups, tabulate
from jaxdispatch.schema.case import Case

_SINE_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10)]


def abs_sine(angle: Array) -> Array:
    """|sin(angle)| to rounding. A series on the reduced angle vectorises on a CPU, where float64 `sin` does not."""
    turns = angle * (1 / math.pi)
    x = jnp.abs(turns - jax.lax.round(turns, jax.lax.RoundingMethod.TO_NEAREST_EVEN))
    series, square = jnp.zeros_like(x), x * x
    for term in reversed(_SINE_SERIES if x.dtype == jnp.float64 else _SINE_SERIES[:6]):
        series = series * square + term
    return series * x


class Curves(NamedTuple):
    """Coefficients, each [units]. A term that no unit has is None, and costs nothing to evaluate."""

    p_min: Any
    p_max: Any
    a: Any
    b: Any  # a renewable's direct price stands here
    c: Any
    d: Any = None
    e: Any = None
    alpha: Any = None
    beta: Any = None
    gamma: Any = None
    eta: Any = None
    delta: Any = None
    knots: Any = None  # [units, knots]: the MW at which a cost of points bends; a and b are its first piece
    kinks: Any = None  # [units, knots]: by how much its slope rises there

    def take(self, units: Any) -> "Curves":
        return jax.tree.map(lambda column: jnp.asarray(column)[units], self)

    def smooth_cost(self, power: Array) -> Array:
        return self.a + power * (self.b + power * self.c)

    def valve_cost(self, power: Array) -> Array:
        if self.d is None:
            return jnp.zeros_like(power)
        return jnp.abs(self.d) * abs_sine(self.e * (power - self.p_min))

    def kink_cost(self, power: Array) -> Array:
        return (self.kinks * jnp.maximum(power[..., None] - self.knots, 0)).sum(-1)

    def emission(self, power: Array) -> Array:
        quadratic = self.alpha + power * (self.beta + power * self.gamma)
        return quadratic if self.eta is None else quadratic + self.eta * jnp.exp(self.delta * power)

    def valve_spacing(self) -> Array:
        """MW between the valve points, of which p_min is one; wider than the range for a unit that has none."""
        beyond = 2 * (self.p_max - self.p_min) + 1
        if self.d is None:
            return beyond
        return jnp.where(self.d * self.e == 0, beyond, jnp.minimum(math.pi / jnp.abs(self.e), beyond))


class Fleet(NamedTuple):
    curves: Curves
    plants: tuple[Group, ...] = ()
    table: CostTable | None = None  # stands in for the plants' exact costs during a search

    @property
    def n_objectives(self) -> int:
        return 1 if self.curves.alpha is None else 2

    def unit_objectives(self, units: Any, period: Array, power: Array, valves: bool = True) -> list[Array]:
        """Cost, and emission if there is any, for each entry of `power`, in whatever layout suits the caller.

        `units` indexes the fleet's columns, and with `period` broadcasts against `power`. Without the table,
        a plant has its direct price alone.
        """
        curves = self.curves.take(units)
        cost = curves.smooth_cost(power)
        if valves and curves.d is not None:
            cost += curves.valve_cost(power)
        if curves.knots is not None:
            cost += curves.kink_cost(power)
        if self.table is not None:
            cost += self.table.cost(units, period, power)
        return [cost] if curves.alpha is None else [cost, curves.emission(power)]

    def weighted(self, weights: Array, units: Any, period: Array, power: Array, valves: bool = True) -> Array:
        """The weighted sum of `unit_objectives`; `weights` is [objectives, ...]."""
        cost, *emission = self.unit_objectives(units, period, power, valves)
        return weights[0] * cost + weights[1] * emission[0] if emission else weights[0] * cost

    def derivatives(
        self, weights: Array, units: Any, period: Array, power: Array, valves: bool = True
    ) -> tuple[Array, Array]:
        """The slope and the curvature of `weighted` at each entry of `power`."""
        value, ones = partial(self.weighted, weights, units, period, valves=valves), jnp.ones_like(power)
        return jax.jvp(lambda power: jax.jvp(value, (power,), (ones,))[1], (power,), (ones,))

    def totals(self, power: Array, on: Array | None = None) -> Array:
        """As a search sees them: objectives [batch, objectives] of schedules [periods, units, batch]."""
        terms = self.unit_objectives(np.s_[:, None], jnp.arange(len(power))[:, None, None], power)
        return jnp.stack([column_sums(term if on is None else jnp.where(on, term, 0)) for term in terms], -1)


def fleet_of(case: Case, sampling: Sampling | None = None, table: bool = False) -> Fleet:
    """The case's units as float64 NumPy arrays. `table` adds the plants' cost table, for a search."""
    column = case.column
    curves = Curves(column("p_min"), column("p_max"), *(column(f"cost.{name}") for name in "abc"))
    curves = curves._replace(b=curves.b + column("cost.direct"))
    if (column("cost.d") * column("cost.e")).any():
        curves = curves._replace(d=column("cost.d"), e=column("cost.e"))
    if any(unit.cost.points for unit in case.units):
        curves = _with_points(curves, case)
    if case.has_emission:
        curves = curves._replace(**{name: column(f"emission.{name}") for name in ("alpha", "beta", "gamma")})
    if (eta := column("emission.eta")).any():
        curves = curves._replace(eta=eta, delta=np.where(eta == 0, 0, column("emission.delta")))
    plants = plant_groups(case, sampling)
    return Fleet(curves, plants, tabulate(plants, len(case.units)) if plants and table else None)


def _with_points(curves: Curves, case: Case) -> Curves:
    """A unit with fewer knots than another has the rest at its p_max, with no kink."""
    most = max(len(unit.cost.points or ()) for unit in case.units) - 2
    a, b, knots = curves.a.copy(), curves.b.copy(), np.tile(curves.p_max[:, None], most)
    kinks = np.zeros_like(knots)
    for i, unit in enumerate(case.units):
        if unit.cost.points:
            power, cost = np.array(unit.cost.points).T
            slopes = np.diff(cost) / np.diff(power)
            a[i], b[i] = cost[0] - slopes[0] * power[0], slopes[0]
            knots[i, : len(power) - 2], kinks[i, : len(power) - 2] = power[1:-1], np.diff(slopes)
    return curves._replace(a=a, b=b, knots=knots, kinks=kinks) if most else curves._replace(a=a, b=b)


def batch_last(schedules: Array, units: int) -> Array:
    """[..., periods, units] as [periods, units, batch]."""
    if schedules.ndim < 2 or schedules.shape[-1] != units:
        raise ValueError(f"a schedule is [..., periods, {units} units], but this has the shape {schedules.shape}")
    return jnp.moveaxis(schedules.reshape(-1, *schedules.shape[-2:]), 0, -1)


def objectives(fleet: Fleet, power_mw: Array, on: Array | None = None) -> Array:
    """Cost in $ and emission (Ko et al., equations 1 and 2) of schedules [..., periods, units]: [..., objectives].

    Renewables are priced by exact expectations. A unit costs nothing where `on` is false; starts are not included.
    """
    power_mw = floating(power_mw)
    fleet, units = cast(fleet._replace(table=None), power_mw.dtype), len(fleet.curves.a)
    running = None if on is None else batch_last(jnp.broadcast_to(on, power_mw.shape), units)
    power = batch_last(power_mw, units)
    totals = fleet.totals(power, running).at[:, 0].add(plant_costs(jnp, fleet.plants, jnp.moveaxis(power, -1, 0)))
    return totals.reshape(*power_mw.shape[:-2], fleet.n_objectives)


def exact_objectives(case: Case, power_mw: np.ndarray) -> np.ndarray:
    """Of one schedule in which every unit runs, in float64 and on the host."""
    fleet = fleet_of(case)
    with jax.enable_x64(True):
        values = np.array(_compiled_objectives(Fleet(fleet.curves), power_mw))
    values[0] += plant_costs(np, fleet.plants, power_mw[None])[0]
    return values


_compiled_objectives = jax.jit(objectives)
