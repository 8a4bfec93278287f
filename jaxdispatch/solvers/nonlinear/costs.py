"""Cost and emission in forms that Ipopt can take: on their convex hulls, or as they are near one schedule."""

from typing import NamedTuple

import casadi
import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.plants import Group
from jaxdispatch.schema.case import TERMS_BY_PERIOD
from jaxdispatch.schema.points import lower_hull, slopes_of
from jaxdispatch.solvers.nonlinear.programme import Block, Programme, flat, pick

_PLANT_POINTS = 129  # on a plant's cost: more follow it closer, and each is a variable and a row
_PLANT_STEP = 1e-4  # of a plant's rating, for its derivatives by differences


class Kinks(NamedTuple):
    """The slopes of cost and emission rise at a knot."""

    cell: np.ndarray  # [kinks]: the period times the number of units, plus the unit
    knot: np.ndarray  # MW
    rises: np.ndarray  # [2, kinks]


class Costs(NamedTuple):
    """A polynomial, an exponential term of the emission, and kinks."""

    polynomial: np.ndarray  # [2, 3: constant, linear and square, periods, units]
    eta: np.ndarray  # [periods, units]
    delta: np.ndarray
    cubic: np.ndarray  # of the cost
    kinks: Kinks

    def at(self, power: np.ndarray) -> np.ndarray:
        """Cost and emission of a schedule."""
        constant, linear, square = self.polynomial.swapaxes(0, 1)
        totals = (constant + power * (linear + power * square)).sum((1, 2))
        totals[0] += (self.cubic * power**3).sum()
        totals[1] += (self.eta * np.exp(self.delta * power)).sum()
        return totals + self.kinks.rises @ np.maximum(power.ravel()[self.kinks.cell] - self.kinks.knot, 0)

    def slopes(self, power: np.ndarray) -> np.ndarray:
        """[2, periods, units]"""
        slopes, kinks = self.polynomial[:, 1] + 2 * self.polynomial[:, 2] * power, self.kinks
        slopes[0] += 3 * self.cubic * power**2
        slopes[1] += self.eta * self.delta * np.exp(self.delta * power)
        rises = kinks.rises * (power.ravel()[kinks.cell] > kinks.knot)
        return slopes + np.reshape([np.bincount(kinks.cell, rise, power.size) for rise in rises], slopes.shape)

    def with_kinks(self, knots: Numbers, rises: Numbers) -> "Costs":
        """Further ones: `knots` is [periods, units, kinks], and `rises` [2, periods, units, kinks]."""
        knots, *rises = np.broadcast_arrays(knots, *rises, self.eta[..., None])[:3]  # type: ignore[assignment]
        periods, units, _ = found = np.nonzero(np.any(rises, 0))
        more = periods * self.eta.shape[1] + units, knots[found], np.array([rise[found] for rise in rises])
        return self._replace(kinks=Kinks(*(np.concatenate(pair, -1) for pair in zip(self.kinks, more, strict=True))))

    def straightened(self, gone: np.ndarray, power: np.ndarray) -> "Costs":
        """Without the rises that `gone` marks, [2, kinks]: each stays as it is on the side of `power`."""
        (cell, knot, rises), polynomial = self.kinks, self.polynomial.copy()
        for terms, passed in zip(polynomial, rises * gone * (power.ravel()[cell] > knot), strict=True):
            terms[0] -= np.bincount(cell, passed * knot, power.size).reshape(power.shape)
            terms[1] += np.bincount(cell, passed, power.size).reshape(power.shape)
        left = (rises := rises * ~gone).any(0)
        return self._replace(polynomial=polynomial, kinks=Kinks(cell[left], knot[left], rises[:, left]))

    def during(self, periods: slice) -> "Costs":
        (cell, knot, rises), units = self.kinks, self.eta.shape[1]
        kept = (periods.start <= cell // units) & (cell // units < periods.stop)
        kinks = Kinks(cell[kept] - periods.start * units, knot[kept], rises[:, kept])
        return Costs(self.polynomial[:, :, periods], self.eta[periods], self.delta[periods], self.cubic[periods], kinks)

    def within(self, low: np.ndarray, high: np.ndarray) -> "Costs":
        """Without the kinks that outputs within these limits cannot pass."""
        cell, knot, _ = self.kinks
        return self.straightened((knot <= low.ravel()[cell]) | (knot >= high.ravel()[cell]), (low + high) / 2)


def _stated(fleet: Fleet, periods: int) -> Costs:
    """Without valve points, and with a plant's direct price alone."""
    curves, calendar, units = fleet.curves, fleet.calendar, len(fleet.curves.a)

    def table(name: str) -> np.ndarray:
        term = np.zeros((periods, units)) + (0 if getattr(curves, name) is None else np.asarray(getattr(curves, name)))
        if calendar and calendar.terms and name in calendar.terms:
            term += np.asarray(calendar.terms[name])[:, calendar.column]
        return term

    running = np.ones((periods, units))
    if calendar and calendar.in_service is not None:
        running *= np.asarray(calendar.in_service)[:, calendar.column]
    polynomial = np.reshape([table(name) * running for name in TERMS_BY_PERIOD], (2, 3, periods, units))
    no_kinks = Kinks(np.zeros(0, int), np.zeros(0), np.zeros((2, 0)))
    costs = Costs(polynomial, table("eta") * running, table("delta"), table("cubic") * running, no_kinks)
    if curves.knots is None:
        return costs
    rises = [0 * curves.knots if own is None else own for own in (curves.kinks, curves.emission_kinks)]
    return costs.with_kinks(np.asarray(curves.knots), np.array(rises)[:, None] * running[..., None])


def hull_costs(fleet: Fleet, low: np.ndarray, high: np.ndarray) -> Costs:
    """For outputs within limits [periods, units]. Valve points are left out."""
    costs = _stated(fleet.convex(), len(low))
    for group in fleet.plants:
        power = np.linspace(low[:, group.units], high[:, group.units], _PLANT_POINTS)
        extra = group.extra_cost(np, power)
        knots, rises = np.zeros((*low.shape, _PLANT_POINTS)), np.zeros((2, *low.shape, _PLANT_POINTS))
        for t, plant in np.ndindex(power.shape[1:]):
            points, unit = np.c_[power[:, t, plant], extra[:, t, plant]], group.units[plant]
            hull = lower_hull(points) if low[t, unit] < high[t, unit] else points[:1]
            slopes = slopes_of(hull)
            costs.polynomial[0, :2, t, unit] += hull[0, 1] - slopes[0] * hull[0, 0], slopes[0]
            knots[t, unit, : len(slopes) - 1], rises[0, t, unit, : len(slopes) - 1] = hull[1:-1, 0], np.diff(slopes)
        costs = costs.with_kinks(knots, rises)
    # Points that count as convex may still bend the wrong way, by rounding.
    return costs.straightened(costs.kinks.rises < 0, (low + high) / 2).within(low, high)


def local_costs(fleet: Fleet, power: np.ndarray) -> Costs:
    """Convex, with the true slopes at a schedule and on both sides of its corners; true but for a constant.

    What is concave becomes its tangent, so a local optimum is an optimum of these costs, with the same prices.
    """
    costs = _stated(fleet, len(power))
    bend = np.zeros((2, *power.shape))  # half the second derivative of what the polynomials leave out
    if fleet.curves.d is not None:
        costs, bend[0] = _with_valleys(costs, fleet, power)
    for group in fleet.plants:
        slope, bend[0][:, group.units] = _plant_derivatives(group, power[:, group.units])
        costs.polynomial[0, 1][:, group.units] += slope + group.hydro_premium
        knots, rises = np.zeros((*power.shape, 1)), np.zeros((2, *power.shape, 1))
        knots[:, group.units, 0], rises[0, :, :, 0][:, group.units] = group.hydro_mean, -group.hydro_premium
        costs = costs.with_kinks(knots, rises)
    own_bend = costs.polynomial[:, 2] + np.array([3 * costs.cubic * power, 0 * power])
    bend = np.maximum(bend, -own_bend)
    costs.polynomial[:, 1] -= 2 * bend * power
    costs.polynomial[:, 2] += bend
    return costs.straightened(costs.kinks.rises < 0, power)


def nearest_valves(fleet: Fleet, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The valve point next to each output, and the MW from one to the next; infinite for a unit that has none."""
    curves, calendar = fleet.curves, fleet.calendar
    if curves.d is None:
        return power, np.full(power.shape[1], np.inf)
    origin = calendar.p_min if calendar and calendar.p_min is not None else curves.p_min
    has_valves = curves.d * curves.e != 0
    spacing = np.pi / np.where(has_valves, np.abs(curves.e), 1)
    nearest = origin + spacing * np.round((power - origin) / spacing)
    return np.where(has_valves, nearest, power), np.where(has_valves, spacing, np.inf)


def _with_valleys(costs: Costs, fleet: Fleet, power: np.ndarray) -> tuple[Costs, np.ndarray]:
    """A kink at the nearest valve point; and half the second derivative of the term."""
    valve, _ = nearest_valves(fleet, power)
    height, rate = np.abs(fleet.curves.d), np.abs(fleet.curves.e)
    turn = rate * (power - valve)
    below, above = (height * rate * np.cos(side(turn, 0)) for side in (np.minimum, np.maximum))
    costs.polynomial[0, 1] -= below
    costs = costs.with_kinks(valve[..., None], np.array([below + above, 0 * below])[..., None])
    return costs, -height * rate**2 * np.abs(np.sin(turn)) / 2


def _plant_derivatives(group: Group, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope of the cost of uncertainty, and half its second derivative. Its ends, which have kinks, are avoided."""
    step = _PLANT_STEP * np.maximum(group.rating, 1e-3)
    middle = np.clip(power, step, np.maximum(group.rating - step, step))
    before, at, after = group.uncertainty_cost(np, np.array([middle - step, middle, middle + step]))
    bend = np.maximum(before - 2 * at + after, 0) / (2 * step**2)
    return (after - before) / (2 * step) + 2 * bend * (power - middle), bend


def objectives_of(programme: Programme, costs: Costs, power: Block, base: float) -> list[casadi.MX]:
    """Cost and emission of outputs in multiples of `base` MW, with a variable for the part beyond each knot."""
    (cell, knot, rises), mw = costs.kinks, power.flat * base
    beyond = programme.variables(0, power.high.ravel()[cell] - knot / base + 1, knot.shape)
    beyond.value = np.maximum(power.value.ravel()[cell] - knot / base, 0)
    programme.require(beyond.flat - pick(power.flat, cell), -knot / base, np.inf)
    totals = []
    for (constant, linear, square), rise in zip(costs.polynomial, rises, strict=True):
        smooth = casadi.dot(mw, mw * flat(square, power.shape) + flat(linear, power.shape))
        totals.append(constant.sum() + smooth + casadi.dot(flat(rise * base, rise.shape), beyond.flat))
    if costs.cubic.any():
        totals[0] += casadi.dot(mw**3, flat(costs.cubic, power.shape))
    if costs.eta.any():
        totals[1] += casadi.dot(casadi.exp(mw * flat(costs.delta, power.shape)), flat(costs.eta, power.shape))
    return totals
