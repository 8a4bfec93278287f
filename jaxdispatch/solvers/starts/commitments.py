"""The default solver's first guesses for a commitment, from prices and HiGHS.

Prices settle most of the units' states, and HiGHS decides those that stay in doubt. Where that leaves demand unmet, or
a wide gap to the bound, more states are put in doubt. Each commitment is then dispatched for several nearby weights.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from jaxdispatch.cgroups import usable_cores
from jaxdispatch.models.commitment import commitment_rules, held_on_and_off, is_classic
from jaxdispatch.problems.commitment import CommitmentProblem
from jaxdispatch.problems.local_search import Demands, Starts
from jaxdispatch.schema.case import Case
from jaxdispatch.solvers.lagrangian.polylines import Polylines, polylines_of
from jaxdispatch.solvers.lagrangian.prices import Settled, settled_prices, weights_of
from jaxdispatch.solvers.milp.balance import Balance
from jaxdispatch.solvers.milp.commitment import CommitmentProgramme, Schedule
from jaxdispatch.solvers.milp.identical_units import identical_units, states_of_identical
from jaxdispatch.solvers.milp.programme import Effort, Solver, dive

_COARSE, _FINE = 8, 32  # pieces of a curve, to commit and to dispatch
_FEW_STATES = 300  # so many are all left to HiGHS
_WHOLE, _PART = Effort(gap=2e-5, nodes=500, seconds=60), Effort(gap=1e-3, nodes=1, seconds=60)
_MANY_VARIABLES = 40_000  # in a larger programme, HiGHS searches only where the rounding has changed something
_WIDE_GAP = 0.01  # to the bound: beyond it, a second programme with more states in doubt is worth its time
_TIE_BREAK, _MET_MW = 1e-4, 1e-5
_LESSONS = 12  # the most solves for one programme, each with what the last one taught of losses and stores
_LOSSES_TO_COMMIT, _LOSSES_TO_DISPATCH = 1e-4, 1e-6  # how far they may be off, as shares of the peak


class _Fixing(NamedTuple):
    """When the ascent of the prices settles a state. Fixing fewer makes HiGHS slower, and its answer better."""

    first_stage: int  # of the ascent: earlier ones are not heard
    dissent: float  # the share of the steps since then that may have had the other state
    margin: int  # periods on either side of a state in doubt that are left free too


_FIXINGS = (
    _Fixing(first_stage=4, dissent=0.02, margin=0),
    _Fixing(first_stage=3, dissent=0.002, margin=1),
    _Fixing(first_stage=1, dissent=0.0, margin=2),
)


class _StateLimits(NamedTuple):
    """The fewest and the most that may be on, [periods, groups]."""

    least: np.ndarray
    most: np.ndarray


def commitment_starts(problem: CommitmentProblem, count: int, demands: Demands) -> Starts:
    cases = (demands.on_host(number)[0] for number in range(len(demands.mw)))
    goal = problem.goal and tuple(None if part is None else float(part) for part in problem.goal)
    genes = [committed_starts(case, tuple(mw), count, goal) for case, mw in zip(cases, demands.mw, strict=True)]
    return Starts(np.array(genes), problem)


@lru_cache(maxsize=8)  # the chunks of one job ask for the same
def committed_starts(case: Case, demand: tuple[float, ...], count: int, goal: tuple | None) -> np.ndarray:
    """[count, genes], with -inf where a unit is off. The rows are repeated if there are too few.

    `goal` is a price of emission and a cap on it.
    """
    planner = _Planner(case, np.array(demand))
    sums = len(planner.weights)
    chosen = np.linspace(0, sums - 1, min(count, sums)).round().astype(int)
    with ThreadPoolExecutor(usable_cores()) as pool:
        found = list(pool.map(lambda row: planner.around(row, count // len(chosen)), chosen))
    schedules = [schedule for turn in zip(*found, strict=True) for schedule in turn]
    if goal is not None:
        schedules.insert(0, planner.for_goal(goal[0], goal[1], chosen, [own[0] for own in found]))
    rows = np.array([planner.genes(schedule) for schedule in schedules])
    return rows[np.arange(count) % len(rows)]


class _Planner:
    """For one demand."""

    def __init__(self, case: Case, demand: np.ndarray) -> None:
        self._case, self._demand, self._groups = case, demand, identical_units(case)
        firsts, self._count = np.array([(group[0], len(group)) for group in self._groups]).T
        self._rules = commitment_rules(case).of_units(firsts)
        self._coarse, self._fine = (polylines_of(case, n, valves=False).of_units(firsts) for n in (_COARSE, _FINE))
        held_on, held_off = held_on_and_off(self._rules)
        self._anything = _StateLimits(held_on * self._count, (held_on | ~held_off) * self._count)
        self._is_small = (self._anything.least < self._anything.most).sum() <= _FEW_STATES
        self.weights, self._balance = weights_of(case, demand), Balance.first(self._rules, demand)

    @cached_property
    def _settled(self) -> Settled:
        return settled_prices(self._case, self._demand, self.weights)

    def around(self, row: int, count: int) -> list[Schedule]:
        """The commitment for a row of the weights, dispatched for them and then for others toward its neighbours."""
        ends, place = self.weights[[0, -1]], np.arange(len(self.weights))
        shifts = np.r_[0, np.linspace(-1, 1, count - 1)] * 0.75
        weights = np.array([np.interp(row + shifts, place, column) for column in self.weights.T]).T
        weights += _TIE_BREAK * ends.sum(0)
        return self._dispatched(self._committed(weights[0], [row]), weights)

    def for_goal(self, price: float, cap: float | None, rows: np.ndarray, known: list[Schedule]) -> Schedule:
        """States are in doubt as for the known schedules on either side of it."""
        cost, emission = np.array([schedule.objectives for schedule in known]).T
        beyond = np.zeros(len(known)) if cap is None else np.maximum(emission - cap, 0)
        best = np.lexsort((cost + price * emission, beyond))[0]
        if beyond[best] > 0:
            return known[best]
        weights, near = np.array([1, price + _TIE_BREAK * self.weights[-1, 1]]), slice(max(best - 1, 0), best + 2)
        cap = cap and float(cap - 2e-5 * abs(cap))  # the pieces lie a little under the curves
        committed = self._committed(weights, list(rows[near]), cap, known[best])
        return self._dispatched(committed, weights[None], cap)[0]

    def genes(self, schedule: Schedule) -> np.ndarray:
        genes = np.empty((len(self._case.units), len(self._demand)))
        for k, group in enumerate(self._groups):
            running, on = schedule.running[:, k], schedule.running[:, [k]] > 0
            if len(group) > 1:
                on = states_of_identical(
                    self._rules.of_units(np.array([k])), len(group), running, schedule.starts[:, k]
                )
            genes[group] = np.where(on.T, schedule.power[:, k] / np.maximum(running, 1), -np.inf)
        return genes.ravel()

    def _state_limits(self, rows: list[int]) -> Iterator[_StateLimits]:
        """Ever wider. A state is in doubt if the unit changed its mind in the last stages of the ascent."""
        if not self._is_small:
            on, often = self._settled.on[rows], self._settled.often[rows]
            for first_stage, dissent, margin in _FIXINGS:
                share = often[:, first_stage:].mean(1)
                runs, rests = ((on | (share > dissent)).any(0), (~on | (share < 1 - dissent - 1e-5)).any(0))
                runs, rests = (maximum_filter1d(states, 2 * margin + 1, axis=0) for states in (runs, rests))
                ends = (np.array([states[:, group].sum(1) for group in self._groups]).T for states in (~rests, runs))
                yield _StateLimits(*(np.clip(end, *self._anything) for end in ends))
        yield self._anything

    def _committed(
        self, weights: np.ndarray, rows: list[int], cap: float | None = None, best: Schedule | None = None
    ) -> Schedule:
        def rank(schedule: Schedule) -> tuple[float, float]:
            return max(schedule.unmet.sum(), _MET_MW), weights @ schedule.objectives

        def answer(limits: _StateLimits, balance: Balance) -> Schedule | None:
            return min(
                self._answers(self._programme(self._coarse, limits, balance, cap), weights), key=rank, default=None
            )

        for attempt, limits in enumerate(self._state_limits(rows)):
            found = self._balanced(partial(answer, limits), _LOSSES_TO_COMMIT)
            best = min(filter(None, (best, found)), key=rank, default=None)
            if best and best.unmet.sum() <= _MET_MW and (attempt or self._is_small or self._is_close(best, rows)):
                break
        return best or self._all_running()

    def _balanced(self, answer: Callable[[Balance], Schedule | None], tolerance: float) -> Schedule | None:
        """The first answer that meets the true losses and levels; or else the last."""
        balance: Balance | None = self._balance
        schedule = None
        for _ in range(_LESSONS):
            if balance is None or (found := answer(balance)) is None:
                break
            schedule, balance = found, balance.learning_from(self._rules, found.power, tolerance * self._demand.max())
        return schedule

    def _answers(self, programme: CommitmentProgramme, weights: np.ndarray) -> Iterator[Schedule]:
        """By rounding, which in a large fleet is often close enough; and else by HiGHS's own search."""
        is_exact = self._is_small or is_classic(self._case)
        tables = programme.model.tables(self._with_penalty(weights))
        if not is_exact and (dived := dive(tables, _PART)):
            yield (rounded := programme.schedule(dived.x))
            if rounded.unmet.sum() <= _MET_MW:
                if dived.gap < _PART.gap:
                    return
                tables = dived.rest if len(tables.costs) > _MANY_VARIABLES else tables
        if (x := programme.model.solver(tables, _WHOLE if is_exact else _PART).solve()) is not None:
            yield programme.schedule(x)

    def _is_close(self, schedule: Schedule, rows: list[int]) -> bool:
        bounds = self._settled.value[rows]
        return bool((self.weights[rows] @ schedule.objectives - bounds < _WIDE_GAP * np.abs(bounds)).any())

    def _all_running(self) -> Schedule:
        """For when HiGHS has found nothing in its time."""
        running = self._anything.most
        starts = np.maximum(np.diff(running, axis=0, prepend=[(self._rules.initial > 0) * self._count]), 0)
        return Schedule(
            running, starts, running * self._rules.low, np.full(self.weights.shape[1], np.inf), self._demand
        )

    def _dispatched(self, committed: Schedule, weights: np.ndarray, cap: float | None = None) -> list[Schedule]:
        """With the states fixed, which also removes what HiGHS's tolerance on whole numbers had let through."""
        limits = _StateLimits(committed.running, committed.running)

        def prepared(balance: Balance) -> tuple[CommitmentProgramme, Solver]:
            programme = self._programme(self._fine, limits, balance, cap)
            tables = programme.model.tables(self._with_penalty(weights[0]))
            return programme, programme.model.solver(tables, _WHOLE if balance.is_one_way else _PART)

        def answer(one: np.ndarray, balance: Balance) -> Schedule | None:
            programme, solver = usual if balance is self._balance else prepared(balance)
            solver.weigh(self._with_penalty(one))
            x = solver.solve()
            return None if x is None else programme.schedule(x)._replace(starts=committed.starts)

        usual = prepared(self._balance)
        return [self._balanced(partial(answer, one), _LOSSES_TO_DISPATCH) or committed for one in weights]

    def _programme(
        self, lines: Polylines, limits: _StateLimits, balance: Balance, cap: float | None
    ) -> CommitmentProgramme:
        programme = CommitmentProgramme(self._rules, lines, balance, *limits, self._count)
        if cap is not None:
            programme.model.limit(1, cap)
        return programme

    def _with_penalty(self, weights: np.ndarray) -> np.ndarray:
        """Scaled so that a MW is worth about 30, for HiGHS's tolerances, and with a steep price on what is unmet."""
        lines = self._coarse
        usual = np.abs(weights @ lines.values[:, -1]).sum() / max(lines.power[-1].sum(), 1e-9) + 1e-20
        return np.r_[30 * weights / usual, 3e5]
