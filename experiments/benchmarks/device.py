"""A device of the user's choice: first whether its answers are right, then its speed beside the CPU's."""

import sys
from argparse import Namespace

import jax
import numpy as np
from common import table

import jaxdispatch
from benchmarks.measure import in_processes, ours

SEARCHES = [
    ("deed10", "moead-dram"),
    ("gaing6", "moead-dram"),
    ("ieee30", "moead-sf"),
    ("uc10", "enh-moead"),
    ("deed10", "memetic"),
    ("ieee30", "memetic"),
    ("uc10", "memetic"),
]
_SAME_SCORE = 1e-7  # relative; two power flows agree to their tolerance
_SAME_QUALITY = 0.01  # rounding sends a run another way, so the mean lowest costs are only near each other


def _search(case: str, algorithm: str, precision: str, device: str, evaluations: int) -> jaxdispatch.Result:
    jaxdispatch.configure()
    options = {"runs": 4, "evaluations": evaluations, "precision": precision, "device": device, "bounds": False}
    return jaxdispatch.solve(case, algorithm, **options)


def _audit(found: jaxdispatch.Result, on_cpu: jaxdispatch.Result) -> dict:
    """Score some of the rows again with `check`, in a process that sees the CPU alone."""
    jax.config.update("jax_platforms", "cpu")
    jaxdispatch.configure()
    rows = np.unique(np.linspace(0, len(found.run) - 1, 50).astype(int))
    checks = [jaxdispatch.check(found.case, found.solution(row)) for row in rows]
    again = np.array([(check.cost, check.emission)[: found.objectives.shape[1]] for check in checks], float)
    error = float(np.abs(found.objectives[rows] / again - 1).max())
    costs = [np.mean([front[:, 0].min(initial=np.inf) for front in result.fronts]) for result in (found, on_cpu)]
    feasible, ratio = sum(check.feasible for check in checks), float(costs[0] / costs[1])
    row = {"feasible": f"{feasible} of {len(rows)}", "largest relative error": error, "cost over the CPU's": ratio}
    return row | {"right": feasible == len(rows) and error < _SAME_SCORE and abs(ratio - 1) < _SAME_QUALITY}


def answers(options: Namespace) -> None:
    """Exits with an error if an answer is wrong, so that no speed is printed for it."""
    rows, device = [], options.device or "cpu"
    for case, algorithm in SEARCHES[:1] if options.quick else SEARCHES:
        for precision in ("float64", "float32"):
            jobs = [(case, algorithm, precision, own, 100_000) for own in (device, "cpu")]
            found, on_cpu = (in_processes(_search, [job])[0] for job in jobs)
            row = {"case": case, "algorithm": algorithm, "precision": precision, "device": found.summary["device"]}
            rows.append(row | in_processes(_audit, [(found, on_cpu)])[0])
    table(options.out / "device_answers.csv", rows)
    if not all(row["right"] for row in rows):
        sys.exit(f"The {device}'s answers are wrong, so its speed is not measured.")


def speed(options: Namespace) -> None:
    """`moead-dram` on deed10. More runs get a smaller budget each, so that the CPU ends within a minute or so."""
    answers(options)
    rows = []
    for runs, evaluations in ((20, 100_000), (200, 20_000), (2_000, 10_000)):
        budget = {"runs": runs, "evaluations": 500 if options.quick else evaluations}
        there, here = (ours("deed10", "moead-dram", device=own, **budget) for own in (options.device or "cpu", "cpu"))
        rows.append(budget | {"device": there.summary["device"], "us a child": there.microseconds})
        rows[-1] |= {"on the CPU": here.microseconds, "times as fast": here.microseconds / there.microseconds}
    table(options.out / "device_speed.csv", rows)
