"""Each unit's objectives as straight pieces that never lie above them. A curve of points is kept exactly."""

from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.underestimators import cells_of
from jaxdispatch.schema.case import Case

_MORE_FOR_VALVES = 4  # times the pieces, which must follow the ripple


class Polylines(NamedTuple):
    power: Numbers  # [corners, units], never falling
    values: np.ndarray  # [objectives, corners, units], for a period
    in_service: np.ndarray | None  # [periods, units]

    def at(self, power: np.ndarray) -> np.ndarray:
        """The objectives [objectives, ...] of outputs [corners, periods, roles, units]."""
        values = np.empty((len(self.values), *power.shape))
        for m, i in np.ndindex(self.values[:, 0].shape):
            values[m, ..., i] = np.interp(power[..., i], self.power[:, i], self.values[m, :, i])
        return values if self.in_service is None else values * self.in_service[:, None]

    def of_units(self, units: np.ndarray) -> "Polylines":
        return Polylines(
            self.power[:, units],
            self.values[..., units],
            None if self.in_service is None else self.in_service[:, units],
        )


def polylines_of(case: Case, pieces: int, valves: bool = True) -> Polylines:
    """`pieces` is for a curve that bends. Valve points only add to a cost, so they may be left out."""
    if not valves:
        smooth = (unit.model_copy(update={"cost": unit.cost.model_copy(update={"d": None})}) for unit in case.units)
        case = case.model_copy(update={"units": tuple(smooth)})
    has_valves = (case.column("cost.d") * case.column("cost.e")).any()
    bends = any(case.column(name).any() for name in ("cost.c", "emission.gamma", "emission.eta"))
    cells = cells_of(case, (), pieces * _MORE_FOR_VALVES if has_valves else pieces if bends else 1, at_knots=True)
    beyond = np.full_like(cells.left[..., :1], np.inf)
    corners = np.minimum(np.concatenate([cells.left, beyond], -1), np.concatenate([beyond, cells.right], -1)).min(0)
    # Corners at one output must agree, or the line from them would be left to chance.
    for order in (range(1, corners.shape[-1]), range(corners.shape[-1] - 2, -1, -1)):
        for k in order:
            same = cells.edges[:, k] == cells.edges[:, k - order.step]
            corners[:, same, k] = np.minimum(corners[:, same, k], corners[:, same, k - order.step])
    return Polylines(cells.edges.T, np.swapaxes(corners, 1, 2), cells.in_service)
