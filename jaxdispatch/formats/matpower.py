"""What the tables of a MATPOWER case mean, whether they came from a .m file, a .mat file, PYPOWER or pandapower."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.errors import InputError, InputWarning, located
from jaxdispatch.schema.case import FORMAT_VERSION, MAX_MAGNITUDE, UNLIMITED_MW
from jaxdispatch.schema.gencost import cost_of, reactive_cost_of, stated_width
from jaxdispatch.schema.islands import is_in_service
from jaxdispatch.schema.parsing import parse_network
from jaxdispatch.schema.tables import COLUMNS, Bus, Gen

TABLES = (*COLUMNS, "gencost", "dclinecost")
REQUIRED = ("baseMVA", "bus", "gen", "branch")
LABELS = {"gen_name": "name", "genfuel": "fuel", "gentype": "type"}
_UNREAD = ("area", "baseKV", "zone", "mBase", "rateB", "rateC")
_IDENTIFYING = ("bus", "fbus", "tbus", "status")  # all that is read of a row that is out of service
_CAPABILITY = slice(10, 16)  # of a generator's row: Pc1, Pc2, Qc1min, Qc1max, Qc2min and Qc2max


def is_label(field: str) -> bool:
    """Whether a field changes no power flow and no cost."""
    return field in (*LABELS, "areas") or field.endswith("_name")


class Row(NamedTuple):
    values: list[float]
    place: str  # for errors


class MatpowerCase(NamedTuple):
    base_mva: float
    tables: dict[str, list[Row]]
    texts: Mapping[str, list[list[str]]] = {}  # the rows of fields such as `genfuel`
    beyond_matpower: Mapping[str, object] = {}  # further fields of our `network`
    unit_names: Sequence[str] = ()  # for each generator; by default G1, G2 and so on

    def case(self, name: str) -> dict[str, object]:
        """A cost-only case, to be validated."""
        network = self.network()
        head = {"format_version": FORMAT_VERSION, "name": name, "kind": "network", "network": network}
        served = np.array(network["bus"]).reshape(-1, len(Bus))[is_in_service(parse_network(network)), Bus.bus_i]
        return head | {"units": self._units(set(served.tolist()))}

    def network(self) -> dict[str, Any]:
        """The `network` field of a case. An infinite limit becomes the largest number that a case holds."""
        network: dict[str, object] = {"base_mva": self.base_mva}
        for name, columns in COLUMNS.items():
            network[name] = [_cut(name, row, columns) for row in self.tables.get(name, ())]
        network["dclinecost"] = [row.values for row in _without_unread_figures(self.tables.get("dclinecost", []))]
        return network | dict(self.beyond_matpower)

    def _units(self, served_buses: set[float]) -> list[dict[str, object]]:
        """The generators in service, as thermal units."""
        gens, costs, labels, units = self.tables["gen"], self._costs(), self._labels(), []
        for place, row in enumerate(gens):
            gen = row.values
            if gen[Gen.status] <= 0 or gen[Gen.bus] not in served_buses:
                continue
            limits = (gen[Gen.Pmin], gen[Gen.Pmax])
            p_min, p_max = (math.copysign(UNLIMITED_MW, limit) if math.isinf(limit) else limit for limit in limits)
            name = self.unit_names[place] if self.unit_names else f"G{place + 1}"
            unit = {"name": name, "bus": gen[Gen.bus], "p_min": p_min, "p_max": p_max, **_reactive_fields(row)}
            with located(costs[place].place):
                unit["cost"] = cost_of(costs[place].values, p_min, p_max)
            for reactive in costs[len(gens) + place :: len(gens)]:
                with located(reactive.place):
                    unit |= {"q_cost": paid} if (paid := reactive_cost_of(reactive.values)) else {}
            unit["labels"] = {label: texts[place] for label, texts in labels.items() if texts[place]}
            units.append(unit | _capability_curve(row))
        return units

    def _costs(self) -> list[Row]:
        """A row for each generator; and perhaps then another for each, of its reactive power."""
        count, costs = len(self.tables["gen"]), self.tables.get("gencost")
        if not costs:
            advice = "add one (pandapower writes it with mode='opf'), or name this file as the network of a JSON case"
            raise InputError(f"there is no mpc.gencost: {advice}")
        if len(costs) not in (count, 2 * count):
            raise InputError(
                f"{costs[min(count, len(costs) - 1)].place}: mpc.gencost has {len(costs)} rows for {count} generators. "
                "It needs one for each, or with costs of reactive power two"
            )
        return _without_unread_figures(costs)

    def _labels(self) -> dict[str, list[str]]:
        labels, count = {}, len(self.tables["gen"])
        for field, label in LABELS.items():
            rows = self.texts.get(field, [])
            texts = rows[0] if len(rows) == 1 and count > 1 else [row[0] for row in rows]
            if len(texts) == count:
                labels[label] = [text.strip() for text in texts]
            elif texts:
                message = f"mpc.{field} is left out, since it has {len(texts)} texts for {count} generators"
                warnings.warn(message, InputWarning, stacklevel=2)
        return labels


def _without_unread_figures(costs: list[Row]) -> list[Row]:
    kept, doubtful = [], []
    for values, place in costs:
        width = stated_width(values) or len(values)
        if any(value and not math.isnan(value) for value in values[width:]):
            doubtful.append(place)
        kept.append(Row(values[:width] + [0.0] * len(values[width:]), place))
    if doubtful:
        others = f" So it is in {len(doubtful) - 1} more." * (len(doubtful) > 1)
        message = f"{doubtful[0]}: a figure after the cost's last term is not read, as in MATPOWER.{others}"
        warnings.warn(f"{message} If it is meant to count, raise the row's n", InputWarning, stacklevel=2)
    return kept


def _reactive_fields(row: Row) -> dict[str, float]:
    """A dispatchable load keeps the power factor of its Pmin and of the reactive limit that is not zero."""
    p_min, p_max, q_min, q_max = (row.values[column] for column in (Gen.Pmin, Gen.Pmax, Gen.Qmin, Gen.Qmax))
    fields = {name: limit for name, limit in (("q_min", q_min), ("q_max", q_max)) if math.isfinite(limit)}
    if not (p_min < 0 == p_max and (q_min or q_max)):
        return fields
    if (q_min and q_max) or math.isinf(q_min + q_max):
        message = (
            f"{row.place}: this dispatchable load has no power factor, which needs one reactive limit of 0 and one "
            "that is finite. MATPOWER refuses it; here its reactive power is free within its limits"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return fields
    return fields | {"q_per_mw": (q_min + q_max) / p_min}


def _capability_curve(row: Row) -> dict[str, list[list[float]]]:
    """As in MATPOWER, a side counts only if it cuts into the generator's limits."""
    gen, (first, second, *corners) = row.values, [*row.values[_CAPABILITY], *[0.0] * 6][:6]
    if first == second or (math.isnan(first) and math.isnan(second)):
        return {}
    if not all(map(math.isfinite, (first, second, *corners))) or first > second:
        raise InputError(f"{row.place}: a capability curve (Pc1 to Qc2max) needs finite numbers, with Pc1 below Pc2")
    curve, ends = {}, np.clip([gen[Gen.Pmin], gen[Gen.Pmax]], -MAX_MAGNITUDE, MAX_MAGNITUDE)
    sides = {"q_min_points": (corners[0::2], gen[Gen.Qmin], -1), "q_max_points": (corners[1::2], gen[Gen.Qmax], 1)}
    for name, ((at_first, at_second), limit, outward) in sides.items():
        at_ends = at_first + (ends - first) * (at_second - at_first) / (second - first)
        if (outward * at_ends < outward * limit).any():
            curve[name] = [[first, at_first], [second, at_second]]
    return curve


def _cut(name: str, row: Row, columns: list[str]) -> list[float]:
    """A cell that nothing reads may hold NaN, and is then 0."""
    values = [*row.values, -360.0, 360.0] if name == "branch" and len(row.values) == 11 else row.values
    if len(values) < len(columns):
        raise InputError(f"{row.place}: a row of mpc.{name} needs {len(columns)} values, but has {len(values)}")
    values = values[: len(columns)]
    if sum(map(abs, values)) <= MAX_MAGNITUDE:
        return values
    cells = dict(zip(columns, values, strict=True))
    is_idle = cells.get("status", 1) <= 0
    for column, value in cells.items():
        if math.isfinite(value) or (math.isinf(value) and re.search("max|min|rate", column)):
            continue
        if column not in _UNREAD and (column in _IDENTIFYING or not is_idle):
            raise InputError(
                f"{row.place}: {column} of mpc.{name} is {'infinite' if value == value else 'not a number'}"
            )
        cells[column] = 0.0
    return [max(-MAX_MAGNITUDE, min(value, MAX_MAGNITUDE)) for value in cells.values()]
