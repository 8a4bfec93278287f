"""What an algorithm may ask of a problem."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import Tree, map_blocks
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population
from jaxdispatch.platforms import by_platform

STATIC = {"static": True}  # marks a dataclass field as part of the pytree's structure
CACHED_GENES = 250_000  # wider steps spare calls, and fall out of a core's cache
_LEAST_ROWS = 64
_MOST_ROWS = 512
_ALWAYS_WHOLE = 400  # the largest population of the papers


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

    def for_final_scoring(self) -> "Searched": ...

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        """What `evaluate` gives, and the arrays of solutions.npz with the members first."""

    def completed(self, final: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The arrays of one run's report, with what the host adds."""


def uniform_genes(key: Array, count: int, low: Numbers, high: Numbers) -> Array:
    return draws.uniform(key, (count, len(low)), jnp.result_type(low)) * (high - low) + low


def in_cached_blocks(work: Callable[[Array, Tree], Any], key: Array, rows: Tree, genes: int) -> Any:
    """`work(key, rows)`, which gives a result for each row. A CPU takes many rows in blocks that fit its cache.

    Each block then has a key of its own.
    """
    count = len(jax.tree.leaves(rows)[0])
    most = min(max(CACHED_GENES // genes, _LEAST_ROWS), _MOST_ROWS)
    if count <= max(2 * most, _ALWAYS_WHOLE):
        return work(key, rows)

    def of_block(block: tuple[Array, Tree]) -> Any:
        places, own = block
        return work(draws.fold(key, places[0]), own)

    return by_platform(
        cpu=lambda: map_blocks(of_block, (jnp.arange(count, dtype=jnp.int32), rows), most),
        gpu=lambda: work(key, rows),
    )
