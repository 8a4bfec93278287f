"""A unit's fields as flat columns, for spreadsheets and plain arrays."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from jaxdispatch.errors import InputError, suggest
from jaxdispatch.formats.cells import folded
from jaxdispatch.schema.case import (
    TERMS_BY_PERIOD,
    Case,
    Cost,
    Emission,
    Hydro,
    ReactiveCost,
    Record,
    Solar,
    Unit,
    Wind,
)

_GROUPS: dict[str, type[Record]] = {"cost": Cost, "q_cost": ReactiveCost, "emission": Emission}
_GROUPS |= {"wind": Wind, "solar": Solar, "hydro": Hydro}
_OTHER_TITLES = {
    "name": ("unit", "unit name", "generator", "gen", "id", "plant", "no", "unit no", "unit number", "units", "i"),
    "kind": ("type",),
    "p_min": ("min", "min power", "minimum", "min output", "pg min"),
    "p_max": ("max", "max power", "maximum", "max output", "pg max", "capacity", "p_nom"),
    "a": ("no load cost",),
    "b": ("marginal cost", "variable cost"),
    "c": ("marginal cost quadratic", "quadratic cost"),
    "ramp_up": ("ur", "ru", "ramp up rate", "ramp up limit", "up ramp"),
    "ramp_down": ("dr", "rd", "ramp down rate", "ramp down limit", "down ramp"),
    "p_initial": ("p0", "p init", "initial output"),
    "prohibited_zones": ("poz", "zones", "prohibited zone"),
    "alpha": ("\u03b1",),
    "beta": ("\u03b2",),
    "gamma": ("\u03b3",),
    "eta": ("\u03b7",),
    "delta": ("\u03b4",),
    "min_up": ("mut", "min up time"),
    "min_down": ("mdt", "min down time"),
    "hot_start_cost": ("hsc", "hot start"),
    "cold_start_cost": ("csc", "cold start"),
    "stop_cost": ("shutdown cost", "shut down cost"),
    "start_emission": ("startup emission", "start up emission"),
    "initial_hours": ("initial status", "initial state"),
    "energy_mwh": ("energy", "energy capacity"),
    "initial_mwh": ("initial level", "initial energy"),
    "final_mwh": ("final level", "final energy"),
    "min_mwh": ("min level", "minimum level", "lowest level", "min energy"),
    "inflow_mw": ("inflow",),
}


def _columns() -> dict[str, tuple[str, ...]]:
    columns: dict[str, tuple[str, ...]] = {}
    for name in (name for name in Unit.model_fields if name != "labels"):
        if name not in _GROUPS:
            columns[name] = (name,)
        for field in _GROUPS[name].model_fields if name in _GROUPS else ():
            is_short = name in ("cost", "emission") and field not in columns  # `points` alone are the cost's
            columns[field if is_short else f"{name}_{field}"] = (name, field)
    return columns


LABEL = "label: "  # before the name of a column of labels
COLUMNS = _columns()  # each column's path within a unit
MW_COLUMNS = [name for name in COLUMNS if name.startswith(("p_", "ramp_", "prohibited")) or name.endswith("_mw")]
POINT_COLUMNS = [name for name in COLUMNS if name.endswith("points") or name == "start_costs"]
BY_PERIOD = {"p_min", "p_max", "inflow_mw", *TERMS_BY_PERIOD}  # the columns that may be lists
BY_PERIOD |= {name for name, path in COLUMNS.items() if path[0] in ("wind", "solar", "hydro")}
_NOT_FIGURES = ("name", "kind", "prohibited_zones", "must_run", *POINT_COLUMNS)
_BY_TITLE = {
    folded(title)[0] + suffix: name
    for name, path in COLUMNS.items()
    for title in (name, " ".join(path), *_OTHER_TITLES.get(name, ()))
    for suffix in (("", "mw", "kw", "gw") if name in MW_COLUMNS else ("",))
}


def column_of(title: str) -> str | None:
    """The title may carry a unit's subscript, as in "ai" or "Pi,min"."""
    bare = folded(title)[0]
    return _BY_TITLE.get(bare) or _BY_TITLE.get(re.sub(r"(?<=^p)g?[ij](?=m|0)|(?<=.)[ij]$", "", bare))


class Figure(NamedTuple):
    units: tuple[int, ...]
    column: str


def figure_of(case: Case, key: str) -> Figure:
    """From a key such as "G2.b", "G2.cost.b" or "G*.b"."""
    pattern, _, title = key.rpartition(".")
    names, figures = case.unit_names, [name for name in COLUMNS if name not in _NOT_FIGURES]
    column, (owner, _, group) = column_of(title), pattern.rpartition(".")
    if pattern not in names and group in _GROUPS and (grouped := column_of(f"{group} {title}")):
        pattern, column = owner, grouped
    if column is None or column not in figures:
        raise InputError(f"key {key!r}: {title!r} is not a figure of a unit. {suggest(title, figures)}")
    if pattern not in names:
        pattern = pattern.removesuffix(f".{COLUMNS[column][0]}")
    units = [names.index(pattern)] if pattern in names else [i for i, n in enumerate(names) if fnmatchcase(n, pattern)]
    if not units:
        raise InputError(f"key {key!r}: no unit is called {pattern!r}. {suggest(pattern, names)}")
    return Figure(tuple(units), column)


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """A unit from its columns; None is absent."""
    unit: dict[str, Any] = {"cost": {}}
    for name, value in flat.items():
        *group, field = ("labels", name.removeprefix(LABEL)) if name.startswith(LABEL) else COLUMNS[name]
        if value is not None:
            (unit.setdefault(group[0], {}) if group else unit)[field] = value
    return unit


def flattened(unit: Mapping[str, Any]) -> dict[str, Any]:
    flat = {name: unit.get(path[0], {}).get(path[1]) if path[1:] else unit.get(name) for name, path in COLUMNS.items()}
    flat |= {LABEL + name: text for name, text in unit.get("labels", {}).items()}
    return {name: value for name, value in flat.items() if value is not None}
