"""Tables as papers, pandas and grid operators produce them."""

import datetime
import warnings

import openpyxl
import pytest

from jaxdispatch import InputError, InputWarning, check, load_case, make_case, save_case
from jaxdispatch.formats.scenarios import load_scenarios

UNITS = "name,p_min,p_max,a,b,c\nA,20,150,60,18,0.003\nB,30,175,100,21,0.0012\n"
LOADS = 180, 210, 200, 190
DEMAND = "demand\n" + "\n".join(map(str, LOADS))


@pytest.fixture
def read(tmp_path):
    """The case, and what was said of it."""

    def read(units=UNITS, demand=DEMAND, **others):
        for name, text in {"units": units, "demand": demand, **others}.items():
            (tmp_path / f"{name}.csv").write_text(text.replace("|", "\n"), "utf-8")
        with warnings.catch_warnings(record=True, action="always") as said:
            return load_case(tmp_path), [str(one.message) for one in said]

    return read


def timed(times, header="Time"):
    return f"{header},Load|" + "|".join(f"{time},{load}" for time, load in zip(times.split(";"), LOADS, strict=True))


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        ("23:30;23:45;00:00;00:15", 0.25),
        ("22:30;23:00;23:30;24:00", 0.5),
        ("10 PM;11 PM;12 AM;1 AM", 1),
        ("00:00-00:30;00:30-01:00;01:00-01:30;01:30-02:00", 0.5),
        ("2026-03-01T22:00:00Z;2026-03-01T23:00:00Z;2026-03-02T00:00:00Z;2026-03-02T01:00:00Z", 1),
        ("2026-03-29 01:00+01:00;2026-03-29 01:30+01:00;2026-03-29 03:00+02:00;2026-03-29 03:30+02:00", 0.5),
        ("2026-03-29 00:00;2026-03-29 01:00;2026-03-29 03:00;2026-03-29 04:00", 1),
        ("25.10.2026 01:00;25.10.2026 02:00;25.10.2026 02:00;25.10.2026 03:00", 1),
        ("11/1/2026 12:00 AM;11/1/2026 1:00 AM;11/1/2026 1:00 AM;11/1/2026 2:00 AM", 1),
        ("2026-10-25 02:00 CEST;2026-10-25 02:30 CEST;2026-10-25 02:00 CET;2026-10-25 02:30 CET", 0.5),
        ("01/03/2026 22:00;01/03/2026 23:00;02/03/2026 00:00;02/03/2026 01:00", 1),
        ("1 Mar 2026 18:00;1 Mar 2026 24:00;2 Mar 2026 06:00;2 Mar 2026 12:00", 6),
        ("00.00;00.15;00.30;00.45", 0.25),
        ("23.00;23.30;0.00;0.30", 0.5),
        ("7.3;7.45;8;8.15", 0.25),
        ("0000;0100;0200;0300", 1),
        ("2230;2300;2330;2400", 0.5),
        ("30;45;100;115", 0.25),
        ("0000-0030;0030-0100;0100-0130;0130-0200", 0.5),
        ("01.03.2026 23.30;01.03.2026 23.45;02.03.2026 00.00;02.03.2026 00.15", 0.25),
        ("0-1;1-2;2-3;3-4", 1),
        ("10 pm - 11 pm;11 pm - 12 am;12 am - 1 am;1 am - 2 am", 1),
        ("2026-03-01 22:00-22:30;2026-03-01 22:30-23:00;2026-03-01 23:00-23:30;2026-03-01 23:30-24:00", 0.5),
        ("2026-11-01 00:00-04:00;2026-11-01 01:00-04:00;2026-11-01 01:00-05:00;2026-11-01 02:00-05:00", 1),
        ("2026-03-01 06:00;2026-03-01 12:00;2026-03-01 18:00;2026-03-01 00:00", 6),
        ("0 days 23:30:00;0 days 23:45:00;1 days 00:00:00;1 days 00:15:00", 0.25),
        ("2026-01-30;2026-01-31;2026-02-01;2026-02-02", 24),
        (";".join(f"01.03.2026 0{hour}:00 - 01.03.2026 0{hour + 1}:00" for hour in range(4)), 1),
    ],
)
def test_times_set_the_length_of_a_period(read, times, hours):
    case, _ = read(demand=timed(times))
    assert (case.demand_mw, case.hours) == (LOADS, hours)


