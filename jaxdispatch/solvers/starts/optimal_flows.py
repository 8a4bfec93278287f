"""The default solver's first guesses on a network: optimal power flows, spread along the front.

Each demand asks for its optima in rounds, and a round of all the demands is one batch on the devices.
Each array of a point has the periods first.
"""

from collections.abc import Generator
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import clip, column_sums
from jaxdispatch.models.network.equations import flow_at, mismatch, wanted_injections
from jaxdispatch.models.network.grid import OperatingPoint
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.operators import draws
from jaxdispatch.operators.population import Genes, scored
from jaxdispatch.problems.goal import Goal
from jaxdispatch.problems.local_search import Demands, Rows, Starts
from jaxdispatch.problems.network import NetworkProblem
from jaxdispatch.problems.network_controls import CLEARANCE
from jaxdispatch.solvers.optimum.flow_formulation import Lanes, formulated, reactive_powers
from jaxdispatch.solvers.optimum.unit_costs import chord_slopes

if TYPE_CHECKING:
    from jaxdispatch.solvers.ipopt import IpoptFlow

_COST, _TIE_BREAK, _NEGLIGIBLE = np.array([1.0, 0.0]), 1e-6, 1e-7
_SHORT_OF_A_CAP = (0, 1e-4, 1e-2)  # of the way there, for blends that must end within it
_SMALL = 150  # buses times periods
_BALANCED = 1e-6  # per unit: a point from a solver that misses the balance by more is no power flow


class _Request(NamedTuple):
    weights: np.ndarray
    attempt: int = 0  # all but the first begin at random
    near_mw: Numbers | None = None  # outputs: each unit is held to the range between its zones that is nearest


_Asking = Generator[list[_Request], list[OperatingPoint], list[OperatingPoint]]


