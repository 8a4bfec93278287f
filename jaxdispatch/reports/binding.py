"""The limits that bind in a network's schedule. Its stored outputs, voltages and angles say which they are.

To add a kind, yield one more `Limits` from a function of `limits_of`.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxdispatch.models.network.host_flow import HostFlow
from jaxdispatch.models.ramps import ramps_of
from jaxdispatch.models.stores import levels_mwh
from jaxdispatch.schema.case import Case, unit_column
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.network import angle_limits, network_in_service
from jaxdispatch.schema.output_limits import output_limits
from jaxdispatch.schema.tables import Branch

NEAR = 1e-4  # a limit binds within this share of itself; a voltage, within this many per unit
NEAR_MW = 0.01  # or within this many MW, MVAr, MWh or degrees, if that is little beside its range
RATING, DC_FLOW = "rating", "flow limit"


class Limits(NamedTuple):
    """Those of one kind. All schedules of a result have the same kinds and names."""

    kind: str
    names: Sequence[str]
    binds: np.ndarray  # [periods, names]


def limits_of(case: Case, arrays: Arrays) -> list[Limits]:
    """Those of the branches come first. A unit that is off binds nothing, nor does a quantity that is fixed."""
    parts = _of_branches, _of_dc_lines, _of_buses, _of_units, _of_stores
    return [limits for part in parts for limits in part(case, arrays)]


def branch_loading(case: Case, arrays: Arrays) -> np.ndarray | None:
    """The share of its rating that each branch carries, [periods, branches]: 0 without a rating.

    None for a folder of an early release, which has no angles.
    """
    if "bus_angle_rad" not in arrays:
        return None
    network = network_in_service(case)
    voltage = np.atleast_2d(arrays["bus_voltage_pu"] * np.exp(1j * arrays["bus_angle_rad"]))
    rating = network.branch[:, Branch.rateA]
    return network.base_mva * _host_flow(case).branch_loading(voltage.T).T / np.where(rating > 0, rating, np.inf)


@lru_cache(maxsize=1)
def _host_flow(case: Case) -> HostFlow:
    return HostFlow(network_in_service(case))


@lru_cache(maxsize=1)
def branch_names(case: Case) -> list[str]:
    """Branches between the same buses are numbered, in the file's order."""
    network = network_in_service(case)
    pairs = list(map(frozenset, network.branch_ends.tolist()))
    circuits, seen, names = Counter(pairs), Counter[frozenset](), []
    for i, pair in enumerate(pairs):
        seen[pair] += 1
        names.append(network.branch_name(i) + f" #{seen[pair]}" * (circuits[pair] > 1))
    return names


def _at_ends(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each value is at its lower limit, and whether at its upper one. A limit may be infinite."""
    values, span = np.atleast_2d(values), high - low

    def is_near(room: np.ndarray, limit: np.ndarray) -> np.ndarray:
        tolerance = np.minimum(np.maximum(NEAR * np.abs(limit), NEAR_MW), span / 100)
        return (span > 0) & np.isfinite(limit) & (room <= tolerance)

    return is_near(values - low, low), is_near(high - values, high)


def _both(quantity: str, names: Sequence[str], ends: tuple[np.ndarray, np.ndarray]) -> Iterator[Limits]:
    yield Limits(f"highest {quantity}", names, ends[1])
    yield Limits(f"lowest {quantity}", names, ends[0])


def _of_branches(case: Case, arrays: Arrays) -> Iterator[Limits]:
    if (loading := branch_loading(case, arrays)) is None:
        return
    network, names = network_in_service(case), branch_names(case)
    yield Limits(RATING, names, loading >= 1 - NEAR)
    at_from, at_to = (arrays["bus_angle_rad"][..., end] for end in network.branch_ends.T)
    turn = np.angle(np.exp(1j * (at_from - at_to)), deg=True)
    yield Limits("angle limit", names, np.logical_or(*_at_ends(turn, *angle_limits(network))))


def _of_dc_lines(case: Case, arrays: Arrays) -> Iterator[Limits]:
    if "dc_line_mw" not in arrays:
        return
    network = network_in_service(case)
    lines, ends = network.lines.units, slice(len(case.units), None)
    at_ends = _at_ends(arrays["dc_line_mw"][..., 0], unit_column(lines, "p_min"), unit_column(lines, "p_max"))
    yield Limits(DC_FLOW, [line.name for line in lines], np.logical_or(*at_ends))
    reactive = arrays["dc_line_q_mvar"].swapaxes(-1, -2).reshape(case.periods, -1)
    at_ends = _at_ends(reactive, network.sources.q_min[ends], network.sources.q_max[ends])
    names = [f"{line.name} {end}-end" for end in ("from", "to") for line in lines]
    yield Limits("converter's reactive limit", names, np.logical_or(*at_ends))


def _of_buses(case: Case, arrays: Arrays) -> Iterator[Limits]:
    network = network_in_service(case)
    names = [network.bus_name(i) for i in range(len(network.bus))]
    voltage, is_free = np.atleast_2d(arrays["bus_voltage_pu"]), network.v_min < network.v_max
    at_lowest, at_highest = voltage <= network.v_min + NEAR, voltage >= network.v_max - NEAR
    yield from _both("voltage", names, (at_lowest & is_free, at_highest & is_free))


def _of_units(case: Case, arrays: Arrays) -> Iterator[Limits]:
    power, names, sources = arrays["power_mw"], case.unit_names, network_in_service(case).sources
    on = arrays.get("on", np.ones(power.shape)).astype(bool)
    for quantity, values, (low, high) in (
        ("output", power, output_limits(case)),
        ("reactive power", arrays["q_mvar"], (sources.q_min[: len(names)], sources.q_max[: len(names)])),
    ):
        at_lowest, at_highest = _at_ends(values, low, high)
        yield from _both(quantity, names, (at_lowest & on, at_highest & on))
    if terms := network_in_service(case).reactive_terms:
        curves = terms.limits(np, np.pad(power, ((0, 0), (0, len(sources.bus) - len(names)))).T, -np.inf, np.inf)
        low, high = (end[: len(names)].T for end in curves)
        yield Limits(
            "capability curve", names, (np.minimum(arrays["q_mvar"] - low, high - arrays["q_mvar"]) <= NEAR_MW) & on
        )
    ramps, stays_on = ramps_of(case), on & np.r_[[case.column("initial_hours", 1) > 0], on[:-1]]
    change = np.diff(power, axis=0, prepend=case.column("p_initial", np.nan)[None])
    falls, rises = _at_ends(change, -np.asarray(ramps.down), np.asarray(ramps.up))
    yield Limits("ramp up", names, rises & stays_on)
    yield Limits("ramp down", names, falls & stays_on)


def _of_stores(case: Case, arrays: Arrays) -> Iterator[Limits]:
    if levels := levels_mwh(case, arrays["power_mw"]):
        stores = [unit for unit in case.units if unit.name in levels]
        lowest, capacity = unit_column(stores, "min_mwh"), unit_column(stores, "energy_mwh")
        yield from _both("level", list(levels), _at_ends(np.transpose(list(levels.values())), lowest, capacity))
