"""A case from plain arrays."""

from typing import Any

from jaxdispatch.errors import InputError, unknown
from jaxdispatch.formats.columns import COLUMNS, LABEL, nested
from jaxdispatch.formats.validation import validate
from jaxdispatch.schema.case import FORMAT_VERSION, Case
from jaxdispatch.schema.fields import infer_kind
from jaxdispatch.schema.parsing import plain

_CASE_FIELDS = ("emission_unit", "period_hours", "reserve_fraction", "reserve_mw")
_LOSS_FIELDS = ("B", "B0", "B00")


def make_case(
    *, demand_mw: object, p_min: object, p_max: object, name: str = "case", names: Any = None, **figures: object
) -> Case:
    """A dispatch or commitment case from arrays with one entry for each unit; a single number serves all units.

    `figures` are the columns of a units table (a, b, c, alpha, ramp_up, min_up and so on), the losses B, B0 and B00,
    `period_hours`, `reserve_fraction`, `reserve_mw`, `emission_unit`, and `labels` such as `{"fuel": [...]}`. None
    stands for a figure that a unit does not have. A unit's entry in `p_min` or `p_max` may be a list with a value for
    each period, so that a whole table is [unit, period].
    """
    data = {
        "format_version": FORMAT_VERSION,
        "name": name,
        "demand_mw": demand_mw,
    }
    data |= {key: figures.pop(key) for key in _CASE_FIELDS if key in figures}
    if loss := {key: figures.pop(key) for key in _LOSS_FIELDS if key in figures}:
        data["loss"] = loss
    labels = plain(figures.pop("labels", {}))
    if not isinstance(labels, dict):
        raise InputError('labels maps a name to a text for each unit, as in {"fuel": ["coal", "gas"]}')
    if "marginal_cost" in figures and "b" not in figures:
        figures["b"] = figures.pop("marginal_cost")
    figures |= {f"{LABEL}{name}": texts for name, texts in labels.items()}
    columns = plain({"p_min": p_min, "p_max": p_max, **figures} | ({} if names is None else {"name": names}))
    count = max((len(values) for values in columns.values() if isinstance(values, list)), default=1)
    for key, values in columns.items():
        if key not in COLUMNS and not key.startswith(LABEL):
            raise unknown("figure", key, [*COLUMNS, *_CASE_FIELDS, *_LOSS_FIELDS])
        if isinstance(values, list) and len(values) != count:
            longest = next(name for name, other in columns.items() if isinstance(other, list) and len(other) == count)
            raise InputError(
                f"{key} has {len(values)} entries, but there are {count} units by {longest}: each has one for a unit"
            )
    rows = (
        {key: values[i] if isinstance(values, list) else values for key, values in columns.items()}
        for i in range(count)
    )
    data["units"] = [nested({"name": f"G{number}"} | row) for number, row in enumerate(rows, 1)]
    return validate(data | {"kind": infer_kind(data)})
