import csv
import json

import jax
import moocore
import numpy as np
import pytest

from jaxdispatch import InputError, check, load_result, solve
from tests import oracle, plain

SMALL = {"algorithm": "moead-dram", "evaluations": 2000, "bounds": False}


@pytest.mark.parametrize(
    ("name", "algorithm", "options"),
    [
        ("deed10", "moead-dram", {}),
        ("deed10", "moead-dram", {"precision": "float32"}),
        ("deed15", "nsga2", {"settings": {"variation": "sbx", "repair": "single"}}),
        ("gaing6", "moead-sf", {}),
        ("static40", "smode-sf", {"settings": {"demand_scale": 0.9}}),
    ],
)
@pytest.mark.slow
def test_every_dispatch_row_is_feasible_and_scored_right(name, algorithm, options):
    result, case = solve(name, algorithm, runs=3, evaluations=3000, bounds=False, **options), plain.bundled(name)
    assert result.summary["status"] == ["feasible"] * 3
    assert all(moocore.is_nondominated(front).all() for front in result.fronts if front.shape[1] > 1)
    for power, objectives in zip(result.solutions["power_mw"], result.objectives, strict=True):
        assert plain.dispatch_feasible(case, power, result.summary["settings"]["demand_scale"])
        np.testing.assert_allclose(objectives, plain.objectives(case, power), rtol=1e-13)


@pytest.mark.parametrize(("algorithm", "precision"), [("moead-sf", "float64"), ("nsga2", "float32")])
@pytest.mark.slow
def test_every_network_row_is_feasible_for_pypower(algorithm, precision):
    result, case = solve("ieee30", algorithm, evaluations=20_000, precision=precision), plain.bundled("ieee30")
    assert result.best_cost().cost < 900
    for power, voltage in zip(result.solutions["power_mw"][::3], result.solutions["voltage_pu"][::3], strict=True):
        assert oracle.network_feasible(case, power[0], voltage)


@pytest.mark.parametrize(("algorithm", "precision"), [("enh-moead", "float64"), ("nsga2", "float32")])
@pytest.mark.slow(keep=1)
def test_every_commitment_row_is_feasible_and_scored_right(algorithm, precision):
    result = solve("uc10", algorithm, evaluations=100_000, precision=precision, bounds=False)
    assert result.summary["evaluations"] == 100_000
    assert result.best_cost().cost < 600_000
    for on, power, objectives in zip(
        result.solutions["on"], result.solutions["power_mw"], result.objectives, strict=True
    ):
        *expected, feasible = plain.commitment_score(plain.bundled("uc10"), on, power)
        assert feasible
        np.testing.assert_allclose(objectives, expected, rtol=1e-13)


def test_moead_dram_reaches_the_papers_ends_and_favours_them():
    result = solve("deed5", "moead-dram", runs=4, evaluations=50_000, bounds=False)
    assert (result.front.min(0) < [44_133.7 * 1.02, 17_888 * 1.005]).all()  # Ko et al., Table VIII
    effort = result.history["effort"]
    assert (effort.sum(1) == 50_000 - 100).all()
    assert (effort[:, [0, -1]] >= 0.05 * 49_900).all()


def test_the_printed_settings_are_reachable():
    printed = {
        "end_share": 0, "mutation_rate": "1/5", "best_scale": 0.5, "best_crossover_rate": 0.5, "best_from": "pool",
        "credit": "sum", "replace_in": "pool", "ideal_update": "after", "batch": 1, "repair": "pdad",
    }  # fmt: skip
    result = solve("deed5", settings=printed, **SMALL)
    assert result.summary["settings"].items() >= (printed | {"mutation_rate": 0.2}).items()
    assert result.history["lowest"][0, -1, 0] < result.history["lowest"][0, 0, 0]


