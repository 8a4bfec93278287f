"""The part of a network that is in service, matched with the case's units and checked."""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError, located
from jaxdispatch.schema.case import UNLIMITED_MW, Case, Cost, Network, Unit
from jaxdispatch.schema.gencost import cost_of
from jaxdispatch.schema.islands import is_in_service, reference_rows
from jaxdispatch.schema.output_limits import output_limits
from jaxdispatch.schema.reactive import ReactiveTerms, most_mvar, reactive_terms
from jaxdispatch.schema.tables import GENERATOR_BUS, LOAD_BUS, Branch, Bus, DcLine, Gen, rows_of, tables_of

_VECTOR_GROUP = 30  # degrees: a smaller shift steers a flow, and hardly turns the buses behind it

_SMALL_LOAD = 0.01  # per unit
_LEAST_IMPEDANCE = 1e-6  # per unit: below it, rounding alone would unbalance a bus


class Sources(NamedTuple):
    """All that feeds a bus, each field [sources]: the units, the from-ends of the DC lines, and their to-ends."""

    bus: np.ndarray
    power: np.ndarray  # the file's operating point, in MW, MVAr and per unit
    reactive: np.ndarray
    voltage: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    q_per_mw: np.ndarray  # NaN unless the power factor is fixed
    regulates: np.ndarray  # holds its bus's voltage; any other gives `reactive`, or keeps its power factor


class DcLines(NamedTuple):
    """Those in service, each field [lines]. A line takes P at its from-end, and gives gain * P - loss at its to-end."""

    units: tuple[Unit, ...]  # name, limits on P, and its cost
    gain: np.ndarray
    loss_mw: np.ndarray


class NetworkInService(NamedTuple):
    """Buses and branches in service; every index of a bus counts rows of `bus`."""

    base_mva: float
    bus: np.ndarray  # [buses, 13]
    branch: np.ndarray  # [branches, 13]
    branch_ends: np.ndarray  # [branches, 2]
    sources: Sources
    lines: DcLines
    reference: np.ndarray  # [buses]: the bus of type 3 in each one's island
    slack_units: np.ndarray  # [islands]: in the order of their references
    v_min: np.ndarray  # [buses]: the bus's limits, narrowed by those of its units
    v_max: np.ndarray
    branch_g: np.ndarray  # [branches]
    rates_current: bool
    reactive_terms: ReactiveTerms | None
    most_mvar: float  # of a source

    @property
    def island(self) -> np.ndarray:
        """The number of each bus's."""
        return np.unique(self.reference, return_inverse=True)[1]

    @property
    def highest_mva(self) -> np.ndarray:
        """What a rating allows at any voltage, [2: from-end and to-end, branches]; 0 for no rating."""
        return self.branch[:, Branch.rateA] * np.where(self.rates_current, self.v_max[self.branch_ends.T], 1)

    @property
    def charging(self) -> np.ndarray:
        """The admittance to ground at each end of a branch, [branches]."""
        return (self.branch_g + 1j * self.branch[:, Branch.b]) / 2

    @property
    def regulated(self) -> np.ndarray:
        """The buses that hold a voltage, in order."""
        return np.unique(self.sources.bus[self.sources.regulates])

    @property
    def winding_turns(self) -> np.ndarray:
        """Each bus's angle from its reference without a load, in radians, as transformers' vector groups set it."""
        shift = self.branch[:, Branch.angle]
        shift, turns = np.radians(shift * (np.abs(shift) >= _VECTOR_GROUP)), np.zeros(len(self.bus))
        is_known, (near, far) = np.arange(len(turns)) == self.reference, self.branch_ends.T
        while shift.any() and not is_known.all():
            for known, other, sign in ((near, far, -1), (far, near, 1)):
                leads = is_known[known] & ~is_known[other]
                turns[other[leads]], is_known[other[leads]] = turns[known[leads]] + sign * shift[leads], True
        return turns

    @property
    def filed_angles(self) -> np.ndarray:
        """In radians. A file that has none but the references' gets those of its windings."""
        angles = np.radians(self.bus[:, Bus.Va])
        is_flat = not angles[np.arange(len(angles)) != self.reference].any()
        return angles[self.reference] + self.winding_turns if is_flat else angles

    def bus_name(self, index: int | np.integer) -> str:
        return f"bus {self.bus[index, Bus.bus_i]:.0f}"

    def branch_name(self, index: int | np.integer) -> str:
        return f"branch {self.branch[index, Branch.fbus]:.0f}-{self.branch[index, Branch.tbus]:.0f}"


