"""Lower bounds for commitment: the Lagrangian at the prices of `prices.py`, on fine pieces and in float64."""

import jax
import numpy as np
from jax import Array

from jaxdispatch.kinds.commitment.patterns import add_patterns
from jaxdispatch.kinds.commitment.polylines import polylines_of
from jaxdispatch.kinds.commitment.prices import Prices, Relaxation, plan_at, relaxation_of, settled_prices, weights_of
from jaxdispatch.kinds.commitment.programme import CommitmentProgramme
from jaxdispatch.kinds.commitment.twins import twins_of
from jaxdispatch.kinds.interface import Settings
from jaxdispatch.platforms import Tuning
from jaxdispatch.problems.branching import branch_and_bound
from jaxdispatch.problems.deadline import Deadline
from jaxdispatch.problems.duality import Lines, proven, run_compiled
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.schema.operation import held_on_and_off, operation_of

_PIECES_IN_ALL, _BRANCHING_PIECES = 500_000, 8


def _terms(relaxation: Relaxation, weights: Array, prices: Prices) -> Array:
    return jax.lax.map(lambda one: plan_at(relaxation, *one).terms, (weights, prices))


def lagrangian(case: Case, demand: np.ndarray, weights: np.ndarray, prices: Prices) -> np.ndarray:
    """A proof at any prices, of which only those of the balance may be negative. All have a row for each sum."""
    lines = polylines_of(case, int(np.clip(_PIECES_IN_ALL // (case.periods * len(case.units)), 16, 1024)))
    with jax.enable_x64(True):
        relaxation = relaxation_of(operation_of(case), lines, demand)
        terms = np.asarray(run_compiled(_terms, relaxation, weights, prices, tuning=Tuning.LIGHT))
    tolerated = np.hstack([price.reshape(len(weights), -1) for price in jax.tree.leaves(prices)])
    return proven(terms.T, tolerated.T, np.einsum("sm,mcu->suc", weights, lines.values), lines.power.T)


def lower_bounds(case: Case, settings: Settings, weights: np.ndarray | None = None) -> Lines:
    demand = np.array(case.demand_mw) * settings["demand_scale"]
    weights = weights_of(case, demand) if weights is None else weights
    prices = jax.tree.map(
        lambda price: np.nan_to_num(price.astype(float)), settled_prices(case, demand, weights).prices
    )
    return Lines(weights, lagrangian(case, demand, weights, prices))


def branched_bound(case: Case, settings: Settings, weights: np.ndarray, deadline: Deadline) -> float:
    firsts, count = np.array([(group[0], len(group)) for group in twins_of(case)]).T
    operation, lines = operation_of(case).of_units(firsts), polylines_of(case, _BRANCHING_PIECES).of_units(firsts)
    (held_on, held_off), demand = held_on_and_off(operation), np.array(case.demand_mw) * settings["demand_scale"]
    limits = held_on * count, (held_on | ~held_off) * count
    programme = CommitmentProgramme(operation, lines, demand, *limits, count, BALANCE_TOLERANCE_MW)
    add_patterns(programme, operation, demand, np.array(limits), weights)
    return branch_and_bound(programme.model.tables(np.r_[weights, 0]), deadline)
