"""Seeded random fleets with every field of a commitment, and their optima by a plain mixed-integer programme."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

_BIG = 2_000


def random_fleet(seed, units=4, periods=6):
    """Costs are linear, so that the programme is exact. Some fleets have no schedule."""
    rng, fleet = np.random.default_rng(seed), []

    def by_period(mean, spread):
        return (mean * rng.uniform(1 - spread, 1 + spread, periods)).round(1).tolist()

    for i in range(units):
        low, high, hours = rng.uniform(10, 30), rng.uniform(70, 130), int(rng.integers(1, 4) * rng.choice([-1, 1]))
        unit = {"name": f"G{i + 1}", "p_min": by_period(low, 0.3), "p_max": by_period(high, 0.2)}
        if i and rng.random() < 0.5:
            outage = rng.integers(periods)
            unit["p_min"][outage] = unit["p_max"][outage] = 0
        unit["initial_hours"] = hours if i else 3
        unit["cost"] = {"a": by_period(rng.uniform(50, 300), 0.2), "b": by_period(rng.uniform(15, 60), 0.3)}
        unit["emission"] = {"alpha": rng.uniform(1, 5), "beta": by_period(rng.uniform(0.3, 1), 0.2)}
        unit |= {name: int(rng.integers(1, 4)) for name in ("min_up", "min_down")}
        unit |= {name: rng.uniform(25, 90) for name in ("ramp_up", "ramp_down")}
        unit |= {name: rng.uniform(40, 140) for name in ("start_limit_mw", "stop_limit_mw")}
        unit |= {name: rng.uniform(0, 300) for name in ("hot_start_cost", "stop_cost")}
        fleet.append(unit | {"start_emission": rng.uniform(0, 20)})
    clean, ramps = {"emission": {"beta": 0}}, {"ramp_up": 25, "ramp_down": 25}
    pump = {"p_min": -30, "p_max": -15, "cost": {"b": by_period(35, 0.8)}, "initial_hours": -1, "min_up": 2}
    store = {"kind": "storage", "p_min": -25, "p_max": 25, "energy_mwh": 40, "initial_mwh": 15, "min_mwh": 5}
    fleet += [
        {"name": "Pump", **pump, **clean},
        {"name": "Grid", "p_min": -20, "p_max": 40, "cost": {"b": by_period(30, 1.3)}, **clean, **ramps},
        {"name": "Wind", "p_min": 0, "p_max": by_period(30, 1)},
        {"name": "Store", **store, "charge_efficiency": 0.85, "inflow_mw": by_period(3, 1)},
    ]
    demand = {"demand_mw": by_period(35 * units, 0.4), "reserve_mw": by_period(3 * units, 1)}
    return {"format_version": 1, "kind": "commitment", **demand, "units": fleet}


class _Programme:
    """An expression is a vector of factors, whose first is the constant."""

    def __init__(self, size):
        self.basis, self.bounds, self.rows = np.eye(size), [(1, 1, 0)], []
        self.one = self.basis[0]

    def variable(self, low, high, whole=0):
        self.bounds.append((low, high, whole))
        return self.basis[len(self.bounds) - 1]

    def at_most(self, smaller, larger):
        self.rows.append(smaller - larger)

    def equal(self, first, second):
        self.rows += [first - second, second - first]

    def lowest(self, objective):
        (low, high, whole), size = np.transpose(self.bounds), len(self.bounds)
        rows = LinearConstraint(np.array(self.rows)[:, :size], ub=0)
        found = milp(
            objective[:size], constraints=rows, integrality=whole, bounds=Bounds(low, high), options={"mip_rel_gap": 0}
        )
        return found.fun if found.status == 0 else np.inf


def _at(figure, t):
    return figure[t] if isinstance(figure, list) else figure


def _committed(model, unit, periods):
    """States, outputs, reserves, and the cost and emission of switches."""
    one, hours = model.one, unit["initial_hours"]
    low, high = ([_at(unit[name], t) for t in range(periods)] for name in ("p_min", "p_max"))
    out = [pair == (0, 0) for pair in zip(low, high, strict=True)]
    on = [model.variable(0, not out[t], 1) for t in range(periods)]
    power, reserve = ([model.variable(least, _BIG) for _ in on] for least in (-_BIG, 0))
    up, down = (unit.get(name, _BIG) for name in ("ramp_up", "ramp_down"))
    totals = np.zeros((2, len(one)))
    for t in range(periods):
        before, start, stop = on[t - 1] if t else one * (hours > 0), model.variable(0, 1), model.variable(0, 1)
        model.equal(start - stop, on[t] - before)
        model.at_most(start, on[t])
        model.at_most(start, one - before)
        totals += [
            start * unit.get("hot_start_cost", 0) + stop * unit.get("stop_cost", 0),
            start * unit.get("start_emission", 0),
        ]
        for later in range(t, periods):
            if later < t + unit.get("min_up", 1):
                model.at_most(start, on[later])
            if later < t + unit.get("min_down", 1):
                model.at_most(stop, one - on[later])
        if t + abs(hours) < unit.get("min_up" if hours > 0 else "min_down", 1) and not (
            hours > 0 and any(out[: t + 1])
        ):
            model.equal(on[t], one * (hours > 0))
        model.at_most(low[t] * on[t], power[t])
        model.at_most(power[t] + reserve[t], high[t] * on[t])
        model.at_most(
            power[t] + reserve[t], min(unit.get("start_limit_mw", _BIG), low[t] + up) * one + _BIG * (one - start)
        )
        if t:
            model.at_most(power[t] + reserve[t] - power[t - 1], up * one + _BIG * (start + stop))
            model.at_most(power[t - 1] - power[t], down * one + _BIG * (start + stop))
        if t and not out[t]:
            model.at_most(power[t - 1] + reserve[t - 1], unit.get("stop_limit_mw", _BIG) * one + _BIG * (one - stop))
            model.at_most(power[t - 1], (low[t - 1] + down) * one + _BIG * (one - stop))
    return on, power, reserve, totals


def _always_on(model, unit, periods):
    one = model.one
    power = [model.variable(_at(unit["p_min"], t), _at(unit["p_max"], t)) for t in range(periods)]
    level = unit.get("initial_mwh", 0) * one
    for t in range(periods):
        if t and "ramp_up" in unit:
            model.at_most(power[t] - power[t - 1], unit["ramp_up"] * one)
            model.at_most(power[t - 1] - power[t], unit["ramp_down"] * one)
        if "energy_mwh" in unit:
            gives, takes, is_giving = model.variable(0, _BIG), model.variable(0, _BIG), model.variable(0, 1, 1)
            model.equal(power[t], gives - takes)
            model.at_most(gives, unit["p_max"] * is_giving)
            model.at_most(takes, -unit["p_min"] * (one - is_giving))
            level = level + unit["charge_efficiency"] * takes - gives + model.variable(0, unit["inflow_mw"][t])
            model.at_most(level, unit["energy_mwh"] * one)
            model.at_most(unit["initial_mwh" if t == periods - 1 else "min_mwh"] * one, level)
    return [one] * periods, power, [0 * one] * periods, np.zeros((2, len(one)))


def optimum(case, weights=(1, 0)):
    """Of the weighted sum; infinite if there is no schedule."""
    periods = len(case["demand_mw"])
    model = _Programme(1 + 5 * periods * len(case["units"]))
    parts = [(_committed if "initial_hours" in unit else _always_on)(model, unit, periods) for unit in case["units"]]
    on, power, reserve, totals = map(np.array, zip(*parts, strict=True))
    totals = totals.sum(0)
    for t in range(periods):
        model.equal(power[:, t].sum(0), case["demand_mw"][t] * model.one)
        model.at_most(case["reserve_mw"][t] * model.one, reserve[:, t].sum(0))
        for i, unit in enumerate(case["units"]):
            for k, (curve, constant, slope) in enumerate([("cost", "a", "b"), ("emission", "alpha", "beta")]):
                terms = unit.get(curve, {})
                totals[k] += _at(terms.get(constant, 0), t) * on[i, t] + _at(terms.get(slope, 0), t) * power[i, t]
    return model.lowest(np.array(weights) @ totals)
