import numpy as np
import pytest
from pypower.api import case9, ppoption, runopf
from scipy.io import savemat

from jaxdispatch import InputError, InputWarning, kernels, load_case, save_case
from tests import networks
from tests.oracle import matpower_text

TEXT = matpower_text(case9())
LINES = TEXT.count("\n")


def load(tmp_path, text):
    (tmp_path / "case.m").write_text(text)
    return load_case(tmp_path / "case.m")


def test_plain_file_is_a_cost_only_case(tmp_path):
    case = load(tmp_path, TEXT)
    assert (case.kind, case.has_emission, case.unit_names) == ("network", False, ["G1", "G2", "G3"])
    assert [case.column(f"cost.{term}")[0] for term in "abc"] == [150, 5, 0.11]


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace(";\n\t", " % it's a comment; 1 2\n\t"),
        TEXT.replace("0\t", "0, "),
        TEXT.replace("\t345.0", " ... more\n 3.45e2"),
        TEXT.replace("mpc", "s") + "end\n",
        TEXT + "%{\nmpc.baseMVA = 1;\n%}\nmpc.bus_name = {\n'50% ];';\n'it''s';\n};\n",
        TEXT.replace("\t90.0\t", "\t100 - 10\t").replace("\t125.0\t", "\t(5)^3\t").replace("= 100", "= 1e3/10"),
    ],
    ids=["crlf", "comments", "commas", "continued", "renamed", "labels", "sums"],
)
def test_spellings_of_the_same_file(tmp_path, text):
    assert load(tmp_path, text) == load(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3;\n", f"line {LINES + 1}: a statement.*'PD' is not a variable"),
        (TEXT + "mpc.baseMVA = 10;\n", f"line {LINES + 1}"),
        (TEXT + "mpc.dcline = [1 2 1];\n", f"line {LINES + 1}: .* needs 17 values"),
        (TEXT + "mpc = toggle_dcline(mpc, 'on');\n", f"line {LINES + 1}: a statement"),
        (TEXT + "system('ls');\n", f"line {LINES + 1}"),
        (TEXT[:-2] + " * 2;\n", "a statement that is not applied"),
        (TEXT[:-2] + "';\n", "a statement that is not applied"),
        (TEXT[:-3], "never closed"),
        (TEXT.replace("\t90.0\t", "\t90/kilo\t"), "line 9: mpc.bus holds"),
        (TEXT.replace("\t90.0\t", "\t100--10\t"), "line 9: mpc.bus holds"),
        (TEXT.replace("\t90.0\t", "\t100 -10\t"), "line 9: this row of mpc.bus has 14"),
        (TEXT.replace("\t90.0\t", "\tNaN\t"), "line 9: Pd of mpc.bus is not a number"),
        (TEXT.replace("\t90.0\t", "\t"), "line 9: this row of mpc.bus has 12"),
        (TEXT.replace("2.0\t2000.0", "1.0\t2000.0"), f"line {LINES - 2}: .* the 3 points"),
        (TEXT.replace("'2'", "'1'"), "only version '2'"),
        (TEXT[: TEXT.index("mpc.gencost")], "no mpc.gencost"),
    ],
    ids=range(16),
)
def test_what_is_not_applied_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_a_file_of_every_trait_holds_the_same_case_in_every_form(tmp_path):
    ppc = networks.whole_model(0)
    ppc |= {"genfuel": [*"abcdef", "it's"], "branch_g": np.linspace(0, 0.01, len(ppc["branch"]))}
    case = load_case(ppc | {"internal": {"Ybus": 0}})
    assert (case.labels, case.network.rates_current) == ({"fuel": ppc["genfuel"]}, True)
    for suffix in (".json", ".xlsx", ""):
        save_case(case, tmp_path / f"saved{suffix}")
        assert load_case(tmp_path / f"saved{suffix}") == case


def test_names_and_fuels_are_labels_of_the_generators_in_service(tmp_path):
    ppc = case9()
    ppc["gen"][1, 7] = 0
    text = matpower_text(ppc) + "mpc.genfuel = {'coal'; 'ng'; 'wind'};\nmpc.gen_name = {'A' 1; 'B' 2; 'Bob''s' 3};\n"
    assert load(tmp_path, text).labels == {"name": ["A", "Bob's"], "fuel": ["coal", "wind"]}
    savemat(tmp_path / "case.mat", {"mpc": ppc | {"gentype": np.array([["ST"], ["GT"], ["WT"]], object)}})
    assert load_case(tmp_path / "case.mat").labels == {"type": ["ST", "WT"]}
    with pytest.warns(InputWarning, match="genfuel is left out, since it has 2 texts for 3"):
        assert load_case(ppc | {"genfuel": ["coal", "ng"]}).labels == {}


