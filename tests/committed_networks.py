"""Seeded random commitments on five buses, and the best of all their patterns by PYPOWER."""

import itertools

import numpy as np
from pypower.api import makeYbus, ppoption, runopf

_BRANCHES = [(1, 2), (1, 4), (1, 5), (2, 3), (3, 4), (4, 5)]


def five_buses(seed, periods=4, units=4):
    """Lines fill up and reactive power is short. No ramp links the periods."""
    rng = np.random.default_rng(seed)
    loads = np.r_[0, rng.uniform(0.5, 1.5, 3), 0] * 100
    bus = [
        [i + 1, 2 + (i == 0), mw, mw * rng.uniform(0.2, 0.45), 0, 0, 1, 1, 0, 230, 1, 1.06, 0.95]
        for i, mw in enumerate(loads)
    ]
    reactances, ratings = rng.uniform(0.03, 0.15, 6), rng.uniform(70, 220, 6)
    branch = [
        [*ends, x / 6, x, 0.02, mva, 0, 0, 0, 0, 1, -360, 360]
        for ends, x, mva in zip(_BRANCHES, reactances, ratings, strict=True)
    ]
    fleet = []
    for i, at in enumerate([1, 5, 3, 4, 1][:units]):
        size = rng.uniform(110, 260)
        unit = {"name": f"G{i + 1}", "bus": at, "p_min": size * rng.uniform(0.1, 0.35), "p_max": size}
        unit |= {"q_min": -0.2 * size, "q_max": size * rng.uniform(0.2, 0.6)}
        unit["cost"] = {"a": rng.uniform(100, 700), "b": rng.uniform(10, 25) + 6 * i, "c": rng.uniform(0.005, 0.03)}
        unit |= {"initial_hours": int(rng.choice([-3, 3])), "min_up": int(rng.integers(1, 3))}
        fleet.append(unit | {"hot_start_cost": rng.uniform(0, 600), "stop_cost": rng.uniform(0, 100)})
    network = {"base_mva": 100, "bus": bus, "gen": [], "branch": branch}
    demand = (loads.sum() * rng.uniform(0.3, 1.1, periods)).tolist()
    return {"format_version": 1, "kind": "commitment", "network": network, "demand_mw": demand, "units": fleet}


def with_everything(seed):
    """Emission, ramps, a reserve, an outage, a tariff, a store, a forecast, fixed reactive power and a DC line."""
    case, rng = five_buses(seed), np.random.default_rng(seed)
    for i, unit in enumerate(case["units"]):
        unit |= {"emission": {"alpha": 2, "beta": 1 - 0.2 * i}, "start_emission": 5, "ramp_up": 70, "ramp_down": 70}
    first, _, third, fourth = case["units"]
    first["cost"]["b"] = rng.uniform(10, 30, 4).tolist()
    third |= {name: [third[name]] * 3 + [0] for name in ("p_min", "p_max")}
    fourth |= {"q_min": 12, "q_max": 12}
    store = {"kind": "storage", "p_min": -30, "p_max": 30, "energy_mwh": 50, "initial_mwh": 20}
    case["units"] += [
        {"name": "Store", "bus": 2, **store, "charge_efficiency": 0.9},
        {"name": "Wind", "bus": 5, "p_min": 0, "p_max": rng.uniform(0, 60, 4).tolist(), "q_per_mw": 0.1},
    ]
    case["network"]["dcline"] = [[5, 3, 1, 0, 0, 0, 0, 1, 1, 0, 40, -10, 10, -10, 10, 0.5, 0.02]]
    case["network"]["dclinecost"] = [[2, 0, 0, 2, 0.3, 1]]
    return case | {"reserve_fraction": 0.1}


def worst_miss(case, arrays):
    """Of the AC equations and the network's limits in any period, in MVA, by PYPOWER's admittances."""
    bus, branch = (np.array(case["network"][name], float) for name in ("bus", "branch"))
    place = {number: row for row, number in enumerate(bus[:, 0])}
    bus[:, 0], branch[:, :2] = range(len(bus)), np.vectorize(place.get)(branch[:, :2])
    admittance, *into_ends = makeYbus(100, bus, branch)
    voltage = np.atleast_2d(arrays["bus_voltage_pu"] * np.exp(1j * arrays["bus_angle_rad"])).T
    left = -np.outer(bus[:, 2] + 1j * bus[:, 3], np.array(case["demand_mw"]) / bus[:, 2].sum())
    left -= 100 * voltage * np.conj(admittance @ voltage)
    misses = [100 * (abs(voltage) - bus[:, [11]]), 100 * (bus[:, [12]] - abs(voltage))]
    for unit, mw, mvar, on in zip(
        case["units"], *(np.atleast_2d(arrays[name]).T for name in ("power_mw", "q_mvar", "on")), strict=True
    ):
        left[place[unit["bus"]]] += mw + 1j * mvar
        misses += [mvar - on * unit.get("q_max", 1e3), on * unit.get("q_min", -1e3) - mvar]
    for k, line in enumerate(case["network"].get("dcline", ())):
        for end, sign in enumerate((-1, 1)):
            left[place[line[end]]] += sign * arrays["dc_line_mw"][:, k, end] + 1j * arrays["dc_line_q_mvar"][:, k, end]
    for end, into in enumerate(into_ends):
        misses.append(100 * abs(voltage[branch[:, end].astype(int)] * np.conj(into @ voltage)) - branch[:, [5]])
    return max(np.max(miss) for miss in [abs(left), *misses])


