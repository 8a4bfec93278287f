"""Scenarios of any figure by period."""

import json
import os
import signal

import numpy as np
import pytest
from scipy.optimize import linprog

from jaxdispatch import InputError, Interrupted, check, load_case, load_sweep, make_case, sweep
from jaxdispatch.formats.scenarios import as_json, load_scenarios
from jaxdispatch.runs import programs
from jaxdispatch.runs.batch import build
from jaxdispatch.runs.request import Request, make_job
from jaxdispatch.runs.specification import spec_of
from tests import networks, oracle, plain

NAMES = ["Grid", "Gas", "Wind"]
TOWN = {"demand_mw": [50, 80, 60], "p_min": [-20, 10, 0], "p_max": [60, 100, 30], "a": [0, 7, 0], "b": [40, 60, 0]}
DAYS = {
    "usual": {},
    "windy": {"Wind.p_max": [90, 45, 70], "demand_mw": [40, 85, 60]},
    "outage": {"Gas.p_min": [10, 10, 0], "Gas.p_max": [100, 100, 0]},
    "dear": {"Grid.b": [10, 90, 65], "Gas.b": 50},
    "slip": {"Gas.p_max": [100, 0, 100]},
}
LONG = """scenario;hour;Load (kW);Wind.p_max;Gas:p_min;Gas.Pmax (MW);Grid.b ($/kWh);Gas.p_initial
windy;2;85000;45;;;;
windy;1;40000;90;;;;
dear;1;;;10;100;0,01;20
windy;3;60000;70;;;;
dear;2;;;10;100;0,09;
dear;3;;;0;0;0,065;
"""


def town():
    return make_case(names=NAMES, **TOWN)


def lowest_cost(scenario, wind_factor=1):
    """One linear programme for each period."""
    figures = {key: np.tile(np.array(TOWN[key], float), (3, 1)) for key in ("p_min", "p_max", "a", "b")}
    for key, values in scenario.items():
        if "." in key:
            figures[key.split(".")[1]][:, NAMES.index(key.split(".")[0])] = values
    figures["p_max"][:, 2] *= wind_factor
    return sum(
        linprog(b, A_eq=[[1, 1, 1]], b_eq=[load], bounds=np.c_[low, high]).fun + a @ (high > 0)
        for low, high, a, b, load in zip(*figures.values(), scenario.get("demand_mw", TOWN["demand_mw"]), strict=True)
    )


def test_scenarios_go_on_after_a_stop_and_are_stored(tmp_path):
    options = {"grid": {"Wind.p_max": ["x1", "x0.5"]}, "evaluations": 300, "settings": {"population": 4, "effort": 8}}
    options |= {"out": tmp_path, "memory_mb": 10}
    programs.programs_for.cache_clear()
    with pytest.raises(Interrupted):
        sweep(town(), scenarios=DAYS, progress=lambda _: os.kill(os.getpid(), signal.SIGINT), **options)
    assert json.loads((tmp_path / "swept_scenarios.json").read_text()) == DAYS
    table = sweep(town(), scenarios=tmp_path / "swept_scenarios.json", **options).table
    assert programs.programs_for.cache_info().misses == 0  # each scenario is a convex programme
    for factor, name, cost, error in zip(
        *(table[key] for key in ("Wind.p_max", "scenario", "min_cost", "error")), strict=True
    ):
        if name == "slip":
            assert error.startswith("unit 'Gas': p_min (10) is above p_max (0) in period 2")
        else:
            assert cost == pytest.approx(lowest_cost(DAYS[name], float(factor[1:])), rel=1e-6)
    with pytest.raises(InputError, match="differs in: scenarios"):
        sweep(town(), scenarios=DAYS | {"dear": {"Grid.b": [10, 90, 66], "Gas.b": 50}}, **options)


def batches(case, scenarios):
    spec = spec_of(case)
    job = make_job(Request(spec, scenarios=load_scenarios(scenarios, spec.case)))
    return [len(numbers) for numbers in build(job).values()]


