"""Ko, Visutarrom and Chiang (IEEE SSCI 2022): dynamic economic emission dispatch by MOEA/D-DRAM."""

import jax
import numpy as np
from common import Study, figure, igd, mark, table

from jaxdispatch import kernels

CASES = ("deed5", "deed6", "deed10", "deed15", "deed30", "deed40")
RANGE = {"objective_scale": "range"}  # as moead-dram has it
PRINTED = RANGE | {"repair_rounds": 50}
# Each variant's algorithm and settings, and its mean IGD on the six cases as printed.
VARIANTS = {
    "moead-dram": ("moead-dram", {}, (0.04469, 0.22574, 0.03747, 0.12181, 0.32804, 0.28199)),
    "moead": ("moead", {}, (0.07284, 0.26933, 0.04747, 0.14197, 0.47031, 0.23878)),
    "nsga2": ("nsga2", {}, (0.20054, 0.24886, 0.07616, 0.25066, 0.53718, 0.42234)),
    "moead-dra": ("moead-dra", {}, (0.05902, 0.23243, 0.03985, 0.12597, 0.40611, 0.24149)),
    "rand1": ("moead-dra", RANGE, (0.05902, 0.23243, 0.03985, 0.12597, 0.40611, 0.24149)),
    "best1": ("moead-dra", RANGE | {"strategy": "best1"}, (0.05613, 0.22151, 0.04751, 0.13387, 0.29664, 0.26197)),
    "random": ("moead-dra", RANGE | {"strategy": "random"}, (0.05432, 0.21751, 0.04133, 0.12364, 0.35208, 0.30669)),
    "pdad": ("moead", PRINTED | {"repair": "pdad"}, (0.07284, 0.26933, 0.04707, 0.14364, 0.46785, 0.23878)),
    "single": ("moead", PRINTED | {"repair": "single"}, (0.07877, 0.3379, 0.11101, 0.28399, 0.51606, 0.61316)),
    "all": ("moead", PRINTED | {"repair": "all"}, (0.0847, 0.26933, 0.06419, 0.16277, 0.47529, 0.26296)),
}
# Each table's chosen variant, and its rivals with their printed marks.
TABLES = {
    "table3_repair": ("pdad", {"single": "=+++++", "all": "+=++=+"}),
    "table4_selection": ("moead", {"nsga2": "+-++++"}),
    "table5_allocation": ("moead-dra", {"moead": "+++++="}),
    "table6_mutation": ("moead-dram", {"rand1": "++==+-", "best1": "+-+=-=", "random": "+-+=++"}),
}
# Best cost, best emission and best compromise, each as (cost, emission); a shorter row holds the last ones.
LITERATURE = {
    ("table8", "deed5", 50_000): {
        "MOEA/D-DRAM": [(44133.7, 22258.1), (51613.1, 17888), (45523.4, 18438)],
        "MOHDE-SAT": [(46478, 18208), (50681, 17884), (48214, 18011)], "DE-SQP": [(43161, 23080), None, (44450, 19616)],
        "PSOCS": [(43329, 19934)], "ITSA": [(45971, 18370)], "EFDE": [(45242, 18417)], "NEHS": [(45398, 18392)],
    },
    ("table9", "deed6", 50_000): {
        "MOEA/D-DRAM": [(25461.2, 6.9962), (26724.5, 5.6878), (25750.8, 6.0083)],
        "IMOEA/D-CH": [(25367, 6.9218), (26679, 5.6677), (25676, 5.972)],
        "MAMODE": [(25912, 5.9795)], "NEHS": [(26295, 5.7276)], "GSOMP": [(25924, 6.0041)],
    },
    ("table10", "deed10", 50_000): {
        "MOEA/D-DRAM": [(2479600, 319480), (2588700, 294010), (2505400, 303230)],
        "MOHDE-SAT": [(2508200, 301460), (2547000, 296070), (2527900, 297760)],
        "HCRO": [(2479900, 321350), (2520100, 298460), (2517100, 299070)],
        "NSGA-II": [(2522600, 309940)], "MNSGA-II": [(2555200, 299140)],
    },
    ("table11", "deed10", 100_000): {
        "MOEA/D-DRAM": [(2471200, 322280), (2594800, 292820), (2505900, 301160)],
        "IBFA": [(2481700, 327500), (2614300, 295830), (2517100, 299040)], "PSOCS": [(2526900, 298000)],
        "ITSA": [(2511400, 297680)], "PSOAWL": [(2526900, 298000)], "NEHS": [(2533500, 295080)],
    },
    ("table12", "deed10", 200_000): {
        "MOEA/D-DRAM": [(2467400, 325070), (2591000, 292210), (2495800, 303170)],
        "MAMODE": [(2492500, 315120), (2581600, 295240), (2514100, 302740)],
        "IMOEA/D-CH": [(2479100, 310960), (2577000, 292920), (2516700, 297800)],
        "DE-SQP": [(2465900, 324050), None, (2468800, 315640)],
        "MONNDE": [(2557900, 295220)], "EFDE": [(2532700, 294990)],
    },
}  # fmt: skip


