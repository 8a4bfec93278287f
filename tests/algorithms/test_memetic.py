import itertools

import moocore
import numpy as np
import pytest
from pypower.api import case9, ppoption, runopf

from jaxdispatch import check, load_case, solve
from tests import oracle, plain

BEST = plain.data("best_known")["cases"]


@pytest.mark.parametrize(
    ("name", "most"), [("deed5", 43_000), ("static40", 121_420), ("gaing6", 15_449.91), ("uc10", 563_938)]
)
@pytest.mark.slow
def test_default_run_reaches_the_best_known(name, most):
    result = solve(name)
    assert result.summary["bounds"]["cost"] <= result.best_cost().cost <= most
    assert check(name, result.best_cost()).feasible
    if "emission" in BEST[name]:
        assert result.best_emission().emission == pytest.approx(BEST[name]["emission"], rel=1e-4)
        assert len(result.front) == 200
        assert moocore.is_nondominated(result.front).all()


@pytest.mark.slow
def test_network_front_is_feasible_for_pypower():
    result, case = solve("ieee30", runs=2), plain.bundled("ieee30")  # two devices: a batched LU must not deadlock them
    assert result.best_cost().cost <= 893.03
    assert result.best_emission().emission == pytest.approx(BEST["ieee30"]["emission"], rel=1e-4)
    points = zip(result.solutions["power_mw"][::5, 0], result.solutions["voltage_pu"][::5], strict=True)
    assert all(itertools.starmap(lambda *point: oracle.network_feasible(case, *point), points))


@pytest.mark.slow
def test_plain_matpower_file_reaches_the_opf_optimum(tmp_path):
    (tmp_path / "case9.m").write_text(oracle.matpower_text(case9()))
    assert solve(tmp_path / "case9.m").best_cost().cost == pytest.approx(
        runopf(case9(), ppoption(VERBOSE=0, OUT_ALL=0))["f"], abs=0.05
    )


@pytest.mark.slow
def test_dispatch_with_zones_and_initial_outputs_matches_brute_force():
    for seed in range(8):
        case = plain.random_dispatch(seed, units=2, losses="indefinite")
        result = solve(case, evaluations=200_000, bounds=False)
        assert all(plain.dispatch_feasible(case, power) for power in result.solutions["power_mw"])
        assert (result.front.min(0) <= plain.best_dispatch(case) * (1 + 1e-5)).all()


@pytest.mark.slow
def test_commitment_matches_brute_force():
    for seed in range(4):
        case = plain.random_commitment(seed)
        case["units"][0] |= {"min_up": 3, "min_down": 3, "cold_start_hours": 2}  # one shape, so one compilation
        found = solve(case, evaluations=50_000, bounds=False).front.min(0)
        np.testing.assert_allclose(found, plain.best_commitment(case), rtol=1e-7)


def tight_ramps():
    """The last period is reached only if the dear, slow unit starts rising in the first."""
    units = [
        {"name": "quick", "p_min": 0, "p_max": 100, "cost": {"a": 0, "b": 1, "c": 0}},
        {"name": "slow", "p_min": 0, "p_max": 100, "ramp_up": 5, "cost": {"a": 0, "b": 9, "c": 0}},
        {"name": "fixed", "p_min": 10, "p_max": 10, "cost": {"a": 0, "b": 0, "c": 0}},
    ]
    return {"format_version": 1, "kind": "dispatch", "units": units, "demand_mw": [110] * 3 + [210]}


@pytest.mark.parametrize(
    ("case", "cost"),
    [
        (tight_ramps(), 9 * (85 + 90 + 95 + 100) + 15 + 10 + 5 + 100),
        (plain.random_dispatch(0, units=1), None),
        (plain.with_renewables(plain.random_dispatch(0)), None),
        (plain.random_commitment(0, units=1, hours=1), None),
        (plain.random_commitment(0, units=6, valves=True), None),
    ],
    ids=["tight ramps", "one unit", "renewables", "one unit for one hour", "commitment with valve points"],
)
@pytest.mark.slow
def test_odd_cases_are_solved_near_their_bounds(case, cost):
    result = solve(case, evaluations=60_000)
    for solution in result.highlights().values():
        found = check(case, solution)
        assert found.feasible
        assert found.cost == pytest.approx(solution.cost, rel=1e-12)
    assert 1 <= result.best_cost().cost / result.summary["bounds"]["cost"] < 1.25
    assert cost is None or result.best_cost().cost == pytest.approx(cost, abs=0.01)
    if "S" in (names := load_case(case).unit_names):
        assert not result.solutions["power_mw"][:, [0, 3], names.index("S")].any()
