"""A network as arrays, and its power-flow equations. Everything is per unit, in real arithmetic.

A vector over the equations is [2 * buses]: active power then reactive, or angle then magnitude.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.cases.network import Branch, Bus, LiveNetwork, live_network
from jaxdispatch.cases.schema import Case


class Ends(NamedTuple):
    """[2 * branches]: all the from-ends, then all the to-ends. Current is own * V_near + mutual * V_far."""

    near: Any
    far: Any
    own: Any  # [2, ends]: real and imaginary parts
    mutual: Any


class Grid(NamedTuple):
    base_mva: Any
    admittance: Any  # [2 * buses, 2 * buses]: [[G, -B], [B, G]]
    linked: Any  # [links, buses]: different buses, among them all that each is joined to; None where dense is as fast
    load: Any  # [2 * buses]
    fixed_injection: Any  # [2 * buses]: reactive power of generators on load buses
    unknown: Any  # [2 * buses]: false for the slack's angle and for regulated magnitudes
    incidence: Any  # [buses, units]
    regulator: Any  # [buses]: the unit whose voltage the bus holds, where it holds one
    unit_bus: Any  # [units]
    slack: Any  # [units]: true for the one unit that balances the network
    q_offset: Any  # [units]: a unit gives q_offset + q_share * the reactive power of its bus
    q_share: Any
    ends: Ends
    start: Any  # [3, buses]: magnitude, cosine and sine at the case's own operating point
    chord: Any  # [2 * buses, 2 * buses]: the inverse Jacobian there


def powers(real: Any, imaginary: Any, along: Any, across: Any) -> tuple[Any, Any]:
    """Active and reactive power, from the real and imaginary parts of a voltage and then of its current."""
    return real * along + imaginary * across, imaginary * along - real * across


def injections(xp: Any, admittance: Any, polar: Any) -> Any:
    """Power into the network, [2 * buses, ...], at voltages `polar` [3, buses, ...]. `xp` is numpy or jax.numpy."""
    real, imaginary = polar[0] * polar[1], polar[0] * polar[2]
    exact = {} if xp is np else {"precision": "highest"}
    current = xp.matmul(admittance, xp.concatenate([real, imaginary]), **exact)
    return xp.concatenate(powers(real, imaginary, current[: len(real)], current[len(real) :]))


def jacobian(xp: Any, admittance: Any, unknown: Any, polar: Any) -> Any:
    """d injections / d (angle, magnitude) at one point; a known quantity has a row of the identity."""
    magnitude, cosine, sine = polar
    buses = len(magnitude)
    g, b = admittance[:buses, :buses], admittance[buses:, :buses]
    together, apart = cosine[:, None] * cosine + sine[:, None] * sine, sine[:, None] * cosine - cosine[:, None] * sine
    active = magnitude[:, None] * (g * together + b * apart)
    reactive = magnitude[:, None] * (g * apart - b * together)
    p, q = (active * magnitude).sum(1), (reactive * magnitude).sum(1)
    full = xp.block(
        [
            [reactive * magnitude - xp.diag(q), active + xp.diag(p / magnitude)],
            [xp.diag(p) - active * magnitude, reactive + xp.diag(q / magnitude)],
        ]
    )
    return xp.where(unknown[:, None], full, xp.eye(2 * buses, dtype=full.dtype))


def turned(real: Any, imaginary: Any, angle: Any, growth: Any = 1) -> tuple[Any, Any]:
    """Phasors times `growth`, turned back by about `angle`. A Cayley rotation is exact in length, and free of sines."""
    half = angle / 2
    scale = growth / (1 + half * half)
    cosine, sine = scale * (1 - half * half), scale * angle
    return real * cosine + imaginary * sine, imaginary * cosine - real * sine


def stepped(xp: Any, polar: Any, step: Any) -> Any:
    """Voltages less a step [2 * buses, ...]."""
    angle, drop = xp.split(step, 2)
    return xp.stack([polar[0] - drop, *turned(polar[1], polar[2], angle)])


def grid_of(case: Case) -> Grid:
    """The network of a case as float64 NumPy arrays. Buses and branches are those in service, in file order."""
    live = live_network(case)
    buses, units, base = len(live.bus), len(case.units), live.base_mva
    ends, admittance = _admittances(live)
    incidence = (np.arange(buses)[:, None] == live.unit_bus).astype(float)
    regulator = np.zeros(buses, np.int32)
    regulator[live.unit_bus] = np.arange(units)
    regulated = np.isin(np.arange(buses), live.unit_bus[live.regulates])
    unknown = np.r_[np.arange(buses) != live.unit_bus[live.slack_unit], ~regulated]
    active, reactive, voltage = live.unit_start.T
    load = np.r_[live.bus[:, Bus.Pd], live.bus[:, Bus.Qd]] / base
    fixed = np.r_[np.zeros(buses), incidence @ (reactive * ~live.regulates)] / base
    magnitude, angle = np.where(regulated, voltage[regulator], live.bus[:, Bus.Vm]), np.radians(live.bus[:, Bus.Va])
    start = np.stack([np.where(magnitude > 0, magnitude, 1), np.cos(angle), np.sin(angle)])
    start = _operating_point(
        admittance, unknown, start, np.r_[incidence @ active / base, np.zeros(buses)] + fixed - load
    )
    chord = np.linalg.pinv(jacobian(np, admittance, unknown, start)) * unknown * unknown[:, None]
    offset, share = _reactive_shares(case, live, incidence)
    return Grid(
        base_mva=np.array(base),
        admittance=admittance,
        linked=_linked(ends, buses),
        load=load,
        fixed_injection=fixed,
        unknown=unknown,
        incidence=incidence,
        regulator=regulator,
        unit_bus=live.unit_bus.astype(np.int32),
        slack=np.arange(units) == live.slack_unit,
        q_offset=offset / base,
        q_share=share,
        ends=ends,
        start=start,
        chord=chord,
    )


def _admittances(live: LiveNetwork) -> tuple[Ends, np.ndarray]:
    """MATPOWER's branch: a pi section, with an ideal phase-shifting transformer at its from-end."""
    branch, bus = live.branch, live.bus
    series = 1 / (branch[:, Branch.r] + 1j * branch[:, Branch.x])
    ratio = np.where(branch[:, Branch.ratio] == 0, 1, branch[:, Branch.ratio])
    tap, shunted = ratio * np.exp(1j * np.radians(branch[:, Branch.angle])), series + 0.5j * branch[:, Branch.b]
    own, mutual = np.r_[shunted / ratio**2, shunted], np.r_[-series / tap.conj(), -series / tap]
    near, far = live.branch_ends.T.ravel().astype(np.int32), live.branch_ends.T[::-1].ravel().astype(np.int32)
    matrix = np.diag(bus[:, Bus.Gs] + 1j * bus[:, Bus.Bs]) / live.base_mva
    np.add.at(matrix, (near, near), own)
    np.add.at(matrix, (near, far), mutual)
    ends = Ends(near, far, np.stack([own.real, own.imag]), np.stack([mutual.real, mutual.imag]))
    return ends, np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _linked(ends: Ends, buses: int) -> np.ndarray | None:
    joined = np.eye(buses, dtype=bool)
    joined[ends.near, ends.far] = True
    links = joined.sum(1).max()
    if links > min(buses / 6, 32):  # the sparse product is unrolled over the links
        return None
    return np.argsort(~joined, 1, kind="stable")[:, :links].T.astype(np.int32)


