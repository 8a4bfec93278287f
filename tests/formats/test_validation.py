import json
import math

import pytest

from jaxdispatch import InputError, bundled_cases, load_case
from tests import plain


def changed(name, path, value):
    case = target = plain.bundled(name)
    *steps, last = (int(step) if step.isdigit() else step for step in path.split("."))
    for step in steps:
        target = target[step]
    if value is ...:
        del target[last]
    else:
        target[last] = value
    return case


@pytest.mark.parametrize("name", bundled_cases())
def test_bundled_case_survives_its_own_json(name):
    case = load_case(name)
    assert load_case(json.loads(json.dumps(case.to_dict()))) == case


@pytest.mark.parametrize(
    ("name", "path", "value", "message"),
    [
        ("deed10", "demand_mw.11", 5000, "period 12: 5000 MW is more than"),
        ("deed10", "demand_mw.11", 2300, "period 12: 2300 MW is more than .* after losses"),
        ("deed10", "demand_mw.0", 100, "period 1: 100 MW is less than"),
        ("deed10", "demand_mw.1", 1700, "period 2: the fleet cannot ramp to 1700"),
        ("deed10", "demand_mw.23", 700, "period 24: the fleet cannot ramp"),
        ("deed30", "demand_mw.12", 4000, "period 13: the fleet cannot ramp"),
        ("gaing6", "demand_mw.0", 1430, "period 1: 1430 MW is more than"),
        ("deed5", "demand_mw.3", math.nan, "demand_mw, period 4: should be a finite number"),
        ("deed5", "units.2.cost.b", math.inf, "unit 'G3': cost.b"),
        ("deed5", "units.2.p_max", "175", "unit 'G3': p_max"),
        ("deed5", "units.2.p_max", True, "unit 'G3': p_max"),
        ("deed5", "units.1.p_min", 500, r"unit 'G2': p_min \(500\) is above p_max"),
        ("uc10", "units.1.prohibited_zones", [[200, 220]], "unit 'U2': .* one unbroken range"),
        ("deed5", "units.1.rampup", 5, "unit 'G2': unknown field 'rampup'. Did you mean 'ramp_up'"),
        ("deed5", "units.1.emission.gama", 5, "Did you mean 'gamma'"),
        ("deed5", "demands", [1], "Did you mean 'demand_mw'"),
        ("deed5", "units.1.cost.b", ..., "unit 'G2': 'b' is missing"),
        ("deed5", "units.1.emission", ..., "unit 'G2': 'emission' is missing"),
        ("deed5", "units.1.emission.delta", 3.3, "unit 'G2': emission.delta .* per unit"),
        ("deed5", "units.1.name", "G1", "2 units are called 'G1'"),
        ("deed5", "units.1.name", "a\x1b[2J", "control character"),
        ("deed5", "units.1.min_up", 3, "unit 'G2': 'min_up' is not part of"),
        ("deed5", "units.1.prohibited_zones", [[60, 50]], "unit 'G2': prohibited_zones"),
        ("deed5", "units.1.prohibited_zones", [[0, 500]], "cover every output"),
        ("deed5", "units.1.p_initial", 400, "unit 'G2', period 1: its ramps reach no allowed output"),
        ("deed5", "loss.B.4", ..., "loss.B has 4 rows"),
        ("deed5", "loss.B.2.0", ..., "loss.B row 3 has 4 values"),
        ("deed5", "loss.B0", [0], "loss.B0 has 1 values"),
        ("deed5", "reserve_fraction", 0.1, "'reserve_fraction' is not part of a dispatch case"),
        ("deed5", "format_version", 2, "format_version is 2"),
        ("deed5", "demand_mw", [500] * 10_001, "the limit is 10,000"),
        ("uc10", "units.0.bus", 50, "unit 'U1': 'bus' is not part of"),
        ("uc10", "loss", {"B": [[0]]}, "loss.B has 1 rows"),
        ("uc10", "units.0.initial_hours", 0, "unit 'U1': initial_hours"),
        ("uc10", "demand_mw.11", 1600, "hour 12: 1600 MW needs 1760 MW with its reserve"),
        ("uc10", "units.0.initial_hours", -1, "hour 6: .* initial_hours and min_down"),
        ("uc10", "demand_mw.2", 5, "hour 3: .* whose p_min fits"),
        ("ieee30", "units.2.wind.v_in", 20, "unit 'WG': wind needs v_in < v_rated"),
        ("ieee30", "units.2.wind.weibull_scale", [9, 9], "has 2 values, but the case has 1"),
        ("ieee30", "units.2.cost.a", 1, "unit 'WG': 'a' is not part of the cost of a wind unit"),
        ("ieee30", "units.2.bus", 99, "unit 'WG': bus 99 is not in the network"),
        ("ieee30", "units.2", ..., "generator in service at bus 5 has no unit"),
        ("ieee30", "network.bus.0.1", 2, "exactly one slack bus"),
        ("ieee30", "network.branch.33.10", 0, "bus 26: islanded"),
    ],
)
def test_bad_case_is_refused_by_name(name, path, value, message):
    with pytest.raises(InputError, match=message):
        load_case(changed(name, path, value))


def test_demand_below_the_units_held_on_names_the_hour():
    case = changed("uc10", "units.0.initial_hours", 1)
    case["demand_mw"][3] = 100
    with pytest.raises(InputError, match=r"hour 4: .* hold on"):
        load_case(case)


def test_demand_in_a_gap_between_zones_is_refused():
    unit = {"name": "A", "p_min": 0, "p_max": 100, "cost": {"a": 0, "b": 1, "c": 0}, "prohibited_zones": [[10, 90]]}
    case = {"format_version": 1, "kind": "dispatch", "units": [unit, unit | {"name": "B"}], "demand_mw": [100, 50]}
    with pytest.raises(InputError, match="period 2: no outputs outside"):
        load_case(case)


@pytest.mark.parametrize("losses", [None, "definite", "indefinite"])
def test_no_servable_case_is_refused(losses):
    for seed in range(60):
        case = plain.random_dispatch(seed, units=1 + seed % 4, periods=1 + seed % 7, losses=losses)
        assert list(load_case(case).demand_mw) == case["demand_mw"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"kind": "dispatch", "kind": "network"}', "'kind' is given twice"),
        ('{"units": [1,\n2,]}', "line 2"),
        ("[" * 100_000, "nested more than"),
        ("[]", "a case is a JSON object"),
    ],
    ids=["twice", "syntax", "deep", "list"],
)
def test_bad_json_names_the_file(tmp_path, text, message):
    (tmp_path / "x.json").write_text(text)
    with pytest.raises(InputError, match=f"x.json: .*{message}"):
        load_case(tmp_path / "x.json")


def test_mistyped_name_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'deed10'"):
        load_case("ded10")
