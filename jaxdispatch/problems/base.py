"""What an algorithm may ask of a problem."""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population

STATIC = {"static": True}  # marks a dataclass field as part of the pytree's structure
CACHED_GENES = 250_000  # wider steps spare calls, and fall out of a core's cache


class Problem(Protocol):
    """A pytree of arrays. Sizes are static; every figure is a leaf."""

    @property
    def n_objectives(self) -> int: ...

    @property
    def bounds(self) -> tuple[Numbers, Numbers]:
        """The lowest and highest value of each real gene."""

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        """Random members; `guided` asks for the problem's own first guesses among them, where it has any."""

    def evaluate(self, key: Array, genes: Genes) -> Population:
        """Repair and score a batch."""


class Searched(Problem, Protocol):
    """What the engine asks beyond that. A case has it from `FleetProblem`, and a function from `SearchedFunction`."""

    @property
    def cached_genes(self) -> int:
        """Those of a step's children that a CPU's cache holds."""

    def working_floats(self, members: int, children: int, on_cpu: bool) -> int:
        """A generous estimate of the memory that scoring needs, beyond copies of the genes."""

    def for_final_scoring(self) -> "Searched": ...

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        """What `evaluate` gives, and the arrays of solutions.npz with the members first."""

    def completed(self, final: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The arrays of one run's report, with what the host adds."""


def uniform_genes(key: Array, count: int, low: Numbers, high: Numbers) -> Array:
    return draws.uniform(key, (count, len(low)), jnp.result_type(low)) * (high - low) + low
