"""One row of a result."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.formats.files import user_path
from jaxdispatch.formats.schedules import companion_file
from jaxdispatch.models.stores import levels_mwh
from jaxdispatch.results.prices import Prices, prices_of
from jaxdispatch.results.tables import html_table, number, pandas, write_csv
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import COMPANIONS, Companion, companions_of

_SHOWN_PERIODS, _SHOWN_UNITS = 48, 20


@dataclass(frozen=True)
class Solution:
    """One schedule. Arrays are [period, unit]; `network` holds a network's voltages, reactive power and losses.

    A solution of a `FunctionProblem` has `x` and no case, and its `cost` is its first objective.
    """

    case: Case | None
    run: int
    cost: float
    emission: float | None
    power_mw: Any = field(repr=False)
    on: np.ndarray | None = field(default=None, repr=False)
    network: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    objectives: dict[str, float] = field(default_factory=dict, repr=False)  # all of them, by name
    excess: dict[str, float] = field(default_factory=dict, repr=False)  # the highest value of each extra constraint
    x: Any = field(default=None, repr=False)
    demand_scale: float = field(default=1.0, repr=False)
    goal: dict[str, float] | None = field(default=None, repr=False)  # the cap and the price that it was picked for

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Under their names in solutions.npz."""
        named = {"power_mw": self.power_mw, "on": self.on, "x": self.x}
        return {name: array for name, array in named.items() if array is not None} | self.network

    @property
    def level_mwh(self) -> dict[str, np.ndarray]:
        """Each store's level at the end of each period, by its name."""
        return levels_mwh(self.case, self.power_mw) if self.case else {}

    def prices(self) -> Prices:
        """The price in $/MWh, and the emission, of one more MWh in each period, and on a network at each bus.

        Which units run, and each unit's valley or zone, are held fixed. The price includes that of carbon at which this
        schedule is optimal: 0 for the cheapest, and for one from `pick` the given price and that of the cap.
        """
        from jaxdispatch.solvers.marginal_prices import marginal_prices

        if self.case is None:
            raise InputError("only a case has prices, and this is a solution of a FunctionProblem")
        if self.excess:
            raise InputError("there are no prices with extra constraints, which they would ignore")
        goal, room = self.goal or {}, None
        if self.emission is not None and (self.goal is None or "emission_cap" in goal):
            room = goal.get("emission_cap", self.emission) - self.emission
        found = marginal_prices(self.case, self.arrays, self.demand_scale, goal.get("carbon_price", 0.0), room)
        return prices_of(self.case, *found)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a schedule file, and beside it what outputs alone cannot say. `check` reads them."""
        file = user_path(path)
        write_csv(file, *self._table(self.x if self.case is None else self.power_mw))
        if self.case is None:
            return
        for companion in COMPANIONS:
            companion_file(file, companion.name).unlink(missing_ok=True)
        for companion in companions_of(self.case):
            if (values := companion.of(self.arrays)) is None or not companion.needs_file(self.case, self.arrays):
                continue
            table = _labelled(self.case, companion, values) if companion.rows else self._table(values)
            write_csv(companion_file(file, companion.name), *table)

    def to_pandas(self) -> Any:
        """The outputs in MW, with a row for each period and a column for each unit; or x, with a row for each gene."""
        header, rows = self._table(self.x if self.case is None else self.power_mw)
        labels = pandas().Index([row[0] for row in rows], name=header[0])
        return pandas().DataFrame([row[1:] for row in rows], labels, header[1:])

    def _table(self, values: np.ndarray) -> tuple[list[str], list[list]]:
        if self.case is None:
            return ["gene", "x"], [list(pair) for pair in enumerate(values.tolist())]
        return ["period", *self.case.unit_names], [[t, *row] for t, row in enumerate(values.tolist(), 1)]

    def _repr_html_(self) -> str:
        header, rows = self._table(self.x if self.case is None else self.power_mw)
        scores = ", ".join(f"{name} {number(value)}" for name, value in self.objectives.items())
        shown = [[row[0], *(f"{value:.5g}" for value in row[1 : _SHOWN_UNITS + 1])] for row in rows[:_SHOWN_PERIODS]]
        more = ". to_pandas() has the whole table" * (len(rows) > _SHOWN_PERIODS or len(header) > _SHOWN_UNITS + 1)
        return html_table(header[: _SHOWN_UNITS + 1], shown, f"Run {self.run}: {scores}{more}")


def _labelled(case: Case, companion: Companion, values: np.ndarray) -> tuple[list[str], list[list]]:
    """A row for each period and label. With one period, there is no column for it."""
    assert companion.rows
    labels, first = companion.rows(case), 0 if case.periods > 1 else 1
    rows = [[t + 1, labels[i], *values[t, i].tolist()] for t, i in np.ndindex(values.shape[:2])]
    return ["period", *companion.columns][first:], [row[first:] for row in rows]
