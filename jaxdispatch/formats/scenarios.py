"""Scenarios by name, from Python or from a file, and back to JSON."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError, located, suggest
from jaxdispatch.formats.bus_loads import by_row
from jaxdispatch.formats.columns import BY_PERIOD, Figure, figure_of
from jaxdispatch.formats.files import read_json, user_path
from jaxdispatch.formats.scenario_tables import read_scenario_table
from jaxdispatch.formats.tables import read_csv, read_workbook
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.consistency import check_bus_loads, check_length
from jaxdispatch.schema.demand import BUS_LOADS
from jaxdispatch.schema.scenario import Scenario, UnitFigure


def load_scenarios(given: Any, case: Case | None) -> dict[str, Scenario]:
    """From a mapping, a list, an array [scenario, period], or a file: .npy, JSON, or a table."""
    if case is None:
        raise InputError("scenarios are for a case, not for a FunctionProblem")
    if isinstance(given, str | os.PathLike):
        return load_scenarios(_read(user_path(given), case), case)
    if not isinstance(given, Mapping):
        if not isinstance(given, list | tuple) and np.ndim(given) not in (2, 3):
            raise InputError("scenarios are a path, a mapping from names to scenarios, or an array [scenario, period]")
        given = dict(enumerate(given if isinstance(given, list | tuple) else np.asarray(given), 1))
    scenarios, figure_by_key = {}, functools.cache(functools.partial(figure_of, case))
    for name, values in given.items():
        if isinstance(values, Mapping) or (hasattr(values, "columns") and _has_keys(values.columns)):
            with located(f"scenario {name!r}"):
                scenarios[str(name)] = _of_mapping(dict(values.items()), case, figure_by_key)
        elif (demand := _numbers(values)) is not None and demand.ndim == 2 and case.network:
            with located(f"scenario {name!r}"):
                scenarios[str(name)] = Scenario(_bus_loads(values, "bus_demand_mw", case))
        elif demand is None or demand.ndim > 1 or not demand.size or not np.isfinite(demand).all():
            raise InputError(f"scenario {name!r} must be a list of finite numbers, in MW, or a mapping of figures")
        else:
            scenarios[str(name)] = Scenario(np.atleast_1d(demand))
    if not scenarios or len(scenarios) < len(given) or "" in scenarios:
        raise InputError("there must be one scenario or more, each with a name of its own")
    return scenarios


def as_json(scenario: Scenario, case: Case) -> object:
    """What `load_scenarios` reads as the same."""
    if scenario.is_demand_alone and scenario.mw is not None:
        return scenario.mw.tolist()
    data: dict[str, object] = {}
    for field, loads in zip(BUS_LOADS, (scenario.mw, scenario.mvar), strict=True):
        if loads is not None and len(loads) == case.periods:
            data["demand_mw"] = loads.tolist()
        elif loads is not None:
            data[field] = loads.reshape(case.periods, -1).tolist()
    figures = scenario.figures.items()
    return data | {f"{case.units[unit].name}.{column}": as_field(values) for (unit, column), values in figures}


def as_field(values: np.ndarray) -> object:
    """As a case holds it: a NaN is a period without sun."""
    return np.where(np.isnan(values), np.array(None), values).tolist() if np.isnan(values).any() else values.tolist()


def _has_keys(titles: Any) -> bool:
    return any(isinstance(title, str) and (title == "demand_mw" or "." in title) for title in titles)


def _of_mapping(given: dict[Any, Any], case: Case, figure_by_key: Callable[[str], Figure]) -> Scenario:
    if "demand_mw" in given and given.keys() & BUS_LOADS.keys():
        raise InputError("loads by bus take the place of demand_mw: give one of them")
    mw, mvar = (_bus_loads(given.pop(field), field, case) if field in given else None for field in BUS_LOADS)
    if "demand_mw" in given:
        mw = np.atleast_1d(_by_period(given.pop("demand_mw"), "demand_mw", case))
        check_length(case, "demand_mw", len(mw))
    figures: dict[UnitFigure, np.ndarray] = {}
    for key, values in given.items():
        if not isinstance(key, str) or "." not in key:
            raise InputError(f"unknown key {key!r}. {suggest(str(key), ['demand_mw', *BUS_LOADS, 'UNIT.FIGURE'])}")
        units, column = figure_by_key(key)
        values = _by_period(values, key, case, has_nights=column == "solar_lognormal_mu")
        if values.ndim and column not in BY_PERIOD:
            raise InputError(f"{key} is one number: {column} cannot change from period to period")
        for unit in units:
            if (unit, column) in figures:
                raise InputError(f"{key}: the {column} of unit {case.units[unit].name!r} is given twice")
            figures[unit, column] = values
    return Scenario(mw, mvar, figures)


def _by_period(given: object, key: str, case: Case, has_nights: bool = False) -> np.ndarray:
    if (values := _numbers(given)) is None or values.ndim > 1:
        raise InputError(f"{key} must be a number, or a list with one for each period")
    if values.ndim:
        check_length(case, key, len(values))
    for t in np.flatnonzero(np.isinf(values) if has_nights and values.ndim else ~np.isfinite(values)):
        raise InputError(f"{key}{f', period {t + 1}' * values.ndim}: it must be a finite number")
    return values


def _bus_loads(given: object, field: str, case: Case) -> np.ndarray:
    """As one vector. A single period needs no axis."""
    if case.network is None:
        raise InputError(f"{field} is for a case with a network")
    given = by_row(given, field, case.network.bus)
    loads, rows = _numbers(given), given if isinstance(given, list | tuple) else ()
    if loads is None and rows and all(isinstance(row, list | tuple | np.ndarray) for row in rows):
        check_bus_loads(case, field, rows)  # which names a period of another length
    if loads is None or not (loads.ndim == 2 or loads.ndim == case.periods == 1):
        raise InputError(f"{field} must be numbers [period][row of the bus table], or map buses' numbers to them")
    check_bus_loads(case, field, loads := np.atleast_2d(loads))
    for t, row in np.argwhere(~np.isfinite(loads)):
        raise InputError(f"{field}, period {t + 1}: the load of bus {case.network.bus[row][0]:.0f} is not finite")
    return loads.reshape(-1)


def _numbers(values: object) -> np.ndarray | None:
    if isinstance(values, np.ndarray) and _is_numeric(values):
        return values
    try:
        return np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        return None


def _is_numeric(values: object) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "iuf"


def _mapped(path: Path, case: Case) -> Any:
    """It stays on disk, and is read as it is needed."""
    try:
        array = np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: it cannot be read as an array: {error}") from None
    if not _is_numeric(array) or array.ndim not in ((2, 3) if case.network else (2,)):
        raise InputError(f"{path}: it must hold one array of numbers, with a row for each scenario")
    return array


def _read(path: Path, case: Case) -> Any:
    if path.suffix.lower() == ".npy":
        return _mapped(path, case)
    if path.suffix.lower() not in (".json", ".xlsx"):
        return read_scenario_table(read_csv(path), case)
    with located(path):
        if path.suffix.lower() == ".json":
            data = read_json(path)
            return data if isinstance(data, dict | list) else None
        sheets = list(read_workbook(path).values())
        if len(sheets) != 1:
            raise InputError("a workbook of scenarios has exactly one sheet with figures")
        return read_scenario_table(sheets[0], case)
