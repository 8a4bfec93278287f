"""Unit commitment: the cost of a child beside one of dynamic dispatch, and populations on real fleets."""

import json
from argparse import Namespace

import numpy as np
from common import hypervolume_ratio, table

import jaxdispatch
from benchmarks.measure import Measured, ours

_LARGE_FLEET = 500  # units: one short run each keeps the section to minutes


def speed(options: Namespace) -> None:
    rows = []
    for case, algorithm, budget in (
        ("deed10", "moead-dram", 100_000),
        ("uc10", "enh-moead", 100_000),
        ("uc100", "enh-moead", 40_000),
    ):
        run = ours(case, algorithm, runs=20, evaluations=budget // (10 if options.quick else 1), device=options.device)
        rows.append(
            {"case": case, "algorithm": algorithm, "us a child": run.microseconds, "peak MB": round(run.peak_mb)}
        )
        rows[-1]["over deed10's"] = run.microseconds / rows[0]["us a child"]
    table(options.out / "commitment.csv", rows)


def _row(case: str, algorithm: str, run: Measured, lowest: float) -> dict:
    over = [100 * (front[:, 0].min(initial=np.inf) / lowest - 1) for front in run.fronts]
    return {
        "case": case,
        "algorithm": algorithm,
        "runs": len(over),
        "evaluations": run.summary["evaluations"],
        "cost over the lowest, %, median": round(np.median(over), 2),
        "worst": round(max(over), 2),
        "least hypervolume ratio": None,
        "us a child": round(run.microseconds),
    }


def populations(options: Namespace) -> None:
    """Without starts. The lowest cost is the default solver's, or HiGHS's in `highs.json` if that is lower."""
    usual = {"runs": 1, "evaluations": 2000} if options.quick else {"runs": 3, "evaluations": 100_000}
    file = options.pglib_uc and options.pglib_uc / "highs.json"
    known = json.loads(file.read_text())["cases"] if file and file.exists() else {}
    reference, rows = ours("rts73", "memetic").fronts[0], []
    lowest = min(reference[0, 0], known.get("rts_gmlc_2020-07-06", {}).get("cost", np.inf))
    for algorithm in ("enh-moead", "nsga2"):
        run = ours("rts73", algorithm, **usual, device=options.device)
        least = min(hypervolume_ratio(front, reference) for front in run.fronts)
        rows.append(_row("rts73", algorithm, run, lowest) | {"least hypervolume ratio": round(least, 3)})
    for day in sorted(options.pglib_uc.glob("*_20*.json")) if options.pglib_uc else ():
        lowest = min(ours(day, "memetic").fronts[0][0, 0], known.get(day.stem, {}).get("cost", np.inf))
        is_large = len(jaxdispatch.load_case(day).units) > _LARGE_FLEET
        size = {"runs": 1, "evaluations": usual["evaluations"] // 5} if is_large else usual
        rows.append(_row(day.stem, "moead-de", ours(day, "moead-de", **size, device=options.device), lowest))
    table(options.out / "populations.csv", rows)
