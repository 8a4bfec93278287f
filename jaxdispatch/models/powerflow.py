"""A batched AC power flow: a chord iteration over the whole batch, with Newton's method behind it.

Inside, the batch is the last axis. Derivatives are implicit, so they never go through the loops.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import cast, column_sums, floating, lookup, matmul, take_rows
from jaxdispatch.models.grid import Grid, injections, jacobian, powers, stepped, turned
from jaxdispatch.models.linear import solve
from jaxdispatch.platforms import by_platform, materialise

_CHORD_ROUNDS, _FIXED_CHORD_ROUNDS, _NEWTON_ROUNDS = 40, 22, 20
_NEARLY, _DIVERGED = 1e-2, 1e8  # a mismatch's norm, and its square
_JACOBIAN_ENTRIES = 2**22  # those that a GPU factorises at one time


class Flow(NamedTuple):
    """A solved network. Where `converged` is false, `power_flow` gives NaN in the other fields."""

    converged: Any
    power_mw: Any  # [units], with the slack unit's output filled in
    q_mvar: Any  # [units]
    bus_voltage_pu: Any  # [buses]
    bus_angle_rad: Any  # [buses]
    branch_mva: Any  # [2 * branches]: at the from-ends, then at the to-ends
    loss_mw: Any  # in the branches (Biswas et al., equation 29)
    voltage_deviation_pu: Any  # summed over the load buses (equation 30)


def tolerance(grid: Grid) -> Array:
    """The norm of the mismatch, per unit, at which a flow has converged: 1e-8, or what the dtype can reach."""
    return jnp.maximum(1e-8, 1.5 * jnp.finfo(grid.admittance.dtype).eps * jnp.linalg.norm(grid.admittance))


def _mismatch(grid: Grid, wanted: Array, polar: Array) -> Array:
    return jnp.where(grid.unknown[:, None], injections(jnp, grid.admittance, polar) - wanted, 0)


def _currents(grid: Grid) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The product with the admittance matrix, in real and imaginary parts; in a large network, over the links alone."""
    buses = len(grid.regulator)
    if grid.linked is None:
        return lambda *voltage: tuple(jnp.split(matmul(grid.admittance, jnp.concatenate(voltage)), 2))
    bus = jnp.arange(buses, dtype=jnp.int32)
    g, b = (lookup(grid.admittance, bus + first, grid.linked)[..., None] for first in (0, buses))

    def product(real: Array, imaginary: Array) -> tuple[Array, Array]:
        along = across = jnp.zeros_like(real)
        for k, other in enumerate(grid.linked):
            e, f = take_rows(real, other), take_rows(imaginary, other)
            along, across = along + g[k] * e - b[k] * f, across + b[k] * e + g[k] * f
        return along, across

    return product


class _Phasors(NamedTuple):
    """Bus voltages, each [buses, batch]."""

    magnitude: Array
    real: Array
    imaginary: Array


class _Chord(NamedTuple):
    voltage: _Phasors
    error: Array  # [batch]: the squared norm of the mismatch
    active: Array
    rounds: Array


