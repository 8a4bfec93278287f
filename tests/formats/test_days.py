"""Loads by bus, terms by period, buyers and reservoirs, in every format."""

import time
import warnings

import numpy as np
import pytest
from pypower.api import case9, case300

from jaxdispatch import InputError, load_case, make_case, save_case

LOADS = np.outer([1, 0.5, 0.75], case9()["bus"][:, 2])  # at buses 5, 7 and 9
MARKET = {
    "names": ["Grid", "Buyer", "Dam"],
    "kind": ["thermal", "thermal", "storage"],
    "p_min": [-20, [-80, -10, 0], 0],
    "p_max": [400, 0, 40],
    "a": [[1, 2, 3], None, None],
    "b": [[10, 90, -5.5], 20, None],
    "c": [0.01, [0.1, 0.2, 0.3], None],
    "alpha": [[0, 1, 0], 0, None],
    "beta": [[0.4, 0.7, 0.1], 0, None],
    "gamma": [[0, 1e-4, 0], 0, None],
    "energy_mwh": [None, None, 60],
    "initial_mwh": [None, None, 50],
    "min_mwh": [None, None, 20],
    "inflow_mw": [None, None, [60, 0, 10]],
}


@pytest.mark.parametrize("suffix", [".json", ".xlsx", ""])
@pytest.mark.parametrize(
    "fields",
    [
        MARKET | {"demand_mw": [50, 0, 70], "inflow_mw": [None, None, 4]},
        MARKET | {"network": case9(), "bus": [1, 2, 3], "bus_demand_mw": LOADS, "bus_demand_mvar": LOADS / 3},
        {"network": case9(), "bus_demand_mw": LOADS[:1]},
        {"network": "ieee30", "demand_mw": [200, 250], "period_hours": 0.5, "ramp_up": 30},
    ],
)
def test_a_round_trip_loses_nothing(fields, suffix, tmp_path):
    save_case(case := make_case(**fields), tmp_path / f"day{suffix}")
    assert load_case(tmp_path / f"day{suffix}") == case


def test_a_network_lends_its_units_unless_they_are_given():
    day = make_case(network=case9(), demand_mw=[300, 200], ramp_up=[10, 20, None], b=[[1, 2], 3, 4])
    assert [(unit.bus, unit.p_max, unit.ramp_up) for unit in day.units] == [(1, 250, 10), (2, 300, 20), (3, 270, None)]
    assert (day.periods, day.units[0].cost.b, day.units[0].cost.c) == (2, (1, 2), 0.11)
    assert make_case(network=day, ramp_down=50).demand_mw == (300, 200)
    by_number = make_case(network=day, b=1, bus_demand_mw={9: LOADS[:, 8], "5": LOADS[:, 4], "bus 7": LOADS[:, 6]})
    assert (by_number.demand_mw, np.array(by_number.bus_demand_mw).tolist()) == (None, LOADS.tolist())
    with pytest.raises(InputError, match="ramp_up has 2 entries, but there are 3 units by the network"):
        make_case(network=case9(), ramp_up=[1, 2])
    with pytest.raises(InputError, match="network: 'deed5' is a dispatch case"):
        make_case(network="deed5")


