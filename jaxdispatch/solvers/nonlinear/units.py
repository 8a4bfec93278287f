"""The units' rules, from the statement of the case, as variables and rows of Ipopt's programme."""

import casadi
import numpy as np
from scipy import sparse

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.stores import Stores
from jaxdispatch.solvers.nonlinear.programme import Block, Programme
from jaxdispatch.statement.fleet import LinkedOutputs

_WASTED_MWH = 1e-6


class Storage:
    """A storage unit's output is its discharge less its charge. Doing both at once wastes energy, which can pay."""

    def __init__(self, stores: Stores, discharge: Block, charge: Block, level: Block, base: float) -> None:
        self._stores = stores
        self._discharge = discharge
        self._charge = charge
        self._level = level
        self._base = base
        self._most = discharge.high.copy(), charge.high.copy()

    def start_at(self, power_mw: np.ndarray) -> None:
        own = power_mw[:, self._stores.units]
        self._discharge.value = np.maximum(own, 0) / self._base
        self._charge.value = np.maximum(-own, 0) / self._base
        self._level.value = np.r_[[self._stores.initial], self._stores.levels(np, own)] / self._base

    def release(self) -> None:
        self._discharge.high, self._charge.high = (most.copy() for most in self._most)

    def hold(self, where: Numbers) -> None:
        """In these periods, [periods, storage units], a unit keeps to the direction of its present output."""
        is_discharging = self._discharge.value >= self._charge.value
        self._discharge.high = np.where(where & ~is_discharging, self._discharge.low, self._discharge.high)
        self._charge.high = np.where(where & is_discharging, self._charge.low, self._charge.high)

    def wasting(self) -> np.ndarray:
        """Where a unit charges and discharges at once, if its level would otherwise leave its limits."""
        stores = self._stores
        discharge = self._discharge.value * self._base
        charge = self._charge.value * self._base
        levels = stores.levels(np, discharge - charge)  # inflow is spilt to make room, so they may also fall too low
        excess = np.maximum(levels - stores.capacity, stores.least_levels(np, len(levels)) - levels)
        waste = np.minimum(discharge, charge) * (stores.drain_per_mw - stores.gain_per_mw)
        return (excess > _WASTED_MWH).any(0) & (waste > _WASTED_MWH / len(waste))


def add_units(
    programme: Programme, stated: LinkedOutputs, stores: Stores | None, base: float, tighten: bool = False
) -> tuple[Block, Storage | None]:
    """Gives the outputs [periods, units], in multiples of `base` MW.

    To `tighten` turns rows into limits where states are fixed. The outputs' limits must then stay as they are.
    """
    tables = stated.programme.tables().tightened() if tighten else stated.programme.tables()
    named = [stated.power, *(stated.storage[:3] if stated.storage else ())]
    others = np.setdiff1d(tables.matrix.indices, np.concatenate([table.ravel() for table in named]))
    low, high = tables.limits / base
    blocks = [programme.variables(low[table], high[table], table.shape) for table in (*named, others)]
    blocks[-1].value = blocks[-1].low.copy()
    columns = np.concatenate([table.ravel() for table in (*named, others)])
    matrix = casadi.DM(sparse.csc_matrix(tables.matrix[:, columns]).sorted_indices())
    programme.require(matrix @ casadi.vertcat(*(block.flat for block in blocks)), *tables.ends / base)
    return blocks[0], stores and Storage(stores, blocks[1], blocks[2], blocks[3], base)