def test_cells_that_nothing_reads_may_hold_anything():
    ppc, plain = case9(), load_case(case9())
    ppc = {name: np.array(table, float) for name, table in ppc.items()}
    ppc["gen"][:, 6], ppc["bus"][:, [6, 9, 10]], ppc["branch"][:, 6:8], ppc["gencost"][:, 1:3] = [np.nan] * 4
    ppc["branch"] = np.r_[ppc["branch"], [[1, 2, *[np.nan] * 8, 0, 0, 0]]]
    ppc["gencost"] = np.c_[ppc["gencost"], [0, 7, 7]]
    with pytest.warns(InputWarning, match="gencost row 2: a figure after the cost's last term .* 1 more"):
        assert load_case(ppc).units == plain.units


def test_an_output_without_limits_has_very_wide_ones(tmp_path):
    text = TEXT.replace("\t250.0\t10.0\t", "\tInf\t-Inf\t")
    assert load(tmp_path, text).units[0].range_mw == (-1e6, 1e6)


def two_islands(table=None, row=0, column=0, value=0):
    ppc = networks.islands(networks.congested(), networks.congested())
    if table:
        ppc[table][row, column] = value
    return ppc


def test_a_bus_that_is_cut_off_without_a_load_is_left_out_with_its_generator():
    with pytest.warns(InputWarning, match="bus 10 is cut off .* with 1 generator"):
        ppc = two_islands("branch", [8, 11], 10, 0)
        ppc["gen"][4, 8] = 900
        case = load_case(ppc)
    assert "G8" not in case.unit_names
    loads = np.tile(ppc["bus"][:, 2], (2, 1))
    loads[1, 9] = 5
    with pytest.raises(InputError, match=r"period 2: bus 10 .* cut off"):
        load_case(case.to_dict() | {"bus_demand_mw": loads})


SPECIAL = ["dispatchable_load", "piecewise", "dc_lines", "slack_without_a_generator"]


@pytest.mark.parametrize("name", SPECIAL)
def test_every_form_holds_the_same_case(tmp_path, name):
    ppc = getattr(networks, name)()
    case = load(tmp_path, matpower_text(ppc) + "mpc.bus_name = {'a'; 'b'};\n")
    savemat(tmp_path / "case.mat", {"mpc": ppc | {"bus_name": np.array(["a", "b"], object)}, "other": 1.0})
    savemat(tmp_path / "case.MAT", ppc, appendmat=False, do_compression=True)  # as PYPOWER saves it
    for suffix in (".json", ".xlsx", ""):
        save_case(case, tmp_path / f"saved{suffix}")
    listed = {key: np.asarray(value).tolist() for key, value in ppc.items()}
    files = [tmp_path / name for name in ("case.mat", "case.MAT", "saved.json", "saved.xlsx", "saved")]
    for given in (ppc, listed, case.to_dict() | {"network": ppc}, case.to_dict() | {"network": files[0]}, *files):
        assert load_case(given) == case


def test_a_solved_case_and_one_of_version_1_are_read():
    solved = runopf(case9(), ppoption(VERBOSE=0, OUT_ALL=0))
    assert load_case(solved).units == load_case(case9()).units
    old = {name: case9()[name] for name in ("baseMVA", "bus", "gencost")}
    old["gen"] = np.c_[case9()["gen"][:, :10], [[1, 2, 3, 4]] * 3]  # results, where version 2 has a capability curve
    old["branch"] = np.c_[case9()["branch"][:, :11], [[70, 20, -69, -18]] * 9]
    assert load_case(old) == load_case(old | {"version": "1"}) == load_case(case9())


