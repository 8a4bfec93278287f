"""A commitment with straight pieces for its curves and a price on what is unmet, as HiGHS gets it for a start.

Most of the units' states may already be fixed. A unit here may stand for several that are the same.
"""

from typing import NamedTuple

import numpy as np

from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.solvers.lagrangian.polylines import Polylines
from jaxdispatch.solvers.milp.balance import Balance
from jaxdispatch.statement.balance import add_power_balance, add_reserve, add_slacks
from jaxdispatch.statement.commitment import StateLimits
from jaxdispatch.statement.curves import Curves
from jaxdispatch.statement.fleet import add_fleet
from jaxdispatch.statement.programme import Programme, value_of
from jaxdispatch.statement.storage import add_direction


class Schedule(NamedTuple):
    """Tables are [periods, units]."""

    running: np.ndarray  # how many units are on
    starts: np.ndarray
    power: np.ndarray  # what they give together
    objectives: np.ndarray  # by the programme's straight pieces
    unmet: np.ndarray  # [periods]: MW of balance and reserve


class CommitmentProgramme:
    """The last of the `model`'s objectives is the MW unmet."""

    def __init__(
        self,
        rules: CommitmentRules,
        lines: Polylines,
        balance: Balance,
        limits: StateLimits,
        count: np.ndarray,
        most_unmet: float = np.inf,
    ) -> None:
        corners = np.clip(lines.power[:, None], rules.low, rules.high)
        curves = Curves(corners, lines.at(corners[:, :, None])[:, :, :, 0])
        self.model = Programme(len(curves.values) + 1)
        self.fleet = add_fleet(self.model, rules, curves, limits, count)
        self._unmet = add_slacks(self.model, len(balance.demand), most_unmet)
        add_power_balance(self.model, self.fleet, balance.demand, self._unmet, balance.cuts)
        add_reserve(self.model, [*self.fleet.reserve, (self._unmet[2], 1)], rules.reserve(balance.demand))
        if rules.stores and self.fleet.storage:
            add_direction(self.model, rules.stores, self.fleet.storage, balance.is_one_way)

    def schedule(self, x: np.ndarray) -> Schedule:
        running, starts = (value_of([(table, 1)], x).round().astype(int) for table in self.fleet.states[:2])
        (_, lowest), *pieces = self.fleet.outputs
        power = (running * np.asarray(lowest) + value_of(pieces, x)) * (running > 0)
        return Schedule(running, starts, power, self.model.objectives(x)[:-1], value_of([(self._unmet, 1)], x).sum(0))