@pytest.mark.parametrize(
    ("demand", "hours"),
    [
        (timed("2026-03-01,23;2026-03-01,24;2026-03-02,1;2026-03-02,2", "Date,Hour Ending"), 1),
        (timed("2026-03-01,23:00;,23:30;2026-03-02,00:00;,00:30", "Date,Time"), 0.5),
        (timed("2026-03-01 00:00;2026-03-01 00:05;2026-03-01 00:10;2026-03-01 00:15", ""), 5 / 60),
        (timed(";".join(f"{n + 1},2026-03-01 00:{15 * n:02}" for n in range(4)), "period,date"), 0.25),
        (timed("2026-03-29,22;2026-03-29,23;2026-03-30,1;2026-03-30,2", "Date,Hour"), 1),
        (timed("2026-03-01,47;2026-03-01,48;2026-03-02,1;2026-03-02,2", "Date,Settlement Period"), 0.5),
        (timed("1;2;3;4", "Period (15 min)"), 0.25),
        (timed("1;2;3;4", "Day"), 24),
        (timed("0;2;4;6", "Time (h)"), 2),
        (timed("0;15;30;45", "Time (min)"), 0.25),
        (timed("0;0.5;1;1.5", "Hour"), 0.5),
        (timed("7,1;8,2;9,3;10,4", ",period"), 1),
        ("Time,Load|2026-03-01 03:00,190|2026-03-01 02:00,200|2026-03-01 01:00,210|2026-03-01 00:00,180", 1),
        (timed("2026-03-01,2330;2026-03-01,2400;2026-03-02,0030;2026-03-02,0100", "Date,Time"), 0.5),
        (timed("100;200;300;400", "Time (hhmm)"), 1),
        (timed("0;100;200;300", "Time (min)"), 100 / 60),
        ("Hour,Load,Remarks|1,180|2,210,2 GW of wind|3,200,|4,190,load", 1),
        ("Load;Note|180;|210;peak|200;|190;", 1),
        ("Hour,Weekday,Load|1,Mon,180|2,Mon,210|3,Mon,200|4,Mon,190", 1),
        ("Hour,1,2,3,4|Load,180,210,200,190|Notes,,peak,,", 1),
        ("Hour,1,2,3,4|Load,180,210,200,190", 1),
        ("Table 3|Hour,1,2,3|Load,180,210,200||Hour,4|Load,190", 1),
        ("Load (GW),0.18,0.21,0.2,0.19", 1),
        ("180,210,200,190", 1),
        ("Hour,Load,,Hour,Load|1,180,,4,190|2,210|3,200,,,", 1),
        ("Hour,Load|1,180|2,210|Hour,Load|3,200|4,190", 1),
        ("period,demand_kw|1,180000|2,210000|3,200000|4,190000", 1),
        ("Time,Load (MWh)|0:00,90|0:30,105|1:00,100|1:30,95", 0.5),
    ],
)
def test_other_forms_of_a_demand(read, demand, hours):
    case, said = read(demand=demand)
    assert (case.demand_mw, case.hours, len(said)) == (LOADS, hours, 1)


