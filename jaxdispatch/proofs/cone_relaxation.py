"""The second-order cone relaxation of AC power flow (Jabr 2006), in per unit.

Flows are linear in w = |V|^2 at each bus and in W = V_from conj(V_to) for each pair of joined buses. What is relaxed is
|W|^2 = w_from w_to, to "at most". Limits on angles give the cuts of Coffrin, Hijazi and Van Hentenryck (2017).
Cliques of buses may get semidefinite blocks as well. Every limit is widened by the tolerance of `check`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.network.grid import ends_of
from jaxdispatch.proofs.cliques import Clique, impedances_of
from jaxdispatch.proofs.conic_programme import ConicProgramme, times
from jaxdispatch.proofs.reactive_relaxation import ReactiveRelaxation
from jaxdispatch.proofs.semidefinite_blocks import add_blocks, difference_scales
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.schema.network import NetworkInService, angle_limits
from jaxdispatch.schema.tables import Branch, Bus


class Relaxed(NamedTuple):
    programme: ConicProgramme
    power: np.ndarray  # [periods, units + lines]: the variables of the outputs
    reactive: np.ndarray  # [periods, sites]: those of the reactive power that is free, of a bus or of a source
    site: np.ndarray  # [sources]: each one's, or -1
    reactive_cost: np.ndarray  # [periods, sources or none]: those of its cost, in $/h over the base power


def _summed(places: Numbers, count: int, rows: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), (count, len(places))) @ rows


def _pair_angles(network: NetworkInService, pair: np.ndarray, is_reversed: np.ndarray, slack: float) -> np.ndarray:
    """The limits on each pair's angle, [2, pairs], in radians."""
    limits = np.radians(angle_limits(network).clip(-180, 180)) + np.array([[-slack], [slack]])
    limits = np.where(is_reversed, -limits[::-1], limits)
    angles = np.repeat([[-np.pi], [np.pi]], pair.max() + 1, 1)
    np.maximum.at(angles[0], pair, limits[0])
    np.minimum.at(angles[1], pair, limits[1])
    return angles


def _product_limits(angles: np.ndarray, sizes: np.ndarray, peak: float) -> np.ndarray:
    """Of `size * cos(angle - peak)`, where the size lies between the two rows of `sizes`."""
    reached = np.cos([*(angles - peak), *(np.clip(peak + turn, *angles) - peak for turn in (-np.pi, 0, np.pi))])
    products = np.concatenate(sizes[:, None] * reached)
    return np.array([products.min(0), products.max(0)])


