import pytest
from pypower.api import case9

from jaxdispatch import InputError, load_case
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
    ],
    ids=["crlf", "comments", "commas", "continued", "renamed", "labels"],
)
def test_spellings_of_the_same_file(tmp_path, text):
    assert load(tmp_path, text) == load(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\n", f"line {LINES + 1}: a statement"),
        (TEXT + "mpc.baseMVA = 10;\n", f"line {LINES + 1}"),
        (TEXT + "mpc.dcline = [1 2 1];\n", f"line {LINES + 1}"),
        (TEXT + "system('ls');\n", f"line {LINES + 1}"),
        (TEXT[:-2] + " * 2;\n", "a statement that is not applied"),
        (TEXT[:-2] + "';\n", "a statement that is not applied"),
        (TEXT[:-3], "never closed"),
        (TEXT.replace("\t90.0\t", "\t90/1e3\t"), "line 9: mpc.bus holds"),
        (TEXT.replace("\t90.0\t", "\t100-10\t"), "line 9: mpc.bus holds"),
        (TEXT.replace("\t90.0\t", "\t100 - 10\t"), "line 9: mpc.bus holds"),
        (TEXT.replace("\t90.0\t", "\tNaN\t"), "line 9: mpc.bus holds"),
        (TEXT.replace("\t90.0\t", "\t"), "line 9: this row of mpc.bus has 12"),
        (TEXT.replace("2.0\t2000.0", "1.0\t2000.0"), f"line {LINES - 2}: .* piecewise linear"),
        (TEXT.replace("'2'", "'1'"), "only version '2'"),
        (TEXT[: TEXT.index("mpc.gencost")], "no mpc.gencost"),
    ],
    ids=range(15),
)
def test_what_is_not_applied_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)