@pytest.mark.parametrize(
    "units",
    [
        ",name,p_min,p_max,a,b,c|0,A,20,150,60,18,0.003|1,B,30,175,100,21,0.0012",
        ",p_min,p_max,a,b,c|A,20,150,60,18,0.003|B,30,175,100,21,0.0012",
        "No,Unit,p_min,p_max,a,b,c|1,A,20,150,60,18,0.003|2,B,30,175,100,21,0.0012",
        "Parameter,A,B|Pmin,20,30|Pmax,150,175|a,60,100|b,18,21|c,0.003,0.0012",
        "Unit No.,Pmin,Pmax,a ($/h),b ($/MWh),c ($/MWh)|A,20,150,60,18,0.003|B,30,175,100,21,0.0012",
        "Name,Capacity|My fleet,350||Unit,Pmin,Pmax,a,b,c|A,20,150,60,18,0.003|B,30,175,100,21,0.0012",
        "Limits|Unit,Pmin,Pmax|A,20,150|B,30,175|Costs|Unit,a,b,c|A,60,18,0.003|B,100,21,0.0012",
        ",A,B|Pmin,20,30|Pmax,150,175|a,60,100|b,18,21|c,0.003,0.0012",
        "Unit,Pmin,Pmax|A,20,150|B,30,175||Unit,a,b,c|A,60,18,0.003|B,100,21,0.0012",
        "Unit,Pmin,Pmax,a,b,c,Unit,Pmin,Pmax,a,b,c|A,20,150,60,18,0.003,B,30,175,100,21,0.0012",
        "Unit,Pi min,PGi max,a_i,b\u1d62,ci|A,20,150,60,18,0.003|B,30,175,100,21,0.0012",
        "Unit,Pmin,Pmax,ai ($/(MW)\u00b2h),bi,ci|A,20,150,0.003,18,60|B,30,175,0.0012,21,100",
        "Unit,Pmin,Pmax,\u03b1 ($/h),\u03b2 ($/MWh),\u03b3 ($/MW2h)|A,20,150,60,18,0.003|B,30,175,100,21,0.0012",
        "Unit,Pmin (kW),Pmax (GW),a (k$/h),b (ct/kWh),c ($/kW^2h)|A,2e4,0.15,0.06,1.8,3e-9|B,3e4,0.175,0.1,2.1,1.2e-9",
        "Unit,Pmin,Pmax,c2,c1,c0|A,20,150,0.003,18,60|B,30,175,0.0012,21,100",
        "Unit,Pmin,Pmax|A,20,150|B,30,175||Unit,C_0 (k$/h),c1i,c\u2082|A,0.06,18,0.003|B,0.1,21,0.0012",
        "name,p_min,p_nom,no_load_cost,marginal_cost,marginal_cost_quadratic|A,20,150,60,18,0.003|B,30,175,100,21,0.0012",
    ],
)
def test_other_forms_of_the_units(read, units):
    assert read(units)[0] == read()[0]


def test_ramps_valve_terms_and_masses_are_converted_and_said_in_one_line(read):
    header = "name,p_min,p_max,b,e ($/h),f (rad/MW),ramp_up (MW/min),ramp_down (MW/h),alpha (kg/h),beta (t/MWh)"
    case, (said,) = read(f"{header}|A,20,250,18,50,0.04,2,100,5,0.4", timed("0:00;0:15;0:30;0:45"))
    assert case.to_dict()["units"][0] == {
        **{"name": "A", "p_min": 20, "p_max": 250, "ramp_up": 30, "ramp_down": 25},
        **{"cost": {"b": 18, "d": 50, "e": 0.04}, "emission": {"alpha": 5, "beta": 400}},
    }
    assert [words for words in ("15 minutes", "MW/min", "is read as d", "to kg") if words not in said] == []


@pytest.mark.parametrize(
    ("title", "times", "ramp"), [("Ramp rate", "1;2;3;4", 40), ("Ramp (MW/min)", "0000;0015;0030;0045", 600)]
)
def test_a_single_ramp_rate_holds_in_both_directions(read, title, times, ramp):
    case, (said,) = read(f"name,p_min,p_max,b,{title}|A,0,300,18,40|B,0,50,20,", timed(times))
    assert [(unit.ramp_up, unit.ramp_down) for unit in case.units] == [(ramp, ramp), (None, None)]
    assert "ramp_up and ramp_down" in said
    assert read("name,p_min,p_max,b,Ramp rate|A,0,300,18,fast")[0].labels == {"Ramp rate": ["fast"]}


def test_a_sheet_stores_the_clock_as_numbers_and_profiles_may_have_remarks(tmp_path):
    book, hours = openpyxl.Workbook(), range(1, 25)
    for name, rows in {
        "units": [["name", "p_min", "p_max", "c1 ($/MWh)"], ["A", 0, 300, 18], ["W", 0]],
        "demand": [["Hour", "Load"], *([100 * hour, 100 + hour] for hour in hours)],
        "profiles": [["Time", "Comment", "W:p_max"], *([100 * hour, "calm" * (hour < 3), hour] for hour in hours)],
    }.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "case.xlsx")
    with pytest.warns(InputWarning, match="'2400' are read as 24:00.*remarks in 'Comment' are left out"):
        case = load_case(tmp_path / "case.xlsx")
    assert (case.hours, case.demand_mw[-1], case.units[0].cost.b) == (1, 124, 18)
    assert case.units[1].p_max == tuple(hours)


