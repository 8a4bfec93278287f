"""Trivedi et al.: multi-objective unit commitment by an enhanced MOEA/D-DE."""

import argparse

import numpy as np
from common import Study, figure, hypervolume_ratio, igd, mark, table

VARIANTS = {
    "moead-de": ("moead-de", {}),
    "random-start": ("moead-de", {"initialisation": "random"}),
    "moead-sbx": ("moead-sbx", {}),
    "nsga2": ("nsga2", {}),
    "moead-nuwd": ("moead-nuwd", {}),
    "enh-moead": ("enh-moead", {}),
}
# Each case study: the paper's choice, its rival, and what the paper found for 10 and for 100 units. It prints no IGD.
STUDIES = [
    ("1 initialisation", "moead-de", "random-start", {"uc10": "marginal", "uc100": "better"}),
    ("2 hybridisation", "moead-de", "moead-sbx", {"uc10": "better", "uc100": "better"}),
    ("3 benchmark", "moead-de", "nsga2", {"uc10": "better", "uc100": "better"}),
    ("4 weights", "moead-nuwd", "moead-de", {"uc10": "comparable", "uc100": "comparable"}),
    ("5 islands", "enh-moead", "moead-de", {"uc10": "better", "uc100": "better"}),
    ("5 islands", "enh-moead", "moead-nuwd", {"uc10": "better", "uc100": "better"}),
]
# Table VI: best, mean and worst cost. The paper took the three NSGA-II rows from Li, Pedroni and Zio (2013).
PRINTED = {
    "uc10": {
        "nsga2": (565898, 567212, 569923), "NSGA-II+WLS": (564114, 564554, 565296),
        "NSGA-II+DLS": (563938, 564240, 564273), "moead-de": (564377, 565058, 565610),
        "enh-moead": (563940, 564140, 564242),
    },
    "uc100": {
        "nsga2": (5625616, 5627331, 5634676), "NSGA-II+WLS": (5618657, 5624631, 5632097),
        "NSGA-II+DLS": (5605918, 5611614, 5617595), "moead-de": (5610650, 5612076, 5614490),
        "enh-moead": (5605490, 5606296, 5607210),
    },
}  # fmt: skip


def more_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--blended", action="store_true", help="repair by priority_list=blended, for whole fronts")
    parser.add_argument("--uc10-runs", type=int, default=20)
    parser.add_argument("--uc100-runs", type=int, default=20, help="0 leaves uc100 out")
    parser.add_argument("--uc100-evaluations", type=int, help="for each island; the paper's 20,000,000 need a GPU")


def cost_table(study: Study, results: dict) -> None:
    rows = []
    for case, own in results.items():
        for name in PRINTED[case] | own:
            best, mean, worst = PRINTED[case].get(name, [None] * 3)
            row = {"case": case, "algorithm": name, "printed best": best, "printed mean": mean, "printed worst": worst}
            if name in own and (costs := [front[0, 0] for front in own[name].fronts if len(front)]):
                row |= {"best": min(costs), "mean": np.mean(costs), "worst": max(costs), "feasible runs": len(costs)}
                row |= {"evaluations": own[name].summary["evaluations"], "lowest emission": own[name].front[-1, 1]}
            rows.append(row)
    table(study.out / "table6_costs.csv", rows)


def case_studies(study: Study, results: dict) -> None:
    rows, scores = [], {}
    for case, own in results.items():
        reference = study.reference(case, own.values())
        score = scores[case] = {
            name: [igd(front, reference) for front in result.fronts] for name, result in own.items()
        }
        for title, chosen, rival, found in STUDIES:
            ratios = [hypervolume_ratio(front, reference) for front in own[chosen].fronts]
            rows.append(
                {
                    "case": case,
                    "study": title,
                    "chosen": chosen,
                    "rival": rival,
                    "printed": found[case],
                    "mark": mark(score[chosen], score[rival]),
                    "chosen IGD": np.median(score[chosen]),
                    "rival IGD": np.median(score[rival]),
                    "chosen hypervolume ratio": np.median(ratios),
                    "rival hypervolume ratio": np.median([hypervolume_ratio(f, reference) for f in own[rival].fronts]),
                    "memetic IGD": np.median(score["memetic"]),
                }
            )
    table(study.out / "case_studies.csv", rows)

    def boxes(axes, case):
        axes.boxplot(
            [np.extract(np.isfinite(own), own) for own in scores[case].values()], tick_labels=list(scores[case])
        )
        axes.set(title=case, ylabel="IGD")
        axes.tick_params(axis="x", rotation=30)

    def fronts(axes, case):
        for name, result in results[case].items():
            axes.plot(*result.fronts[np.argmin(scores[case][name])].T, ".", markersize=3, label=name)
        axes.set(title=f"{case}: the run with the lowest IGD", xlabel="cost ($)", ylabel="emission")

    figure(study.out / "igd.png", list(results), boxes)
    figure(study.out / "fronts.png", list(results), fronts)


def main() -> None:
    study, results = Study(__doc__, more_options), {}
    sizes = {"uc10": (study.options.uc10_runs, None)}
    if study.options.uc100_runs:
        sizes["uc100"] = study.options.uc100_runs, study.options.uc100_evaluations or 20_000_000
    repair, suffix = ({"priority_list": "blended"}, "-blended") if study.options.blended else ({}, "")
    for case, (runs, budget) in ({"uc10": (4, 60_000)} if study.quick else sizes).items():
        results[case] = {
            label: study.run(
                case,
                label + suffix,
                algorithm,
                runs,
                budget and budget * (1 + (label == "enh-moead")),
                **settings,
                **repair,
            )
            for label, (algorithm, settings) in VARIANTS.items()
        } | {"memetic": study.default_solver(case)}
    cost_table(study, results)
    case_studies(study, results)


if __name__ == "__main__":
    main()
