"""Checks that the fields of a case agree with each other."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from jaxdispatch.errors import InputError, located
from jaxdispatch.schema.case import MAX_BUS_PERIODS, TERMS_BY_PERIOD, Case, Unit, figure_at
from jaxdispatch.schema.fields import (
    OF_COMMITTED_UNITS,
    RENEWABLES,
    TWO_START_COSTS,
    check_case_fields,
    check_unit_fields,
    commits,
)
from jaxdispatch.schema.figures import by_period, in_periods
from jaxdispatch.schema.islands import is_in_service
from jaxdispatch.schema.output_limits import allowed_ranges
from jaxdispatch.schema.reactive import check_reactive_terms
from jaxdispatch.schema.tables import Bus


def check_consistency(case: Case) -> None:
    check_case_fields(case)
    _check_loads(case)
    _check_names(case)
    check_units(case, case.units)
    _check_loss_shape(case)
    if isinstance(case.reserve_mw, tuple):
        check_length(case, "reserve_mw", len(case.reserve_mw))


def check_units(case: Case, units: Iterable[Unit]) -> None:
    for unit in units:
        with located(f"unit {unit.name!r}"):
            check_unit_fields(case, unit)
            _check_lengths(case, unit)
            _check_limits(case, unit)
            _check_power_factor(unit)
            check_reactive_terms(unit)
            _check_points(unit)
            _check_zones(unit)
            _check_emission(case, unit)
            _check_resources(case, unit)
            _check_store(unit)
            if commits(case):
                _check_committed(case, unit)


def check_size(periods: int, buses: int) -> None:
    if periods * buses > MAX_BUS_PERIODS:
        raise InputError(
            f"{periods:,} periods of {buses:,} buses are {periods * buses:,} together; the limit is "
            f"{MAX_BUS_PERIODS:,}. Cut the horizon into parts, which a sweep takes as scenarios"
        )


def check_length(case: Case, name: str, count: int) -> None:
    """Of a list that has a value for each period."""
    if count != case.periods:
        fault = f"period {count + 1} has none" if count < case.periods else f"there is no period {case.periods + 1}"
        advice = ". A network has one, unless it has demand_mw or bus_demand_mw"
        raise InputError(
            f"{name} has {count} values, but the case has {case.periods} periods: {fault}"
            + advice * (not (case.demand_mw or case.bus_demand_mw))
        )


def _check_loads(case: Case) -> None:
    if case.network is None:
        return
    check_size(case.periods, len(case.network.bus))
    if case.demand_mw and case.bus_demand_mw:
        raise InputError("bus_demand_mw takes the place of demand_mw: give one of them")
    if case.bus_demand_mvar and not case.bus_demand_mw:
        raise InputError("bus_demand_mvar needs bus_demand_mw beside it")
    for name, loads in (("bus_demand_mw", case.bus_demand_mw), ("bus_demand_mvar", case.bus_demand_mvar)):
        if loads:
            check_bus_loads(case, name, loads)


def check_bus_loads(case: Case, name: str, loads: Sequence[Sequence[float]] | np.ndarray) -> None:
    """[period][row of the bus table]"""
    assert case.network is not None
    buses = case.network.bus
    check_length(case, f"each bus in {name}", len(loads))
    isolated = np.flatnonzero(~is_in_service(case.network)).tolist()
    for period, own in enumerate(loads, 1):
        place = f"{name}, period {period}"
        if len(own) != len(buses):
            last = f"bus {buses[min(len(own), len(buses) - 1)][Bus.bus_i]:.0f}"
            fault = f"{last} has none" if len(own) < len(buses) else f"there is no bus after {last}"
            raise InputError(f"{place}: it has {len(own)} values, but there are {len(buses)} buses: {fault}")
        for row in (row for row in isolated if own[row]):
            raise InputError(
                f"{place}: bus {buses[row][Bus.bus_i]:.0f} is isolated (type 4) or cut off, so its load of "
                f"{own[row]:g} cannot be served. Set it to 0"
            )


def _check_names(case: Case) -> None:
    for name, count in Counter(case.unit_names).items():
        if count > 1:
            raise InputError(f"{count} units are called {name!r}: names must differ")
    for name in (case.name, case.emission_unit or "", *case.unit_names):
        if name != name.strip() or any(unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") for char in name):
            raise InputError(f"the name {name!r} has a control character, or a space at one end")


def _check_lengths(case: Case, unit: Unit) -> None:
    for path in ("p_min", "p_max", *TERMS_BY_PERIOD.values(), "inflow_mw"):
        if isinstance(values := figure_at(unit, path), tuple):
            check_length(case, path, len(values))


def _check_limits(case: Case, unit: Unit) -> None:
    p_min, p_max = np.broadcast_arrays(np.atleast_1d(unit.p_min), unit.p_max)
    for t in np.flatnonzero(p_min > p_max):
        advice = ". For an outage, both are 0" * bool(p_max[t] == 0)
        raise InputError(f"p_min ({p_min[t]:g}) is above p_max ({p_max[t]:g}){_in_period(unit, t)}{advice}")
    if unit.kind in RENEWABLES:
        for t in np.flatnonzero(p_min < 0):
            raise InputError(f"p_min ({p_min[t]:g}) is negative{_in_period(unit, t)}")
        if unit.p_initial is not None and unit.p_initial < 0:
            raise InputError(f"p_initial ({unit.p_initial:g}) is negative")
    for low_name, high_name in (("q_min", "q_max"), ("v_min", "v_max")):
        low, high = getattr(unit, low_name), getattr(unit, high_name)
        if low is not None and high is not None and low > high:
            raise InputError(f"{low_name} ({low:g}) is above {high_name} ({high:g})")
    if unit.initial_hours == 0:
        raise InputError("initial_hours is 0: give the hours on (positive) or off (negative) before the first hour")
    if unit.initial_hours and in_periods(case, np.array(unit.initial_hours)) % 1:
        raise InputError(
            f"initial_hours ({unit.initial_hours}) is not a whole number of periods of {case.hours:g} hours"
        )


def _in_period(unit: Unit, t: int | np.integer) -> str:
    return f" in period {t + 1}" * unit.has_profile


def _check_power_factor(unit: Unit) -> None:
    if unit.q_per_mw is None:
        return
    for power in unit.range_mw:
        reactive, rounding = unit.q_per_mw * power, 1e-12 * abs(unit.q_per_mw * power)
        below = unit.q_min is not None and reactive < unit.q_min - rounding
        if below or (unit.q_max is not None and reactive > unit.q_max + rounding):
            raise InputError(f"q_per_mw gives {reactive:g} MVAr at {power:g} MW, which is outside q_min to q_max")


def _check_points(unit: Unit) -> None:
    for name, curve in (("cost", unit.cost), ("emission", unit.emission)):
        if curve is None or curve.points is None:
            continue
        power, (low, high) = np.array(curve.points)[:, 0], unit.range_mw
        if (np.diff(power) <= 0).any():
            raise InputError(f"{name}.points are [MW, {name} an hour] pairs, and must rise in MW")
        if (power[0] > low or power[-1] < high) and not unit.is_out.all():
            raise InputError(
                f"{name}.points go from {power[0]:g} to {power[-1]:g} MW, "
                f"and must cover p_min to p_max ({low:g} to {high:g} MW)"
            )


def _check_zones(unit: Unit) -> None:
    if not unit.prohibited_zones:
        return
    if unit.kind == "storage":
        raise InputError("a store cannot have prohibited_zones: keeping its level may need any output")
    for start, stop in unit.prohibited_zones:
        if start >= stop:
            raise InputError(f"prohibited_zones: [{start:g}, {stop:g}] is empty; write [low, high]")
    for t, (low, high) in enumerate(np.broadcast(unit.p_min, unit.p_max)):
        if not allowed_ranges(unit, low, high):
            raise InputError(f"prohibited_zones cover every output from p_min to p_max{_in_period(unit, t)}")


def _check_emission(case: Case, unit: Unit) -> None:
    if unit.emission is None:
        is_free_forecast = isinstance(unit.p_max, tuple) and not any(value for _, value in unit.cost)
        if unit.kind == "thermal" and not is_free_forecast and case.has_emission:
            raise InputError("'emission' is missing, but other units have it; give zeros for a unit that emits nothing")
        return
    delta, (low, high) = unit.emission.delta or 0.0, unit.range_mw
    if unit.emission.eta and max(delta * high, delta * low) > math.log(1e30):
        raise InputError(
            f"emission.delta ({delta:g}) makes exp(delta P) overflow at {high:g} MW. "
            "If it is per unit, divide it by the base power"
        )


def _check_store(unit: Unit) -> None:
    for name, level in (("min_mwh", unit.min_mwh), ("initial_mwh", unit.initial_mwh), ("final_mwh", unit.final_mwh)):
        if level is not None and unit.energy_mwh is not None and level > unit.energy_mwh:
            raise InputError(f"{name} ({level:g}) is above energy_mwh ({unit.energy_mwh:g})")
    if unit.min_mwh is not None and unit.initial_mwh is not None and unit.initial_mwh < unit.min_mwh:
        raise InputError(f"initial_mwh ({unit.initial_mwh:g}) is below min_mwh ({unit.min_mwh:g})")
    if unit.kind == "storage" and np.min(unit.p_min) > 0 and unit.inflow_mw is None:
        raise InputError("a store's p_min is the most that it takes, as a negative number: this one could never charge")


def _check_committed(case: Case, unit: Unit) -> None:
    rules = [name for name in unit.given() if name in OF_COMMITTED_UNITS]
    if unit.initial_hours is None and rules:
        raise InputError(f"'initial_hours' is missing: only a unit that has it is committed, and can have '{rules[0]}'")
    is_market = unit.range_mw[0] < 0 or (unit.range_mw[0] == 0 and (unit.listed_terms or unit.p_max == 0))
    if unit.initial_hours is None and unit.kind == "thermal" and not (unit.has_profile or is_market):
        raise InputError("'initial_hours' is missing: a commitment case needs it for every unit that can be off")
    if unit.start_emission is not None and not case.has_emission:
        raise InputError("start_emission would be ignored, since no unit has an emission: give all units one")
    if unit.p_initial and (unit.initial_hours or 0) < 0:
        raise InputError(f"p_initial is {unit.p_initial:g} MW, but initial_hours says that the unit was off")
    for name in set(rules) & set(TWO_START_COSTS) if unit.start_costs else ():
        raise InputError(f"start_costs takes the place of '{name}': give one of them")
    if (np.diff([hours for hours, _ in unit.start_costs or ()]) <= 0).any():
        raise InputError("start_costs are [hours off, $] pairs, and must rise in hours")


def _check_resources(case: Case, unit: Unit) -> None:
    for kind in ("wind", "solar", "hydro"):
        for name, value in getattr(unit, kind) or ():
            if isinstance(value, tuple):
                check_length(case, f"{kind}.{name}", len(value))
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
