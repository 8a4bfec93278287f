"""Which fields a case and its units must have, and which they may."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from jaxdispatch.errors import InputError, unknown
from jaxdispatch.schema.case import Case, Record, Unit

_ANY_CASE = ("format_version", "name", "kind", "source", "notes", "emission_unit", "period_hours", "units")
_ANY_UNIT = ("name", "kind", "p_min", "p_max", "cost", "labels")
_PRICES = ("direct", "reserve", "penalty")
RENEWABLES = ("wind", "solar", "solar_hydro")
_RAMPS = ("ramp_up", "ramp_down", "p_initial")
TWO_START_COSTS = ("hot_start_cost", "cold_start_cost", "cold_start_hours")
BEYOND_CLASSIC = (*_RAMPS, "start_limit_mw", "stop_limit_mw", "start_costs", "must_run")  # what Trivedi et al. lack
OF_COMMITTED_UNITS = ("initial_hours", "min_up", "min_down", *TWO_START_COSTS, *BEYOND_CLASSIC)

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
    "thermal": (("b",), ("a", "c", "d", "e")),
    "wind": (_PRICES, ()),
    "solar": (_PRICES, ()),
    "solar_hydro": ((*_PRICES, "direct_hydro"), ()),
    "storage": ((), ("a", "b", "c")),
}


class _Fields(NamedTuple):
    """Beyond those of every case. Each pair is the required and the optional."""

    case: tuple[tuple[str, ...], tuple[str, ...]]
    unit: tuple[tuple[str, ...], tuple[str, ...]]
    unit_kinds: tuple[str, ...]


# Which fields combine so far. No other table goes by a case's `kind`.
_FIELDS_BY_KIND = {
    "dispatch": _Fields(
        (("demand_mw",), ("loss",)), ((), (*_RAMPS, "prohibited_zones")), ("thermal", *RENEWABLES, "storage")
    ),
    "network": _Fields(
        (("network",), ("demand_mw", "bus_demand_mw", "bus_demand_mvar")),
        (("bus",), ("q_min", "q_max", "q_per_mw", "v_min", "v_max", *_RAMPS, "prohibited_zones")),
        ("thermal", *RENEWABLES, "storage"),
    ),
    "commitment": _Fields((("demand_mw",), ("reserve_fraction", "reserve_mw")), ((), OF_COMMITTED_UNITS), ("thermal",)),
}


def commits(case: Case) -> bool:
    """Whether the case chooses which units run."""
    return case.kind == "commitment"


def infer_kind(data: Mapping[str, Any]) -> str:
    """For tables that do not state it."""
    given = set(data).union(*data["units"])
    if "network" in given:
        return "network"
    return "commitment" if given & {"initial_hours", "min_up", "hot_start_cost", "start_costs"} else "dispatch"


def check_case_fields(case: Case) -> None:
    if case.kind not in _FIELDS_BY_KIND:
        raise unknown("kind", case.kind, _FIELDS_BY_KIND)
    required, optional = _FIELDS_BY_KIND[case.kind].case
    _check_fields(case, required, _ANY_CASE + optional, f"a {case.kind} case")


def check_unit_fields(case: Case, unit: Unit) -> None:
    fields = _FIELDS_BY_KIND[case.kind]
    if unit.kind not in fields.unit_kinds:
        raise InputError(f"a {case.kind} case takes {', '.join(fields.unit_kinds)} units only, not kind '{unit.kind}'")
    if unit.kind in RENEWABLES and unit.has_profile and not (unit.wind or unit.solar):
        raise InputError(
            f"kind '{unit.kind}' is a plant whose power is random. For a forecast in p_max, leave kind out"
        )
    by_case, by_unit = fields.unit, _UNIT_FIELDS_BY_UNIT[unit.kind]
    owner = f"a {unit.kind} unit of a {case.kind} case"
    _check_fields(unit, by_case[0] + by_unit[0], _ANY_UNIT + by_case[1] + by_unit[1], owner)
    _check_curve_fields(unit)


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
