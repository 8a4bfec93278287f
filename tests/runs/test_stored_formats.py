"""What a released version stored keeps opening. Never write these files again: add a folder for a new version."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxdispatch import InputError, check, load_case, load_result, load_sweep, solve, sweep
from tests import networks

STORED = Path(__file__).parent.parent / "data" / "version1"


def test_cases_and_results_open():
    result = load_result(STORED / "finished")
    assert all(load_case(STORED / name) == result.case for name in ("case.json", "case.xlsx", "case"))
    assert check(result.case, STORED / "finished" / "best_cost.csv")[::2] == (
        pytest.approx(result.best_cost().cost),
        True,
    )
    swept = load_sweep(STORED / "sweep")
    assert swept.table["min_cost"].tolist() == [swept.fronts()[0.4, run][0, 0] for run in range(2)]


@pytest.mark.parametrize(
    ("name", "algorithm", "options"),
    [
        ("interrupted", "moead-dram", {"runs": 2, "evaluations": 240, "settings": {"population": 8}}),
        ("interrupted_memetic", "memetic", {"evaluations": 4000, "settings": {"population": 4, "archive": 6}}),
    ],
)
def test_a_checkpoint_goes_on(tmp_path, name, algorithm, options):
    folder, progress = shutil.copytree(STORED / name, tmp_path / "run"), []
    before = load_result(folder)
    after = solve(STORED / "case.json", algorithm, out=folder, progress=progress.append, bounds=False, **options)
    assert (progress[0] > 0.4, after.summary["complete"]) == (True, True)
    np.testing.assert_array_equal(after.history["lowest"][:, :4], before.history["lowest"][:, :4])


def test_a_network_with_a_generator_on_a_load_bus_goes_on_as_it_began(tmp_path):
    """That version gave such a generator no gene, and had other defaults."""
    folder, progress = shutil.copytree(STORED / "interrupted_network", tmp_path / "run"), []
    before = load_result(folder)
    assert check(before.case, folder / "best_cost.csv")[::2] == (pytest.approx(before.best_cost().cost), True)
    with pytest.raises(InputError, match="differs in: seed"):
        solve(before.case, out=folder, seed=1)
    after = solve(before.case, out=folder, progress=progress.append)
    assert (progress[0] > 0.4, after.summary["complete"]) == (True, True)
    assert after.summary["settings"] == before.summary["settings"]
    assert after.best_cost().cost <= before.best_cost().cost + 1e-6
    assert solve(before.case, out=folder).summary == after.summary


@pytest.mark.slow
def test_a_sweep_that_began_with_ipopts_starts_goes_on_with_its_search(tmp_path):
    """The second release searched beyond its starts, where today's would not."""
    folder, progress = shutil.copytree(STORED / "interrupted_network_sweep", tmp_path / "run"), []
    before, scenarios = load_sweep(folder), {"low": [600], "by bus": [0, 250.5, 170, 300, 0], "high": [800]}
    after = sweep(networks.congested(), scenarios=scenarios, out=folder, progress=progress.append)
    assert (progress[0] > 0.45, after.summary["complete"]) == (True, True)
    assert after.summary["settings"] == before.summary["settings"]
    assert after.table["min_cost"][0] == before.table["min_cost"][0]
    np.testing.assert_allclose(after.table["min_cost"], sweep(before.case, scenarios=scenarios).table["min_cost"], 1e-6)
