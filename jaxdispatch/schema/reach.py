"""Limits that no schedule can reach, such as the 1e6 MW of a unit that stands for shed load, cut down for a search.

Steps, shares, grids and scales all follow the limits. A cut one still lies beyond every schedule worth having, so
that it changes no optimum and no price.
"""

from typing import NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case, Unit
from jaxdispatch.schema.demand import demand_of
from jaxdispatch.schema.figures import column_by_period, loss_terms
from jaxdispatch.schema.network import network_in_service
from jaxdispatch.schema.output_limits import allowed_ranges
from jaxdispatch.schema.points import slopes_of, within
from jaxdispatch.schema.tables import Branch, Bus

_FAR = 3  # times its reach: a nearer limit does no harm, and stays
_ROOM, _ROOM_FOR_LOSSES = 1.25, 2  # times its reach, where a limit is cut to


class Peak(NamedTuple):
    """The most, in any period, that the loads draw, that negative loads feed in, and that their total changes by."""

    drawn_mw: float
    fed_mw: float
    step_mw: float

    @classmethod
    def of(cls, demand: np.ndarray, case: Case) -> "Peak":
        """For a problem's `demand_mw`. A network loses power on reactive loads too."""
        loads = demand.reshape(case.periods, 2 if case.network else 1, -1)
        drawn, fed = np.linalg.norm(loads, axis=1).sum(1), -loads[:, 0].clip(max=0).sum(1)
        return cls(float(drawn.max()), float(fed.max()), float(np.abs(np.diff(loads[:, 0].sum(1))).max(initial=0)))

    def times(self, scale: float) -> "Peak":
        return Peak(*(scale * mw for mw in self))


def peak_of(case: Case) -> Peak:
    return Peak.of(demand_of(case), case)


def within_reach(case: Case, peak: Peak | None = None, has_extras: bool = False) -> Case:
    """For demands up to `peak`, or its own. `has_extras` is for terms of a user's own, which may repay any trade."""
    low, high = case.column("p_min"), case.column("p_max")
    floor, ceiling = _cut_limits(case, low, high, peak or peak_of(case), has_extras)
    units = list(case.units)
    for i in np.flatnonzero((floor > low) | (ceiling < high)):
        units[i] = with_limits(units[i], float(floor[i]), float(ceiling[i]))
    units = [_with_levels(case, unit) if unit.kind == "storage" else unit for unit in units]
    is_same = all(new is old for new, old in zip(units, case.units, strict=True))
    return case if is_same else case.model_copy(update={"units": tuple(units)})


