"""A study, and fronts from elsewhere beside its results."""

import csv
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
from distributed import Client, LocalCluster

from jaxdispatch import InputError, InputWarning, compare, load_case, load_result, study
from jaxdispatch.formats.fronts import read_fronts
from jaxdispatch.results.scores import critical_difference, median_attainment

LIGHTER = load_case("eed6").to_dict() | {"name": "lighter", "demand_mw": [200]}
ALGORITHMS = {"gde3": "gde3", "timid": ("gde3", {"scale": 0.0, "crossover_rate": 0.0})}
OPTIONS = {"runs": 4, "evaluations": 1500, "settings": {"population": 20}}
POINTS = np.array([[606.5, 0.2201], [615.25, 0.2012], [646.1, 0.1943]])


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "out"
    return study(["eed6", LIGHTER], ALGORITHMS, out=folder, **OPTIONS), folder


@pytest.mark.slow
def test_the_tables_are_those_of_its_result_folders(done):
    found, folder = done
    folders = [folder / "runs" / case / label for case in ("eed6", "lighter") for label in ALGORITHMS]
    with (folder / "compare.csv").open() as file:
        written = [float(row["igd_mean"]) for row in csv.DictReader(file)]
    assert written == pytest.approx([row["igd_mean"] for row in compare(folders)])
    assert [row["hypervolume_mark"] for row in found.comparison] == [
        row["hypervolume_mark"] for row in compare(folders)
    ]

    lowest = [front[:, 1].min() for front in load_result(folders[3]).fronts]
    row = found.statistics[-1]
    assert (row["case"], row["objective"], row["algorithm"]) == ("lighter", "emission", "timid")
    expected = [min(lowest), np.mean(lowest), max(lowest), np.std(lowest, ddof=1)]
    assert [row[name] for name in ("best", "mean", "worst", "std")] == pytest.approx(expected)
    assert all("tabular" in (folder / name).read_text() for name in ("compare.tex", "statistics.tex"))


def test_the_report_has_every_figure(done):
    folder, kinds = done[1], ("fronts", "attainment", "boxes", "convergence")
    names = ["critical_difference", *(f"{case}_{kind}" for case in ("eed6", "lighter") for kind in kinds)]
    page = (folder / "report.html").read_text("utf-8")
    assert all(f'id="{name}"' in page and (folder / "figures" / f"{name}.pdf").exists() for name in names)
    assert "proven bounds" in page
    assert (folder / "report.pdf").read_bytes().startswith(b"%PDF")