def repair_success(study: Study, cases: tuple[str, ...]) -> None:
    rows, repair = [], jax.jit(kernels.repair_dispatch, static_argnames="method")
    with jax.enable_x64(True):
        for case in cases:
            problem = kernels.make_problem(case)
            low, high = problem.limits.low, problem.limits.high
            wanted = np.random.default_rng(0).uniform(low, high, (500 if study.quick else 5000, *low.shape))
            for rounds in (10, 25, 50):
                rows.append({"case": case, "rounds": rounds})
                for method in ("single", "all", "pdad", "fast"):
                    unmet = repair(problem.limits, problem.demand_mw, wanted, method, rounds, jax.random.key(0))[1]
                    rows[-1][method] = float((unmet == 0).mean())
    table(study.out / "figure1_repair_success.csv", rows)

    def bars(axes, rounds):
        for place, method in enumerate(("single", "all", "pdad", "fast")):
            shares = [row[method] for row in rows if row["rounds"] == rounds]
            axes.bar(np.arange(len(cases)) + 0.2 * place - 0.3, shares, 0.2, label=method)
        axes.set(title=f"{rounds} rounds", ylabel="share repaired", xticks=range(len(cases)), xticklabels=cases)

    figure(study.out / "figure1_repair_success.png", (10, 25, 50), bars)


def igd_studies(study: Study, results: dict) -> None:
    references = {case: study.reference(case, own.values()) for case, own in results.items()}
    for name, (chosen, rivals) in TABLES.items():
        rows = []
        for case, own in results.items():
            scores = {
                label: [igd(f, references[case]) for f in own[label].fronts] for label in (*rivals, chosen, "memetic")
            }
            for label in (*rivals, chosen):
                place, own_scores = CASES.index(case), scores[label]
                rows.append(
                    {
                        "case": case,
                        "variant": label,
                        "runs": len(own_scores),
                        "printed IGD": VARIANTS[label][2][place],
                        "IGD": np.mean(own_scores),
                        "std": np.std(own_scores, ddof=1),
                        "printed mark": None if label == chosen else rivals[label][place],
                        "mark": None if label == chosen else mark(scores[chosen], own_scores),
                        "memetic IGD": np.mean(scores["memetic"]),
                    }
                )
        table(study.out / f"{name}.csv", rows)

    def fronts(axes, case):
        for label in ("nsga2", "moead", "moead-dra", "moead-dram", "memetic"):
            axes.plot(*results[case][label].front.T, ".", markersize=3, label=label)
        axes.plot(*references[case].T, "k-", linewidth=0.7, label="reference")
        axes.set(
            title=case, xlabel="cost", ylabel="emission", ylim=(None, 1.15 * results[case]["moead-dram"].front[0, 1])
        )

    def effort(axes, case):
        axes.semilogy(np.linspace(0, 1, 100), results[case]["moead-dra"].history["effort"].sum(0), ".")
        axes.set(title=case, xlabel="weight of cost", ylabel="children, over all runs")

    figure(study.out / "figure2_3_fronts.png", list(results), fronts)
    figure(study.out / "figure4_effort.png", list(results), effort)


def literature(study: Study, results: dict, runs: int) -> None:
    rows, fronts = [], {}
    for (name, case, budget), printed in LITERATURE.items():
        if case not in results:
            continue
        ours = results[case]["moead-dram"]
        if budget != ours.summary["evaluations"] and not study.quick:
            ours = study.run(case, f"moead-dram-{budget}", "moead-dram", runs, budget)
        found = {"ours, moead-dram": ours, "ours, memetic": results[case]["memetic"]}
        points = {
            label: [(s.cost, s.emission) for s in result.highlights().values()] for label, result in found.items()
        }
        fronts[name] = found, printed
        for source, own in (printed | points).items():
            rows.append({"table": name, "case": case, "source": source})
            for end, point in zip(("best cost", "best emission", "compromise"), ([None] * 2 + own)[-3:], strict=True):
                rows[-1] |= dict(zip((f"{end}: cost", f"{end}: emission"), point or (None, None), strict=True))
    table(study.out / "table8_12_literature.csv", rows)

    def beside(axes, name):
        for label, result in fronts[name][0].items():
            axes.plot(*result.front.T, ".", markersize=2, label=label)
        for source, own in fronts[name][1].items():
            axes.plot(*np.transpose([point for point in own if point]), "x", label=source)
        axes.set(title=name, xlabel="cost", ylabel="emission")

    figure(study.out / "figure5_9_literature.png", list(fronts), beside)


def main() -> None:
    study = Study(__doc__)
    cases, runs, budget = (CASES[:1], 4, 10_000) if study.quick else (CASES, 20, 100_000)
    results = study.all(cases, {label: variant[:2] for label, variant in VARIANTS.items()}, runs, budget)
    for case in cases:
        results[case]["memetic"] = study.default_solver(case)
    repair_success(study, cases)
    igd_studies(study, results)
    literature(study, results, runs)


if __name__ == "__main__":
    main()
