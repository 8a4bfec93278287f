"""Scores a commitment as it stands."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.kinds.interface import Arrays, Audit
from jaxdispatch.models.commitment import rules_of, score_commitment
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import times_in_periods
from jaxdispatch.schema.violations import Violation, balance_violations, beyond, unit_violations

_score = jax.jit(score_commitment)


def audit(case: Case, power: np.ndarray, beside: Arrays, demand_scale: float, tolerance: float) -> Audit:
    on = beside.get("on", power > np.minimum(tolerance, case.column("p_min") / 2))
    for t, i in np.argwhere((on != 0) & (on != 1)):
        raise InputError(f"on, period {t + 1}, unit {case.unit_names[i]!r}: {on[t, i]:g} is neither 0 nor 1")
    on, demand = on == 1, demand_scale * np.array(case.demand_mw)
    with jax.enable_x64(True):
        objectives = np.array(_score(fleet_of(case), rules_of(case), demand, on, power)[0])
    found = [*balance_violations(case, power, demand_scale, tolerance), *_broken_rules(case, on, demand, tolerance)]
    return Audit(objectives, [*found, *unit_violations(case, power, tolerance, on)])


def _broken_rules(case: Case, on: np.ndarray, demand: np.ndarray, tolerance: float) -> Iterator[Violation]:
    """A minimum time is violated in the hour of the switch that comes too soon."""
    short = demand * (1 + (case.reserve_fraction or 0)) - on @ case.column("p_max")
    yield from beyond("reserve", short, [None], max(tolerance, 1e-9))
    times, early = times_in_periods(case), np.zeros((2, *on.shape))
    hours, least = times.initial, np.array([times.min_up, times.min_down])
    for t, now in enumerate(on):
        switches = now != (hours > 0)
        early[:, t] = [switches & ~now, switches & now] * (least - np.abs(hours))
        hours = np.where(switches, 0, hours) + np.where(now, 1, -1)
    for name, missing in zip(("min_up", "min_down"), early, strict=True):
        yield from beyond(name, missing * case.hours, case.unit_names, 0, "h")