@pytest.fixture
def with_table(tmp_path):
    def read(case, **tables):
        save_case(case, tmp_path)
        for name, text in tables.items():
            (tmp_path / f"{name}.csv").write_text(text.replace("|", "\n"))
        with warnings.catch_warnings(action="ignore"):
            return load_case(tmp_path)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "period,5,7,9|1,5,7,9|2,9,7,2.5",
        "Loads|Hour;Bus 9 (kW);bus_5;7 (MW);1|2;2500;9;7;0|1;9000;5;7;0",
        ",5,7,9|0,5,7,9|1,9,7,2.5",
        "time,5,7,9|2026-01-05 00:00,5,7,9|2026-01-05 01:00,9,7,2.5",
        "bus,1,2|5,5,9|7,7,7|9,9,2.5",
        "period,1,2|bus 5,5,9|bus 7,7,7|bus 9,9,2.5",
        "bus 5,bus 7,bus 9|5,7,9|9,7,2.5",
    ],
)
def test_a_table_of_loads_as_people_have_it(text, with_table):
    loads = np.array(with_table(case9(), bus_loads=text).bus_demand_mw)
    assert (loads[:, [4, 6, 8]].tolist(), loads.sum()) == ([[5, 7, 9], [9, 7, 2.5]], 39.5)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"bus_demand_mw": "period,5,7,9,12|1,5,7,9,0|2,9,7,2,4"}, "period 2: there is no bus 12"),
        ({"bus_demand_mw": "period,5,7|1,5,7"}, "bus 9 is missing, but has a Pd of 125"),
        ({"bus_demand_mw": "period,5,7,9|1,5,,9"}, r"row 2, column 3 \('bus 7'\): a number is missing"),
        ({"bus_demand_mw": "period,5,7,9,bus 9|1,5,7,9,9"}, "'bus 9' is also in column 4"),
        ({"bus_demand_mw": "period,5,7,9 (pu)|1,5,7,9"}, "must be in kW, MW or GW"),
        ({"bus_demand_mw": "t,5,7,9|1,5,7,9", "bus_demand_mvar": "t,5,7,9 (MW)|1,1,1,1"}, "must be in kVAr or MVAr"),
        ({"bus_demand_mw": "t,5,7,9|1,5,7,9|2,5,7,9", "bus_demand_mvar": "t,5,7,9|1,1,1,1"}, "period 2 has none"),
        ({"bus_demand_mw": "t,5,7,9|1,5,7,9", "demand": "demand|300"}, "give one of them"),
        ({"demand": "demand|300|200", "profiles": "period,G1:beta|1,3"}, "'G1': emission.beta .* period 2 has none"),
    ],
)
def test_a_bad_table_is_named(tables, message, with_table):
    with pytest.raises(InputError, match=message):
        with_table(case9(), **tables)


def test_loads_that_do_not_fit_the_network_are_named():
    with pytest.raises(InputError, match="period 2: it has 8 values, but there are 9 buses: bus 9 has none"):
        make_case(network=case9(), bus_demand_mw=[LOADS[0], LOADS[1, :8]])
    with pytest.raises(InputError, match="period 3: bus 7 has no value"):
        make_case(network=case9(), bus_demand_mw={5: [1, 2, 3], 7: [1, 2], 9: [1, 2, 3]})
    cut = case9()
    cut["bus"][4, 1] = 4
    with pytest.raises(InputError, match="period 1: bus 5 is isolated"):
        make_case(network=cut, bus_demand_mw=LOADS)


def test_too_many_periods_of_buses_are_refused_before_they_are_parsed():
    began = time.process_time()
    with pytest.raises(InputError, match="10,000 periods of 300 buses are 3,000,000 together; the limit is 250,000"):
        make_case(network=case300(), bus_demand_mw=np.ones((10_000, 300)))
    assert time.process_time() - began < 1


UNITS = "name,p_min,p_max,b,beta (kg/MWh)|Grid,-20,100,,|Gas,0,100,60,500"


def test_terms_by_period_are_converted_by_their_units(with_table):
    profiles = "period,Grid:marginal cost (ct/kWh),Grid.beta (t/MWh)|1,1,0.25|2,9,0.5"
    grid = with_table(make_case(demand_mw=[50, 50], p_min=0, p_max=60, b=1), units=UNITS, profiles=profiles).units[0]
    assert (grid.cost.b, grid.emission.beta) == ((10, 90), (250, 500))


@pytest.mark.parametrize(
    ("units", "title", "message"),
    [
        (UNITS, "Grid:b ($/h)", "here b is the term in P of the cost"),
        (UNITS, "Grid:b (kg/MWh)", "here b is the term in P of the cost"),
        ("name,p_min (kW),p_max (kW)|Grid,0,90000", "Grid:b", "two readings"),
        ("name,p_min,p_max,a ($/MW^2h),b|Grid,0,90,1,2", "Grid:c", "two readings"),
    ],
)
def test_a_term_by_period_with_two_readings_is_refused(units, title, message, with_table):
    with pytest.raises(InputError, match=message):
        with_table(make_case(demand_mw=[50], p_min=0, p_max=60, b=1), units=units, profiles=f"period,{title}|1,1")
