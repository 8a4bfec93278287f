"""Real fleets, written apart from the package: seeded cases with every feature, a plain score, and HiGHS's optimum."""

import highspy
import numpy as np
from scipy import sparse


def limits(case, unit):
    """The lowest and highest output in each period, and where the unit is out."""
    low, high = (np.broadcast_to(np.array(unit[name], float), len(case["demand_mw"])) for name in ("p_min", "p_max"))
    listed = isinstance(unit["p_min"], list) or isinstance(unit["p_max"], list)
    return low, high, (low == 0) & (high == 0) & listed


def rate(unit, name, power, p_min):
    curve = unit.get(name, {})
    if "points" in curve:
        return np.interp(power, *np.transpose(curve["points"]))
    if name == "cost":
        a, b, c, d, e = (np.array(curve.get(term, 0)) for term in "abcde")
        return a + b * power + c * power**2 + abs(d * np.sin(e * (p_min - power)))
    alpha, beta, gamma, eta, delta = (
        np.array(curve.get(term, 0)) for term in ("alpha", "beta", "gamma", "eta", "delta")
    )
    return alpha + beta * power + gamma * power**2 + eta * np.exp(delta * power)


def levels(case, unit, power):
    gained = np.where(
        power < 0, -power * unit.get("charge_efficiency", 1), -power / unit.get("discharge_efficiency", 1)
    )
    if "inflow_mw" not in unit:
        return unit["initial_mwh"] + case.get("period_hours", 1) * gained.cumsum()
    # As high as can be: what is spilt could have been spilt earlier, unless all inflow so far has been.
    hours, level, lowest, found = case.get("period_hours", 1), unit["initial_mwh"], unit["initial_mwh"], []
    for gain, inflow in np.broadcast(gained, unit["inflow_mw"]):
        lowest = max(lowest + hours * gain, unit.get("min_mwh", 0))
        level = min(level + hours * (gain + inflow), max(unit["energy_mwh"], lowest))
        found.append(level)
    return np.array(found)


def score(case, power):
    """Cost, emission and the largest violation."""
    lost = np.einsum("ti,ij,tj->t", power, case["loss"]["B"], power) if "loss" in case else 0
    totals, misses = np.zeros(2), [abs(power.sum(1) - case["demand_mw"] - lost).max()]
    for unit, p in zip(case["units"], power.T, strict=True):
        low, high, out = limits(case, unit)
        totals += [case.get("period_hours", 1) * rate(unit, name, p, low)[~out].sum() for name in ("cost", "emission")]
        change = np.diff(np.r_[unit.get("p_initial", p[0]), p])[~(out | np.r_[False, out[:-1]])]
        misses += [*(low - p), *(p - high), *(change - unit.get("ramp_up", np.inf))]
        misses += [*(-change - unit.get("ramp_down", np.inf))]
        misses += [np.minimum(p - start, stop - p).max() for start, stop in unit.get("prohibited_zones", ())]
        if unit.get("kind") == "storage":
            level = levels(case, unit, p)
            misses += [unit.get("min_mwh", 0) - level.min(), level.max() - unit["energy_mwh"]]
            misses += [unit.get("final_mwh", unit["initial_mwh"]) - level[-1]]
    return *totals, max(misses)


def _points(rng, low, high, slope, convex):
    power = np.r_[low, np.sort(rng.uniform(low, high, rng.integers(0, 4))), high]
    slopes = slope * rng.uniform(0.7, 1.4, len(power) - 1)
    rates = (
        slope * low * rng.uniform(1, 1.4) + np.r_[0, (np.sort(slopes) if convex else slopes) * np.diff(power)].cumsum()
    )
    return np.c_[power, rates].tolist()


