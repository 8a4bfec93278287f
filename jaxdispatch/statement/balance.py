"""The balance of each period without a network, and its reserve."""

from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.statement.fleet import FleetVariables
from jaxdispatch.statement.programme import ABSENT, Programme, Terms


class Cuts(NamedTuple):
    """Rows, each of one period: low <= of_power . outputs + of_states . running <= high. A miss counts as MW unmet."""

    period: np.ndarray  # [rows]
    of_power: np.ndarray  # [rows, units]
    of_states: np.ndarray
    low: np.ndarray  # [rows]
    high: np.ndarray

    @classmethod
    def on_outputs(cls, of_power: np.ndarray, low: np.ndarray, high: np.ndarray | float) -> "Cuts":
        """One for each period."""
        return cls(np.arange(len(low)), of_power, np.zeros(of_power.shape), low, high + np.zeros(len(low)))

    def where(self, kept: np.ndarray) -> "Cuts":
        return Cuts._make(column[kept] for column in self)

    def joined(self, *others: "Cuts") -> "Cuts":
        return Cuts._make(map(np.concatenate, zip(self, *others, strict=True)))


def add_slacks(programme: Programme, periods: int, most: float) -> np.ndarray:
    """[3, periods]: the MW by which the demand is missed, is exceeded, and by which the reserve is missed.

    Their sum is the programme's last objective.
    """
    if not most:
        return np.full((3, periods), ABSENT)
    return programme.variables(np.ones((3, periods), bool), 0, most, (0,) * (programme.n_objectives - 1) + (1,))


def add_power_balance(
    programme: Programme, fleet: FleetVariables, demand: np.ndarray, slacks: np.ndarray, cuts: Cuts | None = None
) -> None:
    """The outputs add up to the demand. Where there are losses or a network, linear `cuts` stand in for that."""
    short, over = slacks[:2]
    if cuts is None:
        terms: Terms = [*fleet.outputs, (short, 1), (over, -1)]
        programme.rows(terms, demand, demand, summed=True, names=("demand_mw", "demand_mw"))
        return
    at = cuts.period
    terms = [(table[at], cuts.of_power * np.broadcast_to(factors, table.shape)[at]) for table, factors in fleet.outputs]
    terms += [(fleet.states.on[at], cuts.of_states), (short[at], cuts.low > -np.inf)]
    programme.rows([*terms, (over[at], -1 * (cuts.high < np.inf))], cuts.low, cuts.high, summed=True)


def add_reserve(programme: Programme, reserve: Terms, needed: Numbers) -> None:
    """The units' reserves add up to what each period needs."""
    programme.rows(reserve, needed, np.inf, np.asarray(needed > 0), summed=True, names=("the reserve", ""))
