"""A unit's cost and emission: the one model behind every problem."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Index, Numbers
from jaxdispatch.arrays import abs_sine, cast, column_sums, floating
from jaxdispatch.models.plants import CostTable, Group, Sampling, cost_table, plant_costs, plant_groups
from jaxdispatch.platforms import by_platform, is_hot
from jaxdispatch.schema.case import TERMS_BY_PERIOD, Case, Unit
from jaxdispatch.schema.figures import column_by_period
from jaxdispatch.schema.output_limits import outages, stated_limits
from jaxdispatch.schema.points import curves_of_points, is_convex, lower_hull, slopes_of, within

_FIRST_PIECE = ("a", "b", "alpha", "beta")
MEMBER_FIGURES = ("p_min", "p_max", *TERMS_BY_PERIOD, "cubic", "d", "e", "eta", "delta")  # may be [units, batch]
_MOST_BLOCKS = 12
_FEW_KNOTS = 8  # unrolling more runs faster, and compiles slower


class Curves(NamedTuple):
    """Coefficients for one period, each [units]. A term that no unit has is None, and costs nothing to evaluate."""

    p_min: Numbers
    p_max: Numbers
    a: Numbers
    b: Numbers  # a renewable's direct price stands here
    c: Numbers
    d: Any = None
    e: Any = None
    alpha: Any = None
    beta: Any = None
    gamma: Any = None
    eta: Any = None
    delta: Any = None
    knots: Any = None  # [units, knots]: the MW at which a curve of points bends; the polynomial is its first piece
    kinks: Any = None  # [units, knots]: by how much the cost's slope rises there
    emission_kinks: Any = None
    cubic: Any = None

    def take(self, units: Index) -> "Curves":
        """Where each member of a batch has its own figure, `units` is `np.s_[..., None]`, and that is the batch."""
        taken = jax.tree.map(lambda column: jnp.asarray(column)[units], self)
        if not (isinstance(units, tuple) and units[-1] is None):
            return taken
        of_members = [name for name in MEMBER_FIGURES if np.ndim(getattr(self, name)) == 2]
        return taken._replace(**{name: getattr(taken, name)[:, 0] for name in of_members})

    def smooth_cost(self, power: Numbers) -> Array:
        square = self.c if self.cubic is None else self.c + self.cubic * power
        return power * (power * square + self.b) + self.a

    def half_bend(self, power: Numbers) -> Numbers:
        """Half the second derivative of the smooth cost."""
        return self.c if self.cubic is None else self.c + 3 * self.cubic * power

    def valve_cost(self, power: Numbers) -> Array:
        if self.d is None:
            return jnp.zeros_like(power)
        return jnp.abs(self.d) * abs_sine(self.e * (power - self.p_min))

    def beyond_knots(self, kinks: Array, power: Numbers) -> Array:
        """What the later pieces add to the first. A few are added one by one, since a short sum would not vectorise."""
        if (count := kinks.shape[-1]) > _FEW_KNOTS:
            return (kinks * jnp.maximum(power[..., None] - self.knots, 0)).sum(-1)
        return reduce(jnp.add, (kinks[..., k] * jnp.maximum(power - self.knots[..., k], 0) for k in range(count)))

    def emission(self, power: Numbers) -> Array:
        emission = self.alpha + power * (self.beta + power * self.gamma)
        if self.emission_kinks is not None:
            emission += self.beyond_knots(self.emission_kinks, power)
        return emission if self.eta is None else emission + self.eta * jnp.exp(self.delta * power)

    def valve_spacing(self) -> Array:
        """MW between the valve points, of which p_min is one; wider than the range for a unit that has none."""
        beyond = 2 * (self.p_max - self.p_min) + 1
        if self.d is None:
            return beyond
        return jnp.where(self.d * self.e == 0, beyond, jnp.minimum(math.pi / jnp.abs(self.e), beyond))


class Calendar(NamedTuple):
    """How the curves change over time. Each table is [periods, columns], or None if not needed."""

    column: Numbers  # [units]
    in_service: Numbers | None  # 0 in an outage, and else 1
    p_min: Numbers | None  # from which the valve points count
    terms: dict[str, Numbers] | None = None  # by how much each lies above its mean, which the curves have

    def at(self, table: Numbers, units: Index, period: Array) -> Array:
        return jnp.asarray(table)[period, jnp.asarray(self.column)[units]]


class Fleet(NamedTuple):
    curves: Curves
    plants: tuple[Group, ...] = ()
    table: CostTable | None = None  # stands in for the plants' exact costs during a search
    calendar: Calendar | None = None
    hull: dict[str, Any] | None = None  # where some points are not convex: how their hulls differ

    def without_plants(self) -> "Fleet":
        """In which a plant has its direct price alone."""
        return self._replace(plants=(), table=None)

    def convex(self) -> "Fleet":
        """With points on their convex hulls, which have other knots and a shifted first piece."""
        if self.hull is None:
            return self
        shifted = {name: getattr(self.curves, name) + self.hull[name] for name in _FIRST_PIECE if name in self.hull}
        return self._replace(curves=self.curves._replace(**self.hull | shifted), hull=None)

    def curves_at(self, units: Index, period: Array) -> Curves:
        curves, calendar = self.curves.take(units), self.calendar
        if calendar is None:
            return curves
        for name, table in (calendar.terms or {}).items():
            curves = curves._replace(**{name: getattr(curves, name) + calendar.at(table, units, period)})
        return curves if calendar.p_min is None else curves._replace(p_min=calendar.at(calendar.p_min, units, period))

    @property
    def n_objectives(self) -> int:
        return 1 if self.curves.alpha is None else 2

    def unit_objectives(self, units: Index, period: Array, power: Numbers, valves: bool = True) -> list[Array]:
        """Cost, and emission if there is any, for each entry of `power`, in whatever layout suits the caller.

        `units` indexes the fleet's columns, and with `period` broadcasts against `power`. Without the table,
        a plant has its direct price alone.
        """
        curves = self.curves_at(units, period)
        cost = curves.smooth_cost(power)
        if valves and curves.d is not None:
            cost += curves.valve_cost(power)
        if curves.kinks is not None:
            cost += curves.beyond_knots(curves.kinks, power)
        if self.table is not None:
            cost += self.table.cost(units, period, power)
        terms = [cost] if curves.alpha is None else [cost, curves.emission(power)]
        if self.calendar is None or self.calendar.in_service is None:
            return terms
        return [term * self.calendar.at(self.calendar.in_service, units, period) for term in terms]

    def weighted(self, weights: Array, units: Index, period: Array, power: Numbers, valves: bool = True) -> Array:
        """The weighted sum of `unit_objectives`; `weights` is [objectives, ...]."""
        cost, *emission = self.unit_objectives(units, period, power, valves)
        return weights[0] * cost + weights[1] * emission[0] if emission else weights[0] * cost

    def derivatives(
        self, weights: Array, units: Index, period: Array, power: Numbers, valves: bool = True
    ) -> tuple[Array, Array]:
        """The slope and the curvature of `weighted` at each entry of `power`."""
        value, ones = partial(self.weighted, weights, units, period, valves=valves), jnp.ones_like(power)
        return jax.jvp(lambda power: jax.jvp(value, (power,), (ones,))[1], (power,), (ones,))

    def totals(self, power: Array, on: Array | None = None) -> Array:
        """As a search sees them: objectives [batch, objectives] of schedules [periods, units, batch]."""
        units, period = power.shape[1], jnp.arange(len(power))[:, None, None]

        def of_block(block: slice) -> list[Array]:
            terms = self.unit_objectives((block, None), period, power[:, block])
            return terms if on is None else [jnp.where(on[:, block], term, 0) for term in terms]

        def in_blocks(count: int) -> Array:
            blocks = [slice(first, first + units // count) for first in range(0, units, units // count)]
            by_objective = zip(*map(of_block, blocks), strict=True)
            return jnp.stack([column_sums(reduce(jnp.add, terms)) for terms in by_objective], -1)

        # A CPU adds up blocks of units as it goes, and so writes less.
        is_plain = self.table is None and self.curves.knots is None and self.calendar is None and on is None
        count = next(n for n in range(_MOST_BLOCKS if is_plain and is_hot() else 1, 0, -1) if units % n == 0)
        return by_platform(cpu=partial(in_blocks, count), gpu=partial(in_blocks, 1)) if count > 1 else in_blocks(1)


def fleet_of(case: Case, sampling: Sampling | None = None, table: bool = False, limits_vary: bool = False) -> Fleet:
    """The case's units as float64 NumPy arrays. `table` adds the plants' cost table, for a search.

    `limits_vary` gives it the same shapes whatever the lists in p_min and p_max hold, so that scenarios share a batch.
    """
    plants, curves, hull = plant_groups(case, sampling), curves_of(case), None
    if not all(is_convex(points) for unit in case.units for points in curves_of_points(unit)):
        convex, first_piece = curves_of(case, convex=True), _FIRST_PIECE[: 2 + 2 * case.has_emission]
        hull = {name: getattr(convex, name) - getattr(curves, name) for name in first_piece}
        hull |= {name: getattr(convex, name) for name in ("knots", "kinks", "emission_kinks")}
    tabulated = cost_table(case, sampling) if plants and table else None
    return Fleet(curves, plants, tabulated, calendar_of(case, limits_vary), hull)


def curves_of(case: Case, convex: bool = False) -> Curves:
    def for_period(path: str) -> np.ndarray:
        return case.hours * case.column(path)

    column = case.column
    curves = Curves(column("p_min"), column("p_max"), *(for_period(f"cost.{name}") for name in "abc"))
    curves = curves._replace(b=curves.b + for_period("cost.direct"))
    if (column("cost.d") * column("cost.e")).any():
        curves = curves._replace(d=for_period("cost.d"), e=column("cost.e"))
    if (cubic := for_period("cost.cubic")).any():
        curves = curves._replace(cubic=cubic)
    if case.has_emission:
        curves = curves._replace(**{name: for_period(f"emission.{name}") for name in ("alpha", "beta", "gamma")})
    if (eta := for_period("emission.eta")).any():
        curves = curves._replace(eta=eta, delta=np.where(eta == 0, 0, column("emission.delta")))
    return _with_points(curves, case, convex) if any(map(curves_of_points, case.units)) else curves


def _with_points(curves: Curves, case: Case, convex: bool) -> Curves:
    """A unit's cost and emission share their knots. One with fewer than another has the rest at p_max, with no kink."""

    def points_of(unit: Unit, name: str) -> np.ndarray:
        given = getattr(getattr(unit, name), "points", None)
        if given is None:
            return np.zeros((0, 2))
        return (lower_hull(within(given, *unit.range_mw)) if convex else np.array(given)) * [1, case.hours]

    costs, emissions = ([points_of(unit, name) for unit in case.units] for name in ("cost", "emission"))
    bends = [np.union1d(cost[1:-1, 0], emission[1:-1, 0]) for cost, emission in zip(costs, emissions, strict=True)]
    knots = np.tile(curves.p_max[:, None], max(map(len, bends)))
    for row, own in zip(knots, bends, strict=True):
        row[: len(own)] = own

    def as_terms(
        all_points: list[np.ndarray], constant: Numbers, slope: Numbers
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        constant, slope, kinks = np.array(constant), np.array(slope), np.zeros_like(knots)
        for i, points in enumerate(all_points):
            if len(points):
                slopes = slopes_of(points)
                constant[i], slope[i] = points[0, 1] - slopes[0] * points[0, 0], slopes[0]
                kinks[i, np.searchsorted(bends[i], points[1:-1, 0])] = np.diff(slopes)
        return constant, slope, kinks if max(map(len, all_points)) > 2 else None

    a, b, kinks = as_terms(costs, curves.a, curves.b)
    curves = curves._replace(a=a, b=b, knots=knots if knots.size else None, kinks=kinks)
    if case.has_emission:
        alpha, beta, kinks = as_terms(emissions, curves.alpha, curves.beta)
        curves = curves._replace(alpha=alpha, beta=beta, emission_kinks=kinks)
    return curves


def calendar_of(case: Case, limits_vary: bool = False) -> Calendar | None:
    listed = {name for unit in case.units for name in unit.listed_terms}
    if not listed and not any(unit.has_profile for unit in case.units):
        return None
    terms: dict[str, Numbers] = {
        name: case.hours * (column_by_period(case.units, path, case.periods) - case.column(path))
        for name, path in TERMS_BY_PERIOD.items()
        if name in listed
    }
    out, p_min = outages(case), stated_limits(case, "p_min")
    has_valves = case.column("cost.d") * case.column("cost.e") != 0
    valves_move = (((~out & (p_min != case.column("p_min"))) | limits_vary) & has_valves).any()
    # A forecast is out every night, but has nothing to stop paying.
    matters = np.array([bool(any(value for _, value in unit.cost) or unit.emission) for unit in case.units])
    in_service = np.where(out, 0.0, 1.0) if limits_vary or (out & matters).any() else None
    if in_service is None and not valves_move and not terms:
        return None
    columns = np.arange(len(case.units), dtype=np.int32)
    return Calendar(columns, in_service, p_min if valves_move else None, terms or None)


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
    for table in jax.tree.leaves(fleet.calendar)[1:]:
        if len(table) != len(power):
            raise ValueError(f"the fleet's figures are for {len(table)} periods, but a schedule has {len(power)}")
    totals = fleet.totals(power, running).at[:, 0].add(plant_costs(jnp, fleet.plants, jnp.moveaxis(power, -1, 0)))
    return totals.reshape(*power_mw.shape[:-2], fleet.n_objectives)
