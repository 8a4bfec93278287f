"""The 366 days of 2020 on the network of RTS-GMLC, as one sweep: prices and emission over the year.

    python experiments/rts_year.py RTS_FOLDER --out DIR

The data are those of DOE/NREL/ALLIANCE. The folder holds RTS_GMLC.m, gen.csv, storage.csv, DAY_AHEAD_regional_Load.csv
and DAY_AHEAD_wind.csv. Every thermal unit may go down to 0, and so burns fuel on the convex hull of its heat curve and
of being off. The solar plants stay off, and the hydro plants may give their ratings all year.
"""

import argparse
import csv
import time
from pathlib import Path

import numpy as np
from common import figure, table

import jaxdispatch

_HOURS, _TONNES_PER_POUND, _AREA = 24, 0.45359237e-3, 6


def _rows(file: Path) -> list[dict[str, str]]:
    with file.open(newline="", encoding="utf-8") as lines:
        return list(csv.DictReader(lines))


def _by_day(file: Path) -> dict[str, np.ndarray]:
    """Each column, [days, hours]."""
    rows = _rows(file)
    return {name: np.array([row[name] for row in rows], float).reshape(-1, _HOURS) for name in rows[0]}


def _fuel_curve(row: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """MW and MMBTU an hour. It is a line from the origin to the most efficient output, and the file's curve beyond."""
    mw = float(row["PMax MW"]) * np.array([row[f"Output_pct_{k}"] for k in range(4)], float)
    rates = np.array([row["HR_avg_0"], *(row[f"HR_incr_{k}"] for k in (1, 2, 3))], float) / 1000
    fuel = np.cumsum(rates * np.diff(mw, prepend=0))
    best = np.argmin(fuel / mw)
    return np.r_[0, mw[best:]], np.r_[0, fuel[best:]]


def _unit(row: dict[str, str], store: dict[str, str] | None) -> dict:
    p_max, ramp = float(row["PMax MW"]), 60 * float(row["Ramp Rate MW/Min"])
    unit = {"name": row["GEN UID"], "bus": int(row["Bus ID"]), "p_min": 0, "p_max": p_max}
    unit |= {"q_min": float(row["QMin MVAR"]), "q_max": float(row["QMax MVAR"])}
    if store and row["Unit Type"] == "STORAGE":
        efficiency = (float(row["Storage Roundtrip Efficiency"]) / 100) ** 0.5
        unit |= {"kind": "storage", "p_min": -float(row["Pump Load MW"])}
        unit |= {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
        return unit | {
            "energy_mwh": 1000 * float(store["Max Volume GWh"]),
            "initial_mwh": 1000 * float(store["Initial Volume GWh"]),
        }
    if row["Unit Type"] not in ("CT", "CC", "STEAM", "NUCLEAR"):
        return unit | {"cost": {"b": 0}, "emission": {"beta": 0}}
    mw, fuel = _fuel_curve(row)
    cost = fuel * float(row["Fuel Price $/MMBTU"]) + mw * float(row["VOM"])
    emission = fuel * float(row["Emissions CO2 Lbs/MMBTU"]) * _TONNES_PER_POUND
    unit |= {"ramp_up": ramp, "ramp_down": ramp}
    return unit | {"cost": {"points": np.c_[mw, cost].tolist()}, "emission": {"points": np.c_[mw, emission].tolist()}}


def year_of(folder: Path) -> tuple[dict, list[dict]]:
    """The case, and a scenario for each day. A region's load is shared out as the network's file has it."""
    network = jaxdispatch.load_case(folder / "RTS_GMLC.m").to_dict()["network"] | {"gen": []}
    stores = {row["GEN UID"]: row for row in _rows(folder / "storage.csv") if row["position"] == "head"}
    rows = [row for row in _rows(folder / "gen.csv") if row["Unit Type"] not in ("PV", "RTPV", "CSP")]
    units = [_unit(row, stores.get(row["GEN UID"])) for row in rows]
    bus, regions = np.array(network["bus"]), _by_day(folder / "DAY_AHEAD_regional_Load.csv")
    shares = [mw / bus[bus[:, _AREA] == area, 2].sum() for mw, area in bus[:, [2, _AREA]]]
    loads = np.stack([regions[f"{area:.0f}"] for area in bus[:, _AREA]], -1) * shares
    wind = {name: mw for name, mw in _by_day(folder / "DAY_AHEAD_wind.csv").items() if "WIND" in name}
    days = [
        {"bus_demand_mw": own, **{f"{name}.p_max": mw[day] for name, mw in wind.items()}}
        for day, own in enumerate(loads)
    ]
    case = {"format_version": 1, "name": "rts-gmlc", "kind": "network", "emission_unit": "t CO2"}
    return case | {"network": network, "units": units, "bus_demand_mw": loads[0].tolist()}, days


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--quick", action="store_true", help="every thirtieth day")
    parser.add_argument("--device", choices=("cpu", "gpu"))
    options = parser.parse_args()
    jaxdispatch.configure()
    case, year = year_of(options.folder)
    days, began = np.arange(0, len(year), 30 if options.quick else 1), time.perf_counter()
    swept = jaxdispatch.sweep(
        case,
        scenarios={f"day {day + 1}": year[day] for day in days},
        settings={"guesses": 1},  # each day's cheapest schedule alone
        keep_prices=True,
        out=options.out / ("sweep-quick" if options.quick else "sweep"),
        device=options.device,
    )
    print(f"{len(days)} days in {time.perf_counter() - began:.0f} s, {swept.summary['ipopt_fallbacks']} by Ipopt")
    cost, emission = np.array([front[0] if len(front) else [np.nan] * 2 for front in swept.fronts().values()]).T
    loads, prices = np.array([year[day]["bus_demand_mw"] for day in days]), swept.prices
    paid = (prices * loads).sum((1, 2)) / loads.sum((1, 2))
    columns = {"day": days + 1, "cost": cost, "emission": emission, "price paid by the load": paid}
    columns |= {"lowest price": prices.min((1, 2)), "highest price": prices.max((1, 2))}
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    table(options.out / "year.csv", rows)

    def panel(axes, name: str) -> None:
        if name == "price ($/MWh)":
            band = columns["lowest price"], columns["highest price"]
            axes.fill_between(days + 1, *band, alpha=0.3, label="all buses and hours")
            axes.plot(days + 1, paid, label="paid by the load")
        else:
            axes.plot(days + 1, emission)
        axes.set(xlabel="day of 2020", ylabel=name)

    figure(options.out / "year.png", ["price ($/MWh)", "emission (t CO2 a day)"], panel)


if __name__ == "__main__":
    main()
