"""Plain loops over a case's JSON, written apart from the package, and small cases to try them on."""

import itertools
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxdispatch

WIND = {"rated_mw": 75, "weibull_scale": 9.0, "weibull_shape": 2.0, "v_in": 3.0, "v_rated": 16.0, "v_out": 25.0}
SOLAR = {"rated_mw": 45, "lognormal_mu": 5.0, "lognormal_sigma": 0.6, "g_std": 1000.0, "r_c": 120.0}
HYDRO = {
    "rated_mw": 5, "gumbel_location": 15.0, "gumbel_scale": 1.2, "efficiency": 0.85, "density": 1000.0,
    "gravity": 9.81, "head_m": 25.0,
}  # fmt: skip


def data(name):
    return json.loads((Path(__file__).parent / "data" / f"{name}.json").read_text())


def bundled(name):
    return jaxdispatch.load_case(name).to_dict()


def command(*arguments, **options):
    words = [sys.executable, "-m", "jaxdispatch", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, **{"timeout": 900} | options)


def unit_cost(unit, p):
    c = unit["cost"]
    return c["a"] + c["b"] * p + c["c"] * p**2 + np.abs(c.get("d", 0) * np.sin(c.get("e", 0) * (unit["p_min"] - p)))


def unit_emission(unit, p):
    e = unit.get("emission", {"alpha": 0, "beta": 0, "gamma": 0})
    return e["alpha"] + e["beta"] * p + e["gamma"] * p**2 + e.get("eta", 0) * np.exp(e.get("delta", 0) * p)


def objectives(case, power):
    curves = (unit_cost, unit_emission)[: 1 + any("emission" in unit for unit in case["units"])]
    return [sum(curve(unit, power[:, i]).sum() for i, unit in enumerate(case["units"])) for curve in curves]


def loss(case, p):
    terms = case.get("loss", {"B": np.zeros((len(p), len(p)))})
    return p @ np.array(terms["B"]) @ p + p @ terms.get("B0", np.zeros(len(p))) + terms.get("B00", 0)


def dispatch_feasible(case, power, scale=1.0):
    for t, p in enumerate(power):
        if not abs(p.sum() - scale * case["demand_mw"][t] - loss(case, p)) <= 1e-5:
            return False
        for i, unit in enumerate(case["units"]):
            change = p[i] - (power[t - 1, i] if t else unit.get("p_initial", p[i]))
            if not (
                unit["p_min"] <= p[i] <= unit["p_max"]
                and -unit.get("ramp_down", math.inf) - 1e-9 <= change <= unit.get("ramp_up", math.inf) + 1e-9
                and not any(low < p[i] < high for low, high in unit.get("prohibited_zones", ()))
            ):
                return False
    return True


def unit_history(unit, states):
    """The cost of a unit's starts, and the hours by which it cuts its minimum times short."""
    was_on, hours, starts, short = unit["initial_hours"] > 0, abs(unit["initial_hours"]), 0.0, 0
    for on in states:
        if on != was_on:
            short += max(0, unit["min_up" if was_on else "min_down"] - hours)
            if on:
                starts += unit[
                    "hot_start_cost" if hours <= unit["min_down"] + unit["cold_start_hours"] else "cold_start_cost"
                ]
            was_on, hours = on, 0
        hours += 1
    return starts, short


def commitment_score(case, on, power):
    """Cost, emission, and whether every rule holds."""
    cost = emission = 0.0
    feasible = True
    for i, unit in enumerate(case["units"]):
        starts, short = unit_history(unit, on[:, i])
        p = power[on[:, i], i]
        cost += starts + unit_cost(unit, p).sum()
        emission += unit_emission(unit, p).sum()
        feasible &= not short and all(unit["p_min"] <= p) and all(p <= unit["p_max"]) and not power[~on[:, i], i].any()
    capacity, demand = on @ np.array([unit["p_max"] for unit in case["units"]]), np.array(case["demand_mw"])
    feasible &= all(capacity >= demand * (1 + case.get("reserve_fraction", 0)) - 1e-6)
    return cost, emission, feasible and all(abs(power.sum(1) - demand) <= 1e-5)


def random_unit(rng, number, valves=True):
    low = float(rng.integers(0, 40))
    cost = {"a": rng.uniform(0, 100), "b": rng.uniform(2, 12), "c": rng.uniform(0.001, 0.03)}
    emission = {"alpha": rng.uniform(30, 60), "beta": rng.uniform(-1, 0.3), "gamma": rng.uniform(0.005, 0.03)}
    if valves:
        cost |= {"d": rng.uniform(0, 80), "e": rng.uniform(0.04, 0.2)}
        emission |= {"eta": rng.uniform(0, 1), "delta": rng.uniform(0, 0.03)}
    return {
        "name": f"U{number}",
        "p_min": low,
        "p_max": low + float(rng.integers(40, 100)),
        "cost": cost,
        "emission": emission,
    }


