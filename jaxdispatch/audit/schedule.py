"""Scores a schedule as it stands, and lists what it misses, by the fields that its case uses."""

import numpy as np

from jaxdispatch.audit.commitment import audit_commitment, states_of
from jaxdispatch.audit.network import audit_network
from jaxdispatch.audit.objectives import objectives_of
from jaxdispatch.audit.units import Audit, balance_violations, unit_violations
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.fields import commits


def audit(case: Case, power: np.ndarray, beside: Arrays, demand_scale: float, tolerance: float) -> Audit:
    """`beside` has the companions that came with the schedule."""
    if commits(case):
        on = states_of(case, power, beside, tolerance)
        of_switches, of_units = audit_commitment(case, power, on, demand_scale, tolerance)
    else:
        on, of_switches, of_units = None, np.zeros(1), list(unit_violations(case, power, tolerance))
    if case.network:
        objectives, of_balance = audit_network(case, power, on, beside, demand_scale, tolerance)
    else:
        objectives = objectives_of(case, power, on)
        of_balance = list(balance_violations(case, power, demand_scale, tolerance))
    return Audit(objectives + of_switches, of_balance + of_units)
