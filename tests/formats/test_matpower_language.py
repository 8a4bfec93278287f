"""The statements by which MATPOWER's files rescale themselves. Expected values are Octave's, or NumPy's."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower import idx_brch, idx_bus, idx_cost, idx_gen
from pypower.api import case9

from jaxdispatch import InputError
from jaxdispatch.formats.mfile import parse_matpower
from tests.oracle import matpower_text

TEXT = matpower_text(case9())
NEXT_LINE = TEXT.count("\n") + 1
FEEDER = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[~, ~, R X] = idx_brch;
volts = mpc.bus(1, BASE_KV) * 1e3;  % it's in kV
pf = 0.85, idle = 0;
mpc.branch(:, [R X]) = mpc.branch(:, [R, X]) / (volts^2 / (mpc.baseMVA * 1e6));
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
mpc.bus(:, end-1:end) = [1.05 + 0 * mpc.bus(:, VM), 0.9 ./ mpc.bus(:, VM)];
if idle
    k = find(isinf(mpc.gen(end, 4)));
    mpc.gen(k, 4) = 0;
end
"""


def table(text, name):
    return np.array([row.values for row in parse_matpower(text).tables[name]])


def value_of(expression):
    return table(f"{TEXT}mpc.bus(:, 3) = {expression};", "bus")[0, 2]


def test_a_feeder_rescales_its_columns():
    ppc, bus, branch = case9(), table(TEXT + FEEDER, "bus"), table(TEXT + FEEDER, "branch")
    np.testing.assert_allclose(branch[:, 2:5], ppc["branch"][:, 2:5] / [345**2 / 100, 345**2 / 100, 1], rtol=1e-15)
    np.testing.assert_allclose(bus[:, 3], ppc["bus"][:, 2] * math.sqrt(1 - 0.85**2), rtol=1e-14)
    assert (bus[:, 11:] == [1.05, 0.9]).all()


@pytest.mark.parametrize(
    ("expression", "value"),
    [("-2^2", -4), ("2^3^2", 64), ("2^-1", 0.5), ("-2^-2", -0.25), ("8/4/2", 1), ("8/4*2", 4), ("1-2-3", -4),
     ("2*-3", -6), ("1 - -1", 2), ("2.^2", 4), ("1./4", 0.25), ("1.e1 + 1d1", 20), ("2 * ... x\n 3", 6),
     ("[1 - 2]", -1), ("[1-2]", -1), ("[(1 -2)]", -1), ("mpc.bus(end, 1)", 9), ("1/Inf", 0), ("cos(pi)", -1)],
)  # fmt: skip
def test_precedence_is_matlabs(expression, value):
    assert value_of(expression) == value


def test_the_names_of_columns_are_pypowers():
    for module in (idx_bus, idx_brch, idx_gen, idx_cost):
        for name in filter(str.isupper, dir(module)):
            is_a_code = name in ("PQ", "PV", "REF", "NONE", "PW_LINEAR", "POLYNOMIAL")
            text = f"{TEXT}define_constants;\nmpc.bus(:, 3) = {name};"
            assert table(text, "bus")[0, 2] == getattr(module, name) + (not is_a_code), name
    assert table(f"{TEXT}c = idx_dcline; mpc.bus(:, 3) = c.LOSS1;", "bus")[0, 2] == 17


