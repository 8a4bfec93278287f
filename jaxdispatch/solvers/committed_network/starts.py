"""The default solver's first guesses for a commitment on a network: its front, or the way to a goal."""

import numpy as np

from jaxdispatch.problems.goal import Goal
from jaxdispatch.problems.local_search import Demands, Starts
from jaxdispatch.solvers.committed_network.benders import Benders, Point, Request, Task
from jaxdispatch.solvers.committed_network.problem import CommittedNetworkProblem
from jaxdispatch.solvers.starts.planner import Cap

_TIE_BREAK = 1e-4
_NEARBY = 4  # further weights at which a commitment is dispatched
_WIDEST_GAP, _MOST_IN_GAPS = 0.06, 8  # of either objective's range; and commitments for the gaps that are wider
_ZOOMS, _SHARES_IN_A_ZOOM = 4, 6  # on the way to a cap


def network_commitments(problem: CommittedNetworkProblem, count: int, demands: Demands) -> Starts:
    benders, numbers = Benders(problem, demands), range(len(demands.mw))
    benders.commit(spread := [task for number in numbers for task in _spread(benders, number, count)])
    if problem.goal is not None:
        _reach_goal(benders, problem.goal, spread)
    else:
        _dispatch_nearby(benders, spread, count)
    if problem.goal is None and count * len(numbers) > len(spread):
        benders.commit(in_gaps := [task for number in numbers for task in _in_gaps(benders, number)])
        _dispatch_nearby(benders, in_gaps, count)

    fronts, rows = list(map(_front_of, benders.points)), problem.network.bus_of_row
    genes = [[_genes(own[round(place)]) for place in np.linspace(0, len(own) - 1, count)] for own in fronts]
    prices = np.array([np.where(rows >= 0, own[0].prices[:, rows], 0) for own in fronts]) / problem.hours
    prices[[own[0].violation > 0 for own in fronts]] = np.nan
    reports = [{name: np.array([point.report[name] for point in own]) for name in own[0].report} for own in fronts]
    timeouts = sum(len(planner.timeouts) for planner in benders.planners)
    return Starts(np.array(genes), problem, prices, reports=reports.copy, timeouts=timeouts)


def _genes(point: Point) -> np.ndarray:
    return np.append(np.where(point.lesson.on, point.lesson.power, -np.inf).T, point.share)


def _front_of(points: list[Point]) -> list[Point]:
    """Those that no other beats, cheapest first; or the one that misses least."""
    front: list[Point] = []
    for point in sorted(points, key=lambda point: tuple(point.objectives)):
        if point.violation <= 0 and (not front or point.objectives[-1] < front[-1].objectives[-1]):
            front.append(point)
    return front or [min(points, key=lambda point: point.violation)]


def _spread(benders: Benders, number: int, count: int) -> list[Task]:
    weights = benders.planners[number].weights
    rows = np.linspace(0, len(weights) - 1, min(count, len(weights))).round().astype(int)
    return [Task(number, weights[row] + _TIE_BREAK * weights[[0, -1]].sum(0), [row]) for row in rows]


def _in_gaps(benders: Benders, number: int) -> list[Task]:
    """Weighted sums jump over a straight stretch of the front, so each of these has a cap within one."""
    front = np.array([point.objectives for point in _front_of(benders.points[number])])
    if len(front) < 2:
        return []
    steps, parts, tasks = np.diff(front, axis=0), np.ones(len(front) - 1, int), []
    widths = np.abs(steps / np.maximum(np.ptp(front, axis=0), 1e-4 * np.abs(front[0]) + 1e-20)).max(1)
    for _ in range(_MOST_IN_GAPS):
        parts[np.argmax(widths / parts)] += (widths / parts).max() > _WIDEST_GAP
    for start, step, count in zip(front, steps, parts, strict=False):
        weights = np.array([1, -0.9 * step[0] / step[1]])  # below the chord's price, so that the cap binds
        row = int(np.abs(benders.planners[number].weights @ step).argmin())
        tasks += [Task(number, weights, [row], Cap(start[1] + step[1] * part / count)) for part in range(1, count)]
    return tasks


def _dispatch_nearby(benders: Benders, tasks: list[Task], count: int) -> None:
    """Each commitment again, for its own weights and for others toward its neighbours'."""
    requests: list[Request] = []
    for point in (task.best for task in tasks if task.best.violation <= 0):
        shares = [benders.share_of(point.number, weights) for weights in benders.planners[point.number].weights]
        places, shifts = np.arange(len(shares)), np.linspace(-0.75, 0.75, min(count // len(shares), _NEARBY) // 2 * 2)
        nearby = np.interp(np.interp(point.share, shares, places) + shifts, places, shares)
        requests += map(point.again, np.unique(np.r_[point.share, nearby]))
    benders.dispatch(requests)


def _reach_goal(benders: Benders, goal: Goal, spread: list[Task]) -> None:
    """One more commitment for each demand; and under a cap, the lowest share at which the best ones meet it."""
    weights, cap = np.array([1, float(goal.price)]), np.inf if goal.cap is None else float(goal.cap)

    def rank(point: Point) -> tuple[float, float, float]:
        return point.violation, max(point.objectives[1] - cap, 0), point.objectives @ weights

    tasks = []
    for number in range(len(benders.points)):
        nearest = min((task for task in spread if task.number == number), key=lambda task: rank(task.best))
        rows = [row for row in range(len(benders.planners[number].weights)) if abs(row - nearest.rows[0]) <= 1]
        is_in_reach = nearest.best.objectives[1] <= cap < np.inf
        tasks.append(Task(number, weights, rows, Cap(cap) if is_in_reach else None))
    benders.commit(tasks)
    if cap < np.inf:
        rivals = [task.points[-1] for task in tasks] + [min(points, key=rank) for points in benders.points]
        _zoom(benders, rivals, weights, cap)


def _zoom(benders: Benders, rivals: list[Point], weights: np.ndarray, cap: float) -> None:
    ends = np.array([(benders.share_of(point.number, weights), 1) for point in rivals])
    for _ in range(_ZOOMS):
        shares = np.linspace(ends[:, 0], ends[:, 1], _SHARES_IN_A_ZOOM, axis=1)
        found = benders.dispatch(
            [point.again(share) for point, own in zip(rivals, shares, strict=True) for share in own]
        )
        beyond = np.reshape([point.objectives[1] > cap for point in found], shares.shape).cumprod(1).sum(1)
        ends = np.take_along_axis(shares, (beyond[:, None] - [1, 0]).clip(0, _SHARES_IN_A_ZOOM - 1), 1)