def _cut_limits(
    case: Case, low: np.ndarray, high: np.ndarray, peak: Peak, has_extras: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A unit gives no more than the loads and the other units take, and takes no more than those give."""
    stated, drawn = np.array([high.clip(0), (-low).clip(0)]), _most_drawn(case, peak)  # given, and taken
    if not stated[1].any() and stated[0].max() <= _FAR * drawn:
        return low, high
    takers = np.flatnonzero(stated[1])
    trades = np.arange(len(low))[:, None] != takers  # [givers, takers]
    if not has_extras and len(takers) and stated[0].max() > _FAR * drawn:
        trades &= _may_pay(case, takers)
    must_give = column_by_period(case.units, "p_min", case.periods).clip(0).sum(1).max()
    must_take = -column_by_period(case.units, "p_max", case.periods).clip(max=0).sum(1).min()
    reach = _by_energy(case)
    for _ in range(2):  # one unit's reach narrows another's
        gives, takes = np.minimum(stated, reach)
        reach[0] = np.minimum(reach[0], drawn + must_take + trades @ takes[takers])
        reach[1, takers] = np.minimum(reach[1, takers], peak.fed_mw + must_give + gives @ trades)
    reach = np.maximum(reach, np.abs(case.column("p_initial")))
    reach[1] = np.maximum(reach[1], drawn)  # which leaves room for losses that are negative
    for room in (_ROOM_FOR_LOSSES,) if case.network else (_ROOM, _ROOM_FOR_LOSSES):
        is_far = (stated > _FAR * room / _ROOM * reach) & (reach > 0)
        cut = np.where(is_far, room * reach, stated)
        if _most_lost(case, cut.max(0)) <= (room - 1) * drawn:
            return np.where(is_far[1], -cut[1], low), np.where(is_far[0], cut[0], high)
    return low, high


def _most_drawn(case: Case, peak: Peak) -> float:
    """With the reserve, and with what a network draws at no load."""
    drawn = peak.drawn_mw * (1 + (case.reserve_fraction or 0)) + np.max(case.reserve_mw or 0)
    if case.network is None:
        return float(drawn)
    network = network_in_service(case)
    shunts = (
        np.abs(network.bus[:, [Bus.Gs, Bus.Bs]]).sum() + network.base_mva * np.abs(network.branch[:, Branch.b]).sum()
    )
    return float(drawn + shunts + np.abs(network.lines.loss_mw).sum())


def _most_lost(case: Case, size: np.ndarray) -> float:
    if case.loss is None:
        return 0.0
    loss = loss_terms(case)
    return float((size @ np.abs(loss.quadratic) + np.abs(loss.linear)) @ size + abs(loss.constant))


def _by_energy(case: Case) -> np.ndarray:
    """The most that each unit can give and take in a period, [2, units]; infinite for all but stores."""
    reach = np.full((2, len(case.units)), np.inf)
    for i, unit in enumerate(case.units):
        if unit.energy_mwh is not None:
            emptied = unit.energy_mwh / case.hours
            reach[:, i] = emptied + np.max(unit.inflow_mw or 0), emptied / (unit.charge_efficiency or 1)
    return reach


def _may_pay(case: Case, takers: np.ndarray) -> np.ndarray:
    """[givers, takers]: false where both would do as well with less, in every objective and period.

    So a unit for shed load does not count as serving one for dumped power, nor imports as serving exports.
    """
    pays = np.zeros((len(case.units), len(takers)), bool)
    for name in ("cost", "emission"):
        lowest, highest = np.stack([_slopes(unit, name, case) for unit in case.units], -1)
        for place, taker in enumerate(takers):
            pays[:, place] |= (lowest < highest[:, [taker]].clip(0)).any(0)
    return pays


def _slopes(unit: Unit, name: str, case: Case) -> np.ndarray:
    """[2, periods]: the lowest while it gives, and the highest while it takes. Infinite if it cannot move freely."""
    curve, (low, high), periods = getattr(unit, name), unit.range_mw, np.ones(case.periods)
    is_ramped = any(ramp is not None and ramp < high - low for ramp in (unit.ramp_up, unit.ramp_down))
    is_bent = (
        unit.cost.d
        or unit.cost.cubic
        or unit.q_min_points
        or unit.q_max_points
        or (unit.emission and unit.emission.eta)
    )
    if unit.kind != "thermal" or unit.prohibited_zones or unit.q_per_mw or is_ramped or is_bent:
        return np.outer([-np.inf, np.inf], periods)
    if curve and curve.points:
        return np.outer(np.percentile(slopes_of(curve.points), [0, 100]), periods)
    terms = ("b", "c") if name == "cost" else ("beta", "gamma")
    linear, square = (periods * (getattr(curve, term, None) or 0.0) for term in terms)
    return linear + 2 * np.outer([max(high, 0), min(low, 0)], square.clip(max=0))


def with_limits(unit: Unit, floor: float, ceiling: float) -> Unit:
    if unit.cost.d and unit.cost.e:  # its valve points count from p_min
        floor = unit.range_mw[0]
    limits = np.atleast_1d(np.maximum(unit.p_min, floor)), np.atleast_1d(np.minimum(unit.p_max, ceiling))
    if not all(allowed_ranges(unit, low, high) for low, high in np.broadcast(*limits)):  # it can then never run
        return unit
    update: dict[str, object] = {
        name: tuple(limit.tolist()) if isinstance(getattr(unit, name), tuple) else limit.item()
        for name, limit in zip(("p_min", "p_max"), limits, strict=True)
    }
    for name in ("cost", "emission"):
        if (curve := getattr(unit, name)) and curve.points:
            points = tuple(map(tuple, within(curve.points, floor, ceiling).tolist()))
            update[name] = curve.model_copy(update={"points": points})
    return unit.model_copy(update=update)


def _with_levels(case: Case, store: Unit) -> Unit:
    """Without the energy at its bottom, and the room at its top, that the whole horizon cannot get to."""
    assert store.energy_mwh is not None
    assert store.initial_mwh is not None
    (low, high), hours = store.range_mw, case.periods * case.hours
    fall = hours * max(high, 0) / (store.discharge_efficiency or 1)
    rise = hours * (max(-low, 0) + float(np.max(store.inflow_mw or 0)))
    initial, lowest = store.initial_mwh, store.min_mwh or 0.0
    final = initial if store.final_mwh is None else store.final_mwh
    if store.energy_mwh <= _FAR * (fall + rise) or not fall + rise:
        return store
    bottom, top = max(lowest, initial - _ROOM * fall), min(store.energy_mwh, max(initial + _ROOM * rise, final))
    levels = {"energy_mwh": top, "initial_mwh": initial, "min_mwh": bottom, "final_mwh": max(final, bottom)}
    return store.model_copy(update={name: level - bottom for name, level in levels.items()})
