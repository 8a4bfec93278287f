"""Which fields a case and its units must have, and which they may."""

from collections.abc import Collection, Mapping
from typing import Any

from jaxdispatch.errors import InputError, unknown
from jaxdispatch.schema.case import Case, Record, Unit

_ANY_CASE = ("format_version", "name", "kind", "source", "notes", "emission_unit", "period_hours", "units")
_ANY_UNIT = ("name", "kind", "p_min", "p_max", "cost", "labels")
_PRICES = ("direct", "reserve", "penalty")
RENEWABLES = ("wind", "solar", "solar_hydro")
_RAMPS = ("ramp_up", "ramp_down", "p_initial")
TWO_START_COSTS = ("hot_start_cost", "cold_start_cost", "cold_start_hours")
_LATER_RULES = ("start_limit_mw", "stop_limit_mw", "start_costs", "stop_cost", "start_emission", "must_run")
BEYOND_CLASSIC = (*_RAMPS, *_LATER_RULES)  # what Trivedi et al. lack
OF_COMMITTED_UNITS = ("initial_hours", "min_up", "min_down", *TWO_START_COSTS, *_LATER_RULES)
_OF_NETWORK_UNITS = ("q_min", "q_max", "q_per_mw", "q_min_points", "q_max_points", "q_cost", "v_min", "v_max")
_LOADS = ("demand_mw", "bus_demand_mw", "bus_demand_mvar")
_KINDS = ("dispatch", "network", "commitment")

# Each entry is (required fields, optional fields).
_UNIT_FIELDS_BY_UNIT = {
    "thermal": ((), ("emission",)),
    "wind": (("wind",), ()),
    "solar": (("solar",), ()),
    "solar_hydro": (("solar", "hydro"), ()),
    "storage": (
        ("energy_mwh", "initial_mwh"),
        ("final_mwh", "min_mwh", "inflow_mw", "charge_efficiency", "discharge_efficiency", "emission"),
    ),
}
_COST_FIELDS = {
    "thermal": (("b",), ("a", "c", "cubic", "d", "e")),
    "wind": (_PRICES, ()),
    "solar": (_PRICES, ()),
    "solar_hydro": ((*_PRICES, "direct_hydro"), ()),
    "storage": ((), ("a", "b", "c")),
}


def commits(case: Case) -> bool:
    """Whether the case chooses which units run."""
    return case.kind == "commitment"


def infer_kind(data: Mapping[str, Any]) -> str:
    """For tables that do not state it."""
    given = set(data).union(*data["units"])
    if given & {"initial_hours", "min_up", "hot_start_cost", "start_costs"}:
        return "commitment"
    return "network" if "network" in given else "dispatch"


def check_case_fields(case: Case) -> None:
    if case.kind not in _KINDS:
        raise unknown("kind", case.kind, _KINDS)
    optional = (*_ANY_CASE, *("reserve_fraction", "reserve_mw") * commits(case))
    if case.network and case.loss and case.kind != "dispatch":
        raise InputError("'loss' is not part of a case with a network, whose flows give its losses: remove it")
    if case.kind == "network" or (commits(case) and case.network):
        _check_fields(case, ("network",), (*optional, *_LOADS), _described(case))
    else:
        _check_fields(case, ("demand_mw",), (*optional, "loss"), _described(case))


def _described(case: Case) -> str:
    return f"a {case.kind} case" + " without a network" * (commits(case) and not case.network)


def check_unit_fields(case: Case, unit: Unit) -> None:
    if commits(case):
        _check_combines_with_commitment(unit)
    if unit.kind in RENEWABLES and unit.has_profile and not (unit.wind or unit.solar):
        raise InputError(
            f"kind '{unit.kind}' is a plant whose power is random. For a forecast in p_max, leave kind out"
        )
    required, optional = _UNIT_FIELDS_BY_UNIT[unit.kind]
    optional += (*_ANY_UNIT, *_RAMPS, "prohibited_zones", *OF_COMMITTED_UNITS * commits(case))
    if case.network:
        required, optional = ("bus", *required), (*optional, *_OF_NETWORK_UNITS)
    _check_fields(unit, required, optional, f"a {unit.kind} unit of {_described(case)}")
    _check_curve_fields(unit)


def _check_combines_with_commitment(unit: Unit) -> None:
    """docs/cases.md has these in its table of what does not combine."""
    if unit.prohibited_zones:
        raise InputError(
            "'prohibited_zones' is not part of a commitment case: "
            "its solvers give a running unit one unbroken range of outputs"
        )
    rules = [name for name in unit.given() if name in OF_COMMITTED_UNITS]
    if rules and unit.kind != "thermal":
        raise InputError(f"'{rules[0]}' is not part of a {unit.kind} unit, which is always available: remove it")
    if unit.must_run and unit.is_out.any():
        raise InputError(f"it must run, but is out in period {unit.is_out.argmax() + 1}: remove must_run")
    if unit.initial_hours is None and (unit.ramp_up, unit.ramp_down) != (None, None) and unit.is_out.any():
        raise InputError(
            f"it has ramps and is out in period {unit.is_out.argmax() + 1}. In a commitment case only a stop frees a "
            "unit from its ramps: give it initial_hours, or remove them"
        )


def _check_curve_fields(unit: Unit) -> None:
    """A unit with a forecast may have no cost at all."""
    if unit.cost.points and unit.kind not in RENEWABLES:
        _check_fields(unit.cost, ("points",), (), "a cost of points")
    elif unit.cost.given() or unit.kind != "thermal":
        _check_fields(unit.cost, *_COST_FIELDS[unit.kind], f"the cost of a {unit.kind} unit")
    elif not isinstance(unit.p_max, tuple):
        raise InputError(
            "cost is missing: give at least 'b', or points. Only a unit with a forecast in p_max needs none"
        )
    if unit.emission and unit.emission.points:
        _check_fields(unit.emission, ("points",), (), "an emission of points")
    elif unit.emission:
        _check_fields(unit.emission, ("beta",), ("alpha", "gamma", "eta", "delta"), "an emission")


def _check_fields(record: Record, required: Collection[str], optional: Collection[str], owner: str) -> None:
    given = record.given()
    for name in given:
        if name not in required and name not in optional:
            raise InputError(f"'{name}' is not part of {owner}, and would be ignored: remove it")
    for name in required:
        if name not in given:
            raise InputError(f"'{name}' is missing: {owner} needs it")
