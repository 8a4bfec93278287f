"""Periods that ramps and stores link, as a model for the interior point: per unit, and with the lanes last.

A period is a dispatch or an optimal power flow, and all periods are worked on as one batch. Each then condenses its
Newton system to its linked outputs, and one sweep over the periods solves for those.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdispatch.arrays import add_rows, column_sums, take_rows
from jaxdispatch.models.period_lanes import PeriodLanes
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.problems.base import STATIC
from jaxdispatch.solvers.interior_point.block_tridiagonal import block_solver
from jaxdispatch.solvers.interior_point.model import (
    CPU_LANES,
    PINNED,
    REGULARISATION,
    SAME,
    Inequalities,
    NewtonSystem,
    flat,
    stacked,
    symmetric,
)
from jaxdispatch.solvers.optimum.dispatch_model import Dispatch
from jaxdispatch.solvers.optimum.flow_model import OptimalFlow
from jaxdispatch.solvers.optimum.unit_costs import AllPeriods

Period = Dispatch | OptimalFlow
DISCHARGE, CHARGE, LEVEL, KEPT_INFLOW = range(4)  # a store's variables; the last only if some store has inflow
_LEAST_SLACKS = {"ramps": 0.3, "bounds": 0.3, "turns": 0.3}
# Where units tie, only the damping holds outputs that move together along their ramps. Beside a binding ramp's
# stiffness it would be lost to rounding, and Newton's system be singular, so that stiffness counts a little more.
_ABOVE_ROUNDING = 1 + 1e-14


class StoreModel(NamedTuple):
    """A level counts from the initial one, and is scaled so that an output of 1 moves it by about 1.

    A store's equations say that its output is its discharge less its charge, and how its level changes.
    """

    output_of: Array  # [stores, linked, 1]: 1 at each store's place
    low: Array  # [variables, stores, periods, lanes]
    high: Array
    start: Array
    drain: Array  # [stores, 1, 1]: of the level by a discharge of 1. A charge of 1 raises it by the inverse
    waste_price: Array  # [1]: of the energy that is lost
    overflow: Array  # [stores, 1, lanes]: by how much a level may pass `high` once the store takes no turns

    @property
    def is_pinned(self) -> Array:
        return self.high - self.low < SAME

    @property
    def terms(self) -> Array:
        """Of each variable in the two equations: [2, variables, stores, 1, lanes]."""
        one, zero = jnp.ones_like(self.drain), jnp.zeros_like(self.drain)
        return jnp.array([[-one, one, zero, zero], [self.drain, -1 / self.drain, one, -one]])[:, : len(self.low)]

    @property
    def shares(self) -> Array:
        """Of a period, that one unit of each variable takes up: discharge and charge must fit into it together."""
        takes_time = (np.arange(len(self.high)) < LEVEL)[:, None, None, None] & (self.high > SAME)
        return jnp.where(takes_time, 1 / jnp.maximum(self.high, SAME), 0)


class Links(NamedTuple):
    ramps: Ramps  # [linked, periods - 1, lanes]
    stores: StoreModel | None
    tolerance: Array  # [1]


def _is_shared(node: object) -> bool:
    return isinstance(node, AllPeriods)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Horizon:
    """Its variables are [a period's and then the stores', periods], as one axis."""

    by_period: Period  # with an axis of periods before the lanes
    links: Links
    periods: int = field(metadata=STATIC)

    @classmethod
    def of(cls, period: Period, links: Links, lanes: PeriodLanes) -> Self:
        parted = jax.tree.map(lambda leaf: leaf if _is_shared(leaf) else lanes.parted(leaf), period, is_leaf=_is_shared)
        return cls(parted, links, lanes.periods)

    def period_in(self, lanes: PeriodLanes) -> Period:
        """With a lane for each period."""
        return jax.tree.map(
            lambda leaf: leaf if _is_shared(leaf) else lanes.joined(leaf), self.by_period, is_leaf=_is_shared
        )

    @property
    def start(self) -> Array:
        parts = [self.by_period.start, *([self.links.stores.start] if self.links.stores else [])]
        return stacked(
            [flat(jnp.broadcast_to(part, (*part.shape[:-2], self.periods, part.shape[-1]))) for part in parts]
        )

    @property
    def tolerance(self) -> Array:
        return self.links.tolerance

    @property
    def gap(self) -> float:
        return self.by_period.gap

    @property
    def lane_floats(self) -> int:
        of_stores = 6 * len(self.links.stores.drain) if self.links.stores else 0
        return self.periods * (self.by_period.lane_floats + 8 * (self.by_period.block_size + of_stores) ** 2)

    @property
    def cpu_lanes(self) -> int:
        """The periods of one problem already fill a CPU's vectors."""
        return max(CPU_LANES // self.periods, 1)

    def at(self, x: Array) -> "_Linearised":
        return _Linearised(self, x)

    def split(self, x: Array) -> tuple[Array, Array]:
        """The periods' variables, with a lane for each period; and the stores', as their limits are."""
        count, stores = len(self.by_period.start), self.links.stores
        of_periods, of_stores = jnp.split(x, [count * self.periods])
        shape = stores.low.shape[:2] if stores else (0, 0)
        return of_periods.reshape(count, -1), of_stores.reshape(*shape, self.periods, x.shape[-1])

    def split_prices(self, prices: Array) -> tuple[Array, Array]:
        """The same for the equations. The stores' are [2, stores, periods, lanes]."""
        stores, lanes = len(self.links.stores.drain) if self.links.stores else 0, prices.shape[-1]
        of_periods, of_stores = jnp.split(prices, [len(prices) - 2 * stores * self.periods])
        return of_periods.reshape(-1, self.periods * lanes), of_stores.reshape(2, stores, self.periods, lanes)

    def pinning(self, x: Array) -> Array:
        (of_periods, stored), lanes = self.split(x), PeriodLanes(self.periods, x.shape[-1])
        if stores := self.links.stores:
            stored = PINNED * jnp.where(stores.is_pinned, stored - (stores.low + stores.high) / 2, 0)
        return _joined(lanes, self.period_in(lanes).pinning(of_periods), stored)


def _joined(lanes: PeriodLanes, *parts: Array) -> Array:
    return jnp.concatenate([part.reshape(-1, lanes.schedules) for part in parts])


class _Linearised:
    """The links are linear, so JAX's own derivatives serve."""

    def __init__(self, model: Horizon, x: Array) -> None:
        self._model, self._lanes = model, PeriodLanes(model.periods, x.shape[-1])
        (of_periods, stored), self._stores = model.split(x), model.links.stores
        self._period = period = model.period_in(self._lanes).at(of_periods)
        self._linked = self._outputs(of_periods), stored
        self._rows = Inequalities(self._limits(*self._linked), _LEAST_SLACKS)
        self.equalities = _joined(self._lanes, period.equalities, self._equations(*self._linked))
        self.inequalities = _joined(self._lanes, period.inequalities, self._rows.values)
        self.least_slacks = stacked([jnp.repeat(period.least_slacks, model.periods, 0), self._rows.least_slacks])
        self._slope = jnp.zeros_like(stored)
        if stores := self._stores:
            self._slope = self._slope.at[DISCHARGE].add(stores.waste_price * (stores.drain - 1 / stores.drain))
        self.size = column_sums(_joined(self._lanes, period.size, self._slope * stored))

    def _outputs(self, of_periods: Array) -> Array:
        """The linked ones: [linked, periods, lanes]."""
        return take_rows(of_periods, self._model.by_period.linked_rows).reshape(-1, *self._lanes)

    def _equations(self, power: Array, stored: Array) -> Array:
        if (stores := self._stores) is None:
            return jnp.zeros((2, 0, *self._lanes))
        output = (stores.output_of[:, :, None] * power).sum(1)
        level_before = jnp.pad(stored[LEVEL, :, :-1], ((0, 0), (1, 0), (0, 0)))
        return (stores.terms * stored).sum(1) + jnp.stack([output, -level_before])

    def _limits(self, power: Array, stored: Array) -> dict[str, Array]:
        rows = {"ramps": jnp.stack(self._model.links.ramps.excess(jnp.diff(power, axis=1)))}
        if stores := self._stores:
            rows["bounds"] = jnp.where(stores.is_pinned, -1, jnp.stack([stored - stores.high, stores.low - stored]))
            rows["turns"] = (stores.shares * stored).sum(0) - 1
        return rows

    def _split_rows(self, rows: Array) -> tuple[Array, dict[str, Array]]:
        of_periods, own = jnp.split(rows, [len(rows) - len(self._rows.values)])
        return of_periods.reshape(self._period.inequalities.shape), self._rows.parts(own)

    def gradient(self, prices: Array, duals: Array) -> Array:
        (prices, own_prices), (duals, own_duals) = self._model.split_prices(prices), self._split_rows(duals)
        backward = jax.vjp(lambda *linked: (self._equations(*linked), self._limits(*linked)), *self._linked)[1]
        on_power, on_stored = backward((own_prices, own_duals))
        rows = self._model.by_period.linked_rows
        of_periods = add_rows(self._period.gradient(prices, duals), rows, self._lanes.joined(on_power))
        return _joined(self._lanes, of_periods, self._slope + on_stored)

    def change(self, step: Array) -> Array:
        of_periods, stored = self._model.split(step)
        own = jax.jvp(self._limits, self._linked, (self._outputs(of_periods), stored))[1]
        return _joined(self._lanes, self._period.change(of_periods), self._rows.joined(own))

    def newton_system(self, prices: Array, duals: Array, stiffness: Array, damping: ArrayLike) -> NewtonSystem:
        model, lanes, (stiffness, own) = self._model, self._lanes, self._split_rows(stiffness)
        ramps = jnp.pad(own["ramps"].sum(0), ((0, 0), (1, 1), (0, 0)))
        period = self._period.condensed(
            model.split_prices(prices)[0],
            self._split_rows(duals)[0],
            stiffness,
            lanes.in_each(jnp.atleast_1d(damping)),
            lanes.joined(ramps[:, :-1] + ramps[:, 1:]) * _ABOVE_ROUNDING,
        )
        size, (variables, stores, *_) = len(period.block), self._linked[1].shape
        blocks = self._with_stores(period.block.reshape(size, size, *lanes), own, damping)
        # A ramp links an output to itself, and a level's equation links it to the level before.
        unlinked = jnp.zeros((len(blocks) - len(ramps) - stores, *lanes))
        links = jnp.concatenate([-ramps[:, :-1], unlinked, -jnp.ones((stores, *lanes))])
        sources = np.r_[: len(blocks) - stores, size + LEVEL * stores + np.arange(stores)]
        substitute = block_solver(blocks.transpose(2, 3, 0, 1), links.transpose(1, 2, 0), sources)

        def solve(gradient: Array, equalities: Array) -> tuple[Array, Array]:
            (gradient, on_stored), (equalities, missed) = model.split(gradient), model.split_prices(equalities)
            right, whole = period.reduced(gradient, equalities)
            right = _joined(lanes, right, -on_stored, -missed).reshape(-1, *lanes)
            solution = lanes.joined(substitute(right.transpose(1, 2, 0)).transpose(2, 0, 1))
            of_block, stored, store_prices = jnp.split(solution, [size, size + variables * stores])
            step, prices = whole(of_block)
            return _joined(lanes, step, stored), _joined(lanes, prices, store_prices)

        return NewtonSystem(solve, period.is_convex.reshape(lanes).all(0))

    def _with_stores(self, block: Array, stiff: dict[str, Array], damping: ArrayLike) -> Array:
        """[n, n, periods, lanes]: a period's block, then the stores' variables, and then their equations."""
        if (stores := self._stores) is None:
            return block
        variables, count = stores.low.shape[:2]

        def by_store(entries: Array) -> Array:
            """[rows, columns, stores, periods, lanes] as a matrix in which no store touches another."""
            rows, columns = entries.shape[:2]
            spread = entries[:, None] * jnp.eye(count)[:, None, :, None, None]
            return jnp.broadcast_to(spread, (rows, count, columns, count, *self._lanes)).reshape(
                rows * count, columns * count, *self._lanes
            )

        diagonal = jnp.where(stores.is_pinned, PINNED, stiff["bounds"].sum(0)) + damping
        hessian = diagonal * jnp.eye(variables)[..., None, None, None]
        hessian += stiff["turns"] * stores.shares * stores.shares[:, None]
        terms, give = by_store(stores.terms), by_store(-REGULARISATION * jnp.eye(2)[..., None, None, None])
        outputs = jnp.broadcast_to(stores.output_of[:, :, None], (*stores.output_of.shape[:2], *self._lanes))
        border = jnp.pad(outputs, ((variables * count, count), (0, len(block) - outputs.shape[1]), (0, 0), (0, 0)))
        own = symmetric(by_store(hessian), terms, give)
        return symmetric(block, border, own)
