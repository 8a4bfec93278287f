"""Days on a network, with ramps, wind and stores: the kernel and a whole front, beside Ipopt.

The peer is a script with `read_matpower` and `OptimalFlow`, and is passed by path.
"""

import runpy
import tempfile
import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from common import table

import jaxdispatch
from benchmarks.measure import in_processes, peak_mb, pin_to_one_core
from jaxdispatch import kernels

_DAYS, _BY_IPOPT, _WIND_FARMS, _STORES = 16, 3, 3, 2
_CARBON_PRICES = (0, 3, 10, 30, 100, 1000)


class Day(NamedTuple):
    case: dict
    network: dict  # this and the next are the peer's arguments
    features: dict
    loads: np.ndarray  # [2: MW and MVAr, periods, buses]


def random_day(network: dict, periods: int, seed: int) -> Day:
    """A MATPOWER case with a daily load curve, random ramps and emission, and wind farms and stores at random loads."""
    random, bus, hour = np.random.default_rng(seed), network["bus"], np.arange(periods)
    shape = 0.8 - 0.15 * np.cos(2 * np.pi * (hour - 3) / 24)
    loads = bus[:, 2:4].T[:, None] * shape[:, None] * random.uniform(0.97, 1.03, (periods, len(bus)))
    total, thermal = bus[:, 2].sum(), network["gen"][:, 7] > 0
    sites = random.choice(bus[bus[:, 2] > 0, 0], _WIND_FARMS + _STORES, replace=False)
    farms, free = np.zeros((_WIND_FARMS, network["gen"].shape[1])), np.zeros((_WIND_FARMS, network["gencost"].shape[1]))
    farms[:, 0], farms[:, 5:9], free[:, [0, 3]] = sites[:_WIND_FARMS], (1, 100, 1, 0.05 * total), (2, 3)
    gen, costs = np.r_[network["gen"][thermal], farms], np.r_[network["gencost"][: len(thermal)][thermal], free]
    network, is_wind = network | {"gen": gen, "gencost": costs}, np.arange(len(gen)) >= thermal.sum()
    p_max = np.tile(gen[:, 8], (periods, 1))
    p_max[:, is_wind] *= np.clip(0.5 + 0.5 * np.sin(random.normal(0, 0.3, (periods, _WIND_FARMS)).cumsum(0)), 0.02, 1)
    ramps = np.where(is_wind, 1e4, random.uniform(0.08, 0.3, len(gen)) * gen[:, 8] + 0.1)
    per_mwh = random.uniform(0.3, 1.0, len(gen)) * ~is_wind
    emission = np.c_[0 * per_mwh, per_mwh, 0.1 * per_mwh / (gen[:, 8] + 1)]
    size = 0.03 * total
    stores = [
        {"bus": int(site), "p_max": size, "energy_mwh": 4 * size, "initial_mwh": 2 * size, "efficiency": 0.93}
        for site in sites[_WIND_FARMS:]
    ]
    case = jaxdispatch.load_case(network).to_dict()
    for unit, own_max, ramp, terms, is_farm in zip(case["units"], p_max.T, ramps, emission, is_wind, strict=True):
        unit |= {"p_max": own_max.tolist()} if is_farm else {"ramp_up": ramp, "ramp_down": ramp}
        unit["emission"] = dict(zip(("alpha", "beta", "gamma"), terms.tolist(), strict=True))
    for number, store in enumerate(stores, 1):
        unit = {"name": f"Store{number}", "kind": "storage", "p_min": -size} | store
        efficiency = unit.pop("efficiency")
        case["units"].append(unit | {"charge_efficiency": efficiency, "discharge_efficiency": efficiency})
    case |= {"bus_demand_mw": loads[0].tolist(), "bus_demand_mvar": loads[1].tolist()}
    return Day(case, network, {"ramp_mw": ramps, "p_max_mw": p_max, "emission": emission, "stores": stores}, loads)


def _day_and_peer(peer: Path, file: Path, periods: int, seed: int) -> tuple[Day, type]:
    warnings.simplefilter("ignore")
    script = runpy.run_path(str(peer))
    return random_day(script["read_matpower"](file), periods, seed), script["OptimalFlow"]


