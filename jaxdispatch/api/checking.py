"""`check`: score anyone's schedule, and list what it violates."""

import os
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdispatch.algorithms.settings import SETTINGS
from jaxdispatch.analysis import audit
from jaxdispatch.analysis.network_audit import Setpoints, network_violations
from jaxdispatch.cases.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.cases.files import user_path
from jaxdispatch.cases.loading import CaseLike, load_case
from jaxdispatch.cases.network import live_network
from jaxdispatch.cases.schedules import companion, line_setpoints, read_dc_lines, read_schedule
from jaxdispatch.cases.schema import Case
from jaxdispatch.errors import InputError, InputWarning
from jaxdispatch.models.commitment import rules_of, score_commitment
from jaxdispatch.models.fleet import Fleet, fleet_of, objectives
from jaxdispatch.models.grid import filed_power
from jaxdispatch.models.plants import plant_costs
from jaxdispatch.problems.network.controls import with_lines
from jaxdispatch.reports.result import Solution

_objectives, _score_commitment = jax.jit(objectives), jax.jit(score_commitment)


class Check(NamedTuple):
    cost: float
    emission: float | None
    feasible: bool
    violations: list[audit.Violation]  # by period


def check(
    case: CaseLike,
    schedule: Any,
    tolerance: float = BALANCE_TOLERANCE_MW,
    *,
    on: Any = None,
    voltage_pu: Any = None,
    dc_lines: Any = None,
    demand_scale: float = 1.0,
) -> Check:
    """Score a schedule as it stands, and list each constraint that it misses by more than `tolerance` MW.

    `schedule` is a path, a `Solution`, or an array [period, unit]. `on` (commitment; by default, where the output is
    above `tolerance`) and `voltage_pu` (network setpoints) are paths or arrays too. So is `dc_lines`, with a row for
    each DC line in service: the MW that it takes, and the voltages at its from-end and its to-end.
    """
    case, scale = load_case(case), float(SETTINGS["demand_scale"].parse("demand_scale", demand_scale))
    if not 0 <= tolerance < np.inf:
        raise InputError(f"tolerance must be a finite number of MW, 0 or more, not {tolerance!r}")
    for name, given, kind in (("on", on, "commitment"), ("voltage_pu", voltage_pu, "network")):
        if given is not None and case.kind != kind:
            raise InputError(f"'{name}' belongs to a {kind} case, but this is a {case.kind} case")
    if dc_lines is not None and not (case.network and live_network(case).lines.units):
        raise InputError("'dc_lines' is given, but the case has no DC line in service")
    power = _table(case, schedule.power_mw if isinstance(schedule, Solution) else schedule, "the schedule")
    fleet, priced, running, found = fleet_of(case), power, np.ones(power.shape, bool), list[audit.Violation]()
    with jax.enable_x64(True):
        if case.kind == "network":
            voltage = _voltages(case, _beside(schedule, "voltage_pu") if voltage_pu is None else voltage_pu)
            taken, *ends = _lines(case, _beside(schedule, "dc_lines") if dc_lines is None else dc_lines).T
            fleet, priced = fleet_of(with_lines(case, live_network(case))), np.r_[power[0], taken][None]
            found += network_violations(case, Setpoints(priced[0], np.r_[voltage, *ends], scale), tolerance)
        else:
            demand = scale * np.array(case.demand_mw)
            found += audit.balance_violations(case, power, demand, tolerance)
        if case.kind == "commitment":
            running = _running(case, _beside(schedule, "on") if on is None else on, power, tolerance)
            found += audit.commitment_violations(case, running, demand, tolerance)
            values = np.array(_score_commitment(fleet, rules_of(case), demand, running, power)[0])
        else:
            values = np.array(_objectives(Fleet(fleet.curves), priced))
            values[0] += plant_costs(np, fleet.plants, power[None])[0]
    found = sorted([*found, *audit.unit_violations(case, power, running, tolerance)], key=lambda one: one.period)
    return Check(float(values[0]), float(values[1]) if case.has_emission else None, not found, found)


def _table(case: Case, given: Any, what: str) -> np.ndarray:
    if isinstance(given, str | os.PathLike):
        return read_schedule(user_path(given), case, in_mw=what == "the schedule")
    try:
        table = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a path or an array of numbers [period, unit]") from None
    if table.shape != (case.periods, len(case.units)):
        raise InputError(f"{what} has the shape {table.shape}, not [{case.periods} periods, {len(case.units)} units]")
    for t, i in np.argwhere(~np.isfinite(table)):
        raise InputError(f"{what}, period {t + 1}, unit {case.unit_names[i]!r}: {table[t, i]} is not a finite number")
    return table


def _beside(schedule: Any, name: str) -> Any:
    """What came with the schedule: a solution's own array, or the file beside a file."""
    if isinstance(schedule, Solution) and name == "dc_lines":
        return line_setpoints(schedule.network)
    if isinstance(schedule, Solution):
        return schedule.on if name == "on" else schedule.network.get(name)
    if isinstance(schedule, str | os.PathLike) and (path := companion(user_path(schedule), name)).exists():
        return path
    return None


def _voltages(case: Case, given: Any) -> np.ndarray:
    if given is None:
        message = "no voltage setpoints came with the schedule, so those in the network's file are used"
        warnings.warn(message, InputWarning, stacklevel=3)
        return live_network(case).sources.voltage[: len(case.units)]
    return _table(case, given, "voltage_pu")[0]


def _lines(case: Case, given: Any) -> np.ndarray:
    live, units = live_network(case), len(case.units)
    names = [line.name for line in live.lines.units]
    if given is None or not names:
        if names:
            message = "no setpoints of the DC lines came with the schedule, so those in the network's file are used"
            warnings.warn(message, InputWarning, stacklevel=3)
        return np.c_[filed_power(live)[units:], live.sources.voltage[units:].reshape(2, -1).T]
    if isinstance(given, str | os.PathLike):
        return read_dc_lines(user_path(given), names)
    try:
        table = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.shape != (len(names), 3) or not np.isfinite(table).all():
        raise InputError(f"dc_lines must be a path, or finite numbers [{len(names)} lines, MW and two voltages]")
    return table


def _running(case: Case, given: Any, power: np.ndarray, tolerance: float) -> np.ndarray:
    if given is None:
        return power > np.minimum(tolerance, case.column("p_min") / 2)
    on = _table(case, given, "on")
    for t, i in np.argwhere((on != 0) & (on != 1)):
        raise InputError(f"on, period {t + 1}, unit {case.unit_names[i]!r}: {on[t, i]:g} is neither 0 nor 1")
    return on == 1
