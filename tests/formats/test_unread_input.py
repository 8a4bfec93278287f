"""Whatever a user wrote and we do not apply is named."""

import warnings

import openpyxl
import pytest

from jaxdispatch import InputError, load_case, save_case
from jaxdispatch.errors import Converted, InputWarning
from jaxdispatch.formats.mfile import parse_matpower

DEMAND = "Time,Load (MW)\n00:00,60\n00:15,80\n"
MATPOWER = """mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 10 1 1.1 0.9
2 1 90 0 0 0 1 1 0 10 1 1.1 0.9
];
mpc.gen = [1 0 0 99 -99 1 100 1 200 0];
mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1];
mpc.gencost = [2 0 0 2 20 0];
"""


def folder(path, units):
    (path / "units.csv").write_text(units)
    (path / "demand.csv").write_text(DEMAND)
    return path


def test_a_sheet_that_is_not_read_is_named(tmp_path):
    save_case("eed6", path := tmp_path / "mine.xlsx")
    book = openpyxl.load_workbook(path)
    book.create_sheet("Wind forecast").append(["period", "G1:p_max"])
    book.save(path)
    with pytest.warns(InputWarning, match="sheet 'Wind forecast' is not read"):
        load_case(path)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [(8, "60", "row 2: Pmax is 60, but unit 'G1' keeps its p_max of 200"), (7, "0", "status is 0, but unit 'G1' runs")],
)
def test_an_edit_of_an_exported_generator_is_named(tmp_path, column, value, message):
    (tmp_path / "two.m").write_text(MATPOWER)
    save_case(tmp_path / "two.m", tmp_path / "two")
    with warnings.catch_warnings(action="error"):
        load_case(tmp_path / "two")
    header, row = (tmp_path / "two/gen.csv").read_text().split()
    cells = row.split(",")
    cells[column] = value
    (tmp_path / "two/gen.csv").write_text(f"{header}\n{','.join(cells)}\n")
    with pytest.warns(InputWarning, match=message):
        load_case(tmp_path / "two")


@pytest.mark.parametrize("title", ["beta (kg/MWh)", "CO2 (kg/MWh)", "Emission factor (kg/MWh)", "CO2 rate (kg/MWh)"])
def test_an_emission_factor_is_beta_and_gives_the_unit(tmp_path, title):
    with pytest.warns(Converted, match="'Ramp up' is read as MW a period"):
        case = load_case(folder(tmp_path, f"name,p_min,p_max,b,Ramp up,{title}\nGas,0,100,50,30,400\n"))
    assert (case.units[0].emission.beta, case.emission_unit) == (400, "kg")


@pytest.mark.filterwarnings("ignore::jaxdispatch.errors.Converted")
def test_two_currencies_get_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="costs are in \\$ and €"):
        load_case(folder(tmp_path, "name,p_min,p_max,a ($/h),b (EUR/MWh)\nGas,0,100,5,50\n"))


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ("name,p_min,p_max,b,CO2 (t/h)\nGas,0,100,50,4\n", "this column is unknown"),
        ("name,p_min,p_max,b,Charge efficiency (%)\nGas,0,100,50,90\n", "as 90% to 0.9"),
        ("name,p_min,p_max,b\nGas,0,100,50\nNote: prices of 2026,,,\n", "row 3: this looks like a total or a comment"),
    ],
)
def test_a_table_says_what_to_change(tmp_path, units, message):
    with pytest.raises(InputError, match=message):
        load_case(folder(tmp_path, units))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.9\n];", "0.9", "line 3: this table is never closed"),
        ("gencost", "gencosts", "Did you mean 'gencost'"),
        ("2 1 90", "2 1 9O", "line 5: .* in column 3"),
    ],
)
def test_a_typo_in_a_matpower_file_is_named(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_matpower(MATPOWER.replace(old, new))


def test_a_branch_to_its_own_bus_gets_a_warning(tmp_path):
    (tmp_path / "two.m").write_text(MATPOWER.replace("0 0 1];", "0 0 1; 2 2 0.01 0.1 0 0 0 0 0 0 1];"))
    with pytest.warns(InputWarning, match="branch 2 leads from bus 2 to itself"):
        load_case(tmp_path / "two.m")
