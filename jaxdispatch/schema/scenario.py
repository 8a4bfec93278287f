"""A scenario: what it puts in the place of a case's demand, and of its units' figures."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from types import MappingProxyType

import numpy as np

UnitFigure = tuple[int, str]  # a unit's place in the fleet, and a column of the units table
_NONE: Mapping[UnitFigure, np.ndarray] = MappingProxyType({})


class Scenario:
    """Its arrays are not copied: they may be rows of an array on disk. Equal figures are equal scenarios.

    `mw` has a total for each period. On a network it may instead go by period and then by row of the bus table, as
    `mvar` does. Each of `figures` is one number, or has one for each period.
    """

    __slots__ = ("_figures", "_hash", "mvar", "mw")

    def __init__(
        self,
        mw: np.ndarray | None,
        mvar: np.ndarray | None = None,
        figures: Mapping[UnitFigure, np.ndarray] | None = None,
    ) -> None:
        self.mw, self.mvar, self._figures = mw, mvar, dict(sorted(figures.items())) if figures else None
        self._hash = hash(self._content())

    @property
    def figures(self) -> Mapping[UnitFigure, np.ndarray]:
        return self._figures or _NONE

    def _content(self) -> bytes:
        parts = {"mw": self.mw, "mvar": self.mvar} | {f"{unit} {name}": v for (unit, name), v in self.figures.items()}
        return b"".join(
            f"{name} {values.shape}".encode() + (values + 0.0).astype("<f8").tobytes()
            for name, values in parts.items()
            if values is not None
        )

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._content() == other._content()

    @property
    def is_demand_alone(self) -> bool:
        return self.mvar is None and not self.figures


def digest_of(scenarios: Iterable[Scenario]) -> str:
    """Of their list, which is never held whole. A demand alone counts as its JSON, as in every stored folder."""
    hashed = hashlib.sha256(b"[")
    for place, scenario in enumerate(scenarios):
        hashed.update(b", " * (place > 0))
        if scenario.is_demand_alone and scenario.mw is not None:
            hashed.update(json.dumps(scenario.mw.astype(float).tolist()).encode())
        else:
            hashed.update(scenario._content())
    hashed.update(b"]")
    return hashed.hexdigest()[:16]
