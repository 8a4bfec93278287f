"""A case from plain arrays."""

from typing import Any

from jaxdispatch.errors import InputError, located, unknown
from jaxdispatch.formats.columns import COLUMNS, LABEL, flattened, nested
from jaxdispatch.formats.loading import CaseLike, network_case
from jaxdispatch.formats.validation import validate
from jaxdispatch.schema.case import FORMAT_VERSION, Case
from jaxdispatch.schema.demand import BUS_LOADS
from jaxdispatch.schema.fields import infer_kind
from jaxdispatch.schema.parsing import plain

_CASE_FIELDS = ("emission_unit", "period_hours", "reserve_fraction", "reserve_mw", *BUS_LOADS)
_DEMANDS = ("demand_mw", *BUS_LOADS)
_LOSS_FIELDS = ("B", "B0", "B00")


def make_case(
    *,
    demand_mw: object = None,
    p_min: object = None,
    p_max: object = None,
    name: str = "case",
    names: Any = None,
    network: CaseLike | None = None,
    **figures: object,
) -> Case:
    """A case from arrays with one entry for each unit; a single number serves all units.

    `figures` are the columns of a units table (a, b, c, alpha, ramp_up, min_up and so on), the losses B, B0 and B00,
    `period_hours`, `reserve_fraction`, `reserve_mw`, `emission_unit`, and `labels` such as `{"fuel": [...]}`. None
    stands for a figure that a unit does not have. Where a figure may change over time, a unit's entry may be a list
    with a value for each period, so that a whole table is [unit, period].

    `network` is a MATPOWER file or dict, or any case with a network. With `bus`, the units are those given here;
    without, they are the network's own, with the figures given here in place of theirs. Its loads are its own, or
    scaled to `demand_mw`, or `bus_demand_mw` and `bus_demand_mvar`: [period, row of the bus table], or a mapping from
    bus numbers to their loads.
    """
    data = {"format_version": FORMAT_VERSION, "name": name, "demand_mw": demand_mw}
    data |= {key: figures.pop(key) for key in _CASE_FIELDS if key in figures}
    own_units: list[dict[str, Any]] = []
    if network is not None:
        data = {key: value for key, value in data.items() if value is not None}
        with located("network"):
            source = network_case(network, with_units="bus" not in figures)
        kept = ["network", "period_hours", *(() if data.keys() & _DEMANDS else _DEMANDS)]
        if "bus" not in figures:
            own_units, kept = [flattened(unit) for unit in source.get("units", ())], [*kept, "emission_unit"]
        data = {key: source[key] for key in kept if key in source} | data
    if loss := {key: figures.pop(key) for key in _LOSS_FIELDS if key in figures}:
        data["loss"] = loss
    labels = plain(figures.pop("labels", {}))
    if not isinstance(labels, dict):
        raise InputError('labels maps a name to a text for each unit, as in {"fuel": ["coal", "gas"]}')
    if "marginal_cost" in figures and "b" not in figures:
        figures["b"] = figures.pop("marginal_cost")
    figures |= {f"{LABEL}{name}": texts for name, texts in labels.items()}
    named = {"p_min": p_min, "p_max": p_max, "name": names}
    columns = plain({key: values for key, values in named.items() if values is not None} | figures)
    lengths = {key: len(values) for key, values in columns.items() if isinstance(values, list)}
    counted_by = "the network" if own_units else max(lengths, key=lengths.__getitem__, default="")
    count = len(own_units) or lengths.get(counted_by, 1)
    for key, values in columns.items():
        if key not in COLUMNS and not key.startswith(LABEL):
            raise unknown("figure", key, [*COLUMNS, *_CASE_FIELDS, *_LOSS_FIELDS])
        if isinstance(values, list) and len(values) != count:
            raise InputError(
                f"{key} has {len(values)} entries, but there are {count} units by {counted_by}: each has one for a unit"
            )
    rows = (
        {key: values[i] if isinstance(values, list) else values for key, values in columns.items()}
        for i in range(count)
    )
    own_units = own_units or [{"name": f"G{number}"} for number in range(1, count + 1)]
    data["units"] = [nested(own | row) for own, row in zip(own_units, rows, strict=True)]
    return validate(data | {"kind": infer_kind(data)})
