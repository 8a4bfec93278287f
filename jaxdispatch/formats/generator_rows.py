"""A network's tables state a generator's limits twice, in `gen` and in `units`. Only the unit's are applied."""

import warnings
from collections import defaultdict
from collections.abc import Iterator

from jaxdispatch.errors import InputWarning
from jaxdispatch.formats.tables import Table
from jaxdispatch.schema.case import UNLIMITED_MW, Case, Unit
from jaxdispatch.schema.tables import Gen

_LIMITS = {Gen.Pmin: "p_min", Gen.Pmax: "p_max", Gen.Qmin: "q_min", Gen.Qmax: "q_max"}


def warn_of_unapplied_cells(case: Case, gen: Table) -> None:
    if found := list(_disagreements(case)):
        place, cause = found[0]
        others = f" So it is in {len(found) - 1} more of its cells." * (len(found) > 1)
        message = f"{cause}.{others} Limits, and whether a unit exists, are read from the units table alone"
        warnings.warn(str(gen.error(message, gen.rows[place])), InputWarning, stacklevel=2)


def _disagreements(case: Case) -> Iterator[tuple[int, str]]:
    """The units of a bus pair with its generators in service, in order. Each finding has its generator's place."""
    rows = case.network.gen if case.network else ()
    units = defaultdict[float | None, list[Unit]](list)
    for unit in case.units:
        units[unit.bus].append(unit)
    for place, row in sorted(enumerate(rows), key=lambda pair: pair[1][Gen.status] <= 0):
        if not units[row[Gen.bus]]:
            continue
        unit = units[row[Gen.bus]].pop(0)
        if row[Gen.status] <= 0:
            yield place, f"status is 0, but unit {unit.name!r} runs at its bus"
            continue
        for column, field in _LIMITS.items():
            limit = getattr(unit, field)
            if isinstance(limit, float) and abs(limit) < UNLIMITED_MW and limit != row[column]:
                yield place, f"{column.name} is {row[column]:g}, but unit {unit.name!r} keeps its {field} of {limit:g}"
