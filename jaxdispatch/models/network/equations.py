"""The AC power-flow equations of a grid, per unit and in real arithmetic. `xp` is numpy or jax.numpy.

A vector over the equations is [2 * buses, batch]: active power then reactive, or angle then magnitude. Voltages are
`polar`, [3, buses, batch]: magnitude, cosine and sine.
"""

from types import ModuleType
from typing import Any, NamedTuple

from jax import Array

from jaxdispatch.array_types import Alike, Numbers
from jaxdispatch.models.network.blocks import Blocks, Factors, Layout, product, times
from jaxdispatch.models.network.sharing import Sharing

TOLERANCE = 1e-8  # the norm of the mismatch at which a flow has converged


class Ends(NamedTuple):
    """[2 * branches]: all the from-ends, then all the to-ends. Current is direct * V_near + mutual * V_far."""

    near: Numbers
    far: Numbers
    direct: Numbers  # [2, ends]: real and imaginary parts
    mutual: Numbers


class Feeds(NamedTuple):
    """The sources: units, then the DC lines' from-ends, then their to-ends. Each field is [sources] unless marked."""

    bus: Numbers
    together: Numbers  # [sites + 1, sources]: ones that sum the sources of each bus that has any, then zeros
    site: Numbers  # [buses]: each one's row of that
    slack: Numbers  # true for the unit that balances each island
    regulator: Numbers  # [buses]: the source whose voltage the bus holds, where it holds one
    q_offset: Numbers  # a source gives q_offset + q_per_mw * its output + q_share * the reactive power of its bus
    q_share: Numbers
    most_mvar: Numbers  # of any source
    q_per_mw: Numbers | None  # None where no source keeps a power factor
    sharing: Sharing | None  # which takes the place of q_share, where sources have capability curves or reactive costs


class Lines(NamedTuple):
    """DC lines, [lines]. A line takes P at its from-end, and gives gain * P - loss_mw at its to-end."""

    gain: Numbers
    loss_mw: Numbers
    filed_mw: Numbers
    filed_voltage: Numbers  # [2 * lines]


class Grid(NamedTuple):
    base_mva: Numbers
    layout: Layout | None
    admittance: Blocks  # [[G, -B], [B, G]]
    stiffness: Numbers  # its norm
    accuracy: Numbers  # the tolerance that is asked for
    load: Numbers  # [2 * buses]
    fixed_injection: Numbers  # [2 * buses]: reactive power of the sources that do not regulate
    unknown: Numbers  # [2 * buses]: false for the slacks' angles and for regulated magnitudes
    is_load_bus: Numbers  # [buses]
    feeds: Feeds
    lines: Lines | None
    ends: Ends
    start: Numbers  # [3, buses]: the voltages at an operating point
    chord: Factors  # of the Jacobian there, with the core inverted


class Flow(NamedTuple):
    """A solved network. Where `converged` is false, `power_flow` gives NaN in the other fields."""

    converged: Array
    power_mw: Array  # [units], with the slack unit's output filled in
    q_mvar: Array  # [units]
    bus_voltage_pu: Array  # [buses]
    bus_angle_rad: Array  # [buses]
    branch_mva: Array  # [2 * branches]: at the from-ends, then at the to-ends
    loss_mw: Array  # in the branches (Biswas et al., equation 29)
    voltage_deviation_pu: Array  # summed over the load buses (equation 30)


def tolerance(xp: ModuleType, grid: Grid) -> Array:
    """The grid's accuracy, or what its dtype can reach."""
    return xp.maximum(grid.accuracy, 1.5 * xp.finfo(grid.stiffness.dtype).eps * grid.stiffness)


def powers(xp: ModuleType, grid: Grid, real: Alike, imaginary: Alike) -> tuple[Alike, Alike]:
    """Active and reactive power into the network, from the real and imaginary parts of the voltages."""
    along, across = xp.split(product(xp, grid.layout, grid.admittance, xp.concatenate([real, imaginary])), 2)
    return real * along + imaginary * across, imaginary * along - real * across


def injections(xp: ModuleType, grid: Grid, polar: Alike) -> Alike:
    return xp.concatenate(powers(xp, grid, polar[0] * polar[1], polar[0] * polar[2]))


def mismatch(xp: ModuleType, grid: Grid, wanted: Alike, polar: Alike) -> Alike:
    return xp.where(grid.unknown[:, None], injections(xp, grid, polar) - wanted, 0)


def _derivatives(xp: ModuleType, g: Alike, b: Alike, polar: Alike) -> list[list[Alike]]:
    """[[dP / d angle, dP / d magnitude], [dQ / d angle, dQ / d magnitude]], each [..., n, n] as `g` and `b` are."""
    (magnitude, cosine, sine), (far_magnitude, far_cosine, far_sine) = polar[..., None], polar[..., None, :]
    together, apart = cosine * far_cosine + sine * far_sine, sine * far_cosine - cosine * far_sine
    active, reactive = magnitude * (g * together + b * apart), magnitude * (g * apart - b * together)
    diagonal = xp.eye(g.shape[-1], dtype=g.dtype)
    p, q = (diagonal * (part * far_magnitude).sum(-1, keepdims=True) for part in (active, reactive))
    return [
        [reactive * far_magnitude - q, active + p / magnitude],
        [p - active * far_magnitude, reactive + q / magnitude],
    ]


