"""A user's algorithm, written against public names alone, with a state that is as awkward as may be."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

PULL = 0.5


@jax.tree_util.register_dataclass
@dataclass
class State:
    best: Any
    notes: Any


@dataclass(frozen=True)
class Swarm:
    size: int = 16

    def evaluations(self, problem):
        return self.size, self.size

    def init(self, key, problem, params):
        best = problem.evaluate(key, problem.sample(key, self.size))
        notes = {"a.b": 0, "a": {"b": (None, True)}, "key": key, "mean": 0, "small": jnp.ones(2, jnp.bfloat16)}
        return State(best, notes)

    def step(self, key, problem, params, state):
        (low, high), best, (notes_key, noise_key) = problem.bounds, state.best, jax.random.split(state.notes["key"])
        real, rivals = best.genes.real, jax.random.permutation(key, best.genes.real)
        noise = params["noise"] * (high - low) * jax.random.normal(noise_key, real.shape, real.dtype)
        moved = problem.evaluate(key, best.genes._replace(real=real + PULL * (rivals - real) * (noise > 0) + noise))
        missed, before = moved.violations.sum(1), best.violations.sum(1)
        better = (missed < before) | ((missed == before) & (moved.objectives <= best.objectives).all(1))
        best = jax.tree.map(lambda new, old: jnp.where(better[:, None], new, old), moved, best)
        return State(best, state.notes | {"a.b": state.notes["a.b"] + 1, "key": notes_key, "mean": real.mean()})

    def result(self, state):
        return state.best


def spread(schedule):
    return schedule.power_mw.std()


def first_unit_cap(schedule):
    return schedule["power_mw"][:, 0] - 400
