"""Each unit's objectives as straight pieces that never lie above them. A curve of points is kept exactly."""

from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.plants import Group, Sampling, plant_groups
from jaxdispatch.models.underestimators import Cells, cells_of
from jaxdispatch.schema.case import Case

_MORE_FOR_VALVES = 4  # times the pieces, which must follow the ripple


class Polylines(NamedTuple):
    power: Numbers  # [corners, units], never falling
    values: np.ndarray  # [objectives, corners, units], for an average period
    in_service: np.ndarray | None  # [periods, units]
    by_period: np.ndarray | None  # [periods, objectives, corners, units], where the curves change

    def at(self, power: np.ndarray) -> np.ndarray:
        """The objectives [objectives, ...] of outputs [corners, periods, roles, units]."""
        if self.by_period is None:
            values = self._between_corners(self.values, power)
        else:
            power = np.broadcast_to(power, (len(power), len(self.by_period), *power.shape[2:]))
            values = np.stack([self._between_corners(own, power[:, t]) for t, own in enumerate(self.by_period)], 2)
        return values if self.in_service is None else values * self.in_service[:, None]

    def of_units(self, units: np.ndarray) -> "Polylines":
        return Polylines._make(None if table is None else table[..., units] for table in self)

    def _between_corners(self, at_corners: np.ndarray, power: np.ndarray) -> np.ndarray:
        values = np.empty((len(at_corners), *power.shape))
        for m, i in np.ndindex(at_corners[:, 0].shape):
            values[m, ..., i] = np.interp(power[..., i], self.power[:, i], at_corners[m, :, i])
        return values


def polylines_of(case: Case, pieces: int, valves: bool = True, sampling: Sampling | None = None) -> Polylines:
    """`pieces` is for a curve that bends. Valve points only add to a cost, so they may be left out."""
    if not valves:
        smooth = (unit.model_copy(update={"cost": unit.cost.model_copy(update={"d": None})}) for unit in case.units)
        case = case.model_copy(update={"units": tuple(smooth)})
    has_valves = (case.column("cost.d") * case.column("cost.e")).any()
    plants = plant_groups(case, sampling)
    bends = plants or any(
        case.column(name).any() for name in ("cost.c", "cost.cubic", "emission.gamma", "emission.eta")
    )
    bends = bends or any({"c", "gamma"} & set(unit.listed_terms) for unit in case.units)
    cells = _cells(case, plants, pieces * _MORE_FOR_VALVES if has_valves else pieces if bends else 1)
    beyond = np.full_like(cells.left[..., :1], np.inf)
    corners = np.minimum(np.concatenate([cells.left, beyond], -1), np.concatenate([beyond, cells.right], -1))
    # Corners at one output must agree, or the line from them would be left to chance.
    for order in (range(1, corners.shape[-1]), range(corners.shape[-1] - 2, -1, -1)):
        for k in order:
            same = cells.edges[:, k] == cells.edges[:, k - order.step]
            corners[..., same, k] = np.minimum(corners[..., same, k], corners[..., same, k - order.step])
    corners = np.swapaxes(corners, 2, 3)
    return Polylines(cells.edges.T, corners.mean(0), cells.in_service, corners if len(corners) > 1 else None)


def _cells(case: Case, plants: tuple[Group, ...], count: int) -> Cells:
    """With an edge at every knot. A plant has as many cells, but needs them even."""
    cells = cells_of(case, (), count, at_knots=True)
    if not plants:
        return cells
    even = cells_of(case, plants, cells.left.shape[-1])
    is_plant = np.isin(np.arange(len(case.units)), np.concatenate([group.units for group in plants]))[:, None]
    edges, left, right = (np.where(is_plant, own, other) for own, other in zip(even[:3], cells[:3], strict=True))
    return Cells(edges, left, right, cells.in_service)