def _kernel(peer: Path, file: Path, periods: int, count: int) -> dict:
    """On one core. Times are of the CPU, and Ipopt's leaves out the building of its model."""
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    day, flow_of = _day_and_peer(peer, file, periods, seed=0)
    loads = day.loads * np.random.default_rng(1).uniform(0.95, 1.02, (count, 1, *day.loads.shape[1:]))
    problem, seconds = kernels.make_problem(day.case), []
    for _ in range(3):
        began = time.process_time()
        best = jax.device_get(kernels.optimal_dispatch(problem, loads[:, 0], demand_mvar=loads[:, 1]))
        seconds.append(time.process_time() - began)
    flow, began = flow_of(day.network, periods, **day.features), time.process_time()
    expected = [flow.solve(*own) for own in loads[:_BY_IPOPT]]
    ours, theirs = min(seconds[1:]) / count, (time.process_time() - began) / len(expected)
    prices, costs = (np.array([answer[name] for answer in expected]) for name in ("price", "cost"))
    return {
        "case": file.stem.removeprefix("pglib_opf_"),
        "periods": periods,
        "seconds a day": ours,
        "Ipopt's": theirs,
        "over ours": theirs / ours,
        "converged": f"{best.converged.sum()} of {count}",
        "most dearer": (best.objectives[:_BY_IPOPT, 0] / costs - 1).max(),
        "mean price error": np.abs(best.price[:_BY_IPOPT] - prices).mean() / np.abs(prices).mean(),
    }


def _solved(case: dict, device: str | None) -> tuple[np.ndarray, dict]:
    began = time.perf_counter()
    jaxdispatch.configure(cache=False)
    with tempfile.TemporaryDirectory() as folder:
        result = jaxdispatch.solve(case, out=Path(folder, "out"), device=device)
        row = {"seconds": time.perf_counter() - began, "peak MB": round(peak_mb()), "points": len(result.front)}
    ends = result.best_cost(), result.best_emission()
    checked = [jaxdispatch.check(case, end.power_mw, voltage_pu=end.network["voltage_pu"]) for end in ends]
    return np.array(result.front), row | {"feasible": all(one.feasible for one in checked)}


def _front(options: Namespace, file: Path, periods: int, seed: int) -> dict:
    day, flow_of = _day_and_peer(options.ipopt_peer, file, periods, seed)
    front, row = in_processes(_solved, [(day.case, options.device)])[0]
    flow, excess = flow_of(day.network, periods, **day.features), []
    for price in _CARBON_PRICES if periods <= 24 else (0,):
        expected = flow.solve(*day.loads, weights=np.array([1, price]) / (1 + price / 30))
        excess.append((front @ [1, price]).min() / (expected["cost"] + price * expected["emission"]) - 1)
    name = {"case": file.stem.removeprefix("pglib_opf_"), "periods": periods}
    return name | row | {"lowest cost dearer": excess[0], "any sum dearer": max(excess)}


def days(options: Namespace) -> None:
    if not (options.ipopt_peer and options.networks):
        print("\nDays on a network are measured only with --ipopt-peer and --networks.")
        return
    horizons = [(4, 2)] if options.quick else [(24, _DAYS), (168, _BY_IPOPT)]
    jobs = [(options.ipopt_peer, file, *horizon) for file in options.networks for horizon in horizons]
    table(options.out / "network_days.csv", [in_processes(_kernel, [job], one_thread=True)[0] for job in jobs])
    fronts = [_front(options, file, periods, seed=1) for file in options.networks for periods, _ in horizons]
    table(options.out / "network_day_fronts.csv", fronts)


def _committed_front(device: str | None, quick: bool) -> dict:
    began = time.perf_counter()
    jaxdispatch.configure(cache=False)
    with tempfile.TemporaryDirectory() as folder:
        settings = {"guesses": 2} if quick else None
        result = jaxdispatch.solve("rts73-grid", settings=settings, out=Path(folder, "out"), device=device)
        row = {"seconds": time.perf_counter() - began, "peak MB": round(peak_mb()), "points": len(result.front)}
    front, bounds = result.front, result.summary["bounds"]
    row |= {"lowest cost": front[0, 0], "over its bound": front[0, 0] / bounds["cost"] - 1}
    row |= {"lowest emission": front[-1, 1], "over that bound": front[-1, 1] / bounds["emission"] - 1}
    row["widest gap"] = np.abs(np.diff(front, axis=0) / np.ptp(front, axis=0)).max()
    return row | {
        "feasible": all(jaxdispatch.check(result.case, result.solution(i)).feasible for i in result.front_rows)
    }


def committed(options: Namespace) -> None:
    """The whole of `solve rts73-grid`, with no cache."""
    table(options.out / "committed_network.csv", in_processes(_committed_front, [(options.device, options.quick)]))
