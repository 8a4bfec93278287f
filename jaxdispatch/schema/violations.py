"""The constraints that the kinds share, checked by plain NumPy on the case itself, apart from the search's kernels."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import loss_terms, output_limits, ramp_limits
from jaxdispatch.schema.stores import stores_of

DIVERGED = "power flow does not converge"
EXCESS = "excess_"  # in solutions.npz, before the name of a user's constraint


class Violation(NamedTuple):
    """One constraint that a schedule misses."""

    constraint: str
    unit: str | None  # a unit, a bus or a branch; None for the whole system
    period: int  # from 1; 0 for a user's constraint
    size: float  # how far beyond the limit
    measure: str  # of the size: "MW", "MWh", "h", "MVAr", "MVA", "pu" or "deg"


def beyond(
    constraint: str, excess: np.ndarray, names: Sequence[str | None], tolerance: float, measure: str = "MW"
) -> Iterator[Violation]:
    excess = np.reshape(excess, (-1, len(names)))
    for t, i in np.argwhere(excess > tolerance).tolist() if names else ():
        yield Violation(constraint, names[i], t + 1, float(excess[t, i]), measure)


def limit_violations(case: Case, power: np.ndarray, tolerance: float, on: Any = np.True_) -> Iterator[Violation]:
    (low, high), names = output_limits(case), case.unit_names
    yield from beyond("p_min", (low - power) * on, names, tolerance)
    yield from beyond("p_max", (power - high) * on, names, tolerance)
    yield from beyond("output while off", np.abs(power) * ~on, names, tolerance)


def unit_violations(case: Case, power: np.ndarray, tolerance: float) -> Iterator[Violation]:
    """Of units that all run."""
    yield from limit_violations(case, power, tolerance)
    names = case.unit_names
    change = np.diff(power, axis=0, prepend=case.column("p_initial", np.nan)[None])
    up, down = ramp_limits(case)
    yield from beyond("ramp_up", change - up, names, tolerance)
    yield from beyond("ramp_down", -change - down, names, tolerance)
    for unit, output in zip(case.units, power.T, strict=True):
        for start, stop in unit.prohibited_zones or ():
            yield from beyond("prohibited zone", np.minimum(output - start, stop - output), [unit.name], tolerance)


def store_violations(case: Case, power: np.ndarray, tolerance: float) -> Iterator[Violation]:
    """`tolerance` is here in MWh."""
    if (stores := stores_of(case)) is None:
        return
    levels, names = stores.levels(np, power[:, stores.units]), [case.unit_names[i] for i in stores.units]
    yield from beyond("energy_mwh", levels - stores.capacity, names, tolerance, "MWh")
    yield from beyond("empty store", -levels, names, tolerance, "MWh")
    short = np.zeros_like(levels)
    short[-1] = (stores.final - levels[-1]) * (stores.final > 0)
    yield from beyond("final_mwh", short, names, tolerance, "MWh")


def balance_violations(case: Case, power: np.ndarray, demand_scale: float, tolerance: float) -> Iterator[Violation]:
    demand = demand_scale * np.array(case.demand_mw)
    return beyond("balance", np.abs(power.sum(1) - demand - loss_terms(case).total(power)), [None], tolerance)
