"""Forecasts that cost nothing and have no ramps are dispatched as one unit, and curtailed in proportion.

They are half of the units of some real fleets, and so half of a repair's work.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import take_rows
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.schema.case import Case, Unit


class ForecastPool(NamedTuple):
    kept: Numbers  # the units of the smaller fleet. The last is a forecast that stands for all
    places: Numbers  # [units]: of each in the smaller fleet

    @property
    def is_pooled(self) -> Numbers:
        return self.places == len(self.kept) - 1

    def rules_for(self, rules: CommitmentRules) -> CommitmentRules:
        """Those of the smaller fleet."""
        small, (low, high) = rules.of_units(self.kept), self._limits(rules)
        wide = high.max() - low.min() + 1
        figures = {"low": low, "high": high, "first_low": low[0], "first_high": high[0], "base": low.min()}
        figures |= {"ramp_up": wide, "ramp_down": wide}
        changed: dict[str, Any] = {
            name: jnp.asarray(getattr(small, name)).at[..., -1].set(value) for name, value in figures.items()
        }
        stores = rules.stores and rules.stores._replace(units=take_rows(self.places, rules.stores.units))
        return small._replace(**changed, stores=stores)

    def shared_out(self, rules: CommitmentRules, period: Array, power: Array) -> Array:
        """All units' outputs [units, batch] in a period, from those of the smaller fleet."""
        low, high = (take_rows(end, period)[:, None] for end in (rules.low, rules.high))
        least, most = (end[period] for end in self._limits(rules))
        share = (power[-1] - least) / jnp.where(most > least, most - least, 1)
        return jnp.where(self.is_pooled[:, None], low + share * (high - low), take_rows(power, self.places))

    def _limits(self, rules: CommitmentRules) -> tuple[Array, Array]:
        return jnp.where(self.is_pooled, rules.low, 0).sum(1), jnp.where(self.is_pooled, rules.high, 0).sum(1)


def _is_free_forecast(unit: Unit) -> bool:
    terms = [value for curve in (unit.cost, unit.emission) if curve is not None for _, value in curve]
    has_rules = unit.initial_hours is not None or (unit.ramp_up, unit.ramp_down) != (None, None)
    return unit.kind == "thermal" and not has_rules and not any(terms)


def forecast_pool(case: Case) -> ForecastPool | None:
    """None where there is nothing to gain, or where losses tell the forecasts apart."""
    is_pooled = np.array(list(map(_is_free_forecast, case.units)))
    if case.loss or is_pooled.sum() < 2:
        return None
    kept = np.r_[np.flatnonzero(~is_pooled), is_pooled.argmax()]
    places = np.where(is_pooled, len(kept) - 1, np.cumsum(~is_pooled) - 1)
    return ForecastPool(kept.astype(np.int32), places.astype(np.int32))
