"""Lotfi Akbarabadi and Sirjani (Sustainability 15, 2023): real-coded NSGA-II on the system of Biswas et al."""

import jax
import network_study
import numpy as np
from common import Study, mark, table

import jaxdispatch
from jaxdispatch import kernels

# The lowest and highest best cost over the runs (Tables 7 and 10).
PRINTED_COSTS = {"nsga2": (892.7606, 892.9335), "moead-sf": (892.954, None), "smode-sf": (893.314, None)}


def best_costs(study: Study, results: dict[str, jaxdispatch.Result]) -> None:
    rows, costs = [], {name: np.array([front[0, 0] for front in result.fronts]) for name, result in results.items()}
    for name, own in costs.items():
        lowest, highest = PRINTED_COSTS.get(name, (None, None))
        deviation = results[name].solutions["voltage_deviation_pu"]
        rows.append(
            {
                "algorithm": name,
                "printed lowest": lowest,
                "lowest": own.min(),
                "printed highest": highest,
                "highest": own.max(),
                "median": np.median(own),
                "nsga2's mark": mark(costs["nsga2"], own),
                "worst voltage deviation": deviation.max(),
                "worst at a run's best cost": deviation[np.unique(results[name].run, return_index=True)[1]].max(),
            }
        )
    table(study.out / "table7_best_costs.csv", rows)


def sampling_noise(study: Study, cheapest: jaxdispatch.Solution) -> None:
    """One schedule's cost under the papers' histograms of 8,000 samples, drawn again and again."""
    with jax.enable_x64(True):
        fleets = (
            kernels.make_problem("ieee30", expectation="histogram", histogram_seed=seed).fleet
            for seed in range(10 if study.quick else 100)
        )
        score = jax.jit(kernels.objectives)
        costs = np.array([score(fleet, cheapest.power_mw)[0] for fleet in fleets])
    row = {"exact cost": cheapest.cost, "sampled mean": costs.mean(), "std": costs.std(ddof=1), "lowest": costs.min()}
    table(study.out / "sampling_noise.csv", [row | {"printed gain over moead-sf": 892.954 - 892.7606}])


def main() -> None:
    study = Study(__doc__)
    results = network_study.searches(study, ("nsga2", "moead-sf", "smode-sf"))
    network_study.available_power(study)
    network_study.solutions(study, results, network_study.hypervolumes(study, results))
    best_costs(study, results)
    sampling_noise(study, results["memetic"].best_cost())


if __name__ == "__main__":
    main()
