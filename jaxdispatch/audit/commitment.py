"""Scores a commitment as it stands."""

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.audit.units import Audit, balance_violations, beyond, limit_violations, ramp_violations
from jaxdispatch.errors import InputError
from jaxdispatch.models.commitment import CommitmentRules, commitment_rules
from jaxdispatch.models.fleet import exact_objectives
from jaxdispatch.models.ramps import stated_ramps
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.violations import Violation


def audit_commitment(case: Case, power: np.ndarray, beside: Arrays, demand_scale: float, tolerance: float) -> Audit:
    rules = commitment_rules(case)
    on = beside.get("on", rules.must_run | (power > np.minimum(tolerance, rules.base / 2)))
    for t, i in np.argwhere((on != 0) & (on != 1)):
        raise InputError(f"on, period {t + 1}, unit {case.unit_names[i]!r}: {on[t, i]:g} is neither 0 nor 1")
    on, demand = (on == 1) | ~rules.holds_reserve, demand_scale * np.array(case.demand_mw)
    values = exact_objectives(case, power, on)
    start_costs, too_soon = _history(case, rules, on)
    values[0] += start_costs
    reserve, too_far = _steps(case, rules, on, power, tolerance)
    if rules.is_classic:  # the paper's reserve does not depend on the outputs
        reserve = on @ case.column("p_max") - demand
    found = [
        *balance_violations(case, power, demand_scale, tolerance),
        *beyond("reserve", rules.reserve(demand) - reserve, [None], max(tolerance, 1e-9)),
        *too_soon,
        *beyond("must_run", (rules.must_run & ~on) * case.hours, case.unit_names, 0, "h"),
        *limit_violations(case, power, tolerance, on),
        *too_far,
    ]
    return Audit(values, found)


def _history(case: Case, rules: CommitmentRules, on: Numbers) -> tuple[float, list[Violation]]:
    """The cost of the starts. A minimum time is violated in the period of the switch that comes too soon."""
    periods, least = rules.initial, np.array([rules.min_up, rules.min_down])
    early, cost = np.zeros((2, *on.shape)), 0.0
    for t, now in enumerate(on):
        switches = now != (periods > 0)
        early[:, t] = [switches & ~now, switches & now] * (least - np.abs(periods))
        cost += rules.start_cost(np, -periods) @ (switches & now)
        periods = np.where(switches, 0, periods) + np.where(now, 1, -1)
    named = zip(("min_up", "min_down"), early * case.hours, strict=True)
    return cost, [one for name, missing in named for one in beyond(name, missing, case.unit_names, 0, "h")]


def _steps(
    case: Case, rules: CommitmentRules, on: Numbers, power: np.ndarray, tolerance: float
) -> tuple[np.ndarray, list[Violation]]:
    """The reserve that ramps can deliver in each period, and the steps that are too large.

    A step counts in the period that it leads to. Ramps hold the output above p_min, which is 0 while a unit is off.
    """
    ramps, start, stop = stated_ramps(case), case.column("start_limit_mw", np.inf), case.column("stop_limit_mw", np.inf)
    was_on, before = np.r_[[rules.initial > 0], on[:-1]], np.r_[[case.column("p_initial", np.nan)], power[:-1]]
    change = np.where(on, power - rules.base, 0) - np.where(was_on, before - rules.base, 0)
    starts, stops = on & ~was_on, was_on & ~on
    ceiling = np.minimum(rules.high, np.where(starts, start, np.inf))
    ceiling[:-1] = np.minimum(ceiling[:-1], np.where(stops[1:], stop, np.inf))
    room = np.maximum(np.fmin(ceiling - power, ramps.up - change), 0)
    found = [
        *ramp_violations(case, change, ramps, tolerance),
        *beyond("start_limit_mw", np.where(starts, power - start, 0), case.unit_names, tolerance),
        *beyond("stop_limit_mw", np.where(stops, before - stop, 0), case.unit_names, tolerance),
    ]
    return (room * (on & rules.holds_reserve)).sum(1), found