@lru_cache(maxsize=4)
def filed_network(case: Case) -> NetworkInService:
    """As MATPOWER's power flow reads it: the bus types say who regulates and who is the slack. Do not alter it."""
    assert case.network is not None
    (bus, gen, branch, dcline), in_service = tables_of(case.network), is_in_service(case.network)
    bus, reference = bus[in_service], (in_service.cumsum() - 1)[reference_rows(case.network)[in_service]]
    index = {number: i for i, number in enumerate(bus[:, Bus.bus_i])}
    gen = gen[(gen[:, Gen.status] > 0) & np.isin(gen[:, Gen.bus], list(index))]
    is_closed = (branch[:, Branch.status] > 0) & np.isin(branch[:, :2], list(index)).all(1)
    if len(bus) < 2 or not is_closed.any():
        raise InputError("network: fewer than two buses are in service and joined; one bus is a dispatch case")
    running = (dcline[:, DcLine.status] > 0) & np.isin(dcline[:, :2], list(index)).all(1)
    lines = _dc_lines(case.network, dcline, running)

    rows = _unit_sources(case, bus, gen, index) + _terminal_sources(dcline[running], index)
    sources = Sources(*map(np.array, zip(*rows, strict=True)))
    on_terminal_bus = np.isin(sources.bus, sources.bus[len(case.units) :])  # which MATPOWER makes a generator bus
    sources = sources._replace(regulates=(sources.regulates | on_terminal_bus) & np.isnan(sources.q_per_mw))
    v_min, v_max, unit_bus = bus[:, Bus.Vmin].copy(), bus[:, Bus.Vmax].copy(), sources.bus[: len(case.units)]
    np.maximum.at(v_min, unit_bus, case.column("v_min"))
    np.minimum.at(v_max, unit_bus, case.column("v_max", np.inf))
    slacks = _filed_slacks(bus, Sources(*(field[: len(case.units)] for field in sources)), reference)
    sources.regulates[slacks] = True
    most = most_mvar(case, float(np.abs(bus[:, [Bus.Pd, Bus.Qd, Bus.Bs]]).sum()))
    network = NetworkInService(
        base_mva=case.network.base_mva,
        bus=bus,
        branch=branch[is_closed],
        branch_ends=rows_of(bus, branch[is_closed, :2]),
        sources=sources,
        lines=lines,
        reference=reference,
        slack_units=slacks,
        v_min=v_min,
        v_max=v_max,
        branch_g=np.array(case.network.branch_g or np.zeros(len(branch)))[is_closed],
        rates_current=bool(case.network.rates_current),
        reactive_terms=reactive_terms(case.units, len(sources.bus), most),
        most_mvar=most,
    )
    _check_equipment(network)
    return _on_a_fitting_base(network, case)


def _on_a_fitting_base(network: NetworkInService, case: Case) -> NetworkInService:
    """The same network. Tolerances are per unit, so a household's few kW would be lost in them on a base of 100 MVA."""
    by_period = np.abs(case.bus_demand_mw).sum(1) if case.bus_demand_mw else case.demand_mw or ()
    load_mva = max(np.abs(network.bus[:, [Bus.Pd, Bus.Qd]]).sum(), *by_period, 0.0)
    if not 0 < load_mva < _SMALL_LOAD * network.base_mva:
        return network
    least_impedance = np.hypot(network.branch[:, Branch.r], network.branch[:, Branch.x]).min()
    ratio = min(10.0 ** np.ceil(np.log10(max(load_mva / network.base_mva, _LEAST_IMPEDANCE / least_impedance))), 1.0)
    branch = network.branch.copy()
    branch[:, [Branch.r, Branch.x]] *= ratio
    branch[:, Branch.b] /= ratio
    return network._replace(base_mva=ratio * network.base_mva, branch=branch, branch_g=network.branch_g / ratio)


@lru_cache(maxsize=4)
def network_in_service(case: Case) -> NetworkInService:
    """As an optimal power flow reads it, where bus types count for nothing. Do not alter it.

    A source regulates if its reactive power has a range, and the slack is a unit whose output has one.
    """
    filed = filed_network(case)
    sources, slacks = filed.sources, filed.slack_units.copy()
    keeps_factor, pinned = ~np.isnan(sources.q_per_mw), sources.q_min >= sources.q_max
    rooms, unit_island = _rooms_to_balance(case), filed.island[sources.bus[: len(case.units)]]
    for island, slack in enumerate(filed.slack_units):
        for room in rooms * (~keeps_factor[: len(case.units)] & (unit_island == island)):
            if room.any():
                slacks[island] = slack if room[slack] else np.argmax(room)
                break
    sources = sources._replace(reactive=np.where(pinned, sources.q_min, sources.reactive))
    return _regulated_by(filed._replace(sources=sources, slack_units=slacks), ~keeps_factor & ~pinned)


