"""Tightens the programme of a small fleet by listing, for each period, every pattern of units that could serve it.

The states must then be a blend of such patterns, and cost at least that blend of the patterns' own lowest values.
"""

import itertools
import math

import numpy as np

from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.solvers.milp.commitment import CommitmentProgramme

_MOST_PATTERNS, _MOST_PRICES = 150_000, 256  # more tighten larger fleets, and slow every node of the branching
_SLACK_MW = 2 * BALANCE_TOLERANCE_MW


def add_patterns(
    programme: CommitmentProgramme, rules: CommitmentRules, demand: np.ndarray, limits: np.ndarray, weights: np.ndarray
) -> None:
    """`limits` [2, periods, units] are the fewest and the most that may run. A larger fleet gets none."""
    choices = [list(map(range, least, most + 1)) for least, most in zip(*limits, strict=True)]
    if sum(math.prod(map(len, period)) for period in choices) > _MOST_PATTERNS:
        return
    model, values = programme.model, np.tensordot(weights, programme.values, 1)
    slopes = np.diff(values, axis=0) / np.maximum(np.diff(programme.corners, axis=0), 1e-12)
    for t, (load, reserve) in enumerate(zip(demand, rules.reserve(demand), strict=True)):
        patterns = np.array(list(itertools.product(*choices[t])))
        fits = patterns @ rules.low[t] <= load + _SLACK_MW
        patterns = patterns[fits & (patterns @ rules.high[t] >= load + reserve - _SLACK_MW)]
        if not len(patterns):
            continue
        # At any price, a pattern costs no less than the demand's worth plus what each unit would lose at its best.
        prices = np.unique(np.append(slopes[:, t], 0))
        prices = prices[:: 1 + len(prices) // _MOST_PRICES]
        losses = (values[:, t] - prices[:, None, None] * programme.corners[:, t]).min(1)
        lowest = (prices * load - np.abs(prices) * _SLACK_MW + patterns @ losses.T).max(1)
        shares = model.variables(np.ones((1, len(patterns)), bool), 0, 1)
        model.rows([(shares, 1)], 1, 1, summed=True)
        blend = shares.repeat(patterns.shape[1], 0), patterns.T
        model.rows([blend, (programme.on[t, :, None], -1)], 0, 0, summed=True)
        paid = [(programme.on[[t]], values[0, t])]
        paid += [(piece[[t]], slope[t]) for (piece, _), slope in zip(programme.pieces, slopes, strict=True)]
        model.rows(
            [*paid, (shares, lowest.min() - lowest)], lowest.min() - 1e-10 * np.abs(lowest).max(), np.inf, summed=True
        )
