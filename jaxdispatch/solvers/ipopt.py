"""The optimal power flow by Ipopt on the host, for what the batched solver gives up.

Ipopt needs smooth costs. So valve points are left out, any other kinked cost becomes its convex hull, and a unit that
ends in a zone is held to the nearest range in a second solve. The search has the true costs.
"""

from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.fleet import Fleet
from jaxdispatch.models.network.equations import Grid, end_powers
from jaxdispatch.models.network.grid import OperatingPoint, filed_power, polar_of
from jaxdispatch.problems.network_controls import CLEARANCE, POWER_SENSITIVITY, VOLTAGE_SENSITIVITY
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.network import Branch, Bus, angle_limits, network_in_service, with_lines
from jaxdispatch.schema.output_limits import allowed_ranges, output_limits
from jaxdispatch.schema.points import lower_hull, slopes_of

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",  # or a stray ipopt.opt in the working folder would change the answer
    "ipopt.max_iter": 1000,
    "ipopt.bound_relax_factor": 0,
    "ipopt.constr_viol_tol": 1e-9,
    "ipopt.acceptable_constr_viol_tol": 1e-8,
}
_POWER_MARGIN, _VOLTAGE_MARGIN = CLEARANCE * POWER_SENSITIVITY, CLEARANCE * VOLTAGE_SENSITIVITY
_PLANT_POINTS = 129  # on a plant's cost: more follow it closer, and each is a row


class _Bounded(NamedTuple):
    value: casadi.MX
    low: Any
    high: Any

    def inside(self, margin: Numbers | float) -> "_Bounded":
        margin = np.minimum(margin, (self.high - self.low) / 3)
        return _Bounded(self.value, self.low + margin, self.high - margin)


def _stacked(parts: list[_Bounded]) -> _Bounded:
    low, high = np.hstack([[np.broadcast_to(end, part.value.numel()) for end in part[1:]] for part in parts])
    return _Bounded(casadi.vertcat(*(casadi.vec(part.value) for part in parts)), low, high)


def _pick(vector: casadi.MX, index: Numbers) -> casadi.MX:
    return vector[index.tolist(), 0]


def _sums(values: casadi.MX, index: Numbers, count: int) -> casadi.MX:
    return casadi.DM.triplet(index.tolist(), list(range(len(index))), np.ones(len(index)), count, len(index)) @ values


