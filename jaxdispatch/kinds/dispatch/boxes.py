"""A higher bound for dispatch, by branching: each period's outputs are covered by boxes, and the boxes are halved.

A box has a bound of its own, from a price on its period's balance. A feasible schedule passes through one box in each
period, and each of those is within the ramps of the one before. So the cheapest such path of boxes is a lower bound.
The boxes that lie on the cheapest paths are halved, over and over. A store is free here of the limits on its level.
"""

import time
from typing import NamedTuple

import numpy as np

from jaxdispatch.kinds.dispatch.halves import Halves, halves_of
from jaxdispatch.models.plants import Group
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW, LossTerms, loss_terms, ramp_limits

_BISECTIONS = 11
_ROUNDING = 1e-10
_SHARE_HALVED, _FEWEST_HALVED, _MOST_OUTPUTS_HALVED = 0.12, 16, 400_000  # in a round, for each period
_MOST_OUTPUTS = 30_000_000  # in all boxes, for memory's sake
_OVERSTEP, _WIDTH = 0.3, 1e-4  # what a MW of each is guessed to hide, as a share of the usual price
_BLOCK = 1024  # boxes whose ramps are compared at once


class _Boxes(NamedTuple):
    """Each has a row for a box."""

    nodes: np.ndarray  # [units]: see `Halves`
    value: np.ndarray
    power: np.ndarray  # [units]: about where the value is taken
    error: np.ndarray  # [units]: by how much a unit's curve lies above its hull there

    def rows(self, rows: np.ndarray) -> "_Boxes":
        return _Boxes(*(table[rows] for table in self))


