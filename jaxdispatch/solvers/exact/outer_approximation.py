"""The lowest weighted sum of a programme's objectives, with a bound, by outer approximation.

HiGHS takes no squares beside integer variables. So its master programme has tangents in their place, which lie below
them, and its bound holds. With the master's integer variables fixed, the rest is convex and is solved exactly, which
gives a schedule. Tangents are added at both answers until the two values meet (Duran and Grossmann, Mathematical
Programming 36, 1986). They are the perspective cuts of Frangioni and Gentile (Mathematical Programming 106, 2006):

    square >= 2 q piece / width - q^2 switch,    for a share q of the piece's width.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxdispatch.solvers.exact.case_programme import CaseProgramme
from jaxdispatch.solvers.exact.convex import convex_optimum
from jaxdispatch.solvers.exact.stopping import Reason, Stopping, gap_between
from jaxdispatch.solvers.milp.highs import LEFT_OUT_IF_LEAN, Highs
from jaxdispatch.statement.programme import Tables, dot

_USUAL_SLOPE = 30.0  # of the objective that the solvers see, for their tolerances
_MASTER_SHARE = 0.6  # of the gap that is left to HiGHS's search, where tangents need the rest
_FIRST_TANGENTS = 8
_RELAXED_ROUNDS = 3  # in which the master's relaxation shows where further tangents are needed
_MOST_ROUNDS = 30
_NODE_WORK = 100_000_000  # nodes times variables, in a search that has neither a gap nor seconds of the user's
_MOST_NODES = 200_000
_CAP_MARGINS = 1e-9, 1e-7, 0.0  # shares of a cap that are kept clear, so that rounding does not pass it
_FEASIBILITY = 1e-8
# On programmes of this size, these steps of HiGHS cost more time than they save, and so does much strong branching.
_LEFT_OUT = *LEFT_OUT_IF_LEAN, "mip_heuristic_run_rins"
_RELIABLE_PSEUDOCOSTS = 2
_MANY_INTEGERS = 500  # from which its search around the relaxation repays its time


class Found(NamedTuple):
    x: np.ndarray | None
    value: float  # infinite without a schedule
    bound: float  # infinite if there can be none
    stopped: Reason
    prover: str


class OuterApproximation:
    """`cap` is the most that the second objective may be."""

    def __init__(self, programme: CaseProgramme, weights: np.ndarray, cap: float | None, stopping: Stopping) -> None:
        self._programme = programme
        self._cap = cap
        self._stopping = stopping
        usual = programme.usual_slopes
        self._scale = _USUAL_SLOPE / (weights[: len(usual)] @ usual or _USUAL_SLOPE)
        self._weights = self._scale * weights
        self._tangents = [(np.zeros(0, int), np.zeros(0))]  # squares, and the shares of their widths
        self._x: np.ndarray | None = None
        self._value = math.inf
        self._bound = -math.inf
        self._prover = "HiGHS"
        matter = self._weights.copy()
        matter[1:2] += cap is not None
        self._bent = np.flatnonzero(matter @ programme.model.costs[:, programme.squares.square] > 0)

    def solve(self, start: tuple[np.ndarray, np.ndarray] | None = None, most_nodes: int | None = None) -> Found:
        """`start` has variables and their values, which HiGHS completes."""
        if most_nodes is None and self._stopping.counts_nodes:
            most_nodes = min(_NODE_WORK // self._programme.model.size, _MOST_NODES)
        if self._programme.has_integers or not self._solve_continuous():
            self._solve_mixed(start, math.inf if most_nodes is None else most_nodes)
        stopped: Reason = "infeasible" if self._bound == math.inf else self._stopping.reason or "nodes"
        stopped = "gap" if self._is_closed else stopped
        return Found(self._x, self._value / self._scale, self._bound / self._scale, stopped, self._prover)

    def dispatched(self, x: np.ndarray) -> np.ndarray | None:
        """The optimum with the integer variables as in `x`."""
        self._offer_with_integers_of(x)
        return self._x

    @property
    def _is_closed(self) -> bool:
        return gap_between(self._value, self._bound) <= max(self._stopping.wanted_gap, 1e-9)

    def _solve_continuous(self) -> bool:
        """Returns whether that settles it. It does not if a storage unit would gain by wasting energy."""
        tables = self._tables()
        x: np.ndarray | None
        if len(self._bent):
            found = convex_optimum(tables, self._programme.squares, self._stopping.seconds_left)
            if found is None:
                return False
            x, self._bound, self._prover = found.x, found.bound, "multipliers"
        else:
            highs = self._highs(tables)
            x = highs.run(self._stopping.seconds_left)
            if x is None or not highs.is_optimal:
                self._bound = math.inf if highs.is_infeasible else self._bound
                return highs.is_infeasible
            self._bound = float(dot(x, tables.costs))
        if self._programme.wastes_energy(x):
            self._programme.hold_directions()
        elif self._cap is None:
            self._offer(x)
        else:
            self._offer_with_integers_of(x)
        return self._is_closed

    def _solve_mixed(self, start: tuple[np.ndarray, np.ndarray] | None, nodes: float) -> None:
        self._add_first_tangents()
        share = _MASTER_SHARE if len(self._bent) else 0.99
        for _ in range(_MOST_ROUNDS):
            if self._stopping.reason or self._is_closed or nodes <= 0:
                return
            highs = self._highs(self._with_tangents(self._tables()))
            highs.set_options(mip_rel_gap=share * self._stopping.wanted_gap, mip_max_nodes=int(min(nodes, 2**31 - 1)))
            if self._x is not None:
                start = np.arange(len(self._x)), self._x
            if start is not None:
                highs.set_start(*start)
            x = highs.run(self._stopping.seconds_left)
            nodes -= highs.nodes
            if (bound := highs.bound) > self._bound and not (highs.is_infeasible and self._x is not None):
                self._bound, self._prover = bound, "HiGHS"
            if x is None:
                return
            dispatched = self._offer_with_integers_of(x)
            self._stopping.tell(gap_between(self._value, self._bound))
            is_refined = self._add_tangents_at(x) | (dispatched is not None and self._add_tangents_at(dispatched))
            if self._programme.directions is None and self._programme.wastes_energy(x):
                self._programme.hold_directions()
            elif not is_refined and share < _MASTER_SHARE / 4:
                return
            elif not is_refined:
                share /= 2

    def _add_first_tangents(self) -> None:
        """Evenly spread ones, and then those that the relaxation asks for. That also shows if storage wastes energy."""
        for share in np.linspace(0, 1, _FIRST_TANGENTS + 1)[1:]:
            self._tangents.append((self._bent, np.full(len(self._bent), share)))
        if not len(self._bent) and (self._programme.directions is not None or not self._programme.can_waste):
            return
        highs = self._highs(self._with_tangents(self._tables()).relaxed)
        for turn in range(_RELAXED_ROUNDS):
            if (x := highs.run(self._stopping.seconds_left)) is None:
                return
            if not turn and self._programme.directions is None and self._programme.wastes_energy(x):
                self._programme.hold_directions()
            if not self._add_tangents_at(x):
                return
            rows = self._tangent_rows(*self._tangents[-1], len(x))
            highs.add_rows(rows, np.zeros(rows.shape[0]), np.full(rows.shape[0], np.inf))

    def _add_tangents_at(self, x: np.ndarray) -> bool:
        """Where those so far lie too far below the square. Returns whether there is any such place."""
        square, piece, switch, width = (column[self._bent] for column in self._programme.squares)
        share = np.clip(x[piece] / width / np.maximum(x[switch], 1e-6), 0, 1)
        known, at = map(np.concatenate, zip(*self._tangents, strict=True))
        distance = np.zeros(len(self._programme.squares.square))
        distance[self._bent] = share
        np.minimum.at(distance, known, np.abs(distance[known] - at))
        costs = self._programme.model.costs
        errors = costs[:, square] * x[switch] * distance[self._bent] ** 2
        allowed = 0.02 * max(self._stopping.wanted_gap, 1e-8) / max(len(square), 1)
        is_loose = self._weights @ errors > allowed * abs(dot(x, dot(self._weights, costs[:, : len(x)])))
        if self._cap is not None:
            is_loose |= errors[1] > 0.01 * allowed * abs(self._cap)
        self._tangents.append((self._bent[is_loose], share[is_loose]))
        return bool(is_loose.any())

    def _tangent_rows(self, squares: np.ndarray, shares: np.ndarray, variables: int) -> sparse.csr_array:
        square, piece, switch, width = (column[squares] for column in self._programme.squares)
        factors = np.r_[np.ones(len(shares)), -2 * shares / width, shares**2]
        places = np.tile(np.arange(len(shares)), 3), np.r_[square, piece, switch]
        return sparse.csr_array((factors, places), (len(shares), variables))

    def _with_tangents(self, tables: Tables) -> Tables:
        squares, shares = map(np.concatenate, zip(*self._tangents, strict=True))
        return tables.with_rows(self._tangent_rows(squares, shares, len(tables.costs)), 0, np.inf)

    def _tables(self, cap_margin: float = 0.0) -> Tables:
        tables = self._programme.model.tables(self._weights)
        if self._cap is None:
            return tables
        scale = 1 / self._programme.usual_slopes[1]  # which puts the row in MW, as the others are
        row = sparse.csr_array(scale * self._programme.model.costs[1:2])
        return tables.with_rows(row, -np.inf, scale * (self._cap - cap_margin * abs(self._cap)))

    def _highs(self, tables: Tables) -> Highs:
        highs = Highs(tables, primal_feasibility_tolerance=_FEASIBILITY, mip_abs_gap=1e-9)
        highs.set_options(mip_pscost_minreliable=_RELIABLE_PSEUDOCOSTS)
        highs.leave_out(*_LEFT_OUT, *["mip_heuristic_run_rens"] * int(tables.integer.sum() < _MANY_INTEGERS))
        highs.watch(self._stopping.interrupt, lambda value, bound: self._stopping.tell(gap_between(value, bound)))
        return highs

    def _offer_with_integers_of(self, x: np.ndarray) -> np.ndarray | None:
        """This also removes what HiGHS's tolerance on integers had let through. It goes on after the time is up."""
        for margin in (0.0,) if self._cap is None else _CAP_MARGINS:
            tables = self._tables(margin)
            integers = np.flatnonzero(tables.integer[: len(x)])
            fixed = tables.relaxed.with_fixed(integers, x[integers].round())
            found = self._convex_optimum(fixed)
            if found is not None and self._programme.wastes_energy(found):
                guide = found if self._programme.wastes_energy(x) else x
                found = self._convex_optimum(fixed.with_fixed(self._programme.idle_sides(guide), 0))
            if found is not None and self._offer(found, margin):
                return found
        return None

    def _convex_optimum(self, tables: Tables) -> np.ndarray | None:
        """If Clarabel fails, the optimum under the tangents so far."""
        if len(self._bent) and (found := convex_optimum(tables, self._programme.squares, math.inf)):
            return found.x
        return Highs(self._with_tangents(tables), primal_feasibility_tolerance=_FEASIBILITY).run(math.inf)

    def _offer(self, x: np.ndarray, cap_margin: float = 0.0) -> bool:
        """Keep it if it is the best so far. Returns whether it meets the cap."""
        x = self._programme.with_true_squares(x)
        objectives = self._programme.model.objectives(x)
        if self._cap is not None and objectives[1] > self._cap + (-1e-12 if cap_margin else 1e-12) * abs(self._cap):
            return False
        if (value := float(self._weights @ objectives)) < self._value:
            self._x, self._value = x, value
        return True
