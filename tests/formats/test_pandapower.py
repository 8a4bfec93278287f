"""pandapower's networks and exports, beside its own `runopp`."""

import copy
import json
import sys

import pytest

from jaxdispatch import InputError, InputWarning, check, load_case, make_case, solve

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture(scope="module")
def pp():
    import pandapower
    import pandapower.converter.matpower
    import pandapower.converter.pypower
    import pandapower.networks

    return pandapower


def town(pp, sn_mva=10):
    """Odd indices, a switch, a Dyn5 transformer with iron losses, a line out of service, and a full line."""
    net = pp.create_empty_network(sn_mva=sn_mva)
    for index, kv in ((40, 110), (7, 20), (9, 20), (12, 20), (13, 20)):
        pp.create_bus(net, kv, index=index, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_switch(net, 12, 13, "b")
    pp.create_transformer(net, 40, 7, "25 MVA 110/20 kV", max_loading_percent=100)
    for ends, percent, is_closed in (((9, 13), 100, False), ((7, 9), 40, True), ((7, 12), 100, True)):
        pp.create_line(net, *ends, 3, "NA2XS2Y 1x240 RM/25 12/20 kV", max_loading_percent=percent, in_service=is_closed)
    pp.create_load(net, 9, 9, 2)
    pp.create_load(net, 13, 5, 1)
    limits = {"min_p_mw": 0, "max_p_mw": 6, "min_q_mvar": -2, "max_q_mvar": 2, "controllable": True}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 40, 1.02), "ext_grid", 20, cq2_eur_per_mvar2=0.5)
    pp.create_poly_cost(net, pp.create_gen(net, 9, 1, name="Mill", **limits), "gen", 50, cp2_eur_per_mw2=1)
    pp.create_poly_cost(net, pp.create_sgen(net, 12, 1, index=5, **limits), "sgen", 15, cp2_eur_per_mw2=1)
    return net


def by_runopp(pp, net):
    net = copy.deepcopy(net)
    net.trafo["shift_degree"] = 0.0  # which changes no flow here, and which its flat start cannot bear
    pp.runopp(net, numba=False)
    return net


