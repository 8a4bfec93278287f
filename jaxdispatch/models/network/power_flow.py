"""A batched AC power flow: a chord iteration over the whole batch, with Newton's method behind it.

Inside, the batch is the last axis. Derivatives are implicit, so they never go through the loops.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import cast, column_sums, floating, matmul
from jaxdispatch.models.linear_algebra import inverse, solve
from jaxdispatch.models.network.blocks import eliminated, substituted
from jaxdispatch.models.network.equations import (
    Flow,
    Grid,
    flow_at,
    injections,
    jacobian,
    mismatch,
    powers,
    stepped,
    tolerance,
    turned,
    wanted_injections,
)
from jaxdispatch.platforms import by_platform, materialise

_CHORD_ROUNDS, _FIXED_CHORD_ROUNDS, _NEWTON_ROUNDS = 40, 22, 20  # fewer chord rounds leave more to Newton's method
_NEARLY, _DIVERGED = 1e-2, 1e8  # a mismatch's norm, and its square
_JACOBIAN_ENTRIES = 2**22  # those that a GPU factorises at one time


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
    """Newton's steps with one Jacobian, factorised beforehand: a few dense products a round for all points.

    They only propose a step, so they are in float32; the mismatch that judges it is in the input's dtype.
    Returns the voltages and the squared norm of their mismatch.
    """
    limit, chord = tolerance(jnp, grid) ** 2, cast(grid.chord, jnp.float32)
    unknown, wanted_parts = jnp.split(grid.unknown[:, None], 2), jnp.split(wanted, 2)
    first_magnitude = grid.start[0][:, None].astype(jnp.float32)

    def missed(voltage: _Phasors) -> tuple[Array, Array, Array]:
        given = powers(jnp, grid, voltage.real, voltage.imaginary)
        parts = zip(unknown, given, wanted_parts, strict=True)
        p, q = materialise([jnp.where(free, power - goal, 0).astype(jnp.float32) for free, power, goal in parts])
        return p, q, column_sums(p * p + q * q)

    def corrected(voltage: _Phasors, p: Array, q: Array, active: Array | bool) -> _Phasors:
        magnitude, real, imaginary = voltage
        # A Jacobian's rows grow with their bus's voltage; allowing for that saves rounds.
        level = jnp.where(active, first_magnitude / magnitude.astype(jnp.float32), 0)
        step = substituted(jnp, grid.layout, chord, matmul, jnp.concatenate([p * level, q * level]))
        angle, drop = jnp.split(step.astype(real.dtype), 2)
        return _Phasors(magnitude - drop, *turned(real, imaginary, angle, 1 - drop / magnitude))

    def while_any_is_active(voltage: _Phasors) -> tuple[_Phasors, Array]:
        def iterate(now: _Chord) -> _Chord:
            p, q, error = missed(now.voltage)
            active = (error > limit) & (error < _DIVERGED) & (now.rounds < _CHORD_ROUNDS)
            return _Chord(corrected(now.voltage, p, q, active), error, active.any(), now.rounds + 1)

        start = _Chord(voltage, jnp.zeros(polar.shape[-1], jnp.float32), jnp.array(True), jnp.int32(0))
        return lax.while_loop(lambda now: now.active, iterate, start)[:2]

    def for_fixed_rounds(voltage: _Phasors) -> tuple[_Phasors, Array]:
        def iterate(voltage: _Phasors, _: None) -> tuple[_Phasors, None]:
            return corrected(voltage, *missed(voltage)[:2], active=True), None

        voltage = lax.scan(iterate, voltage, length=_FIXED_CHORD_ROUNDS, unroll=True)[0]
        return voltage, missed(voltage)[2]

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
    limit = tolerance(jnp, grid) ** 2

    def iterate(now: _Newton) -> _Newton:
        points = lax.top_k((now.steps_left > 0).astype(jnp.float32), at_once)[1]
        polar, goal, left = now.polar[..., points], wanted[:, points], now.steps_left[points]
        step = _newton_steps(grid, polar, mismatch(jnp, grid, goal, polar)) * grid.unknown[:, None]
        polar = jnp.where(left > 0, stepped(jnp, polar, step), polar)
        error = (mismatch(jnp, grid, goal, polar) ** 2).sum(0)
        going_on = (left > 0) & (error > limit) & (polar[0].min(0) > 0)
        converged = jnp.where(left > 0, error <= limit, now.converged[points])
        updates = polar, converged, jnp.where(going_on, left - 1, 0)
        return _Newton(*(old.at[..., points].set(new) for old, new in zip(now, updates, strict=True)))

    return lax.while_loop(lambda now: now.steps_left.any(), iterate, start)


def _newton_steps(grid: Grid, polar: Array, right: Array) -> Array:
    """Each column of `right` solved with the Jacobian at its own voltages."""

    def one(polar: Array, right: Array) -> Array:
        factors = eliminated(jnp, grid.layout, jacobian(jnp, grid, polar), inverse)
        return jnp.ravel(substituted(jnp, grid.layout, factors, solve, right[:, None]))

    return jax.vmap(one, -1, -1)(polar, right)


@jax.custom_jvp
def _voltages(grid: Grid, wanted: Array, setpoint: Array) -> tuple[Array, Array]:
    """Magnitude, cosine and sine [3, buses, batch]; and 1 where a point converged, else 0 and the start's voltages."""
    buses, batch = setpoint.shape
    flat = jnp.broadcast_to(grid.start[..., None], (3, buses, batch))
    start = flat.at[0].set(jnp.where(grid.unknown[buses:, None], flat[0], setpoint))
    polar, error = _chord(grid, wanted, start)
    converged = error <= tolerance(jnp, grid) ** 2
    # Newton's method goes on from a point that is nearly there, and starts the others again.
    polar = jnp.where(error <= jnp.maximum(_NEARLY, tolerance(jnp, grid)) ** 2, polar, start)
    steps_left = jnp.where(converged, 0, jnp.int32(_NEWTON_ROUNDS))
    newton = partial(_newton, grid, wanted, _Newton(polar, converged, steps_left))
    entries = sum(part.size for part in jax.tree.leaves(grid.admittance))
    at_once = min(batch, max(1, _JACOBIAN_ENTRIES // entries))
    polar, converged, _ = by_platform(cpu=partial(newton, 1), gpu=partial(newton, at_once))
    converged &= (polar[0] > 0).all(0)
    return jnp.where(converged, polar, flat), converged.astype(polar.dtype)


@_voltages.defjvp
def _voltage_tangent(primals: tuple[Grid, Array, Array], tangents: tuple[Grid, Array, Array]) -> tuple[tuple, tuple]:
    grid, wanted, _ = primals
    polar, converged = _voltages(*primals)
    drift = jax.jvp(
        lambda admittance, wanted: injections(jnp, grid._replace(admittance=admittance), polar) - wanted,
        (grid.admittance, wanted),
        (tangents[0].admittance, tangents[1]),
    )[1]
    known = jnp.concatenate([jnp.zeros_like(tangents[2]), tangents[2]])
    change = _newton_steps(grid, polar, jnp.where(grid.unknown[:, None], -drift, known))
    turn, rise = jnp.split(change * converged, 2)
    return (polar, converged), (jnp.stack([rise, -polar[2] * turn, polar[1] * turn]), jnp.zeros_like(converged))


def flow_batch(grid: Grid, power_mw: Array, voltage_pu: Array, load: Numbers) -> Flow:
    """For outputs [units + lines, batch], setpoints [sources, batch] and loads per unit. Void unless converged."""
    wanted = wanted_injections(jnp, grid, power_mw, load)
    polar, converged = _voltages(grid, wanted, voltage_pu[grid.feeds.regulator])
    return flow_at(jnp, grid, power_mw, wanted, polar, converged > 0)


def power_flow(grid: Grid, power_mw: Array, voltage_pu: Array, demand_scale: Array | float = 1.0) -> Flow:
    """Solve the network for outputs and voltage setpoints [..., units]; each field of the answer is [..., n].

    The slack unit's given output is not read. A bus holds the setpoint of its last unit, whatever reactive power
    that takes. `demand_scale` [...] multiplies every load. A point that fails disturbs no other. As in MATPOWER's
    power flow, a generator on a load bus gives the reactive power in its file, and DC lines keep their filed setpoints.
    """
    power_mw, voltage_pu = jnp.broadcast_arrays(floating(power_mw), floating(voltage_pu))
    grid, (*batch, units) = cast(grid, power_mw.dtype), power_mw.shape
    expected = len(grid.feeds.bus) - (len(grid.lines.filed_voltage) if grid.lines else 0)
    if units != expected:
        raise ValueError(f"outputs and setpoints are [..., {expected} units], not {power_mw.shape}")
    scale = jnp.broadcast_to(jnp.asarray(demand_scale, power_mw.dtype), batch).ravel()
    power, voltage = (given.reshape(-1, units).T.astype(scale.dtype) for given in (power_mw, voltage_pu))
    if grid.lines:
        power = jnp.concatenate([power, jnp.tile(grid.lines.filed_mw[:, None], len(scale))])
        voltage = jnp.concatenate([voltage, jnp.tile(grid.lines.filed_voltage[:, None], len(scale))])
    flow = flow_batch(grid, power, voltage, grid.load[:, None] * scale)
    flow = flow._replace(power_mw=flow.power_mw[:units], q_mvar=flow.q_mvar[:units])
    fields = [flow.converged, *(jnp.where(flow.converged, field, jnp.nan) for field in flow[1:])]
    return Flow(*(field.T.reshape((*batch, *field.shape[:-1])) for field in fields))
