"""Unit commitment: the cost of a child beside one of dynamic dispatch."""

from argparse import Namespace

from common import table

from benchmarks.measure import ours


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
