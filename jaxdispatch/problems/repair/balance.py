"""Balancing one period of a dispatch (Ko et al., section III-B). Arrays have the batch on their last axis.

PDAD ends at `clip(start + shift * share)` for one number, the shift. A CPU finds it by Newton's method, and a GPU in
closed form. The papers' own loops are here too.
"""

from collections.abc import Iterable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import by_member, clip, column_sums, matmul
from jaxdispatch.models.limits import Loss
from jaxdispatch.platforms import by_platform, is_hot, materialise
from jaxdispatch.problems.repair.closed_form import exact_shift

# A little inside the promised 1e-5 MW, so that a sum taken in another order agrees.
_ACCEPTED_MW, _AIMED_MW = 9e-6, 1e-7
_CERTAIN_ROUNDS = 2  # which a batch nearly always needs, so that they go without a test
_FEW_UNITS = 16  # unrolling more runs faster on a CPU, and compiles slower


class Period(NamedTuple):
    start: Array  # [units, batch], inside the window
    low: Array  # [units, batch]
    high: Array
    demand: Array  # [batch]
    share: Array  # [units], or on a CPU [units, batch]
    loss: Loss | None


def accepted_imbalance(demand: Numbers, floor: float = _ACCEPTED_MW) -> Array:
    """The MW by which a balance may be off: `floor`, or the rounding error of the dtype where that is more."""
    return jnp.maximum(floor, 6 * jnp.finfo(demand.dtype).eps * demand)


def _aimed_imbalance(demand: Array) -> Array:
    return accepted_imbalance(demand, 2 * _AIMED_MW) / 2


def _blocks(array: Numbers, axis: int = 0) -> list[Array]:
    """A few units one by one, so that a CPU compiles all that is done with them to one loop; many as one block."""
    units = array.shape[axis]
    return jnp.split(array, units if units <= _FEW_UNITS and is_hot() else 1, axis)


def _total(blocks: Iterable[Array]) -> Array:
    """The sum over the units, [batch]. It is taken by halves, so that few additions wait for another."""
    terms = list(blocks)
    if half := len(terms) // 2:
        return lax.add(_total(terms[:half]), _total(terms[half:]))
    return terms[0][0] if len(terms[0]) == 1 else column_sums(terms[0])


def _deficit(loss: Loss | None, demand: Array, power: list[Array]) -> tuple[Array, list[Any]]:
    """For outputs in blocks: demand + loss - sum(P), and the MW that one more MW of each unit delivers."""
    if loss is None:
        return demand - _total(power), [1] * len(power)
    product = lax.mul if len(power) > 1 else matmul
    coupling = [reduce(lax.add, map(product, _blocks(row, 1), power)) for row in _blocks(loss.quadratic)]
    kept = list(map(lax.sub, _blocks(1 - loss.linear[:, None]), coupling))
    return demand + loss.constant - _total(map(lax.mul, power, kept)), list(map(lax.sub, kept, coupling))


def deficit_of(loss: Loss | None, demand: Array, power: Array) -> Array:
    """demand + loss - sum(P), for outputs [units, batch]."""

    def by_sums() -> Array:  # which join their neighbours' kernel, as a product of matrices would not
        if loss is None:
            return demand - power.sum(0)
        coupling = (loss.quadratic[..., None] * power).sum(1)
        return demand + loss.constant - (power * (1 - loss.linear[:, None] - coupling)).sum(0)

    return by_platform(cpu=lambda: _deficit(loss, demand, _blocks(power))[0], gpu=by_sums)


def _shifted(period: Period, shift: Array) -> Array:
    return clip(period.start + shift * by_member(period.share), period.low, period.high)


def _deficit_and_slope(period: Period, shift: Array) -> tuple[Array, Array]:
    """The deficit at `shift`, and the MW that the units still free to lessen it deliver for each MW of shift."""
    starts, lows, highs, shares = map(_blocks, (period.start, period.low, period.high, by_member(period.share)))
    wanted = [start + shift * share for start, share in zip(starts, shares, strict=True)]
    deficit, delivered = _deficit(period.loss, period.demand, list(map(clip, wanted, lows, highs)))
    # A unit on a limit is free if the deficit points inwards: look a rounding error ahead.
    ahead = 2 * jnp.finfo(deficit.dtype).eps * (deficit + jnp.where(deficit > 0, period.demand, -period.demand))

    def slope(delivered: Array, share: Array, wanted: Array, low: Array, high: Array) -> Array:
        return jnp.where((wanted + ahead > low) & (wanted + ahead < high), delivered * share, 0)

    return deficit, _total(map(slope, delivered, shares, wanted, lows, highs))


