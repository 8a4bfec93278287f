"""What a problem tells the named algorithms, so that they can choose their defaults. No JAX here."""

from collections.abc import Callable
from typing import NamedTuple

LARGE_FLEET = 150  # units


class Request(NamedTuple):
    """What a search asks of a case."""

    objectives: int  # a user's own among them
    has_extras: bool = False  # objectives or constraints of a user's own
    as_released: bool = False  # it goes on with work that version 0.1 began, under that version's defaults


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
