"""The bounds: how near they lie to the default solver's front, what they add to its time, and what a minute proves."""

import time
from argparse import Namespace

import numpy as np
from common import table

import jaxdispatch
from benchmarks.cases import classic_fleet
from benchmarks.measure import in_processes, ours


def _branched(case: str | dict, seconds: float) -> tuple[float, float]:
    began = time.perf_counter()
    return jaxdispatch.bound(case, seconds).cost, time.perf_counter() - began


def gaps(options: Namespace) -> None:
    rows, budget = [], 20_000 if options.quick else None
    for case in ("deed10",) if options.quick else ("deed10", "deed30", "uc100", "ieee30"):
        proven, bare = (ours(case, "memetic", evaluations=budget, bounds=bounds) for bounds in (True, False))
        lines = np.array(proven.summary["front_bounds"])
        found = (proven.fronts[0] @ lines[:, :2].T).min(0)
        rows.append({"case": case, "largest gap of a line, %": 100 * (found / lines[:, 2] - 1).max()})
        rows[-1] |= {
            "seconds": proven.wall_seconds,
            "over those without bounds": proven.wall_seconds / bare.wall_seconds,
        }
    table(options.out / "front_bounds.csv", rows)
    rows = []
    fleets = [classic_fleet(units, seed) for seed, units in enumerate((27, 20, 33, 40))]
    for case in ("uc10",) if options.quick else ("uc10", *fleets, "static40", "deed5", "ieee30"):
        found, (bound, seconds) = ours(case, "memetic", bounds=True), in_processes(_branched, [(case, 60)])[0]
        cost, first = found.fronts[0][0, 0], found.summary["bounds"]["cost"]
        rows.append({"case": found.summary["problem"], "gap at once, %": 100 * (cost / first - 1)})
        rows[-1] |= {"with --seconds 60, %": 100 * (cost / bound - 1), "seconds taken": seconds}
    table(options.out / "branched_bounds.csv", rows)
