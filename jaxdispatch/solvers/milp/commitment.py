"""A commitment as a mixed-integer programme for HiGHS, in which most of the units' states are already fixed.

The rows are those of Knueven, Ostrowski and Watson, "On mixed integer programming formulations for the unit commitment
problem" (2020). A unit here may stand for several that are the same. Tables are [periods, units].
"""

from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.solvers.lagrangian.polylines import Polylines
from jaxdispatch.solvers.milp.balance import Balance
from jaxdispatch.solvers.milp.programme import ABSENT, LinearProgramme, Terms
from jaxdispatch.solvers.milp.stores import add_stores

_MOST_RAMP_STAGES = 4  # periods after a start whose ramp is in a row: more tighten it, and make it denser


class Schedule(NamedTuple):
    running: np.ndarray  # how many units are on
    starts: np.ndarray
    power: np.ndarray  # what they give together
    objectives: np.ndarray  # by the programme's straight pieces
    unmet: np.ndarray  # [periods]: MW of balance and reserve


def _moved(variables: np.ndarray, periods: int) -> np.ndarray:
    """Each period's row is that of so many periods earlier."""
    source = np.arange(len(variables)) - periods
    return np.where(((source >= 0) & (source < len(variables)))[:, None], variables[source % len(variables)], ABSENT)