def _chord(grid: Grid, wanted: Array, polar: Array) -> tuple[Array, Array]:
    """Newton's steps with one Jacobian, inverted beforehand: one dense product a round for all points.

    That product only proposes a step, so it is in float32; the mismatch that judges it is in the input's dtype.
    Returns the voltages and the squared norm of their mismatch.
    """
    limit, currents, chord = tolerance(grid) ** 2, _currents(grid), grid.chord.astype(jnp.float32)
    unknown, wanted_parts = jnp.split(grid.unknown[:, None], 2), jnp.split(wanted, 2)
    first_magnitude = grid.start[0][:, None].astype(jnp.float32)

    def mismatch(voltage: _Phasors) -> tuple[Array, Array, Array]:
        given = powers(voltage.real, voltage.imaginary, *currents(voltage.real, voltage.imaginary))
        parts = zip(unknown, given, wanted_parts, strict=True)
        p, q = materialise([jnp.where(free, own - goal, 0).astype(jnp.float32) for free, own, goal in parts])
        return p, q, column_sums(p * p + q * q)

    def corrected(voltage: _Phasors, p: Array, q: Array, active: Array | bool) -> _Phasors:
        magnitude, real, imaginary = voltage
        # A Jacobian's rows grow with their bus's voltage; allowing for that saves rounds.
        level = jnp.where(active, first_magnitude / magnitude.astype(jnp.float32), 0)
        angle, drop = jnp.split(matmul(chord, jnp.concatenate([p * level, q * level])).astype(real.dtype), 2)
        return _Phasors(magnitude - drop, *turned(real, imaginary, angle, 1 - drop / magnitude))

    def while_any_is_active(voltage: _Phasors) -> tuple[_Phasors, Array]:
        def iterate(now: _Chord) -> _Chord:
            p, q, error = mismatch(now.voltage)
            active = (error > limit) & (error < _DIVERGED) & (now.rounds < _CHORD_ROUNDS)
            return _Chord(corrected(now.voltage, p, q, active), error, active.any(), now.rounds + 1)

        start = _Chord(voltage, jnp.zeros(polar.shape[-1], jnp.float32), jnp.array(True), jnp.int32(0))
        return lax.while_loop(lambda now: now.active, iterate, start)[:2]

    def for_fixed_rounds(voltage: _Phasors) -> tuple[_Phasors, Array]:
        def iterate(voltage: _Phasors, _: None) -> tuple[_Phasors, None]:
            return corrected(voltage, *mismatch(voltage)[:2], active=True), None

        voltage = lax.scan(iterate, voltage, length=_FIXED_CHORD_ROUNDS, unroll=True)[0]
        return voltage, mismatch(voltage)[2]

    start = _Phasors(polar[0], polar[0] * polar[1], polar[0] * polar[2])
    (magnitude, real, imaginary), error = by_platform(start, cpu=while_any_is_active, gpu=for_fixed_rounds)
    return jnp.stack([magnitude, real / magnitude, imaginary / magnitude]), error


class _Newton(NamedTuple):
    polar: Array
    converged: Array  # [batch]
    steps_left: Array  # [batch]: zero once a point has converged or failed


def _newton(grid: Grid, wanted: Array, start: _Newton, at_once: int) -> _Newton:
    """Newton's method for the points that have steps left. A round takes one step for each of the first `at_once`.

    So a batch in which all have converged pays nothing, and memory holds few Jacobians.
    """

    def iterate(now: _Newton) -> _Newton:
        points = lax.top_k((now.steps_left > 0).astype(jnp.float32), at_once)[1]
        polar, own, left = now.polar[..., points], wanted[:, points], now.steps_left[points]
        step = solve(_jacobians(grid, polar), _mismatch(grid, own, polar).T).T * grid.unknown[:, None]
        polar = jnp.where(left > 0, stepped(jnp, polar, step), polar)
        error = (_mismatch(grid, own, polar) ** 2).sum(0)
        going_on = (left > 0) & (error > tolerance(grid) ** 2) & (polar[0].min(0) > 0)
        converged = jnp.where(left > 0, error <= tolerance(grid) ** 2, now.converged[points])
        updates = polar, converged, jnp.where(going_on, left - 1, 0)
        return _Newton(*(old.at[..., points].set(new) for old, new in zip(now, updates, strict=True)))

    return lax.while_loop(lambda now: now.steps_left.any(), iterate, start)


def _jacobians(grid: Grid, polar: Array) -> Array:
    return jax.vmap(lambda own: jacobian(jnp, grid.admittance, grid.unknown, own), -1)(polar)


