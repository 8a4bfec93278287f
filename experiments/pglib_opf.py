"""Plain `jaxdispatch solve FILE` on a folder of PGLib-OPF files, against its baseline.json and beside PYPOWER."""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

from common import pypower_case, run_command, table
from pypower import api as pypower

import jaxdispatch

_SEEDED_BUSES, _SEEDS = 118, 3


def _runopf(case: jaxdispatch.Case) -> tuple[float, bool]:
    began = time.perf_counter()
    solved = pypower.runopf(pypower_case(case), pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    return time.perf_counter() - began, bool(solved["success"])


def _row(file: Path, published: dict) -> dict:
    case, baseline = jaxdispatch.load_case(file), published["cost"]
    seeds = range(_SEEDS if len(case.network.bus) <= _SEEDED_BUSES else 1)
    with tempfile.TemporaryDirectory() as scratch:
        first = run_command("solve", file, "--out", Path(scratch, "first"))  # which fills the cache
        warm = [run_command("solve", file, "--seed", seed, "--out", Path(scratch, str(seed))) for seed in seeds]
        checks = [jaxdispatch.check(case, Path(scratch, str(seed), "best_cost.csv"), tolerance=0) for seed in seeds]
        bound = jaxdispatch.load_result(Path(scratch, "first")).summary["bounds"]["cost"]
    seconds, (theirs, converged) = max(seconds for seconds, _ in warm), _runopf(case)
    cost = max((found.cost for found in checks), key=lambda cost: abs(cost - baseline))
    return {
        "case": file.stem.removeprefix("pglib_opf_"),
        "cost": cost,
        "over the baseline, %": f"{100 * (cost / baseline - 1):+.4f}",
        "violation": f"{max((one.size for found in checks for one in found.violations), default=0):.0e}",
        "bound below the baseline, %": f"{100 * (1 - bound / baseline):.3f}",
        "the published cone's": published.get("soc_gap_percent"),
        "seconds": round(seconds, 1),
        "PYPOWER's seconds": round(theirs, 1) if converged else "fails",
        "share of 3 x PYPOWER + 5 s": round(seconds / (3 * theirs + 5), 2) if converged else None,
        "first seconds": round(first[0], 1),
        "peak MB": round(max(peak for _, peak in [first, *warm])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the .m files and baseline.json")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", default="", help="the cases whose names hold this")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    baselines, rows = json.loads((options.folder / "baseline.json").read_text())["cases"], []
    for name in sorted(baselines, key=lambda name: (baselines[name]["buses"], name)):
        if options.only in name:
            rows.append(_row(options.folder / f"{name}.m", baselines[name]))
            print(*rows[-1].values(), file=sys.stderr, flush=True)
    table(options.out / "pglib_opf.csv", rows)


if __name__ == "__main__":
    main()