class CommitmentProgramme:
    """At least `least` and at most `most` of each unit's `count` are on. A miss of balance or reserve has a price."""

    def __init__(
        self,
        rules: CommitmentRules,
        lines: Polylines,
        balance: Balance,
        least: np.ndarray,
        most: np.ndarray,
        count: np.ndarray,
        most_unmet: float = np.inf,
    ) -> None:
        self._rules, self._count, self._is_free = rules, count, least < most
        self.model = LinearProgramme(len(lines.values) + 1)  # the last objective is the MW unmet
        corners = np.clip(lines.power[:, None], rules.low, rules.high)
        values = lines.at(corners[:, :, None])[:, :, :, 0]
        self.corners, self.values = corners, values  # [corners, periods, units], and for each objective
        self.on = self.model.variables(most > 0, least, most, values[:, 0], whole=self._is_free)
        self._add_switches(least, most)
        self._add_start_costs()
        self.pieces = self._add_pieces(corners, values)
        self.outputs: Terms = [(self.on, rules.low), *self.pieces]
        reserve, demand = self._add_reserve_and_ramps(), balance.demand
        self._unmet = self.model.variables(
            np.ones((3, len(demand)), bool), 0, most_unmet, np.eye(len(values) + 1)[-1, :, None, None]
        )
        self._add_balance(balance)
        if rules.stores:
            add_stores(self.model, rules, self.outputs, balance.is_one_way)
        self.model.rows([*reserve, (self._unmet[2], 1)], rules.reserve(demand), np.inf, summed=True)

    def schedule(self, x: np.ndarray) -> Schedule:
        x = np.append(x, 0)  # which ABSENT reads
        running = x[self.on].round().astype(int)
        power = (running * self._rules.low + sum(x[piece] for piece, _ in self.pieces)) * (running > 0)
        return Schedule(
            running,
            x[self._starts].round().astype(int),
            power,
            self.model.objectives(x[:-1])[:-1],
            x[self._unmet].sum(0),
        )

    def _add_balance(self, balance: Balance) -> None:
        short, over = self._unmet[:2]
        if (cuts := balance.cuts) is None:
            self.model.rows([*self.outputs, (short, 1), (over, -1)], balance.demand, balance.demand, summed=True)
            return
        at = cuts.period
        terms: Terms = [(self.on[at], cuts.of_states + cuts.of_power * self._rules.low[at])]
        terms += [(piece[at], cuts.of_power) for piece, _ in self.pieces]
        misses: Terms = [(short[at], cuts.low > -np.inf), (over[at], -1 * (cuts.high < np.inf))]
        self.model.rows(terms + misses, cuts.low, cuts.high, summed=True)

    def _add_switches(self, least: np.ndarray, most: np.ndarray) -> None:
        """Starts and stops, and the minimum times."""
        rules, model, count = self._rules, self.model, self._count
        before = (rules.initial > 0) * count
        least_before, most_before = (np.r_[before[None], end[:-1]] for end in (least, most))
        is_first = (np.arange(len(least)) == 0)[:, None]
        of_start, of_stop = np.zeros((2, model.n_objectives, len(count)))
        of_start[0], of_stop[0] = rules.step_costs[-1], 0 if rules.stop_cost is None else rules.stop_cost
        of_start[1] = 0 if rules.start_emission is None else rules.start_emission
        self._starts = model.variables(most > least_before, 0, count * rules.can_start, of_start, whole=count > 1)
        self._stops = model.variables(most_before > least, 0, count * rules.can_stop, of_stop)
        first = before * is_first
        can_switch = (self._starts != ABSENT) | (self._stops != ABSENT)
        model.rows(
            [(self.on, 1), (_moved(self.on, 1), -1), (self._starts, -1), (self._stops, 1)], first, first, can_switch
        )
        for switches, periods, side, limit in (
            (self._starts, rules.min_up, -1, 0),
            (self._stops, rules.min_down, 1, count),
        ):
            recent = [(_moved(switches, lag), lag < periods) for lag in range(min(periods.max(), len(least)))]
            matters = np.any([(variables != ABSENT) & counted for variables, counted in recent], 0)
            model.rows([*recent, (self.on, side)], -np.inf, limit, matters)

    def _add_start_costs(self) -> None:
        """Every start pays the coldest step, and gets a part back if it is matched with a recent stop."""
        rules, model, periods = self._rules, self.model, len(self.on)
        as_cost, by_start, by_stop = np.eye(model.n_objectives)[0, :, None, None], Terms(), Terms()

        def matches(where: Numbers, off: np.ndarray) -> np.ndarray:
            saving = rules.step_costs[-1] - rules.start_cost(np, off)
            where = where & (self._starts != ABSENT) & (saving > 0) & (off >= rules.min_down)
            by_start.append((model.variables(where, 0, self._count, -as_cost * saving), 1))
            return by_start[-1][0]

        for off in range(1, min(rules.step_periods.max(), periods)):
            by_stop.append((_moved(matches(_moved(self._stops, off) != ABSENT, np.full(1, off)), -off), 1))
        first = matches(rules.initial < 0, np.arange(periods)[:, None] - rules.initial)
        model.rows([(first.T, 1)], -np.inf, self._count, summed=True)
        for terms, switches in ((by_start, self._starts), (by_stop, self._stops)):
            if terms:
                model.rows([*terms, (switches, -1)], -np.inf, 0, np.any([part != ABSENT for part, _ in terms], 0))

    def _hold_under(
        self, terms: Terms, limits: tuple[Numbers, ...], where: np.ndarray, more: Terms | None = None
    ) -> None:
        """`limits` are for a period within a spell, for its first, and for its last."""
        usual, first, last = limits
        next_stops, is_long = _moved(self._stops, -1), self._rules.min_up > 1
        start_cut, stop_cut = usual - first, usual - last
        # A spell of one period has both roles, and must not be cut twice.
        for cuts, rows in (
            ((start_cut, np.where(is_long, stop_cut, np.maximum(stop_cut - start_cut, 0))), where),
            ((np.maximum(start_cut - stop_cut, 0), stop_cut), where & ~is_long & (np.minimum(start_cut, stop_cut) > 0)),
        ):
            switches = zip((self._starts, next_stops), cuts, strict=True)
            self.model.rows([*terms, (self.on, -usual), *switches, *(more or ())], -np.inf, 0, rows)

    def _add_pieces(self, corners: np.ndarray, values: np.ndarray) -> Terms:
        """The output above p_min, piece by piece. Where a curve is not convex, a piece waits for those before it."""
        rules, model, pieces = self._rules, self.model, Terms()
        widths, falling = np.diff(corners, axis=0), []
        may_vary = self._is_free | (self._starts != ABSENT) | (_moved(self._stops, -1) != ABSENT) | (self._count > 1)
        slopes = np.diff(values, axis=1) / np.maximum(widths, 1e-12)
        for k, width in enumerate(widths):
            where = (self.on != ABSENT) & (width > 1e-12)
            pieces.append((model.variables(where, 0, width * self._count, slopes[:, k]), 1))
            cut = (np.clip(limit - corners[k], 0, width) for limit in (rules.start_limit, rules.last_output))
            self._hold_under(pieces[-1:], (width, *cut), where & may_vary)
            steepest = np.where(widths[:k] > 1e-12, slopes[:, :k], -np.inf).max(1, initial=-np.inf)
            if (falls := where & (slopes[:, k] < steepest - 1e-4 * np.abs(slopes).max(1)).any(0)).any():
                begun = model.variables(falls, 0, self._count, whole=True)
                falling.append((k, begun, corners[k] - corners[0], corners[-1] - corners[k]))
        for k, begun, below, above in falling:
            model.rows([*pieces[:k], (begun, -below)], 0, np.inf, begun != ABSENT)
            model.rows([*pieces[k:], (begun, -above)], -np.inf, 0, begun != ABSENT)
        return pieces

    def _add_reserve_and_ramps(self) -> Terms:
        """Returns the terms of the reserve. Most units' is all their room, and needs no variable."""
        rules, model, base = self._rules, self.model, self._rules.base
        above: Terms = [*self.pieces, (self.on, rules.low - base)]
        span = rules.high - base
        next_stops = _moved(self._stops, -1)
        is_first = (np.arange(len(self.on)) == 0)[:, None]
        first, last = rules.start_limit - base, rules.stop_limit - base
        ramped = (self.on != ABSENT) & (
            rules.ramps_can_bind | (is_first & ((rules.first_high < rules.high[0]) | (rules.first_low > rules.low[0])))
        )
        both_cuts = (
            (rules.min_up == 1) & (np.maximum(first, last) < span) & (self._starts != ABSENT) & (next_stops != ABSENT)
        )
        has_own = (ramped & rules.holds_reserve) | both_cuts
        reserve = model.variables(has_own, 0, span * self._count)
        stages = [
            (
                _moved(self._starts, lag),
                np.maximum(span - np.roll(first, lag, 0) - lag * rules.ramp_up, 0) * (lag < rules.min_up - 1),
            )
            for lag in range(1, _MOST_RAMP_STAGES)
        ]
        self._hold_under([*above, (reserve, 1)], (span, first, last), has_own, stages)
        before: Terms = [(_moved(piece, 1), -1) for piece, _ in self.pieces]
        before.append((_moved(self.on, 1), np.roll(base - rules.low, 1, 0)))
        rise = np.where(is_first, rules.first_high - base, rules.ramp_up)
        model.rows(
            [*above, (reserve, 1), *before, (self.on, -rise), (self._starts, rise - first)],
            -np.inf,
            0,
            ramped & (rise < span),
        )
        fall = [
            (_moved(self.on, 1), rules.ramp_down),
            (self._stops, np.roll(rules.last_output, 1, 0) - base - rules.ramp_down),
        ]
        model.rows(
            [*above, *before, *fall],
            0,
            np.inf,
            ramped & ~is_first & (rules.ramp_down < np.roll(span, 1, 0)) & (_moved(self.on, 1) != ABSENT),
        )
        model.rows([*above, (self.on, base - rules.first_low)], 0, np.inf, ramped & is_first & (rules.first_low > base))
        whole = rules.holds_reserve & ~has_own
        room = [
            (self.on, rules.high - rules.low),
            (self._starts, first - span),
            (next_stops, last - span),
            *((piece, -1) for piece, _ in self.pieces),
        ]
        return [(reserve, 1), *((variables, factor * whole) for variables, factor in room)]
