"""The rules of units: limits by period, ramps, zones and stores; and the balance without a network."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.ramps import Ramps, ramps_of
from jaxdispatch.models.stores import stores_of
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import loss_terms
from jaxdispatch.schema.output_limits import output_limits
from jaxdispatch.schema.violations import Violation


class Audit(NamedTuple):
    objectives: np.ndarray
    violations: list[Violation]


def beyond(
    constraint: str, excess: Numbers, names: Sequence[str | None], tolerance: float, measure: str = "MW"
) -> Iterator[Violation]:
    excess = np.reshape(excess, (-1, len(names)))
    for t, i in np.argwhere(excess > tolerance).tolist() if names else ():
        yield Violation(constraint, names[i], t + 1, float(excess[t, i]), measure)


def limit_violations(
    case: Case, power: np.ndarray, tolerance: float, on: Numbers | np.bool = np.True_
) -> Iterator[Violation]:
    (low, high), names = output_limits(case), case.unit_names
    yield from beyond("p_min", (low - power) * on, names, tolerance)
    yield from beyond("p_max", (power - high) * on, names, tolerance)
    yield from beyond("output while off", np.abs(power) * ~on, names, tolerance)


def ramp_violations(case: Case, change: np.ndarray, ramps: Ramps, tolerance: float) -> Iterator[Violation]:
    """A change counts in the period that it leads to."""
    yield from beyond("ramp_up", change - ramps.up, case.unit_names, tolerance)
    yield from beyond("ramp_down", -change - ramps.down, case.unit_names, tolerance)


def unit_violations(case: Case, power: np.ndarray, tolerance: float) -> Iterator[Violation]:
    """Of units that all run."""
    yield from limit_violations(case, power, tolerance)
    change = np.diff(power, axis=0, prepend=case.column("p_initial", np.nan)[None])
    yield from ramp_violations(case, change, ramps_of(case), tolerance)
    for unit, output in zip(case.units, power.T, strict=True):
        for start, stop in unit.prohibited_zones or ():
            yield from beyond("prohibited zone", np.minimum(output - start, stop - output), [unit.name], tolerance)
    yield from store_violations(case, power, tolerance)


def store_violations(case: Case, power: np.ndarray, tolerance: float) -> Iterator[Violation]:
    """`tolerance` is here in MWh."""
    if (stores := stores_of(case)) is None:
        return
    levels, names = stores.levels(np, power[:, stores.units]), [case.unit_names[i] for i in stores.units]
    yield from beyond("energy_mwh", levels - stores.capacity, names, tolerance, "MWh")
    yield from beyond("empty store", -levels * (stores.lowest == 0), names, tolerance, "MWh")
    yield from beyond("min_mwh", (stores.lowest - levels) * (stores.lowest > 0), names, tolerance, "MWh")
    short = np.zeros_like(levels)
    short[-1] = (stores.final - levels[-1]) * (stores.final > stores.lowest)
    yield from beyond("final_mwh", short, names, tolerance, "MWh")


def balance_violations(case: Case, power: np.ndarray, demand_scale: float, tolerance: float) -> Iterator[Violation]:
    demand = demand_scale * np.array(case.demand_mw)
    return beyond("balance", np.abs(power.sum(1) - demand - loss_terms(case).total(power)), [None], tolerance)
