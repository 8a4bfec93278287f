"""What the tables of a MATPOWER case mean, whether they came from a .m file, a .mat file or a PYPOWER dict."""

import math
import re
import warnings
from typing import NamedTuple

from jaxdispatch.errors import InputError, InputWarning, located
from jaxdispatch.schema.case import FORMAT_VERSION, MAX_MAGNITUDE
from jaxdispatch.schema.gencost import cost_of
from jaxdispatch.schema.network import COLUMNS, ISOLATED_BUS, Bus, Gen

TABLES = (*COLUMNS, "gencost", "dclinecost")
REQUIRED = ("baseMVA", "bus", "gen", "branch")


def is_label(field: str) -> bool:
    """Whether a field changes no power flow and no cost."""
    return field in ("gentype", "genfuel", "areas") or field.endswith("_name")


class Row(NamedTuple):
    values: list[float]
    place: str  # for errors


class MatpowerCase(NamedTuple):
    base_mva: float
    tables: dict[str, list[Row]]

    def case(self, name: str) -> dict[str, object]:
        """A cost-only case, to be validated."""
        head = {"format_version": FORMAT_VERSION, "name": name, "kind": "network", "network": self.network()}
        return head | {"units": self._units()}

    def network(self) -> dict[str, object]:
        """The `network` field of a case. An infinite limit becomes the largest number that a case holds."""
        network: dict[str, object] = {"base_mva": self.base_mva}
        for name, columns in COLUMNS.items():
            network[name] = [_cut(name, row, columns) for row in self.tables.get(name, ())]
        network["dclinecost"] = [row.values for row in self.tables.get("dclinecost", ())]
        return network

    def _units(self) -> list[dict[str, object]]:
        """The generators in service as thermal units, named by their row: G1, G2 and so on."""
        isolated = {row.values[Bus.bus_i] for row in self.tables["bus"] if row.values[Bus.type] == ISOLATED_BUS}
        units = []
        for number, (row, cost) in enumerate(zip(self.tables["gen"], self._active_costs(), strict=True), 1):
            gen = row.values
            if gen[Gen.status] <= 0 or gen[Gen.bus] in isolated:
                continue
            if math.isinf(gen[Gen.Pmin]) or math.isinf(gen[Gen.Pmax]):
                raise InputError(f"{row.place}: Pmin and Pmax must be finite")
            unit = {"name": f"G{number}", "bus": gen[Gen.bus], "p_min": gen[Gen.Pmin], "p_max": gen[Gen.Pmax]}
            with located(cost.place):
                priced = cost_of(cost.values, gen[Gen.Pmin], gen[Gen.Pmax])
            units.append(unit | _reactive_fields(row) | {"cost": priced})
        return units

    def _active_costs(self) -> list[Row]:
        count, costs = len(self.tables["gen"]), self.tables.get("gencost")
        if not costs:
            raise InputError("there is no mpc.gencost: add one, or name this file as the network of a JSON case")
        free_reactive = len(costs) == 2 * count and not any(any(row.values[4:]) for row in costs[count:])
        if len(costs) != count and not free_reactive:
            raise InputError(
                f"{costs[min(count, len(costs) - 1)].place}: mpc.gencost has {len(costs)} rows for "
                f"{count} generators (costs of reactive power are not applied)"
            )
        return costs[:count]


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


def _cut(name: str, row: Row, columns: list[str]) -> list[float]:
    values = [*row.values, -360.0, 360.0] if name == "branch" and len(row.values) == 11 else row.values
    if len(values) < len(columns):
        raise InputError(f"{row.place}: a row of mpc.{name} needs {len(columns)} values, but has {len(values)}")
    if name == "gen" and any(values[10:16]) and values[10] != values[11]:
        raise InputError(f"{row.place}: a generator's capability curve (Pc1 to Qc2max) is not applied")
    for column, value in zip(columns, values, strict=False):
        if math.isnan(value):
            raise InputError(f"{row.place}: {column} of mpc.{name} is not a number")
        if math.isinf(value) and not re.search("max|min|rate", column):
            raise InputError(f"{row.place}: {column} of mpc.{name} is infinite")
    return [max(-MAX_MAGNITUDE, min(value, MAX_MAGNITUDE)) for value in values[: len(columns)]]
