"""Works through a batch of problems with a fixed number of lanes. A lane that is done takes the next problem.

So a problem that needs many iterations holds up no other.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.platforms import by_platform, materialise
from jaxdispatch.solvers.interior_point.method import Point, Progress, iterate
from jaxdispatch.solvers.interior_point.model import Model

_GPU_FLOATS = 2**30  # of all lanes together


class Outcome(NamedTuple):
    """With the problems last. Where one has not converged, the point is that at which it was given up."""

    point: Point
    converged: Array
    iterations: Array


class _Queue(NamedTuple):
    problem: Array  # [lanes]: the one in hand, or a number beyond the last
    taken: Array
    spent: Array  # [lanes]: iterations on it
    point: Point
    progress: Progress
    outcomes: Outcome  # with the problems first


def _problems_of(model: Model) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(model))


def blank_outcome(model: Model) -> Outcome:
    count = _problems_of(model)

    def constraints(model: Model) -> tuple[Array, Array]:
        here = model.at(jnp.broadcast_to(model.start, (len(model.start), count)))
        return here.equalities, here.inequalities

    equalities, inequalities = map(len, jax.eval_shape(constraints, model))
    point = Point(*(jnp.zeros((size, count)) for size in (len(model.start), equalities, inequalities, inequalities)))
    return Outcome(point, jnp.zeros(count, bool), jnp.zeros(count, jnp.int32))


def _worked_through(model: Model, lanes: int) -> Outcome:
    count = _problems_of(model)
    lanes = min(lanes, count)

    def in_lanes(problem: Array, leaf: Array) -> Array:
        return leaf if leaf.shape[-1] == 1 or lanes == count else materialise(leaf.at[..., problem].get(mode="clip"))

    def advance(queue: _Queue) -> _Queue:
        now = iterate(jax.tree.map(partial(in_lanes, queue.problem), model), queue.point, queue.progress)
        done = (now.converged | now.failed) & (queue.problem < count)
        rows, outcome = jnp.where(done, queue.problem, count), Outcome(now.judged, now.converged, queue.spent + 1)
        outcomes = jax.tree.map(lambda kept, new: kept.at[rows].set(new.T, mode="drop"), queue.outcomes, outcome)
        turn = done.cumsum(dtype=jnp.int32)
        problem = jnp.where(done, queue.taken + turn - 1, queue.problem)
        is_fresh = done | (problem >= count)
        spent, progress = jax.tree.map(
            lambda x: jnp.where(is_fresh, jnp.zeros_like(x), x), (queue.spent + 1, now.progress)
        )
        return _Queue(problem, queue.taken + turn[-1], spent, now.moved, progress, outcomes)

    blank, zeros = blank_outcome(model), jnp.zeros(lanes, jnp.int32)
    start = _Queue(
        problem=jnp.arange(lanes, dtype=jnp.int32),
        taken=jnp.int32(lanes),
        spent=zeros,
        point=Point(*(part[:, :lanes] for part in blank.point)),
        progress=Progress(jnp.zeros(lanes, bool), zeros, zeros, jnp.zeros(lanes)),
        outcomes=jax.tree.map(jnp.transpose, blank),
    )
    return jax.tree.map(jnp.transpose, lax.while_loop(lambda q: (q.problem < count).any(), advance, start).outcomes)


@jax.custom_batching.custom_vmap
def solved(model: Model) -> Outcome:
    """In float64. Under `vmap`, all the problems join one queue."""
    gpu_lanes = max(_GPU_FLOATS // model.lane_floats, 1)
    return by_platform(
        model, cpu=partial(_worked_through, lanes=model.cpu_lanes), gpu=partial(_worked_through, lanes=gpu_lanes)
    )


@solved.def_vmap
def _as_one_queue(batch: int, varies: list[Model], model: Model) -> tuple[Outcome, Outcome]:
    count = _problems_of(model)

    def joined(leaf: Array, is_mapped: bool) -> Array:
        if not is_mapped and leaf.shape[-1] == 1:
            return leaf
        leaf = jnp.moveaxis(leaf, 0, -2) if is_mapped else leaf[..., None, :]
        return jnp.broadcast_to(leaf, (*leaf.shape[:-2], batch, count)).reshape(*leaf.shape[:-2], batch * count)

    with jax.enable_x64(True):  # a rule may run long after its caller, who enabled it
        outcome = solved(jax.tree.map(joined, model, varies[0]))
    outcome = jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], batch, count), -2, 0), outcome)
    return outcome, jax.tree.map(lambda _: True, outcome)