def relaxed_flow(
    network: NetworkInService, loads: np.ndarray, outputs: np.ndarray, cliques: Sequence[Clique] = ()
) -> Relaxed:
    """For loads [periods, 2, buses], and the widest limits [2, units + lines] of the outputs. No row links periods."""
    base = network.base_mva
    sources = network.sources
    buses = len(network.bus)
    slack = BALANCE_TOLERANCE_MW / network.base_mva
    pairs, pair = np.unique(np.sort(network.branch_ends, 1), axis=0, return_inverse=True)
    pair, is_reversed = pair.ravel(), network.branch_ends[:, 0] > network.branch_ends[:, 1]
    volts = np.array([np.maximum(network.v_min - slack, 0), network.v_max + slack])
    angles, sizes = _pair_angles(network, pair, is_reversed, slack), volts[:, pairs].prod(-1)
    ends = ends_of(network)
    direct, mutual = np.array([1, -1j]) @ ends.direct, np.array([1, -1j]) @ ends.mutual
    largest = np.abs(direct) * volts[1, ends.near] ** 2 + np.abs(mutual) * np.tile(sizes[1, pair], 2)
    shunt = [1, -1j] @ network.bus[:, [Bus.Gs, Bus.Bs]].T / base
    load = loads[:, 0] + 1j * loads[:, 1]
    factor = np.nan_to_num(sources.q_per_mw[: outputs.shape[1]])
    rating = np.tile(network.branch[:, Branch.rateA], 2) / base
    most_mva = (rating + slack) * np.where(network.rates_current, volts[1, ends.near], 1)
    flow_limits = np.outer([-1, 1], np.where(rating > 0, np.minimum(most_mva, largest), largest))
    # What a bus's sources give together cannot pass what the bus can take, whatever their own limits.
    taken = np.bincount(ends.near, flow_limits[1], buses) + np.abs(shunt) * volts[1] ** 2 + np.abs(load).max(0) + 1
    taken += np.abs(factor) @ np.abs(outputs).max(0)
    site, sites, reactive_limits = _reactive_sites(network, taken)
    limits = [
        outputs,
        reactive_limits,
        volts**2,
        *(_product_limits(angles, sizes, peak) for peak in (0, np.pi / 2)),
        flow_limits,
        flow_limits,
    ]
    programme = ConicProgramme()
    tables = [programme.variables(part[0], part[1], limited=0 < place < 5) for place, part in enumerate(limits)]
    if cliques:
        add_blocks(programme, cliques, pairs, tables[2:5], volts[1])
    terms = None
    if network.reactive_terms:
        of_outputs = np.pad(np.abs(factor * outputs).max(0), (0, len(network.lines.units)))
        furthest = np.where(site < 0, of_outputs, np.abs(reactive_limits).max(0)[site])
        terms = ReactiveRelaxation(programme, network.reactive_terms, base, furthest)
    power, reactive, square, real, imaginary, active_flow, reactive_flow = map(programme.picked, tables)

    sign, both = np.where(np.r_[is_reversed, ~is_reversed], -1j, 1j), np.tile(pair, 2)
    product = real[both] + times(sign, imaginary[both])
    flows = times(direct, square[ends.near]) + times(mutual, product)
    programme.zero(sparse.vstack([flows.real - active_flow, flows.imag - reactive_flow]), 0)
    units, lines = len(sources.bus) - 2 * len(network.lines.units), network.lines
    given = sparse.vstack(
        [times(1 + 1j * factor[:units], power[:units]), -power[units:], times(lines.gain, power[units:])]
    )
    load += np.bincount(sources.bus[len(factor) :], lines.loss_mw / base, buses)
    left = _summed(sources.bus, buses, given) + 1j * _summed(sites, buses, reactive) - times(shunt, square)
    left = left - _summed(ends.near, buses, active_flow + 1j * reactive_flow)
    if terms:
        terms.add_rows(given.real, given.imag + _summed(np.flatnonzero(site >= 0), len(site), reactive))
    near, far = square[pairs[:, 0]], square[pairs[:, 1]]
    scales = np.zeros(len(pairs))
    np.maximum.at(scales, pair, difference_scales(impedances_of(network)))
    _add_cones(programme, scales, near, far, real, imaginary)
    rated = np.flatnonzero(rating > 0)
    programme.longer((0 * active_flow[rated], most_mva[rated]), active_flow[rated], reactive_flow[rated])
    if cliques or network.rates_current:  # else it gains next to nothing
        held = rated[network.rates_current | (volts[0, ends.near[rated]] > 0)]
        _limit_currents(
            programme,
            (direct[held], mutual[held]),
            rating[held] + slack,
            None if network.rates_current else volts[:, ends.near[held]] ** 2,
            *(rows[held] for rows in (square[ends.near], square[ends.far], product)),
        )
    narrow = np.flatnonzero(angles[1] - angles[0] < np.pi)
    _add_cuts(
        programme, angles[:, narrow], volts[:, pairs[narrow]], *(rows[narrow] for rows in (near, far, real, imaginary))
    )
    whole, balance = programme.repeated(len(loads)), sparse.vstack([left.real, left.imag])
    whole.zero(sparse.block_diag([balance] * len(loads), "csr"), -np.c_[load.real, load.imag].ravel())
    offsets = programme.limits.shape[1] * np.arange(len(loads))[:, None]
    reactive_cost = terms.cost if terms else np.zeros(0, int)
    return Relaxed(whole, tables[0] + offsets, tables[1] + offsets, site, reactive_cost + offsets)


