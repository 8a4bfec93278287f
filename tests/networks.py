"""Made-up networks as PYPOWER dicts, each with one of the traits that real files have."""

import numpy as np

from jaxdispatch import load_case


def tables(loads, generators, branches):
    """Loads (MW, MVAr) by bus; generators (bus, Pmax, Qmax, $/MWh, $/MW^2h); branches (from, to, x, rating)."""
    bus = np.array([[n, 1, p, q, 0, 0, 1, 1, 0, 220, 1, 1.08, 0.92] for n, (p, q) in enumerate(loads, 1)], float)
    gen = np.array([[at, p / 2, 0, q, -q, 1, 100, 1, p, 0] + [0] * 11 for at, p, q, _, _ in generators], float)
    branch = np.array([[f, t, x / 9, x, 0.01, s, 0, 0, 0, 0, 1, -360, 360] for f, t, x, s in branches], float)
    gencost = np.array([[2, 0, 0, 3, c, b, 0] for *_, b, c in generators], float)
    bus[gen[:, 0].astype(int) - 1, 1] = 2
    bus[int(gen[0, 0]) - 1, 1] = 3
    return {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost}


def congested():
    """Short lines, linear costs, and the cheapest unit behind a rating: the optimum is on a sharply curved limit."""
    return tables(
        [(0, 0), (260, 70), (180, 60), (330, 110), (0, 0)],
        [(1, 300, 140, 21, 0), (3, 420, 300, 33, 0), (4, 250, 170, 44, 0), (5, 560, 380, 12, 0)],
        [(1, 2, 0.024, 420), (1, 4, 0.035, 400), (1, 5, 0.008, 400), (2, 3, 0.013, 400), (3, 4, 0.027, 400),
         (4, 5, 0.026, 190)],
    )  # fmt: skip


def generator_on_a_load_bus():
    ppc = congested()
    ppc["bus"][[2, 3], 1] = 1
    return ppc


def slack_without_a_generator():
    ppc = congested()
    ppc["bus"][:2, 1], ppc["bus"][:, 8] = (2, 3), 10
    return ppc


def pinned():
    """The slack unit has no range of output, and another unit none of reactive power."""
    ppc = congested()
    ppc["gen"][0, 8:10], ppc["gen"][2, 3:5] = 120, 35
    return ppc


def dispatchable_load():
    """Worth 36 $/MWh at first and less later, so that it is served in part; it shares a generator's bus."""
    ppc = congested()
    ppc["gen"] = np.r_[ppc["gen"], [[3, 0, 0, 0, -60, 1, 100, 1, 0, -150] + [0] * 11]]
    ppc["gencost"] = np.r_[ppc["gencost"], [[2, 0, 0, 3, 0.02, 36, 0]]]
    return ppc


def piecewise():
    """The points of the last unit end short of its limits."""
    ppc = congested()
    ppc["gencost"] = np.pad(ppc["gencost"], ((0, 0), (0, 5)))
    ppc["gencost"][1] = [1, 0, 0, 4, 0, 100, 120, 2500, 300, 7900, 420, 14_000]
    ppc["gencost"][3] = [1, 0, 0, 3, 50, 700, 250, 3100, 400, 6100, 0, 0]
    return ppc


def dc_lines():
    """One line beside the full branch, with losses and a price; one out of service; one with no reactive power."""
    ppc = congested()
    ppc["dcline"] = np.array(
        [
            [5, 4, 1, 10, 9, 0, 0, 1, 1, 0, 150, -30, 30, -30, 30, 1.5, 0.02],
            [1, 3, 0, 0, 0, 0, 0, 1, 1, 0, 500, -30, 30, -30, 30, 0, 0],
            [2, 5, 1, 0, 0, 0, 0, 1, 1, -20, 20, 0, 0, 0, 0, 0.5, 0.03],
        ]
    )
    ppc["dclinecost"] = np.array([[2, 0, 0, 3, 0.15, 2, 0], [2, 0, 0, 1, 0, 0, 0], [2, 0, 0, 1, 0, 0, 0]], float)
    return ppc