def with_units_off(network: NetworkInService, is_off: np.ndarray, power_mw: np.ndarray) -> NetworkInService:
    """Those units give no reactive power, and hold no voltage. In place of a slack, the largest output balances."""
    sources, slacks = network.sources, network.slack_units.copy()
    for island in np.flatnonzero(is_off[slacks]):
        if (is_able := ~is_off & (network.island[sources.bus[: len(is_off)]] == island)).any():
            slacks[island] = np.where(is_able, power_mw, -np.inf).argmax()
    is_off = np.pad(is_off, (0, len(sources.bus) - len(is_off)))
    idle = {name: np.where(is_off, 0, getattr(sources, name)) for name in ("reactive", "q_min", "q_max")}
    network = network._replace(sources=sources._replace(**idle), slack_units=slacks)
    if terms := network.reactive_terms:
        network = network._replace(reactive_terms=ReactiveTerms(*(part * ~is_off for part in terms)))
    return _regulated_by(network, sources.regulates & ~is_off)


def _regulated_by(network: NetworkInService, regulates: np.ndarray) -> NetworkInService:
    """By these sources; and in an island that has none of them, by its slack."""
    has_regulator = np.isin(np.arange(len(network.slack_units)), network.island[network.sources.bus[regulates]])
    regulates[network.slack_units[~has_regulator]] = True
    return network._replace(sources=network.sources._replace(regulates=regulates))


def _rooms_to_balance(case: Case) -> np.ndarray:
    """How far each unit can move, [2, units]: in every period and without a store's level to heed; and at all."""
    low, high = output_limits(case)
    always = (high - low).min(0) * [unit.kind != "storage" for unit in case.units]
    ramps = [case.column(name, np.inf) for name in ("ramp_up", "ramp_down")]
    return np.array([np.min([always, *ramps], 0), (high - low).mean(0)])


def with_lines(case: Case, network: NetworkInService) -> Case:
    """The case with its DC lines as further units, whose output is the power that they take."""
    return case.model_copy(update={"units": case.units + network.lines.units})


def rows_in_service(case: Case) -> np.ndarray:
    """A mask over the rows of the bus table."""
    assert case.network is not None
    return is_in_service(case.network)


def angle_limits(network: NetworkInService) -> np.ndarray:
    """Limits on each branch's angle in degrees, [2, branches]. As in MATPOWER, +-360 or two zeros mean none."""
    limits = network.branch[:, [Branch.angmin, Branch.angmax]].T
    return np.where((np.abs(limits) >= 360) | ~limits.any(0), [[-np.inf], [np.inf]], limits)


def _unit_sources(case: Case, bus: np.ndarray, gen: np.ndarray, index: dict[float, int]) -> list[tuple]:
    """Rows of `Sources`. Each unit takes the next generator of its bus, if one is left."""
    waiting, sources = defaultdict[float, list](list), []
    for row in gen:
        waiting[row[Gen.bus]].append(row)
    setpoint = {number: rows[-1][Gen.Vg] for number, rows in waiting.items()}
    for unit in case.units:
        if unit.bus is None or unit.bus not in index:
            raise InputError(
                f"unit {unit.name!r}: bus {unit.bus} is not in the network, or is out of service or cut off"
            )
        i, rows = index[unit.bus], waiting[unit.bus]
        power, reactive = (
            rows.pop(0)[[Gen.Pg, Gen.Qg]] if rows else (0.0 if unit.has_profile else unit.range_mw[0], 0.0)
        )
        q_min, q_max = -np.inf if unit.q_min is None else unit.q_min, np.inf if unit.q_max is None else unit.q_max
        voltage, q_per_mw = setpoint.get(unit.bus, bus[i, Bus.Vm]), np.nan if unit.q_per_mw is None else unit.q_per_mw
        regulates = unit.bus not in setpoint or bus[i, Bus.type] != LOAD_BUS
        if unit.kind == "storage" and unit.q_min is None and unit.q_max is None and unit.q_per_mw is None:
            power, reactive, q_min, q_max, regulates = 0.0, 0.0, 0.0, 0.0, False
        sources.append((i, power, reactive, voltage, q_min, q_max, q_per_mw, regulates))
    for number, rows in waiting.items():
        if rows:
            raise InputError(
                f"network: a generator in service at bus {number:.0f} has no unit; add one or switch it off"
            )
    return sources