def _operating_point(admittance: np.ndarray, unknown: np.ndarray, start: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Newton's method from the file's voltages, which are kept if it fails."""
    polar = start
    for _ in range(20):
        mismatch = (injections(np, admittance, polar) - wanted) * unknown
        if np.abs(mismatch).max() < 1e-9:
            return polar if polar[0].min() > 0.5 else start
        matrix = jacobian(np, admittance, unknown, polar)
        if not np.abs(mismatch).max() < 1e6 or np.linalg.slogdet(matrix).sign == 0:
            break
        polar = stepped(np, polar, np.linalg.solve(matrix, mismatch) * unknown)
    return start


def _reactive_shares(case: Case, live: LiveNetwork, incidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As in MATPOWER, the units of a bus sit at the same fraction of their reactive ranges."""
    low, high = case.column("q_min", -np.inf), case.column("q_max", np.inf)
    offset, share = live.unit_start[:, 1] * ~live.regulates, np.zeros(len(low))
    for bus in set(live.unit_bus[live.regulates]):
        own = incidence[bus] > 0
        far = 1e3 * live.base_mva  # stands in for an absent limit
        floor, span = np.maximum(low[own], -far), np.minimum(high[own], far) - np.maximum(low[own], -far)
        share[own] = span / span.sum() if span.sum() > 0 else 1 / own.sum()
        offset[own] = floor - share[own] * floor.sum()
    return offset, share
