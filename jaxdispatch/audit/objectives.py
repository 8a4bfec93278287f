"""The cost and the emission of a schedule, without those of its starts and stops."""

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.plants import plant_costs, plant_groups
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.curves import unit_rates
from jaxdispatch.schema.output_limits import outages


def objectives_of(case: Case, power: np.ndarray, on: Numbers | None = None) -> np.ndarray:
    """A unit that is off or out costs and emits nothing."""
    runs = ~outages(case) if on is None else on & ~outages(case)
    with np.errstate(over="ignore", invalid="ignore"):
        rates = [unit_rates(unit, power[:, i])[:, runs[:, i]].sum(1) for i, unit in enumerate(case.units)]
    totals = case.hours * np.sum(rates, 0)
    totals[0] += plant_costs(np, plant_groups(case), power[None])[0]
    return totals[: 1 + case.has_emission]
