"""A network as float64 NumPy arrays, for the device."""

import pickle
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.network.blocks import Blocks, Factors, eliminated, layout_of
from jaxdispatch.models.network.domains import Cut, cut_network
from jaxdispatch.models.network.equations import (
    TOLERANCE,
    Ends,
    Feeds,
    Grid,
    Lines,
    jacobian,
)
from jaxdispatch.models.network.host_flow import HostFlow
from jaxdispatch.models.network.sharing import Sharing, neighbours_of
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.network import NetworkInService, filed_network
from jaxdispatch.schema.tables import Branch, Bus


class OperatingPoint(NamedTuple):
    """What a solver found, for one weighted sum. The arrays of units and buses may have the periods first."""

    power_mw: Numbers  # [units + lines]
    polar: Numbers  # [3, buses]
    objectives: Numbers  # cost and emission, as the solver saw them
    price: Numbers  # [buses]: of a MW for the period
    feasible: Numbers | bool

    @property
    def voltage(self) -> np.ndarray:
        magnitude, cosine, sine = np.moveaxis(np.asarray(self.polar), -2, 0)
        return magnitude * (cosine + 1j * sine)


@dataclass(frozen=True)
class _Wanted:
    """Equal for cases that differ only in what a grid does not hold, as the scenarios of a sweep do."""

    figures: bytes
    case: Case = field(compare=False)
    network: NetworkInService = field(compare=False)


def grid_of(case: Case, network: NetworkInService | None = None) -> Grid:
    """The `network`, or without one the case's as filed, at the file's operating point. Do not alter it."""
    filed = filed_network(case)
    return _solved_grid(_Wanted(pickle.dumps((network or filed, filed.regulated)), case, network or filed))


@lru_cache(maxsize=4)
def _solved_grid(wanted: _Wanted) -> Grid:
    grid, network = bare_grid(wanted.case, wanted.network), wanted.network
    host = HostFlow(network)
    solved = host.solved(host.scheduled(filed_power(network)), filed_voltages(network))
    if solved is None or np.abs(solved).min() < 0.5:
        return anchored(grid, grid.start)
    return anchored(grid, polar_of(np.abs(solved), np.angle(solved)))


def bare_grid(case: Case, network: NetworkInService | None = None) -> Grid:
    """With the file's voltages as its start, and no chord."""
    network = network or filed_network(case)
    buses, sources, base, count = np.arange(len(network.bus)), network.sources, network.base_mva, len(case.units)
    ends, feeds, regulated = ends_of(network), feeds_of(network), np.isin(buses, network.regulated)
    cut = cut_network(len(buses), ends.near, ends.far)
    admittance = _admittance(network, ends, cut)
    fixed = np.bincount(sources.bus, feeds.q_offset * ~sources.regulates, len(buses))
    filed = filed_voltages(network)
    lines = Lines(network.lines.gain, network.lines.loss_mw, filed_power(network)[count:], sources.voltage[count:])
    return Grid(
        base_mva=np.array(base),
        layout=layout_of(cut, len(buses)),
        admittance=admittance,
        stiffness=np.array(np.sqrt(sum((part**2).sum() for part in admittance if part is not None))),
        accuracy=np.array(TOLERANCE),
        load=np.r_[network.bus[:, Bus.Pd], network.bus[:, Bus.Qd]] / base,
        fixed_injection=np.r_[np.zeros(len(buses)), fixed] / base,
        unknown=np.r_[~np.isin(buses, sources.bus[network.slack_units]), ~regulated],
        is_load_bus=~np.isin(buses, filed_network(case).regulated),
        feeds=feeds,
        lines=lines if network.lines.units else None,
        ends=ends,
        start=polar_of(np.abs(filed), np.angle(filed)),
        chord=Factors(None),
    )


def filed_power(network: NetworkInService) -> np.ndarray:
    """The file's outputs, then the power that each DC line takes."""
    lines = len(network.lines.units)
    units = len(network.sources.bus) - 2 * lines
    return np.r_[network.sources.power[:units], -network.sources.power[units : units + lines]]


def filed_voltages(network: NetworkInService) -> np.ndarray:
    """Complex. A regulated bus has its setpoint."""
    magnitude = network.bus[:, Bus.Vm].copy()
    magnitude[network.regulated] = network.sources.voltage[feeds_of(network).regulator[network.regulated]]
    return np.where(magnitude > 0, magnitude, 1) * np.exp(1j * network.filed_angles)


def polar_of(magnitude: np.ndarray, angle: np.ndarray) -> np.ndarray:
    return np.stack([magnitude, np.cos(angle), np.sin(angle)])


