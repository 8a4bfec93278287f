"""Indicators of host fronts on a scale that several share, and rank tests between sets of runs."""

from typing import Any

import jax
import numpy as np

from jaxdispatch.analysis.indicators import hypervolume, igd

REFERENCE_POINT, SIGNIFICANCE = 1.1, 0.05
_hypervolume, _igd = jax.jit(hypervolume), jax.jit(igd, static_argnames="normalise")


def _padded(front: np.ndarray) -> np.ndarray:
    """NaN rows up to a power of two, so that fronts of many sizes share one compilation."""
    padded = np.full((max(512, 1 << (len(front) - 1).bit_length()), front.shape[1]), np.nan)
    padded[: len(front)] = front
    return padded


def scaled_hypervolume(front: np.ndarray, low: np.ndarray, span: np.ndarray) -> float:
    with jax.enable_x64(True):
        return float(_hypervolume(_padded((front - low) / span), REFERENCE_POINT))


def scaled_igd(front: np.ndarray, reference: np.ndarray, span: np.ndarray) -> float:
    with jax.enable_x64(True):
        return float(_igd(_padded(front / span), reference / span, normalise=False))


def rank_sum_mark(first: Any, other: Any) -> str:
    """For values where lower is better: "+" if `first` is significantly better, "-" if worse, else "="."""
    from scipy.stats import ranksums

    test = ranksums(first, other)
    return "=" if not test.pvalue < SIGNIFICANCE else "+" if test.statistic < 0 else "-"
