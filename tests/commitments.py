"""Commitments with ramps in plain Python: random small cases, a score, and brute force by linear programmes."""

import itertools

import numpy as np
from scipy.optimize import linprog


def random_case(seed, units=3, periods=4, forecast=True):
    """Many have a unit that can be on at 0 MW, or a history that holds the first hours. Some have no schedule."""
    rng, fleet = np.random.default_rng(seed), []
    for i in range(units):
        low, span = float(rng.choice([0, 10, 25])), float(rng.integers(40, 90))
        power = low + span * np.array([0, 0.4, 1])
        hours = int(rng.integers(1, 5)) * (1 if i == 0 else int(rng.choice([-1, 1])))
        unit = {"name": f"G{i + 1}", "p_min": low, "p_max": low + span, "initial_hours": hours}
        for name, scale in (("cost", 30), ("emission", 1)):
            rates = scale * np.r_[rng.uniform(3, 15), np.sort(rng.uniform(0.3, 1.2, 2)) * np.diff(power)].cumsum()
            unit[name] = {"points": np.c_[power, rates].tolist()}
        unit |= {name: int(rng.integers(1, 4)) for name in ("min_up", "min_down")}
        unit |= {name: span * rng.uniform(0.3, 1.2) for name in ("ramp_up", "ramp_down")}
        unit |= {name: low + span * rng.choice([0, 0.3, 0.7, 1.5]) for name in ("start_limit_mw", "stop_limit_mw")}
        unit["start_costs"] = np.c_[rng.integers(1, 3, 3).cumsum(), rng.uniform(0, 200, 3).cumsum()].tolist()
        unit |= {"p_initial": low + span * rng.uniform(0, 0.8)} if hours > 0 else {}
        fleet.append(unit | {"must_run": bool(hours > 0 and rng.random() < 0.15)})
    capacity, before = sum(unit["p_max"] for unit in fleet), sum(unit.get("p_initial", 0) for unit in fleet)
    demand = np.clip(before + 0.12 * capacity * rng.normal(0.2, 1, periods).cumsum(), 0.15 * capacity, 0.7 * capacity)
    if forecast:
        high = rng.uniform(0, 0.25 * capacity, periods)
        fleet.append({"name": "Wind", "p_min": (high * rng.uniform(0, 0.3)).tolist(), "p_max": high.tolist()})
    reserve = (rng.uniform(0, 0.12, periods) * capacity).tolist()
    return {
        "format_version": 1,
        "kind": "commitment",
        "demand_mw": demand.tolist(),
        "reserve_mw": reserve,
        "units": fleet,
    }


def thermal(case):
    return [unit for unit in case["units"] if "initial_hours" in unit]


def start_costs(unit, on):
    """None if the states break a rule."""
    states, total = [unit["initial_hours"] > 0] * abs(unit["initial_hours"]) + list(map(bool, on)), 0
    spells = [(state, len(list(run))) for state, run in itertools.groupby(states)]
    for was_on, hours in spells[:-1]:
        if hours < unit["min_up" if was_on else "min_down"]:
            return None
        if not was_on:
            total += [unit["start_costs"][0], *(step for step in unit["start_costs"] if step[0] <= hours)][-1][1]
    stops_too_high = not on[0] and unit.get("p_initial", 0) > unit["stop_limit_mw"]
    return None if stops_too_high or (unit["must_run"] and not all(on)) else total


def ceiling(unit, on, t):
    starts = not (on[t - 1] if t else unit["initial_hours"] > 0)
    stops = t + 1 < len(on) and not on[t + 1]
    return min([unit["p_max"], *[unit["start_limit_mw"]] * starts, *[unit["stop_limit_mw"]] * stops])


def score(case, power, on):
    """Cost, emission and the worst miss."""
    totals, reserve, misses = np.zeros(2), np.zeros(len(power)), [np.abs(power.sum(1) - case["demand_mw"]).max()]
    for unit, outputs, states in zip(case["units"], power.T, on.T, strict=True):
        if "initial_hours" not in unit:
            misses += [*(unit["p_min"] - outputs), *(outputs - unit["p_max"])]
            continue
        starts, before = start_costs(unit, states), unit.get("p_initial", unit["p_min"]) - unit["p_min"]
        totals[0] += starts or 0
        misses.append(starts is None)
        for t, output in enumerate(outputs):
            above = output - unit["p_min"] if states[t] else 0
            misses += [before - above - unit["ramp_down"], -above, 0 if states[t] else abs(output)]
            if states[t]:
                room = min(ceiling(unit, states, t) - output, unit["ramp_up"] + before - above)
                reserve[t], misses = reserve[t] + max(room, 0), [*misses, -room]
                totals += [np.interp(output, *np.transpose(unit[name]["points"])) for name in ("cost", "emission")]
            before = above
    return *totals, max(*misses, *(case["reserve_mw"] - reserve))


