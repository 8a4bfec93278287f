"""A constraint that a schedule misses."""

from typing import NamedTuple

DIVERGED = "power flow does not converge"
EXCESS = "excess_"  # in solutions.npz, before the name of a user's constraint


class Violation(NamedTuple):
    """One constraint that a schedule misses."""

    constraint: str
    unit: str | None  # a unit, a bus or a branch; None for the whole system
    period: int  # from 1; 0 for a user's constraint
    size: float  # how far beyond the limit
    measure: str  # of the size: "MW", "MWh", "h", "MVAr", "MVA", "pu" or "deg"