def test_a_repeat_searches_nothing_and_other_work_is_refused(done):
    found, folder = done
    told = []
    again = study(["eed6", LIGHTER], ALGORITHMS, out=folder, progress=told.append, **OPTIONS)
    assert (again.statistics, told) == (found.statistics, [])
    with pytest.raises(InputError, match="differs in: runs"):
        study(["eed6"], ALGORITHMS, out=folder, **OPTIONS | {"runs": 5})
    with pytest.raises(InputError, match="not of a study"):
        study(["eed6"], ALGORITHMS, out=folder / "runs" / "eed6" / "gde3", **OPTIONS)
    with pytest.raises(InputError, match="holds a study"):
        load_result(folder)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithms": ["gde3", "nsga4"]}, "nsga4"),
        ({"algorithms": "gde3"}, "must be a list"),
        ({"cases": ["eed6", "eed7"]}, "eed7"),
        ({"settings": {"bins": 5}}, "would have no effect"),
        ({"settings": {"populaton": 5}}, "Did you mean 'population'"),
    ],
)
def test_all_is_checked_before_anything_is_written(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        study(**{"cases": ["eed6"], "algorithms": ["gde3"]} | changes, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_command_takes_one_objective_and_a_file_with_its_own_settings(tmp_path):
    algorithms, sizes = "lshade,tests/swarm.py:Swarm", ["--runs", "2", "--evaluations", "1000"]
    settings = ["--set", "noise=0.01", "--set", "population=20"]
    words = ["study", "gaing6", "--algorithms", algorithms, *sizes, *settings, "--no-bounds", "--out", tmp_path / "out"]
    ended = subprocess.run([sys.executable, "-m", "jaxdispatch", *words], capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr
    assert all(word in ended.stdout for word in ("Swarm", "lshade", "worst"))
    assert (tmp_path / "out" / "figures" / "gaing6_boxes.pdf").exists()


@pytest.mark.slow
def test_a_cluster_makes_the_same_runs(done):
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as cluster,
        Client(cluster) as client,
    ):
        found = study(["eed6"], {"gde3": "gde3"}, scheduler=client, bounds=False, **OPTIONS)
    assert found.statistics[0]["mean"] == pytest.approx(done[0].statistics[0]["mean"], rel=1e-4)


def test_median_attainment_beside_counting():
    rng = np.random.default_rng(0)
    fronts = [np.c_[np.sort(rng.random(n)), -np.sort(-rng.random(n))] for n in (5, 0, 7, 3, 6)]
    corners = median_attainment(fronts)
    for point in rng.random((300, 2)):
        reached = sum((front <= point).all(1).any() for front in fronts)
        assert (corners <= point).all(1).any() == (reached >= 3)


def test_the_critical_difference_of_demsar():
    assert critical_difference(4, 14) == pytest.approx(1.25, abs=0.005)


@pytest.mark.filterwarnings("ignore::jaxdispatch.InputWarning")
@pytest.mark.parametrize(
    "text",
    [
        "cost,emission\n606.5,0.2201\n615.25,0.2012\n646.1,0.1943\n",
        "606.5,0.2201\n615.25,0.2012\n646.1,0.1943\n",
        "606.5 615.25 646.1\n0.2201 0.2012 0.1943\n",
        "Table 4\n\nMethod;Emission (kg/h);Fuel cost ($/h)\nA;220,1;606,5\nB;201,2;615,25\nC;194,3;646,1\n",
        "P1,12,13,14\nTotal cost (k$),0.6065,0.61525,0.6461\nEmissions,0.2201,0.2012,0.1943\n",
        "f1\tf2\tviolation\n606.5\t0.2201\t0\n615.25\t0.2012\t0\n1\t1\t2\n646.1\t0.1943\t0\n",
    ],
)
def test_a_front_is_read_as_people_write_it(text, tmp_path):
    (tmp_path / "front.csv").write_text(text)
    (front,) = read_fronts(tmp_path / "front.csv", ["cost", "emission"], "t")
    assert front == pytest.approx(POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cost\n606\n", "'emission' is missing"),
        ("cost,emission\n606,oops\n", "row 2, column 2"),
        ("cost (x 10^3),emission\n0.606,0.2\n", "states a scale"),
        ("1,606,0.2\n2,607,0.19\n3,608,0.18\n", "without a header"),
        ("run,cost,emission\n1,606,0.2\n,607,0.19\n", "the run is missing"),
    ],
)
def test_a_doubtful_front_is_refused(text, message, tmp_path):
    (tmp_path / "front.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_fronts(tmp_path / "front.csv", ["cost", "emission"])


def test_outside_fronts_are_marked_and_impossible_points_named(done, tmp_path):
    book, ours = openpyxl.Workbook(), done[0].results["eed6"]["timid"]
    for row in (
        ["Run", "Cost", "Emission", "P1"],
        *([1, *point, 9] for point in POINTS),
        [2, 600.11, 0.2221, 9],
        [2, 640, 0.195, 9],
    ):
        book.active.append(row)
    book.save(tmp_path / "paper.xlsx")
    with pytest.warns(InputWarning, match="'P1' is left out"):
        rows = compare([ours, tmp_path / "paper.xlsx"])
    assert [(row["checked"], row["impossible"], row["runs"]) for row in rows] == [(True, 0, 4), (False, 1, 2)]
    assert rows[1]["best_cost"] == 606.5
    assert all(words in str(rows) for words in ("not checked", "Impossible in paper.xlsx", "(600.11, 0.2221)"))
    with pytest.raises(InputError, match="does not say its case"):
        compare([tmp_path / "paper.xlsx"])


def test_a_rounded_optimum_is_not_impossible_and_files_follow_their_cases(done, tmp_path):
    (tmp_path / "paper_eed6.csv").write_text("cost,emission\n605.998,0.2207\n646.207,0.194\n646.21,0.1942\n")
    (tmp_path / "paper_lighter.csv").write_text("cost,emission\n500,0.25\n")
    results = done[0].results
    rows = compare(
        [
            results["eed6"]["gde3"],
            tmp_path / "paper_eed6.csv",
            results["lighter"]["gde3"],
            tmp_path / "paper_lighter.csv",
        ]
    )
    assert [(row["case"], row["result"], row["impossible"]) for row in rows[1::2]] == [
        ("eed6", "paper", 1),
        ("lighter", "paper", 0),
    ]
