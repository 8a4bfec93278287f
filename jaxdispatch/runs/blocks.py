"""Scores any number of rows with one compiled program, a block of one size at a time, in float64."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxdispatch.operators.population import Genes, Population
from jaxdispatch.platforms import Target, Tuning, default_devices
from jaxdispatch.problems.base import Searched
from jaxdispatch.runs.programs import compiled_for, in_precision

Rows = dict[str, np.ndarray]
_KEY = np.zeros(2, np.uint32)


def _genes_of(problem: Searched, x: Array) -> Genes:
    """Any bits follow the real genes, and are set above a half."""
    reals = problem.bounds[0].size
    return Genes(x[:, :reals], x[:, reals:] > 0.5 if x.shape[1] > reals else None)


def _scores(members: Population) -> dict[str, Array]:
    return {"objectives": members.objectives, "violation": members.violations.sum(-1)}


def searched(problem: Searched, x: Array) -> dict[str, Array]:
    """As a search sees them."""
    members = problem.evaluate(jax.numpy.asarray(_KEY), _genes_of(problem, x))
    return _scores(members) | {"real": members.genes.real}


def reported(problem: Searched, x: Array) -> dict[str, Array]:
    """As a result holds them, before the host completes it."""
    members, arrays = problem.for_final_scoring().report(jax.numpy.asarray(_KEY), _genes_of(problem, x))
    return _scores(members) | arrays


class Blocks:
    def __init__(self, function: Callable, problem: Searched, shape: tuple[int, int], tuning: Tuning) -> None:
        """`shape` is that of a block."""
        leaves, structure = jax.tree.flatten(in_precision(problem, "float64"))
        self.device = default_devices()[0]
        target = Target(self.device.platform, tuning)
        self._rows = shape[0]
        with jax.enable_x64(True):
            self._leaves = jax.device_put(leaves, self.device)
            with target.tracing():
                program = jax.jit(lambda leaves, x: function(jax.tree.unflatten(structure, leaves), x))
                lowered = program.lower(self._leaves, np.zeros(shape))
            self._program = compiled_for(target, lowered)

    def __call__(self, x: np.ndarray) -> Rows:
        """For one row or more. The last is repeated to fill its block."""
        filled = x if len(x) % self._rows == 0 else np.pad(x, ((0, -len(x) % self._rows), (0, 0)), "edge")
        with jax.enable_x64(True):
            parts = [self._program(self._leaves, block) for block in filled.reshape(-1, self._rows, x.shape[1])]
        return {name: np.concatenate([np.asarray(part[name]) for part in parts])[: len(x)] for name in parts[0]}
