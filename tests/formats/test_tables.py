import contextlib
import json
import warnings

import numpy as np
import openpyxl
import pytest
from pypower.api import case9

from jaxdispatch import InputError, InputWarning, bundled_cases, load_case, make_case, save_case
from jaxdispatch.formats.cells import numeral
from tests import committed_fleets, committed_networks, oracle, plain

NAMES = ["=1+1", "<b>", "[red]", "$_{", "'@x", "B0", "007", 'a,"b";c', "Süd", "-", "#1", "period"]


def odd_cases():
    named = plain.random_dispatch(0, units=len(NAMES))
    for unit, name in zip(named["units"], NAMES, strict=True):
        unit["name"] = name
    named |= {"notes": ["=two\nlines", "second"], "source": "-", "name": "1,5"}
    committed = [committed_fleets.random_fleet(0), committed_networks.with_everything(0)]
    return [
        named,
        *committed,
        plain.with_renewables(plain.random_dispatch(0)),
        plain.random_dispatch(0, units=1, periods=1),
    ]


@pytest.mark.parametrize("suffix", [".json", ".xlsx", ""])
@pytest.mark.filterwarnings("error::jaxdispatch.InputWarning", "ignore:korea140.*has no effect")
def test_round_trip_changes_nothing(tmp_path, suffix):
    for number, case in enumerate(map(load_case, [*bundled_cases(), *odd_cases()])):
        save_case(case, tmp_path / f"c{number}{suffix}")
        assert load_case(tmp_path / f"c{number}{suffix}") == case
    with pytest.raises(InputError, match="not overwritten"):
        save_case("deed5", tmp_path / f"c0{suffix}")


def test_names_are_never_formulas(tmp_path):
    save_case(odd_cases()[0], tmp_path / "c.xlsx")
    assert {
        cell.data_type for sheet in openpyxl.load_workbook(tmp_path / "c.xlsx") for row in sheet for cell in row
    } == {"s", "n"}
    save_case(odd_cases()[0], tmp_path / "c")
    assert "\n'=1+1," in (tmp_path / "c" / "units.csv").read_text()


def reversed_columns(text):
    return "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines())


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "crlf and empty rows": lambda text: text.replace("\n", "\r\n,,\r\n\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "titles": lambda text: f"sep=,\nTable 2: Demand\nMy fleet, 2024\n\n{text}".encode(),
    "headers": lambda text: (
        text.replace("p_min", "P min (MW)").replace("p_max", "PMAX").replace("demand_mw", "Load [MW]").encode()
    ),
    "minus": lambda text: text.replace("-", "\u2212").encode(),
    "spaces": lambda text: text.replace(",", " ,\u00a0").encode(),
    "columns": lambda text: reversed_columns(text).encode(),
}


@pytest.fixture
def folder(tmp_path):
    save_case("deed10", tmp_path / "deed10")
    return tmp_path / "deed10"


@pytest.mark.parametrize("how", SAVED_AS)
def test_files_as_people_save_them(folder, how):
    for name in ("units.csv", "demand.csv", "losses.csv"):
        (folder / name).write_bytes(SAVED_AS[how]((folder / name).read_text()))
    assert load_case(folder) == load_case("deed10")


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "Units.CSV").write_bytes("Unit;Pmin;Pmax;a;b;c;POZ\nSüd;1;2000;0;2,5;0;30,5-40\n".encode("cp1252"))
    (tmp_path / "load.csv").write_text("demand\n1036,5\n1 100\n")
    with pytest.warns(InputWarning, match="Windows-1252"):
        case = load_case(tmp_path)
    assert (case.unit_names, case.demand_mw, case.units[0].prohibited_zones) == (["Süd"], (1036.5, 1100), ((30.5, 40),))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("1,234.5", 1234.5), ("1.234,5", 1234.5), ("1 234,5", 1234.5), ("1'234", 1234), ("0,123", 0.123), ("5.", 5)],
        *[("1,234,567", 1234567), ("\u2212 .5", -0.5), ("4.9E\u221205", 4.9e-5), ("4.9x10^-5", 4.9e-5)],
        ("4,9 \u00d7 10\u207b\u2075", 4.9e-5),
        *[(text, None) for text in ("1,2,3", "12 34", "1_000", "nan", "10\u00b2", "5%", "2x105")],
    ],
)
def test_numerals(text, value):
    assert (numeral(text) and numeral(text).value) == value


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("units", "G3,73.0", "G3,abc", r"units.csv, row 4, column 2 \('p_min'\): 'abc' is not a finite number"),
        ("units", "G3,73.0", "G3,73,5", "units.csv, row 4: the row has 16 cells"),
        ("units", "G3,73.0,", "G3,", "units.csv, row 4: the row has 14 cells"),
        ("units", "G3,73.0", "G3,", "units.csv, row 4: unit 'G3': p_min is missing"),
        ("units", "G3,73.0", "G3,730", "units.csv, row 4: unit 'G3': p_min .* above p_max"),
        ("units", "ramp_up", "ramp_upp", "row 1, column 4 .* Did you mean 'ramp_up'"),
        ("units", "ramp_up", "Pmin", "'p_min' is also in column 2"),
        ("units", "p_min", "Pmin (%)", "column 2 .* must be in kW, MW or GW"),
        ("units", "gamma", "gamma (x10^-2)", "states a scale"),
        ("units", ",a,", ",a (Btu/h),", "convert this column"),
        ("units", "G10,", "Total,", "units.csv, row 11: this looks like a total"),
        ("losses", "unit,", "B \u00d7 10\u207b\u2074\nunit,", "losses.csv, row 1: .* states a scale"),
        ("demand", "24,1184.0", "#REF!,#REF!", "demand.csv, row 25, column 1"),
        ("demand", "\n3,", "\n30,", "demand.csv, row 5, column 1 .* 3 is due"),
        ("demand", "1258.0", "9258.0", "demand.csv, row 4: demand_mw, period 3"),
        ("losses", "\nG3,", "\nG33,", "losses.csv, row 4, column 1"),
    ],
)
def test_errors_name_the_file_row_and_column(folder, name, old, new, message):
    path = folder / f"{name}.csv"
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        load_case(folder)


