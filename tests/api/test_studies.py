"""Sweeps over figures and scenarios, and comparisons over cases."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import friedmanchisquare

from jaxdispatch import InputError, check, compare, load_case, load_sweep, solve, sweep
from jaxdispatch.runs import batch, programs
from tests import networks, oracle, plain

SMALL = {"algorithm": "nsga2", "evaluations": 1_000, "settings": {"population": 20}}


def altered(name, demand=None, **figures):
    case = load_case(name).to_dict()
    for unit in case["units"]:
        unit["cost"]["b"] *= figures.get("times_b", 1)
    case["units"][1]["p_max"] = figures.get("p_max", case["units"][1]["p_max"])
    return case | ({} if demand is None else {"demand_mw": demand})


def test_figures_and_scenarios_share_a_batch_and_each_row_is_its_own_cases(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_KEPT_FLOATS", 500)  # some variants keep their figures, and the rest find them again
    usual = np.array(load_case("deed5").demand_mw)
    scenarios = {"=mild": 0.9 * usual, "flood": 2 * usual, "late": usual[::-1] * 0.95}
    programs.programs_for.cache_clear()
    grid = {"G*.b": ["x0.9", "x1.1"], "G2.p_max": [125, 110, 5]}
    swept = sweep("deed5", grid=grid, scenarios=scenarios, keep_schedules=True, out=tmp_path, **SMALL)
    assert programs.programs_for.cache_info().misses == 1
    fronts, schedules, frame = swept.fronts(), load_sweep(tmp_path).schedules(), swept.to_pandas()
    assert len(frame) == len(fronts) == 18
    for (factor, p_max, name, _), error in zip(frame.iloc[:, :4].values.tolist(), frame["error"], strict=True):
        front = fronts[factor, p_max, name, 0]
        if p_max == 5 or name == "flood":
            assert (len(front), "is above p_max" in error or "more than" in error) == (0, True)
            continue
        case = altered("deed5", scenarios[name], times_b=float(factor[1:]), p_max=p_max)
        assert error == ""
        assert check(case, schedules[factor, p_max, name, 0]["power_mw"][-1])[:3] == pytest.approx((*front[-1], True))
    assert swept.summary["status"].count("impossible") == 10
    with pytest.raises(InputError, match="differs in: keep_schedules"):
        sweep("deed5", grid=grid, scenarios=scenarios, out=tmp_path, **SMALL)


@pytest.mark.parametrize("algorithm", ["moead", "enh-moead"])
@pytest.mark.slow
def test_many_scenarios_in_a_batch_are_what_each_is_alone(algorithm):
    case, options = plain.random_commitment(1), {"evaluations": 2_000, "settings": {"population": 8}}
    demands = np.array(case["demand_mw"]) * np.random.default_rng(0).uniform(0.9, 1, (120, 1))
    demands[7] *= 9
    swept = sweep(case, algorithm, scenarios=demands, **options)
    alone = solve(case | {"demand_mw": demands[50]}, algorithm, bounds=False, **options)
    np.testing.assert_allclose(swept.fronts()["51", 0], alone.fronts[0])
    assert np.flatnonzero(swept.table["error"]).tolist() == [7]


@pytest.mark.slow
def test_a_figure_that_changes_a_shape_gets_a_batch_of_its_own():
    case = plain.random_commitment(1)
    swept = sweep(case, grid={"*.min_up": [1, 5]}, keep_schedules=True, evaluations=5_000, settings={"population": 4})
    for hours in (1, 5):
        held = case | {"units": [unit | {"min_up": hours} for unit in case["units"]]}
        found = swept.schedules()[hours, 0]
        assert check(held, found["power_mw"][0], on=found["on"][0])[::2] == (
            pytest.approx(swept.fronts()[hours, 0][0, 0]),
            True,
        )


def test_a_networks_prices_and_loads():
    scenarios = {"total": [700], "by bus": [0, 300, 100, 330, 0]}
    options = {"evaluations": 6, "settings": {"population": 4}}
    swept = sweep(networks.congested(), grid={"G4.b": [12, 40]}, scenarios=scenarios, **options)
    for (price, name, _), front in swept.fronts().items():
        ppc = networks.congested()
        ppc["gencost"][3, 5] = price
        ppc["bus"][1:4, 2:4] *= 700 / 770 if name == "total" else np.array([[300 / 260], [100 / 180], [1]])
        assert front[0, 0] == pytest.approx(oracle.lowest_cost(ppc), rel=1e-6)


def test_a_sweep_cannot_add_an_objective():
    with pytest.raises(InputError, match="cannot add emission"):
        sweep("gaing6", grid={"G*.alpha": [1, 2], "G*.beta": [0.1], "G*.gamma": [0.01]})


@pytest.mark.slow
def test_a_file_of_scenarios_on_the_command_line(tmp_path):
    (tmp_path / "days.csv").write_text("Demand\nHour;2030;cold\n1;1200,5;9000\n", "utf-16")
    words = ["sweep", "gaing6", "--scenarios", "days.csv", "--grid", "G2.b=x1,11", "--keep-schedules", "--out", "s"]
    done = plain.command(*words, "--algorithm", "nsga2", "--evaluations", "1000", cwd=tmp_path)
    assert (done.returncode, "Impossible: G2.b=11, scenario=cold: demand_mw, period 1" in done.stdout) == (0, True)
    swept = load_sweep(tmp_path / "s")
    assert check(altered("gaing6", [1200.5]), swept.schedules()["x1", "2030", 0]["power_mw"][0]).feasible
    assert "--grid G2.b=x1,11 --scenarios days.csv --keep-schedules" in swept.summary["repeat"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"G9.b": [1]}}, "no unit is called 'G9'"),
        ({"grid": {"G1.beeta": [1]}}, "Did you mean 'beta'"),
        ({"grid": {"G1.b": ["twice"]}}, "a factor such as x1.2"),
        ({"grid": {"G1.b": [2, 2.0]}}, "a value twice"),
        ({"grid": {"G*.min_up": ["x2"]}}, "none of its units has a figure min_up"),
        ({"grid": {"G1.p_min": [900]}}, "every case of the sweep is impossible"),
        ({"grid": {"algorithm": ["moead"]}}, "both set and swept"),
        ({"scenarios": {"short": [1, 2]}}, "scenario 'short': it has 2 values, but the case has 24"),
        ({"scenarios": {"gap": [np.nan] * 24}}, "scenario 'gap' must be a list of finite numbers"),
        ({"scenarios": {}}, "one scenario or more"),
        ({}, "needs a grid or scenarios"),
    ],
    ids=range(11),
)
def test_bad_keys_and_scenarios_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        sweep("deed5", **SMALL | options)


@pytest.fixture(scope="module")
def result():
    return solve("deed5", runs=6, bounds=False, **SMALL)


def test_the_table_of_several_cases(result):
    def variant(case, algorithm, worse):
        summary = result.summary | {"algorithm": algorithm}
        changed = load_case(altered("deed5", times_b=1 + case / 10) | {"name": f"case{case}"})
        return replace(result, case=changed, summary=summary, objectives=result.objectives * (1 + worse / 20))

    places = np.array([[0, 1, 2], [0, 2, 1], [1, 0, 2], [0, 0, 2]])
    results = [variant(case, "abc"[i], places[case, i]) for i in range(3) for case in range(4)]
    rows = compare(results)
    test, expected = rows.friedman["igd"], friedmanchisquare(*places.T)
    assert test.mean_ranks == {"a": 1.375, "b": 1.875, "c": 2.75}
    assert (test.statistic, test.p_value) == pytest.approx(tuple(expected))
    assert [row["igd_mark"] for row in rows if row["result"] == "b"] == ["+", "+", "-", "="]
    assert rows[3:6] == [{"case": "case1"} | row for row in compare(results[1::4])]
    assert ["mean", "rank", "1.38", "1.88", "2.75"] in [line.split() for line in str(rows).splitlines()]
    assert rows.to_pandas().shape == (12, len(rows[0]))
    with pytest.raises(InputError, match="case3 has no result of c"):
        compare(results[:-1])


def test_frames_and_notebooks(result, monkeypatch):
    named = replace(result, case=result.case.model_copy(update={"name": "<b>"}))
    swept = sweep("deed5", grid={"scale": [0.3, 0.6]}, **SMALL)
    np.testing.assert_array_equal(result.to_pandas()[["cost", "emission"]], result.objectives)
    assert result.best_cost().to_pandas().loc[24, "G5"] == result.best_cost().power_mw[-1, -1]
    for shown in (named, named.compromise(), swept, compare([named, named])):
        assert "<table>" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        swept.to_pandas()
