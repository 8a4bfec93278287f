import numpy as np
import pytest

from jaxdispatch import InputError, InputWarning, check
from tests import oracle, plain


def places(found):
    return {(one.constraint, one.unit, one.period): pytest.approx(one.size) for one in found.violations}


def test_dispatch_violations_have_unit_period_and_size():
    unit = {"p_min": 10, "p_max": 100, "cost": {"a": 1, "b": 2, "c": 0}}
    units = [
        unit | {"name": "A", "ramp_up": 20, "ramp_down": 30, "p_initial": 40},
        unit | {"name": "B", "prohibited_zones": [[40, 60]]},
    ]
    case = {"format_version": 1, "kind": "dispatch", "units": units, "demand_mw": [110, 120, 100]}
    found = check(case, [[65, 45], [8, 112], [28, 72.285]])
    assert (found.cost, found.emission, found.feasible) == (pytest.approx(6 + 2 * 330.285), None, False)
    assert places(found) == {
        ("ramp_up", "A", 1): 5, ("prohibited zone", "B", 1): 5, ("p_min", "A", 2): 2, ("ramp_down", "A", 2): 27,
        ("p_max", "B", 2): 12, ("balance", None, 3): 0.285,
    }  # fmt: skip
    assert check(case, [[50, 60], [60, 60], [60, 40.285]], tolerance=0.3).feasible
    with pytest.raises(InputError, match="period 2, unit 'B': nan"):
        check(case, [[50, 60], [60, np.nan], [60, 40]])


def test_commitment_violations():
    power = np.array(plain.data("uc10_optimum")["power_mw"])
    assert check("uc10", power)[::2] == (pytest.approx(563_937.68749), True)
    power[4, [1, 3]] = 455, 0
    power[4, 4] += 65
    power[5, 2:4], power[23, 0] = (130, 130), 455
    power[6, [1, 2, 4]] = 455, 0, 110
    assert places(check("uc10", power)) == {
        ("reserve", None, 5): 28, ("reserve", None, 7): 63, ("min_up", "U3", 7): 4, ("min_down", "U3", 8): 4,
    }  # fmt: skip


def test_random_commitments_agree_with_a_plain_loop():
    for seed in range(40):
        case, rng = plain.random_commitment(seed), np.random.default_rng(seed)
        on = rng.random((5, 3)) < 0.7
        power = on * [unit["p_max"] for unit in case["units"]]
        found = check(case, power, on=on)
        assert found[:2] == pytest.approx(plain.commitment_score(case, on, power)[:2])
        short = sum(plain.unit_history(unit, on[:, i])[1] for i, unit in enumerate(case["units"]))
        assert sum(one.size for one in found.violations if one.measure == "h") == short


def test_network_violations_match_pypower():
    case, power, voltage = plain.bundled("ieee30"), [100, 20, 10, 10, 5, 5], [1.1, 1.09, 1.0, 1.08, 1.1, 1.1]
    flow, found = oracle.resolve(case, power, voltage), places(check(case, power, voltage_pu=voltage))
    assert found["balance", "TG1", 1] == flow["gen"][0, 1] - 100
    assert found["q_max", "TG3", 1] == flow["gen"][3, 2] - 40
    assert found["v_max", "bus 12", 1] == flow["bus"][11, 7] - 1.05
    assert found["rating", "branch 1-2", 1] == np.hypot(*flow["branch"][0, 13:15]) - 130
    with pytest.warns(InputWarning, match="no voltage setpoints"):
        assert check(case, [117.118, 65, 55.447, 18.403, 17.649, 15.326], tolerance=0.01).feasible


def test_a_schedule_file_in_any_order(tmp_path):
    power = np.random.default_rng(0).uniform(50, 70, (24, 5)).round(4)
    lines = [";".join(map(str, [*row[::-1], t])).replace(".", ",") for t, row in enumerate(power, 1)]
    (tmp_path / "s.csv").write_text("\r\n".join(["My schedule", "g5;G 4;G3 (MW);G2;G1;Hour", *lines[::-1]]), "utf-16")
    assert check("deed5", tmp_path / "s.csv") == check("deed5", power)
    (tmp_path / "s.csv").write_text("\n".join(["G5;G4;G3;G2;G1;period", *lines[:-1]]))
    with pytest.raises(InputError, match=r"s.csv: there are 23 periods, but the case has 24"):
        check("deed5", tmp_path / "s.csv")
