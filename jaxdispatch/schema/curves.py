"""A unit's cost and emission for an hour, in plain NumPy from its own fields."""

import numpy as np

from jaxdispatch.schema.case import TERMS_BY_PERIOD, Case, Unit, figure_at
from jaxdispatch.schema.fields import RENEWABLES


def polynomial_terms(unit: Unit, periods: int) -> np.ndarray:
    """[2: cost and emission, 3: constant, linear and square, periods]"""
    terms = np.zeros((len(TERMS_BY_PERIOD), periods))
    for row, path in zip(terms, TERMS_BY_PERIOD.values(), strict=True):
        row[:] = figure_at(unit, path) or 0.0
    terms[1] += unit.cost.direct or 0.0
    return terms.reshape(2, 3, periods)


def unit_rates(unit: Unit, power: np.ndarray) -> np.ndarray:
    """Cost and emission [2, ..., periods] at outputs [..., periods]. A random plant has its direct price alone."""
    terms = polynomial_terms(unit, power.shape[-1])
    rates = np.array([constant + power * (linear + power * square) for constant, linear, square in terms])
    cost, emission = unit.cost, unit.emission
    if cost.cubic:
        rates[0] += cost.cubic * power**3
    if cost.d and cost.e:
        rates[0] += np.abs(cost.d * np.sin(cost.e * (np.array(unit.p_min) - power)))
    if emission and emission.eta:
        rates[1] += emission.eta * np.exp((emission.delta or 0.0) * power)
    for rate, curve in zip(rates, (cost, emission), strict=True):
        if curve and curve.points:
            rate += _along_points(np.array(curve.points), power)
    return rates


def _along_points(points: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The first and the last piece go on beyond their points."""
    if len(points) == 1:
        return np.full(power.shape, points[0, 1])
    piece = np.clip(np.searchsorted(points[:, 0], power) - 1, 0, len(points) - 2)
    slopes = np.diff(points[:, 1]) / np.diff(points[:, 0])
    return points[piece, 1] + slopes[piece] * (power - points[piece, 0])


def is_programme(case: Case) -> bool:
    """Whether it has no losses or network, and only curves that are linear, convex quadratic or piecewise linear."""
    return not (case.loss or case.network) and all(map(_has_plain_curves, case.units))


def _has_plain_curves(unit: Unit) -> bool:
    cost, emission = unit.cost, unit.emission
    if unit.kind in RENEWABLES or cost.cubic or (cost.d and cost.e) or (emission and emission.eta and emission.delta):
        return False
    return bool(np.min(cost.c or 0) >= 0 and np.min((emission and emission.gamma) or 0) >= 0)