def _dispatch(case, states, weights, first_energy):
    """The variables are [period, unit, (two pieces, reserve)]; a forecast uses the first alone."""
    shape = len(case["demand_mw"]), len(case["units"]), 3
    x = np.eye(np.prod(shape)).reshape(*shape, -1)
    above, costs, widths, constant = x[:, :, 0] + x[:, :, 1], np.zeros(shape), np.zeros(shape), 0
    rows, left = [(-x[t, :, 2].sum(0), -need) for t, need in enumerate(case["reserve_mw"])], np.array(case["demand_mw"])
    for i, unit in enumerate(case["units"]):
        if i >= len(states):
            widths[:, i, 0], left = np.subtract(unit["p_max"], unit["p_min"]), left - unit["p_min"]
            continue
        on, power = np.array(states[i]), np.array(unit["cost"]["points"])[:, 0]
        rates = weights @ np.array([unit[name]["points"] for name in ("cost", "emission")])[..., 1]
        costs[:, i, :2], widths[:, i] = np.diff(rates) / np.diff(power), np.outer(on, [*np.diff(power), 1e3])
        constant, left = constant + rates[0] * on.sum() + weights[0] * start_costs(unit, on), left - on * unit["p_min"]
        for t in range(shape[0]):
            change = above[t, i] - (above[t - 1, i] if t else 0)
            before = 0 if t else unit.get("p_initial", unit["p_min"]) - unit["p_min"]
            rows += [(change + x[t, i, 2], unit["ramp_up"] + before), (-change, unit["ramp_down"] - before)]
            rows += [(above[t, i] + x[t, i, 2], ceiling(unit, on, t) - unit["p_min"])] * on[t]
    rows.append((above[:, 0].sum(0), first_energy - sum(states[0]) * case["units"][0]["p_min"]))
    if (left < 0).any() or (left > widths[..., :2].sum((1, 2))).any():
        return np.inf
    bounds = [(0, width) for width in widths.ravel()]
    found = linprog(costs.ravel(), *map(np.array, zip(*rows, strict=True)), above.sum(1), left, bounds)
    return found.fun + constant if found.status == 0 else np.inf


def optimum(case, weights=(1, 0), first_energy=1e6):
    """Of the weighted sum, by trying every commitment; infinite if there is none. The first unit's MWh have a limit."""
    every = list(itertools.product([0, 1], repeat=len(case["demand_mw"])))
    allowed = [[on for on in every if start_costs(unit, on) is not None] for unit in thermal(case)]
    return min(
        (_dispatch(case, states, np.array(weights), first_energy) for states in itertools.product(*allowed)),
        default=np.inf,
    )


def as_pglib(case):
    def generator(unit):
        hours = unit["initial_hours"]
        return {
            "power_output_minimum": unit["p_min"],
            "power_output_maximum": unit["p_max"],
            "ramp_up_limit": unit["ramp_up"],
            "ramp_down_limit": unit["ramp_down"],
            "ramp_startup_limit": unit["start_limit_mw"],
            "ramp_shutdown_limit": unit["stop_limit_mw"],
            "time_up_minimum": unit["min_up"],
            "time_down_minimum": unit["min_down"],
            "must_run": int(unit["must_run"]),
            "unit_on_t0": int(hours > 0),
            "power_output_t0": unit.get("p_initial", 0),
            "time_up_t0": max(hours, 0),
            "time_down_t0": max(-hours, 0),
            "startup": [{"lag": int(lag), "cost": cost} for lag, cost in unit["start_costs"]],
            "piecewise_production": [{"mw": mw, "cost": cost} for mw, cost in unit["cost"]["points"]],
        }

    forecasts = case["units"][len(thermal(case)) :]
    return {
        "time_periods": len(case["demand_mw"]),
        "demand": case["demand_mw"],
        "reserves": case["reserve_mw"],
        "renewable_generators": {
            unit["name"]: {"power_output_minimum": unit["p_min"], "power_output_maximum": unit["p_max"]}
            for unit in forecasts
        },
        "thermal_generators": {unit["name"]: generator(unit) for unit in thermal(case)},
    }