def random_network(seed, buses):
    """A ring with chords, a generator on every fourth bus, taps, a phase shifter, shunts, and some tight limits."""
    rng, ring = np.random.default_rng(seed), np.arange(1, buses + 1)
    loads = rng.uniform(2, 30, (buses, 1)) * [1, 0.3]
    generators = [(at, rng.uniform(90, 160), 60, rng.uniform(10, 40), rng.uniform(0, 0.05)) for at in ring[::4]]
    pairs = [(n, n % buses + 1) for n in ring] + [(n, (n + rng.integers(1, 9)) % buses + 1) for n in ring[::2]]
    ppc = tables(loads, generators, [(*pair, rng.uniform(0.02, 0.1), rng.choice([45, 200])) for pair in pairs])
    ppc["branch"][::7, 8], ppc["branch"][3, 9], ppc["bus"][::5, 5] = 0.98, 2, 4
    ppc["branch"][:, 11:13], ppc["gen"][:, 1] = (-3, 3), loads[:, 0].sum() / len(generators)
    return ppc


def with_emission(ppc):
    case = load_case(ppc).to_dict()
    for unit, rate in zip(case["units"], (0.9, 0.3, 0.5, 0.7, 0), strict=False):
        unit["emission"] = {"alpha": 0, "beta": rate, "gamma": rate / 1500}
    return case


def day(ppc=None, shares=(0.7, 0.85, 1, 0.8), **changes):
    """With emission, ramps, an outage, a tariff, and a reservoir that can also pump."""
    case = with_emission(congested() if ppc is None else ppc)
    case["demand_mw"] = [share * sum(row[2] for row in case["network"]["bus"]) for share in shares]
    first, second, third, *_ = case["units"]
    first["cost"]["b"] = np.resize([21, 38, 50, 15], len(shares)).tolist()
    second |= {"ramp_up": 60, "ramp_down": 60, "p_initial": 100}
    third |= {"p_max": [0] + [third["p_max"]] * (len(shares) - 1)}
    dam = {"name": "Dam", "kind": "storage", "bus": 2, "p_min": -30, "p_max": 40, "charge_efficiency": 0.9}
    case["units"].append(dam | {"energy_mwh": 60, "initial_mwh": 30, "min_mwh": 15, "inflow_mw": 4})
    return case | changes


def islands(*parts):
    """Networks side by side. The buses of each are numbered on from the last."""
    parts, first = [{name: np.copy(part[name]) for name in ("bus", "gen", "branch", "gencost")} for part in parts], 0
    for part in parts:
        part["bus"][:, 0] += first
        part["gen"][:, 0] += first
        part["branch"][:, :2] += first
        first += len(part["bus"])
    return {"version": "2", "baseMVA": 100.0} | {name: np.vstack([part[name] for part in parts]) for name in parts[0]}


def whole_model(seed, reactive_costs=True):
    """Two islands with buses of two generators, capability curves, cubic costs, and a dispatchable load.

    Reactive power is free, or has a linear, a quadratic or a piecewise linear cost.
    """
    rng, ppc = np.random.default_rng(seed), islands(random_network(seed, 8), random_network(seed + 100, 5))
    ppc["bus"][8:, 8], ppc["branch"][:, 11:13] = 20, (-360, 360)
    gen = np.r_[ppc["gen"], ppc["gen"][[0, 3]], [[3, 0, 0, 0, -8, 1, 100, 1, 0, -20] + [0] * 11]]
    gen[:6, 8], gen[:6, 3:5] = rng.uniform(50, 90, 6), (25, -25)
    for unit in (0, 1, 3):
        gen[unit, 10:16] = 0, 90, -25, 25, rng.uniform(-5, 0), rng.uniform(1, 6)
    active = [[2, 0, 0, 4, rng.uniform(0, 1e-3), rng.uniform(0, 0.05), rng.uniform(10, 40), 5, 0, 0] for _ in gen]
    active[-1][4:7] = 0, 0.1, 45
    reactive = [
        [2, 0, 0, 3, rng.uniform(0, 0.3), rng.uniform(-1, 1), 2, 0, 0, 0],
        [2, 0, 0, 2, rng.uniform(-1, 1), 0, 0, 0, 0, 0],
        [2, 0, 0, 1, 0, 0, 0, 0, 0, 0],
        [1, 0, 0, 3, -10, 20, 2, 0, 10, rng.uniform(5, 30)],
    ]
    costs = active + [reactive[kind] for kind in (0, 1, 2, 3, 3, 0, 0)] * reactive_costs
    return ppc | {"gen": gen, "gencost": np.array(costs, float)}
