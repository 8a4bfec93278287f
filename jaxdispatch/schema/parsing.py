"""From plain data to the fields of a case, with errors that name the unit, period or field."""

import typing
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from jaxdispatch.errors import InputError, suggest
from jaxdispatch.schema.case import FORMAT_VERSION, MAX_NESTING, TERMS_BY_PERIOD, Case, Network, Record

Place = tuple[str | int, ...]
Parsed = TypeVar("Parsed", bound=Record)
_BY_PERIOD = {"demand_mw", "bus_demand_mw", "bus_demand_mvar", "reserve_mw", "p_min", "p_max", "inflow_mw"}
_BY_PERIOD |= {"wind", "solar", "hydro", *TERMS_BY_PERIOD}


def parse(data: object) -> Case:
    data = plain(data)
    if not isinstance(data, dict):
        raise InputError("a case is a JSON object with format_version, kind and units")
    version = data.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise InputError(f"format_version is {version!r}, but this jaxdispatch reads version {FORMAT_VERSION}")
    if "format_version" in data:
        data["format_version"] = FORMAT_VERSION  # a table gives 1.0, which pydantic 2.9 does not take for 1
    if isinstance(data.get("demand_mw"), int | float):
        data["demand_mw"] = [data["demand_mw"]]
    return _validated(Case, data)


def parse_network(data: object) -> Network:
    return _validated(Network, plain(data), ("network",))


def _validated(record: type[Parsed], data: Any, within: Place = ()) -> Parsed:
    try:
        return record.model_validate(data)
    except ValidationError as error:
        # A misspelt field is also a missing one, and the misspelling is the cause.
        first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        place = tuple(step for step in first["loc"] if step not in ("<one>", "<list>"))
        raise InputError(_describe(first, within + place, data)) from None


def plain(value: Any, depth: int = 0) -> Any:
    """Records, mappings and arrays as dicts, lists and Python numbers."""
    if depth > MAX_NESTING:
        raise InputError(f"the case is nested more than {MAX_NESTING} levels deep")
    if isinstance(value, float | int | str | None):
        return value
    if isinstance(value, Mapping | Record):
        return {key: plain(item, depth + 1) for key, item in dict(value).items()}
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if not isinstance(value, list | tuple | range):
        return value
    return [item if type(item) is float else plain(item, depth + 1) for item in value]


def _describe(error: Mapping[str, Any], place: Place, data: dict[str, Any]) -> str:
    if error["type"] == "extra_forbidden":
        owner = f"{_name(place[:-1], data)}: " if place[:-1] else ""
        if place[-1] == "marginal_cost":
            return f'{owner}marginal_cost is written as "cost": {{"b": {error["input"]!r}}}'
        return f"{owner}unknown field {place[-1]!r}. {suggest(str(place[-1]), _fields_at(place[:-1]))}"
    if error["type"] == "missing":
        return f"{_name(place, data)} is missing"
    if error["type"] == "too_long":
        return f"{_name(place, data)} has {len(error['input']):,} entries; the limit is {error['ctx']['max_length']:,}"
    wanted = error["msg"].removeprefix("Input ").replace("valid tuple", "list").replace("Tuple", "the list")
    if error["type"] == "model_type":
        wanted = "should be an object with named fields"
    if error["input"] != error["input"]:
        wanted = "should be a finite number"
    return f"{_name(place, data)}: {wanted}, but is {repr(error['input'])[:60]}"


def _name(place: Sequence[str | int], data: dict[str, Any]) -> str:
    if len(place) > 1 and place[0] == "units" and isinstance(place[1], int) and isinstance(data["units"], list):
        unit = data["units"][place[1]]
        name = unit.get("name") if isinstance(unit, dict) else None
        owner = f"unit {name[:200]!r}" if isinstance(name, str) else f"unit {place[1] + 1}"
        return f"{owner}: {_name(place[2:], data)}" if place[2:] else owner
    names = [step for step in place if isinstance(step, str)]
    if _BY_PERIOD & set(names):
        labels = ["period", "row of the bus table"]
    else:
        labels = ["row", "column"] if {"B", "network"} & set(names) else ["entry", "value"]
    numbers = [step + 1 for step in place if isinstance(step, int)]
    return ".".join(names) + "".join(f", {label} {number}" for label, number in zip(labels, numbers, strict=False))


def _fields_at(place: Place) -> list[str]:
    record: Any = Case
    for name in (step for step in place if isinstance(step, str)):
        annotation = record.model_fields[name].annotation
        record = typing.get_args(annotation)[0] if typing.get_args(annotation) else annotation
    return list(record.model_fields)