@pytest.mark.slow
def test_every_form_of_a_network_has_the_optimum_of_runopp(pp, tmp_path):
    net = town(pp)
    peer, case = by_runopp(pp, net), load_case(net)
    assert peer.res_line.loading_percent[1] == pytest.approx(40, abs=0.01)
    assert (case.unit_names, case.labels["name"][1]) == (["ext_grid 0", "gen 0", "sgen 5"], "Mill")
    assert ([unit.bus for unit in case.units], net.res_bus.empty) == ([40, 9, 12], True)
    pp.to_json(net, str(tmp_path / "net.json"))
    pp.converter.matpower.to_mpc(town(pp), tmp_path / "net.mat", init="flat", mode="opf")
    exported = pp.converter.pypower.to_ppc(town(pp), init="flat", mode="opf")
    for given in (case, tmp_path / "net.json", tmp_path / "net.mat", exported, make_case(network=net)):
        result = solve(given)
        assert result.best_cost().cost == pytest.approx(peer.res_cost, rel=1e-5)
        assert check(given, result.best_cost()).feasible
        assert 0.99 * peer.res_cost < result.summary["bounds"]["cost"] <= result.best_cost().cost
    assert result.prices().price[0, :4] == pytest.approx(peer.res_bus.lam_p[[40, 7, 9, 12]].tolist(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("p_mw", [1, -1])
def test_a_dc_line_is_applied(pp, p_mw):
    net, ends = town(pp, 1), (12, 9)[::p_mw]  # runopp multiplies loss_mw by sn_mva
    limits = {f"{end}_q_{side}_mvar": q for end, q in (("min", -1), ("max", 1)) for side in ("from", "to")}
    pp.create_dcline(net, *ends, p_mw, 2, 0.05, 1, 1, max_p_mw=2, **limits)
    pp.create_poly_cost(net, 0, "dcline", 1.5)
    assert solve(net, bounds=False).best_cost().cost == pytest.approx(by_runopp(pp, net).res_cost, rel=1e-5)


def test_what_is_not_applied_is_named(pp):
    net = town(pp)
    pp.create_poly_cost(net, 0, "load", 99)
    pp.create_bus(net, 20, index=77)
    with pytest.warns(InputWarning) as caught:
        assert [unit.cost for unit in load_case(net).units] == [unit.cost for unit in load_case(town(pp)).units]
    said = " ".join(str(warning.message) for warning in caught)
    assert "poly_cost 3: not counted" in said and "bus 77: cut off" in said
    pp.create_load(net, 77, 1)
    with pytest.raises(InputError, match="load 2: cut off"):
        load_case(net)
    pp.create_asymmetric_load(net, 9, 0.1)
    with pytest.raises(InputError, match="asymmetric_load 0: our model has no such element"):
        load_case(net)


def test_a_json_file_may_name_no_code_to_load(pp):
    data = json.loads(pp.to_json(town(pp)))
    data["_object"]["name"] = {"_module": "this", "_class": "s", "_object": "{}"}
    with pytest.raises(InputError, match=r"names code to load \(this.s\)"):
        load_case(data)
    assert "this" not in sys.modules


def test_without_pandapower_its_file_is_named_for_what_it_is(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match=r"this is a pandapower network.* pip install pandapower"):
        load_case({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": {}})


def test_a_cost_on_a_dead_bus_goes_to_no_other_unit(pp):
    net = town(pp)
    dead = pp.create_bus(net, 20, in_service=False)
    pp.create_poly_cost(net, pp.create_gen(net, dead, 1, controllable=True), "gen", 1)
    assert [unit.cost for unit in load_case(net).units] == [unit.cost for unit in load_case(town(pp)).units]


def test_a_fixed_reactive_power_stays_fixed_and_a_line_may_have_no_rating(pp):
    net = town(pp)
    net.sgen[["min_q_mvar", "max_q_mvar"]] = 0.0
    pp.create_line(net, 9, 12, 3, "NA2XS2Y 1x240 RM/25 12/20 kV")
    case = load_case(net)
    assert (case.units[2].q_min, case.units[2].q_max) == (0, 0)
    assert [row[5] for row in case.network.branch].count(0) == 1


def test_a_fixed_output_is_cut_as_in_runopp_and_a_second_grid_is_named(pp):
    net = town(pp)
    pp.create_sgen(net, 7, 5, controllable=False, min_p_mw=0, max_p_mw=2)
    pp.create_ext_grid(net, 9)
    with pytest.warns(InputWarning) as caught:
        assert sum(row[2] for row in load_case(net).network.bus) == 9 + 5 - 2
    said = " ".join(str(warning.message) for warning in caught)
    assert "sgen 6: p_mw is cut" in said and "its island has another" in said


def test_a_dc_lines_cost_alone_leaves_the_units_free_and_backwards_it_keeps_its_limit(pp):
    net = town(pp, 1)
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_poly_cost(net, pp.create_dcline(net, 9, 12, -1, 5, 0, 1, 1, max_p_mw=2), "dcline", 1.5)
    with pytest.warns(InputWarning, match="dcline 0 runs backwards"):
        case = load_case(net)
    assert not any(any(unit.cost.model_dump().values()) for unit in case.units)
    assert case.network.dcline[0][9] == pytest.approx(-2 / 1.05)  # at the to-end, for 2 MW at the other


@pytest.mark.slow
def test_a_large_reactive_limit_holds_on_a_base_of_one_mva(pp):
    net = pp.create_empty_network(sn_mva=1)
    pp.create_buses(net, 2, 380, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.03, 0.25, 10, 4, parallel=3)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=9000, min_q_mvar=-3000, max_q_mvar=3000)
    pp.create_gen(net, 1, 100, controllable=True, min_p_mw=0, max_p_mw=3000, min_q_mvar=-50, max_q_mvar=50)
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "gen"], [50, 80])
    pp.create_load(net, 1, 4000, 1030)
    assert solve(net, bounds=False).best_cost().cost == pytest.approx(by_runopp(pp, net).res_cost, rel=1e-5)
