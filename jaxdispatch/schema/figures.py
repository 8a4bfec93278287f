"""Arrays derived from a case that validation, the models and the schedule check all need."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case, Record, Unit, figure_at

BALANCE_TOLERANCE_MW = 1e-5


class LossTerms(NamedTuple):
    """Kron's formula with B made symmetric, which leaves every loss as it was."""

    quadratic: np.ndarray  # [units, units]
    linear: np.ndarray  # [units]
    constant: np.ndarray  # []

    def total(self, power: np.ndarray) -> np.ndarray:
        return ((power @ self.quadratic + self.linear) * power).sum(-1) + self.constant

    @property
    def concavity(self) -> float:
        """B's lowest eigenvalue if that is negative, and else 0."""
        return min(0.0, np.linalg.eigvalsh(self.quadratic)[0]) if self.quadratic.any() else 0.0

    def plane_above(self, at: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Slope [periods, units] and offset [periods] of a plane above sum(P) - loss(P) on the box, tangent at `at`."""
        return plane_above(self, self.concavity, at, low, high)

    def plane_below(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A plane below sum(P) - loss(P) on the box, exact at its lowest corner."""
        slope = 1 - self.linear - 2 * low @ self.quadratic - (high - low) @ np.maximum(self.quadratic, 0)
        return slope, low.sum(-1) - self.total(low) - (slope * low).sum(-1)


def plane_above(loss: LossTerms, concavity: Any, at: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """`LossTerms.plane_above`, for JAX's arrays too. With no `concavity` it is the tangent, which may cut the curve."""
    slope = 1 - loss.linear - 2 * at @ loss.quadratic - concavity * (low + high - 2 * at)
    offset = (at @ loss.quadratic * at).sum(-1) - loss.constant - concavity * (at**2 - low * high).sum(-1)
    return slope, offset


def loss_terms(case: Case) -> LossTerms:
    count = len(case.units)
    if case.loss is None:
        return LossTerms(np.zeros((count, count)), np.zeros(count), np.zeros(()))
    matrix = np.array(case.loss.B)
    return LossTerms((matrix + matrix.T) / 2, np.array(case.loss.B0 or np.zeros(count)), np.array(case.loss.B00 or 0.0))


def by_period(resource: Record, name: str, periods: int) -> np.ndarray:
    """A figure of a wind, solar or hydro resource: [periods], NaN where it is null."""
    return np.broadcast_to(np.array(getattr(resource, name), float), (periods,))


def column_by_period(units: Sequence[Unit], path: str, periods: int) -> np.ndarray:
    """A figure that may be a list, such as "p_max" or "cost.b": [periods, units], and 0 where it is absent."""
    table = np.empty((periods, len(units)))
    for i, unit in enumerate(units):
        table[:, i] = figure_at(unit, path) or 0.0
    return table


def in_periods(case: Case, hours: np.ndarray) -> np.ndarray:
    """A count that is nearly whole is taken as whole, since five minutes may be written as 0.0833."""
    periods = np.clip(hours / case.hours, -1e9, 1e9)
    return np.where(np.abs(periods - periods.round()) < 1e-3 * np.abs(periods), periods.round(), periods)
