"""What a linear programme knows of the balance where that is not linear: losses, a network, and a store's turns.

It begins with little. Each schedule that the programme returns is then tested, and teaches it what that one missed.
"""

from typing import NamedTuple

import numpy as np

from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.schema.figures import LossTerms, plane_above
from jaxdispatch.statement.balance import Cuts

_OVERFLOW_MWH = 1e-7


class Balance(NamedTuple):
    demand: np.ndarray  # [periods]
    cuts: Cuts | None = None  # in place of outputs that add up to the demand
    is_one_way: bool = False  # whether a store is barred from giving and taking at once, by a whole variable

    @classmethod
    def first(cls, rules: CommitmentRules, demand: np.ndarray) -> "Balance":
        """Losses are linearised where all units give one share of their limits."""
        if rules.loss is None:
            return cls(demand)
        shares = (demand / (rules.high.sum(1) + 1e-9))[:, None]
        return cls(demand, _tangents(rules, demand, shares * rules.high))

    @classmethod
    def relaxed(cls, rules: CommitmentRules, demand: np.ndarray, near: list[np.ndarray]) -> "Balance":
        """Which every feasible schedule meets. It is closest at the outputs in `near`."""
        if rules.loss is None:
            return cls(demand, is_one_way=True)
        loss, box = LossTerms(*map(np.asarray, rules.loss)), (np.minimum(rules.low, 0), np.maximum(rules.high, 0))
        slope, offset = loss.plane_below(*box)
        planes = (loss.plane_above(power, *box) for power in near)
        above = (Cuts.on_outputs(slope, demand - offset, np.inf) for slope, offset in planes)
        return cls(demand, Cuts.on_outputs(-slope, offset - demand, np.inf).joined(*above), is_one_way=True)

    def learning_from(self, rules: CommitmentRules, power: np.ndarray, tolerance_mw: float) -> "Balance | None":
        """None if these outputs meet the true balance and levels."""
        balance = self
        if rules.stores and not self.is_one_way and needs_turns(rules, power):
            balance = balance._replace(is_one_way=True)
        if rules.loss is not None and self.cuts is not None:
            surplus = power.sum(1) - LossTerms(*map(np.asarray, rules.loss)).total(power) - self.demand
            if np.abs(surplus).max() > tolerance_mw:
                balance = balance._replace(cuts=self._with_tangents(rules, power, surplus > tolerance_mw))
        return None if balance is self else balance

    def _with_tangents(self, rules: CommitmentRules, power: np.ndarray, has_surplus: np.ndarray) -> Cuts:
        """Tangents add up to the convex curve. Where it pays to waste power, the latest alone is met exactly."""
        assert self.cuts is not None
        is_exact = has_surplus | np.isin(np.arange(len(power)), self.cuts.period[self.cuts.high < np.inf])
        latest = _tangents(rules, self.demand, power)
        latest = latest._replace(high=np.where(is_exact, latest.low, np.inf))
        return self.cuts.where(~is_exact[self.cuts.period]).joined(latest)


def _tangents(rules: CommitmentRules, demand: np.ndarray, power: np.ndarray) -> Cuts:
    assert rules.loss is not None
    slope, offset = plane_above(LossTerms(*map(np.asarray, rules.loss)), 0.0, power, 0.0, 0.0)
    return Cuts.on_outputs(slope, demand - offset, np.inf)


def needs_turns(rules: CommitmentRules, power: np.ndarray) -> bool:
    """Whether a level leaves its limits, unless its store loses energy by giving and taking at once."""
    assert rules.stores is not None
    levels = rules.stores.levels(np, power[:, rules.stores.units])
    beyond = np.maximum(levels - rules.stores.capacity, rules.stores.least_levels(np, len(power)) - levels)
    return bool(beyond.max() > _OVERFLOW_MWH)