def _priced(halves: Halves, loss: LossTerms, least_bend: float, demand: float, nodes: np.ndarray) -> _Boxes:
    """Around a box's centre the losses are their tangent, plus a remainder that the box's size bounds."""
    low, high = halves.ends(nodes)
    centre, radius = (low + high) / 2, (high - low) / 2
    pull = centre @ loss.quadratic
    kept, needed = 1 - loss.linear - 2 * pull, demand + loss.constant - (pull * centre).sum(1)
    most = ((radius @ np.abs(loss.quadratic)) * radius).sum(1)
    least = np.maximum(least_bend * (radius**2).sum(1), -most)
    needs = needed + least - BALANCE_TOLERANCE_MW, needed + most + BALANCE_TOLERANCE_MW

    def at(place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        price = halves.price_at(place)
        values, power = halves.lowest(nodes, price[:, None] * kept, low, high)
        need = np.where(price > 0, *needs)
        rounding = _ROUNDING * (np.abs(values).sum(1) + np.abs(price * need))
        return price * need + values.sum(1) - rounding, need - (kept * power).sum(1), power

    place, stride = np.zeros(len(nodes)), 1.0
    with np.errstate(invalid="ignore"):  # a box may lie within a zone, where the values are infinite
        for _ in range(_BISECTIONS):
            stride /= 2
            place += np.where(at(place)[1] > 0, stride, -stride)
        (below, short, under), (above, spare, over) = at(place - stride), at(place + stride)
        power = under + np.clip(short / np.maximum(short - spare, 1e-12), 0, 1)[:, None] * (over - under)
        power = np.clip(np.nan_to_num(power), low, high)
        price = halves.price_at(place)[:, None] * kept
        error = halves.value_at(power) - price * power - halves.lowest(nodes, price, low, high)[0]
    supplied, reach = (kept * centre).sum(1), (np.abs(kept) * radius).sum(1) + 1e-7
    is_possible = (supplied + reach >= needs[0]) & (supplied - reach <= needs[1]) & halves.is_usable(nodes).all(1)
    error = np.nan_to_num(error, nan=0, posinf=1e9, neginf=0)
    return _Boxes(
        nodes,
        np.where(is_possible, np.fmax(np.fmax(below, above), -np.inf), np.inf),
        power.astype("f4"),
        error.astype("f4"),
    )


def _cheapest_neighbours(
    halves: Halves, nodes: np.ndarray, others: np.ndarray, totals: np.ndarray, up: np.ndarray, down: np.ndarray
) -> np.ndarray:
    """For each box, the one of `others` with the lowest total from which ramps reach it; -1 if there is none.

    A row of bits says which of a block of the others can reach a unit's range. Few ranges are distinct.
    """
    order, waiting, found = np.argsort(totals), np.arange(len(nodes)), np.full(len(nodes), -1)
    ramped = np.flatnonzero(np.minimum(up, down) < np.ptp(halves.edges, axis=1))
    if not len(ramped):
        return found + 1 + order[0]
    for start in range(0, len(order), _BLOCK):
        block = np.resize(order[start : start + _BLOCK], _BLOCK)
        (their_low, their_high), bits = halves.ends(others[block]), np.full((len(waiting), _BLOCK // 64), ~np.uint64(0))
        for unit in ramped:
            is_used = np.bincount(nodes[waiting, unit]) > 0
            low, high = halves.ends(np.flatnonzero(is_used)[:, None], unit)
            reaches = (their_high[:, unit] + up[unit] >= low) & (their_low[:, unit] - down[unit] <= high)
            bits &= np.packbits(reaches, 1, "little").view("<u8")[(is_used.cumsum() - 1)[nodes[waiting, unit]]]
        word = (bits != 0).argmax(1)
        first = bits[np.arange(len(bits)), word]
        has_one = first != 0
        found[waiting[has_one]] = block[(64 * word + np.bitwise_count((first - np.uint64(1)) & ~first))[has_one]]
        if not len(waiting := waiting[~has_one]):
            break
    return found


class _Paths(NamedTuple):
    """For each period's boxes: the cheapest way to them from one end of the horizon, and the box that it comes by."""

    totals: list[np.ndarray]  # without a box's own value
    neighbours: list[np.ndarray]


def _paths(halves: Halves, periods: list[_Boxes], up: np.ndarray, down: np.ndarray) -> _Paths:
    paths = _Paths([np.zeros(len(periods[0].value))], [np.zeros(0, int)])
    for before, now, rise, fall in zip(periods, periods[1:], up, down, strict=False):
        totals = paths.totals[-1] + before.value
        paths.neighbours.append(_cheapest_neighbours(halves, now.nodes, before.nodes, totals, rise, fall))
        paths.totals.append(np.append(totals, np.inf)[paths.neighbours[-1]])
    return paths


def refine_boxes(
    case: Case, plants: tuple[Group, ...], demand: np.ndarray, weights: np.ndarray, deadline: float
) -> float:
    """What is proven of a weighted sum by the deadline."""
    if (by_period := halves_of(case, plants, demand, weights, deadline)) is None:
        return -np.inf
    loss, (up, down) = loss_terms(case), (ramp + BALANCE_TOLERANCE_MW for ramp in ramp_limits(case))
    eigenvalues = np.linalg.eigvalsh(loss.quadratic)
    least_bend, halves = min(eigenvalues[0] - 1e-12 * np.abs(eigenvalues).max(), 0), by_period[0]
    whole = np.ones((1, len(case.units)), np.int16)
    periods = [_priced(own, loss, least_bend, load, whole) for own, load in zip(by_period, demand, strict=True)]
    best, last_round = -np.inf, 0.0
    while (began := time.monotonic()) + 1.3 * last_round < deadline:
        forward = _paths(halves, periods, up[1:], down[1:])
        backward = _Paths(*(part[::-1] for part in _paths(halves, periods[::-1], down[:0:-1], up[:0:-1])))
        best = max(best, (backward.totals[0] + periods[0].value).min())
        if best == np.inf or sum(boxes.nodes.size for boxes in periods) > _MOST_OUTPUTS:
            break
        refined, can_rise = [], False
        for t, boxes in enumerate(periods):
            through = forward.totals[t] + boxes.value + backward.totals[t]
            can_split = np.asarray(halves.can_split(boxes.nodes).any(1))
            can_rise |= can_split[through.argmin()]
            rows = np.flatnonzero((through < np.inf) & can_split)
            count = min(max(int(_SHARE_HALVED * len(rows)), _FEWEST_HALVED), _MOST_OUTPUTS_HALVED // len(case.units))
            rows = rows[np.argpartition(through[rows], count)[:count]] if count < len(rows) else rows
            chosen, overstep = boxes.rows(rows), np.zeros((len(rows), len(case.units)))
            if t:
                change = chosen.power - periods[t - 1].power[forward.neighbours[t][rows]]
                overstep += np.maximum(np.maximum(change - up[t], -change - down[t]), 0)
            if t + 1 < len(periods):
                change = periods[t + 1].power[backward.neighbours[t][rows]] - chosen.power
                overstep += np.maximum(np.maximum(change - up[t + 1], -change - down[t + 1]), 0)
            children = _priced(by_period[t], loss, least_bend, demand[t], _halved(halves, chosen, overstep))
            np.maximum(children.value, np.tile(chosen.value, 2), out=children.value)
            through[rows] = np.inf
            kept = boxes.rows(through < np.inf), children.rows(children.value < np.inf)
            refined.append(_Boxes(*map(np.concatenate, zip(*kept, strict=True))))
        if not can_rise or not all(len(boxes.value) for boxes in refined):
            break
        periods, last_round = refined, time.monotonic() - began
    return best - _ROUNDING * abs(best) if best < np.inf else best


def _halved(halves: Halves, boxes: _Boxes, overstep: np.ndarray) -> np.ndarray:
    """Each box is cut across the unit whose hull, or whose step beyond a ramp, hides the most."""
    width = np.subtract(*halves.ends(boxes.nodes)[::-1])
    hidden = boxes.error + halves.scale * (_OVERSTEP * np.minimum(overstep, width) + _WIDTH * width)
    unit = np.where(halves.can_split(boxes.nodes), hidden, -np.inf).argmax(1)
    is_cut = np.arange(width.shape[1]) == unit[:, None]
    return np.concatenate([np.where(is_cut, 2 * boxes.nodes + side, boxes.nodes) for side in (0, 1)])
