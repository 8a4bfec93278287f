"""Dynamic dispatch: the twenty-run experiment on deed10 beside its peers, and how it scales."""

import json
import math
import subprocess
import sys
from argparse import Namespace

import numpy as np
from common import igd, non_dominated, table

import jaxdispatch
from benchmarks import pymoo_peer
from benchmarks.cases import case_of
from benchmarks.measure import CORES, in_processes, ours


def speed(options: Namespace) -> None:
    """Every solver gets all cores: the peers run one process on each."""
    budget = 2_000 if options.quick else 100_000
    reference = options.reference("deed10")

    def row(solver: str, runs: int, evaluations: int, seconds: float, fronts: list, **more: object) -> dict:
        quality = float(np.mean([igd(non_dominated(np.array(front)), reference) for front in fronts]))
        speed = {"search s": seconds, "us a child": 1e6 * seconds / (runs * evaluations)}
        return {"solver": solver, "runs": runs, "evaluations": evaluations, **speed, "mean IGD": quality, **more}

    rows = []
    for algorithm, precision in (("moead-dram", "float64"), ("moead-dram", "float32"), ("nsga2", "float64")):
        run = ours("deed10", algorithm, runs=20, evaluations=budget, precision=precision, device=options.device)
        more = {"compile s": run.summary["compile_seconds"], "peak MB": round(run.peak_mb)}
        rows.append(row(f"{algorithm}, {precision}", 20, budget, run.summary["search_seconds"], run.fronts, **more))
    if options.scalar_loop:
        seconds, fronts = _scalar_loop(options, budget)
        rows.append(row("compiled scalar loop", len(fronts), budget, seconds, fronts))
    for algorithm, evaluations in (("nsga2", budget), ("moead", budget // 20)):
        runs = in_processes(pymoo_peer.run, [("deed10", algorithm, evaluations, seed) for seed in range(CORES)], True)
        seconds, fronts = float(np.mean([run.seconds for run in runs])), [run.trace[-1][1] for run in runs]
        rows.append(row(f"pymoo {algorithm}", CORES, runs[0].evaluations, seconds, fronts))
    for each in rows:
        each["time over ours"] = each["us a child"] / rows[0]["us a child"]
    table(options.out / "dispatch.csv", rows)


def _scalar_loop(options: Namespace, budget: int) -> tuple[float, list]:
    case = options.out / "deed10.json"
    case.write_text(json.dumps(jaxdispatch.load_case("deed10").to_dict()))
    command = [sys.executable, options.scalar_loop, case, "--runs", math.ceil(20 / CORES), "--evaluations", budget]
    processes = [subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE) for _ in range(CORES)]
    answers = [json.loads(process.communicate()[0]) for process in processes]
    return float(np.mean([answer["search_seconds"] for answer in answers])), [f for a in answers for f in a["fronts"]]


def beside(options: Namespace) -> None:
    """Twenty runs of `moead-dram`, in turn with another checkout. The ratio is the median of the turns'."""
    rows = []
    for name in ("deed10", "deed5", "deed15", "deed30", "deed10 with zones", "island7") if options.beside else ():
        budget = {"runs": 20, "evaluations": 2_000 if options.quick else 40_000, "device": options.device}
        turns = [[ours(case_of(name), "moead-dram", own, **budget) for own in (None, options.beside)] for _ in range(3)]
        ratio = np.median([other.microseconds / this.microseconds for this, other in turns])
        reference = non_dominated(np.concatenate([front for run in turns[0] for front in run.fronts]))
        quality = [float(np.mean([igd(front, reference) for front in run.fronts])) for run in turns[0]]
        rows.append({"case": name, "times as fast": ratio, "mean IGD": quality[0], "the other's": quality[1]})
    if rows:
        table(options.out / "step.csv", rows)


def scaling(options: Namespace) -> None:
    """Ten times the runs, and ten times the periods."""
    case, rows = jaxdispatch.load_case("deed10").to_dict(), []
    for runs, days in ((20, 1), (200, 1), (20, 10)):
        longer = case | {"demand_mw": case["demand_mw"] * days}
        run = ours(longer, "moead-dram", runs=runs, evaluations=500 if options.quick else 20_000, device=options.device)
        rows.append(
            {"runs": runs, "periods": 24 * days, "search s": run.summary["search_seconds"], "peak MB": run.peak_mb}
        )
    for row in rows:
        row |= {
            "time ratio": row["search s"] / rows[0]["search s"],
            "memory ratio": row["peak MB"] / rows[0]["peak MB"],
        }
    table(options.out / "scaling.csv", rows)
