"""`bound`: what no schedule can beat."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.cases.loading import CaseLike, load_case
from jaxdispatch.cases.schema import Case


class Bounds(NamedTuple):
    """Proven lower bounds. One is None for a network, and `emission` is None for a case without emission data."""

    cost: float | None
    emission: float | None


def bound(case: CaseLike) -> Bounds:
    """Lower bounds on the cost and on the emission of every feasible schedule, by Lagrangian relaxation."""
    return bounds_under(load_case(case), {})


def bounds_under(case: Case, settings: Mapping[str, Any]) -> Bounds:
    """For the case as a search's settings change it."""
    if case.kind == "network":
        return Bounds(None, None)
    from jaxdispatch.models.plants import plant_groups
    from jaxdispatch.problems.assembly import sampling_of
    from jaxdispatch.problems.commitment.bound import commitment_bound
    from jaxdispatch.problems.dispatch.bound import dispatch_bound

    demand = np.array(case.demand_mw) * settings.get("demand_scale", 1.0)
    if case.kind == "commitment":
        values = commitment_bound(case, demand)
    else:
        values = dispatch_bound(case, plant_groups(case, sampling_of(settings)), demand)
    cost, emission, *_ = (value if math.isfinite(value) else None for value in [*values.tolist(), math.nan])
    return Bounds(cost, emission)