def _reactive_sites(network: NetworkInService, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each source's site, each site's bus, and the sites' limits. `taken` is the most that each bus can take."""
    sources, base = network.sources, network.base_mva
    free, site = np.flatnonzero(np.isnan(sources.q_per_mw)), np.full(len(sources.bus), -1)
    stated = (
        np.array([sources.q_min, sources.q_max])[:, free] + [[-BALANCE_TOLERANCE_MW], [BALANCE_TOLERANCE_MW]]
    ) / base
    if network.reactive_terms is None:
        buses, site[free] = np.unique(sources.bus[free], return_inverse=True)
        return site, buses, np.clip([np.bincount(site[free], end) for end in stated], -taken[buses], taken[buses])
    buses, site[free] = sources.bus[free], np.arange(len(free))
    own = np.abs(stated).max(0).clip(max=network.most_mvar / base)
    furthest = taken[buses] + np.bincount(buses, own)[buses] - own  # its neighbours may take what it gives
    return site, buses, np.clip(stated, -furthest, furthest)


def _add_cones(
    programme: ConicProgramme,
    scales: np.ndarray,
    near: sparse.csr_array,
    far: sparse.csr_array,
    real: sparse.csr_array,
    imaginary: sparse.csr_array,
) -> None:
    """|W|^2 <= w_near w_far, written for V_near and the scaled difference V_near - V_far: it halves the iterations."""
    difference = times(scales**2, near + far - 2 * real)
    product = times(2 * scales, near - real), times(2 * scales, imaginary)
    programme.longer((near + difference, 0), near - difference, *product)


def _limit_currents(
    programme: ConicProgramme,
    admittances: tuple[np.ndarray, np.ndarray],
    ratings: np.ndarray,
    squares: np.ndarray | None,
    near: sparse.csr_array,
    far: sparse.csr_array,
    product: sparse.csr_array,
) -> None:
    """At a branch's end, |I|^2 is linear, and is at most rating^2 / w. That lies below its chord between `squares`.

    Without this, the relaxation can burn power in a full line. With no `squares`, the ratings are of the current.
    """
    direct, mutual = admittances
    current = times(np.abs(direct) ** 2, near) + times(np.abs(mutual) ** 2, far)
    current += 2 * times(direct.conj() * mutual, product).real
    slope = 0 * ratings if squares is None else ratings**2 / squares.prod(0)
    level, scale = ratings**2 if squares is None else slope * squares.sum(0), 1 / np.abs(mutual)
    programme.at_least_zero(times(-scale, current + times(slope, near)), scale * level)


def _add_cuts(
    programme: ConicProgramme,
    angles: np.ndarray,
    volts: np.ndarray,
    near: sparse.csr_array,
    far: sparse.csr_array,
    real: sparse.csr_array,
    imaginary: sparse.csr_array,
) -> None:
    """For the pairs whose angles span less than half a turn; `volts` is [2, pairs, ends]."""
    for angle, side in zip(angles, (1, -1), strict=True):
        programme.at_least_zero(side * (times(np.cos(angle), imaginary) - times(np.sin(angle), real)))
    middle, narrowing, sums = angles.mean(0), np.cos((angles[1] - angles[0]) / 2), volts.sum(0)
    along = times(sums.prod(1), times(np.cos(middle), real) + times(np.sin(middle), imaginary))
    spread = volts[1].prod(1) - volts[0].prod(1)
    for corner, side in zip(volts, (-1, 1), strict=True):
        factors = narrowing[:, None] * corner * sums
        rows = along - times(factors[:, 1], near) - times(factors[:, 0], far)
        programme.at_least_zero(rows, side * corner.prod(1) * narrowing * spread)
