"""What an optimal power flow teaches HiGHS of the network. Tables are [periods, units], unless they say otherwise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.schema.case import Case
from jaxdispatch.statement.balance import Cuts

_USED_MW = 1e-5  # a stand-in that gives less is idle
_MARGIN = 2e-4  # of the load: cuts come to a curved limit from outside
_KEPT_LOSSES = 0.9  # of those of a flow that has failed


class Lesson(NamedTuple):
    """The fields of `Dispatched`, for one schedule."""

    on: np.ndarray
    power: np.ndarray
    price: np.ndarray  # at each unit's bus
    support: np.ndarray
    worth: np.ndarray  # [periods]
    used: np.ndarray  # [periods, 4, sites]

    @property
    def has_failed(self) -> np.ndarray:
        """[periods]"""
        return self.used.sum((1, 2)) > _USED_MW

    def fails_again(self, earlier: Sequence["Lesson"]) -> np.ndarray:
        """[periods]: where the same states had failed before."""
        repeats = [lesson.has_failed & (lesson.on == self.on).all(1) for lesson in earlier]
        return self.has_failed & np.any(repeats, 0)

    def benders_cuts(self, rules: CommitmentRules, load: np.ndarray, with_margin: np.ndarray) -> Cuts:
        """Each is scaled so that a miss is in MW. A period in which nothing has a price teaches nothing.

        A margin saves rounds, and cuts off states that only just serve the load, so `with_margin` names its periods.
        """
        rating = np.maximum(rules.high, -rules.low) + 1
        size = np.maximum(np.abs(self.price), np.abs(self.support) / rating).max(1) + 1e-30
        of_power, of_states = (_without_noise(part / size[:, None]) for part in (self.price, self.support))
        least = self.worth / size + _MARGIN * np.abs(load) * with_margin
        cuts = Cuts(np.arange(len(size)), of_power, of_states, least, size + np.inf)
        return cuts.where(size > max(1e-4 * np.median(size), 1e-20))

    def loss_cuts(self, load: np.ndarray) -> Cuts:
        """Where a flow has failed, the penalties drown the losses in its prices."""
        supplied = self.power.sum(1) + (self.used[:, 0] - self.used[:, 1]).sum(1)
        least = load + _KEPT_LOSSES * (supplied - load) * self.has_failed
        return Cuts.on_outputs(np.ones(self.power.shape), np.minimum(least, supplied), np.inf)

    def local_cuts(self, case: Case) -> Cuts:
        """A bus that lacked reactive power gets it from its own units, if they can. It is a cure, not the only one.

        One cut for a whole period would let a unit in one region make up for a lack in another.
        """
        buses = np.array([unit.bus for unit in case.units])
        is_here = np.array(list(dict.fromkeys(buses)))[:, None] == buses
        reach = np.clip([case.column("q_max", np.inf), -case.column("q_min", -np.inf)], 0, 1e4)
        period, side, site = np.nonzero(self.used[:, 2:] > _USED_MW)
        offered = reach[side] * is_here[site]
        had = (offered * self.on[period]).sum(1)
        needed = np.minimum(had + np.maximum(self.used[period, 2 + side, site], 1), offered.sum(1))
        spare = np.minimum(offered, np.where(self.on[period], np.inf, (needed - had)[:, None]))
        return Cuts(period, 0 * offered, spare, needed, needed + np.inf).where(needed > had)

    def would_gain(self, rules: CommitmentRules, averages: np.ndarray) -> np.ndarray:
        """Where a unit might run at these prices, for its least time. `averages` are for a MWh at full load."""
        gains = ((self.price - averages) * rules.high + self.support > 0) & ~self.on
        reach = np.minimum(rules.min_up, len(gains))
        return np.transpose(
            [maximum_filter1d(own, 2 * periods + 1) for own, periods in zip(gains.T, reach, strict=True)]
        )


def _without_noise(factors: np.ndarray) -> np.ndarray:
    return np.where(np.abs(factors) < 1e-6, 0, factors)
