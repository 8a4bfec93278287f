"""A cost or an emission that is a list of points [MW, rate], with straight lines between them."""

import numpy as np

from jaxdispatch.schema.case import Points, Unit

_ROUNDING = 1e-4  # of the steepest slope: published points that are meant to be convex can miss it by this much


def slopes_of(points: Points | np.ndarray) -> np.ndarray:
    """Of each piece. A single point has one flat piece."""
    power, rate = np.array(points).T
    return np.diff(rate) / np.diff(power) if len(power) > 1 else np.zeros(1)


def curves_of_points(unit: Unit) -> list[Points]:
    return [record.points for record in (unit.cost, unit.emission) if record and record.points]


def is_convex(points: Points) -> bool:
    slopes = slopes_of(points)
    return bool(np.diff(slopes).min(initial=0) >= -_ROUNDING * np.abs(slopes).max())


def has_valleys(unit: Unit) -> bool:
    """Whether a convex curve would miss something of the unit."""
    has_valves = bool(unit.cost.d and unit.cost.e)
    if unit.cost.cubic and np.min(unit.cost.c or 0) + min(3 * unit.cost.cubic * end for end in unit.range_mw) < 0:
        return True
    return bool(unit.prohibited_zones) or has_valves or not all(map(is_convex, curves_of_points(unit)))


def lower_hull(points: np.ndarray) -> np.ndarray:
    """The corners of the highest convex curve under the points."""
    hull: list[np.ndarray] = []
    for point in points:
        while len(hull) > 1 and np.linalg.det([hull[-1] - hull[-2], point - hull[-2]]) <= 0:
            hull.pop()
        hull.append(point)
    return np.array(hull)


def within(points: Points, low: float, high: float) -> np.ndarray:
    """The same curve, from `low` to `high` MW alone."""
    power, rate = np.array(points).T
    kept = np.unique(np.clip(power, low, high))
    return np.c_[kept, np.interp(kept, power, rate)]
