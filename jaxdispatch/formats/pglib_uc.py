"""A file of PGLib-UC as a commitment case. Its units are the thermal generators in order, then the renewable ones."""

from collections.abc import Mapping
from typing import Any

from jaxdispatch.errors import InputError, located, unknown
from jaxdispatch.schema.case import FORMAT_VERSION

_CASE = ("time_periods", "demand", "reserves", "thermal_generators", "renewable_generators")
_LIMITS = {"power_output_minimum": "p_min", "power_output_maximum": "p_max"}
_THERMAL = _LIMITS | {
    "ramp_up_limit": "ramp_up",
    "ramp_down_limit": "ramp_down",
    "ramp_startup_limit": "start_limit_mw",
    "ramp_shutdown_limit": "stop_limit_mw",
    "time_up_minimum": "min_up",
    "time_down_minimum": "min_down",
    "must_run": "must_run",
}
_HISTORY = ("unit_on_t0", "power_output_t0", "time_up_t0", "time_down_t0")
_ROUNDING_MW = 1e-6


def is_pglib_uc(data: Mapping) -> bool:
    return "thermal_generators" in data


def read_pglib_uc(data: Mapping[str, Any], name: str) -> dict[str, object]:
    _check_fields(data, _CASE[:2], _CASE[2:])
    if not isinstance(data["demand"], list | tuple) or len(data["demand"]) != data["time_periods"]:
        raise InputError(f"demand must be a list of time_periods ({data['time_periods']!r}) values")
    units = []
    for group, read in (("thermal_generators", _thermal), ("renewable_generators", _renewable)):
        if not isinstance(generators := data.get(group, {}), Mapping):
            raise InputError(f"{group} must map names to generators")
        for key, generator in generators.items():
            with located(f"{group}, {key!r}"):
                units.append({"name": key} | read(generator))
    case = {"format_version": FORMAT_VERSION, "name": name, "kind": "commitment", "units": units}
    return case | {"demand_mw": data["demand"], "reserve_mw": data.get("reserves", 0)}


def _check_fields(record: object, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    if not isinstance(record, Mapping):
        raise InputError(f"an object with {', '.join(required[:3])} is expected, not {repr(record)[:40]}")
    for field in record:
        if field not in required + optional:
            raise unknown("field of PGLib-UC", field, required + optional)
    for field in required:
        if field not in record:
            raise InputError(f"'{field}' is missing")


def _pairs(generator: Mapping[str, Any], field: str, names: tuple[str, str]) -> list[list[object]]:
    with located(field):
        if not isinstance(generator[field], list | tuple) or not generator[field]:
            raise InputError("a list of one entry or more is expected")
        for entry in generator[field]:
            _check_fields(entry, names)
    return [[entry[name] for name in names] for entry in generator[field]]


def _thermal(generator: Any) -> dict[str, object]:
    _check_fields(generator, (*_THERMAL, *_HISTORY, "startup", "piecewise_production"), ("name",))
    unit = {ours: generator[theirs] for theirs, ours in _THERMAL.items()}
    if generator["unit_on_t0"] not in (0, 1):
        raise InputError(f"unit_on_t0 is 0 or 1, not {generator['unit_on_t0']!r}")
    counter = "time_up_t0" if generator["unit_on_t0"] else "time_down_t0"
    if not isinstance(hours := generator[counter], int | float) or hours < 1:
        raise InputError(f"{counter} counts the hour before the first, so it is at least 1, not {hours!r}")
    if generator["unit_on_t0"] or generator["power_output_t0"]:
        unit["p_initial"] = generator["power_output_t0"]
    points = _pairs(generator, "piecewise_production", ("mw", "cost"))
    for end, limit in ((points[0], unit["p_min"]), (points[-1], unit["p_max"])):
        if isinstance(end[0], int | float) and isinstance(limit, int | float) and abs(end[0] - limit) < _ROUNDING_MW:
            end[0] = limit
    return unit | {
        "initial_hours": hours if generator["unit_on_t0"] else -hours,
        "start_costs": _pairs(generator, "startup", ("lag", "cost")),
        "cost": {"points": points},
    }


def _renewable(generator: Any) -> dict[str, object]:
    _check_fields(generator, tuple(_LIMITS), ("name",))
    return {ours: generator[theirs] for theirs, ours in _LIMITS.items()}