def _terminal_sources(dcline: np.ndarray, index: dict[float, int]) -> list[tuple]:
    taken = dcline[:, DcLine.Pf]
    given = taken * (1 - dcline[:, DcLine.loss1]) - dcline[:, DcLine.loss0]
    sides = (
        (-taken, [DcLine.fbus, DcLine.Qf, DcLine.Vf, DcLine.QminF, DcLine.QmaxF]),
        (given, [DcLine.tbus, DcLine.Qt, DcLine.Vt, DcLine.QminT, DcLine.QmaxT]),
    )
    return [
        (index[number], power, reactive, voltage, q_min, q_max, np.nan, True)
        for powers, columns in sides
        for power, (number, reactive, voltage, q_min, q_max) in zip(powers, dcline[:, columns], strict=True)
    ]


def _dc_lines(network: Network, dcline: np.ndarray, running: np.ndarray) -> DcLines:
    """As in MATPOWER's `toggle_dcline`, a negative limit holds at the to-end, and any other at the from-end."""
    if network.dclinecost and len(network.dclinecost) != len(dcline):
        raise InputError(f"network.dclinecost has {len(network.dclinecost)} rows for {len(dcline)} DC lines")
    gain, loss, units = 1 - dcline[:, DcLine.loss1], dcline[:, DcLine.loss0], []
    for i in np.flatnonzero(running):
        with located(f"network.dcline row {i + 1}"):
            if not 0 < gain[i] < 2:
                raise InputError("loss1 is a fraction of the flow, so it lies between -1 and 1")
            limits = dcline[i, [DcLine.Pmin, DcLine.Pmax]]
            low, high = np.clip(np.where(limits < 0, (limits + loss[i]) / gain[i], limits), -UNLIMITED_MW, UNLIMITED_MW)
            if low > high or (dcline[i, [DcLine.QminF, DcLine.QminT]] > dcline[i, [DcLine.QmaxF, DcLine.QmaxT]]).any():
                raise InputError("a lower limit is above its upper limit")
        with located(f"network.dclinecost row {i + 1}"):
            cost = cost_of(network.dclinecost[i], low, high) if network.dclinecost else {}
        units.append(Unit(name=f"DC{i + 1}", p_min=low, p_max=high, cost=Cost.model_construct(**cost)))
    return DcLines(tuple(units), gain[running], loss[running])


def _filed_slacks(bus: np.ndarray, units: Sources, reference: np.ndarray) -> np.ndarray:
    """In each island the first unit of the reference bus; or, as in MATPOWER, that of the first generator bus."""
    slacks = []
    for own in np.unique(reference):
        here = np.flatnonzero(reference[units.bus] == own)
        if not len(able := here[np.isnan(units.q_per_mw[here])]):
            fault = "every unit keeps a power factor, so none" if len(here) else "there is no unit that"
            raise InputError(f"network, the island of bus {bus[own, Bus.bus_i]:.0f}: {fault} can hold a voltage")
        at = units.bus[able]
        slacks.append(able[np.lexsort((at, bus[at, Bus.type] != GENERATOR_BUS, at != own))[0]])
    return np.array(slacks)


def _check_equipment(network: NetworkInService) -> None:
    for i in np.flatnonzero((network.v_min > network.v_max) | (network.v_max <= 0)):
        raise InputError(
            f"network: {network.bus_name(i)} has no voltage between {network.v_min[i]:g} and {network.v_max[i]:g}"
        )
    for i in np.flatnonzero(np.hypot(network.branch[:, Branch.r], network.branch[:, Branch.x]) < 1e-12):
        raise InputError(f"network: {network.branch_name(i)} has no impedance (r and x are 0)")
    for i in np.flatnonzero((network.branch[:, [Branch.rateA, Branch.ratio]] < 0).any(1)):
        raise InputError(f"network: {network.branch_name(i)} has a negative rateA or ratio")
    for i in np.flatnonzero(np.greater(*angle_limits(network))):
        raise InputError(f"network: {network.branch_name(i)} has an angmin above its angmax")
