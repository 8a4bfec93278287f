"""A scenario of demand."""

import hashlib
import json
from collections.abc import Iterable

import numpy as np


class Scenario:
    """MW, as a vector that is not copied: it may be a row of an array on disk. Equal vectors are equal scenarios."""

    __slots__ = ("_hash", "mw")

    def __init__(self, mw: np.ndarray) -> None:
        self.mw, self._hash = mw, hash(tuple(mw.tolist()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and np.array_equal(self.mw, other.mw)

    @property
    def values(self) -> list[float]:
        return self.mw.astype(float).tolist()


def digest_of(scenarios: Iterable[Scenario]) -> str:
    """Of their list in JSON, which is never held whole."""
    hashed = hashlib.sha256(b"[")
    for place, scenario in enumerate(scenarios):
        hashed.update(b", " * (place > 0) + json.dumps(scenario.values).encode())
    hashed.update(b"]")
    return hashed.hexdigest()[:16]
