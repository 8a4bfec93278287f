"""Reads a pandapower network, by pandapower's own conversion and with the meaning that its `runopp` gives it."""

import copy
import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError, InputWarning
from jaxdispatch.formats.matpower import MatpowerCase, Row
from jaxdispatch.formats.structs import read_struct
from jaxdispatch.schema.tables import GENERATOR_BUS, Bus

_APPLIED = (
    "bus", "line", "trafo", "trafo3w", "impedance", "dcline", "shunt", "ward", "xward", "motor",
    "load", "sgen", "storage", "gen", "ext_grid",
)  # fmt: skip
_NOT_OF_AN_OPTIMUM = ("controller", "protection")  # which runopp leaves idle too
_AT_A_BUS = ("gen", "sgen", "load", "storage", "ward", "xward", "motor")
_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_SAFE_MODULES = ("pandapower", "pandas", "numpy", "geopandas", "shapely", "networkx")
_SAFE_BUILTINS = ("tuple", "set", "frozenset", "complex")


def is_pandapower(data: Mapping) -> bool:
    """Whether it is a network object, or what its JSON file holds."""
    return data.get("_class") == "pandapowerNet" or ("ext_grid" in data and "bus" in data)


def read_pandapower(data: Mapping) -> MatpowerCase:
    """Buses keep their indices, and units are called "gen 3" and so on. The object is left as it was."""
    try:
        import pandapower
        from pandapower.converter.pypower import to_ppc
    except ImportError as error:
        raise InputError(
            f"this is a pandapower network, which only pandapower can convert ({error}): pip install pandapower. "
            'Or export it where that is installed, with to_mpc(net, "case.mat", init="flat", mode="opf")'
        ) from None
    try:
        with warnings.catch_warnings():
            for kind in (DeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", kind)
            is_object = isinstance(data, pandapower.pandapowerNet)
            net: Any = copy.deepcopy(data) if is_object else pandapower.from_json_string(_safe_text(data), convert=True)
            _check_elements(net)
            has_costs = len(net.poly_cost) + len(net.pwl_cost) > 0
            _check_costs(net)
            _check_limits(net)
            _clip_fixed_outputs(net)
            dc_costs = _taken_costs_of_dc_lines(net)
            dc_lines, net.dcline = net.dcline, net.dcline.iloc[:0]
            ppc = to_ppc(net, init="flat", mode="opf")
    except InputError:
        raise
    except Exception as error:  # pandapower raises many kinds
        raise InputError(f"pandapower cannot convert this network ({type(error).__name__}: {error})"[:400]) from None
    if has_costs and net.poly_cost.empty and net.pwl_cost.empty:  # all were taken out, and it has made some up
        ppc["gencost"][:, 4:] = 0
    place = net._pd2ppc_lookups["bus"]
    numbers = _bus_numbers(net, len(ppc["bus"]))
    _check_supplied(net, len(numbers))
    _check_references(net, ppc["bus"])
    for table, columns in (("bus", [Bus.bus_i]), ("gen", [0]), ("branch", [0, 1])):
        ppc[table][:, columns] = numbers[ppc[table][:, columns].real.astype(int)]
    source = read_struct(ppc)
    for line in dc_lines[dc_lines.in_service].itertuples():
        ends = place[[line.from_bus, line.to_bus]]
        if (ends >= len(numbers)).any():
            raise InputError(f"dcline {line.Index} ends at a bus that is out of service, or that no ext_grid supplies")
        rows = {"dcline": _dc_line(line, numbers[ends]), "dclinecost": dc_costs.get(line.Index, [2.0, 0, 0, 0])}
        for name, values in rows.items():
            source.tables.setdefault(name, []).append(Row(list(map(float, values)), f"dcline {line.Index}"))
    return _with_names(source, net, ppc["internal"]["gen_is"])


def _safe_text(data: Mapping) -> str:
    """Reading it imports the modules that it names, and older releases of pandapower allow any."""

    def checked(fields: dict[str, Any]) -> dict[str, Any]:
        module, name, inner = str(fields.get("_module", "pandapower")), fields.get("_class"), fields.get("_object")
        is_safe = module.partition(".")[0] in _SAFE_MODULES or (module == "builtins" and name in _SAFE_BUILTINS)
        if not is_safe or name in ("function", "method"):
            raise InputError(
                f"the file names code to load ({module[:60]}.{str(name)[:60]}). If you trust it, read it with "
                "pandapower.from_json and pass the network"
            )
        if isinstance(inner, str) and inner.lstrip().startswith(("{", "[")):
            json.loads(inner, object_hook=checked)
        elif isinstance(inner, str) and module.startswith(("pandas", "geopandas")):
            raise InputError(f"a table is {inner[:60]!r}, and not JSON")
        return fields

    text = json.dumps(data)
    json.loads(text, object_hook=checked)
    return text


def _named(table: str, index: Any) -> str:
    return f"{table} {', '.join(map(str, index[:10]))}" + f" and {len(index) - 10} more" * (len(index) > 10)


def _check_elements(net: Any) -> None:
    for name, table in net.items():
        if name.startswith(("res_", "_")) or name in _APPLIED or "in_service" not in getattr(table, "columns", ()):
            continue
        if len(index := table.index[table.in_service.astype(bool)]):
            if name not in _NOT_OF_AN_OPTIMUM:
                raise InputError(f"{_named(name, index)}: our model has no such element. Take it out of service")
            warnings.warn(f"{_named(name, index)}: not applied, as in runopp", InputWarning, stacklevel=2)
    shares = net.load.loc[net.load.in_service, net.load.columns.str.startswith("const_")]
    if len(index := shares.index[shares.fillna(0).any(axis=1)]):
        message = f"{_named('load', index)}: taken at constant power whatever the voltage, as in runopp"
        warnings.warn(message, InputWarning, stacklevel=2)


def _check_costs(net: Any) -> None:
    """The conversion may give the cost of an element that is no unit to another, so such a cost is dropped here."""
    if net.poly_cost.empty and net.pwl_cost.empty:
        message = "the network has no costs, so each MWh costs 1 $, as in runopp"
        warnings.warn(message, InputWarning, stacklevel=2)
    for name in ("poly_cost", "pwl_cost"):
        costs = net[name]
        elements = [net[cost.et].loc[cost.element] for cost in costs.itertuples()]
        is_running = np.array([_is_running(net, element) for element in elements], bool)
        is_free = costs.et.isin(["ext_grid", "gen", "dcline"]).to_numpy()
        is_free = is_free | np.array([element.get("controllable") == 1 for element in elements], bool)
        if len(index := costs.index[is_running & ~is_free]):
            message = f"{_named(name, index)}: not counted, as in runopp, since the element is not controllable"
            warnings.warn(message, InputWarning, stacklevel=2)
        net[name] = costs[is_running & is_free]


def _is_running(net: Any, element: Any) -> bool:
    return bool(element.in_service and ("bus" not in element or net.bus.in_service.at[element.bus]))


def _clip_fixed_outputs(net: Any) -> None:
    """As runopp does, and the conversion does not."""
    given = net.sgen.p_mw.copy()
    net.sgen["p_mw"] = given.clip(net.sgen.get("min_p_mw"), net.sgen.get("max_p_mw"))
    is_fixed = net.sgen.in_service & (net.sgen.get("controllable", 0) != 1)
    if len(index := given.index[is_fixed & (abs(net.sgen.p_mw - given) > 0)]):
        warnings.warn(f"{_named('sgen', index)}: p_mw is cut to its limits, as in runopp", InputWarning, stacklevel=2)


def _check_references(net: Any, bus: np.ndarray) -> None:
    grids = net.ext_grid[net._is_elements["ext_grid"]]
    kinds = bus[net._pd2ppc_lookups["bus"][grids.bus], Bus.type]
    if len(index := grids.index[kinds == GENERATOR_BUS]):
        message = f"{_named('ext_grid', index)}: its island has another, so its angle is free, as in runopp"
        warnings.warn(message, InputWarning, stacklevel=2)


def _check_limits(net: Any) -> None:
    """As runopp does, which names the fault only in its log."""
    for name in ("gen", "sgen", "load", "storage"):
        table = net[name]
        is_free = table.controllable.fillna(name == "gen").any() if "controllable" in table else name == "gen"
        missing = [column for column in _LIMITS if column not in table]
        if len(table) and is_free and missing:
            raise InputError(f"the table {name} has controllable elements, but lacks the columns {', '.join(missing)}")


def _taken_costs_of_dc_lines(net: Any) -> dict[int, list[float]]:
    """Rows of `dclinecost`. The conversion knows nothing of DC lines, so their costs are taken out of the network."""
    costs = net.poly_cost[net.poly_cost.et == "dcline"]
    if (net.pwl_cost.et == "dcline").any() or costs.filter(regex="^c(p0|p2|q)").to_numpy().any():
        raise InputError("a dcline's cost is applied only if it is a poly_cost with cp1_eur_per_mw alone")
    net.poly_cost = net.poly_cost[net.poly_cost.et != "dcline"]
    return {cost.element: [2, 0, 0, 2, cost.cp1_eur_per_mw, 0] for cost in costs.itertuples()}


def _dc_line(line: Any, ends: np.ndarray) -> list[float]:
    """A row of `dcline`. For runopp, the loss is a share of what the to-end gives, and p_mw sets the direction."""
    gain, most = 1 / (1 + line.loss_percent / 100), np.nan_to_num(line.max_p_mw, nan=np.inf)
    low, high = (line.loss_mw, most) if line.p_mw > 0 else (-min(most, gain * (most + line.loss_mw)), 0)
    if line.p_mw <= 0 and line.loss_percent > 0:
        message = f"dcline {line.Index} runs backwards, so its loss_percent is a gain, as in runopp. Swap its ends"
        warnings.warn(message, InputWarning, stacklevel=2)
    reactive = [line.min_q_from_mvar, line.max_q_from_mvar, line.min_q_to_mvar, line.max_q_to_mvar]
    limits = np.where(np.isnan(reactive), [-np.inf, np.inf] * 2, reactive)
    setpoints = [line.p_mw, 0, 0, 0, line.vm_from_pu, line.vm_to_pu]
    return [*ends, 1, *setpoints, low, high, *limits, gain * line.loss_mw, 1 - gain]


def _bus_numbers(net: Any, count: int) -> np.ndarray:
    """Buses that switches join take their lowest index. Those that the conversion adds come after the highest."""
    index, numbers = np.sort(net.bus.index)[::-1], np.full(count, -1)
    rows = net._pd2ppc_lookups["bus"][index]
    numbers[rows[rows < count]] = index[rows < count]
    numbers[numbers < 0] = index[0] + 1 + np.arange((numbers < 0).sum())
    return numbers


def _check_supplied(net: Any, count: int) -> None:
    """The conversion drops the buses that are cut off, with all that stands on them."""
    is_dropped = net._pd2ppc_lookups["bus"][net.bus.index] >= count
    cut_off = net.bus.index[is_dropped & net.bus.in_service.to_numpy(bool)]
    for name in _AT_A_BUS:
        if len(index := net[name].index[net[name].bus.isin(cut_off) & net[name].in_service]):
            raise InputError(
                f"{_named(name, index)}: cut off from every ext_grid. Connect it, or take it out of service"
            )
    if len(cut_off):
        message = f"{_named('bus', cut_off)}: cut off from every ext_grid without a load, and left out"
        warnings.warn(message, InputWarning, stacklevel=2)


def _with_names(source: MatpowerCase, net: Any, is_kept: np.ndarray) -> MatpowerCase:
    elements = []
    for kind in net._gen_order:  # such as "sgen_controllable"
        name = kind.removesuffix("_controllable")
        elements += [(name, index) for index in net[name].index[net._is_elements[kind]]]
    elements = [element for element, kept in zip(elements, is_kept, strict=True) if kept]

    def texts(column: str) -> list[list[str]]:
        cells = (net[name].at[index, column] if column in net[name] else None for name, index in elements)
        return [[cell if isinstance(cell, str) else ""] for cell in cells]

    names = [f"{name} {index}" for name, index in elements]
    for table in ("gen", "gencost"):
        source.tables[table] = [
            Row(row.values, name) for row, name in zip(source.tables[table], 2 * names, strict=False)
        ]
    return source._replace(unit_names=names, texts={"gen_name": texts("name"), "gentype": texts("type")})
