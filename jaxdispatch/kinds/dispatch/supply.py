"""Proofs that a fleet cannot serve its demand. Each test is a relaxation, so no servable case is refused."""

import bisect

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import (
    BALANCE_TOLERANCE_MW,
    LossTerms,
    allowed_ranges,
    loss_terms,
    reachable_limits,
)

_MAX_SUM_RANGES = 2_000
_MAX_PROGRAMME_SIZE = 200_000


def check_supply(case: Case, demand_scale: float) -> None:
    demand, loss = demand_scale * np.array(case.demand_mw), loss_terms(case)
    low, high = _limits_outside_zones(case)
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
    _check_ramps(case, demand, loss, low, high)


def _limits_outside_zones(case: Case) -> tuple[np.ndarray, np.ndarray]:
    low, high = reachable_limits(case)
    for i, unit in enumerate(case.units):
        for t in np.flatnonzero((low[:, i] > high[:, i] + 1e-9) | bool(unit.prohibited_zones)):
            ranges = allowed_ranges(unit, low[t, i], high[t, i] + 1e-9)
            if not ranges:
                raise InputError(
                    f"unit {unit.name!r}, period {t + 1}: its ramps reach no allowed output (see p_initial and ramp_*)"
                )
            low[t, i], high[t, i] = ranges[0][0], ranges[-1][1]
    return low, high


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


def _check_ramps(case: Case, demand: np.ndarray, loss: LossTerms, low: np.ndarray, high: np.ndarray) -> None:
    up, down = case.column("ramp_up", np.inf), case.column("ramp_down", np.inf)
    if case.periods == 1 or _greedy_serves(demand, loss, low, high, up, down):
        return

    def fails(periods: int) -> bool:
        start = max(0, periods - _MAX_PROGRAMME_SIZE // len(up))
        return not _relaxation_serves(demand[start:periods], loss, low[start:periods], high[start:periods], up, down)

    if fails(case.periods):
        t = bisect.bisect_left(range(case.periods), True, lo=1, key=lambda t: fails(t + 1))
        raise InputError(
            f"demand_mw, period {t + 1}: the fleet cannot ramp to {demand[t]:g} MW "
            f"from {demand[t - 1]:g} MW in period {t} (see ramp_up and ramp_down)"
        )


def _greedy_serves(
    demand: np.ndarray, loss: LossTerms, low: np.ndarray, high: np.ndarray, up: np.ndarray, down: np.ndarray
) -> bool:
    """Whether moving all units in step serves every period, which spares most cases the linear programme."""
    power = np.full(len(up), np.nan)
    for t, load in enumerate(demand):
        floor, ceiling = np.fmax(low[t], power - down), np.fmin(high[t], power + up)
        span = ceiling - floor
        terms = [-span @ loss.quadratic @ span, span @ (1 - loss.linear - 2 * loss.quadratic @ floor)]
        shares = np.roots([*terms, floor.sum() - loss.total(floor) - load])
        shares = shares.real[np.isreal(shares) & (shares.real >= 0) & (shares.real <= 1)]
        if not len(shares):
            return False
        power = floor + shares.min() * span
    return True


def _relaxation_serves(
    demand: np.ndarray, loss: LossTerms, low: np.ndarray, high: np.ndarray, up: np.ndarray, down: np.ndarray
) -> bool:
    """A linear programme with the delivered power held between planes, cut again at each solution."""
    from scipy import optimize, sparse

    periods, units = low.shape

    def rows(slope: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((slope.ravel(), np.arange(slope.size), np.arange(periods + 1) * units))

    change = sparse.kron(sparse.eye(periods - 1, periods, k=1) - sparse.eye(periods - 1, periods), sparse.eye(units))
    slope, offset = _plane_below(loss, low, high)
    constraints = [
        optimize.LinearConstraint(change, np.tile(-down, periods - 1), np.tile(up, periods - 1)),
        optimize.LinearConstraint(rows(slope), ub=demand - offset + BALANCE_TOLERANCE_MW),
    ]
    power = (low + high) / 2
    for _ in range(8):
        slope, offset = _plane_above(loss, power, low, high)
        constraints.append(optimize.LinearConstraint(rows(slope), lb=demand - offset - BALANCE_TOLERANCE_MW))
        bounds = optimize.Bounds(low.ravel(), np.maximum(low, high).ravel())
        found = optimize.milp(np.zeros(low.size), constraints=constraints, bounds=bounds, options={"time_limit": 5})
        if found.x is None:
            return found.status != 2
        power = found.x.reshape(low.shape)
        if (power.sum(-1) - loss.total(power) >= demand - 1e-3).all():
            break
    return True