def test_labels_stay_with_their_units(read, tmp_path):
    units = "Unit,Type,Pmin,Pmax,b,Remarks,label: year|A,coal,20,150,18,2 boilers,1990|B,wind,30,175,21,,"
    case, _ = read(units)
    assert case.labels == {"Type": ["coal", "wind"], "Remarks": ["2 boilers", ""], "year": ["1990", ""]}
    for name in ("out/a.json", "out/b.xlsx", "out/c"):
        save_case(case, tmp_path / name)
        assert load_case(tmp_path / name) == case
    built = make_case(demand_mw=50, p_min=0, p_max=[40, 60], marginal_cost=[1, 2], labels={"fuel": ["oil", None]})
    assert (built.labels, built.demand_mw, built.units[1].cost.b) == ({"fuel": ["oil", ""]}, (50,), 2)
    assert load_case(built.to_dict() | {"demand_mw": 50}) == built


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"demand": timed("0:00;0:15;0:45;1:00")}, "row 4, column 1 .* uneven: '0:45' follows '0:15'"),
        ({"demand": timed("0:00;1:00;3:00;4:00")}, "Either an hour is missing, or the clocks change"),
        ({"demand": timed(";".join(f"2026-03-01 0{hour}:00" for hour in (0, 1, 3, 4)))}, "an hour is missing"),
        ({"demand": timed("01/02/2026;02/02/2026;03/02/2026;04/02/2026")}, "could be 2 January or 1 February"),
        ({"demand": timed("0:00;0:15;noon;0:45")}, "row 4, column 1 .* 'noon' is not a date or a time"),
        ({"demand": timed("0:00-6:00;6:00-12:00;12:00-18:00;18:00-20:00")}, "row 5.* is not 6 hours long"),
        ({"demand": timed("2026-03-01,22;2026-03-01,23;2026-03-02,1;2026-03-02,2", "Date,Hour")}, "1 comes after 23"),
        ({"demand": timed("2026-03-01,1;2026-03-01,2;2026-03-09,3;2026-03-09,4", "Date,Hour")}, "day by day"),
        ({"demand": timed("0.00;0.15;0.30;0.45", "Hour")}, "15 minutes or 9"),
        ({"demand": timed("0;0.15;0.3;0.45")}, "15 minutes or 9"),
        ({"demand": timed("100;200;300;400")}, "2:00 on the clock, or a count"),
        ({"demand": timed("0000;0015;0045;0100")}, "row 4, column 1 .* uneven"),
        ({"demand": timed("0005;0006;0007;0008")}, "1 is due here"),
        ({"demand": timed("6.0;7.0;8.0;9.0")}, "1 is due here"),
        ({"demand": "Hour,Load,Notes|1,180,in kW|2,190,"}, "another unit than their headers"),
        ({"demand": "Hour,Load,Notes|1,180,5|2,190,peak"}, "a remark, or part of the number 180,5"),
        ({"demand": "Load,Notes|90,|95,|185,Total"}, "row 4: .* a period, or a summary"),
        ({"demand": "Region,Load|north,180|south,190"}, "column 1 .* is unknown"),
        ({"demand": "Hour,Load,Wind|1,180,20|2,190,calm"}, "column 3 .* is unknown"),
        ({"units": "name,p_min,p_max,c1,c2,c3|A,0,300,1,1,1"}, "P\\^3, .* or the last of three"),
        ({"units": "name,p_min,p_max,c1,c2|A,0,300,1,1"}, "without c0"),
        ({"units": "name,p_min,p_max,b,c0|A,0,300,1,1"}, "keep one set"),
        ({"units": "name,p_min,p_max,c0 ($/MW2h),c1,c2 ($/h)|A,0,300,1,1,1"}, "the constant term, and by its unit"),
        ({"units": "name,p_min,p_max,b,Ramp rate,ramp_up|A,0,300,1,5,5"}, "in one direction or in both"),
        ({"units": "name,p_min,p_max,b,Ramp rate (%/min)|A,0,300,1,5"}, "convert this column"),
        ({"units": "name,p_min,p_max,b,Ramp|A,0,300,1,5", "demand": timed("0;0.5;1;1.5", "Hour")}, "an hour, or MW a"),
        ({"demand": "Load in kW|hour,load|1,180"}, "row 1: a title speaks of kW"),
        ({"units": "name,p_min (kW),p_max (kW),b|A,0,3e5,1"}, "column 4 .* for MW, or for the unit of the limits"),
        ({"units": "name,p_min,p_max,b,a (10\u00b3 $/h)|A,0,300,1,1"}, "states a scale"),
        ({"units": "name,p_min,p_max,b,a ($/yr)|A,0,300,1,1"}, "convert this column"),
        ({"units": "name,p_min,p_max,b,d (kg/h),e (kg/MWh)|A,0,300,1,1,1"}, "by its unit an emission"),
        ({"units": "name,p_min,p_max,b,status|A,0,300,1,retired"}, "column 5 .* is unknown"),
        ({"demand": "180,210"}, "could be one number or two"),
        ({"demand": "Load,Load|180,200|210,190"}, "'demand_mw' is also in column 1"),
        ({"demand": "Hour,Load,Hour,Load|1,180,3,x|2,210,4,190"}, "row 2, column 4 .* 'x' is not a finite"),
        ({"demand": timed("0:00;0:15;0:30;0:45"), "case": "field,value|period_hours,1"}, "0.25 h apart, but by case"),
        ({"units": "Unit,A,B|Pmin,20,x|Pmax,150,175|b,18,21"}, "column 3, row 2 .* 'x' is not a finite"),
        ({"units": "name,p_min,p_max,b,efficiency|A,0,300,1,0.4"}, "column 5 .* is unknown. Choose from"),
        ({"units": "name,p_min,p_max,b,rate|A,0,300,1,5 MW/min"}, "column 5 .* is unknown"),
        ({"units": "name,p_min,p_max,b,available|A,0,300,1,no"}, "column 5 .* is unknown"),
        ({"units": "name,p_min,p_max,b,kinds|A,0,300,1,thermal"}, "Did you mean 'kind'"),
        ({"units": ",name,p_min,p_max,b|0.5,A,0,300,1"}, "column 1: this column is unknown"),
        ({"units": "name,p_min,p_max,a ($/MW2h),b,c ($/MW2h)|A,0,300,1,1,1"}, "the constant term, and by its unit"),
        ({"units": "name,p_min,p_max,marginal_cost ($/h)|A,0,300,1"}, "the term in P, and by its unit the constant"),
        ({"units": "name,p_min,p_max,b ($/MMBtu)|A,0,300,1"}, "convert this column"),
        ({"units": "name,p_min (pu),p_max,b|A,0,300,1"}, "must be in kW, MW or GW"),
        ({"units": "name,p_min,p_max,b,alpha (ton/h),beta (lb/MWh)|A,0,300,1,1,1"}, "1,000 kg or 2,000 lb"),
    ],
)
def test_two_readings_or_none_are_refused(read, files, message):
    with pytest.raises(InputError, match=message):
        read(**files)


