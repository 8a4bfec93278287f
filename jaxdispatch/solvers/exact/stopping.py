"""When the exact solver stops."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

USUAL_GAP = 1e-4
Reason = Literal["gap", "infeasible", "nodes", "seconds", "interrupted"]


@dataclass(frozen=True)
class Stopping:
    """It stops at a proven `gap`, after `seconds`, or when `interrupt` is set. `tell` is given the gap so far.

    If neither of the first two is given, it stops at the usual gap or at a limit on nodes, and never by the clock.
    """

    gap: float | None = None
    seconds: float | None = None
    interrupt: threading.Event = field(default_factory=threading.Event)
    tell: Callable[[float], object] = lambda gap: None
    began: float = field(default_factory=time.monotonic)

    @property
    def wanted_gap(self) -> float:
        return USUAL_GAP if self.gap is None else self.gap

    @property
    def counts_nodes(self) -> bool:
        return self.gap is None and self.seconds is None

    @property
    def seconds_left(self) -> float:
        return math.inf if self.seconds is None else max(self.began + self.seconds - time.monotonic(), 0)

    @property
    def reason(self) -> Reason | None:
        """Why it must stop now, whatever the gap."""
        if self.interrupt.is_set():
            return "interrupted"
        return None if self.seconds_left else "seconds"


def gap_between(value: float, bound: float) -> float:
    """As a share of the value. Near a value of zero, what rounding leaves counts as no gap."""
    if not math.isfinite(value):
        return math.inf
    return max(value - bound - 1e-9, 0) / max(abs(value), 1e-9)
