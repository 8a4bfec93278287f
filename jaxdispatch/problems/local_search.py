"""What a solver that knows a problem's structure offers the default algorithm: first guesses and local moves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes
from jaxdispatch.platforms import Tuning
from jaxdispatch.problems.base import STATIC
from jaxdispatch.problems.defaults import SearchDefaults
from jaxdispatch.schema.case import Case

Solved = TypeVar("Solved")
Rows = dict[str, np.ndarray]  # each has the rows first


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


class Demands(NamedTuple, Generic[Solved]):
    """Those of one chunk of runs, which may differ in other figures too. They are known by their numbers."""

    mw: np.ndarray  # [demands, ...]: a problem's `demand_mw`, already scaled
    # Calls `function(problem, rows)` for rows that belong to these numbers, each with its own figures, in float64.
    on_devices: Callable[[Callable, np.ndarray, Rows], Rows]
    on_host: Callable[[int], tuple[Case, Solved]]
    origin: Case | None = None  # in a sweep, the case that it varies
    is_searched: bool = False  # whether steps follow the starts


class Starts(NamedTuple, Generic[Solved]):
    """First guesses that are found before a search is begun, for each of some `Demands`."""

    genes: np.ndarray  # [demands, guesses, genes]
    problem: Solved  # with what the solver has learnt. Its shapes stay
    prices: np.ndarray | None = None  # [demands, periods, buses], at the cheapest guess
    fallbacks: int = 0  # how often Ipopt had to step in
    reports: Callable[[], list[Rows]] = list  # where they suffice: each demand's, as a search reports its members
    timeouts: int | None = None  # the solves of HiGHS that were stopped for time


class LocalSearch(ABC, Generic[Solved]):
    """A registered dataclass, which its problem carries. `weights` are [members, objectives], in their own units."""

    tuning: ClassVar[Tuning] = Tuning.LIGHT  # the most that the moves repay
    scoring_tuning: ClassVar[Tuning] = Tuning.LIGHT  # the same for scoring and archiving what they reach
    has_starts = False  # for the problem's `starts`, from which `guesses` are then made

    @abstractmethod
    def defaults(self, problem: Solved) -> SearchDefaults:
        """For an algorithm in a user's own loop, which has no starts."""

    @abstractmethod
    def evaluations(self, problem: Solved) -> tuple[int, int]:
        """Those that one guess, and one move, are counted as."""

    @abstractmethod
    def guesses(self, problem: Solved, count: int) -> Genes:
        """Good starting points, spread along the front."""

    @abstractmethod
    def move(self, problem: Solved, episodes: Episodes, genes: Genes) -> Genes:
        """Make the episodes' moves, each worker from its own genes."""

    @abstractmethod
    def guided_move(self, problem: Solved, episodes: Episodes, genes: Genes, prices: Array) -> tuple[Genes, Array]:
        """`move` under a user's extra terms, and the new prices of the user's constraints."""

    def combine(self, problem: Solved, parents: list[Genes], weights: Array) -> Genes:
        """The best that can be pieced together from the parents; the first, where there is no way to."""
        return parents[0]

    def starts(self, problem: Solved, count: int, demands: Demands[Solved]) -> Starts[Solved]:
        raise NotImplementedError

    def starts_suffice(self, problem: Solved) -> bool:
        """Whether a run without steps may report its starts as they are, with no population."""
        return False