def random_dispatch(seed, units=3, periods=4, valves=True, zones=True, losses="definite"):
    """A case with ramps and initial outputs, built around a schedule that it allows."""
    rng = np.random.default_rng(seed)
    case = {"format_version": 1, "kind": "dispatch", "units": [random_unit(rng, i, valves) for i in range(units)]}
    power = np.zeros((periods, units))
    for i, unit in enumerate(case["units"]):
        unit |= {"ramp_up": float(rng.integers(12, 40)), "ramp_down": float(rng.integers(12, 40))}
        p = unit["p_initial"] = rng.uniform(unit["p_min"], unit["p_max"])
        for t in range(periods):
            p = power[t, i] = rng.uniform(
                max(unit["p_min"], p - unit["ramp_down"]), min(unit["p_max"], p + unit["ramp_up"])
            )
        if zones:
            levels = np.sort(np.r_[unit["p_min"], power[:, i], unit["p_max"]])
            low, high = levels[np.argmax(np.diff(levels)) :][:2]
            unit["prohibited_zones"] = [[0.7 * low + 0.3 * high, 0.4 * low + 0.6 * high]]
    if losses:
        root = rng.normal(size=(units, units))
        matrix = 1e-4 * (root @ root.T / units if losses == "definite" else root)
        case["loss"] = {"B": matrix.tolist(), "B0": rng.normal(0, 1e-3, units).tolist(), "B00": 0.2}
    case["demand_mw"] = [float(p.sum() - loss(case, p)) for p in power]
    return case


def random_commitment(seed, units=3, hours=5, valves=False):
    rng = np.random.default_rng(seed)
    fleet = [random_unit(rng, i, valves) for i in range(units)]
    for i, unit in enumerate(fleet):
        unit |= {name: int(rng.integers(1, 4)) for name in ("min_up", "min_down")}
        unit |= {"hot_start_cost": rng.uniform(0, 80), "cold_start_cost": rng.uniform(80, 200)}
        unit |= {
            "cold_start_hours": int(rng.integers(0, 3)),
            "initial_hours": int(rng.integers(1, 5)) * (-1 if i % 3 == 2 else 1),
        }
    running = [unit for unit in fleet if unit["initial_hours"] > 0]
    low, high = sum(unit["p_min"] for unit in running), sum(unit["p_max"] for unit in running) / 1.1
    demand = rng.uniform(low, high, hours).tolist()
    return {"format_version": 1, "kind": "commitment", "demand_mw": demand, "reserve_fraction": 0.1, "units": fleet}


def with_renewables(case):
    """A four-period dispatch case with a wind farm and two solar plants that are dark at both ends."""
    prices, sun = {"direct": 1.6, "reserve": 6.0, "penalty": 1.4}, SOLAR | {"lognormal_mu": [None, 5.0, 6.0, None]}
    plants = [
        {"name": "W", "kind": "wind", "p_max": 75, "cost": prices, "wind": WIND | {"weibull_scale": [9, 7, 5, 11]}},
        {"name": "S", "kind": "solar", "p_max": 45, "cost": prices, "solar": sun},
        {
            "name": "H",
            "kind": "solar_hydro",
            "p_max": 50,
            "cost": prices | {"direct_hydro": 1.5},
            "solar": sun,
            "hydro": HYDRO,
        },
    ]
    return {key: value for key, value in case.items() if key != "loss"} | {
        "units": case["units"] + [plant | {"p_min": 0} for plant in plants],
        "demand_mw": [load + 10 for load in case["demand_mw"]],
    }


def best_commitment(case):
    """The lowest cost and the lowest emission, by trying every commitment. For quadratic curves and tiny cases."""
    units, hours, best = case["units"], len(case["demand_mw"]), []
    low, high = (np.array([unit[name] for unit in units]) for name in ("p_min", "p_max"))
    rows = [[on for on in itertools.product([0, 1], repeat=hours) if not unit_history(unit, on)[1]] for unit in units]
    for curve, terms, names in ((unit_cost, "cost", "bc"), (unit_emission, "emission", ("beta", "gamma"))):
        slope, bend = (np.array([unit[terms][name] for unit in units]) for name in names)
        hourly = {}
        for (t, demand), on in itertools.product(
            enumerate(case["demand_mw"]), itertools.product([0, 1], repeat=len(units))
        ):
            prices = [-100.0, 100.0]
            for _ in range(60):
                power = np.clip((sum(prices) / 2 - slope) / (2 * bend), low, high)
                prices[int(power @ on > demand)] = sum(prices) / 2
            able = low @ on <= demand and high @ on >= demand * (1 + case["reserve_fraction"])
            hourly[t, on] = (
                np.dot([curve(unit, p) for unit, p in zip(units, power, strict=True)], on) if able else math.inf
            )
        best.append(
            min(
                sum(hourly[key] for key in enumerate(zip(*choice, strict=True)))
                + (terms == "cost") * sum(unit_history(unit, on)[0] for unit, on in zip(units, choice, strict=True))
                for choice in itertools.product(*rows)
            )
        )
    return np.array(best)


def best_dispatch(case, points=700):
    """The lowest cost and emission of two units: the first on a grid, the second balancing, all paths tried."""
    first, second = case["units"]
    totals, before = np.zeros((2, 1)), np.array([[first["p_initial"]], [second["p_initial"]]])
    for demand in case["demand_mw"]:
        power = np.stack([np.linspace(first["p_min"], first["p_max"], points), np.zeros(points)])
        for _ in range(12):
            power[1] = demand - power[0] + [loss(case, p) for p in power.T] if "loss" in case else demand - power[0]
        allowed = np.ones((before.shape[1], points), bool)
        for unit, p, earlier in zip(case["units"], power, before, strict=True):
            change = p - earlier[:, None]
            allowed &= (
                (unit["p_min"] <= p)
                & (p <= unit["p_max"])
                & (-unit["ramp_down"] <= change)
                & (change <= unit["ramp_up"])
            )
            for low, high in unit.get("prohibited_zones", ()):
                allowed &= (p <= low) | (p >= high)
        own = [curve(first, power[0]) + curve(second, power[1]) for curve in (unit_cost, unit_emission)]
        totals, before = np.where(allowed, totals[..., None], np.inf).min(1) + own, power
    return totals.min(1)
