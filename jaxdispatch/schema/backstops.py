"""Backstops: units that stand for shed load or for dumped power, and are meant to run only if nothing else can."""

import numpy as np

from jaxdispatch.schema.case import Case, Unit
from jaxdispatch.schema.figures import column_by_period
from jaxdispatch.schema.points import slopes_of
from jaxdispatch.schema.reach import Peak, peak_of

_PENALTY_PRICE, _GAP = 1000, 10  # $/MWh at the least; and times the price of the dearest ordinary unit
_EASILY = 0.75  # of the ramps of all ordinary units together


def backstops_of(case: Case) -> np.ndarray | None:
    """A mask over the units; None if there is no backstop.

    One may idle, can balance the whole demand, and either sells at a penalty or takes power without paying for it.
    """
    low, high = case.column("p_min"), case.column("p_max")
    if low.min() >= 0 and case.column("cost.b").max() < _PENALTY_PRICE and not any(map(_is_dear, case.units)):
        return None
    is_free = [u.kind == "thermal" and not (u.prohibited_zones or u.p_initial) for u in case.units]
    could_be = is_free & (high - low >= peak_of(case).drawn_mw) & (low <= 0) & (high >= 0)
    lowest, highest = _price_ranges(case, low, high)
    sheds = could_be & (low == 0) & (lowest >= _PENALTY_PRICE)
    dearest = highest[~sheds].max(initial=0)
    sheds &= (dearest > 0) & (lowest >= _GAP * dearest)  # beside free units alone, it may be in another currency
    dumps = could_be & (high == 0) & (highest <= lowest[high > 0].min(initial=0))
    found = sheds | dumps
    return found if found.any() and not found.all() else None


def can_wait(case: Case, backstops: np.ndarray, peak: Peak) -> bool:
    """Whether the other units easily follow the demand, so that no backstop has to act ahead of a ramp."""
    span = case.column("p_max") - case.column("p_min")
    steps = np.min([span, case.column("ramp_up", np.inf), case.column("ramp_down", np.inf)], 0)
    return bool((steps == span).all() or peak.step_mw <= _EASILY * steps[~backstops].sum())


def _is_dear(unit: Unit) -> bool:
    return bool(unit.cost.points and slopes_of(unit.cost.points).min() >= _PENALTY_PRICE)


def _price_ranges(case: Case, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's lowest and highest marginal cost, without valve points."""
    b, c, direct = (column_by_period(case.units, f"cost.{name}", case.periods) for name in ("b", "c", "direct"))
    slopes = np.concatenate([b + direct + (2 * c + 3 * case.column("cost.cubic") * end) * end for end in (low, high)])
    lowest, highest = slopes.min(0) - case.column("cost.penalty"), slopes.max(0) + case.column("cost.reserve")
    for i, unit in enumerate(case.units):
        if unit.cost.points:
            lowest[i], highest[i] = np.percentile(slopes_of(unit.cost.points), [0, 100])
    return lowest, highest