def _thermal(rng, periods, hours, convex, quadratic):
    high = float(rng.integers(40, 400))
    low, slope, carbon = round(high * rng.uniform(0, 0.4), 1), rng.uniform(12, 70), rng.uniform(0.3, 1.1)
    unit = {"p_min": low, "p_max": high}
    unit |= {name: high * hours * rng.uniform(0.1, 0.6) for name in ("ramp_up", "ramp_down") if rng.random() < 0.9}
    form = rng.integers(4 if quadratic else 3)
    if form < 2:
        unit["cost"] = {"points": _points(rng, low, high, slope, convex)}
        unit["emission"] = {"points": _points(rng, low, high, carbon, convex)}
    else:
        unit["cost"] = {"b": slope} | ({"a": 3 * high, "c": 0.2 * slope / high} if form == 3 else {})
        unit["emission"] = {"alpha": 0.02 * high, "beta": carbon}
    if rng.random() < 0.3:
        first = rng.integers(periods)
        span = (np.arange(periods) >= first) & (np.arange(periods) < first + rng.integers(1, periods // 3 + 2))
        derated = rng.random() < 0.3
        unit["p_max"] = np.where(span, derated * (low + high) / 2, high).tolist()
        unit["p_min"] = np.where(span, derated * low, low).tolist()
    return unit


def random_fleet(seed, units=8, periods=24, stores=1, hours=1.0, convex=True, quadratic=True, subsidy=0.0):
    """Built around a schedule that it allows. A `subsidy` on wind makes prices negative."""
    rng, clock = np.random.default_rng(seed), np.arange(periods) * hours
    farms = max(1, (units - stores) // 4)
    fleet = [_thermal(rng, periods, hours, convex, quadratic) for _ in range(units - stores - farms)]
    size, shape = sum(np.max(unit["p_max"]) for unit in fleet), 0.5 - 0.42 * np.cos(2 * np.pi * (clock - 5) / 24)
    demand = np.zeros(periods)
    for unit in fleet:
        low, high, out = limits({"demand_mw": demand}, unit)
        power, ramp = low + (high - low) * shape, 0.95 * min(unit.get("ramp_up", 1e9), unit.get("ramp_down", 1e9))
        for t in [*range(1, periods), *range(-2, -periods - 1, -1)]:
            other = t - 1 if t > 0 else t + 1
            power[t] = power[t] if out[t] or out[other] else min(power[t], power[other] + ramp)
        demand += power
        unit |= {"p_initial": power[0]} if rng.random() < 0.5 else {}
    for number in range(farms):
        sun = np.maximum(-np.cos(2 * np.pi * clock / 24), 0).round(6)
        wind = np.clip(
            0.5 + 0.5 * np.sin(clock / rng.uniform(2, 6) + rng.uniform(0, 6)) + rng.normal(0, 0.1, periods), 0, 1
        )
        forecast = size / farms * rng.uniform(0.2, 0.8) * (sun if number % 2 else wind)
        fleet.append({"p_min": 0, "p_max": forecast.tolist()})
        fleet[-1] |= {"cost": {"b": -subsidy}, "emission": {"beta": 0}} if subsidy else {}
        demand += 0.1 * forecast
    for _ in range(stores):
        power = size * rng.uniform(0.03, 0.15)
        energy = power * rng.uniform(1, 6)
        store = {"kind": "storage", "p_min": -power * rng.uniform(0.7, 1), "p_max": power, "energy_mwh": energy}
        store["initial_mwh"] = energy * rng.choice([0, 0.3, 0.5, 1])
        store |= {"final_mwh": store["initial_mwh"] * rng.random()} if rng.random() < 0.4 else {}
        lossy = rng.random() < 0.85
        store |= {f"{way}_efficiency": rng.uniform(0.8, 0.98) for way in ("charge", "discharge") if lossy}
        fleet.append(store)
    named = [{"name": f"U{number}"} | unit for number, unit in enumerate(fleet)]
    return {
        "format_version": 1,
        "kind": "dispatch",
        "period_hours": hours,
        "demand_mw": demand.tolist(),
        "units": named,
    }


def with_market(case, seed):
    """A tariff both ways that is sometimes negative, a buyer, and stores with a lowest level and an inflow."""
    rng, periods, peak = np.random.default_rng(seed), len(case["demand_mw"]), max(case["demand_mw"])
    grid = {
        "name": "Grid",
        "p_min": -peak / 8,
        "p_max": peak / 6,
        "cost": {"b": rng.uniform(-15, 80, periods).tolist()},
    }
    grid["emission"] = {"beta": rng.uniform(0.1, 0.9, periods).tolist(), "alpha": rng.uniform(0, 9, periods).tolist()}
    buyer = {"name": "Buyer", "p_min": -peak / 5, "p_max": 0, "cost": {"b": 45}, "emission": {"beta": 0}}
    for unit in (unit for unit in case["units"] if unit.get("kind") == "storage"):
        inflow = unit["p_max"] * rng.uniform(-0.5, 1.5, periods).clip(0)
        unit |= {"min_mwh": unit["initial_mwh"] / 2, "inflow_mw": inflow.tolist()}
    return case | {"units": [*case["units"], grid, buyer]}


class _Model:
    def __init__(self, periods):
        self.periods, self.columns, self.rows = periods, [], []

    def variables(self, low, high, cost=0.0, whole=False):
        first = len(self.columns)
        self.columns += zip(*(np.broadcast_to(x, self.periods) for x in (low, high, cost, whole)), strict=True)
        return np.arange(first, first + self.periods)

    def hold(self, terms, low, high):
        """A row for each entry of the terms' variables."""
        for t in range(len(terms[0][0])):
            ends = (end[t] if np.ndim(end) else end for end in (low, high))
            self.rows.append(([(x[t], k[t] if np.ndim(k) else k) for x, k in terms], *ends))

    def solve(self, seconds):
        row, column, value = zip(*((i, j, k) for i, (terms, *_) in enumerate(self.rows) for j, k in terms), strict=True)
        matrix = sparse.csr_array((np.array(value, float), (row, column)), (len(self.rows), len(self.columns)))
        (low, high, cost, whole), highs = np.array(self.columns, float).T, highspy.Highs()
        for option, setting in {"output_flag": False, "mip_rel_gap": 1e-6, "time_limit": float(seconds)}.items():
            highs.setOptionValue(option, setting)
        highs.addVars(len(low), low, high)
        highs.changeColsCost(len(low), np.arange(len(low)), cost)
        highs.changeColsIntegrality(len(low), np.arange(len(low)), whole.astype(np.uint8))
        ends = ([row[end] for row in self.rows] for end in (1, 2))
        highs.addRows(len(self.rows), *ends, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        highs.run()
        return np.array(highs.getSolution().col_value) if highs.getInfo().primal_solution_status == 2 else None


def optimum(case, weights=(1, 0), cap=None, pieces=24, seconds=60):
    """The schedule that HiGHS finds, or None. A curve that is not made of points is cut into `pieces`."""
    periods, hours = len(case["demand_mw"]), case.get("period_hours", 1)
    model, outputs, emitted, least_emitted = _Model(periods), [], [], 0
    for unit in case["units"]:
        low, high, out = limits(case, unit)
        power, curves = model.variables(low, high), [unit.get(name, {}) for name in ("cost", "emission")]
        bends = [point[0] for curve in curves for point in curve.get("points", ())]
        curved = any(term in curve for curve in curves for term in ("c", "d", "gamma", "eta"))
        grid = np.unique(np.r_[bends, np.linspace(low.min(), high.max(), 1 + (pieces if curved else 1))])
        edges = np.clip(grid[:, None], low, high)
        rates = np.array([hours * rate(unit, name, edges, low) * ~out for name in ("cost", "emission")])
        widths = np.diff(edges, axis=0)
        slopes = np.diff(rates, axis=1) / np.maximum(widths, 1e-12)
        weighted = np.tensordot(weights, slopes, 1)
        parts = [model.variables(0, width, slope) for width, slope in zip(widths, weighted, strict=True)]
        model.hold([(power, 1), *((part, -1) for part in parts)], low, low)
        used = np.where(widths > 1e-9, weighted, np.nan)
        if (used < np.fmax.accumulate(used) - 1e-7).any():  # a piece is used only once the one before is full
            for k in range(len(parts)):
                begun = model.variables(0, 1, whole=True)
                model.hold([(parts[k], 1), (begun, -widths[k])], -np.inf, 0)
                for earlier in range(k):
                    model.hold([(parts[earlier], 1), (begun, -widths[earlier])], 0, np.inf)
        emitted += [(part[[t]], slope[t]) for part, slope in zip(parts, slopes[1], strict=True) for t in range(periods)]
        least_emitted += rates[1, 0].sum()
        freed = out | np.r_[False, out[:-1]]
        up, down = (np.where(freed, np.inf, unit.get(name, np.inf)) for name in ("ramp_up", "ramp_down"))
        model.hold([(power[1:], 1), (power[:-1], -1)], -down[1:], up[1:])
        if "p_initial" in unit:
            model.hold([(power[:1], 1)], unit["p_initial"] - down[0], unit["p_initial"] + up[0])
        if unit.get("kind") == "storage":
            least = np.r_[np.zeros(periods - 1), unit.get("final_mwh", unit["initial_mwh"])]
            least = np.maximum(least, unit.get("min_mwh", 0))
            level, gives = model.variables(least, unit["energy_mwh"]), model.variables(0, 1, whole=True)
            taken, given = model.variables(0, np.inf), model.variables(0, np.inf)
            model.hold([(power, 1), (taken, 1), (given, -1)], 0, 0)
            model.hold([(given, 1), (gives, -np.maximum(high, 0))], -np.inf, 0)
            model.hold([(taken, 1), (gives, np.maximum(-low, 0))], -np.inf, np.maximum(-low, 0))
            flows = [
                (taken, -hours * unit.get("charge_efficiency", 1)),
                (given, hours / unit.get("discharge_efficiency", 1)),
                (model.variables(0, unit.get("inflow_mw", 0)), -hours),
            ]
            model.hold([(x[:1], k) for x, k in [(level, 1), *flows]], unit["initial_mwh"], unit["initial_mwh"])
            model.hold([(level[:-1], -1), *((x[1:], k) for x, k in [(level, 1), *flows])], 0, 0)
        outputs.append(power)
    model.hold([(power, 1) for power in outputs], case["demand_mw"], case["demand_mw"])
    if cap is not None:
        model.hold(emitted, -np.inf, cap - least_emitted)
    found = model.solve(seconds)
    return None if found is None else found[np.transpose(outputs)]