def jacobian(xp: ModuleType, grid: Grid, polar: Alike) -> Blocks:
    """d injections / d (angle, magnitude) at one point [3, buses]; a known quantity has a row of the identity."""
    layout, (core, local), size = grid.layout, grid.admittance, len(grid.admittance.core) // 2
    rows = slice(None) if layout is None else layout.separator
    at_core = polar if layout is None else polar[:, layout.separator[:size]]
    core = xp.block(_derivatives(xp, core[:size, :size], core[size:, :size], at_core))
    core = xp.where(grid.unknown[rows][:, None], core, xp.eye(2 * size, dtype=core.dtype))
    if layout is None:
        return Blocks(core)
    rows, (inside, width) = layout.local_rows(xp), (layout.inside.shape[1], local.shape[1])
    parts = _derivatives(xp, local[:, ::2, ::2], local[:, 1::2, ::2], polar[:, rows[:, ::2]])
    local = xp.stack([xp.stack(part, -1) for part in parts], -3).reshape(local.shape)
    unknown = grid.unknown[rows] & xp.pad(layout.used, ((0, 0), (0, width - inside)), constant_values=True)
    identity = xp.diag(xp.arange(width) < inside).astype(local.dtype)  # the core has that of the border
    return Blocks(core, xp.where(unknown[..., None], local, identity))


def turned(real: Array, imaginary: Array, angle: Array, growth: Array | float = 1) -> tuple[Array, Array]:
    """Phasors times `growth`, turned back by about `angle`. A Cayley rotation is exact in length, and free of sines."""
    half = angle / 2
    scale = growth / (1 + half * half)
    cosine, sine = scale * (1 - half * half), scale * angle
    return real * cosine + imaginary * sine, imaginary * cosine - real * sine


def stepped(xp: ModuleType, polar: Array, step: Array) -> Array:
    """Voltages less a step."""
    angle, drop = xp.split(step, 2)
    return xp.stack([polar[0] - drop, *turned(polar[1], polar[2], angle)])


def source_powers(xp: ModuleType, grid: Grid, power_mw: Array) -> Array:
    if grid.lines is None:
        return power_mw
    units, taken = xp.split(power_mw, [len(power_mw) - len(grid.lines.gain)])
    return xp.concatenate([units, -taken, grid.lines.gain[:, None] * taken - grid.lines.loss_mw[:, None]])


def wanted_injections(xp: ModuleType, grid: Grid, power_mw: Array, load: Numbers) -> Array:
    """For the units' outputs and then the power that each DC line takes, [units + lines, batch]; without the slack."""
    feeds = grid.feeds
    given = xp.where(feeds.slack[:, None], 0, source_powers(xp, grid, power_mw)) / grid.base_mva
    active = times(xp, feeds.together, given)[feeds.site]
    if feeds.q_per_mw is None:
        reactive = xp.zeros_like(active)
    else:
        reactive = times(xp, feeds.together, feeds.q_per_mw[:, None] * given)[feeds.site]
    return xp.concatenate([active, reactive]) + grid.fixed_injection[:, None] - load


def power_through(admittance: Any, along: Any, across: Any) -> tuple:
    """Active and reactive power into a branch's end, for the current that `admittance` (g, b) draws from a voltage U.

    With V at that end, `along` and `across` are the real and imaginary parts of V conj(U).
    """
    conductance, susceptance = admittance
    return along * conductance + across * susceptance, across * conductance - along * susceptance


def end_powers(direct: Any, mutual: Any, square: Any, along: Any, across: Any) -> tuple:
    """The whole of it, from the end's own voltage, whose magnitude has this `square`, and from the far end's."""
    own, far = power_through(direct, square, 0), power_through(mutual, along, across)
    return own[0] + far[0], own[1] + far[1]


def source_reactive(xp: ModuleType, grid: Grid, power_mw: Array, regulating_mvar: Array, running: Any = True) -> Any:
    """MVAr [sources, batch], given what the regulating sources of each bus give together, [buses, batch].

    Only with `sharing` do the `running` sources take over from the others.
    """
    feeds, power = grid.feeds, source_powers(xp, grid, power_mw)
    reactive = feeds.q_offset[:, None] + feeds.q_share[:, None] * regulating_mvar[feeds.bus]
    if feeds.q_per_mw is not None:
        reactive += feeds.q_per_mw[:, None] * power
    if feeds.sharing is None:
        return reactive
    shared = feeds.sharing.shared(xp, power, regulating_mvar[feeds.bus], running)
    return xp.where(feeds.sharing.regulates[:, None], shared, reactive)


def flow_at(xp: ModuleType, grid: Grid, power_mw: Array, wanted: Array, polar: Array, converged: Array) -> Flow:
    """With the batch last. Its `power_mw` is [units + lines, batch], and its `q_mvar` [sources, batch]."""
    feeds, count = grid.feeds, len(power_mw)
    extra_active, extra_reactive = xp.split((injections(xp, grid, polar) - wanted) * grid.base_mva, 2)
    ends, real, imaginary = grid.ends, polar[0] * polar[1], polar[0] * polar[2]
    e, f, e_far, f_far = real[ends.near], imaginary[ends.near], real[ends.far], imaginary[ends.far]
    products = e * e + f * f, e * e_far + f * f_far, f * e_far - e * f_far
    end_active, end_reactive = end_powers(ends.direct[..., None], ends.mutual[..., None], *products)
    power_mw = xp.where(feeds.slack[:count, None], extra_active[feeds.bus[:count]], power_mw)
    return Flow(
        converged=converged,
        power_mw=power_mw,
        q_mvar=source_reactive(xp, grid, power_mw, extra_reactive),
        bus_voltage_pu=polar[0],
        bus_angle_rad=xp.arctan2(polar[2], polar[1]),
        branch_mva=xp.sqrt(end_active**2 + end_reactive**2 + 1e-24) * grid.base_mva,
        loss_mw=end_active.sum(0) * grid.base_mva,
        voltage_deviation_pu=xp.where(grid.is_load_bus[:, None], xp.abs(polar[0] - 1), 0).sum(0),
    )