def test_profiles_schedules_and_scenarios_keep_the_cases_time(read, tmp_path):
    units, demand = "name,p_min,p_max,b|A,0,300,1|W,0,,", timed("0:00;0:30;1:00;1:30")
    case, _ = read(units, demand, profiles="time,0:00,0:30,1:00,1:30|W:p_max (kW),1000,0,0,2000")
    assert case.units[1].p_max == (1, 0, 0, 2)
    with pytest.raises(InputError, match="its first time is not that of the demand"):
        read(units, demand, profiles="time,W:p_max|0:30,1|1:00,1|1:30,1|2:00,1")
    (file := tmp_path / "other.csv").write_text("time,A (GW),W\n0:00,0.18,0\n0:30,0.21,0\n1:00,0.2,0\n1:30,0.19,0\n")
    with pytest.warns(InputWarning, match="converted to MW"):
        assert check(case, file)[::2] == (pytest.approx(sum(LOADS) / 2), True)
    with pytest.warns(InputWarning, match="converted to MW"):
        assert load_scenarios(file, case)["A (GW)"].mw.tolist() == list(LOADS)
    with pytest.raises(InputError, match="by the case a period is 1 h"):
        load_scenarios(file, load_case("deed5"))


@pytest.mark.parametrize("with_dates", [False, True])
def test_a_workbooks_own_times(tmp_path, with_dates):
    book, start = openpyxl.Workbook(), datetime.datetime(2026, 3, 1, 23, 30)
    book.active.title, demand = "units", book.create_sheet("demand")
    for line in UNITS.splitlines():
        book.active.append(line.split(","))
    demand.append(["Time", "Load"])
    for number, load in enumerate(LOADS):
        time = start + datetime.timedelta(minutes=15 * number)
        demand.append([time if with_dates else time.time(), load])
    book.save(tmp_path / "case.xlsx")
    with pytest.warns(InputWarning, match="15 minutes"):
        case = load_case(tmp_path / "case.xlsx")
    assert (case.demand_mw, case.hours) == (LOADS, 0.25)
