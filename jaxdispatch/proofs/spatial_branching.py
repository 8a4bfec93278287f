"""Spatial branch and bound for a dispatch: each period's outputs are covered by boxes, and the boxes are halved.

A box has a bound of its own, from a price on its period's balance. A feasible schedule passes through one box in each
period, and each of those is within the ramps of the one before. So the cheapest such path of boxes is a lower bound.
The boxes that lie on the cheapest paths are halved, over and over. A store is free here of the limits on its level.
"""

import itertools
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxdispatch.models.plants import Group
from jaxdispatch.models.ramps import Ramps, ramps_of
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.proofs.interval_tree import IntervalTree, interval_trees
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW, LossTerms, loss_terms

_BISECTIONS = 11  # of a box's price: more raise its bound, and leave time for fewer boxes
_ROUNDING = 1e-10
_SHARE_HALVED, _FEWEST_HALVED, _MOST_OUTPUTS_HALVED = 0.12, 16, 400_000  # in a round, for each period
_MOST_OUTPUTS = 30_000_000  # in all boxes, for memory's sake
_OVERSTEP, _WIDTH = 0.3, 1e-4  # what a MW of each is guessed to hide, as a share of the usual price
_BLOCK = 1024  # boxes whose ramps are compared at once


class _Boxes(NamedTuple):
    """Each has a row for a box."""

    nodes: np.ndarray  # [units]: see `IntervalTree`
    value: np.ndarray
    power: np.ndarray  # [units]: about where the value is taken
    error: np.ndarray  # [units]: by how much a unit's curve lies above its hull there

    def rows(self, rows: np.ndarray) -> "_Boxes":
        return _Boxes(*(table[rows] for table in self))


