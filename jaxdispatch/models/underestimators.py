"""Each unit's objectives, bounded from below by straight lines on the cells of a grid over its range."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.fleet import calendar_of, curves_of
from jaxdispatch.models.plants import Group
from jaxdispatch.schema.case import TERMS_BY_PERIOD, Case
from jaxdispatch.schema.output_limits import output_limits

_QUADRATURE = 1e-5  # $: the most by which a plant's expected cost can be off


class Cells(NamedTuple):
    """Cells over each unit's range. On a cell, an objective lies above the line from `left` to `right`."""

    edges: Numbers  # [units, cells + 1], MW
    left: Numbers  # [1 or periods, objectives, units, cells]
    right: Numbers
    in_service: Any = None  # [periods, units]: 0 in an outage

    def weighted(self, weights: np.ndarray) -> "Cells":
        """With a sum in place of each objective; `weights` [sums, objectives] are never negative."""
        left, right = (np.einsum("sm,tmuc->tsuc", weights, ends) for ends in (self.left, self.right))
        return self._replace(left=left, right=right)

    def during(self, periods: slice) -> "Cells":
        left, right = (ends[periods] if len(ends) > 1 else ends for ends in (self.left, self.right))
        return Cells(self.edges, left, right, None if self.in_service is None else self.in_service[periods])

    def lowest(
        self,
        xp: ModuleType,
        period: Numbers | int,
        concave: Callable[[Numbers], Numbers],
        limits: tuple[Numbers, Numbers] | None = None,
    ) -> Numbers:
        """A bound on each cell of the objective plus a concave function of the output: the least is at an end.

        `limits` [units] cut the cells short.
        """
        left, right = (ends[period if len(ends) > 1 else 0] for ends in (self.left, self.right))
        if self.in_service is not None:
            left, right = (ends * self.in_service[period][:, None] for ends in (left, right))
        if limits is None:
            added = concave(self.edges)
            return xp.minimum(left + added[..., :-1], right + added[..., 1:])
        cut, start = xp.clip(self.edges, *(limit[:, None] for limit in limits)), self.edges[:, :-1]
        added, slope = concave(cut), (right - left) / xp.maximum(self.edges[:, 1:] - start, 1e-12)
        at_start, at_stop = left + slope * (cut[:, :-1] - start), left + slope * (cut[:, 1:] - start)
        return xp.minimum(at_start + added[..., :-1], at_stop + added[..., 1:])


def _under(values: np.ndarray, drop: Numbers | float) -> np.ndarray:
    """The left and right ends of each cell's chord, lowered by `drop`."""
    return np.stack(np.broadcast_arrays(values[..., :-1] - drop, values[..., 1:] - drop))


def _under_kinks(edges: np.ndarray, knots: np.ndarray, kinks: np.ndarray | None) -> Numbers:
    """As `_under`, for sum(kink * max(P - knot, 0)). In a cell, a rising kink lies under the chord at its knot."""
    total, start, stop = np.zeros((2, len(edges), edges.shape[1] - 1)), edges[:, :-1], edges[:, 1:]
    for knot, kink in () if kinks is None else zip(knots.T[..., None], kinks.T[..., None], strict=True):
        sag = np.maximum((knot - start) * (stop - knot), 0) / np.maximum(stop - start, 1e-300)
        total += _under(kink * np.maximum(edges - knot, 0), np.maximum(kink, 0) * sag)
    return total


def cells_of(
    case: Case, plants: tuple[Group, ...], count: int, at_knots: bool = False, at_valves: bool = False
) -> Cells:
    """`at_knots` adds an edge at every knot, which a fleet with plants cannot have.

    `at_valves` narrows each cell that holds a valve point, in which that term counts as 0, to next to nothing.
    """
    whole, calendar, (low, high) = curves_of(case), calendar_of(case), output_limits(case)
    curves = jax.tree.map(lambda column: column[:, None], whole)
    # Each of the polynomials' terms is [1 or periods, units, 1].
    changes = (calendar and calendar.terms) or {}
    for name in list(TERMS_BY_PERIOD)[: 6 if case.has_emission else 3]:
        curves = curves._replace(**{name: (getattr(whole, name) + changes.get(name, np.zeros((1, 1))))[..., None]})
    edges = np.linspace(low.min(0), high.max(0), count + 1).T
    if at_knots and whole.knots is not None:
        edges = np.sort(np.c_[edges, np.clip(whole.knots, edges[:, :1], edges[:, -1:])])
    if at_valves and whole.d is not None:
        turns = np.abs(curves.e) * (edges - curves.p_min) / np.pi
        for i, k in np.argwhere(np.diff(np.floor(turns[:, 1:-1])) > 0):
            valve = whole.p_min[i] + np.floor(turns[i, k + 2]) * np.pi / abs(whole.e[i])
            edges[i, k + 1 : k + 3] = np.clip(valve + np.array([-1e-7, 1e-7]), *edges[i, k + 1 : k + 3])
    width = np.diff(edges)
    # A curve lies above its chord less an eighth of its largest second derivative times the squared width.
    half_bend = np.maximum(curves.half_bend(edges[:, :-1]), curves.half_bend(edges[:, 1:]))
    cost = _under(curves.smooth_cost(edges), np.maximum(half_bend, 0) * width**2 / 4)
    cost = cost + _under_kinks(edges, whole.knots, whole.kinks)[:, None]
    if curves.d is not None:
        # The valve term is concave between valve points, and never negative in a cell that holds one.
        origin = curves.p_min[None] if calendar is None or calendar.p_min is None else calendar.p_min[..., None]
        turns = curves.e * (edges - origin) / np.pi
        between = np.floor(turns[..., :-1]) == np.floor(turns[..., 1:])
        cost = cost + between * _under(np.abs(curves.d * np.sin(np.pi * turns)), 0)
    if plants and cost.shape[1] == 1:
        cost = cost.repeat(len(plants[0].rating), 1)
    for group in plants:
        plant_edges, span = edges[group.units], width[group.units, :1]
        convex = np.moveaxis(group.uncertainty_cost(np, plant_edges.T[:, None] + 0 * group.rating), 0, -1)
        # On a cell, the slope of a convex function lies between the slopes of the chords on either side.
        ends = (
            np.broadcast_to(slope[:, None] * span, convex[..., :1].shape) for slope in (-group.penalty, group.reserve)
        )
        rises = np.concatenate([next(ends), np.diff(convex), next(ends)], -1)
        premium, mean = group.hydro_premium[:, None], group.hydro_mean[..., None]
        kink = np.maximum(-premium, 0) * span / 4 * ((plant_edges[:, :-1] <= mean) & (mean <= plant_edges[:, 1:]))
        drop = np.maximum(rises[..., 2:] - rises[..., :-2], 0) / 4 + kink + _QUADRATURE
        cost[:, :, group.units] += _under(convex + premium * np.minimum(plant_edges, mean), drop)
    objectives = [cost]
    if case.has_emission:
        tail = 0 * edges if curves.eta is None else curves.eta * np.exp(curves.delta * edges)
        steepness = 0 if curves.eta is None else curves.delta**2
        bend = np.maximum(2 * curves.gamma + steepness * np.maximum(tail[:, :-1], tail[:, 1:]), 0)
        emission = _under(curves.alpha + edges * (curves.beta + edges * curves.gamma) + tail, bend * width**2 / 8)
        objectives.append(emission + _under_kinks(edges, whole.knots, whole.emission_kinks)[:, None])
    left, right = np.stack(np.broadcast_arrays(*objectives), 2)
    return Cells(edges, left, right, calendar and calendar.in_service)