@pytest.mark.parametrize(
    "rows", ['period,demand\n1,"1,036"\n', "period;demand\n1;1.036\n", "period;demand\n1;1.036\n2;999,5\n"]
)
def test_a_number_with_two_readings_is_refused(folder, rows):
    (folder / "demand.csv").write_text(rows)
    with pytest.raises(InputError, match=r"demand.csv, row 2, column 2 .* could be 1.036 or 1036"):
        load_case(folder)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("demand", "demand\n150\n#N/A\n250\n", "row 3, column 1"),
        ("demand", "demand\n150\n\n250\n", "row 4: an empty row"),
        ("demand", "demand\n150\ndemand\n250\n", "row 2: figures stand above the header"),
        ("demand", "demand\n950\n1.036\n", "could be 1.036 or 1036"),
        ("units", "name;pmin;pmax;a;b;c\nA;0;2000;1;2,125;0.003\n", "could be 2.125 or 2125"),
        ("losses", "B,A\n0.0002,0\n0,0.00001\n", "not the units in their order"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, name, text, message):
    (tmp_path / "units.csv").write_text("name;pmin;pmax;a;b;c\n;MW;MW;$/h;;\nA;0;900;1;2,5;0\nB;0;900;1;2,5;0\n")
    (tmp_path / "demand.csv").write_text("time;load\n00:00;150\n01:00;250\n")
    assert load_case(tmp_path).demand_mw == (150, 250)
    (tmp_path / f"{name}.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_case(tmp_path)


def test_a_misnamed_table_and_an_uncomputed_formula_are_not_ignored(folder):
    save_case("deed5", folder / "c.xlsx")
    book = openpyxl.load_workbook(folder / "c.xlsx")
    book["units"]["D2"] = "=15*2"
    book.save(folder / "c.xlsx")
    with pytest.raises(InputError, match="sheet 'units': row 2, column 4: a formula has no saved value"):
        load_case(folder / "c.xlsx")
    (folder / "losses.csv").rename(folder / "loses.csv")
    with pytest.raises(InputError, match="Did you mean 'losses'"):
        load_case(folder)


def test_a_case_from_arrays_and_its_warnings():
    figures = {
        "demand_mw": np.array([300, 320]),
        "p_min": 50,
        "p_max": np.array([200, 250]),
        "b": [8, 9],
        "a": [500, 400],
        "c": 0.004,
    }
    case = make_case(**figures, ramp_up=[30, None], B=1e-5 * np.eye(2), names=["A", "B"])
    assert case.to_dict()["units"][1] == {
        "name": "B",
        "p_min": 50,
        "p_max": 250,
        "cost": {"a": 400, "b": 9, "c": 0.004},
    }
    assert make_case(**figures, initial_hours=1).kind == "commitment"
    for change, message in (
        ({"a": 0.004, "c": [500, 400]}, "a and c look swapped"),
        ({"a": 0, "c": [500, 400]}, "a and c look swapped"),
        ({"d": 50}, "only one of d and e"),
        ({"b": [800, 900], "c": 400}, "cost coefficients look per unit"),
        ({"p_min": 0.5, "p_max": [2, 2.5], "demand_mw": 3, "b": 800}, "limits look per unit"),
        ({"B": -2e-2 * np.eye(2)}, "losses are over 30%"),
    ):
        with pytest.warns(InputWarning, match=message), contextlib.suppress(InputError):
            make_case(**figures | change)
    with pytest.raises(InputError, match="p_max has 2 entries, but there are 3 units"):
        make_case(**figures, d=[1, 2, 3])


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "big.json").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(InputError, match="larger than the limit of 64 MiB"):
        load_case(tmp_path / "big.json")


def damaged(content, rng):
    tokens = [
        b"",
        b"\x00",
        b"\xff",
        b'"',
        b",",
        b";",
        b"\n",
        b"-",
        b"1e999",
        b"1e14",
        b"nan",
        b"[",
        b"]",
        b"null",
        b"0",
        b"9" * 400,
    ]
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(content) + 1)
        insert = (
            tokens[rng.integers(len(tokens))] if rng.random() < 0.8 else content[rng.integers(len(content) + 1) :][:40]
        )
        content = content[:start] + insert + content[start + rng.choice([0, 1, 1, 3, 40, 10**6]) :]
    return content


@pytest.mark.parametrize("kind", ["json", "csv", "xlsx", "m"])
def test_damaged_files_give_a_case_or_a_clear_error(tmp_path, kind):
    rng, refused = np.random.default_rng(0), 0
    paths = [tmp_path / f"c{n}{'' if kind == 'csv' else '.' + kind}" for n in range(4)]
    for path, case in zip(paths, ["gaing6", "uc10", "ieee30", odd_cases()[1]], strict=True):
        path.write_text(oracle.matpower_text(case9())) if kind == "m" else save_case(case, path)
    for trial in range(100 if kind == "xlsx" else 600):
        path = paths[trial % 4]
        file = rng.choice(sorted(path.iterdir())) if kind == "csv" else path
        clean = file.read_bytes()
        file.write_bytes(damaged(clean, rng))
        try:
            with warnings.catch_warnings(action="ignore"):
                json.dumps(load_case(path).to_dict(), allow_nan=False)
        except InputError as error:
            refused += 1
            assert path.name in str(error)
        file.write_bytes(clean)
    assert refused > 50
