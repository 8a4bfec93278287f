"""Cases for the benchmark that are not bundled."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxdispatch
from jaxdispatch.kernels import FunctionProblem


def zdt1(x: Any, xp: ModuleType = jnp) -> Any:
    """The first problem of Zitzler, Deb and Thiele (2000), with the genes on the first axis."""
    distance = 1 + 9 * x[1:].mean(0)
    return xp.stack([x[0], distance * (1 - xp.sqrt(x[0] / distance))])


ZDT1 = FunctionProblem(zdt1, np.zeros(30), np.ones(30))


def case_of(name: str) -> dict:
    """A bundled case, or one like "deed10 with zones", "rts73 with a store" or "ieee30 with cost alone".

    Each unit then has two zones, which take a sixth of its range. The store gives 50 MW for three hours.
    A cost alone is smooth, so that its optimum is the answer.
    """
    case = jaxdispatch.load_case(name.split(" with ")[0]).to_dict()
    if name.endswith(" with a store"):
        figures = {"p_min": -50, "p_max": 50, "energy_mwh": 150, "initial_mwh": 75, "charge_efficiency": 0.85}
        case["units"].append({"name": "Store", "kind": "storage", **figures})
    for unit in case["units"] if name.endswith(" with cost alone") else ():
        unit.pop("emission", None)
        unit["cost"] = {term: value for term, value in unit.get("cost", {}).items() if term not in ("d", "e")}
        unit.pop("prohibited_zones", None)
    for unit in case["units"] if name.endswith(" with zones") else ():
        low, span = unit["p_min"], unit["p_max"] - unit["p_min"]
        unit["prohibited_zones"] = [[low + span * end for end in zone] for zone in ((0.25, 0.32), (0.6, 0.7))]
    return case


def classic_fleet(units: int, seed: int) -> dict:
    """uc10's units in turn, each with its size and its costs scattered by up to 10%, and the demand in proportion."""
    rng, case, fleet = np.random.default_rng(seed), jaxdispatch.load_case("uc10").to_dict(), []
    for number in range(units):
        unit, size = case["units"][number % 10], rng.uniform(0.9, 1.1)
        cost = {term: unit["cost"][term] * rng.uniform(0.9, 1.1) for term in "abc"}
        limits = {name: size * unit[name] for name in ("p_min", "p_max")}
        fleet.append(unit | limits | {"name": f"U{number + 1}", "cost": cost})
    share = sum(unit["p_max"] for unit in fleet) / sum(unit["p_max"] for unit in case["units"])
    return case | {"name": f"{units} units", "units": fleet, "demand_mw": [share * load for load in case["demand_mw"]]}
