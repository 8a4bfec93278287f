"""Commits and dispatches the units for given weights, from prices and HiGHS.

Prices settle most of the units' states, and HiGHS decides those that stay in doubt. Where that leaves demand unmet, or
a wide gap to the bound, more states are put in doubt.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from jaxdispatch.models.commitment import commitment_rules, is_classic
from jaxdispatch.schema.case import Case
from jaxdispatch.solvers.lagrangian.ascent import Settled, settled_prices, weights_of
from jaxdispatch.solvers.lagrangian.polylines import Polylines, polylines_of
from jaxdispatch.solvers.milp.balance import Balance
from jaxdispatch.solvers.milp.commitment import CommitmentProgramme, Schedule
from jaxdispatch.solvers.milp.highs import Effort, Solver, dive
from jaxdispatch.solvers.milp.identical_units import identical_units, states_of_groups
from jaxdispatch.statement.commitment import StateLimits

_COARSE, _FINE = 8, 32  # pieces of a curve, to commit and to dispatch
_FINER_IF_CUBIC = 4  # times as many: no exact solver comes after these, and such a curve bends more
_FEW_STATES = 300  # so many are all left to HiGHS
_WHOLE, _PART = Effort(gap=2e-5, nodes=500, seconds=60), Effort(gap=1e-3, nodes=1, seconds=60, is_lean=True)
_MENDED_PERIODS = 3  # on either side of one that is unmet
MET_MW = 1e-5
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


class Care(NamedTuple):
    """How much time is given for the last of the cost."""

    rounding_gap: float  # to the relaxation: within it, what rounding gives is taken
    search_gap: float  # at which HiGHS's own search ends
    most_variables: int  # in a larger programme, HiGHS searches only where the rounding has changed something
    wide_gap: float  # to the bound: beyond it, a second programme has more states in doubt
    mended_gap: float = 0.0  # likewise: within it, freeing the states around an unmet period is enough


THOROUGH = Care(rounding_gap=0.001, search_gap=0.001, most_variables=25_000, wide_gap=0.01)
QUICK = Care(rounding_gap=0.005, search_gap=0.001, most_variables=0, wide_gap=0.01, mended_gap=0.006)  # in a sweep
# In a front's gap, where a cap slows HiGHS tenfold:
ROUGH = Care(rounding_gap=0.015, search_gap=0.015, most_variables=0, wide_gap=np.inf, mended_gap=np.inf)


class Cap(NamedTuple):
    most: float
    objective: int = 1


class Planner:
    """For one demand."""

    def __init__(self, case: Case, demand: np.ndarray, care: Care = THOROUGH) -> None:
        self.timeouts: list[None] = []  # one for each solve that was stopped for time; threads add to it
        self._whole, self._part = (
            effort._replace(on_timeout=partial(self.timeouts.append, None)) for effort in (_WHOLE, _PART)
        )
        self._care = care
        self._case, self._demand, self._groups = case, demand, identical_units(case)
        firsts, self._count = np.array([(group[0], len(group)) for group in self._groups]).T
        self._rules = commitment_rules(case).of_units(firsts)
        finer = _FINER_IF_CUBIC if any(unit.cost.cubic for unit in case.units) else 1
        self._coarse = polylines_of(case, finer * _COARSE, valves=False).of_units(firsts)
        self._fine = polylines_of(case, finer * _FINE, valves=False).of_units(firsts)
        self._anything = StateLimits.of(self._rules, self._count)
        self.is_small = (self._anything.least < self._anything.most).sum() <= _FEW_STATES
        self.weights, self._balance = weights_of(case, demand), Balance.first(self._rules, demand)

    @cached_property
    def settled(self) -> Settled:
        """For each of the `weights`. It may be set beforehand."""
        return settled_prices(self._case, self._demand, self.weights)

    def genes(self, schedule: Schedule) -> np.ndarray:
        """[units, periods], with -inf where a unit is off."""
        on = states_of_groups(self._rules, self._groups, schedule.running, schedule.starts)
        genes = np.empty(on.T.shape)
        for group, power, running in zip(self._groups, schedule.power.T, schedule.running.T, strict=True):
            genes[group] = power / np.maximum(running, 1)
        return np.where(on.T, genes, -np.inf)

    def _state_limits(self, rows: list[int], between: Sequence[Schedule]) -> Iterator[StateLimits]:
        """Ever wider. A state is in doubt if the unit changed its mind in the last stages of the ascent."""
        if not self.is_small:
            on, often = self.settled.on[rows], self.settled.often[rows]
            for first_stage, dissent, margin in _FIXINGS:
                share = often[:, first_stage:].mean(1)
                runs, rests = ((on | (share > dissent)).any(0), (~on | (share < 1 - dissent - 1e-5)).any(0))
                runs, rests = (maximum_filter1d(states, 2 * margin + 1, axis=0) for states in (runs, rests))
                least, most = (np.array([on[:, group].sum(1) for group in self._groups]).T for on in (~rests, runs))
                for schedule in between:
                    least, most = np.minimum(least, schedule.running), np.maximum(most, schedule.running)
                yield StateLimits(np.clip(least, *self._anything), np.clip(most, *self._anything))
        yield self._anything

    def committed(
        self,
        weights: np.ndarray,
        rows: list[int],
        cap: Cap | None = None,
        between: Sequence[Schedule] = (),
        balance: Balance | None = None,
        care: Care | None = None,
        adjusted: Callable[[StateLimits], StateLimits] = lambda limits: limits,
    ) -> Schedule:
        """States are in doubt as they were for these `rows` of the weights, and as the schedules `between` have them.

        The answer is no worse than any of those that meets the cap. A caller may bring a `balance` with its own
        rows, and have the states in doubt `adjusted`.
        """
        chosen, first = care or self._care, balance or self._balance

        def rank(schedule: Schedule) -> tuple[float, float]:
            return max(schedule.unmet.sum(), MET_MW), weights @ schedule.objectives

        def answer(limits: StateLimits, balance: Balance) -> Schedule | None:
            programme = self._programme(self._coarse, limits, balance, cap)
            return min(self._answers(programme, weights, chosen), key=rank, default=None)

        allowed = (known for known in between if cap is None or known.objectives[cap.objective] <= cap.most)
        best = min(allowed, key=rank, default=None)
        for attempt, in_doubt in enumerate(map(adjusted, self._state_limits(rows, between))):
            limits = StateLimits(*(np.clip(end, *self._anything) for end in in_doubt))
            found = self._balanced(partial(answer, limits), _LOSSES_TO_COMMIT, first)
            if found and found.unmet.sum() > MET_MW and not attempt and not self.is_small and chosen.mended_gap:
                mended = self._balanced(partial(answer, self._opened(limits, found)), _LOSSES_TO_COMMIT, first)
                found = mended if mended and self._gap(mended, rows) < chosen.mended_gap else found
            best = min(filter(None, (best, found)), key=rank, default=None)
            is_met = best is not None and best.unmet.sum() <= MET_MW
            if best and is_met and (attempt or self.is_small or self._gap(best, rows) < chosen.wide_gap):
                break
        return best or self._all_running()

    def _opened(self, limits: StateLimits, schedule: Schedule) -> StateLimits:
        """With every state in doubt around the periods that the schedule leaves unmet."""
        is_near = maximum_filter1d(schedule.unmet > MET_MW / len(self._demand), 2 * _MENDED_PERIODS + 1)
        return StateLimits(*np.where(is_near[:, None], self._anything, limits))

    def _balanced(
        self, answer: Callable[[Balance], Schedule | None], tolerance: float, first: Balance
    ) -> Schedule | None:
        """The first answer that meets the true losses and levels; or else the last."""
        balance: Balance | None = first
        schedule = None
        for _ in range(_LESSONS):
            if balance is None or (found := answer(balance)) is None:
                break
            schedule, balance = found, balance.learning_from(self._rules, found.power, tolerance * self._demand.max())
        return schedule

    def _answers(self, programme: CommitmentProgramme, weights: np.ndarray, care: Care) -> Iterator[Schedule]:
        """By rounding, which in a large fleet is often close enough; and else by HiGHS's own search."""
        is_exact = (self.is_small or is_classic(self._case)) and care is not ROUGH
        tables = programme.model.tables(self._with_penalty(weights))
        if not is_exact and (dived := dive(tables, self._part)):
            yield (rounded := programme.schedule(dived.x))
            if rounded.unmet.sum() <= MET_MW:
                if dived.gap < care.rounding_gap:
                    return
                tables = dived.rest if len(tables.costs) > care.most_variables else tables
        effort = self._whole if is_exact else self._part._replace(gap=care.search_gap)
        if (x := Solver(programme.model, tables, effort).solve()) is not None:
            yield programme.schedule(x)

    def _gap(self, schedule: Schedule, rows: list[int]) -> float:
        """To the nearest of these rows' bounds."""
        bounds = self.settled.value[rows]
        return float(((self.weights[rows] @ schedule.objectives - bounds) / (np.abs(bounds) + 1e-20)).min())

    def _all_running(self) -> Schedule:
        """For when HiGHS has found nothing in its time."""
        running = self._anything.most
        starts = np.maximum(np.diff(running, axis=0, prepend=[(self._rules.initial > 0) * self._count]), 0)
        return Schedule(
            running, starts, running * self._rules.low, np.full(self.weights.shape[1], np.inf), self._demand
        )

    def dispatched(self, committed: Schedule, weights: np.ndarray, cap: Cap | None = None) -> list[Schedule]:
        """With the states fixed, which also removes what HiGHS's tolerance on whole numbers had let through."""
        limits = StateLimits(committed.running, committed.running)

        def prepared(balance: Balance) -> tuple[CommitmentProgramme, Solver]:
            programme = self._programme(self._fine, limits, balance, cap)
            tables = programme.model.tables(self._with_penalty(weights[0]))
            return programme, Solver(programme.model, tables, self._whole if balance.is_one_way else self._part)

        def answer(one: np.ndarray, balance: Balance) -> Schedule | None:
            programme, solver = usual if balance is self._balance else prepared(balance)
            solver.weigh(self._with_penalty(one))
            x = solver.solve()
            return None if x is None else programme.schedule(x)._replace(starts=committed.starts)

        usual = prepared(self._balance)
        return [
            self._balanced(partial(answer, one), _LOSSES_TO_DISPATCH, self._balance) or committed for one in weights
        ]

    def _programme(
        self, lines: Polylines, limits: StateLimits, balance: Balance, cap: Cap | None
    ) -> CommitmentProgramme:
        programme = CommitmentProgramme(self._rules, lines, balance, limits, self._count)
        if cap is not None:
            programme.model.cap(cap.objective, cap.most)
        return programme

    def _with_penalty(self, weights: np.ndarray) -> np.ndarray:
        """Scaled so that a MW is worth about 30, for HiGHS's tolerances, and with a steep price on what is unmet."""
        lines = self._coarse
        usual = np.abs(weights @ lines.values[:, -1]).sum() / max(lines.power[-1].sum(), 1e-9) + 1e-20
        return np.r_[30 * weights / usual, 3e5]
