"""What the proven lines under a front say of its points. A line is [w_cost, w_emission, value]."""

import numpy as np


def least_costs(lines: np.ndarray, emission: np.ndarray) -> np.ndarray:
    """No schedule that emits at most so much is cheaper. The line of the emission alone is left out."""
    w_cost, w_emission, value = lines[lines[:, 0] > 0].T
    return ((value - w_emission * np.asarray(emission)[..., None]) / w_cost).max(-1, initial=-np.inf)


def least_total(lines: np.ndarray, emission_cap: float | None = None, carbon_price: float | None = None) -> float:
    """Of cost + price * emission within the cap. It is lowest where two lines meet, or at the cap."""
    with np.errstate(divide="ignore", invalid="ignore"):
        meetings = np.cross(lines[:, None], lines)
        emission = -meetings[..., 1] / meetings[..., 2]
    lowest = max((value / w_emission for w_cost, w_emission, value in lines if not w_cost), default=-np.inf)
    if lowest == -np.inf:
        return -np.inf
    cap = np.inf if emission_cap is None else emission_cap
    emission = np.append(emission, [lowest, cap])
    emission = np.clip(emission[np.isfinite(emission)], lowest, cap)
    return float((least_costs(lines, emission) + (carbon_price or 0) * emission).min())


def is_impossible(lines: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each lies below a line, by more than printing it to its last digit can explain."""

    def rounding(value: float) -> float:
        digits, exponent = np.format_float_scientific(value, 14, trim="-").split("e")
        return min(0.5 * 10.0 ** (int(exponent) - len(digits.partition(".")[2])), 5e-4 * abs(value))

    highest = points + np.vectorize(rounding, otypes=[float])(points)
    return (highest @ lines[:, : points.shape[1]].T < lines[:, 2]).any(1)


def farthest_share(lines: np.ndarray, front: np.ndarray) -> float | None:
    """No schedule is better than a point of the front by more than this share in both objectives at once."""
    if (front <= 0).any():
        return None
    return float((1 - lines[:, 2] / (front @ lines[:, :2].T)).min(1).max())


def price_at_cap(front: np.ndarray, emission_cap: float | None = None, carbon_price: float | None = None) -> float:
    """The price on emission whose line proves the most of a goal: where a cap binds, the front's slope there."""
    (cost, emission), price = front.T, carbon_price or 0.0
    is_beyond = emission > (np.inf if emission_cap is None else emission_cap)
    if is_beyond.all() or not is_beyond.any():
        return price
    chosen = np.argmin(np.where(is_beyond, np.inf, cost + price * emission))
    return max(price, float(((cost[chosen] - cost[is_beyond]) / (emission[is_beyond] - emission[chosen])).max()))
