"""Scores a commitment as it stands."""

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.audit.units import Audit, beyond, limit_violations, ramp_violations, store_violations
from jaxdispatch.errors import InputError
from jaxdispatch.models.commitment import CommitmentRules, commitment_rules
from jaxdispatch.models.ramps import stated_ramps
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.demand import total_demand
from jaxdispatch.schema.violations import Violation


def states_of(case: Case, power: np.ndarray, beside: Arrays, tolerance: float) -> np.ndarray:
    """Those that came with the schedule, or else those that its outputs show."""
    rules = commitment_rules(case)
    nearest = np.abs(np.clip(0, rules.low, rules.high))
    on = beside.get("on", rules.must_run | (np.abs(power) > np.minimum(tolerance, nearest / 2)))
    for t, i in np.argwhere((on != 0) & (on != 1)):
        raise InputError(f"on, period {t + 1}, unit {case.unit_names[i]!r}: {on[t, i]:g} is neither 0 nor 1")
    return (on == 1) | ~rules.holds_reserve


def audit_commitment(case: Case, power: np.ndarray, on: np.ndarray, demand_scale: float, tolerance: float) -> Audit:
    """All but the balance. The objectives are those of the starts and stops alone."""
    rules, demand = commitment_rules(case), demand_scale * total_demand(case)
    of_switches, too_soon = _history(case, rules, on)
    reserve, too_far = _steps(case, rules, on, power, tolerance)
    if rules.is_classic:  # the paper's reserve does not depend on the outputs
        reserve = on @ case.column("p_max") - demand
    found = [
        *beyond("reserve", rules.reserve(demand) - reserve, [None], max(tolerance, 1e-9)),
        *too_soon,
        *beyond("must_run", (rules.must_run & ~on) * case.hours, case.unit_names, 0, "h"),
        *beyond("on while out", (rules.out & on) * case.hours, case.unit_names, 0, "h"),
        *limit_violations(case, power, tolerance, on),
        *too_far,
        *store_violations(case, power, tolerance),
    ]
    return Audit(of_switches[: 1 + case.has_emission], found)


def _history(case: Case, rules: CommitmentRules, on: Numbers) -> tuple[np.ndarray, list[Violation]]:
    """The cost and emission of starts and stops. A minimum time is violated at the switch that comes too soon."""
    periods, least = rules.initial, np.array([rules.min_up, rules.min_down])
    early, totals = np.zeros((2, *on.shape)), np.zeros(2)
    stop_cost, start_emission = case.column("stop_cost"), case.column("start_emission")
    for t, now in enumerate(on):
        switches = now != (periods > 0)
        starts, stops = switches & now, switches & ~now
        is_excused = rules.out[t] & (periods > t)  # an outage may cut short the run from before the horizon
        early[:, t] = [stops & ~is_excused, starts] * (least - np.abs(periods))
        totals += rules.start_cost(np, -periods) @ starts + stop_cost @ stops, start_emission @ starts
        periods = np.where(switches, 0, periods) + np.where(now, 1, -1)
    named = zip(("min_up", "min_down"), early * case.hours, strict=True)
    return totals, [one for name, missing in named for one in beyond(name, missing, case.unit_names, 0, "h")]


def _steps(
    case: Case, rules: CommitmentRules, on: Numbers, power: np.ndarray, tolerance: float
) -> tuple[np.ndarray, list[Violation]]:
    """The reserve that ramps can deliver in each period, and the steps that are too large.

    A step counts in the period that it leads to. A start is a step from p_min, and a stop one to p_min.
    """
    ramps, start, stop = stated_ramps(case), case.column("start_limit_mw", np.inf), case.column("stop_limit_mw", np.inf)
    was_on, before = np.r_[[rules.initial > 0], on[:-1]], np.r_[[case.column("p_initial", np.nan)], power[:-1]]
    starts, stops = on & ~was_on, was_on & ~on & ~rules.out
    has_floor, low_before = rules.base >= 0, np.r_[rules.low[:1], rules.low[:-1]]
    steps = [on & was_on, starts & has_floor, stops & has_floor]
    change = np.select(steps, [power - before, power - rules.low, low_before - before], np.nan)
    ceiling = np.minimum(rules.high, np.where(starts, start, np.inf))
    ceiling[:-1] = np.minimum(ceiling[:-1], np.where(stops[1:], stop, np.inf))
    room = np.maximum(np.fmin(ceiling - power, ramps.up - change), 0)
    found = [
        *ramp_violations(case, change, ramps, tolerance),
        *beyond("start_limit_mw", np.where(starts, power - start, 0), case.unit_names, tolerance),
        *beyond("stop_limit_mw", np.where(stops, before - stop, 0), case.unit_names, tolerance),
    ]
    return (room * (on & rules.holds_reserve)).sum(1), found
