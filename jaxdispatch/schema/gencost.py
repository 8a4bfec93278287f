"""A row of MATPOWER's `gencost` or `dclinecost` as the `cost` of a case."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError, InputWarning

_HEAD = ("model", "startup", "shutdown", "n")  # the columns before the figures
_PIECEWISE, _POLYNOMIAL = 1, 2
_ROUNDING = 1e-5  # of the highest cost: printed points are often this far from convex


def cost_titles(width: int) -> list[str]:
    """The header of a table of such rows."""
    return [*_HEAD, *(f"p{number}" for number in range(1, width - len(_HEAD) + 1))]


def stated_width(row: Sequence[float]) -> int | None:
    """How many of its cells a sound row uses."""
    if len(row) < len(_HEAD) or row[0] not in (_PIECEWISE, _POLYNOMIAL) or row[3] not in range(len(row)):
        return None
    return len(_HEAD) + int(row[3]) * (2 if row[0] == _PIECEWISE else 1)


def cost_of(row: Sequence[float], low: float, high: float) -> dict[str, Any]:
    """For outputs from `low` to `high` MW."""
    if (figures := _figures(row)).ndim == 2:
        return _piecewise(figures, low, high)
    if figures[4:].any():
        raise InputError("a cost polynomial above degree 3 is not applied")
    a, b, c, cubic = figures[:4].tolist()
    return {"a": a, "b": b, "c": c} | ({"cubic": cubic} if cubic else {})


def reactive_cost_of(row: Sequence[float]) -> dict[str, Any] | None:
    """None where reactive power is free."""
    if not any(row[len(_HEAD) :]):
        return None
    if (figures := _figures(row)).ndim == 2:
        return {"points": figures.tolist()} if figures[:, 1].any() else None
    if figures[3:].any() or figures[2] < 0:
        raise InputError("a cost of reactive power is applied only if it is convex, and at most quadratic")
    return dict(zip("abc", figures.tolist(), strict=False))


def _figures(row: Sequence[float]) -> np.ndarray:
    """Points [points, 2]; or at least four coefficients, the constant first."""
    model, count = (row[0], row[3]) if len(row) >= len(_HEAD) else (0, 0)
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise InputError("this cost's model is neither 1 (piecewise linear) nor 2 (polynomial)")
    figures, each = row[len(_HEAD) :], 2 if model == _PIECEWISE else 1
    if count not in range(len(figures) // each + 1) or any(figures[int(count) * each :]):
        what = "points" if model == _PIECEWISE else "coefficients"
        raise InputError(f"this cost does not hold the {count:g} {what} that it states")
    figures = figures[: int(count) * each]
    if not all(map(math.isfinite, figures)):
        raise InputError("this cost holds a figure that is not a finite number")
    return np.reshape(figures, (-1, 2)) if model == _PIECEWISE else np.r_[figures[::-1], np.zeros(4)]


def _piecewise(points: np.ndarray, low: float, high: float) -> dict[str, Any]:
    """As in MATPOWER, the first and the last piece go on beyond their points."""
    power, cost = points.T
    if len(points) < 2 or (np.diff(power) <= 0).any():
        raise InputError("a piecewise linear cost needs two points or more, rising in MW")
    slope = np.diff(cost) / np.diff(power)
    highest_line = (cost[:-1] + slope * (power[:, None] - power[:-1])).max(1)
    if (highest_line - cost).max() > _ROUNDING * np.abs(cost).max():
        message = (
            f"the piecewise linear cost through {power[0]:g} and {power[-1]:g} MW is not convex. It is applied as "
            "written; MATPOWER's optimal power flow would minimise the highest of its lines"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    before = [[low, cost[0] + slope[0] * (low - power[0])]] * bool(low < power[0])
    after = [[high, cost[-1] + slope[-1] * (high - power[-1])]] * bool(high > power[-1])
    return {"points": np.array([*before, *points, *after]).tolist()}
