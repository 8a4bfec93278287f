"""What the named algorithms know of a problem when they choose their defaults. No JAX here."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Settings = Mapping[str, Any]  # by the names of `algorithms/settings.py`


class MemeticDefaults(NamedTuple):
    effort: int  # evaluations for a worker's step
    guesses: Callable[[int, int], int] = lambda budget, population: 1
    population: int = 32
    cycle: int = 32
    searches: bool = True  # beyond the guesses
    heat: float = 3.0
    cycles: int = 1  # in a default budget


class SearchDefaults(NamedTuple):
    genes: int
    objectives: int
    units: int = 0  # none in a user's own problem
    paper: str = "ko"  # whose settings NSGA-II takes: "ko", "akbarabadi" or "trivedi"
    has_bits: bool = False
    has_repairs: bool = False  # to choose from
    has_lists: bool = False  # priority lists to choose from
    memetic: MemeticDefaults | None = None  # for a problem with a local search
    most_evaluations: int | None = None  # of a default budget, where an evaluation takes long
    encoding: str | None = None  # the default, where there is a choice of what the genes are
    priced_genes: int = 0  # about how many the "priced" one has
