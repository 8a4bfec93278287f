import csv
import json
import subprocess
import sys

import moocore
import numpy as np
import pytest
from scipy.stats import ranksums

from jaxdispatch import InputError, compare, load_result, solve
from tests import plain


def imports_jax(*arguments):
    """The exit status, the error text, and whether the command imported JAX."""
    start = [sys.executable, "-X", "importtime", "-m", "jaxdispatch"]
    done = subprocess.run([*start, *map(str, arguments)], capture_output=True, text=True)
    lines = done.stderr.splitlines()
    return (
        done.returncode,
        "\n".join(x for x in lines if not x.startswith("import time")),
        any(x.endswith(" jax") for x in lines),
    )


@pytest.mark.parametrize("arguments", [["--help"], ["solve", "--help"], ["cases"]])
def test_help_needs_no_jax(arguments):
    assert imports_jax(*arguments) == (0, "", False)


def test_bad_input_exits_2_before_jax(tmp_path):
    case = plain.bundled("deed10")
    case["demand_mw"][1] = 1700
    (tmp_path / "case.json").write_text(json.dumps(case))
    for arguments, words in (
        ([tmp_path / "case.json"], "period 2: the fleet cannot ramp"),
        (["deed10", "--set", "sclae=1"], "Did you mean 'scale'"),
        (["deed10", "--set", "scale"], "KEY=VALUE"),
    ):
        status, text, jax = imports_jax("solve", *arguments)
        assert (status, jax) == (2, False)
        assert text.startswith("error: ")
        assert words in text


def test_importing_changes_no_jax_setting_and_starts_no_device():
    script = (
        "import jax; before = dict(jax.config.values)\n"
        "import jaxdispatch; jaxdispatch.kernels.igd\n"
        "from jaxdispatch import *\nfrom jaxdispatch.kernels import *\n"
        "assert all(jax.config.values[key] == value for key, value in before.items())\n"
        "configure(cores=3, cache=False); assert jax.device_count() == 3"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_users_first_five_minutes(tmp_path):
    assert plain.command("cases", "gaing6", "--export", "mine.xlsx", cwd=tmp_path).returncode == 0
    done = plain.command("solve", "mine.xlsx", "--algorithm", "moead-sf", "--evaluations", 5000, cwd=tmp_path)
    assert (done.returncode, "searching: 100%" in done.stderr) == (0, True)
    assert "The best cost is within 0.0" in done.stdout
    (folder,) = (tmp_path / "results").iterdir()
    checked = plain.command("check", "gaing6", folder / "best_cost.csv", "--json")
    expected = {"cost": pytest.approx(15_449.9, abs=0.5), "emission": None, "feasible": True, "violations": []}
    assert (checked.returncode, json.loads(checked.stdout)) == (0, expected)
    checked = plain.command("check", "gaing6", folder / "best_cost.csv", "--demand-scale", 1.01)
    assert (checked.returncode, checked.stdout.split()[-4:]) == (1, ["balance", "1", "12.63", "MW"])
    assert json.loads(plain.command("bound", "gaing6", "--json").stdout) == {
        "cost": pytest.approx(15_449.9, abs=0.01),
        "emission": None,
        "front": [[1, 0, pytest.approx(15449.899, abs=0.01)]],
    }
    (folder / "report.html").unlink()
    assert plain.command("report", folder).returncode == 0
    assert all((folder / name).stat().st_size > 1000 for name in ("report.html", "fronts.png", "schedule.pdf"))


@pytest.mark.slow
def test_compare(tmp_path):
    folders = [tmp_path / name for name in ("long", "=$_{short", "other")]
    for folder, evaluations, scale in zip(folders, (6000, 500, 500), (1, 1, 0.9), strict=True):
        solve(
            "deed5",
            "moead",
            runs=6,
            evaluations=evaluations,
            settings={"demand_scale": scale},
            out=folder,
            bounds=False,
        )
    reference = np.array([[43_000, 23_000], [45_000, 18_400], [52_000, 17_850.0]])
    np.savetxt(tmp_path / "front.csv", reference, delimiter=",", header="cost,emission", comments="")
    done = plain.command("compare", *folders[:2], "--reference", tmp_path / "front.csv", "--out", tmp_path)
    fronts = [load_result(folder).fronts for folder in folders[:2]]
    union = np.concatenate([reference, *fronts[0], *fronts[1]])
    low, span = union.min(0), np.ptp(union, axis=0)
    igds = [[moocore.igd(front / span, reference / span) for front in own] for own in fronts]
    rows = list(csv.DictReader((tmp_path / "compare.csv").read_text().splitlines()))
    for row, own, igd in zip(rows, fronts, igds, strict=True):
        volume = np.mean([moocore.hypervolume((front - low) / span, [1.1, 1.1]) for front in own])
        assert [float(row[k]) for k in ("igd_mean", "igd_std", "hypervolume_mean")] == pytest.approx(
            [np.mean(igd), np.std(igd, ddof=1), volume]
        )
    assert ranksums(*igds).pvalue < 0.05
    assert [rows[1][name] for name in ("result", "igd_mark", "hypervolume_mark")] == ["'=$_{short", "+", "+"]
    assert "=$_{short" in done.stdout
    assert r"=\$\_\{short & moead" in (tmp_path / "compare.tex").read_text()
    assert [row["igd_mark"] for row in compare([folders[1], folders[0], folders[1]])] == ["", "-", "="]
    with pytest.raises(InputError, match="results of different cases"):
        compare(folders[::2])
