"""Indicators of fronts on a scale that several share, and rank tests between sets of runs."""

from typing import Any, NamedTuple

import numpy as np

REFERENCE_POINT, SIGNIFICANCE = 1.1, 0.05


def scaled_hypervolume(front: np.ndarray, low: np.ndarray, span: np.ndarray) -> float:
    import moocore

    if not len(front) or front.shape[1] == 1:
        return float((REFERENCE_POINT - (front - low) / span).max(initial=0))
    return moocore.hypervolume((front - low) / span, ref=np.full(front.shape[1], REFERENCE_POINT))


def scaled_igd(front: np.ndarray, reference: np.ndarray, span: np.ndarray) -> float:
    from scipy.spatial import KDTree

    return float(KDTree(front / span).query(reference / span)[0].mean()) if len(front) else np.inf


def rank_sum_mark(first: Any, other: Any) -> str:
    """For values where lower is better: "+" if `first` is significantly better, "-" if worse, else "="."""
    from scipy.stats import ranksums

    test = ranksums(first, other)
    return "=" if not test.pvalue < SIGNIFICANCE else "+" if test.statistic < 0 else "-"


def median_attainment(fronts: list[np.ndarray]) -> np.ndarray:
    """The corners of what at least half of the runs dominate, for fronts of two objectives with the cheapest first."""
    costs = np.unique(np.concatenate(fronts)[:, 0])
    reached = [np.r_[np.inf, front[:, 1]][np.searchsorted(front[:, 0], costs, "right")] for front in fronts]
    level = np.sort(reached, 0)[(len(fronts) - 1) // 2]
    return np.c_[costs, level][level < np.r_[np.inf, level][:-1]]


def critical_difference(algorithms: int, blocks: int) -> float:
    """By how much two mean ranks must differ in Nemenyi's test (Demsar 2006)."""
    from scipy.stats import studentized_range

    quantile = studentized_range.ppf(1 - SIGNIFICANCE, algorithms, np.inf) / np.sqrt(2)
    return float(quantile * np.sqrt(algorithms * (algorithms + 1) / (6 * blocks)))


class Friedman(NamedTuple):
    mean_ranks: dict[str, float]  # by algorithm; 1 is the best
    statistic: float  # chi-squared, corrected for ties
    p_value: float


def friedman(algorithms: list[str], values: np.ndarray) -> Friedman:
    """For values [cases, algorithms], where lower is better. SciPy's own test refuses two algorithms."""
    from scipy.stats import chi2, rankdata

    ranks, count = rankdata(values, axis=1), len(algorithms)
    centred = ranks - (count + 1) / 2
    statistic = (count - 1) * (centred.sum(0) ** 2).sum() / (centred**2).sum() if centred.any() else 0.0
    mean_ranks = dict(zip(algorithms, ranks.mean(0).tolist(), strict=True))
    return Friedman(mean_ranks, float(statistic), float(chi2.sf(statistic, count - 1)))