class IpoptFlow:
    """The model is built once, and solved for any weights and loads (per unit). `fleet` includes the DC lines."""

    def __init__(self, case: Case, grid: Grid, fleet: Fleet) -> None:
        network = network_in_service(case)
        self._case, self._network, self._grid = with_lines(case, network), network, grid
        buses, base = len(network.bus), network.base_mva
        self._angle, self._magnitude = casadi.MX.sym("angle", buses), casadi.MX.sym("magnitude", buses)
        self._power = casadi.MX.sym("p", len(fleet.curves.a))
        self._reactive = casadi.MX.sym("q", len(network.regulated))
        self._weights, self._load = casadi.MX.sym("weights", 2), casadi.MX.sym("load", 2 * buses)
        self._floor, self._ceiling = (limit[0] for limit in output_limits(self._case))
        self._objectives, self._kinked, self._hulls = _objectives(fleet, self._power * base, self._floor, self._ceiling)
        self._balance, self._branches = self._equations()

    def solve(self, weights: np.ndarray, load: Numbers, attempt: int = 0) -> OperatingPoint:
        """A local optimum, or the point at which Ipopt gave up. Each `attempt` begins at another point."""
        parameters = [*weights, *load]
        point = self._optimum(parameters, attempt, self._floor, self._ceiling)
        floor, ceiling = self._between_zones(point.power_mw)
        if point.feasible and (np.abs(np.clip(point.power_mw, floor, ceiling) - point.power_mw) > 1e-6).any():
            narrowed = self._optimum(parameters, attempt, floor, ceiling)
            return narrowed if narrowed.feasible else point
        return point

    def _equations(self) -> tuple[_Bounded, list[_Bounded]]:
        """The balance of every bus; and the branches' squared loadings and their angles, with their limits."""
        network, grid, buses, base = self._network, self._grid, len(self._network.bus), self._network.base_mva
        ends, feeds, magnitude = grid.ends, grid.feeds, self._magnitude
        near, far = _pick(magnitude, ends.near), _pick(magnitude, ends.far)
        turn = _pick(self._angle, ends.near) - _pick(self._angle, ends.far)
        products = near**2, near * far * casadi.cos(turn), near * far * casadi.sin(turn)
        active, reactive = end_powers(ends.direct, ends.mutual, *products)

        given, lines = self._power, len(network.lines.units)
        if lines:
            taken = given[-lines:]
            given = casadi.vertcat(given[:-lines], -taken, taken * network.lines.gain - network.lines.loss_mw / base)
        tied = _sums(given * np.nan_to_num(network.sources.q_per_mw), feeds.bus, buses)
        fed = casadi.vertcat(_sums(given, feeds.bus, buses), tied + _sums(self._reactive, network.regulated, buses))
        drawn = casadi.vertcat(
            _sums(active, ends.near, buses) + magnitude**2 * (network.bus[:, Bus.Gs] / base),
            _sums(reactive, ends.near, buses) - magnitude**2 * (network.bus[:, Bus.Bs] / base),
        )
        balance = drawn - fed + self._load - np.asarray(grid.fixed_injection)

        rating, angles = np.tile(network.branch[:, Branch.rateA], 2) / base, np.radians(angle_limits(network))
        rated, limited = np.flatnonzero((rating > 0) & (rating < 1e6)), np.flatnonzero(np.isfinite(angles).any(0))
        allowed = rating[rated] - np.minimum(_POWER_MARGIN, rating[rated] / 3)
        # Over twice the rating, an excess is about that of the apparent power.
        loading = _Bounded(_pick(active**2 + reactive**2, rated) / (2 * allowed), -np.inf, allowed / 2)
        return _Bounded(balance, 0, 0), [
            loading,
            _Bounded(_pick(turn, limited), *angles[:, limited]).inside(_VOLTAGE_MARGIN),
        ]

    def _variables(self, floor: np.ndarray, ceiling: np.ndarray) -> list[_Bounded]:
        """Angles, magnitudes, outputs and the regulated buses' reactive power. What a flow decides keeps a margin."""
        network, sources, base = self._network, self._network.sources, self._network.base_mva
        free = np.where(np.arange(len(network.bus)) == network.reference, 0, np.inf)
        reference = np.radians(network.bus[network.reference, Bus.Va])
        q_low, q_high = (
            np.bincount(sources.bus, np.where(sources.regulates, np.clip(limit / base, -1e3, 1e3), 0))[
                network.regulated
            ]
            for limit in (sources.q_min, sources.q_max)
        )
        is_solved = self._grid.unknown[len(network.bus) :]
        return [
            _Bounded(self._angle, reference - free, reference + free),
            _Bounded(self._magnitude, network.v_min, np.minimum(network.v_max, 2)).inside(_VOLTAGE_MARGIN * is_solved),
            _Bounded(self._power, floor / base, ceiling / base).inside(
                _POWER_MARGIN * self._grid.feeds.slack[: len(floor)]
            ),
            _Bounded(self._reactive, q_low, q_high).inside(_POWER_MARGIN),
        ]

    def _beginning(self, variables: _Bounded, attempt: int) -> np.ndarray:
        """First equal voltages and all else in the middle of its range; then the file's point."""
        network, count = self._network, len(self._network.bus)
        low, high = np.clip([variables.low, variables.high], -1e3, 1e3)
        guess = (low + high) / 2
        guess[:count], guess[count : 2 * count] = guess[network.reference], 1
        controls = slice(count, 2 * count + len(self._floor))
        if attempt == 1:
            guess[:count] = np.radians(network.bus[:, Bus.Va])
            guess[controls] = np.r_[self._grid.start[0], filed_power(network) / network.base_mva]
        return guess

    def _solver(self, variables: _Bounded, value: casadi.MX, rows: _Bounded) -> casadi.Function:
        parameters = casadi.vertcat(self._weights, self._load)
        model: Any = {"x": variables.value, "p": parameters, "f": value, "g": rows.value}
        return casadi.nlpsol("flow", "ipopt", model, _OPTIONS)

    @cached_property
    def _optimiser(self) -> tuple[casadi.Function, _Bounded]:
        variables = _stacked([*self._variables(self._floor, self._ceiling), self._kinked])
        rows = _stacked([self._balance, *self._branches, self._hulls])
        return self._solver(variables, casadi.dot(self._weights, self._objectives), rows), rows

    def _optimum(self, parameters: list, attempt: int, floor: np.ndarray, ceiling: np.ndarray) -> OperatingPoint:
        (solver, rows), variables = self._optimiser, _stacked([*self._variables(floor, ceiling), self._kinked])
        found = self._run(solver, variables, rows, parameters, attempt)
        objectives = self._objectives_at(variables.value, found["x"])
        excess = np.abs(np.clip(found["g"], rows.low, rows.high) - found["g"])
        return self._point(found, objectives, bool(excess.max() < 1e-6))

    def _objectives_at(self, variables: casadi.MX, x: np.ndarray) -> np.ndarray:
        """With each kinked part on its hull, from which that of an objective without weight drifts up."""
        x, count = x.copy(), self._kinked.value.numel()
        row, part = casadi.jacobian_sparsity(self._hulls.value, self._kinked.value).get_triplet() if count else ([], [])
        drift = np.full(count, np.inf)
        np.minimum.at(drift, part, casadi.Function("rows", [variables], [self._hulls.value])(x).full().ravel()[row])
        x[len(x) - count :] -= drift
        return casadi.Function("objectives", [variables], [self._objectives])(x).full().ravel()

    def least_violating(self, load: Numbers) -> OperatingPoint:
        """The power flow whose excesses over its limits have the least sum."""
        network, (angles, magnitudes, outputs, reactive) = self._network, self._variables(self._floor, self._ceiling)
        is_solved, is_slack = self._grid.unknown[len(network.bus) :], self._grid.feeds.slack[: len(self._floor)]
        soft = _stacked([*self._branches, reactive, magnitudes, outputs])
        hard = [
            angles,
            _Bounded(
                magnitudes.value, np.where(is_solved, 0.3, magnitudes.low), np.where(is_solved, 2, magnitudes.high)
            ),
            _Bounded(outputs.value, np.where(is_slack, -np.inf, outputs.low), np.where(is_slack, np.inf, outputs.high)),
            _Bounded(reactive.value, -np.inf, np.inf),
        ]
        above, below = (casadi.MX.sym(name, len(soft.low)) for name in ("above", "below"))
        variables = _stacked([*hard, _Bounded(above, 0, np.inf), _Bounded(below, 0, np.inf)])
        rows = _stacked([self._balance, soft._replace(value=soft.value - above + below)])
        solver = self._solver(variables, casadi.sum1(above + below), rows)
        return self._point(self._run(solver, variables, rows, [0, 0, *load], 0), np.zeros(2), False)

    def _run(
        self, solver: casadi.Function, variables: _Bounded, rows: _Bounded, parameters: list, attempt: int
    ) -> dict[str, np.ndarray]:
        limits = {"lbx": variables.low, "ubx": variables.high, "lbg": rows.low, "ubg": rows.high}
        found = solver(x0=self._beginning(variables, attempt), p=parameters, **limits)
        if solver.stats()["return_status"] in ("User_Requested_Stop", "NonIpopt_Exception_Thrown"):
            raise KeyboardInterrupt  # which CasADi has caught
        return {name: found[name].full().ravel() for name in ("x", "g", "lam_g")}

    def _point(self, found: dict[str, np.ndarray], objectives: np.ndarray, feasible: bool) -> OperatingPoint:
        buses = len(self._network.bus)
        angle, magnitude, power, _ = np.split(found["x"], np.cumsum([buses, buses, len(self._floor)]))
        price = found["lam_g"][:buses] / self._network.base_mva
        return OperatingPoint(power * self._network.base_mva, polar_of(magnitude, angle), objectives, price, feasible)

    def _between_zones(self, power: Numbers) -> np.ndarray:
        """The limits of the range that is nearest to each output."""
        ranges = []
        for unit, low, high, output in zip(self._case.units, self._floor, self._ceiling, power, strict=True):
            allowed = np.array(allowed_ranges(unit, low, high) if unit.prohibited_zones else [(-np.inf, np.inf)])
            ranges.append(np.clip(allowed[np.abs(np.clip(output, *allowed.T) - output).argmin()], low, high))
        return np.array(ranges).T


