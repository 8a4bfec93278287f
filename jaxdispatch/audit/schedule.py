"""Scores a schedule as it stands, and lists what it misses, by the fields that its case uses."""

import numpy as np

from jaxdispatch.audit.commitment import audit_commitment
from jaxdispatch.audit.network import audit_network
from jaxdispatch.audit.units import Audit, balance_violations, unit_violations
from jaxdispatch.models.fleet import exact_objectives
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.fields import commits


def audit(case: Case, power: np.ndarray, beside: Arrays, demand_scale: float, tolerance: float) -> Audit:
    """`beside` has the companions that came with the schedule."""
    if case.network:
        return audit_network(case, power, beside, demand_scale, tolerance)
    if commits(case):
        return audit_commitment(case, power, beside, demand_scale, tolerance)
    found = [*balance_violations(case, power, demand_scale, tolerance), *unit_violations(case, power, tolerance)]
    return Audit(exact_objectives(case, power), found)