@pytest.mark.parametrize(
    "statement",
    ["mpc.bus(2, 3) = 5", "mpc.bus(:, 14) = 1", "mpc.bus(:, 0) = 1", "mpc.bus(:, 1.5) = 1", "mpc.bus(:, 3) = []",
     "mpc.bus(:, 3) = [1 -2]", "mpc.bus(:, 3:4) = mpc.bus(:, 3)", "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4)",
     "mpc.bus(:, 3) = 1 / mpc.bus(:, 3)", "mpc.bus(:, 3) = mpc.bus(:, 3)^2", "mpc.bus(:, 3) = mpc.bus(:, 3)'",
     "x = sqrt(-1)", "x = acos(2)", "x = (-8)^(1/3)", "x = 0/0", "x = 2^-1^2", "x = mpc.bus(:, 3)", "x = 2i", "x = y",
     "x = 1 == 1", "x = eval('1')", "x = mpc.bus(3)", "x = " + "(" * 900 + "1" + ")" * 900, "mpc = 1", "x.y = 1",
     "mpc.bus(:, 3) += 1", "if 1, x = 1, end", "if 0, x = 1, else, x = 2, end", "if 0", "for k = 1:2, end",
     "if 0 == 0, x = 1, end", "if 0 < 1, x = 1, end", "if 0 || 1, x = 1, end",
     "[a, b] = deal(1, 2)", "[mpc] = idx_bus", "return; x = 1", "function x = other", "mpc.A = [1 2]", "!ls"],
    ids=lambda statement: statement[:40],
)  # fmt: skip
def test_any_other_statement_is_refused_with_its_line(statement):
    with pytest.raises(InputError, match=f"line {NEXT_LINE}: a statement that is not applied"):
        parse_matpower(f"{TEXT}{statement};\n")


@pytest.mark.parametrize(
    "statements",
    [f"x = mpc.bus([{'1:9 ' * 400}], [{'1:9 ' * 400}]);", "x = [1:4e6 1:4e6];", "x = mpc.bus(1 + 0 * [1:4e6], :);",
     "x = " + "[1:4e6] + " * 60 + "1;"],
    ids=range(4),
)  # fmt: skip
def test_the_work_is_bounded(statements):
    with pytest.raises(InputError, match=f"line {NEXT_LINE}: the file asks for more arithmetic"):
        parse_matpower(TEXT + statements)


def _joined(parts):
    """A tree's text has only the parentheses that it needs. Each is (text, rank of its last operation, value)."""
    (left, left_rank, x), operator, space, (right, right_rank, y) = parts
    rank, value = {"+": (1, x + y), "-": (1, x - y), "*": (2, x * y), "./": (2, x / (y or math.nan))}[operator]
    left, right = left if left_rank >= rank else f"({left})", right if right_rank > rank else f"({right})"
    return f"{left}{space}{operator}{space}{right}", rank, value


def _grown(trees):
    joined = st.tuples(trees, st.sampled_from(["+", "-", "*", "./"]), st.sampled_from(["", " "]), trees).map(_joined)
    negated = trees.map(lambda tree: (f"-{tree[0]}" if tree[1] > 2 else f"-({tree[0]})", 1, -tree[2]))
    squared = trees.map(lambda tree: (f"{tree[0]}^2" if tree[1] > 2 else f"({tree[0]})^2", 3, tree[2] ** 2))
    return joined | negated | squared | trees.map(lambda tree: (f"atan({tree[0]})", 4, math.atan(tree[2])))


@given(st.recursive(st.integers(1, 40).map(lambda n: (str(n / 8), 4, n / 8)), _grown, max_leaves=8))
def test_a_random_expression_has_the_value_of_its_tree(tree):
    text, _, value = tree
    if math.isfinite(value):
        assert value_of(text) == pytest.approx(value, rel=1e-9, abs=1e-12)
        in_a_table = table(TEXT.replace("\t90.0\t", f"\t{text}\t"), "bus")
        assert in_a_table[4, 2:4] == pytest.approx([value, 30], rel=1e-9, abs=1e-12)


PIECES = [
    *"()[]{},;:='\"+-*/^.~%\n \0\u00e9",
    "...",
    "%{\n",
    "end",
    "if ",
    "mpc",
    "mpc.bus",
    "sqrt(",
    "1e999",
    "NaN",
    "",
]


@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 3), st.sampled_from(PIECES)), min_size=1, max_size=4))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(edits):
    text = TEXT + FEEDER + "mpc.genfuel = {'a'; 'b'; 'c'};"
    for place, length, piece in edits:
        place = len(text) - 1 - place % len(text)
        text = text[:place] + piece + text[place + length :]
    with contextlib.suppress(InputError):
        assert len(parse_matpower(text).case("damaged")["network"]["bus"][0]) == 13


@pytest.mark.parametrize("mark", "%#")
def test_a_block_comment_is_not_applied(mark):
    assert table(f"{TEXT}{mark}{{\nmpc.bus(:, 3) = 0;\n{mark}}}\n", "bus")[:, 2].sum() == 315
