"""Checks that the fields of a case belong to its kind and agree with each other."""

import math
import unicodedata
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError, located
from jaxdispatch.schema.case import Case, Record, Unit
from jaxdispatch.schema.figures import allowed_ranges, by_period

_ANY_CASE = ("format_version", "name", "kind", "source", "notes", "emission_unit", "units")
_ANY_UNIT = ("name", "kind", "p_min", "p_max", "cost")
_PRICES = ("direct", "reserve", "penalty")

# Each entry is (required fields, optional fields).
_UNIT_FIELDS_BY_UNIT = {
    "thermal": ((), ("emission",)),
    "wind": (("wind",), ()),
    "solar": (("solar",), ()),
    "solar_hydro": (("solar", "hydro"), ()),
}
_COST_FIELDS = {
    "thermal": (("a", "b", "c"), ("d", "e")),
    "wind": (_PRICES, ()),
    "solar": (_PRICES, ()),
    "solar_hydro": ((*_PRICES, "direct_hydro"), ()),
}


class Fields(NamedTuple):
    """What a kind of case takes, beyond what all do."""

    case: tuple[tuple[str, ...], tuple[str, ...]]  # required, and optional
    unit: tuple[tuple[str, ...], tuple[str, ...]]
    marks: tuple[str, ...] = ()  # fields that give the kind away, where tables do not state it
    takes_renewables: bool = False
    takes_points: bool = False  # as a unit's cost
    takes_loads: bool = False  # units with a negative output


def check_consistency(case: Case, fields: Fields) -> None:
    required, optional = fields.case
    _check_fields(case, required, _ANY_CASE + optional, f"a {case.kind} case")
    _check_names(case)
    for unit in case.units:
        with located(f"unit {unit.name!r}"):
            _check_unit_fields(case, unit, fields)
            _check_limits(unit, fields)
            _check_power_factor(unit)
            _check_points(unit)
            _check_zones(unit)
            _check_emission(case, unit)
            _check_resources(case, unit)
    _check_loss_shape(case)


def _check_fields(record: Record, required: Collection[str], optional: Collection[str], owner: str) -> None:
    given = record.given()
    for name in given:
        if name not in required and name not in optional:
            raise InputError(f"'{name}' is not part of {owner}, and would be ignored: remove it")
    for name in required:
        if name not in given:
            raise InputError(f"'{name}' is missing: {owner} needs it")