def test_outages_zones_stores_and_statistics_leave_one_shape():
    case = plain.with_renewables(plain.random_dispatch(0))
    case["units"][0]["prohibited_zones"] = [[case["units"][0]["p_min"] + 1, case["units"][0]["p_min"] + 2]]
    case.pop("loss", None)
    case["units"].append({"name": "Dam", "kind": "storage", "p_min": -9, "p_max": 9, "energy_mwh": 9, "initial_mwh": 5})
    case["units"].append({"name": "Grid", "p_min": -300, "p_max": 300, "cost": {"b": 9}, "emission": {"beta": 1}})
    case = load_case(case)
    first, (wind, sun) = case.units[0], (next(u.name for u in case.units if getattr(u, k)) for k in ("wind", "solar"))
    night = np.arange(case.periods) != 1
    scenarios = [
        {},
        {f"{first.name}.p_min": first.p_min * night, f"{first.name}.p_max": first.p_max * night},
        {f"{first.name}.p_min": first.p_min + 3, "Dam.initial_mwh": 2},
        {"Dam.inflow_mw": 3 * night, "Grid.gamma": 0.01 * night},
        {f"{wind}.wind.weibull_scale": 5 + night, f"{sun}.solar_lognormal_mu": np.where(night, 5, np.nan)},
    ]
    assert batches(case, scenarios) == [5]


@pytest.mark.slow
def test_a_commitments_forecast_and_prices(tmp_path):
    case = plain.random_commitment(1)
    name, periods = case["units"][0]["name"], len(case["demand_mw"])
    case["units"].append({"name": "Wind", "p_min": 0, "p_max": [5] * periods})
    winds = {"calm": [0] * periods, "gusty": [20 * (t % 2) for t in range(periods)]}
    rows = [f"{day},{mw},{30 + len(day)}" for day, wind in winds.items() for mw in wind]
    (tmp_path / "days.csv").write_text("\n".join([f"scenario,Wind.p_max,{name}.b", *rows]))
    words = ["sweep", "case.json", "--scenarios", "days.csv", "--keep-schedules", "--out", "s"]
    (tmp_path / "case.json").write_text(json.dumps(case))
    assert plain.command(*words, cwd=tmp_path).returncode == 0
    swept = load_sweep(tmp_path / "s")
    for day, wind in winds.items():
        case["units"][-1]["p_max"], case["units"][0]["cost"]["b"] = wind, 30 + len(day)
        found = swept.schedules()[day, 0]
        checked = check(case, found["power_mw"][0], on=found["on"][0])
        assert (checked.feasible, checked.cost) == (True, pytest.approx(swept.fronts()[day, 0][0, 0]))


def read(text, case, folder):
    (folder / "days.csv").write_text(text.replace("|", "\n"))
    return {name: as_json(one, case) for name, one in load_scenarios(folder / "days.csv", case).items()}