def _priced(tree: IntervalTree, loss: LossTerms, least_bend: float, demand: float, nodes: np.ndarray) -> _Boxes:
    """Around a box's centre the losses are their tangent, plus a remainder that the box's size bounds."""
    low, high = tree.ends(nodes)
    centre, radius = (low + high) / 2, (high - low) / 2
    pull = centre @ loss.quadratic
    kept, needed = 1 - loss.linear - 2 * pull, demand + loss.constant - (pull * centre).sum(1)
    most = ((radius @ np.abs(loss.quadratic)) * radius).sum(1)
    least = np.maximum(least_bend * (radius**2).sum(1), -most)
    needs = needed + least - BALANCE_TOLERANCE_MW, needed + most + BALANCE_TOLERANCE_MW

    def at(place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        price = tree.price_at(place)
        values, power = tree.lowest(nodes, price[:, None] * kept, low, high)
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
        price = tree.price_at(place)[:, None] * kept
        error = tree.value_at(power) - price * power - tree.lowest(nodes, price, low, high)[0]
    supplied, reach = (kept * centre).sum(1), (np.abs(kept) * radius).sum(1) + 1e-7
    is_possible = (supplied + reach >= needs[0]) & (supplied - reach <= needs[1]) & tree.is_usable(nodes).all(1)
    error = np.nan_to_num(error, nan=0, posinf=1e9, neginf=0)
    return _Boxes(
        nodes,
        np.where(is_possible, np.fmax(np.fmax(below, above), -np.inf), np.inf),
        power.astype("f4"),
        error.astype("f4"),
    )


def _cheapest_neighbours(
    tree: IntervalTree, nodes: np.ndarray, others: np.ndarray, totals: np.ndarray, ramps: Ramps
) -> np.ndarray:
    """For each box, the one of `others` with the lowest total from which ramps reach it; -1 if there is none.

    A row of bits says which of a block of the others can reach a unit's range. Few ranges are distinct.
    """
    order, waiting, found = np.argsort(totals), np.arange(len(nodes)), np.full(len(nodes), -1)
    ramped = np.flatnonzero(ramps.can_bind(np.ptp(tree.edges, axis=1)))
    if not len(ramped):
        return found + 1 + order[0]
    for start in range(0, len(order), _BLOCK):
        block = np.resize(order[start : start + _BLOCK], _BLOCK)
        (their_low, their_high), bits = tree.ends(others[block]), np.full((len(waiting), _BLOCK // 64), ~np.uint64(0))
        lowest, highest = ramps.reach(their_low)[0], ramps.reach(their_high)[1]
        for unit in ramped:
            is_used = np.bincount(nodes[waiting, unit]) > 0
            low, high = tree.ends(np.flatnonzero(is_used)[:, None], unit)
            reaches = (highest[:, unit] >= low) & (lowest[:, unit] <= high)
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


class _Cover:
    """The boxes of all periods."""

    def __init__(self, case: Case, by_period: list[IntervalTree], demand: np.ndarray, deadline: Deadline) -> None:
        self._by_period, self._tree, self._demand, self._deadline = by_period, by_period[0], demand, deadline
        self._loss, self._ramps = loss_terms(case), ramps_of(case).widened(BALANCE_TOLERANCE_MW)
        eigenvalues = np.linalg.eigvalsh(self._loss.quadratic)
        self._least_bend = min(eigenvalues[0] - 1e-12 * np.abs(eigenvalues).max(), 0)
        self.periods = [self._priced(t, np.ones((1, len(case.units)), np.int16)) for t in range(case.periods)]

    def _keep_time(self) -> None:
        if not self._deadline.left:
            raise TimeoutError

    def _priced(self, t: int, nodes: np.ndarray) -> _Boxes:
        self._keep_time()
        return _priced(self._by_period[t], self._loss, self._least_bend, self._demand[t], nodes)

    def _paths(self, periods: list[_Boxes], ramps: Ramps) -> _Paths:
        paths = _Paths([np.zeros(len(periods[0].value))], [np.zeros(0, int)])
        for step, (before, now) in enumerate(itertools.pairwise(periods)):
            self._keep_time()
            totals = paths.totals[-1] + before.value
            paths.neighbours.append(_cheapest_neighbours(self._tree, now.nodes, before.nodes, totals, ramps.at(step)))
            paths.totals.append(np.append(totals, np.inf)[paths.neighbours[-1]])
        return paths

    def forward(self) -> _Paths:
        return self._paths(self.periods, self._ramps.at(np.s_[1:]))

    def refine(self, forward: _Paths) -> bool:
        """Halve the boxes on the cheapest paths, and drop those on none. Returns whether the bound may yet rise."""
        reverse = self._paths(self.periods[::-1], self._ramps.at(np.s_[:0:-1]).backward())
        backward, refined, can_rise = _Paths(reverse.totals[::-1], reverse.neighbours[::-1]), [], False
        for t, boxes in enumerate(self.periods):
            through = forward.totals[t] + boxes.value + backward.totals[t]
            can_split = np.asarray(self._tree.can_split(boxes.nodes).any(1))
            can_rise |= can_split[through.argmin()]
            rows = np.flatnonzero((through < np.inf) & can_split)
            count = min(
                max(int(_SHARE_HALVED * len(rows)), _FEWEST_HALVED), _MOST_OUTPUTS_HALVED // boxes.nodes.shape[1]
            )
            rows = rows[np.argpartition(through[rows], count)[:count]] if count < len(rows) else rows
            overstep = np.zeros(boxes.power[rows].shape)
            if t:
                overstep += self._overstep(
                    t, boxes.power[rows] - self.periods[t - 1].power[forward.neighbours[t][rows]]
                )
            if t + 1 < len(self.periods):
                following = self.periods[t + 1].power[backward.neighbours[t][rows]]
                overstep += self._overstep(t + 1, following - boxes.power[rows])
            children = self._priced(t, _halved(self._tree, boxes.rows(rows), overstep))
            np.maximum(children.value, np.tile(boxes.value[rows], 2), out=children.value)
            through[rows] = np.inf
            kept = boxes.rows(through < np.inf), children.rows(children.value < np.inf)
            refined.append(_Boxes(*map(np.concatenate, zip(*kept, strict=True))))
        self.periods = refined
        return can_rise and all(len(boxes.value) for boxes in refined)

    def _overstep(self, t: int, change: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(*self._ramps.at(t).excess(change)), 0)


def _halved(tree: IntervalTree, boxes: _Boxes, overstep: np.ndarray) -> np.ndarray:
    """Each box is cut across the unit whose hull, or whose step beyond a ramp, hides the most."""
    width = np.subtract(*tree.ends(boxes.nodes)[::-1])
    hidden = boxes.error + tree.scale * (_OVERSTEP * np.minimum(overstep, width) + _WIDTH * width)
    unit = np.where(tree.can_split(boxes.nodes), hidden, -np.inf).argmax(1)
    is_cut = np.arange(width.shape[1]) == unit[:, None]
    return np.concatenate([np.where(is_cut, 2 * boxes.nodes + side, boxes.nodes) for side in (0, 1)])


def refine_boxes(
    case: Case, plants: tuple[Group, ...], demand: np.ndarray, weights: np.ndarray, deadline: Deadline
) -> float:
    """What is proven of a weighted sum by the deadline."""
    best = -np.inf
    if (by_period := interval_trees(case, plants, demand, weights, deadline)) is None:
        return best
    with suppress(TimeoutError):
        cover = _Cover(case, by_period, demand, deadline)
        while True:
            forward = cover.forward()
            lowest = float((forward.totals[-1] + cover.periods[-1].value).min())
            best = max(best, lowest * (1 - np.sign(lowest) * _ROUNDING))
            is_full = sum(boxes.nodes.size for boxes in cover.periods) > _MOST_OUTPUTS
            if best == np.inf or is_full or not cover.refine(forward):
                break
    return best
