"""The levels of stores as rows of a linear programme."""

import numpy as np

from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.solvers.milp.programme import ABSENT, LinearProgramme, Terms


def add_stores(model: LinearProgramme, rules: CommitmentRules, outputs: Terms, is_one_way: bool) -> None:
    """`outputs` add up to each unit's MW. Unless `is_one_way`, a store may take turns within a period."""
    stores = rules.stores
    assert stores is not None
    sides = stores.sides(np, rules.low[:, stores.units], rules.high[:, stores.units])
    (_, most_given), (_, most_taken) = sides
    everywhere = np.ones(most_given.shape, bool)
    gives, takes = (model.variables(everywhere, *limits) for limits in sides)
    own: Terms = [
        (table[:, stores.units], np.broadcast_to(factor, table.shape)[:, stores.units]) for table, factor in outputs
    ]
    model.rows([*own, (gives, -1), (takes, 1)], 0, 0)

    level = model.variables(everywhere, stores.least_levels(np, len(gives)), stores.capacity)
    before, initial = np.r_[np.full_like(level[:1], ABSENT), level[:-1]], np.eye(len(level), 1) * stores.initial
    drain: Terms = [(gives, stores.drain_per_mw), (takes, -stores.gain_per_mw)]
    model.rows([(level, 1), (before, -1), *drain], initial, initial + (0 if stores.inflow is None else stores.inflow))

    can_waste = np.asarray((most_given > 0) & (most_taken > 0) & (stores.drain_per_mw > stores.gain_per_mw))
    giving = model.variables(can_waste, 0, 1, whole=is_one_way)
    model.rows([(gives, 1), (giving, -most_given)], -np.inf, 0, can_waste)
    model.rows([(takes, 1), (giving, most_taken)], -np.inf, most_taken, can_waste)
