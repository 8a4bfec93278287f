"""The schedules that the exact solver finds: the cheapest, the cleanest, and the one for a carbon price or a cap."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.solvers.exact.case_programme import CaseProgramme
from jaxdispatch.solvers.exact.outer_approximation import OuterApproximation
from jaxdispatch.solvers.exact.stopping import Reason, Stopping

_TIE_BREAK = 1e-6
_SAME_EMISSION = 1e-7  # relative
_DEAREST = 10  # times the usual slope: what a MW that is left unserved within the tolerance is taken to save
BOUND_MARGIN = 2e-5  # the largest share by which a bound is lowered for that
_ROUNDING = 1e-9


class Target(NamedTuple):
    weights: tuple[float, ...]  # of cost, and of emission if there is any
    cap: float | None = None  # on the emission


class Optimum(NamedTuple):
    schedule: tuple[np.ndarray, np.ndarray] | None  # outputs and states, [periods, units]
    bound: float  # on the weighted sum; infinite if nothing is feasible
    stopped: Reason
    prover: str


def ends_of(case: Case) -> list[Target]:
    return [Target((1.0, 0.0)), Target((0.0, 1.0))] if case.has_emission else [Target((1.0,))]


def optimum_of(
    case: Case, demand: np.ndarray, target: Target, stopping: Stopping, start: np.ndarray | None = None
) -> Optimum:
    """`start` has the states of a known schedule."""
    programme = CaseProgramme(case, demand)
    weights = np.array(target.weights)
    states = None if start is None else programme.states_in(start)
    x, _, bound, stopped, prover = OuterApproximation(programme, weights, target.cap, stopping).solve(states)
    if x is not None and not weights.all() and target.cap is None and not stopping.reason:
        x = _best_of_its_ties(programme, weights, x, stopping)
    if np.isfinite(bound):
        tolerated = _DEAREST * BALANCE_TOLERANCE_MW * len(demand) * weights @ programme.usual_slopes
        bound -= np.clip(tolerated, _ROUNDING * abs(bound), BOUND_MARGIN * abs(bound)) + 1e-12
    return Optimum(None if x is None else programme.schedule(x), float(bound), stopped, prover)


def _best_of_its_ties(programme: CaseProgramme, weights: np.ndarray, x: np.ndarray, stopping: Stopping) -> np.ndarray:
    """An end of the front, made as good as it can be in the other objective.

    Many commitments may be equally clean, so the root of one more search looks for the cheapest of those.
    """
    slopes = programme.usual_slopes
    both = np.where(weights > 0, 1, _TIE_BREAK) / slopes

    def dispatched(x: np.ndarray) -> np.ndarray | None:
        return OuterApproximation(programme, both, None, stopping).dispatched(x)

    best = x if (found := dispatched(x)) is None else found
    if weights[0] or not programme.has_integers:
        return best
    cost, emission = programme.model.objectives(best)
    cap = emission + _SAME_EMISSION * abs(emission)
    roughly = replace(stopping, gap=1e-3, tell=lambda gap: None)
    search = OuterApproximation(programme, np.array([1.0, 0.0]), cap, roughly)
    rival = search.solve((np.arange(len(best)), best), most_nodes=1).x
    if rival is not None and programme.model.objectives(rival)[0] < cost - 1e-4 * abs(cost):
        return rival
    return best