@pytest.mark.slow
def test_seeds_repeat_and_runs_differ_on_any_number_of_devices():
    first, again, other = (solve("deed5", runs=21, seed=seed, **SMALL) for seed in (7, 7, 8))
    assert first.summary["device"] == "2 x cpu"
    assert np.array_equal(first.solutions["power_mw"], again.solutions["power_mw"])
    assert len({front[0, 0] for result in (first, other) for front in result.fronts}) == 42
    np.testing.assert_allclose(solve("deed5", runs=1, seed=7, **SMALL).front, first.fronts[0], rtol=1e-9)
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_a_schedule_that_cannot_be_repaired_is_not_feasible(tmp_path):
    case = plain.random_dispatch(0, units=1, periods=1, losses="definite")
    middle = np.mean(case["units"][0]["prohibited_zones"])
    case["demand_mw"], case["units"][0]["p_initial"] = [middle - plain.loss(case, np.array([middle]))], middle
    (tmp_path / "gap.json").write_text(json.dumps(case))
    done = plain.command(
        "solve", tmp_path / "gap.json", "--algorithm", "moead", "--evaluations", 200, "--out", tmp_path
    )
    assert (done.returncode, "Nothing feasible" in done.stdout) == (1, True)
    result = load_result(tmp_path)
    assert (result.summary["status"], result.feasible, len(result.fronts[0])) == (["infeasible"], False, 0)
    assert not (tmp_path / "best_cost.csv").exists()


def test_the_result_folder(tmp_path):
    result = solve("deed5", runs=21, out=tmp_path, **SMALL)
    header, *rows = csv.reader((tmp_path / "fronts.csv").read_text().splitlines())
    assert header == ["run", "cost", "emission", "violation"]
    assert np.array_equal(np.array(rows, float), np.c_[result.run, result.objectives, result.violation])
    assert np.load(tmp_path / "solutions.npz")["power_mw"].shape == (len(rows), 24, 5)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {"format_version", "case", "settings", "seed", "versions", "device", "status", "compile_seconds"} <= set(
        summary
    )
    assert (tmp_path / "compromise.csv").read_text().startswith("period,G1,G2,G3,G4,G5\n1,")
    assert check("deed5", tmp_path / "best_cost.csv").cost == pytest.approx(result.objectives[:, 0].min(), rel=1e-14)
    loaded = load_result(tmp_path)
    assert (loaded.case, loaded.summary) == (result.case, result.summary)

    cost, emission = loaded.objectives.T
    assert loaded.pick(emission_cap=np.median(emission)).cost == cost[emission <= np.median(emission)].min()
    assert loaded.pick(carbon_price=3).cost == cost[np.argmin(cost + 3 * emission)]
    with pytest.raises(InputError, match="the lowest emission is"):
        loaded.pick(emission_cap=1)
    for changed in (rows[:-1], sorted(rows, key=lambda row: row[2])):  # either would pair costs with other schedules
        (tmp_path / "fronts.csv").write_text("\n".join(map(",".join, [header, *changed])))
        with pytest.raises(InputError, match=r"fronts.csv is missing or damaged"):
            load_result(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "moead-drm"}, "Did you mean 'moead-dram'"),
        ({"settings": {"crosover_rate": 1}}, "Did you mean 'crossover_rate'"),
        ({"settings": {"strategy": "best"}}, "Did you mean 'best1'"),
        ({"settings": {"scale": "nan"}}, "scale must be a number from 0 to 2"),
        ({"settings": {"population": 10.5}}, "whole number"),
        ({"settings": {"sbx_eta": 5}}, "no effect here: it needs variation=sbx"),
        ({"settings": {"neighbours": 500}}, "more than the population"),
        ({"settings": {"demand_scale": 3}}, "demand_scale 3: demand_mw, period 1"),
        ({"settings": {"population": 100_000}, "evaluations": 10**6, "memory_mb": 50}, "one run needs at least"),
        ({"runs": 10**7}, "the schedules of 10,000,000 runs need"),
        ({"evaluations": 50}, "at least the 100"),
        ({"runs": 0}, "runs must be"),
        ({"seed": -1}, "seed must be"),
        ({"precision": "half"}, "unknown precision"),
    ],
)
def test_bad_request(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        solve("deed5", out=tmp_path / "out", **SMALL | options)
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_missing_gpu_gives_the_install_command():
    with pytest.raises(InputError, match=r"pip install .*cuda13"):
        solve("deed5", device="gpu")
