"""What the two studies of the IEEE 30-bus system share: their searches, tables and figures."""

import jax
import numpy as np
from common import Study, figure, hypervolume, hypervolume_ratio, table

import jaxdispatch
from jaxdispatch import kernels

CASE = jaxdispatch.load_case("ieee30")
# Table 6 of both papers: the highest, lowest and mean hypervolume, each front on its own scale.
PRINTED_HYPERVOLUME = {
    "moead-sf": (0.8352, 0.8337, 0.8346),
    "smode-sf": (0.8707, 0.8635, 0.8684),
    "nsga2": (0.8842, 0.8577, 0.8679),
}
# Biswas et al., Table 7, and Lotfi Akbarabadi and Sirjani, Table 8: cost, emission, losses and voltage deviation.
PRINTED_SOLUTIONS = {
    "moead-sf": [(892.954, 2.2772, 6.4975, 0.4567), (994.342, 0.1052, 3.0671, 0.4542), (919.04, 0.6221, 5.5429, 0.453)],
    "smode-sf": [(893.314, 2.395, 6.6453, 0.4369), (1020.49, 0.0959, 2.7999, 0.468), (927.049, 0.4721, 5.3148, 0.4215)],
    "nsga2": [(892.76, 2.3231, None, 0.4524), (1017.4, 0.0959, None, 0.4507), (924.864, 0.5111, None, 0.4753)],
}  # fmt: skip


def searches(study: Study, algorithms: tuple[str, ...]) -> dict[str, jaxdispatch.Result]:
    runs, budget = (4, 10_000) if study.quick else (21, None)
    results = {name: study.run("ieee30", name, name, runs, budget) for name in algorithms}
    return results | {"memetic": study.default_solver("ieee30")}


def available_power(study: Study) -> None:
    """The slope of the expected shortfall is the distribution function, so its second differences are a histogram."""

    def histogram(axes, unit):
        kinds = {"wind": kernels.Wind, "solar": kernels.Solar, "hydro": kernels.Hydro}
        resources = {name: kind(**dict(getattr(unit, name))) for name, kind in kinds.items() if getattr(unit, name)}
        edges = np.linspace(-1e-6, unit.p_max + 1e-6, 31)
        with jax.enable_x64(True):
            below = jax.jit(jax.grad(lambda power: kernels.expected_shortfall(power, **resources).sum()))(edges)
        axes.stairs(np.diff(below), edges, fill=True)
        axes.set(title=f"{unit.name}, bus {unit.bus}", xlabel="available power (MW)", ylabel="probability")

    figure(study.out / "available_power.png", [unit for unit in CASE.units if unit.kind != "thermal"], histogram)


def hypervolumes(study: Study, results: dict[str, jaxdispatch.Result]) -> dict[str, np.ndarray]:
    """Returns each run's hypervolume on its own scale, by which the papers choose their best and worst fronts."""
    reference, rows, own_scale = study.reference("ieee30", results.values()), [], {}
    for name, result in results.items():
        own = own_scale[name] = np.array([hypervolume(front, front, corner=1.0) for front in result.fronts])
        common = np.array([hypervolume_ratio(front, reference) for front in result.fronts])
        highest, lowest, mean = PRINTED_HYPERVOLUME.get(name, [None] * 3)
        rows.append(
            {
                "algorithm": name,
                "printed max": highest,
                "printed min": lowest,
                "printed mean": mean,
                "own-scale max": own.max(),
                "own-scale min": own.min(),
                "own-scale mean": own.mean(),
                "own-scale std": own.std(ddof=1),
                "mean over the reference's": common.mean(),
                "its std": common.std(ddof=1),
            }
        )
    table(study.out / "table6_hypervolume.csv", rows)

    def best_and_worst(axes, name):
        for label, pick in (("best", np.argmax), ("worst", np.argmin)):
            axes.plot(*results[name].fronts[pick(own_scale[name])].T, ".", markersize=3, label=label)
        axes.set(title=name, xlabel="cost ($/h)", ylabel="emission (t/h)")

    figure(study.out / "best_and_worst_fronts.png", list(results), best_and_worst, columns=2)
    return own_scale


def solutions(study: Study, results: dict[str, jaxdispatch.Result], own_scale: dict[str, np.ndarray]) -> None:
    """As in the papers: the ends of all runs, then the ends and the compromise of the best and of the worst front."""
    rows, shown = [], {}
    for name, result in results.items():
        picked = {"best cost": result.best_cost(), "best emission": result.best_emission()}
        for label, pick in (("best front", np.argmax), ("worst front", np.argmin)):
            own = np.flatnonzero(result.run == pick(own_scale[name]))
            ends = {
                "compromise": own[int(kernels.best_compromise(result.objectives[own]))],
                "cost": own[0],
                "emission": own[-1],
            }
            picked |= {f"{label}: {end}": result.solution(row) for end, row in ends.items()}
        shown[name], printed = picked, PRINTED_SOLUTIONS.get(name, [])
        for place, (label, solution) in enumerate(picked.items()):
            flow, row = solution.network, {"algorithm": name, "solution": label}
            ours = solution.cost, solution.emission, float(flow["loss_mw"]), float(flow["voltage_deviation_pu"])
            for k, measure in enumerate(("cost", "emission", "loss MW", "voltage deviation")):
                row |= {f"printed {measure}": printed[place][k] if place < len(printed) else None, measure: ours[k]}
            for letter, values in (("P", solution.power_mw[0]), ("V", flow["voltage_pu"]), ("Q", flow["q_mvar"])):
                row |= {f"{letter} {unit}": value for unit, value in zip(CASE.unit_names, values.tolist(), strict=True)}
            rows.append(row)
    table(study.out / "solutions.csv", rows, columns=10)

    def reactive(axes, name):
        place = np.arange(len(CASE.units))
        for shift, end in ((-0.2, "cost"), (0.2, "emission")):
            axes.bar(place + shift, shown[name][f"best front: {end}"].network["q_mvar"], 0.4, label=f"lowest {end}")
        axes.hlines(
            [*CASE.column("q_min"), *CASE.column("q_max")], np.tile(place, 2) - 0.4, np.tile(place, 2) + 0.4, "k"
        )
        axes.set(title=name, ylabel="reactive power (MVAr)", xticks=place, xticklabels=CASE.unit_names)

    def voltages(axes, name):
        flows, loads = results[name].solutions, np.setdiff1d(np.arange(1, 31), CASE.column("bus")).astype(int)
        worst = np.argmax(flows["voltage_deviation_pu"])
        axes.plot(loads, flows["bus_voltage_pu"][worst, loads - 1], "o-")
        axes.hlines([0.95, 1.05], 1, 30, "k")
        axes.set(
            title=f"{name}: worst deviation, {flows['voltage_deviation_pu'][worst]:.4f}",
            xlabel="load bus",
            ylabel="voltage (pu)",
        )

    figure(study.out / "reactive_power.png", list(results), reactive, columns=2)
    figure(study.out / "voltage_profiles.png", list(results), voltages, columns=2)
