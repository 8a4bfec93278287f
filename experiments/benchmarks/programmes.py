"""The default solver beside the plain MILP that a user would write, in CPU time within one running process."""

import sys
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
from common import table

import jaxdispatch
from benchmarks.measure import in_processes

sys.path.append(str(Path(__file__).parents[2]))
from tests.mixed_rules import mixed_case
from tests.peers import plain_milp, random_cases

_FIRST_SEED = 5_000  # beyond those of the tests
_COUNTS = {"zones": 80, "negative_prices": 180, "curves": 40, "commitment": 20, "week": 6, "year": 2, "mixed": 500}


def _one(case: dict) -> list[float] | None:
    """Both times, and how far our cost lies above the MILP's and above our bound. None if nothing is feasible."""
    began = time.process_time()
    theirs = plain_milp.solve(case, gap=1e-4, seconds=600)["cost"]
    between = time.process_time()
    if theirs is None:
        return None
    result = jaxdispatch.solve(case)
    seconds = time.process_time() - between
    cost = result.best_cost().cost
    return [
        seconds,
        between - began,
        (cost - theirs) / abs(theirs),
        (cost - result.summary["bounds"]["cost"]) / abs(cost),
    ]


def _family(family: str, count: int) -> dict:
    jaxdispatch.configure()
    _one(random_cases.case("zones", 0))  # which imports what both need
    seeds = range(_FIRST_SEED, _FIRST_SEED + count)
    cases = (mixed_case(seed) if family == "mixed" else random_cases.case(family, seed) for seed in seeds)
    ours, theirs, dearer, gaps = np.transpose([figures for figures in map(_one, cases) if figures])
    return {
        "family": family,
        "feasible cases": len(ours),
        "mean seconds": ours.mean(),
        "over the MILP's": ours.sum() / theirs.sum(),
        "cases over its time plus 0.1 s": int((ours > theirs + 0.1).sum()),
        "most seconds over it": (ours - theirs).max(),
        "most dearer, %": f"{100 * dearer.max():+.4f}",
        "widest proven gap, %": f"{100 * gaps.max():.4f}",
    }


def beside_the_milp(options: Namespace) -> None:
    counts = {"zones": 2, "mixed": 5} if options.quick else _COUNTS
    table(options.out / "programmes.csv", [in_processes(_family, [job])[0] for job in counts.items()])