class OptimalFlows:
    def __init__(self, problem: NetworkProblem, count: int, demands: Demands) -> None:
        self._problem, self._count, self._demands = problem, count, demands
        self._ipopt: tuple[object, IpoptFlow] | None = None
        self._fallbacks = 0
        self._points = self._ends_on_host() or self._answered(list(map(self._spread, range(len(demands.mw)))))

    def starts(self) -> Starts[NetworkProblem]:
        """Flows will start at the cheapest point's median period. From a file's own, they may not converge at all."""
        problem, cheapest = self._problem, [points[0] for points in self._points]
        prices = np.array([point.price for point in cheapest])[..., problem.bus_of_row] / problem.hours
        prices = np.where(problem.bus_of_row >= 0, prices, 0)
        prices[[not point.feasible for point in cheapest]] = np.nan
        first = min(cheapest, key=lambda point: not point.feasible)
        anchor = first.polar[np.argsort(first.power_mw.sum(1))[problem.periods // 2]]
        problem = problem.anchored_at(anchor) if np.isfinite(anchor).all() else problem
        return Starts(np.array(list(map(self._genes, self._points))), problem, prices, self._fallbacks, self._reports)

    def _genes(self, points: list[OperatingPoint]) -> np.ndarray:
        """[count, genes]: the cheapest point, the cleanest, and then others, repeated if the front has no more."""
        units, buses = self._problem.controls.units, self._problem.wiring.regulated
        rows = [np.c_[point.power_mw[:, units], point.polar[:, 0, buses]].ravel() for point in points]
        if (goal := self._problem.goal) is not None and (gap := self._across_cap(points)):
            beyond, within = (goal.excess(points[place].objectives[1]) for place in gap)
            shares = within / (within - beyond) * (1 - np.array(_SHORT_OF_A_CAP))
            rows += [rows[gap[1]] + share * (rows[gap[0]] - rows[gap[1]]) for share in shares]
        return np.array(rows)[np.arange(self._count) % len(rows)]

    def _across_cap(self, points: list[OperatingPoint]) -> tuple[int, int] | None:
        """The places of the two points that are nearest to the goal's cap: beyond it, and within it."""
        assert self._problem.goal is not None
        excess = np.asarray(self._problem.goal.excess(np.array([point.objectives[-1] for point in points])))
        if not excess.max() > 0 >= excess.min():
            return None
        return int(np.where(excess > 0, excess, np.inf).argmin()), int(np.where(excess > 0, -np.inf, excess).argmax())

    def _reports(self) -> list[Rows]:
        counts = [len(points) for points in self._points]
        owners, points = np.repeat(np.arange(len(counts)), counts), [one for own in self._points for one in own]
        rows = {name: np.array([getattr(point, name) for point in points]) for name in ("power_mw", "polar")}
        report = self._demands.on_devices(_report, owners, rows | {"demand": self._demands.mw[owners]})
        ends = np.cumsum([0, *counts]).tolist()
        return [{name: array[first:last] for name, array in report.items()} for first, last in pairwise(ends)]

    def _ends_on_host(self) -> list[list[OperatingPoint]]:
        """Where one small search needs the two ends alone, Ipopt finds them long before a batch is compiled."""
        problem, demands = self._problem, self._demands
        is_small = self._count <= 2 and problem.wiring.buses * problem.periods <= _SMALL and problem.goal is None
        if not (is_small and demands.is_searched and demands.origin is None):
            return []
        ends = [self._by_ipopt(0, _COST)]
        if ends[0].feasible and problem.fleet.n_objectives > 1:
            ends.append(self._by_ipopt(0, _for_the_cleanest(ends[0])))
        self._fallbacks = 0  # the batch has given nothing up
        return [ends] if all(end.feasible for end in ends) else []

    def _answered(self, asking: list[_Asking]) -> list[list[OperatingPoint]]:
        found: list[list[OperatingPoint]] = [[] for _ in asking]
        waiting = {number: next(own) for number, own in enumerate(asking)}
        while waiting:
            points, asked, waiting = iter(self._solved(waiting)), waiting, {}
            for number, requests in asked.items():
                try:
                    waiting[number] = asking[number].send([next(points) for _ in requests])
                except StopIteration as end:
                    found[number] = end.value
        return found

    def _solved(self, waiting: dict[int, list[_Request]]) -> list[OperatingPoint]:
        owners = np.repeat(list(waiting), [len(own) for own in waiting.values()])
        requests = [one for own in waiting.values() for one in own]
        anywhere = np.full(self._problem.controls.floor.shape, np.nan)
        rows = {
            "demand": self._demands.mw[owners],
            "weights": np.array([request.weights for request in requests]),
            "attempt": np.array([request.attempt for request in requests], np.uint32),
            "near_mw": np.array([anywhere if request.near_mw is None else request.near_mw for request in requests]),
        }
        found = self._demands.on_devices(_optima, owners, rows)
        return list(map(OperatingPoint, *(found[name] for name in OperatingPoint._fields)))

    def _spread(self, number: int) -> _Asking:
        is_single = self._problem.fleet.n_objectives == 1
        attempts = range(self._count if is_single else min(self._count, 2))
        points = yield from self._outside_zones([_Request(_COST, attempt) for attempt in attempts])
        points = sorted((point for point in points if point.feasible), key=lambda point: point.objectives[0])
        points = points or [self._by_ipopt(number, _COST)]
        if is_single or self._count == 1 or not points[0].feasible:
            return points
        return (yield from self._front(number, points[0]))

    def _front(self, number: int, cheapest: OperatingPoint) -> _Asking:
        """The two ends, and then a point within each of the widest gaps; or with a goal, those that lead to it."""
        cost, emission = np.abs(cheapest.objectives) + 1e-9
        weights = _for_the_cleanest(cheapest)
        (cleanest,) = yield from self._outside_zones([_Request(weights)])
        points = [cheapest, cleanest if cleanest.feasible else self._by_ipopt(number, weights)]

        if (goal := self._problem.goal) is not None and points[1].feasible:
            return (yield from self._toward(goal, points))

        def sides(gap: tuple[OperatingPoint, OperatingPoint]) -> np.ndarray:
            """How much dearer its cleaner end is, and how much that saves, as shares."""
            return np.subtract(gap[1].objectives, gap[0].objectives) / [cost, -emission]

        gaps = [(points[0], points[1])] if points[1].feasible else []
        while len(points) < self._count and (gaps := [gap for gap in gaps if sides(gap).min() > _NEGLIGIBLE]):
            gaps.sort(key=lambda gap: -sides(gap).prod())
            widest, gaps = gaps[: self._count - len(points)], gaps[self._count - len(points) :]
            # Each chord's normal, in weights that keep the sum about as large as the cost.
            normals = [sides(gap)[::-1] / sides(gap).sum() * [1, cost / emission] for gap in widest]
            found = yield from self._outside_zones([_Request(normal) for normal in normals])
            for (cheaper, cleaner), normal, between in zip(widest, normals, found, strict=True):
                if between.feasible and normal @ (cheaper.objectives - between.objectives) > _NEGLIGIBLE * cost:
                    points.append(between)
                    gaps += pairwise([cheaper, between, cleaner])
        return points

    def _toward(self, goal: Goal, points: list[OperatingPoint]) -> _Asking:
        """The optimum at the goal's price; and while that is beyond the cap, at the price of the chord across it."""
        price, usual = float(goal.price), abs(points[0].objectives[0]) / (abs(points[0].objectives[1]) + 1e-9)
        while len(points) < self._count - len(_SHORT_OF_A_CAP):
            if price > 0:
                (found,) = yield from self._outside_zones(
                    [_Request(np.array([1, price]) / (1 + price / (usual + 1e-9)))]
                )
                if not found.feasible:
                    break
                lowest = min(point.objectives @ np.array([1, price]) for point in points)
                points.append(found)
                if price > goal.price and lowest - found.objectives @ np.array([1, price]) <= _NEGLIGIBLE * abs(lowest):
                    break
            if (gap := self._across_cap(points)) is None:
                break
            dearer, change = np.subtract(points[gap[1]].objectives, points[gap[0]].objectives)
            if (price := dearer / -change) <= goal.price:
                break
        return points

    def _outside_zones(self, requests: list[_Request]) -> _Asking:
        points = yield requests
        if self._problem.ranges is None:
            return points
        held = yield [ask._replace(near_mw=point.power_mw) for ask, point in zip(requests, points, strict=True)]
        return [second if second.feasible else first for first, second in zip(points, held, strict=True)]

    def _by_ipopt(self, number: int, weights: np.ndarray) -> OperatingPoint:
        """The optimum; or if it finds none, the power flow that misses its limits least."""
        from jaxdispatch.solvers.ipopt import IpoptFlow

        case, problem = self._demands.on_host(number)
        if self._ipopt is None or self._ipopt[0] is not problem:
            self._ipopt = problem, IpoptFlow(case, problem.searched_grid, problem.searched_fleet)
        self._fallbacks += 1
        flow, load = self._ipopt[1], self._demands.mw[number] / problem.grid.base_mva
        for attempt in range(2):
            if (point := flow.solve(weights, load, attempt)).feasible:
                break
        else:
            point = flow.least_violating(load)
        if problem.periods > 1:
            return point
        return point._replace(power_mw=point.power_mw[None], polar=point.polar[None], price=point.price[None])


def _for_the_cleanest(cheapest: OperatingPoint) -> np.ndarray:
    """Weights that keep the sum about as large as the cost."""
    cost, emission = np.abs(cheapest.objectives) + 1e-9
    return np.array([_TIE_BREAK, cost / emission])


def _optima(problem: NetworkProblem, rows: dict[str, Array]) -> dict[str, Array]:
    """For the fields of `_Request` and a demand, those of `OperatingPoint`."""
    fleet, base = problem.searched_fleet.convex(), problem.searched_grid.base_mva
    lanes = PeriodLanes(problem.periods, len(rows["weights"]))
    floor, ceiling = _limits_near(problem, lanes, jnp.moveaxis(rows["near_mw"], 0, -1))
    weights, chords = rows["weights"].T[: fleet.n_objectives], chord_slopes(fleet, lanes.period, floor, ceiling)
    wanted = Lanes(lanes.of_flat(rows["demand"].T), lanes.in_each(weights), floor, ceiling, chords)
    formulation = formulated(problem, fleet, wanted, CLEARANCE)
    model, keys = formulation.model, draws.fold(jnp.zeros(2, jnp.uint32), rows["attempt"])
    shifts = 2 * draws.uniform(keys, (len(model.low), len(keys)), base.dtype) - 1
    scattered = model.scattered(lanes.in_each(jnp.where(rows["attempt"] > 0, shifts, 0)))
    x, prices, converged = formulation._replace(model=scattered).optimum()
    at = model.split(x)
    power = clip(at.power * base, floor, ceiling)
    objectives = fleet.unit_objectives(np.s_[:, None], lanes.period, power, valves=False)
    totals = jnp.stack([column_sums(lanes.flat(terms)) for terms in objectives], 1)
    found = OperatingPoint(
        power_mw=lanes.by_period(power),
        polar=lanes.by_period(jnp.stack([jnp.exp(at.log_voltage), jnp.cos(at.angle), jnp.sin(at.angle)])),
        objectives=problem.with_reactive_cost(totals, reactive_powers(problem, power, at.reactive)).T,
        price=lanes.by_period(prices[: problem.wiring.buses] / (formulation.scale * base)),
        feasible=converged,
    )
    return {name: jnp.moveaxis(values, -1, 0) for name, values in found._asdict().items()}


def _limits_near(problem: NetworkProblem, lanes: PeriodLanes, near: Array) -> tuple[Array, Array]:
    """The ranges between zones that are nearest to outputs [periods, units, batch]; for NaN, the whole limits."""
    floor, ceiling = problem.output_limits(lanes)
    if problem.ranges is None:
        return floor, ceiling
    is_free, near = lanes.of(jnp.isnan(near)), jnp.nan_to_num(near)
    if (limits := problem.limits) is not None:  # so that the ramps lead from each range to the next
        units = len(limits.share)
        near = near.at[:, :units].set(problem.rebalanced(near[:, :units]))
    lowest, highest = problem.allowed_range(lanes.of(near))
    return jnp.where(is_free, floor, lowest), jnp.where(is_free, ceiling, highest)


def _report(problem: NetworkProblem, rows: dict[str, Array]) -> dict[str, Array]:
    """What a search reports of its members, for operating points. It judges them by the power flow's own equations."""
    problem = problem.for_final_scoring()
    grid, lanes = problem.searched_grid, PeriodLanes(problem.periods, len(rows["demand"]))
    power, polar = (lanes.of(jnp.moveaxis(rows[name], 0, -1)) for name in ("power_mw", "polar"))
    real = lanes.of_flat(clip(lanes.flat(problem.genes_of(power, polar[0])).T, *problem.bounds).T)
    polar = polar.at[0, problem.wiring.regulated].set(real[len(problem.controls.units) :])
    wanted = wanted_injections(jnp, grid, power, lanes.of_flat(rows["demand"].T) / grid.base_mva)
    is_balanced = jnp.abs(mismatch(jnp, grid, wanted, polar)).max(0) < _BALANCED
    scores = problem.scores_of(flow_at(jnp, grid, power, wanted, polar, is_balanced), real)
    members = scored(Genes(scores.real), scores.objectives, scores.violations)
    schedules = {name: values for name, values in scores.schedules().items() if name != "branch_mva"}
    return {"objectives": members.objectives, "violation": members.violations.sum(-1), **schedules}
