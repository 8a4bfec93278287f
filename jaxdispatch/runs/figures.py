"""A variant's problem, and the figures in which the runs of one batch differ."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxdispatch.algorithms.settings import SETTINGS
from jaxdispatch.runs.job import Job, Variant
from jaxdispatch.runs.subjects import CaseSubject

_latest: dict[str, tuple[tuple, Any]] = {}  # chunk after chunk needs the same


def by_name(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def with_figures(tree: Any, figures: Mapping[str, Any]) -> Any:
    """With these leaves in place of those of the same name."""
    return jax.tree.unflatten(jax.tree.structure(tree), [figures.get(*item) for item in by_name(tree).items()])


def _kept(what: str, job: Job, variant: Variant, build: Any) -> Any:
    shaping = [(name, value) for name, value in variant.settings.items() if name in SETTINGS and SETTINGS[name].static]
    key = job.subject.identity, job.subject.user_code, variant.changes, shaping
    if (latest := _latest.get(what)) is None or latest[0] != key:
        latest = _latest[what] = key, build()
    return latest[1]


def problem_of(job: Job, variant: Variant) -> Any:
    """With float64 NumPy leaves. Its demand is not yet the variant's."""
    return _kept("problem", job, variant, lambda: job.subject.problem(variant.settings, variant.changes))


def starts_of(job: Job, variant: Variant, guesses: int) -> Any:
    subject = job.subject
    if not guesses or not isinstance(subject, CaseSubject):
        return None
    return _kept("starts", job, variant, lambda: subject.starts(problem_of(job, variant), variant.changes, guesses))


def figures_of(job: Job, variant: Variant, varied: Iterable[str]) -> dict[str, np.ndarray]:
    """The variant's demand, and its leaves of the names in `varied`."""
    leaves = by_name(problem_of(job, variant)) if varied else {}
    return {name: leaves[name] for name in varied} | job.subject.demand_figures(variant.settings, variant.scenario)
