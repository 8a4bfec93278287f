"""Pure functions for your own JAX code. Each follows the dtype of its input; importing them sets nothing in JAX."""

from jaxdispatch.analysis.indicators import best_compromise, hypervolume, igd

__all__ = ["best_compromise", "hypervolume", "igd"]
