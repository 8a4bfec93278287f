"""Every constraint that a schedule violates, by plain NumPy on the case itself and apart from the search's kernels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdispatch.cases.figures import loss_terms, output_limits
from jaxdispatch.cases.schema import Case

DIVERGED = "power flow does not converge"


class Violation(NamedTuple):
    constraint: str
    unit: str | None  # a unit, a bus or a branch; None for the whole system
    period: int  # from 1
    size: float  # how far beyond the limit
    measure: str  # of the size: "MW", "h", "MVAr", "MVA", "pu" or "deg"


def beyond(
    constraint: str, excess: np.ndarray, names: Sequence[str | None], tolerance: float, measure: str = "MW"
) -> Iterator[Violation]:
    excess = np.reshape(excess, (-1, len(names)))
    for t, i in np.argwhere(excess > tolerance).tolist() if names else ():
        yield Violation(constraint, names[i], t + 1, float(excess[t, i]), measure)


def unit_violations(case: Case, power: np.ndarray, on: np.ndarray, tolerance: float) -> Iterator[Violation]:
    (low, high), names = output_limits(case), case.unit_names
    yield from beyond("p_min", (low - power) * on, names, tolerance)
    yield from beyond("p_max", (power - high) * on, names, tolerance)
    yield from beyond("output while off", np.abs(power) * ~on, names, tolerance)
    change = np.diff(power, axis=0, prepend=case.column("p_initial", np.nan)[None])
    yield from beyond("ramp_up", change - case.column("ramp_up", np.inf), names, tolerance)
    yield from beyond("ramp_down", -change - case.column("ramp_down", np.inf), names, tolerance)
    for unit, output in zip(case.units, power.T, strict=True):
        for start, stop in unit.prohibited_zones or ():
            yield from beyond("prohibited zone", np.minimum(output - start, stop - output), [unit.name], tolerance)


def balance_violations(case: Case, power: np.ndarray, demand: np.ndarray, tolerance: float) -> Iterator[Violation]:
    return beyond("balance", np.abs(power.sum(1) - demand - loss_terms(case).total(power)), [None], tolerance)


def commitment_violations(case: Case, on: np.ndarray, demand: np.ndarray, tolerance: float) -> Iterator[Violation]:
    """A minimum time is violated in the hour of the switch that comes too soon."""
    short = demand * (1 + (case.reserve_fraction or 0)) - on @ case.column("p_max")
    yield from beyond("reserve", short, [None], max(tolerance, 1e-9))
    hours, early = case.column("initial_hours"), np.zeros((2, *on.shape))
    least = np.array([case.column("min_up", 1), case.column("min_down", 1)])
    for t, now in enumerate(on):
        switches = now != (hours > 0)
        early[:, t] = [switches & ~now, switches & now] * (least - np.abs(hours))
        hours = np.where(switches, 0, hours) + np.where(now, 1, -1)
    for name, missing in zip(("min_up", "min_down"), early, strict=True):
        yield from beyond(name, missing, case.unit_names, 0, "h")