@pytest.mark.filterwarnings("ignore::jaxdispatch.InputWarning")
def test_a_long_table(tmp_path):
    dear = {"Grid.b": [10, 90, 65], "Gas.p_initial": 20} | DAYS["outage"]
    assert read(LONG, town(), tmp_path) == {"windy": DAYS["windy"], "dear": dear}
    wide = read("Scenarios|hour,scenario,high|1,1,2|2,3,4|3,5,6", town(), tmp_path)
    assert wide == {"scenario": [1, 3, 5], "high": [2, 4, 6]}
    text = "Scenario,bus 4,Bus 2 (kW),bus 3,bus 2 (MVAr),bus 3 (MVAr),bus 4 (kVAr)|2030,4,2000,3,-2,0,500"
    loads = {"bus_demand_mw": [[0, 2, 3, 4, 0]], "bus_demand_mvar": [[0, -2, 0, 0.5, 0]]}
    assert read(text, load_case(networks.congested()), tmp_path) == {"2030": loads}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,period,Wind.p_max|a,1,5|a,2,5", "scenario 'a': Wind.p_max has 2 values, .* period 3 has none"),
        ("scenario,period,Wind.p_max|a,1,5|a,2,|a,3,5", "scenario 'a', row 3, .*'Wind.p_max'.* missing for period 2"),
        ("scenario,period,demand|a,1,5|a,3,5|a,4,5", "scenario 'a', row 3, .* 2 is due here"),
        ("scenario,period,Wnd.p_max|a,1,5", "column 3 .* Did you mean 'Wind'"),
        ("scenario,period,wind|a,1,5", "column 3 .* unknown"),
        ("scenario,period,Wind.p_max,Wind:Pmax|a,1,5,5", "column 4 .* twice"),
        ("scenario,Gas.ramp_up|a,5|a,6|a,5", "row 3, .* ramp_up cannot change"),
        ("scenario,bus 1|a,5|a,6|a,5", "scenario 'a': bus_demand_mw is for a case with a network"),
    ],
)
def test_a_bad_table_is_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(text, town(), tmp_path)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"demand": [1]}, "unknown key 'demand'. Did you mean 'demand_mw'"),
        ({"G1.p_max": [np.nan, 4]}, "G1.p_max, period 1: it must be a finite number"),
        ({"G1.ramp_up": [1, 2]}, "G1.ramp_up is one number"),
        ({"G*.c": 0, "G2.c": 1}, "the c of unit 'G2' is given twice"),
        ({"G1.b": 3}, "the grid would overwrite its G1.b"),
        ({"G1.p_max": [40, -1]}, r"unit 'G1': p_min \(0\) is above p_max \(-1\) in period 2"),
        ({"demand_mw": [700, -1]}, "demand_mw, period 2: -1 MW is negative"),
        ({"demand_mw": [700, 700], "bus_demand_mvar": np.ones((2, 5))}, "give one of them"),
        ({"bus_demand_mw": [[1] * 5, [1] * 4]}, "period 2: .* bus 5 has none"),
        ({"bus_demand_mw": {2: [1, 1], 3: [1, 1], 4: [1, 1], 8: [0, 1]}}, "period 2: there is no bus 8"),
        ([[1] * 5, [1, 1, np.inf, 1, 1]], "period 2: the load of bus 3 is not finite"),
    ],
)
def test_a_bad_scenario_is_named(scenario, message):
    case = make_case(network=networks.congested(), demand_mw=[700, 600])
    with pytest.raises(InputError, match=f"scenario 'x': .*{message}"):
        sweep(case, scenarios={"x": scenario}, grid={"G1.b": [14]})


@pytest.mark.slow
def test_days_on_a_network_share_a_batch_and_have_pypowers_costs():
    """Nothing links the periods. In one scenario the slack unit is out."""
    ppc = networks.congested()
    case, shares = make_case(network=ppc, demand_mw=[700, 600]), np.array([[0.6], [0.5]])
    slack = np.flatnonzero(ppc["gen"][:, 0] == ppc["bus"][ppc["bus"][:, 1] == 3, 0])[0]
    loads = {"bus_demand_mw": ppc["bus"][:, 2] * shares, "bus_demand_mvar": ppc["bus"][:, 3] * shares / 2}
    derated = {f"G{slack + 1}.p_max": [50, 0], f"G{slack + 1}.p_min": 0}
    scenarios = {"loads": loads, "derated": derated, "tariff": {"G2.b": [15, 45], "demand_mw": [650, 500]}}
    assert batches(case, scenarios) == [3]

    def cost(name, t):
        one = networks.congested()
        total = {"loads": 770 * shares[t, 0], "derated": [700, 600][t], "tariff": [650, 500][t]}[name]
        one["bus"][:, 2:4] *= total / 770 * np.array([1, 0.5 if name == "loads" else 1])
        if name == "derated":
            one["gen"][slack, 8:10] = [50, 0][t], 0
        if name == "tariff":
            one["gencost"][1, 5] = [15, 45][t]
        return oracle.lowest_cost(one)

    expected = [cost(name, 0) + cost(name, 1) for name in scenarios]
    assert sweep(case, scenarios=scenarios).table["min_cost"] == pytest.approx(expected, rel=1e-5)
