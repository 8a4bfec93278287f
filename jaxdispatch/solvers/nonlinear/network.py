"""An AC network in every period: its voltages, its reactive power, the balance of each bus, and its limits."""

import casadi
import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.network.equations import end_powers
from jaxdispatch.models.network.grid import ends_of, feeds_of
from jaxdispatch.problems.network_controls import CLEARANCE, POWER_SENSITIVITY, VOLTAGE_SENSITIVITY
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.network import Branch, Bus, NetworkInService, angle_limits
from jaxdispatch.solvers.nonlinear.programme import Block, Programme, flat, pick, sums

POWER_MARGIN, _VOLTAGE_MARGIN = CLEARANCE * POWER_SENSITIVITY, CLEARANCE * VOLTAGE_SENSITIVITY
_MOST_REACTIVE, _HIGHEST_RATING = 1e3, 1e6  # per unit: beyond them there is no limit


class Flows:
    """All is per unit. What a power flow decides keeps a margin; or if `soft`, it may miss its limits, at a cost."""

    def __init__(
        self,
        programme: Programme,
        network: NetworkInService,
        power: casadi.MX,
        soft: bool = False,
        on: np.ndarray | None = None,
    ) -> None:
        """`power` is [periods, units + lines], row by row. A unit that is not `on` gives no reactive power."""
        self._network, self._programme, self._soft = network, programme, soft
        self._periods = periods = power.numel() // (len(network.sources.bus) - len(network.lines.units))
        buses, sources, base = np.arange(len(network.bus)), network.sources, network.base_mva
        self._running = np.ones((periods, len(sources.bus)), bool)
        if on is not None:
            self._running[:, : on.shape[1]] = on
        free, reference = np.where(buses == network.reference, 0, np.inf), network.bus[network.reference, Bus.Va]
        shape = (periods, len(buses))
        self.angle = programme.variables(np.radians(reference) - free, np.radians(reference) + free, shape)
        is_solved, volts = ~np.isin(buses, network.regulated), np.array([network.v_min, np.minimum(network.v_max, 2)])
        low, high = np.where(is_solved & soft, [[0.3], [2.0]], volts)
        self.magnitude = programme.variables(low, high, shape)
        self.magnitude.keep_clear(_VOLTAGE_MARGIN * is_solved)
        limits = np.clip(np.array([sources.q_min, sources.q_max]) / base, -_MOST_REACTIVE, _MOST_REACTIVE)
        self._regulates = (sources.bus[:, None] == network.regulated) & sources.regulates[:, None]
        mvar = (limits[:, None] * self._running) @ self._regulates
        low, high = (-np.inf, np.inf) if soft else mvar
        self.reactive = programme.variables(low, high, mvar.shape[1:])
        self.reactive.keep_clear(POWER_MARGIN)
        if soft:
            self._limit(self.magnitude.flat, *volts).keep_clear(_VOLTAGE_MARGIN * is_solved)
            self._limit(self.reactive.flat, *mvar).keep_clear(POWER_MARGIN)
        self.balance = programme.require(self._left_over(power), 0, 0, (2, *shape))

    def set_loads(self, load: Numbers) -> None:
        """[periods, 2, buses]"""
        self.balance.low = self.balance.high = np.swapaxes(load, 0, 1).astype(float)

    def start_at(self, arrays: Arrays) -> None:
        """The voltages and the reactive power of a solution."""
        periods = self._periods
        filed = np.radians(self._network.bus[:, Bus.Va])  # for a result of an early release, which kept no angles
        self.angle.value[:] = arrays.get("bus_angle_rad", filed)
        self.magnitude.value[:] = arrays["bus_voltage_pu"]
        of_lines = np.swapaxes(arrays.get("dc_line_q_mvar", np.zeros((0, 2))), -1, -2)
        mvar = np.c_[arrays["q_mvar"].reshape(periods, -1), of_lines.reshape(periods, of_lines.size // periods)]
        self.reactive.value = mvar @ self._regulates / self._network.base_mva

    @property
    def price(self) -> np.ndarray:
        """[periods, buses]: the rise of the weighted sum for one more MW in a period."""
        return -self.balance.multiplier[0] / self._network.base_mva

    def _limit(self, value: casadi.MX, low: Numbers | float, high: Numbers) -> Block:
        require = self._programme.require_nearly if self._soft else self._programme.require
        return require(value, low, high, (self._periods, high.shape[-1]))

    def _each(self, figures: Numbers) -> casadi.DM:
        return flat(figures, (self._periods, len(figures)))

    def _columns(self, table: casadi.MX, columns: Numbers) -> casadi.MX:
        return pick(table, np.arange(table.numel()).reshape(self._periods, -1)[:, columns])

    def _at_buses(self, values: casadi.MX, buses: Numbers) -> casadi.MX:
        return sums(values, buses, len(self._network.bus), self._periods)

    def _left_over(self, power: casadi.MX) -> casadi.MX:
        """The active and then the reactive power that each bus has for its load."""
        network, sources, lines, base = (
            self._network,
            self._network.sources,
            self._network.lines,
            self._network.base_mva,
        )
        count, units = len(lines.units), len(sources.bus) - 2 * len(lines.units)
        given = self._columns(power, np.r_[np.arange(units + count), units + np.arange(count)])
        given *= self._each(np.r_[np.ones(units), -np.ones(count), lines.gain])
        given -= self._each(np.r_[np.zeros(units + count), lines.loss_mw / base])
        fixed = feeds_of(network).q_offset * ~sources.regulates * self._running / base
        tied = given * self._each(np.nan_to_num(sources.q_per_mw)) + flat(fixed, fixed.shape)
        (active, reactive), square = self._into_branches(), self.magnitude.flat**2
        return casadi.vertcat(
            self._at_buses(given, sources.bus) - active - square * self._each(network.bus[:, Bus.Gs] / base),
            self._at_buses(tied, sources.bus)
            + self._at_buses(self.reactive.flat, network.regulated)
            - reactive
            + square * self._each(network.bus[:, Bus.Bs] / base),
        )

    def _into_branches(self) -> tuple[casadi.MX, casadi.MX]:
        """Active and reactive power, summed for each bus. It adds the rows of ratings and angles."""
        network, ends = self._network, ends_of(self._network)
        near, far = self.magnitude[:, ends.near], self.magnitude[:, ends.far]
        turn = self.angle[:, ends.near] - self.angle[:, ends.far]
        products = near**2, near * far * casadi.cos(turn), near * far * casadi.sin(turn)
        active, reactive = end_powers(map(self._each, ends.direct), map(self._each, ends.mutual), *products)
        rating, angles = np.tile(network.branch[:, Branch.rateA], 2) / network.base_mva, angle_limits(network)
        if len(rated := np.flatnonzero((rating > 0) & (rating < _HIGHEST_RATING))):
            allowed = rating[rated] - np.minimum(POWER_MARGIN, rating[rated] / 3)
            # Over twice the rating, an excess is about that of the apparent power.
            self._limit(self._columns(active**2 + reactive**2, rated) / self._each(2 * allowed), -np.inf, allowed / 2)
        if len(limited := np.flatnonzero(np.isfinite(angles).any(0))):
            self._limit(self._columns(turn, limited), *np.radians(angles[:, limited])).keep_clear(_VOLTAGE_MARGIN)
        return self._at_buses(active, ends.near), self._at_buses(reactive, ends.near)
