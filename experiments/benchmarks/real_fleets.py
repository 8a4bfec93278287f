"""The default solver on real fleets: beside HiGHS, over long horizons, and on hundreds of units."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
from common import table

import jaxdispatch
from benchmarks.measure import ours

sys.path.append(str(Path(__file__).parents[2]))
from tests.fleets import optimum, random_fleet, score

_FIRST_SEED = 100  # beyond those of the tests


def _beside_highs(seed: int) -> dict:
    rng = np.random.default_rng(seed)
    units, periods, stores = int(rng.integers(5, 51)), int(rng.choice([24, 48, 96])), int(rng.integers(4))
    case = random_fleet(seed, units, periods, stores, 24 / periods)
    found = ours(case, "memetic", bounds=True)
    row = {"units": units, "periods": periods, "stores": stores, "seconds": round(found.wall_seconds)}
    for m, (name, bound) in enumerate(found.summary["bounds"].items()):
        best = score(case, optimum(case, np.eye(2)[m]))[m]
        row[f"{name} over HiGHS, %"] = f"{100 * (found.fronts[0][:, m].min() / best - 1):+.4f}"
        row[f"{name} bound, %"] = f"{100 * (bound / best - 1):+.4f}"
    return row


def _measured(case: dict) -> dict:
    found = ours(case, "memetic", bounds=True)
    cost = found.fronts[0][0, 0]
    return {
        "units": len(case["units"]),
        "periods": len(case["demand_mw"]),
        "cost": f"{cost:.2f}",
        "proven gap, %": f"{100 * (cost / found.summary['bounds']['cost'] - 1):.3f}",
        "seconds": round(found.wall_seconds),
        "of the search": round(found.summary["search_seconds"], 1),
        "peak MB": round(found.peak_mb),
    }


def _tiled(copies: int) -> dict:
    case = jaxdispatch.load_case("classic10").to_dict()
    units = [unit | {"name": f"{unit['name']}-{copy}"} for copy in range(copies) for unit in case["units"]]
    return case | {"units": units, "demand_mw": [copies * load for load in case["demand_mw"]]}


def quality(options: Namespace) -> None:
    seeds = range(_FIRST_SEED, _FIRST_SEED + (1 if options.quick else 10))
    table(options.out / "fleets_beside_highs.csv", list(map(_beside_highs, seeds)))
    horizons = [random_fleet(_FIRST_SEED, 20, periods, 2, 0.25) for periods in ((24,) if options.quick else (96, 672))]
    tilings = map(_tiled, (1,) if options.quick else (1, 10, 50))
    table(options.out / "fleets_by_size.csv", list(map(_measured, [*horizons, *tilings])))