def test_the_end_pieces_of_a_cost_go_on():
    ppc = networks.piecewise()
    case, power = load_case(ppc), np.random.default_rng(0).uniform(0, 1, (50, 1, 4)) * ppc["gen"][:, 8]
    assert case.units[3].cost.points == ((0, 100), (50, 700), (250, 3100), (400, 6100), (560, 9300))
    expected = 21 * power[..., 0] + 44 * power[..., 2] + np.maximum(100 + 12 * power[..., 3], 20 * power[..., 3] - 1900)
    expected += np.interp(power[..., 1], [0, 120, 300, 420], [100, 2500, 7900, 14_000])
    np.testing.assert_allclose(kernels.objectives(kernels.make_problem(case).fleet, power), expected, rtol=1e-5)


def test_a_load_without_a_power_factor_is_free_and_warned_of():
    ppc = networks.dispatchable_load()
    assert load_case(ppc).units[-1].q_per_mw == 0.4
    ppc["gen"][-1, 3] = 10
    with pytest.warns(InputWarning, match="gen row 5: this dispatchable load has no power factor"):
        assert load_case(ppc).units[-1].q_per_mw is None


def test_a_limit_far_above_the_load_is_no_sign_of_per_unit_costs(recwarn):
    ppc = case9()
    ppc["gen"][:, 8], ppc["gencost"][:, 6] = 9000, 0
    load_case(ppc)
    assert not recwarn.list
    ppc["gencost"][:, 4:] = [1100, 500, 150]
    with pytest.warns(InputWarning, match="per unit"):
        load_case(ppc)


def changed(table, row, column, value):
    ppc = networks.dc_lines() | {"gencost": networks.piecewise()["gencost"]}
    ppc[table][row, column] = value
    return ppc


@pytest.mark.parametrize(
    ("ppc", "message"),
    [
        (case9() | {"A": np.eye(2)}, "the field 'A' is not applied"),
        (case9() | {"reserves": {"req": 1}}, "the field 'reserves' is not applied"),
        (case9() | {"bus": [[1, 2], [3]]}, "rows of bus differ"),
        (case9() | {"gen": "none"}, "gen must be a matrix"),
        (case9() | {"branch": []}, "the table branch is empty"),
        (case9() | {"version": 3}, "version is '3'"),
        ({"baseMVA": 100}, "there is no bus"),
        (changed("bus", 1, 2, np.nan), "bus row 2: Pd of mpc.bus is not a number"),
        (changed("gencost", 1, 6, 0), "gencost row 2: .* rising in MW"),
        (changed("gencost", 1, 3, 5), "gencost row 2: .* the 5 points"),
        (changed("dcline", 2, 1, 9), "dcline row 3: there is no bus 9"),
        (changed("dcline", 0, 16, 2), "dcline row 1: loss1 is a fraction"),
        (changed("dcline", 0, 9, 200), "dcline row 1: a lower limit is above"),
        (changed("dclinecost", 0, 0, 3), "dclinecost row 1: this cost's model"),
        (two_islands("bus", 5, 1, 2), "bus 7, bus 8, bus 9: islanded with a load"),
        (two_islands("bus", 2, 1, 3), "exactly one slack bus .* join bus 1, bus 3"),
        (two_islands("gen", slice(4, 8), 7, 0), "the island of bus 6: there is no unit"),
        (two_islands("gen", slice(4, 8), 8, 100), "the island of bus 6: the load of 770 MW is more than the 400"),
        (two_islands("gen", 1, slice(10, 16), [9, 1, 0, 1, 0, 1]), "gen row 2: .* Pc1 below Pc2"),
        (two_islands("gen", 1, slice(10, 16), [0, 9, 5, 1, 6, 1]), "unit 'G2': its capability curve leaves it no"),
        (case9() | {"gencost": [[2, 0, 0, 5, 1, 0, 0, 0, 0]] * 3}, "gencost row 1: .* above degree 3"),
        (case9() | {"gencost": [[2, 0, 0, 3, -1, 0, 0]] * 6}, "gencost row 4: .* only if it is convex"),
    ],
    ids=range(22),
)
def test_a_bad_struct_is_refused_with_its_place(ppc, message):
    with pytest.raises(InputError, match=message):
        load_case(ppc)


def test_a_bad_mat_file_is_refused(tmp_path):
    path = tmp_path / "case.mat"
    savemat(path, {"one": case9(), "other": case9()})
    whole = path.read_bytes()
    for content, message in (
        (whole, r"several cases \(one, other\)"),
        (whole[:300], "damaged"),
        (b"", "damaged"),
        (b"MATLAB 7.3 MAT-file" + whole[19:], "-v7"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            load_case(path)
