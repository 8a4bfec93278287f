"""What a problem tells the named algorithms, so that they can choose their defaults. No JAX here."""

from collections.abc import Callable
from typing import NamedTuple

LARGE_FLEET = 150  # units
LATEST_RELEASE = 3  # counted whenever the defaults of a search have changed


class Request(NamedTuple):
    """What a search asks of a case."""

    objectives: int  # a user's own among them
    has_extras: bool = False  # objectives or constraints of a user's own
    release: int = LATEST_RELEASE  # work goes on under the defaults of the release that began it

    @property
    def as_released(self) -> bool:
        """Whether that is the first."""
        return self.release == 1


class Moves(NamedTuple):
    """The default solver's effort, for a problem with local moves."""

    effort: int  # evaluations for a worker's step
    guesses: Callable[[int, int], int] = lambda budget, population: 1
    population: int = 32
    cycle: int = 32
    searches: bool = True  # beyond the guesses
    heat: float = 3.0


class Habits(NamedTuple):
    genes: int
    objectives: int
    units: int = 0  # none in a user's own problem
    paper: str = "ko"  # whose settings NSGA-II takes: "ko", "akbarabadi" or "trivedi"
    has_bits: bool = False
    has_repairs: bool = False  # to choose from
    moves: Moves | None = None
    has_lists: bool = False  # priority lists to choose from
