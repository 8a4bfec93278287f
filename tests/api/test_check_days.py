"""`check` and the refusals for a day on a network, with Ipopt's optimum as the schedule."""

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from jaxdispatch import InputError, Solution, check, load_case
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.models.network.grid import bare_grid
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.network import network_in_service, with_lines
from jaxdispatch.solvers.ipopt import IpoptFlow
from tests import networks


def by_ipopt(case):
    case = load_case(case)
    network, units = network_in_service(case), len(case.units)
    flow = IpoptFlow(case, bare_grid(case, network), fleet_of(with_lines(case, network)))
    point = flow.solve(np.array([1.0, 0]), loads_of(case).ravel() / network.base_mva)
    assert point.feasible
    voltage, taken = point.polar[:, 0, network.sources.bus], point.power_mw[:, units:]
    arrays = {"voltage_pu": voltage[:, :units], "q_mvar": np.zeros((case.periods, units))}
    arrays |= {"bus_voltage_pu": point.polar[:, 0], "bus_angle_rad": np.arctan2(point.polar[:, 2], point.polar[:, 1])}
    if taken.size:
        ends = voltage[:, units:].reshape(case.periods, 2, -1).swapaxes(1, 2)
        arrays |= {"dc_line_mw": np.stack([taken, taken], -1), "dc_line_voltage_pu": ends, "dc_line_q_mvar": 0 * ends}
    return Solution(case, 0, *point.objectives, point.power_mw[:, :units], network=arrays)


def test_ipopts_day_is_a_power_flow_of_pypowers_in_each_period():
    best = by_ipopt(networks.day(period_hours=0.5))
    found = check(best.case, best)
    assert found.feasible and (found.cost, found.emission) == pytest.approx((best.cost, best.emission), rel=1e-9)
    for share, power, voltage in zip((0.7, 0.85, 1, 0.8), best.power_mw, best.network["voltage_pu"], strict=True):
        ppc = networks.congested()
        ppc["bus"][:, 2:4] *= share
        ppc["bus"][1, 2] -= power[4]
        ppc["gen"][:, 1], ppc["gen"][:, 5] = power[:4], voltage[:4]
        assert runpf(ppc, ppoption(VERBOSE=0, OUT_ALL=0))[0]["gen"][0, 1] == pytest.approx(power[0], abs=1e-4)


def test_each_miss_names_its_period_and_its_unit_or_bus():
    best, case = by_ipopt(networks.day()), networks.day()
    case["demand_mw"][2] -= 1
    case["units"][1]["p_initial"] = 400
    case["units"][4]["inflow_mw"] = 0
    found = {one[:3] for one in check(case, best).violations}
    assert {("balance", "G1", 3), ("ramp_down", "G2", 1), ("final_mwh", "Dam", 4), ("min_mwh", "Dam", 3)} <= found
    assert [period for name, _, period in found if name == "balance"] == [3]
    voltage = best.network["voltage_pu"] + [[0], [0.2], [0], [0]]
    assert ("v_max", "bus 2", 2) in {one[:3] for one in check(best.case, best, voltage_pu=voltage).violations}


def test_a_day_with_dc_lines_is_written_and_read_back(tmp_path):
    best = by_ipopt(networks.day(networks.dc_lines()))
    best.save(tmp_path / "day.csv")
    assert check(best.case, tmp_path / "day.csv") == (pytest.approx(best.cost), pytest.approx(best.emission), True, [])
    lines = tmp_path / "day.dc_lines.csv"
    lines.write_text("".join(lines.read_text().splitlines(True)[:-1]))
    with pytest.raises(InputError, match="Period 4 has none for DC3"):
        check(best.case, tmp_path / "day.csv")


def test_a_store_does_not_burn_energy_when_it_is_paid_to():
    case = networks.day(shares=(0.4, 0.4, 0.4))
    case["units"][0]["cost"]["b"] = case["units"][3]["cost"]["b"] = -20
    best = by_ipopt(case)
    assert check(case, best).feasible and best.level_mwh["Dam"].max() == pytest.approx(60)


def test_nor_does_one_that_has_spilt_its_inflow_to_make_room():
    case = networks.day(shares=(0.7, 0.5, 0.9), period_hours=3)
    case["units"][0]["cost"]["b"] = case["units"][3]["cost"]["b"] = [30, -20, 30]
    best = by_ipopt(case)
    assert check(case, best).feasible and best.level_mwh["Dam"][:2] == pytest.approx([15, 60], abs=1e-3)


def slow_fleet():
    case = networks.day(shares=(0.5, 0.5, 1.9, 1.9))
    case["network"]["branch"] = [[*row[:2], 0, *row[3:5], 0, *row[6:]] for row in case["network"]["branch"]]
    for unit in case["units"][:4]:
        unit |= {"ramp_up": 100, "ramp_down": 100}
    return case


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (networks.day(shares=(1, 1, 2.2, 1)), "period 3: the load of 1694 MW is more than"),
        (networks.day(demand_mw=None, bus_demand_mw=[[0, 9, 9, 9, 0]] * 3 + [[0, 900, 9, 9, 0]]), "period 4, bus 2"),
        (slow_fleet() | {"demand_mw": [400, 400, 1000, 1000]}, "period 3: the fleet cannot ramp"),
    ],
)
def test_a_day_that_cannot_be_served_is_refused(case, message):
    with pytest.raises(InputError, match=message):
        load_case(case)


def test_inflow_counts_towards_the_demand_and_the_lowest_level_does_not():
    dam = {"name": "Dam", "kind": "storage", "p_min": 0, "p_max": 40, "energy_mwh": 60, "initial_mwh": 30}
    dam |= {"min_mwh": 20, "final_mwh": 0, "inflow_mw": [0, 25, 0]}
    case = {"format_version": 1, "kind": "dispatch", "demand_mw": [10, 20, 5], "units": [dam]}
    assert check(case, [[10], [20], [5]]).feasible
    with pytest.raises(InputError, match="period 3: to serve 6 MW takes more energy"):
        load_case(case | {"demand_mw": [10, 20, 6]})