@jax.custom_jvp
def _voltages(grid: Grid, wanted: Array, setpoint: Array) -> tuple[Array, Array]:
    """Magnitude, cosine and sine [3, buses, batch]; and 1 where a point converged, else 0 and the start's voltages."""
    buses, batch = setpoint.shape
    flat = jnp.broadcast_to(grid.start[..., None], (3, buses, batch))
    start = flat.at[0].set(jnp.where(grid.unknown[buses:, None], flat[0], setpoint))
    polar, error = _chord(grid, wanted, start)
    converged = error <= tolerance(grid) ** 2
    # Newton's method goes on from a point that is nearly there, and starts the others again.
    polar = jnp.where(error <= jnp.maximum(_NEARLY, tolerance(grid)) ** 2, polar, start)
    steps_left = jnp.where(converged, 0, jnp.int32(_NEWTON_ROUNDS))
    newton = partial(_newton, grid, wanted, _Newton(polar, converged, steps_left))
    at_once = min(batch, max(1, _JACOBIAN_ENTRIES // (2 * buses) ** 2))
    polar, converged, _ = by_platform(cpu=partial(newton, 1), gpu=partial(newton, at_once))
    converged &= (polar[0] > 0).all(0)
    return jnp.where(converged, polar, flat), converged.astype(polar.dtype)


@_voltages.defjvp
def _voltage_tangent(primals: tuple[Grid, Array, Array], tangents: tuple[Grid, Array, Array]) -> tuple[tuple, tuple]:
    grid, wanted, _ = primals
    polar, converged = _voltages(*primals)
    drift = jax.jvp(
        lambda admittance, wanted: injections(jnp, admittance, polar) - wanted,
        (grid.admittance, wanted),
        (tangents[0].admittance, tangents[1]),
    )[1]
    known = jnp.concatenate([jnp.zeros_like(tangents[2]), tangents[2]])
    change = solve(_jacobians(grid, polar), jnp.where(grid.unknown[:, None], -drift, known).T).T
    turn, rise = jnp.split(change * converged, 2)
    return (polar, converged), (jnp.stack([rise, -polar[2] * turn, polar[1] * turn]), jnp.zeros_like(converged))


def flow_batch(grid: Grid, power_mw: Array, voltage_pu: Array, demand_scale: Array) -> Flow:
    """As `power_flow`, for inputs [units, batch]. Fields have the batch last, and are void unless converged."""
    buses = len(grid.regulator)
    scheduled = jnp.where(grid.slack[:, None], 0, power_mw)
    given = jnp.pad(matmul(grid.incidence, scheduled) / grid.base_mva, ((0, buses), (0, 0)))
    wanted = given + grid.fixed_injection[:, None] - grid.load[:, None] * demand_scale
    polar, converged = _voltages(grid, wanted, voltage_pu[grid.regulator])
    extra = injections(jnp, grid.admittance, polar) - wanted
    reactive = grid.q_offset[:, None] + grid.q_share[:, None] * extra[buses + grid.unit_bus]

    ends, real, imaginary = grid.ends, polar[0] * polar[1], polar[0] * polar[2]
    (g, b), (g_far, b_far) = ends.own[..., None], ends.mutual[..., None]
    e, f, e_far, f_far = real[ends.near], imaginary[ends.near], real[ends.far], imaginary[ends.far]
    along, across = g * e - b * f + g_far * e_far - b_far * f_far, b * e + g * f + b_far * e_far + g_far * f_far
    return Flow(
        converged=converged > 0,
        power_mw=jnp.where(grid.slack[:, None], extra[grid.unit_bus] * grid.base_mva, power_mw),
        q_mvar=reactive * grid.base_mva,
        bus_voltage_pu=polar[0],
        bus_angle_rad=jnp.arctan2(polar[2], polar[1]),
        branch_mva=polar[0][ends.near] * jnp.sqrt(along**2 + across**2 + 1e-24) * grid.base_mva,
        loss_mw=(e * along + f * across).sum(0) * grid.base_mva,
        voltage_deviation_pu=jnp.where(grid.unknown[buses:, None], jnp.abs(polar[0] - 1), 0).sum(0),
    )


def power_flow(grid: Grid, power_mw: Array, voltage_pu: Array, demand_scale: Array | float = 1.0) -> Flow:
    """Solve the network for outputs and voltage setpoints [..., units]; each field of the answer is [..., n].

    The slack unit's given output is not read. A bus holds the setpoint of its last unit, whatever reactive power
    that takes. `demand_scale` [...] multiplies every load. A point that fails disturbs no other.
    """
    power_mw, voltage_pu = jnp.broadcast_arrays(floating(power_mw), floating(voltage_pu))
    grid, (*batch, units) = cast(grid, power_mw.dtype), power_mw.shape
    if units != len(grid.slack):
        raise ValueError(f"outputs and setpoints are [..., {len(grid.slack)} units], not {power_mw.shape}")
    scale = jnp.broadcast_to(jnp.asarray(demand_scale, power_mw.dtype), batch).ravel()
    flow = flow_batch(grid, power_mw.reshape(-1, units).T, voltage_pu.reshape(-1, units).T.astype(scale.dtype), scale)
    fields = [flow.converged, *(jnp.where(flow.converged, field, jnp.nan) for field in flow[1:])]
    return Flow(*(field.T.reshape((*batch, *field.shape[:-1])) for field in fields))
