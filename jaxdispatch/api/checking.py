"""`check`: score anyone's schedule, and list what it violates."""

import os
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxdispatch.algorithms.settings import SETTINGS
from jaxdispatch.errors import InputError
from jaxdispatch.formats.files import user_path
from jaxdispatch.formats.loading import CaseLike, load_case
from jaxdispatch.formats.schedules import companion_file, read_labelled, read_schedule
from jaxdispatch.results.solution import Solution
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import COMPANIONS, Companion, companions_of
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.schema.violations import Violation

Table = str | os.PathLike[str] | ArrayLike  # a file, or its numbers


class Check(NamedTuple):
    """What `check` finds."""

    cost: float
    emission: float | None
    feasible: bool
    violations: list[Violation]  # by period


def check(
    case: CaseLike,
    schedule: Table | Solution,
    tolerance: float = BALANCE_TOLERANCE_MW,
    *,
    on: Table | None = None,
    voltage_pu: Table | None = None,
    dc_lines: Table | None = None,
    demand_scale: float = 1.0,
) -> Check:
    """Score a schedule as it stands, and list each constraint that it misses by more than `tolerance` MW.

    `schedule` is a path, a `Solution`, or an array [period, unit]. `on` (commitment; by default, where the output is
    above `tolerance`) and `voltage_pu` (network setpoints) are paths or arrays too. So is `dc_lines`, with a row for
    each DC line in service: the MW that it takes, and the voltages at its from-end and its to-end; over
    several periods it is [period, line, 3].
    """
    case, scale = load_case(case), float(SETTINGS["demand_scale"].parse("demand_scale", demand_scale))
    if not 0 <= tolerance < np.inf:
        raise InputError(f"tolerance must be a finite number of MW, 0 or more, not {tolerance!r}")
    given = {"on": on, "voltage_pu": voltage_pu, "dc_lines": dc_lines}
    for companion in COMPANIONS:
        if given[companion.name] is not None and companion not in companions_of(case):
            raise InputError(f"'{companion.name}' belongs to a {companion.kind} case, but this is a {case.kind} case")
    if isinstance(schedule, str | os.PathLike):
        power, beside = read_schedule(user_path(schedule), case)
    else:
        power = _by_unit(case, schedule.power_mw if isinstance(schedule, Solution) else schedule, "the schedule")
        beside = {}
    for companion in companions_of(case):
        source = _beside(schedule, companion) if given.get(companion.name) is None else given[companion.name]
        if source is not None and companion.name in beside:
            raise InputError(f"'{companion.name}' is given both in the schedule's own columns and beside it")
        if source is not None:
            beside[companion.name] = (
                _labelled(case, source, companion) if companion.rows else _by_unit(case, source, companion.name)
            )
    from jaxdispatch.audit.schedule import audit  # which starts JAX, so bad input is refused first

    values, found = audit(case, power, beside, scale, tolerance)
    found = sorted(found, key=lambda one: one.period)
    return Check(float(values[0]), float(values[1]) if case.has_emission else None, not found, found)


def _beside(schedule: Table | Solution, companion: Companion) -> Table | None:
    """What came with the schedule: a solution's own array, or the file beside a file."""
    if isinstance(schedule, Solution):
        return companion.of(schedule.arrays)
    if (
        isinstance(schedule, str | os.PathLike)
        and (path := companion_file(user_path(schedule), companion.name)).exists()
    ):
        return path
    return None


def _array(given: Table, what: str) -> np.ndarray:
    try:
        return np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a path or an array of numbers") from None


def _by_unit(case: Case, given: Table, what: str) -> np.ndarray:
    if isinstance(given, str | os.PathLike):
        return read_schedule(user_path(given), case, in_mw=False)[0]
    table = _array(given, what)
    if table.shape != (case.periods, len(case.units)):
        raise InputError(f"{what} has the shape {table.shape}, not [{case.periods} periods, {len(case.units)} units]")
    for t, i in np.argwhere(~np.isfinite(table)):
        raise InputError(f"{what}, period {t + 1}, unit {case.unit_names[i]!r}: {table[t, i]} is not a finite number")
    return table


def _labelled(case: Case, given: Table, companion: Companion) -> np.ndarray:
    assert companion.rows
    labels, (noun, *titles) = companion.rows(case), companion.columns
    if not labels:
        raise InputError(f"'{companion.name}' is given, but the case has none in service")
    if isinstance(given, str | os.PathLike):
        return read_labelled(user_path(given), labels, companion.columns, case.periods)
    table = _array(given, companion.name)
    table = table[None] if table.ndim == 2 else table
    if table.shape != (case.periods, len(labels), len(titles)) or not np.isfinite(table).all():
        each = f" in each of {case.periods} periods" * (case.periods > 1)
        raise InputError(
            f"{companion.name} must be finite numbers for {len(labels)} {noun}s{each}: {', '.join(titles)}"
        )
    return table