def _hourly_cost(case, demand, pattern):
    units = list(itertools.compress(case["units"], pattern))
    if not sum(unit["p_min"] for unit in units) < 1.1 * demand < 1.1 * sum(unit["p_max"] for unit in units):
        return np.inf
    bus, gen = np.array(case["network"]["bus"]), np.zeros((len(units), 21))
    bus[:, 2:4] *= demand / bus[:, 2].sum()
    bus[:, 1] = 1 + 2 * (bus[:, 0] == units[0]["bus"])
    gen[:, :10] = [[u["bus"], 0, 0, u["q_max"], u["q_min"], 1, 100, 1, u["p_max"], u["p_min"]] for u in units]
    costs = np.array([[2, 0, 0, 3, *(unit["cost"][term] for term in "cba")] for unit in units])
    tables = {"bus": bus, "gen": gen, "branch": np.array(case["network"]["branch"]), "gencost": costs}
    found = runopf({"version": "2", "baseMVA": 100.0, **tables}, ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_MAX_IT=40))
    return sum(map(np.polyval, costs[:, 4:], found["gen"][:, 1])) if found["success"] else np.inf


def _switching_cost(unit, states):
    history = [unit["initial_hours"] > 0] * 3 + list(states)
    spells = [(state, len(list(run))) for state, run in itertools.groupby(history)][:-1]
    if any(state and hours < unit["min_up"] for state, hours in spells):
        return np.inf
    return sum(unit["stop_cost" if state else "hot_start_cost"] for state, _ in spells)


def best_of_all_patterns(case, hourly_cost=_hourly_cost):
    """Infinite if none has a power flow within the limits."""
    patterns = list(itertools.product([False, True], repeat=len(case["units"])))
    hourly = [{pattern: hourly_cost(case, demand, pattern) for pattern in patterns} for demand in case["demand_mw"]]
    days = itertools.product(*([item for item in costs.items() if item[1] < np.inf] for costs in hourly))
    totals = (
        sum(cost for _, cost in day)
        + sum(map(_switching_cost, case["units"], zip(*(on for on, _ in day), strict=True)))
        for day in days
    )
    return min(totals, default=np.inf)


def without_losses(seed):
    """Two buses on a line with no resistance, a committed consumer, and demands that are often just a capacity."""
    rng = np.random.default_rng(seed)
    fleet = []
    for number in range(3):
        p_max = 10 * int(rng.integers(4, 12))
        limits = {"p_min": p_max * float(rng.choice([0.2, 0.5, 1])), "p_max": p_max, "q_min": -90, "q_max": 90}
        cost = {"a": int(rng.integers(300)), "b": int(rng.integers(10, 30)) + 20 * number}
        fleet.append({"name": f"G{number + 1}", "bus": 1, **limits, "cost": cost})
    takes = {"p_min": -10 * int(rng.integers(1, 4)), "p_max": -10, "q_min": 0, "q_max": 0}
    fleet.append({"name": "Boiler", "bus": 2, **takes, "cost": {"a": 0, "b": int(rng.integers(30))}})
    for unit in fleet:
        unit |= {"initial_hours": int(rng.choice([-3, 3])), "min_up": int(rng.integers(1, 3))}
        unit |= {"hot_start_cost": int(rng.integers(400)), "stop_cost": int(rng.integers(100))}
    capacities = np.cumsum([unit["p_max"] for unit in fleet[:3]])
    demand = rng.choice(capacities, 3) - rng.choice([0, 0, 1, 10, 15], 3)
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.05, 0.95], [2, 1, 50, 0, 0, 0, 1, 1, 0, 110, 1, 1.05, 0.95]]
    network = {"base_mva": 100, "bus": bus, "gen": [], "branch": [[1, 2, 0, 0.01, 0, 0, 0, 0, 0, 0, 1, -360, 360]]}
    return {"format_version": 1, "kind": "commitment", "network": network, "demand_mw": demand.tolist(), "units": fleet}


def merit_order_cost(case, demand, pattern):
    """Of an hour without losses, for linear costs."""
    units = sorted(itertools.compress(case["units"], pattern), key=lambda unit: unit["cost"]["b"])
    left = demand - sum(unit["p_min"] for unit in units)
    cost = 0 if units and left >= 0 else np.inf
    for unit in units:
        more = np.clip(left, 0, unit["p_max"] - unit["p_min"])
        left -= more
        cost += unit["cost"]["a"] + unit["cost"]["b"] * (unit["p_min"] + more)
    return cost if left <= 0 else np.inf
