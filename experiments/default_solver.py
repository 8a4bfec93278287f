"""The default solver on every bundled case: medians of five seeded runs, with the proven bounds."""

import numpy as np
from common import Study, hypervolume_ratio, table

import jaxdispatch


def main() -> None:
    study, rows = Study(__doc__), []
    for case in ["deed5"] if study.quick else jaxdispatch.bundled_cases():
        result = study.default_solver(case)
        lowest, bounds = np.median([front.min(0) for front in result.fronts], axis=0), result.summary["bounds"]
        rows.append({"case": case, "evaluations": result.summary["evaluations"], "cost": f"{lowest[0]:.3f}"})
        rows[-1] |= {"best run's": f"{result.best_cost().cost:.3f}", "cost bound": bounds["cost"]}
        if result.case.has_emission:
            reference = study.reference(case, [result])
            rows[-1] |= {
                "emission": f"{lowest[1]:.8g}",
                "emission bound": bounds["emission"] and f"{bounds['emission']:.8g}",
            }
            rows[-1]["hypervolume over the reference's"] = (
                f"{np.median([hypervolume_ratio(f, reference) for f in result.fronts]):.4f}"
            )
    table(study.out / "default_solver.csv", rows)


if __name__ == "__main__":
    main()
