"""Plain `jaxdispatch solve FILE` on a folder of PGLib-UC files, against its highs.json and beside a MILP."""

import argparse
import json
import runpy
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import hypervolume_ratio, non_dominated, run_command, table

import jaxdispatch


def _row(file: Path, known: dict) -> tuple[dict, jaxdispatch.Solution]:
    with tempfile.TemporaryDirectory() as scratch:
        seconds, peak = run_command("solve", file, "--out", Path(scratch, "out"), cache=Path(scratch))
        result = jaxdispatch.load_result(Path(scratch, "out"))
    best, bound = result.best_cost(), result.summary["bounds"]["cost"]
    row = {
        "case": file.stem,
        "cost": best.cost,
        "over HiGHS's best, %": f"{100 * (best.cost / known['cost'] - 1):+.2f}" if "cost" in known else None,
        "over HiGHS's bound, %": f"{100 * (best.cost / known['bound'] - 1):.3f}" if "bound" in known else None,
        "proven gap, %": f"{100 * (best.cost / bound - 1):.3f}",
        "seconds": round(seconds),
        "peak MB": round(peak),
    }
    return row, best


def _beside_peer(file: Path, row: dict, best: jaxdispatch.Solution, peer: dict) -> dict:
    data = json.loads(file.read_text())
    cost, violation = peer["score"](data, best.power_mw, best.on)
    if violation > 1e-5 or abs(cost / best.cost - 1) > 1e-9:
        sys.exit(f"{file.name}: the peer scores our schedule as {cost}, with a violation of {violation}")
    theirs = peer["solve"](data, row["seconds"])[0]
    return row | {"the MILP by then, over ours, %": f"{100 * (theirs / cost - 1):+.2f}" if theirs < np.inf else "none"}


def _front_row(file: Path, peer: dict, seconds: float) -> dict:
    """rts73 beside eleven weighted sums, each objective scaled by its range between the two ends."""
    case, data, points = jaxdispatch.load_case("rts73"), json.loads(file.read_text()), []

    def solve(weights: np.ndarray) -> None:
        weighted = json.loads(json.dumps(data))
        for generator, unit in zip(weighted["thermal_generators"].values(), case.units, strict=False):
            for point, (_, tonnes) in zip(generator["piecewise_production"], unit.emission.points, strict=True):
                point["cost"] = weights @ [point["cost"], tonnes]
            for step in generator["startup"]:
                step["cost"] *= weights[0]
        if schedule := peer["solve"](weighted, seconds)[2]:
            points.append(jaxdispatch.check(case, schedule[0], on=schedule[1])[:2])

    with tempfile.TemporaryDirectory() as scratch:
        ours = run_command("solve", "rts73", "--out", Path(scratch, "out"), cache=Path(scratch))[0]
        front = jaxdispatch.load_result(Path(scratch, "out")).front
    began = time.perf_counter()
    solve(np.array([1.0, 0.0]))
    solve(np.array([1e-4, 10.0]))
    price = np.divide(*np.ptp(points, axis=0))
    for share in np.linspace(0, 1, 11)[1:-1]:
        solve(np.array([1 - share, share * price]))
    return {
        "hypervolume over the MILPs'": hypervolume_ratio(front, non_dominated(np.array(points))),
        "our points": len(front),
        "our seconds": round(ours),
        "their points": len(points),
        "their seconds": round(time.perf_counter() - began),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the .json files, and highs.json if there is one")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", default="", help="the cases whose names hold this")
    parser.add_argument("--peer", type=Path, help="a Python file with solve(case, seconds) and score(case, power, on)")
    parser.add_argument("--front-seconds", type=float, help="with --peer, also rts73's front; each MILP gets so long")
    options = parser.parse_args()
    peer, records = options.peer and runpy.run_path(str(options.peer)), options.folder / "highs.json"
    known = json.loads(records.read_text())["cases"] if records.exists() else {}
    files = [file for file in sorted(options.folder.glob("*.json")) if file != records and options.only in file.name]
    # Ours all come first, because a command's peak memory would count what the peer had left in this process.
    found = {file: _row(file, known.get(file.stem, {})) for file in files}
    rows = [_beside_peer(file, row, best, peer) if peer else row for file, (row, best) in found.items()]
    table(options.out / "pglib_uc.csv", rows)
    if peer and options.front_seconds:
        july = options.folder / "rts_gmlc_2020-07-06.json"
        table(options.out / "rts73_front.csv", [_front_row(july, peer, options.front_seconds)])


if __name__ == "__main__":
    main()
