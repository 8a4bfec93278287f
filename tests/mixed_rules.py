"""Seeded cases whose rules are mixed at random, and what the plain MILP of `peers/` makes of them."""

import copy
from unittest import mock

import numpy as np

from tests.peers import plain_milp, random_cases
from tests.peers.random_cases import figures


def _with_curve(rng, unit, periods):
    """A tariff, points whose slopes come in any order, convex points, or the formula that it has."""
    cost = unit["cost"]
    form = rng.integers(6)
    if form == 0:
        cost["b"] = figures(cost["b"] + rng.normal(0, 25, periods))
    elif form in (1, 2):
        outputs = np.linspace(unit["p_min"], unit["p_max"], 4)
        slopes = cost["b"] * rng.uniform(0.6, 1.4, 3)
        steps = np.diff(outputs) * (np.sort(slopes) if form == 2 else slopes)
        rates = cost["a"] + cost["b"] * outputs[0] + np.r_[0, steps.cumsum()]
        unit["cost"] = {"points": figures(np.c_[outputs, rates], 2)}


def _with_commitment(rng, unit, hours):
    unit["initial_hours"] = int(rng.integers(1, 5) * rng.choice([-1, 1, 1]))
    unit["min_up"] = hours * int(rng.integers(1, 4))
    unit["min_down"] = hours * int(rng.integers(1, 4))
    unit["hot_start_cost"] = round(rng.uniform(0, 900))
    optional = {
        "cold_start_cost": 2 * unit["hot_start_cost"],
        "stop_cost": round(rng.uniform(0, 200)),
        "start_limit_mw": round(0.7 * unit["p_max"]),
        "stop_limit_mw": round(0.7 * unit["p_max"]),
    }
    unit.update({name: value for name, value in optional.items() if rng.random() < 0.35})
    if "cold_start_cost" in unit:
        unit["cold_start_hours"] = int(rng.integers(0, 3))


def mixed_case(seed, with_emission=False):
    """A few have no feasible schedule. Those with emission have linear emission, and costs that are formulas."""
    rng = np.random.default_rng([35, seed])
    periods = int(rng.integers(2, 10))
    hours = float(rng.choice([1, 1, 0.5, 2]))
    is_commitment = rng.random() < 0.5
    units = random_cases.thermal(rng, int(rng.integers(2, 6)), rng.random() < 0.5, rng.random() < 0.7)
    demand = random_cases.demand(rng, units, periods, 0.42, 0.7, day=int(rng.integers(8, 20)))
    for number, unit in enumerate(units):
        span = unit["p_max"] - unit["p_min"]
        if with_emission:
            unit["emission"] = {"alpha": figures(rng.uniform(0, 9)), "beta": figures(rng.uniform(0.2, 1.1), 2)}
        else:
            _with_curve(rng, unit, periods)
        if is_commitment:
            _with_commitment(rng, unit, hours)
            if hours == 2:
                unit["initial_hours"] *= 2
        elif rng.random() < 0.4:
            unit["prohibited_zones"] = [figures(unit["p_min"] + span * np.sort(rng.uniform([0.2, 0.45], [0.4, 0.6])))]
        if "ramp_up" in unit and unit.get("initial_hours", 1) > 0 and rng.random() < 0.3:
            unit["p_initial"] = unit["p_min"] if "prohibited_zones" in unit else round(unit["p_min"] + 0.4 * span)
        if number > 1 and "prohibited_zones" not in unit and rng.random() < 0.2:
            is_in = np.arange(periods) != rng.integers(periods)
            unit["p_min"] = (unit["p_min"] * is_in).tolist()
            unit["p_max"] = (unit["p_max"] * is_in).tolist()
    if rng.random() < 0.2:
        units.append(copy.deepcopy(units[-1]) | {"name": "Twin"})
    for number in range(rng.integers(3)):
        storage = random_cases.store(rng, (0.7, 1)) | {"name": f"Storage{number}"}
        units.append(storage | ({"inflow_mw": figures(rng.uniform(0, 30, periods))} if rng.random() < 0.3 else {}))
    if rng.random() < 0.4:
        units.append(random_cases.wind(rng, periods))
    if not with_emission and rng.random() < 0.4:
        units.append({"name": "Grid", "p_min": -30, "p_max": 90, "cost": {"b": figures(rng.normal(20, 40, periods))}})
    case = {"format_version": 1, "kind": "commitment" if is_commitment else "dispatch", "period_hours": hours}
    if is_commitment and rng.random() < 0.6:
        case["reserve_fraction"] = 0.08
    return case | {"demand_mw": demand, "units": units}


def weighted(case, cost_weight, emission_weight):
    """The case whose cost is that weighted sum, and which has no emission."""
    case = copy.deepcopy(case)
    for unit in case["units"]:
        if emission := unit.pop("emission", None):
            unit["cost"] = {term: cost_weight * value for term, value in unit["cost"].items()}
            unit["cost"]["a"] += emission_weight * emission["alpha"]
            unit["cost"]["b"] += emission_weight * emission["beta"]
        for name in {"hot_start_cost", "cold_start_cost", "stop_cost"} & set(unit):
            unit[name] *= cost_weight
    return case


def cheapest_under(case, cap):
    """The plain MILP, with one more variable that adds up the emission."""
    model, powers, states = plain_milp.build(weighted(case, 1, 0))
    so_far = model.var(-np.inf, np.where(model.t == model.n - 1, cap, np.inf))
    terms = [(1, so_far), (-1, model.before(so_far))]
    for unit, power, on in zip(case["units"], powers.T, states.T, strict=True):
        if emission := unit.get("emission"):
            terms += [(-model.hours * emission["alpha"], on), (-model.hours * emission["beta"], power)]
    model.row(terms, 0, 0)
    with mock.patch.object(plain_milp, "build", return_value=(model, powers, states)):
        return plain_milp.solve(case)["cost"]