def _check_names(case: Case) -> None:
    for name, count in Counter(case.unit_names).items():
        if count > 1:
            raise InputError(f"{count} units are called {name!r}: names must differ")
    for name in (case.name, case.emission_unit or "", *case.unit_names):
        if name != name.strip() or any(unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") for char in name):
            raise InputError(f"the name {name!r} has a control character, or a space at one end")


def _check_unit_fields(case: Case, unit: Unit, fields: Fields) -> None:
    if not fields.takes_renewables and unit.kind != "thermal":
        raise InputError(f"a {case.kind} case takes thermal units only, not kind '{unit.kind}'")
    by_case, by_unit = fields.unit, _UNIT_FIELDS_BY_UNIT[unit.kind]
    owner = f"a {unit.kind} unit of a {case.kind} case"
    _check_fields(unit, by_case[0] + by_unit[0], _ANY_UNIT + by_case[1] + by_unit[1], owner)
    if unit.cost.points and unit.kind == "thermal":
        if not fields.takes_points:
            raise InputError(f"a cost of points is not applied in a {case.kind} case")
        _check_fields(unit.cost, ("points",), (), "a cost of points")
    else:
        _check_fields(unit.cost, *_COST_FIELDS[unit.kind], f"the cost of a {unit.kind} unit")


def _check_limits(unit: Unit, fields: Fields) -> None:
    for low_name, high_name in (("p_min", "p_max"), ("q_min", "q_max"), ("v_min", "v_max")):
        low, high = getattr(unit, low_name), getattr(unit, high_name)
        if low is not None and high is not None and low > high:
            raise InputError(f"{low_name} ({low:g}) is above {high_name} ({high:g})")
    if unit.p_min < 0 and (not fields.takes_loads or unit.kind != "thermal"):
        raise InputError(f"p_min ({unit.p_min:g}) is negative")
    if unit.initial_hours == 0:
        raise InputError("initial_hours is 0: give the hours on (positive) or off (negative) before the first hour")


def _check_power_factor(unit: Unit) -> None:
    if unit.q_per_mw is None:
        return
    for power in (unit.p_min, unit.p_max):
        reactive, rounding = unit.q_per_mw * power, 1e-12 * abs(unit.q_per_mw * power)
        below = unit.q_min is not None and reactive < unit.q_min - rounding
        if below or (unit.q_max is not None and reactive > unit.q_max + rounding):
            raise InputError(f"q_per_mw gives {reactive:g} MVAr at {power:g} MW, which is outside q_min to q_max")


def _check_points(unit: Unit) -> None:
    if unit.cost.points is None:
        return
    power = np.array(unit.cost.points)[:, 0]
    if (np.diff(power) <= 0).any():
        raise InputError("cost.points are [MW, $ an hour] pairs, and must rise in MW")
    if power[0] > unit.p_min or power[-1] < unit.p_max:
        raise InputError(f"cost.points go from {power[0]:g} to {power[-1]:g} MW, and must cover p_min to p_max")


def _check_zones(unit: Unit) -> None:
    for start, stop in unit.prohibited_zones or ():
        if start >= stop:
            raise InputError(f"prohibited_zones: [{start:g}, {stop:g}] is empty; write [low, high]")
        if stop <= unit.p_min or start >= unit.p_max:
            raise InputError(f"prohibited_zones: [{start:g}, {stop:g}] lies outside p_min to p_max")
    if not allowed_ranges(unit, unit.p_min, unit.p_max):
        raise InputError("prohibited_zones cover every output from p_min to p_max")


def _check_emission(case: Case, unit: Unit) -> None:
    if unit.emission is None:
        if unit.kind == "thermal" and case.has_emission:
            raise InputError("'emission' is missing, but other units have it; give zeros for a unit that emits nothing")
        return
    delta = unit.emission.delta or 0.0
    if unit.emission.eta and max(delta * unit.p_max, delta * unit.p_min) > math.log(1e30):
        raise InputError(
            f"emission.delta ({delta:g}) makes exp(delta P) overflow at {unit.p_max:g} MW. "
            "If it is per unit, divide it by the base power"
        )


def _check_resources(case: Case, unit: Unit) -> None:
    for kind in ("wind", "solar", "hydro"):
        for name, value in getattr(unit, kind) or ():
            if isinstance(value, tuple) and len(value) != case.periods:
                raise InputError(f"{kind}.{name} has {len(value)} values, but the case has {case.periods} periods")
    if unit.wind:
        cut_in, rated, cut_out = (by_period(unit.wind, name, case.periods) for name in ("v_in", "v_rated", "v_out"))
        _require((cut_in < rated) & (rated <= cut_out), "wind needs v_in < v_rated <= v_out")
    if unit.solar:
        knee, standard = (by_period(unit.solar, name, case.periods) for name in ("r_c", "g_std"))
        _require(knee <= standard, "solar.r_c is above solar.g_std")
        mu = by_period(unit.solar, "lognormal_mu", case.periods)
        _require(~(np.abs(mu) > 20), "solar.lognormal_mu is the mean of ln(irradiance), so it lies within -20 to 20")
        _require(by_period(unit.solar, "lognormal_sigma", case.periods) <= 3, "solar.lognormal_sigma is above 3")
    if unit.hydro:
        _require(by_period(unit.hydro, "efficiency", case.periods) <= 1, "hydro.efficiency is a fraction, at most 1")


def _require(holds: np.ndarray, message: str) -> None:
    if not holds.all():
        raise InputError(f"{message} (period {np.argmin(holds) + 1})")


def _check_loss_shape(case: Case) -> None:
    if case.loss is None:
        return
    count = len(case.units)
    if len(case.loss.B) != count:
        raise InputError(f"loss.B has {len(case.loss.B)} rows, but {count} units need {count} x {count}")
    for number, row in enumerate(case.loss.B, 1):
        if len(row) != count:
            raise InputError(f"loss.B row {number} has {len(row)} values, but {count} units need {count} x {count}")
    if case.loss.B0 is not None and len(case.loss.B0) != count:
        raise InputError(f"loss.B0 has {len(case.loss.B0)} values, but there are {count} units")
