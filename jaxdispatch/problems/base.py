"""What an algorithm may ask of a problem."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, Population

STATIC = {"static": True}  # marks a dataclass field as part of the pytree's structure


class Problem(Protocol):
    """A pytree of arrays. Sizes are static; every figure is a leaf."""

    @property
    def n_objectives(self) -> int: ...

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and highest value of each real gene."""

    def sample(self, key: Array, count: int, guided: bool = False) -> Genes:
        """Random members; `guided` asks for the problem's own first guesses among them, where it has any."""

    def evaluate(self, key: Array, genes: Genes) -> Population:
        """Repair and score a batch."""


class Searched(Problem, Protocol):
    """What the engine asks beyond that. A kind has it from `FleetProblem`, and a function from `SearchedFunction`."""

    def for_final_scoring(self) -> "Searched": ...

    def report(self, key: Array, genes: Genes) -> tuple[Population, dict[str, Array]]:
        """What `evaluate` gives, and the arrays of solutions.npz with the members first."""


class Pull(NamedTuple):
    """Moving an output by d MW adds d * (slope + stiffness * d / 2) to a worker's weighted sum."""

    slope: Array  # [workers, periods, units]
    stiffness: Array  # [workers, units]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Episodes:
    """What a batch of workers is to do by local moves. A worker's draws do not depend on who else is in the batch."""

    key: Array  # the same for all
    worker: Array  # [workers]: their numbers
    weights: Array  # [workers, objectives], in the objectives' own units
    heat: Array  # [workers, 2]: the noise before the first move and after the last; 1 is a usual barrier
    moves: int = field(metadata=STATIC)
    pull: Pull | None = None

    def keys_at(self, move: Array) -> Array:
        """Each worker's key for a move, or for each of an array of moves: [..., workers, 2]."""
        return draws.fold(draws.fold(self.key, self.worker), move[..., None])

    def heat_at(self, move: Array) -> Array:
        """[..., workers]; never below zero."""
        first, last = self.heat.T
        return jnp.maximum(first + (last - first) * (move[..., None] / self.moves).astype(first.dtype), 0)


def uniform_genes(key: Array, count: int, low: Array, high: Array) -> Array:
    return low + (high - low) * draws.uniform(key, (count, len(low)), jnp.result_type(low))
