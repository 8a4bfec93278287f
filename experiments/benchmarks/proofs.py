"""The bounds: how near they lie to the default solver's front, what they add to its time, and what a minute proves."""

import json
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
from common import table

import jaxdispatch
from benchmarks.cases import classic_fleet
from benchmarks.measure import in_processes, ours


def _branched(case: str | dict, seconds: float) -> tuple[float, float]:
    began = time.perf_counter()
    return jaxdispatch.bound(case, seconds).cost, time.perf_counter() - began


def _public_gaps(file: Path, seconds: float) -> dict[str, float]:
    """To the cost in the `baseline.json` beside the file, which has five digits; as a share of that, like PGLib's."""
    published = json.loads(file.with_name("baseline.json").read_text())["cases"][file.stem]
    case, row = jaxdispatch.load_case(file), {"PGLib's cone, %": published["soc_gap_percent"]}
    for name, limit in (("default", None), (f"--seconds {seconds}", seconds)):
        began = time.process_time()
        row[f"{name}, %"] = 100 * (1 - jaxdispatch.bound(case, limit).cost / published["cost"])
        row[f"{name}, CPU s"] = time.process_time() - began
    return row


def _public_networks(options: Namespace) -> None:
    jaxdispatch.bound("ieee30")  # so that no file pays for the imports
    rows = {file.stem: _public_gaps(file, 1 if options.quick else 60) for file in options.networks}
    columns = {name: [row[name] for row in rows.values()] for name in next(iter(rows.values()))}
    for name, summary in (("median", np.median), ("worst", np.max)):
        rows[name] = {column: float(summary(values)) for column, values in columns.items()}
    table(options.out / "network_bounds.csv", [{"case": name} | row for name, row in rows.items()])


def gaps(options: Namespace) -> None:
    if options.networks:
        _public_networks(options)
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
