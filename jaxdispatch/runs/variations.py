"""A case with some of its units' figures changed, by a scenario or by the keys `UNIT.COLUMN` of a sweep's grid."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

from jaxdispatch.errors import InputError
from jaxdispatch.formats.columns import COLUMNS, Figure, flattened, nested
from jaxdispatch.formats.scenarios import as_field
from jaxdispatch.schema.case import FORMAT_VERSION, Case
from jaxdispatch.schema.parsing import parse
from jaxdispatch.schema.scenario import Scenario, UnitFigure


class Change(NamedTuple):
    figure: Figure
    value: float
    multiplies: bool


class Variation(NamedTuple):
    """The scenario's figures come first, so that a factor multiplies those."""

    changes: tuple[Change, ...] = ()
    scenario: Scenario | None = None  # one that sets figures of units; its demand plays no part here

    @property
    def figures(self) -> list[UnitFigure]:
        swept = [(unit, change.figure.column) for change in self.changes for unit in change.figure.units]
        return [*(self.scenario.figures if self.scenario else ()), *swept]


def change_of(case: Case, key: str, figure: Figure, given: object) -> Change:
    """From a number, or from a factor such as "x1.2", which passes over the units that lack the figure."""
    text = str(given).strip()
    multiplies = text[:1] in ("x", "X", "\u00d7")
    try:
        value = float(text[multiplies:])
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"a value of {key!r} is a number, or a factor such as x1.2, not {given!r}")
    if multiplies and not any(
        figure.column in flattened(case.units[i].model_dump(exclude_none=True)) for i in figure.units
    ):
        raise InputError(f"the grid's key {key!r}: none of its units has a figure {figure.column} to multiply")
    return Change(figure, value, multiplies)


def varied(case: Case, variation: Variation, listed: Collection[UnitFigure] = ()) -> Case:
    """Each figure is checked, but not against the others. Those `listed` become lists, to the same effect."""
    places = sorted({unit for unit, _ in (*variation.figures, *listed)})
    if not places:
        return case
    units = {place: flattened(case.units[place].model_dump(exclude_none=True)) for place in places}
    for (place, column), values in variation.scenario.figures.items() if variation.scenario else ():
        stays_a_list = not values.ndim and isinstance(units[place].get(column), tuple)  # and so a forecast stays one
        units[place][column] = as_field(values.repeat(case.periods) if stays_a_list else values)
    for (owners, column), value, multiplies in variation.changes:
        for unit in (units[place] for place in owners):
            if not multiplies:
                unit[column] = value
            elif column in unit:
                unit[column] = _times(unit[column], value)
    for place, column in listed:
        if (constant := _constant(case, units[place], column)) is not None:
            units[place][column] = [constant] * case.periods
    parsed = parse({"format_version": FORMAT_VERSION, "kind": case.kind, "units": list(map(nested, units.values()))})
    new = dict(zip(places, parsed.units, strict=True))
    return case.model_copy(update={"units": tuple(new.get(place, unit) for place, unit in enumerate(case.units))})


def _constant(case: Case, unit: dict[str, Any], column: str) -> float | None:
    """The one number that a list could repeat without changing the case."""
    if column in ("p_min", "p_max") and unit["p_min"] == unit["p_max"] == 0:
        return None  # as lists, they would be an outage
    group = COLUMNS[column][0]
    is_zero_if_absent = group in ("cost", "inflow_mw") or (group == "emission" and case.has_emission)
    value = unit.get(column, 0.0 if is_zero_if_absent else None)
    return None if isinstance(value, list | tuple) else value


def _times(figure: Any, factor: float) -> Any:
    return [item and item * factor for item in figure] if isinstance(figure, list | tuple) else figure * factor
