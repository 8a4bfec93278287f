"""All the rules of a fleet's units, put together. A balance, or a network, then adds its own rows."""

from typing import NamedTuple

import numpy as np

from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.models.stores import Stores
from jaxdispatch.statement.commitment import StateLimits, States, add_states, limit_by_states
from jaxdispatch.statement.curves import Curves
from jaxdispatch.statement.outputs import Squares, add_outputs, add_priced_outputs
from jaxdispatch.statement.programme import Programme, Terms
from jaxdispatch.statement.ramps import add_committed_ramps, add_ramps
from jaxdispatch.statement.storage import Storage, add_storage


class FleetVariables(NamedTuple):
    states: States
    outputs: Terms  # MW
    reserve: Terms
    squares: Squares
    storage: Storage | None


def add_fleet(
    programme: Programme,
    rules: CommitmentRules,
    curves: Curves,
    limits: StateLimits,
    count: np.ndarray,
    freed: np.ndarray | None = None,
) -> FleetVariables:
    """Each unit stands for `count` copies. `freed` marks the steps into and out of an outage, which no ramp holds."""
    states = add_states(programme, rules, limits, count, curves.values[:, 0])
    outputs, squares = add_priced_outputs(programme, rules, states, curves)

    unramped = np.broadcast_to(rules.holds_reserve | (False if freed is None else freed), rules.low.shape)
    add_ramps(programme, outputs, rules.low, rules.high, rules.ramps.widened(np.where(unramped, np.inf, 0)))
    from_initial = np.zeros(rules.low.shape, bool)
    from_initial[0] = ~unramped[0] & ((rules.first_low > rules.low[0]) | (rules.first_high < rules.high[0]))
    programme.rows(outputs, rules.first_low, rules.first_high, from_initial, names=("ramp_down", "ramp_up"))
    reserve = add_committed_ramps(programme, rules, states, outputs, needs_reserve(rules))

    storage = rules.stores and add_storage(programme, rules.stores, outputs, rules.low, rules.high)
    return FleetVariables(states, outputs, reserve, squares, storage)


class LinkedOutputs(NamedTuple):
    """A programme without costs, for a solver that has the curves in a form of its own."""

    programme: Programme
    power: np.ndarray  # the variables of the outputs, [periods, units]
    storage: Storage | None


def linked_outputs(
    low: np.ndarray, high: np.ndarray, ramps: Ramps, stores: Stores | None, levels: np.ndarray | None = None
) -> LinkedOutputs:
    """Outputs within their limits, with the ramps and the storage units that link their periods."""
    programme = Programme()
    power = add_outputs(programme, low, high)
    add_ramps(programme, [(power, 1)], low, high, ramps)
    return LinkedOutputs(programme, power, stores and add_storage(programme, stores, [(power, 1)], low, high, levels))


def add_given_states(linked: LinkedOutputs, rules: CommitmentRules, on: np.ndarray) -> Terms:
    """The limits and ramps of committed units whose states are `on`. Returns their reserve.

    The outputs may have further columns after the units'.
    """
    programme = linked.programme
    outputs: Terms = [(linked.power[:, : on.shape[1]], 1)]
    states = add_states(
        programme, rules, StateLimits(1 * on, 1 * on), np.ones(on.shape[1], int), np.zeros((0, *on.shape))
    )
    limit_by_states(
        programme, rules, states, outputs, (rules.high, rules.start_limit, rules.last_output), states.matter
    )
    return add_committed_ramps(programme, rules, states, outputs, needs_reserve(rules))


def needs_reserve(rules: CommitmentRules) -> bool:
    return bool(np.any(rules.reserve_mw) or rules.reserve_fraction)
