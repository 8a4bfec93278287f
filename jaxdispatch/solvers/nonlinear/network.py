"""An AC network in every period: its voltages, its reactive power, the balance of each bus, and its limits."""

import casadi
import numpy as np
from scipy import sparse

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.network.equations import end_powers
from jaxdispatch.models.network.grid import ends_of, feeds_of
from jaxdispatch.problems.network_controls import CLEARANCE, POWER_SENSITIVITY, VOLTAGE_SENSITIVITY
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.network import NetworkInService, angle_limits
from jaxdispatch.schema.reactive import OUTWARD, ReactiveTerms
from jaxdispatch.schema.tables import Branch, Bus
from jaxdispatch.solvers.nonlinear.programme import Block, Programme, flat, pick, sums

POWER_MARGIN, _VOLTAGE_MARGIN = CLEARANCE * POWER_SENSITIVITY, CLEARANCE * VOLTAGE_SENSITIVITY
_HIGHEST_RATING = 1e6  # per unit: beyond it there is no limit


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
        limits = np.clip([sources.q_min, sources.q_max], -network.most_mvar, network.most_mvar) / base
        # A variable of reactive power is a regulated bus's; or a source's own, where some have curves or costs.
        terms, free = network.reactive_terms, np.flatnonzero(sources.regulates)
        self._sites = sources.bus if terms else network.regulated
        entries = np.ones(len(free)), (free, free if terms else np.searchsorted(self._sites, sources.bus[free]))
        self._regulates = sparse.csr_array(entries, (len(sources.bus), len(self._sites)))
        mvar = np.array([(end * self._running) @ self._regulates for end in limits])
        low, high = np.where(soft & (self._regulates.sum(0) > 0), OUTWARD[:, None, None] * np.inf, mvar)
        self.reactive = programme.variables(low, high, mvar.shape[1:])
        self.reactive.keep_clear(POWER_MARGIN)
        if soft:
            self._limit(self.magnitude.flat, *volts).keep_clear(_VOLTAGE_MARGIN * is_solved)
            self._limit(self.reactive.flat, *mvar).keep_clear(POWER_MARGIN)
        self._fixed = feeds_of(network).q_offset * ~sources.regulates * self._running / base
        given = self._given(power)
        tied = given * self._each(np.nan_to_num(sources.q_per_mw)) + flat(self._fixed, self._fixed.shape)
        self.balance = programme.require(self._left_over(given, tied), 0, 0, (2, *shape))
        self.reactive_cost = self._add_terms(terms, given, tied + self.reactive.flat) if terms else 0  # $/h

    def paid_for_reactive_power(self, power_mw: np.ndarray) -> float:
        """The `reactive_cost` of the last answer, whose outputs are [periods, units + lines]."""
        network = self._network
        if network.reactive_terms is None:
            return 0.0
        tied = np.nan_to_num(network.sources.q_per_mw) * np.pad(power_mw, ((0, 0), (0, len(network.lines.units))))
        q_mvar = network.base_mva * (self.reactive.value + self._fixed) + tied
        return float((network.reactive_terms.cost(q_mvar.T) * self._running.T).sum())

    def _add_terms(self, terms: ReactiveTerms, active: casadi.MX, reactive: casadi.MX) -> casadi.MX:
        """The rows of the capability curves, and of the lines of the cost, which is returned."""
        base, running, margin = self._network.base_mva, self._running, POWER_MARGIN * self._network.sources.regulates
        for outward, lines in zip(OUTWARD, (terms.floor, terms.ceiling), strict=True):
            for slope, level in lines.swapaxes(0, 1):
                highest = np.where(running, outward * level / base - margin, np.inf)
                self._limit(outward * (reactive - self._each(slope) * active), -np.inf, highest)
        if self._soft:
            return casadi.MX(0)
        paid = self._programme.variables(-np.inf, np.inf, running.shape)  # over the base power
        for slope, level in terms.cost_lines.swapaxes(0, 1):
            self._limit(self._each(slope) * reactive - paid.flat, -np.inf, -level * running / base)
        return base * casadi.sum1(paid.flat + self._each(base * terms.square) * reactive**2)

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

    def price_of_more(self) -> np.ndarray:
        """As `price`, but for one more MW even at a corner, where several prices are valid."""
        shape = self.balance.shape[1:]
        lowest = self._programme.lowest_multipliers(self.balance, int(np.prod(shape)))
        return -lowest.reshape(shape) / self._network.base_mva

    def _limit(self, value: casadi.MX, low: Numbers | float, high: Numbers) -> Block:
        require = self._programme.require_nearly if self._soft else self._programme.require
        return require(value, low, high, (self._periods, high.shape[-1]))

    def _each(self, figures: Numbers) -> casadi.DM:
        return flat(figures, (self._periods, len(figures)))

    def _columns(self, table: casadi.MX, columns: Numbers) -> casadi.MX:
        return pick(table, np.arange(table.numel()).reshape(self._periods, -1)[:, columns])

    def _at_buses(self, values: casadi.MX, buses: Numbers) -> casadi.MX:
        return sums(values, buses, len(self._network.bus), self._periods)

    def _given(self, power: casadi.MX) -> casadi.MX:
        """By each source."""
        sources, lines, base = self._network.sources, self._network.lines, self._network.base_mva
        count, units = len(lines.units), len(sources.bus) - 2 * len(lines.units)
        given = self._columns(power, np.r_[np.arange(units + count), units + np.arange(count)])
        given *= self._each(np.r_[np.ones(units), -np.ones(count), lines.gain])
        return given - self._each(np.r_[np.zeros(units + count), lines.loss_mw / base])

    def _left_over(self, given: casadi.MX, tied: casadi.MX) -> casadi.MX:
        """The active and then the reactive power that each bus has for its load."""
        network, sources, base = self._network, self._network.sources, self._network.base_mva
        (active, reactive), square = self._into_branches(), self.magnitude.flat**2
        return casadi.vertcat(
            self._at_buses(given, sources.bus) - active - square * self._each(network.bus[:, Bus.Gs] / base),
            self._at_buses(tied, sources.bus)
            + self._at_buses(self.reactive.flat, self._sites)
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
            squares = (active**2 + reactive**2) / (near**2 if network.rates_current else 1)
            self._limit(self._columns(squares, rated) / self._each(2 * allowed), -np.inf, allowed / 2)
        if len(limited := np.flatnonzero(np.isfinite(angles).any(0))):
            self._limit(self._columns(turn, limited), *np.radians(angles[:, limited])).keep_clear(_VOLTAGE_MARGIN)
        return self._at_buses(active, ends.near), self._at_buses(reactive, ends.near)
