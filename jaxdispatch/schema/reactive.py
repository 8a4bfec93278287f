"""Capability curves and costs of reactive power, as arrays over the sources of a network."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import Case, Points, ReactiveCost, Unit
from jaxdispatch.schema.points import slopes_of

OUTWARD = np.array([-1.0, 1.0])  # for a lower and an upper limit
_ROUNDING = 1e-9  # of the steepest slope


class ReactiveTerms(NamedTuple):
    """In MW, MVAr and $/h. A curve is lines [2: slope and level, lines, sources], padded by repeating the last.

    The methods take and give [sources, batch]. `xp` is numpy or jax.numpy.
    """

    floor: Any  # of the output: the reactive power lies above all these
    ceiling: Any
    cost_lines: Any  # of the reactive power: the highest is paid
    cost_starts: Any  # [lines, sources]: the MVAr from which each is the highest
    square: Any  # [sources]: of the cost. A source with this term has one line

    def limits(self, xp: ModuleType, power_mw: Any, low: Any, high: Any) -> tuple[Any, Any]:
        """Those that are given, narrowed by the capability curves."""
        return xp.maximum(low, _highest(self.floor, power_mw)), xp.minimum(high, -_highest(-self.ceiling, power_mw))

    def cost(self, q_mvar: Any) -> Any:
        return _highest(self.cost_lines, q_mvar) + self.square[:, None] * q_mvar**2


def _highest(lines: Any, values: Any) -> Any:
    """The line is chosen by its number, since JAX's derivative of `max` looks for the entry that equals the result.

    XLA may compute the entries twice and round them differently. Then none equals it, and the derivative is NaN.
    """
    heights = lines[0, ..., None] * values + lines[1, ..., None]
    is_highest = np.arange(len(heights))[:, None, None] == heights.argmax(0)
    return (heights * is_highest).sum(0)


def most_mvar(case: Case, loads_mva: float) -> float:
    """A reactive power that no source needs, which stands in for a limit that is absent or further out.

    That is 1,000 per unit. On a small base, such as pandapower's 1 MVA, it grows with the load.
    """
    assert case.network
    by_period = case.demand_mw or np.abs(case.bus_demand_mw or [[0]]).sum(1)
    reactive = np.abs(case.bus_demand_mvar or [[0]]).sum(1)
    return max(1e3 * case.network.base_mva, min(10 * max(loads_mva, *by_period, *reactive), 1e5))


def reactive_terms(units: tuple[Unit, ...], sources: int, most_mvar: float) -> ReactiveTerms | None:
    """The units are the first of the sources. None if none has a curve or a cost."""
    if not any(unit.q_cost or unit.q_min_points or unit.q_max_points for unit in units):
        return None
    others, far = [None] * (sources - len(units)), 2 * most_mvar
    costs = [unit.q_cost or ReactiveCost() for unit in units] + [ReactiveCost()] * len(others)
    return ReactiveTerms(
        floor=_stacked([_lines(points, 0, -far) for points in (*(unit.q_min_points for unit in units), *others)]),
        ceiling=_stacked([_lines(points, 0, far) for points in (*(unit.q_max_points for unit in units), *others)]),
        cost_lines=_stacked([_lines(cost.points, cost.b or 0, cost.a or 0) for cost in costs]),
        cost_starts=_stacked([np.array([[-far, *(mvar for mvar, _ in (cost.points or ())[1:-1])]]) for cost in costs])[
            0
        ],
        square=np.array([cost.c or 0.0 for cost in costs]),
    )


def _lines(points: Points | None, slope: float = 0, level: float = 0) -> np.ndarray:
    """[2, lines]: through the points, or without any the one that is given."""
    if points is None:
        return np.array([[slope], [level]], float)
    slopes = slopes_of(points)
    x, y = np.array(points)[: len(slopes)].T
    return np.array([slopes, y - slopes * x])


def _stacked(curves: list[np.ndarray]) -> np.ndarray:
    places = np.arange(max(lines.shape[1] for lines in curves))
    return np.stack([lines.take(places, 1, mode="clip") for lines in curves], -1)


def check_reactive_terms(unit: Unit) -> None:
    cost_points = unit.q_cost and unit.q_cost.points
    curves = {"q_min_points": unit.q_min_points, "q_max_points": unit.q_max_points, "q_cost.points": cost_points}
    for name, points in curves.items():
        if not points:
            continue
        if len(points) < 2 or (np.diff(np.array(points)[:, 0]) <= 0).any():
            raise InputError(f"{name} must be two pairs or more, whose first figures rise")
        slopes = slopes_of(points) * (-1 if name == "q_max_points" else 1)
        if np.diff(slopes).min(initial=0) < -_ROUNDING * np.abs(slopes).max():
            raise InputError(f"{name} must be {'concave' if name == 'q_max_points' else 'convex'}")
    if unit.q_cost and cost_points and len(unit.q_cost.given()) > 1:
        raise InputError("q_cost has points or a formula, not both")
    if cost_points and unit.q_per_mw:
        raise InputError("with q_per_mw, reactive power follows the output: put q_cost.points into the unit's cost")
    if (unit.q_min_points or unit.q_max_points) and not _has_room(unit):
        raise InputError("its capability curve leaves it no reactive power within its limits, at any output")


def _has_room(unit: Unit) -> bool:
    """Each upper line must lie above each lower one, which cuts the outputs short at one end."""
    floor, ceiling = (
        np.c_[_lines(points, 0, side * 1e16), [0, side * 1e16 if limit is None else limit]]
        for points, limit, side in ((unit.q_min_points, unit.q_min, -1), (unit.q_max_points, unit.q_max, 1))
    )
    slope, level = (ceiling[:, :, None] - floor[:, None]).reshape(2, -1)
    (low, high), crossing = unit.range_mw, -level / np.where(slope, slope, 1)
    is_ordered = crossing[slope > 0].max(initial=low) <= crossing[slope < 0].min(initial=high) + 1e-9
    return bool(is_ordered and (level[slope == 0] >= 0).all())