def anchored(grid: Grid, polar: Numbers) -> Grid:
    """The grid whose flows start at these voltages, and step with the Jacobian there."""
    core, inward, outward = eliminated(np, grid.layout, jacobian(np, grid, polar), _inverse)
    # No step may touch a known quantity, as rounding would.
    if grid.layout is None:
        return grid._replace(start=polar, chord=Factors(_inverse(core) * grid.unknown[:, None]))
    inside = grid.unknown[grid.layout.inside][..., None]
    inward[:, : inside.shape[1]] *= inside
    chord = Factors(_inverse(core) * grid.unknown[grid.layout.separator, None], inward, outward * inside)
    return grid._replace(start=polar, chord=chord)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices)


def ends_of(network: NetworkInService) -> Ends:
    """MATPOWER's branch: a pi section, with an ideal phase-shifting transformer at its from-end."""
    branch = network.branch
    series = 1 / (branch[:, Branch.r] + 1j * branch[:, Branch.x])
    ratio = np.where(branch[:, Branch.ratio] == 0, 1, branch[:, Branch.ratio])
    tap, shunted = ratio * np.exp(1j * np.radians(branch[:, Branch.angle])), series + network.charging
    direct, mutual = np.r_[shunted / ratio**2, shunted], np.r_[-series / tap.conj(), -series / tap]
    near, far = network.branch_ends.T.ravel().astype(np.int32), network.branch_ends.T[::-1].ravel().astype(np.int32)
    return Ends(near, far, np.stack([direct.real, direct.imag]), np.stack([mutual.real, mutual.imag]))


def _admittance(network: NetworkInService, ends: Ends, cut: Cut) -> Blocks:
    """An entry belongs to the domain that has its row's or its column's bus inside, and else to the core."""
    buses, size = np.arange(len(network.bus)), len(cut.separator)
    row, column = np.r_[buses, ends.near, ends.near], np.r_[buses, ends.near, ends.far]
    shunt = (network.bus[:, Bus.Gs] + 1j * network.bus[:, Bus.Bs]) / network.base_mva
    value = np.r_[shunt, np.array([1, 1j]) @ ends.direct, np.array([1, 1j]) @ ends.mutual]
    domain_of = np.full(len(buses) + 1, -1)
    domain_of[cut.inside] = np.arange(len(cut.inside))[:, None]
    domain = np.maximum(domain_of[row], domain_of[column])
    in_core, core = domain < 0, np.zeros((size, size), complex)
    np.add.at(core, tuple(np.searchsorted(cut.separator, [row[in_core], column[in_core]])), value[in_core])
    core = np.block([[core.real, -core.imag], [core.imag, core.real]])
    if not len(cut.inside):
        return Blocks(core)
    members, domain = np.c_[cut.inside, cut.border], domain[~in_core]
    local = np.zeros((*members.shape, members.shape[1]), complex)
    slots = [(members[domain] == bus[~in_core, None]).argmax(1) for bus in (row, column)]
    np.add.at(local, (domain, *slots), value[~in_core])
    return Blocks(core, np.kron(local.real, np.eye(2)) + np.kron(local.imag, [[0, -1], [1, 0]]))


def feeds_of(network: NetworkInService) -> Feeds:
    sources, buses = network.sources, len(network.bus)
    units = len(sources.bus) - 2 * len(network.lines.units)
    sites, keeps_factor = np.unique(sources.bus), ~np.isnan(sources.q_per_mw)
    site, regulator = np.full(buses, len(sites), np.int32), np.zeros(buses, np.int32)
    site[sites] = np.arange(len(sites))
    for source in [*range(units, len(sources.bus)), *range(units)]:  # so that the last unit has the last word
        if sources.regulates[source]:
            regulator[sources.bus[source]] = source
    offset, share = np.where(sources.regulates | keeps_factor, 0.0, sources.reactive), np.zeros(len(sources.bus))
    most, terms = network.most_mvar, network.reactive_terms
    low, high = limits = np.clip([sources.q_min, sources.q_max], -most, most)
    for bus in network.regulated:  # as in MATPOWER, its sources sit at the same fraction of their reactive ranges
        here = (sources.bus == bus) & sources.regulates
        span = high[here] - low[here]
        share[here] = span / span.sum() if span.sum() > 0 else 1 / here.sum()
        offset[here] = low[here] - share[here] * low[here].sum()
    return Feeds(
        bus=sources.bus.astype(np.int32),
        together=(np.r_[sites, -1][:, None] == sources.bus).astype(float),
        site=site,
        slack=np.isin(np.arange(len(sources.bus)), network.slack_units),
        regulator=regulator,
        q_offset=offset,
        q_share=share,
        most_mvar=np.array(most),
        q_per_mw=np.nan_to_num(sources.q_per_mw) if keeps_factor.any() else None,
        sharing=terms and Sharing(terms, limits, sources.regulates, neighbours_of(sources.bus, sources.regulates)),
    )
