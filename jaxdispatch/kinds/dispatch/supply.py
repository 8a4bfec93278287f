"""Proofs that a fleet cannot serve its demand. Each test is a relaxation, so no servable case is refused."""

import bisect
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import (
    BALANCE_TOLERANCE_MW,
    LossTerms,
    allowed_ranges,
    loss_terms,
    output_limits,
    ramp_limits,
    reachable_limits,
)
from jaxdispatch.schema.stores import Stores, stores_of

_MAX_SUM_RANGES = 2_000
_MAX_PROGRAMME_SIZE = 200_000


def check_supply(case: Case, demand_scale: float) -> None:
    demand, loss = demand_scale * np.array(case.demand_mw), loss_terms(case)
    low, high = _limits_outside_zones(case)
    _check_levels(case, low, high)
    most, least = _most_delivered(loss, low, high), _least_delivered(loss, low, high)
    after = " after losses" if case.loss else ""
    for t in range(case.periods):
        place = f"demand_mw, period {t + 1}: {demand[t]:g} MW"
        if demand[t] > most[t] + BALANCE_TOLERANCE_MW:
            raise InputError(f"{place} is more than the {most[t]:g} MW that the fleet can reach{after}")
        if demand[t] < least[t] - BALANCE_TOLERANCE_MW:
            raise InputError(f"{place} is less than the {least[t]:g} MW that the fleet must give{after}")
    if case.loss is None and any(unit.prohibited_zones for unit in case.units):
        _check_gaps(case, demand, low, high)
    _check_over_time(case, _Horizon(demand, low, high, *ramp_limits(case)), loss)


def _limits_outside_zones(case: Case) -> tuple[np.ndarray, np.ndarray]:
    low, high = reachable_limits(case)
    if (low > high + 1e-9).any():
        _refuse_unreachable(case)
    for i, unit in enumerate(case.units):
        for t in range(case.periods) if unit.prohibited_zones else ():
            ranges = allowed_ranges(unit, low[t, i], high[t, i] + 1e-9)
            if not ranges:
                raise InputError(
                    f"unit {unit.name!r}, period {t + 1}: its ramps reach no allowed output (see p_initial and ramp_*)"
                )
            low[t, i], high[t, i] = ranges[0][0], ranges[-1][1]
    return low, high


def _refuse_unreachable(case: Case) -> None:
    """Names the first period whose limits a unit's ramps cannot reach."""
    (low, high), (up, down) = output_limits(case), ramp_limits(case)
    floor = ceiling = case.column("p_initial", np.nan)
    for t in range(case.periods):
        floor, ceiling = np.fmax(low[t], floor - down[t]), np.fmin(high[t], ceiling + up[t])
        for i in np.flatnonzero(floor > ceiling + 1e-9):
            raise InputError(
                f"unit {case.unit_names[i]!r}, period {t + 1}: its ramps reach no allowed output, which is from "
                f"{low[t, i]:g} to {high[t, i]:g} MW (see p_initial and ramp_*)"
            )


def _check_levels(case: Case, low: np.ndarray, high: np.ndarray) -> None:
    """Each store on its own, with the lowest and the highest level that it can have."""
    if (stores := stores_of(case)) is None:
        return
    least, lowest, highest = stores.least_levels(np, case.periods), stores.initial, stores.initial
    for t in range(case.periods):
        lowest = np.maximum(lowest - stores.drain(np, high[t, stores.units]), 0)
        highest = np.minimum(highest - stores.drain(np, low[t, stores.units]), stores.capacity)
        for s, unit in enumerate(stores.units):
            place = f"unit {case.unit_names[unit]!r}, period {t + 1}"
            if highest[s] < -BALANCE_TOLERANCE_MW:
                raise InputError(f"{place}: its p_min makes it give more energy than it can hold by then")
            if highest[s] < least[t, s] - BALANCE_TOLERANCE_MW:
                raise InputError(f"{place}: it can hold {highest[s]:g} MWh by then, but must end with {least[t, s]:g}")
            if lowest[s] > stores.capacity[s] + BALANCE_TOLERANCE_MW:
                raise InputError(f"{place}: its p_max makes it take more energy than its energy_mwh holds")


