"""`bound`: what no schedule can beat."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxdispatch.formats.loading import CaseLike, load_case
from jaxdispatch.kinds import Kind
from jaxdispatch.schema.case import Case


class Bounds(NamedTuple):
    """Proven lower bounds. One is None for a network, and `emission` is None for a case without emission data."""

    cost: float | None
    emission: float | None


def bound(case: CaseLike) -> Bounds:
    """Lower bounds on the cost and on the emission of every feasible schedule, by Lagrangian relaxation."""
    return bounds_under(load_case(case), {"demand_scale": 1.0})


def bounds_under(case: Case, settings: Mapping[str, Any]) -> Bounds:
    """For the case as a search's settings change it."""
    kind = Kind(case.kind)
    values = [] if kind.rules.NO_BOUND else kind.bound.lower_bounds(case, settings).tolist()
    cost, emission, *_ = (value if math.isfinite(value) else None for value in [*values, math.nan, math.nan])
    return Bounds(cost, emission)
