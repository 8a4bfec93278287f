"""A search that is spent on one schedule."""

import re

import pytest

from jaxdispatch import InputError, check, load_result, solve
from tests import fleets, plain

ISLAND = plain.bundled("island7")
CAP = 3800.0


@pytest.mark.slow
def test_the_command_prints_and_saves_the_cheapest_schedule_within_a_cap(tmp_path):
    done = plain.command("solve", "island7", "--emission-cap", CAP, "--out", tmp_path / "a")
    assert done.returncode == 0, done.stderr
    found, result = check("island7", tmp_path / "a" / "chosen.csv"), load_result(tmp_path / "a")
    assert found.feasible
    assert found.emission <= CAP
    assert found.cost == pytest.approx(fleets.score(ISLAND, fleets.optimum(ISLAND, cap=CAP, pieces=100))[0], rel=1e-5)
    assert re.search(rf"chosen schedule +{found.cost:,.2f}", done.stdout)
    assert f"--emission-cap={CAP}" in result.summary["repeat"]
    chosen = result.chosen()
    assert chosen.level_mwh["Battery"] == pytest.approx(
        fleets.levels(ISLAND, ISLAND["units"][6], chosen.power_mw[:, 6])
    )
    assert "Storage levels of the chosen schedule" in (tmp_path / "a" / "report.html").read_text("utf-8")

    beyond = plain.command("solve", "island7", "--emission-cap", 100, "--out", tmp_path / "b")
    assert beyond.returncode == 1
    assert "The bound proves that there is none" in beyond.stdout
    assert not (tmp_path / "b" / "chosen.csv").exists()
    other = plain.command("solve", "island7", "--emission-cap", 100, "--out", tmp_path / "a")
    assert "it differs in: emission_cap" in other.stderr


@pytest.mark.parametrize(("algorithm", "evaluations"), [("memetic", None), ("moead-dram", 30_000)])
@pytest.mark.slow
def test_it_is_at_least_as_good_as_picking_from_a_whole_front(algorithm, evaluations):
    options = {"evaluations": evaluations, "bounds": False}
    whole = solve("deed5", algorithm, **options)
    goal = {"emission_cap": whole.compromise().emission * 1.001, "carbon_price": 0.1}
    chosen, picked = solve("deed5", algorithm, **goal, **options).chosen(), whole.pick(**goal)
    assert chosen.emission <= goal["emission_cap"]
    assert check("deed5", chosen).feasible
    assert chosen.cost + 0.1 * chosen.emission <= picked.cost + 0.1 * picked.emission


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("gaing6", {"emission_cap": 5}, "emission_cap needs a case with emission data"),
        ("deed5", {"carbon_price": -1}, "carbon_price must be a finite number, 0 or more"),
        ("deed5", {"emission_cap": float("nan")}, "emission_cap must be a finite number"),
        ("deed5", {"carbon_price": 1, "extra_objectives": {"f": sum}}, "would ignore the extra objectives"),
    ],
)
def test_refusals(case, options, message):
    with pytest.raises(InputError, match=message):
        solve(case, **options)
