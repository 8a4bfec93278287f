"""Each unit's cost and emission over its range of outputs, cut into pieces that are straight or convex quadratic."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case, Unit
from jaxdispatch.schema.curves import polynomial_terms, unit_rates
from jaxdispatch.schema.output_limits import allowed_ranges, outages, output_limits
from jaxdispatch.schema.points import curves_of_points


class Curves(NamedTuple):
    """A piece lies between two corners. Each array ends in [periods, units]."""

    corners: np.ndarray  # [corners, ...]: MW, never falling, from the lowest output to the highest
    values: np.ndarray  # [objectives, corners, ...]: for a period at each corner
    squares: np.ndarray | None = None  # [objectives, ...]: the factor of the output's square; None for straight pieces
    prohibited: np.ndarray | None = None  # [pieces, ...]: whether it is a zone

    def of_units(self, units: np.ndarray) -> "Curves":
        return Curves._make(None if table is None else table[..., units] for table in self)


def exact_curves(case: Case) -> Curves:
    """For a case whose curves are all linear, convex quadratic or piecewise linear."""
    low, high = output_limits(case)
    zones = list(map(_zones, case.units))
    for i, own in enumerate(zones):
        for start, stop in own:  # a limit that lies within a zone moves to its edge
            low[:, i] = np.where((start < low[:, i]) & (low[:, i] < stop), stop, low[:, i])
            high[:, i] = np.where((start < high[:, i]) & (high[:, i] < stop), start, high[:, i])
    knots = list(map(_knots, case.units, zones))
    most = max(map(len, knots))
    padded = np.array([[-np.inf, *own, *[np.inf] * (most + 1 - len(own))] for own in knots]).T
    corners = np.clip(padded[:, None], low, high)

    running = case.hours * ~outages(case)
    values = np.stack([unit_rates(unit, corners[..., i]) for i, unit in enumerate(case.units)], -1)
    squares = np.stack([polynomial_terms(unit, case.periods)[:, 2] for unit in case.units], -1)
    middles = (corners[1:] + corners[:-1]) / 2
    prohibited = np.zeros(middles.shape, bool)
    for i, own in enumerate(zones):
        for start, stop in own:
            prohibited[..., i] |= (start < middles[..., i]) & (middles[..., i] < stop)
    objectives = 1 + case.has_emission
    squares = squares[:objectives] * running
    return Curves(corners, values[:objectives] * running, squares if squares.any() else None, prohibited)


def _zones(unit: Unit) -> list[tuple[float, float]]:
    """With those that overlap joined."""
    ranges = allowed_ranges(unit, -np.inf, np.inf)
    return [(below[1], above[0]) for below, above in itertools.pairwise(ranges)]


def _knots(unit: Unit, zones: list[tuple[float, float]]) -> list[float]:
    """The outputs within its range at which a piece ends."""
    low, high = unit.range_mw
    points = [power for curve in curves_of_points(unit) for power, _ in curve]
    allowed = [power for power in points if not any(start < power < stop for start, stop in zones)]
    return sorted({power for power in (*allowed, *itertools.chain(*zones)) if low < power < high})
