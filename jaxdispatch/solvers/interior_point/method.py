"""One iteration for min f(x) with g(x) = 0 and h(x) <= 0: Mehrotra's predictor and corrector, with no line search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdispatch.arrays import column_sums
from jaxdispatch.platforms import materialise
from jaxdispatch.solvers.interior_point.model import Model

_LEAST_SIZE = 1e-4  # of an objective, so that one of zero has a gap to reach
_TO_BOUNDARY = 0.9995  # the share of the way to a limit that a step may go
_LEAST_DAMPING = 1e-8
_NOT_CONVEX, _SETTLING = (1e-2, 1.0), (1e-5, 1e-2)  # the first and the highest damping in these two plights
_SHORT, _STALLED = 0.3, 1e-3  # lengths of a step
_MOST_ITERATIONS, _MOST_STALLS, _HIGHEST_PRICE = 80, 3, 1e7  # of one attempt
# The second attempt stays further from the limits until it meets its equations. That is slower, and jams less often.
_SECOND_SLACKS, _SECOND_BARRIER, _UNMET = 1.0, 100.0, 1e-3


class Point(NamedTuple):
    """Each is [n, lanes]."""

    x: Array
    prices: Array  # the multipliers of g
    slacks: Array  # of h
    duals: Array  # the multipliers of h


class Progress(NamedTuple):
    """Each is [lanes]. A lane with all zeros starts afresh."""

    is_second: Array  # attempt
    iterations: Array  # of this attempt
    stalls: Array  # in a row
    damping: Array


class Iteration(NamedTuple):
    judged: Point  # the point that it began at
    converged: Array  # there
    failed: Array
    moved: Point
    progress: Progress


class _Direction(NamedTuple):
    step: Point
    primal_length: Array
    dual_length: Array
    decrement: Array


def _longest(values: Array, step: Array) -> Array:
    return 1 / jnp.maximum(1, materialise(-step / values).max(0) / _TO_BOUNDARY)


def iterate(model: Model, point: Point, progress: Progress) -> Iteration:
    """A problem that jams or diverges gets one more attempt, with a higher barrier and a milder corrector."""
    is_new = progress.iterations == 0
    x = materialise(jnp.where(is_new, model.start, point.x))
    here = model.at(x)
    g, h = here.equalities, here.inequalities
    first_slacks = jnp.maximum(-h, jnp.where(progress.is_second, _SECOND_SLACKS, here.least_slacks))
    first_duals = jnp.where(progress.is_second, _SECOND_BARRIER, 1) / first_slacks
    firsts = zip((jnp.zeros_like(g), first_slacks, first_duals), point[1:], strict=True)
    prices, slacks, duals = materialise([jnp.where(is_new, first, now) for first, now in firsts])
    inverse = materialise(1 / slacks)
    system = here.newton_system(prices, duals, duals * inverse, _LEAST_DAMPING + progress.damping)

    def direction(target: Array | float) -> _Direction:
        """Toward the point at which each slack times its dual is `target`."""
        gradient = here.gradient(prices, materialise(duals + (duals * h + target) * inverse))
        x_step, price_step = system.solve(gradient, g)
        slack_step = materialise(-h - slacks - here.change(x_step))
        dual_step = materialise((target - duals * slack_step) * inverse - duals)
        lengths = _longest(slacks, slack_step), _longest(duals, dual_step)
        return _Direction(Point(x_step, price_step, slack_step, dual_step), *lengths, column_sums(gradient * x_step))

    gap, wanted_gap = column_sums(slacks * duals), model.gap * (here.size + _LEAST_SIZE)
    step, primal, dual, _ = direction(0.0)
    foreseen = column_sums((slacks + primal * step.slacks) * (duals + dual * step.duals))
    miss = jnp.maximum(jnp.sqrt(column_sums(g * g)), h.max(0))
    centring = jnp.where(progress.is_second & (miss > _UNMET), 0.5, jnp.minimum((foreseen / gap) ** 2, 0.5))
    aim = jnp.maximum(centring * gap, 0.3 * wanted_gap) / len(h)
    # After a short predictor its second-order term is far too large, and the full corrector would jam the step.
    trust = jnp.where(progress.is_second, primal * dual, jnp.sqrt(primal * dual))
    step, primal, dual, decrement = direction(materialise(aim - trust * step.slacks * step.duals))
    moved = Point(
        x + primal * step.x, prices + dual * step.prices, slacks + primal * step.slacks, duals + dual * step.duals
    )

    converged = (miss < model.tolerance) & (gap < wanted_gap) & (jnp.abs(decrement) < wanted_gap)
    stalls = jnp.where(primal < _STALLED, progress.stalls + 1, 0)
    is_lost = ~jnp.isfinite(gap + miss) | (jnp.abs(prices).max(0) > _HIGHEST_PRICE)
    gives_up = ~converged & (is_lost | (stalls >= _MOST_STALLS) | (progress.iterations >= _MOST_ITERATIONS))
    again = gives_up & ~progress.is_second & (progress.iterations > 0)
    damping = _next_damping(progress.damping, ~system.is_convex & (primal < _SHORT), gap < wanted_gap)
    counts = (jnp.where(again, 0, count) for count in (progress.iterations + 1, stalls, damping))
    progress = Progress(progress.is_second | again, *counts)
    return Iteration(Point(x, prices, slacks, duals), converged, gives_up & ~again, moved, progress)


def _next_damping(damping: Array, is_misled: Array, is_settling: Array) -> Array:
    """It rises after a short step that was not toward a minimum.

    It also rises once the gap is closed. Else the point would drift along a flat valley, and never meet its equations.
    """
    raised = 10 * damping
    relaxed = jnp.where(is_misled, jnp.clip(raised, *_NOT_CONVEX), damping / 4)
    return jnp.where(is_settling, jnp.clip(raised, *_SETTLING), relaxed)