def _objectives(
    fleet: Fleet, power: casadi.MX, floor: np.ndarray, ceiling: np.ndarray
) -> tuple[casadi.MX, _Bounded, _Bounded]:
    """Cost and emission; a variable for each kinked part of either; and the rows that hold those above their hulls."""
    curves, totals, variables, rows = fleet.curves, [], [], []
    polynomials: list[tuple] = [(curves.a, curves.b, curves.c), (curves.alpha, curves.beta, curves.gamma)][
        : fleet.n_objectives
    ]
    for (constant, linear, square), parts in zip(polynomials, _kinked_parts(fleet, floor, ceiling), strict=False):
        total, kinked, above = _hulls(parts, power)
        totals.append(casadi.sum1(power * (power * square + linear) + constant) + total)
        variables.append(kinked)
        rows.append(above)
    cost, emission = [*totals, casadi.MX(0)][:2]
    if curves.eta is not None:
        emission += casadi.dot(casadi.exp(power * curves.delta), curves.eta)
    return casadi.vertcat(cost, emission), _stacked(variables), _stacked(rows)


def _hulls(parts: dict[int, np.ndarray], power: casadi.MX) -> tuple[casadi.MX, _Bounded, _Bounded]:
    """The sum of the parts' convex hulls, with its variables and rows."""
    lines = []
    for number, points in enumerate(parts.values()):
        hull = lower_hull(points)
        lines += [(number, slope, rate - slope * mw) for slope, (mw, rate) in zip(slopes_of(hull), hull, strict=False)]
    part, slope, level = np.reshape(lines, (-1, 3)).T
    kinked, part = casadi.MX.sym("kinked", len(parts)), part.astype(int)
    size = 100 * max(np.abs(slope).max(initial=0), 1e-6)  # it brings these variables near to the others
    above = _pick(kinked, part) - (_pick(power, np.array(list(parts), int)[part]) * slope + level) / size
    highest = np.array([points[:, 1].max() for points in parts.values()]) / size + 10
    return size * casadi.sum1(kinked), _Bounded(kinked, -np.inf, highest), _Bounded(above, 0, np.inf)


def _kinked_parts(fleet: Fleet, floor: np.ndarray, ceiling: np.ndarray) -> list[dict[int, np.ndarray]]:
    """Of cost and of emission: for each unit that has more than a smooth curve and valve points, the rest as points."""
    cost, emission, knots = dict[int, np.ndarray](), dict[int, np.ndarray](), fleet.curves.knots
    for parts, kinks in ((cost, fleet.curves.kinks), (emission, fleet.curves.emission_kinks)):
        for unit in np.flatnonzero(kinks.any(1)).tolist() if kinks is not None else ():
            power = np.unique(np.clip(np.r_[floor[unit], knots[unit], ceiling[unit]], floor[unit], ceiling[unit]))
            parts[unit] = np.c_[power, np.maximum(power[:, None] - knots[unit], 0) @ kinks[unit]]
    for group in fleet.plants:
        power = np.linspace(floor[group.units], ceiling[group.units], _PLANT_POINTS)
        extra = group.extra_cost(np, power[:, None])[:, 0]
        cost |= {unit: np.c_[power[:, i], extra[:, i]] for i, unit in enumerate(group.units.tolist())}
    return [{unit: parts[unit] for unit in parts if floor[unit] < ceiling[unit]} for parts in (cost, emission)]
