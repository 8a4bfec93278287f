"""Scores a dispatch as it stands."""

import numpy as np

from jaxdispatch.kinds.interface import Arrays, Audit
from jaxdispatch.models.fleet import exact_objectives
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.violations import balance_violations, store_violations, unit_violations


def audit(case: Case, power: np.ndarray, beside: Arrays, demand_scale: float, tolerance: float) -> Audit:
    found = [*balance_violations(case, power, demand_scale, tolerance), *unit_violations(case, power, tolerance)]
    return Audit(exact_objectives(case, power), [*found, *store_violations(case, power, tolerance)])
