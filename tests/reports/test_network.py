"""The drawing of a network and its limits that bind, against PYPOWER's optima."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pypower.api import ppoption, runopf
from scipy.spatial.distance import pdist

from jaxdispatch import load_case, solve
from jaxdispatch.api.reporting import rebuild_report
from jaxdispatch.reports.binding import branch_loading, branch_names, limits_of
from jaxdispatch.reports.colours import first_grouping, groupings
from jaxdispatch.reports.network_layout import bus_places
from jaxdispatch.reports.wording import detail_lines
from tests import networks

SHARES = 0.3, 1.0, 0.8


def optimum(ppc, share=1.0):
    ppc["bus"][:, 2:4] *= share
    found = runopf(ppc, ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COMPTOL=1e-9))
    assert found["success"]
    return found


def arrays_of(found):
    bus, gen = found["bus"], found["gen"]
    voltages = {"bus_voltage_pu": bus[:, 7], "bus_angle_rad": np.radians(bus[:, 8])}
    return voltages | {"power_mw": gen[None, :, 1], "q_mvar": gen[:, 2]}


def binding(case, arrays):
    limits = limits_of(case, arrays)
    return {(kind, names[i]) for kind, names, binds in limits for i in np.flatnonzero(binds.any(0))}


def with_a_multiplier(found):
    buses = [f"bus {number:.0f}" for number in found["bus"][:, 0]]
    units = [f"G{i + 1}" for i in range(len(found["gen"]))]
    branches = [f"branch {a:.0f}-{b:.0f}" for a, b in found["branch"][:, :2]]
    multipliers = {
        "rating": (branches, found["branch"][:, 17:19].sum(1)),
        "highest voltage": (buses, found["bus"][:, 15]),
        "lowest voltage": (buses, found["bus"][:, 16]),
        "highest output": (units, found["gen"][:, 21]),
        "lowest output": (units, found["gen"][:, 22]),
        "highest reactive power": (units, found["gen"][:, 23]),
        "lowest reactive power": (units, found["gen"][:, 24]),
    }
    return {(kind, names[i]) for kind, (names, mu) in multipliers.items() for i in np.flatnonzero(mu > 1e-4)}


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    case, folder = load_case(networks.congested()).to_dict(), tmp_path_factory.mktemp("day")
    return solve(case | {"demand_mw": [770 * share for share in SHARES]}, out=folder, bounds=False), folder


def test_the_limits_that_bind_are_those_with_a_multiplier():
    case, found = load_case(networks.congested()), optimum(networks.congested())
    assert binding(case, arrays_of(found)) == with_a_multiplier(found) >= {("rating", "branch 4-5")}
    flows = np.hypot(found["branch"][:, [13, 15]], found["branch"][:, [14, 16]]).max(1)
    assert branch_loading(case, arrays_of(found))[0] == pytest.approx(flows / found["branch"][:, 5])


def test_a_unit_that_is_off_binds_nothing_and_a_ramp_counts_from_the_initial_output():
    case, arrays = load_case(networks.congested()).to_dict(), arrays_of(optimum(networks.congested()))
    case["units"][0] |= {"p_initial": 30, "ramp_down": 30}
    case, arrays["power_mw"] = load_case(case), np.zeros((1, 4))
    assert binding(case, arrays) >= {("lowest output", "G1"), ("ramp down", "G1")}
    assert not [name for _, name in binding(case, arrays | {"on": np.zeros((1, 4))}) if name.startswith("G")]


def test_parallel_branches_have_names_of_their_own():
    ppc = networks.congested()
    ppc["branch"][1, :2] = 2, 1
    assert branch_names(load_case(ppc))[:3] == ["branch 1-2 #1", "branch 2-1 #2", "branch 1-5"]


@pytest.mark.slow
def test_the_drawing_follows_the_period(browser, day):
    page, errors = browser.new_page(), []
    page.on("pageerror", errors.append)
    page.goto((day[1] / "report.html").as_uri())
    page.wait_for_selector("#explorer")
    page.press("#period", "Home")
    for share in SHARES:
        found = optimum(networks.congested(), share)
        prices = list(map(float, page.locator("#values text").all_text_contents()))
        assert prices == pytest.approx(found["bus"][:, 13], abs=0.011)
        links, full = (page.locator(f"#{name} path").all() for name in ("links", "full"))
        expected = np.flatnonzero(found["branch"][:, 17:19].sum(1) > 1e-4)
        assert [line.get_attribute("d") for line in full] == [links[i].get_attribute("d") for i in expected]
        assert ("branch 4-5" in page.inner_text("#binding")) == (5 in expected)
        page.press("#period", "ArrowRight")
    assert (errors, page.locator("#fronts, #convergence").count()) == ([], 0)
    assert "  rating binds: branch 4-5 (2 h)" in detail_lines(day[0])


@pytest.mark.slow
def test_without_scripts_it_shows_the_peak_as_the_script_does(browser, day):
    seen = []
    for has_scripts in (False, True):
        page = browser.new_context(java_script_enabled=has_scripts).new_page()
        page.goto((day[1] / "report.html").as_uri())
        page.wait_for_selector("#explorer" if has_scripts else "#map")
        seen.append([page.inner_html(f"#{name}") for name in ("map-title", "map")] + [page.inner_text("#binding")])
    assert seen[0] == seen[1]
    assert "period 2" in seen[0][0]


@pytest.mark.slow
def test_the_page_of_one_period_needs_no_matplotlib(tmp_path):
    code = (
        "import sys, jaxdispatch; from tests import networks; jaxdispatch.solve(networks.congested(), out=sys.argv[1]"
    )
    code += ", bounds=False); assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True, cwd=Path(__file__).parents[2])
    assert 'id="map"' in (tmp_path / "report.html").read_text("utf-8")


def test_a_folder_without_angles_says_that_it_knows_no_flows(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data/version1/interrupted_network", tmp_path / "old")
    with np.load(tmp_path / "old/solutions.npz") as stored:
        arrays = {name: stored[name] for name in stored if name != "bus_angle_rad"}
    np.savez(tmp_path / "old/solutions.npz", **arrays)
    assert {"network_map.png", "network_map.pdf", "network.png"} <= {f.name for f in rebuild_report(tmp_path / "old")}
    assert "cannot say which branches are full" in (tmp_path / "old/report.html").read_text("utf-8")


def test_islands_and_the_leaves_of_a_star_lie_apart():
    ring, star = [(n, (n + 1) % 200) for n in range(200)], [(200, n) for n in range(201, 207)]
    ends = np.array([*ring, *star, (207, 208), (208, 207), (209, 210), (210, 211), (212, 212)])
    places = bus_places(214, ends)
    assert pdist(np.c_[places.real, places.imag]).min() > 0.4
    assert np.abs(np.diff(places[ends])).max() < 2
    assert np.array_equal(places, bus_places(214, ends))


def test_a_fuel_keeps_its_colour_and_a_label_of_names_groups_nothing():
    case = load_case("rts73").to_dict()
    for unit in case["units"]:
        unit["labels"] = {"name": f"The {unit['name']}", **unit.get("labels", {})}
    every, fewer = groupings(load_case(case)), load_case("deed5").to_dict()
    fewer["units"][3]["labels"] = {"fuel": "gas"}
    by_unit, by_fuel = groupings(load_case(fewer))
    assert every[first_grouping(every)].title == "fuel"
    assert every[2].colours["gas"] == by_fuel.colours["gas"] == by_unit.colours[by_unit.texts[3]]
    assert len(set(every[2].colours.values())) == len(every[2].colours)