class _Search(NamedTuple):
    shift: Array
    moved: Array
    rounds: Array


def _improved(period: Period, shift: Array, rounds: Array | int) -> Array:
    """By a step of Newton's method, after so many.

    Where incremental losses above 1 turn the slope, the step keeps going PDAD's way. With no unit free the period
    cannot be balanced, unless the losses made the last step overshoot. Then it retreats, by half as much each time,
    since a long way back would overshoot again.
    """
    deficit, slope = _deficit_and_slope(period, shift)
    retreat = jnp.where(deficit * shift < 0, -shift, 0)
    damping = jnp.where(slope == 0, 4 << jnp.minimum(rounds >> 1 & 31, 23), jnp.where(slope > 0, slope, 0.05))
    step = jnp.where(slope == 0, retreat, deficit) / damping
    return shift + jnp.where(jnp.abs(deficit) > _aimed_imbalance(period.demand), step, 0)


def _shift_by_newton(period: Period, rounds: Array) -> Array:
    def improve(search: _Search) -> _Search:
        shift = _improved(period, search.shift, search.rounds)
        return _Search(shift, (jnp.abs(shift - search.shift) > 0).any(), search.rounds + 1)

    shift, certain = jnp.zeros_like(period.demand), _CERTAIN_ROUNDS * is_hot()
    for done in range(certain):
        shift = materialise(jnp.where(done < rounds, _improved(period, shift, done), shift))
    start = _Search(shift, jnp.array(True), jnp.int32(certain))
    return lax.while_loop(lambda search: search.moved & (search.rounds < rounds), improve, start).shift


def _shift_in_closed_form(period: Period, rounds: Array) -> Array:
    """Exact, so it has no use for `rounds`."""
    return exact_shift(*period, aim=_aimed_imbalance(period.demand))


@jax.custom_jvp
def _balancing_shift(period: Period, rounds: Array) -> Array:
    return by_platform(period, rounds, cpu=_shift_by_newton, gpu=_shift_in_closed_form)


@_balancing_shift.defjvp
def _shift_tangent(primals: tuple[Period, Array], tangents: tuple[Period, Array]) -> tuple[Array, Array]:
    """Implicit: the shift moves so that the deficit stays zero, where any unit is free."""
    shift = _balancing_shift(*primals)

    def deficit(period: Period, shift: Array) -> Array:
        return deficit_of(period.loss, period.demand, _shifted(period, shift))

    slope = jax.jvp(partial(deficit, primals[0]), (shift,), (jnp.ones_like(shift),))[1]
    drift = jax.jvp(lambda period: deficit(period, shift), primals[:1], tangents[:1])[1]
    free = jnp.abs(slope) > 1e-9
    return shift, drift * jnp.where(free, -1 / jnp.where(free, slope, 1), 0)


class _Adjustment(NamedTuple):
    power: Array
    deficit: Array
    seeds: Array
    rounds: Array


def balance(method: str, period: Period, rounds: Numbers, seeds: Array) -> Array:
    """Outputs [units, batch] that meet the demand, or come as near as `method` does in `rounds`."""
    if method == "fast":
        return _shifted(period, _balancing_shift(period, rounds))
    units, accepted = len(period.share), accepted_imbalance(period.demand)
    deficit = partial(deficit_of, period.loss, period.demand)

    def adjust(now: _Adjustment) -> _Adjustment:
        """As printed: add the deficit to one random unit, to all units evenly, or by PDAD's shares; then clip."""
        seeds = next_seeds(now.seeds)
        shares: dict[str, Numbers | float] = {
            "pdad": by_member(period.share),
            "all": 1 / units,
            "single": jnp.arange(units, dtype=jnp.uint32)[:, None] == ((seeds >> 16) * units) >> 16,
        }
        step = jnp.where(jnp.abs(now.deficit) > accepted, now.deficit, 0) * shares[method]
        power = clip(now.power + step, period.low, period.high)
        return _Adjustment(power, deficit(power), seeds, now.rounds + 1)

    def unfinished(now: _Adjustment) -> Array:
        return (jnp.abs(now.deficit) > accepted).any() & (now.rounds < rounds)

    return lax.while_loop(
        unfinished, adjust, _Adjustment(period.start, deficit(period.start), seeds, jnp.int32(0))
    ).power


def next_seeds(seeds: Array) -> Array:
    return seeds * jnp.uint32(1664525) + jnp.uint32(1013904223)