def _plane_above(loss: LossTerms, at: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slope [periods, units] and offset [periods] of a plane above sum(P) - loss(P) on the box, tangent at `at`."""
    bend = min(0.0, np.linalg.eigvalsh(loss.quadratic)[0]) if loss.quadratic.any() else 0.0
    slope = 1 - loss.linear - 2 * at @ loss.quadratic - bend * (low + high - 2 * at)
    offset = (at @ loss.quadratic * at).sum(-1) - loss.constant - bend * (at**2 - low * high).sum(-1)
    return slope, offset


def _plane_below(loss: LossTerms, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A plane below sum(P) - loss(P) on the box, exact at its lowest corner."""
    slope = 1 - loss.linear - 2 * low @ loss.quadratic - (high - low) @ np.maximum(loss.quadratic, 0)
    return slope, low.sum(-1) - loss.total(low) - (slope * low).sum(-1)


def _most_delivered(loss: LossTerms, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    peak, step = high, 0.5 / max(np.abs(loss.quadratic).sum(1).max(), 1e-12)
    for _ in range(500):  # a unit whose incremental loss passes 1 delivers most below its limit
        peak, before = np.clip(peak + step * (1 - loss.linear - 2 * peak @ loss.quadratic), low, high), peak
        if np.allclose(peak, before):
            break
    slope, offset = _plane_above(loss, peak, low, high)
    return np.maximum(slope * low, slope * high).sum(-1) + offset


def _least_delivered(loss: LossTerms, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    slope, offset = _plane_below(loss, low, high)
    return np.minimum(slope * low, slope * high).sum(-1) + offset


def _check_gaps(case: Case, demand: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Zones can leave totals between the fleet's lowest and highest that no choice of outputs adds up to."""
    for t, load in enumerate(demand):
        totals = np.zeros((1, 2))
        for i, unit in enumerate(case.units):
            sums = totals[:, None] + np.array(allowed_ranges(unit, low[t, i], high[t, i]) or [(low[t, i], low[t, i])])
            sums = sums.reshape(-1, 2)[np.argsort(sums[..., 0].ravel())]
            reach = np.maximum.accumulate(sums[:, 1])
            opens = np.r_[True, sums[1:, 0] > reach[:-1]]
            totals = np.c_[sums[opens, 0], reach[np.r_[opens[1:], True]]]
            if len(totals) > _MAX_SUM_RANGES:
                totals = np.array([[totals[0, 0], totals[-1, 1]]])
        if not (np.abs(np.clip(load, totals[:, 0], totals[:, 1]) - load) <= BALANCE_TOLERANCE_MW).any():
            raise InputError(
                f"demand_mw, period {t + 1}: no outputs outside the prohibited zones add up to {load:g} MW"
            )


class _Horizon(NamedTuple):
    """Each has a row for a period."""

    demand: np.ndarray
    low: np.ndarray
    high: np.ndarray
    up: np.ndarray
    down: np.ndarray


def _check_over_time(case: Case, horizon: _Horizon, loss: LossTerms) -> None:
    """What ramps and stores cannot do, though each period on its own could be served."""
    stores, demand = stores_of(case), horizon.demand
    if (case.periods == 1 and stores is None) or _greedy_serves(horizon, loss, stores):
        return

    def fails(periods: int, stores: Stores | None) -> bool:
        start = max(0, periods - _MAX_PROGRAMME_SIZE // len(case.units))
        part = _Horizon(*(column[start:periods] for column in horizon))
        return not _relaxation_serves(part, loss, stores, from_start=start == 0)

    if not fails(case.periods, stores):
        return
    any_end = stores and stores._replace(final=0 * stores.final)
    names = ", ".join(repr(case.unit_names[i]) for i in stores.units) if stores else ""
    if stores and not fails(case.periods, any_end):
        raise InputError(
            f"unit {names}, period {case.periods}: the fleet cannot both serve the demand and leave the energy "
            "in store that it must end with (final_mwh, or without one initial_mwh)"
        )
    t = bisect.bisect_left(range(case.periods), True, key=lambda t: fails(t + 1, any_end))
    place = f"demand_mw, period {t + 1}"
    if stores and not fails(t + 1, None):
        raise InputError(
            f"{place}: to serve {demand[t]:g} MW takes more energy, or more room, than is in store {names}"
        )
    raise InputError(
        f"{place}: the fleet cannot ramp to {demand[t]:g} MW "
        f"from {demand[t - 1]:g} MW in period {t} (see ramp_up and ramp_down)"
    )


def _greedy_serves(horizon: _Horizon, loss: LossTerms, stores: Stores | None) -> bool:
    """Whether moving all units in step serves every period, which spares most cases the linear programme.

    A store only charges, and evenly, to its final level.
    """
    demand, low, high, up, down = horizon
    if stores is not None:
        low, high, able = low.copy(), high.copy(), np.minimum(low[:, stores.units], 0)
        output = able * np.maximum(stores.final - stores.initial, 0) / np.maximum(-able.sum(0) * stores.charging, 1e-12)
        low[:, stores.units] = np.maximum(low[:, stores.units], output)
        high[:, stores.units] = np.minimum(high[:, stores.units], output)
    power = np.full(low.shape[1], np.nan)
    for t, load in enumerate(demand):
        floor, ceiling = np.fmax(low[t], power - down[t]), np.fmin(high[t], power + up[t])
        span = ceiling - floor
        terms = [-span @ loss.quadratic @ span, span @ (1 - loss.linear - 2 * loss.quadratic @ floor)]
        shares = np.roots([*terms, floor.sum() - loss.total(floor) - load])
        shares = shares.real[np.isreal(shares) & (shares.real >= 0) & (shares.real <= 1)]
        if not len(shares) or span.min() < -1e-9:
            return False
        power = floor + shares.min() * span
    return True


def _relaxation_serves(horizon: _Horizon, loss: LossTerms, stores: Stores | None, from_start: bool) -> bool:
    """A linear programme with the delivered power held between planes, cut again at each solution.

    Its variables are the outputs, and then the stores' levels from before the first period.
    """
    from scipy import optimize, sparse

    demand, low, high, up, down = horizon
    (periods, units), levels = low.shape, (len(demand) + 1) * len(stores.units) if stores else 0

    def on_outputs(matrix: Any) -> Any:
        return sparse.hstack([matrix, sparse.csr_array((matrix.shape[0], levels))])

    def rows(slope: np.ndarray) -> Any:
        return on_outputs(sparse.csr_array((slope.ravel(), np.arange(slope.size), np.arange(periods + 1) * units)))

    def differences(length: int, width: int) -> Any:
        return sparse.kron(sparse.eye(length - 1, length, k=1) - sparse.eye(length - 1, length), sparse.eye(width))

    slope, offset = _plane_below(loss, low, high)
    constraints = [
        optimize.LinearConstraint(on_outputs(differences(periods, units)), -down[1:].ravel(), up[1:].ravel()),
        optimize.LinearConstraint(rows(slope), ub=demand - offset + BALANCE_TOLERANCE_MW),
    ]
    floor, ceiling = low.ravel(), np.maximum(low, high).ravel()
    if stores is not None:
        outputs = sparse.kron(sparse.eye(periods), sparse.eye(units, format="csr")[stores.units])
        least, most = low[:, stores.units], high[:, stores.units]
        chord = (stores.drain(np, most) - stores.drain(np, least)) / np.maximum(most - least, 1e-9)
        above_chord = (chord * least - stores.drain(np, least)).ravel() - BALANCE_TOLERANCE_MW
        # The drain lies above both of its branches, and below their chord.
        for rate, ends in (
            (stores.charging, (-np.inf, 0)),
            (stores.discharging, (-np.inf, 0)),
            (chord, (above_chord,)),
        ):
            drains = sparse.diags(np.broadcast_to(rate, least.shape).ravel()) @ outputs
            matrix = sparse.hstack([drains, differences(periods + 1, len(stores.units))])
            constraints.append(optimize.LinearConstraint(matrix, *ends))
        first = (stores.initial, stores.initial) if from_start else (0 * stores.initial, stores.capacity)
        floor = np.r_[floor, first[0], stores.least_levels(np, periods).ravel() - BALANCE_TOLERANCE_MW]
        ceiling = np.r_[ceiling, first[1], np.tile(stores.capacity, periods) + BALANCE_TOLERANCE_MW]
    power, bounds = (low + high) / 2, optimize.Bounds(floor, ceiling)
    for _ in range(8):
        slope, offset = _plane_above(loss, power, low, high)
        constraints.append(optimize.LinearConstraint(rows(slope), lb=demand - offset - BALANCE_TOLERANCE_MW))
        found = optimize.milp(np.zeros(len(floor)), constraints=constraints, bounds=bounds, options={"time_limit": 5})
        if found.x is None:
            return found.status != 2
        power = found.x[: low.size].reshape(low.shape)
        if (power.sum(-1) - loss.total(power) >= demand - 1e-3).all():
            break
    return True
