"""Scores a commitment as it stands."""

import jax
import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.kinds.interface import Arrays, Audit
from jaxdispatch.models.fleet import fleet_of, objectives
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.operation import Operation, is_detailed, operation_of
from jaxdispatch.schema.violations import Violation, balance_violations, beyond, limit_violations

_objectives = jax.jit(objectives)


def audit(case: Case, power: np.ndarray, beside: Arrays, demand_scale: float, tolerance: float) -> Audit:
    operation = operation_of(case)
    on = beside.get("on", operation.must_run | (power > np.minimum(tolerance, operation.base / 2)))
    for t, i in np.argwhere((on != 0) & (on != 1)):
        raise InputError(f"on, period {t + 1}, unit {case.unit_names[i]!r}: {on[t, i]:g} is neither 0 nor 1")
    on, demand = (on == 1) | ~operation.holds_reserve, demand_scale * np.array(case.demand_mw)
    with jax.enable_x64(True):
        values = np.array(_objectives(fleet_of(case), power, on))
    start_costs, too_soon = _history(case, operation, on)
    values[0] += start_costs
    reserve, too_far = _steps(case, operation, on, power, tolerance)
    if not is_detailed(case):  # the paper's reserve does not depend on the outputs
        reserve = on @ case.column("p_max") - demand
    found = [
        *balance_violations(case, power, demand_scale, tolerance),
        *beyond("reserve", operation.reserve(demand) - reserve, [None], max(tolerance, 1e-9)),
        *too_soon,
        *beyond("must_run", (operation.must_run & ~on) * case.hours, case.unit_names, 0, "h"),
        *limit_violations(case, power, tolerance, on),
        *too_far,
    ]
    return Audit(values, found)


def _history(case: Case, operation: Operation, on: np.ndarray) -> tuple[float, list[Violation]]:
    """The cost of the starts. A minimum time is violated in the period of the switch that comes too soon."""
    periods, least = operation.initial, np.array([operation.min_up, operation.min_down])
    early, cost = np.zeros((2, *on.shape)), 0.0
    for t, now in enumerate(on):
        switches = now != (periods > 0)
        early[:, t] = [switches & ~now, switches & now] * (least - np.abs(periods))
        cost += operation.start_cost(np, -periods) @ (switches & now)
        periods = np.where(switches, 0, periods) + np.where(now, 1, -1)
    named = zip(("min_up", "min_down"), early * case.hours, strict=True)
    return cost, [one for name, missing in named for one in beyond(name, missing, case.unit_names, 0, "h")]


def _steps(
    case: Case, operation: Operation, on: np.ndarray, power: np.ndarray, tolerance: float
) -> tuple[np.ndarray, list[Violation]]:
    """The reserve that ramps can deliver in each period, and the steps that are too large.

    A step counts in the period that it leads to. Ramps hold the output above p_min, which is 0 while a unit is off.
    """
    up, down, start, stop = (
        case.column(name, np.inf) for name in ("ramp_up", "ramp_down", "start_limit_mw", "stop_limit_mw")
    )
    was_on, before = np.r_[[operation.initial > 0], on[:-1]], np.r_[[case.column("p_initial", np.nan)], power[:-1]]
    change = np.where(on, power - operation.base, 0) - np.where(was_on, before - operation.base, 0)
    starts, stops = on & ~was_on, was_on & ~on
    ceiling = np.minimum(operation.high, np.where(starts, start, np.inf))
    ceiling[:-1] = np.minimum(ceiling[:-1], np.where(stops[1:], stop, np.inf))
    room = np.maximum(np.fmin(ceiling - power, up - change), 0)
    excesses = {
        "ramp_up": change - up,
        "ramp_down": -change - down,
        "start_limit_mw": np.where(starts, power - start, 0),
        "stop_limit_mw": np.where(stops, before - stop, 0),
    }
    found = [one for name, excess in excesses.items() for one in beyond(name, excess, case.unit_names, tolerance)]
    return (room * (on & operation.holds_reserve)).sum(1), found
