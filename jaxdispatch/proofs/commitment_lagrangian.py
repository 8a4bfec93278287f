"""Lower bounds for commitment: the Lagrangian at the prices of `solvers/lagrangian/ascent.py`, in float64."""

import jax
import numpy as np
from jax import Array

from jaxdispatch.models.commitment import commitment_rules
from jaxdispatch.models.plants import Sampling, sampling_of
from jaxdispatch.platforms import Tuning, run_compiled
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.proofs.lagrangian import Lines, proven
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.solvers.lagrangian.ascent import settled_prices, weights_of
from jaxdispatch.solvers.lagrangian.polylines import polylines_of
from jaxdispatch.solvers.lagrangian.prices import Prices, Relaxation, plan_at, relaxation_of
from jaxdispatch.solvers.milp.balance import Balance
from jaxdispatch.solvers.milp.commitment import CommitmentProgramme
from jaxdispatch.solvers.milp.highs import Highs
from jaxdispatch.solvers.milp.identical_units import identical_units
from jaxdispatch.solvers.starts.pooling import pool_of
from jaxdispatch.statement.commitment import StateLimits

_PIECES_IN_ALL, _BRANCHING_PIECES = 500_000, 8  # more lie closer to the curves, and take longer
_BRANCHING_GAP = 1e-7


def _terms(relaxation: Relaxation, weights: Array, prices: Prices) -> Array:
    return jax.lax.map(lambda one: plan_at(relaxation, *one).terms, (weights, prices))


def lagrangian(
    case: Case, demand: np.ndarray, weights: np.ndarray, prices: Prices, sampling: Sampling | None = None
) -> np.ndarray:
    """A proof at any prices, of the signs that `Prices` allows. All have a row for each sum."""
    lines = polylines_of(
        case, int(np.clip(_PIECES_IN_ALL // (case.periods * len(case.units)), 16, 1024)), sampling=sampling
    )
    with jax.enable_x64(True):
        relaxation = relaxation_of(commitment_rules(case), lines, demand)
        terms = np.asarray(run_compiled(_terms, relaxation, weights, prices, tuning=Tuning.LIGHT))
    tolerated = np.hstack(
        [price.reshape(len(weights), -1) for price in jax.tree.leaves(prices._replace(tangent_at=None))]
    )
    return proven(terms.T, tolerated.T, np.einsum("sm,mcu->suc", weights, lines.values), lines.power.T)


def lower_bounds(case: Case, settings: Settings, weights: np.ndarray | None = None) -> Lines:
    case, demand = pool_of(case).case, np.array(case.demand_mw) * settings["demand_scale"]
    weights = weights_of(case, demand) if weights is None else weights
    prices = jax.tree.map(
        lambda price: np.nan_to_num(price.astype(float)), settled_prices(case, demand, weights).prices
    )
    return Lines(weights, lagrangian(case, demand, weights, prices, sampling_of(settings)))


def branched_bound(case: Case, settings: Settings, weights: np.ndarray, deadline: Deadline) -> float:
    """HiGHS's dual bound, with straight pieces under the curves and planes around the losses."""
    case = pool_of(case).case
    firsts, count = np.array([(group[0], len(group)) for group in identical_units(case)]).T
    rules, lines = (
        commitment_rules(case).of_units(firsts),
        polylines_of(case, _BRANCHING_PIECES, sampling=sampling_of(settings)).of_units(firsts),
    )
    demand = np.array(case.demand_mw) * settings["demand_scale"]
    near = [settled_prices(case, demand, weights[None]).prices.tangent_at[0].astype(float)] if case.loss else []
    balance = Balance.relaxed(rules, demand, near)
    programme = CommitmentProgramme(rules, lines, balance, StateLimits.of(rules, count), count, BALANCE_TOLERANCE_MW)
    highs = Highs(programme.model.tables(np.r_[weights, 0]), mip_rel_gap=_BRANCHING_GAP)
    highs.watch(deadline.ended, lambda value, bound: None)
    highs.run(deadline.left)
    return highs.bound * (1 - _BRANCHING_GAP * np.sign(highs.bound))
