"""The AC optimal power flow as a model for the interior point, per unit and with the lanes last.

Inequalities, generators and the kinks of their costs are eliminated from Newton's system. What is left has a block of
4 x 4 for each bus and branch: an angle, the logarithm of a voltage, and the prices of active and reactive power.
In logarithms, every derivative of a branch's power is a multiple of one of its two terms.
Where a horizon links some outputs, the forces that it puts on them are further unknowns, and are not eliminated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import add_rows, column_sums, sine, take_rows
from jaxdispatch.models.network.equations import power_through
from jaxdispatch.models.network.wiring import Wiring
from jaxdispatch.platforms import materialise
from jaxdispatch.problems.base import STATIC
from jaxdispatch.solvers.interior_point.elimination import Elimination, Entries
from jaxdispatch.solvers.interior_point.model import (
    CPU_LANES,
    PINNED,
    REGULARISATION,
    Condensed,
    Inequalities,
    NewtonSystem,
    flat,
    stacked,
    symmetric,
)
from jaxdispatch.solvers.interior_point.ordering import Ordering
from jaxdispatch.solvers.optimum.reactive_rows import ReactiveRows
from jaxdispatch.solvers.optimum.unit_costs import EliminatedLines, UnitCosts

ROWS_OF_A_BUS = 4
_ANGLE, _VOLTAGE, _ACTIVE, _REACTIVE = range(ROWS_OF_A_BUS)
_SIDE = np.array([1.0, -1.0])[:, None, None]  # a sign for the two ends of a branch, or for an upper and a lower limit
_LINK_STIFFNESS = 1.0  # lent to each linked output during the elimination, since a store has none of its own
_LEAST_SLACKS = {"bounds": 0.3, "ratings": 1.0, "turns": 0.1, "lines": 0.0, "curves": 0.3, "reactive_lines": 0.0}


class Variables(NamedTuple):
    angle: Array  # [buses]
    log_voltage: Array  # [buses]
    power: Array  # [units]
    reactive: Array  # [regulated buses], or [sources]
    kinked: Array  # [units], or none: the highest of a unit's lines
    reactive_cost: Array  # [sources], or none


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OptimalFlow:
    """Each shape is followed by the lanes."""

    wiring: Wiring = field(metadata=STATIC)
    direct: Numbers  # [2: real and imaginary, 2: from and to, branches]
    mutual: Numbers
    shunt: Numbers  # [2: active and reactive, buses]: drawn at a voltage of 1
    load: Array  # [2, buses]
    feed: Array  # [2, sources]: what each gives for its unit's output
    low: Array  # of the variables from `log_voltage` to `reactive`
    high: Array
    per_rating: Array | None  # [branches]: 1 / rating ** 2, or 0 for no rating
    turn_limits: Array | None  # [2: lowest and highest, branches]
    costs: UnitCosts
    reactive_rows: ReactiveRows | None
    base_mw: Numbers
    tolerance: Array
    start: Array
    gap: ClassVar[float] = 1e-7  # each further digit costs about an iteration
    cpu_lanes: ClassVar[int] = CPU_LANES

    @property
    def lane_floats(self) -> int:
        return self.wiring.floats_of_a_lane

    @property
    def bounded(self) -> slice:
        return slice(self.wiring.buses, self.wiring.buses + len(self.low))

    @property
    def linked_rows(self) -> np.ndarray:
        return 2 * self.wiring.buses + self.wiring.linked

    @property
    def block_size(self) -> int:
        return 2 * len(self.wiring.linked)

    def at(self, x: Array) -> "_Linearised":
        return _Linearised(self, x)

    def split(self, x: Array) -> Variables:
        wiring, kinked = self.wiring, 0 if self.costs.lines is None else self.wiring.units
        sizes = [wiring.buses, wiring.buses, wiring.units, len(wiring.reactive_bus), kinked]
        return Variables(*jnp.split(x, np.cumsum(sizes)))

    def above_lines(self, x: Array) -> Array:
        """With each kinked cost clear of all its lines, as a start must be."""
        power, reactive = jnp.split(x[2 * self.wiring.buses : self.bounded.stop], [self.wiring.units])
        costs = [self.costs.kinked(power * self.base_mw)]
        costs += [self.reactive_rows.highest_line(reactive)] if self.reactive_rows else []
        return stacked([x[: self.bounded.stop], *(cost + 1 for cost in costs)])

    def scattered(self, shifts: Array) -> Self:
        """With a start whose bounded variables go these shares, from -1 to 1, of the way to their nearer limits."""
        start = self.start[self.bounded]
        room = 0.9 * jnp.minimum(jnp.minimum(start - self.low, self.high - start), 1)
        return replace(self, start=self.above_lines(self.start.at[self.bounded].add(room * shifts)))

    def pinning(self, x: Array) -> Array:
        reference, off = np.unique(self.wiring.reference), x[self.bounded] - (self.low + self.high) / 2
        pulled = jnp.zeros_like(x).at[self.bounded].set(jnp.where(self.high > self.low, 0, off))
        return PINNED * pulled.at[reference].set(x[reference])


@lru_cache(maxsize=16)
def _elimination_of(wiring: Wiring) -> Elimination:
    """After the buses come nodes that hold the forces on the linked outputs, as many in each as a bus has rows."""
    kept, forces = -(-len(wiring.linked) // ROWS_OF_A_BUS), np.arange(len(wiring.linked))
    to_forces = np.array([wiring.source_bus[wiring.linked], wiring.buses + forces // ROWS_OF_A_BUS])
    edges = np.c_[wiring.branch_ends, wiring.line_ends, to_forces].T.tolist()
    return Elimination(Ordering(wiring.buses + kept, edges, kept), ROWS_OF_A_BUS)


def _both(values: Array) -> Array:
    """The sum over a first axis of two, which a CPU does three times as fast as a reduction."""
    return values[0] + values[1]


class _Linearised:
    """A branch's powers are [2: active and reactive, 2: from and to, branches, lanes].

    They depend on three quantities, in this order: its turn, and the log-voltages at its from-end and its to-end.
    """

    def __init__(self, model: OptimalFlow, x: Array) -> None:
        self._model, self._wiring, self._x = model, model.wiring, model.split(x)
        wiring, ends = model.wiring, model.wiring.branch_ends
        self._at_ends, self._at_sources = wiring.balances_at(ends), wiring.balances_at(wiring.source_bus)
        self._at_reactive, self._terms = wiring.buses + wiring.reactive_bus, model.reactive_rows
        voltage = materialise(jnp.exp(self._x.log_voltage))
        turn, near = materialise((_both(_SIDE * take_rows(self._x.angle, ends)), take_rows(voltage, ends)))
        along, across = materialise(sine(turn + np.array([math.pi / 2, 0])[:, None, None]) * (near[0] * near[1]))
        self._shunt = model.shunt * voltage**2
        self._own = jnp.stack(power_through(model.direct, near**2, 0))
        self._mutual = materialise(jnp.stack(power_through(model.mutual, along, across * _SIDE)))
        self._flow = materialise(self._own + self._mutual)
        by_turn = self._mutual[::-1] * (_SIDE * -_SIDE[:, None])
        self._slopes = materialise([by_turn, *(self._mutual + self._own * (1 + side) for side in (_SIDE, -_SIDE))])
        drawn = add_rows(flat(model.load + self._shunt), self._at_ends.ravel(), flat(self._flow))
        self.equalities = self._fed(model.feed, drawn, -self._x.power, -self._x.reactive)

        bounded = x[model.bounded]
        beyond = jnp.where(model.high > model.low, jnp.stack([bounded - model.high, model.low - bounded]), -1)
        rows = {"bounds": beyond}
        if model.per_rating is not None:
            allowed = near**2 if wiring.rates_current else 1
            rows["ratings"] = _both(self._flow**2) * model.per_rating - allowed
            self._rating_bend = 2 * model.per_rating
            self._rating_slopes = materialise([self._rating_bend * _both(self._flow * one) for one in self._slopes])
            if wiring.rates_current:  # each end's row falls with its own voltage too
                self._by_voltage = -2 * near**2
                for end in range(2):
                    self._rating_slopes[1 + end] = self._rating_slopes[1 + end].at[end].add(self._by_voltage[end])
        if model.turn_limits is not None:
            rows["turns"] = _SIDE * (turn - model.turn_limits[::-1])
        if model.costs.lines is not None:
            slopes, levels = model.costs.lines
            self._line_slopes = slopes * model.base_mw
            rows["lines"] = self._line_slopes * self._x.power + levels - self._x.kinked
        if self._terms:
            rows |= self._terms.values(*self._of_sources(self._x))
        self._rows = Inequalities(rows, _LEAST_SLACKS)
        self.inequalities, self.least_slacks = self._rows.values, self._rows.least_slacks

        slope, bend = model.costs.derivatives(self._x.power * model.base_mw)
        self._slope, self._bend = materialise((slope * model.base_mw, jnp.maximum(bend, 0) * model.base_mw**2))
        paid = [self._slope * self._x.power, self._x.kinked]
        paid += [self._x.reactive_cost, self._terms.square * self._x.reactive**2] if self._terms else []
        self.size = column_sums(jnp.abs(jnp.concatenate(paid)))

    def gradient(self, prices: Array, duals: Array) -> Array:
        dual = self._rows.parts(duals)
        at_ends = self._flow_prices(prices, dual)
        turn, near, far = (_both(_both(at_ends * slope)) for slope in self._slopes)
        if "turns" in dual:
            turn += _both(_SIDE * dual["turns"])
        if "ratings" in dual and self._wiring.rates_current:
            near, far = jnp.stack([near, far]) + dual["ratings"] * self._by_voltage
        power, kinked = self._slope - self._paid(self._model.feed, prices), self._x.kinked
        if "lines" in dual:
            power, kinked = power + (dual["lines"] * self._line_slopes).sum(0), 1 - dual["lines"].sum(0)
        voltage, reactive = 2 * self._shunt_cost(prices), -take_rows(prices, self._at_reactive)
        if self._terms:
            by_power, by_reactive, by_cost = self._terms.gradient(self._x.reactive, dual)
            power, reactive = power + by_power[: len(power)], reactive + by_reactive
            kinked = jnp.concatenate([kinked, by_cost])
        bounded = jnp.concatenate([voltage, power, reactive])
        gradient = jnp.concatenate([jnp.zeros_like(voltage), bounded + _both(_SIDE * dual["bounds"]), kinked])
        return add_rows(gradient, self._at_ends.ravel(), materialise(jnp.concatenate([turn, -turn, near, far])))

    def change(self, step: Array) -> Array:
        angles, (near, far) = materialise(take_rows(step, self._at_ends))
        turn, parts = angles[0] - angles[1], self._model.split(step)
        rows = {"bounds": _SIDE * step[self._model.bounded], "turns": _SIDE * turn}
        if self._model.per_rating is not None:
            by_turn, by_near, by_far = self._rating_slopes
            rows["ratings"] = by_turn * turn + by_near * near + by_far * far
        if self._model.costs.lines is not None:
            rows["lines"] = self._line_slopes * parts.power - parts.kinked
        if self._terms:
            rows |= self._terms.changes(*self._of_sources(parts))
        return self._rows.joined(rows)

    def newton_system(self, prices: Array, duals: Array, stiffness: Array, damping: ArrayLike) -> NewtonSystem:
        """Of a period that nothing links to another."""
        system = self.condensed(prices, duals, stiffness, damping, prices[:0])

        def solve(gradient: Array, equalities: Array) -> tuple[Array, Array]:
            nothing, whole = system.reduced(gradient, equalities)
            return whole(nothing)

        return NewtonSystem(solve, system.is_convex)

    def condensed(self, prices: Array, duals: Array, stiffness: Array, damping: ArrayLike, linked: Array) -> Condensed:
        """To the linked outputs, which get this further stiffness, and the forces on them."""
        model, wiring, stiff, (count, lanes) = self._model, self._wiring, self._rows.parts(stiffness), linked.shape
        of_bounds = jnp.where(model.high > model.low, _both(stiff["bounds"]), PINNED) + damping
        voltage, power, reactive = jnp.split(of_bounds, [wiring.buses, wiring.buses + wiring.units])
        lines = EliminatedLines.of(stiff["lines"], self._line_slopes) if "lines" in stiff else None
        feed, terms = model.feed, self._terms and self._terms.eliminated(reactive, stiff)
        if terms:
            power, reactive = power + terms.bend[: wiring.units], terms.stiffness
            feed = feed + jnp.stack([jnp.zeros_like(reactive), terms.follows])
        power = self._on_linked(power + self._bend + (lines.bend if lines else 0), linked + _LINK_STIFFNESS)
        power_give, reactive_give = materialise((1 / power, 1 / reactive))
        entries = [
            *self._branch_entries(self._branch_hessian(prices, self._rows.parts(duals), stiff)),
            *self._bus_entries(voltage + 4 * self._shunt_cost(prices), damping),
            *self._source_entries(feed, power_give, reactive_give),
            *(self._force_entries(feed, power_give) if count else ()),
        ]
        elimination = _elimination_of(wiring)
        factors = elimination.factors(elimination.assembled(entries))
        forward, backward = elimination.solver(factors)

        def with_forces(of_buses: Array, of_forces: Array) -> Array:
            if not count:
                return of_buses
            of_forces = jnp.pad(of_forces, ((0, -count % ROWS_OF_A_BUS), (0, 0)))
            return jnp.concatenate([of_buses[: wiring.buses], of_forces.reshape(-1, ROWS_OF_A_BUS, lanes)])

        def reduced(gradient: Array, equalities: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
            force = model.split(gradient)
            on_power = force.power + lines.mean_slope * force.kinked if lines else force.power
            on_reactive = force.reactive
            if terms:
                on_reactive += terms.cost.mean_slope * force.reactive_cost
                on_power += (terms.follows * on_reactive)[: wiring.units]
            balance = self._fed(feed, equalities, power_give * on_power, reactive_give * on_reactive)
            right = -jnp.concatenate([force.angle, force.log_voltage, balance]).reshape(ROWS_OF_A_BUS, wiring.buses, -1)
            halfway = forward(with_forces(right.swapaxes(0, 1), (power_give * on_power)[wiring.linked]))

            def whole(solution: Array) -> tuple[Array, Array]:
                of_buses = backward(with_forces(halfway, solution[count:]))[: wiring.buses]
                voltages, prices = jnp.split(materialise(flat(of_buses.swapaxes(0, 1))), 2)
                power = power_give * self._on_linked(self._paid(feed, prices) - on_power, -solution[count:])
                reactive = reactive_give * (take_rows(prices, self._at_reactive) - on_reactive)
                kinked = lines.step(force.kinked, power) if lines else force.kinked
                if terms:
                    reactive += terms.follows * take_rows(power, wiring.source_unit)
                    kinked = jnp.concatenate([kinked, terms.cost.step(force.reactive_cost, reactive)])
                return materialise(jnp.concatenate([voltages, power, reactive, kinked])), prices

            return jnp.pad(flat(halfway[wiring.buses :])[:count], ((count, 0), (0, 0))), whole

        block = identity = jnp.broadcast_to(jnp.eye(count)[..., None], (count, count, lanes))
        if count:
            block = symmetric(-_LINK_STIFFNESS * identity, -identity, elimination.remainder(factors, count))
        return Condensed(block, reduced, is_convex=column_sums(jnp.sign(factors.reciprocals[: wiring.buses])) == 0)

    def _of_sources(self, x: Variables) -> tuple[Array, Array, Array]:
        return take_rows(x.power, self._wiring.source_unit), x.reactive, x.reactive_cost

    def _on_linked(self, of_units: Array, added: Array) -> Array:
        return add_rows(of_units, self._wiring.linked, added) if len(added) else of_units

    def _force_entries(self, feed: Array, power_give: Array) -> list[Entries]:
        """How a force on a linked output moves that output, and with it the powers at its bus."""
        wiring, linked = self._wiring, self._wiring.linked
        force, bus = ROWS_OF_A_BUS * wiring.buses + np.arange(len(linked)), ROWS_OF_A_BUS * wiring.source_bus[linked]
        give, (active, tied) = power_give[linked], feed[:, linked]
        return [
            Entries(force, force, -give),
            Entries(force, bus + _ACTIVE, give * active),
            Entries(force, bus + _REACTIVE, give * tied),
        ]

    def _fed(self, feed: Array, balances: Array, power: Array, reactive: Array) -> Array:
        given = flat(feed * take_rows(power, self._wiring.source_unit))
        return add_rows(
            balances, np.r_[self._at_sources.ravel(), self._at_reactive], jnp.concatenate([given, reactive])
        )

    def _paid(self, feed: Array, prices: Array) -> Array:
        """To each unit, for one more unit of output."""
        paid, units = _both(feed * take_rows(prices, self._at_sources)), self._wiring.units
        return paid[:units].at[units - self._wiring.lines :].add(paid[units:])

    def _shunt_cost(self, prices: Array) -> Array:
        return _both(prices.reshape(self._shunt.shape) * self._shunt)

    def _flow_prices(self, prices: Array, dual: dict[str, Array]) -> Array:
        """The Lagrangian's slope in each of a branch's powers."""
        at_ends = take_rows(prices, self._at_ends)
        if "ratings" in dual:
            at_ends += self._rating_bend * dual["ratings"] * self._flow
        return materialise(at_ends)

    def _branch_hessian(
        self, prices: Array, dual: dict[str, Array], stiff: dict[str, Array]
    ) -> dict[tuple[int, int], Array]:
        """Its lower triangle in a branch's three quantities."""
        at_ends = self._flow_prices(prices, dual)
        along, across = materialise([_both(_both(at_ends * part)) for part in (self._mutual, self._slopes[0])])
        own = 4 * _both(at_ends * self._own)
        if "ratings" in dual and self._wiring.rates_current:
            own += 2 * dual["ratings"] * self._by_voltage
        hessian = {(0, 0): -along, (1, 0): across, (2, 0): across, (2, 1): along}
        hessian |= {(1, 1): along + own[0], (2, 2): along + own[1]}
        for i, j in hessian if "ratings" in dual else ():
            curved = self._rating_bend * dual["ratings"] * _both(self._slopes[i] * self._slopes[j])
            hessian[i, j] += _both(curved + stiff["ratings"] * self._rating_slopes[i] * self._rating_slopes[j])
        if "turns" in dual:
            hessian[0, 0] += _both(stiff["turns"])
        return materialise(hessian)

    def _branch_entries(self, hessian: dict[tuple[int, int], Array]) -> list[Entries]:
        near, far = ends = ROWS_OF_A_BUS * self._wiring.branch_ends
        balances = np.ravel([ends + _ACTIVE, ends + _REACTIVE])
        # Each variable of a branch: its row, the quantity that it moves, and with what sign.
        variables = [(near + _ANGLE, 0, 1), (far + _ANGLE, 0, -1), (near + _VOLTAGE, 1, 1), (far + _VOLTAGE, 2, 1)]
        entries = []
        for place, (row, i, sign) in enumerate(variables):
            entries.append(Entries(balances, np.tile(row, 4), sign * flat(self._slopes[i])))
            entries.append(Entries(row, row, hessian[i, i]))
            entries += [
                Entries.mirrored(row, column, sign * other * hessian[i, j]) for column, j, other in variables[:place]
            ]
        return entries

    def _bus_entries(self, voltage_stiffness: Array, damping: ArrayLike) -> list[Entries]:
        bus = ROWS_OF_A_BUS * np.arange(self._wiring.buses)
        balances, is_reference = np.r_[bus + _ACTIVE, bus + _REACTIVE], bus == bus[self._wiring.reference]
        return [
            Entries(bus + _ANGLE, bus + _ANGLE, jnp.where(is_reference[:, None], PINNED, damping)),
            Entries(bus + _VOLTAGE, bus + _VOLTAGE, voltage_stiffness),
            Entries(balances, np.tile(bus + _VOLTAGE, 2), 2 * flat(self._shunt)),
            Entries(balances, balances, jnp.full((len(balances), 1), -REGULARISATION)),
        ]

    def _source_entries(self, feed: Array, power_give: Array, reactive_give: Array) -> list[Entries]:
        """What is left of the units once they are eliminated: how their buses' powers answer to the prices."""
        wiring, (active, tied) = self._wiring, feed
        source, regulated = ROWS_OF_A_BUS * wiring.source_bus, ROWS_OF_A_BUS * wiring.reactive_bus
        give, (takes, gives) = take_rows(power_give, wiring.source_unit), ROWS_OF_A_BUS * wiring.line_ends
        return [
            Entries(source + _ACTIVE, source + _ACTIVE, -give * active**2),
            Entries(source + _REACTIVE, source + _ACTIVE, -give * active * tied),
            Entries(source + _REACTIVE, source + _REACTIVE, -give * tied**2),
            Entries(regulated + _REACTIVE, regulated + _REACTIVE, -reactive_give),
            Entries.mirrored(takes + _ACTIVE, gives + _ACTIVE, (give * active)[wiring.units :]),
        ]
