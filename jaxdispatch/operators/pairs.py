"""Comparisons of every member of a population with every other, in memory that is linear in the population.

A small population is compared in one table, which vectorises best. A large one is sorted where the question allows
that, and is otherwise compared a block of the table's columns at a time.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdispatch.arrays import Tree, map_blocks
from jaxdispatch.operators.sorting import order_by

_FEW_MEMBERS = 400  # the parents and children of the papers' populations of 200
_TABLE_ENTRIES = 1 << 22
_LEAST_COLUMNS = 32


def are_few(members: int) -> bool:
    """Whether one table of all pairs is quicker than sorting."""
    return members <= _FEW_MEMBERS


def fit_one_table(members: int) -> bool:
    return members**2 <= _TABLE_ENTRIES


def by_columns(reduction: Callable[[Tree], Any], columns: Tree, rows: int) -> Any:
    """Reduce a table with so many rows. `reduction` takes some of the `columns`, and gives a result for each."""
    return map_blocks(reduction, columns, max(_TABLE_ENTRIES // max(rows, 1), _LEAST_COLUMNS))


def dominates(first: Array, second: Array) -> Array:
    """Boolean [first's members, second's members]: whether the row's objectives dominate the column's."""
    no_worse = jnp.array(True)
    better = jnp.array(False)
    for own, other in zip(first.T, second.T, strict=True):
        no_worse &= own[:, None] <= other
        better |= own[:, None] < other
    return no_worse & better


def is_dominated(objectives: Array, counted: Array) -> Array:
    """Whether any of the `counted` members dominates each member."""

    def of_columns(own: Array) -> Array:
        return (dominates(objectives, own) & counted[:, None]).any(0)

    return by_columns(of_columns, objectives, len(objectives))


def is_repeat(objectives: Array, counted: Array) -> Array:
    """Whether each member is `counted`, and has the objectives of an earlier one that is too."""
    if are_few(len(objectives)):
        is_same = jnp.triu((objectives[:, None] == objectives).all(-1), 1)
        return (is_same & counted[:, None]).any(0) & counted
    order = order_by(~counted, *objectives.T)
    in_order = objectives[order]
    follows_same = jnp.r_[False, (in_order[1:] == in_order[:-1]).all(-1)]
    return in_first_order(follows_same, order) & counted


def places_from_lowest(values: Array) -> Array:
    """Each value's place in rising order, from 0. Of equal values, the later comes first."""
    place = jnp.arange(len(values), dtype=jnp.int32)
    if are_few(len(values)):
        is_before = (values[:, None] < values) | ((values[:, None] == values) & (place[:, None] > place))
        return is_before.sum(0, dtype=jnp.int32)
    return in_first_order(place, len(values) - 1 - order_by(values[::-1]))


def in_first_order(values: Array, order: Array) -> Array:
    """Undo a sort: `values[i]` belongs to the member `order[i]`."""
    return jnp.zeros_like(values).at[order].set(values, mode="promise_in_bounds", unique_indices=True)
