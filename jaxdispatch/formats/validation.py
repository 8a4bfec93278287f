"""From plain data to a case that has passed its checks."""

from collections.abc import Mapping, Sized

from jaxdispatch.formats.bus_loads import by_row
from jaxdispatch.proofs.supply import check_supply
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.consistency import check_consistency, check_size
from jaxdispatch.schema.demand import BUS_LOADS, total_demand
from jaxdispatch.schema.parsing import parse, parse_network
from jaxdispatch.schema.plausibility import warn_of_doubts
from jaxdispatch.schema.tables import table_of


def consistent(data: object) -> Case:
    """A case whose fleet may yet be unable to serve its demand."""
    case = parse(_with_loads_by_row(data) if isinstance(data, Mapping) else data)
    check_consistency(case)
    return case


def _with_loads_by_row(data: Mapping[str, object]) -> Mapping[str, object]:
    """A horizon that is too long for its network is refused here, before its figures are parsed."""
    loads = {name: data[name] for name in ("demand_mw", *BUS_LOADS) if data.get(name) is not None}
    if not loads or data.get("network") is None:
        return data
    network = parse_network(data["network"])
    buses = table_of(network, "bus").tolist()
    for name, given in loads.items():
        for series in given.values() if isinstance(given, Mapping) else [given]:
            if isinstance(series, Sized) and getattr(series, "shape", None) != ():
                check_size(len(series), len(buses))
        loads[name] = by_row(given, name, buses) if name in BUS_LOADS else given
    return {**data, **loads}


def validate(data: object, warn: bool = True) -> Case:
    case = consistent(data)
    if warn:  # first, because a slip of scale is often why the demand cannot be served
        warn_of_doubts(case, total_demand(case).max())
    check_supply(case, 1.0)
    return case
