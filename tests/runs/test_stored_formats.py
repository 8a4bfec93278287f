"""What a released version stored keeps opening. Never write these files again: add a folder for a new version."""

import shutil
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxdispatch import InputError, check, load_case, load_result, load_sweep, solve, sweep
from jaxdispatch.errors import InputWarning
from jaxdispatch.kernels import make_problem
from jaxdispatch.operators.population import Genes
from jaxdispatch.results.storage import read_arrays, write_json
from jaxdispatch.runs.claims import RELEASE, default_folder, differences
from jaxdispatch.runs.migration import _freed_genes
from jaxdispatch.runs.request import Request, make_job
from jaxdispatch.runs.specification import digest, spec_of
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


SMALL = {"population": 4, "archive": 6}
# Stopped by the first release, c3ab91a; by the second, 7102381; and up to the fourth, 8bd0d2e.
UNFINISHED = {
    "interrupted": {"algorithm": "moead-dram", "runs": 2, "evaluations": 240, "settings": {"population": 8}},
    "interrupted_memetic": {"evaluations": 4000, "settings": SMALL},
    "interrupted_commitment": {"runs": 2, "settings": {"population": 4}},
    "interrupted_network": {},  # it has a generator on a load bus, which then had no gene
    "second_dispatch": {"runs": 2, "evaluations": 4000, "settings": SMALL},
    "second_commitment": {"algorithm": "nsga2", "evaluations": 400, "settings": {"population": 8}},
    "second_network": {"runs": 2, "settings": SMALL},  # its first run is finished
    "third_moead": {"algorithm": "moead", "evaluations": 4000, "settings": {"population": 8}},  # scaled by the range
    "third_commitment": {  # with ramps, so that its genes have changed
        "algorithm": "moead-de",
        "evaluations": 4000,
        "settings": {"population": 8, "priority_list": "blended"},
    },
    "fourth_chunks": {"algorithm": "nsga2", "runs": 7, "evaluations": 800, "settings": {"population": 8}},
    "fourth_large": {"algorithm": "moead", "evaluations": 20_000, "settings": {"population": 660}},  # batches of 20
    "fourth_commitment": {"algorithm": "moead-de", "evaluations": 4000, "settings": {"population": 210}},
}
says_so = partial(pytest.warns, InputWarning, match="an earlier release began this search")


@pytest.mark.parametrize("name", UNFINISHED)
@pytest.mark.slow(keep=2)
def test_an_unfinished_search_keeps_its_runs_and_goes_on_from_its_members(tmp_path, name):
    folder, progress = shutil.copytree(STORED / name, tmp_path / "run"), []
    before = load_result(folder)
    again = partial(solve, before.case, out=folder, bounds=False, **UNFINISHED[name])
    with pytest.raises(InputError, match="differs in: seed"):
        again(seed=1)
    with pytest.raises(InputError, match="differs in: settings"):
        again(settings=UNFINISHED[name].get("settings", {}) | {"scale": 0.1})
    with says_so():
        after = again(progress=progress.append)
    assert (progress[0] > 0.4, after.summary["complete"], after.summary["earlier_release"]) == (True, True, True)
    for status, earlier, later in zip(before.summary["status"], before.fronts, after.fronts, strict=True):
        assert (later.min(0) <= earlier.min(0) * (1 + 1e-7)).all()
        assert status == "interrupted" or np.array_equal(earlier, later)
    assert np.isfinite(after.history["lowest"][:, -1]).all()
    assert check(after.case, folder / "best_cost.csv")[::2] == (pytest.approx(after.best_cost().cost), True)
    assert again().summary == after.summary


@pytest.mark.slow
def test_chunks_of_a_saved_plan_go_on_in_another_shape_as_if_undisturbed(tmp_path):
    folder = shutil.copytree(STORED / "fourth_chunks", tmp_path / "run")
    with says_so():
        after = solve("eed6", out=folder, bounds=False, memory_mb=0.02, **UNFINISHED["fourth_chunks"])
    np.testing.assert_allclose(after.objectives, solve("eed6", bounds=False, **UNFINISHED["fourth_chunks"]).objectives)


def test_the_members_of_the_first_release_are_the_same_operating_points():
    before = load_result(STORED / "interrupted_network")
    stored = read_arrays(STORED / "interrupted_network" / "checkpoint" / "state-0.npz")["state.members.genes.real"][
        0, 0
    ]
    with jax.enable_x64(True):
        genes = Genes(_freed_genes(before.case, 1.0, stored))
        scored = jax.jit(lambda problem: problem.evaluate(jax.random.key(0), genes))(make_problem(before.case))
    assert genes.real.shape[1] > stored.shape[1]
    assert float(scored.objectives[0, 0]) == pytest.approx(before.best_cost().cost, rel=1e-7)


def test_killed_work_is_found_in_its_default_folder_and_finished_work_is_read_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(STORED / "interrupted_network", tmp_path / "run")
    job = make_job(Request(spec_of(load_result(folder).case)))
    (folder / "summary.json").unlink()
    fresh = default_folder(job)
    fresh.parent.mkdir()
    earlier = folder.rename(fresh.with_name(fresh.name[:-6] + "000000"))
    assert default_folder(job).resolve() == earlier.resolve()
    other = make_job(Request(job.spec, settings={"demand_scale": 0.8}))
    with pytest.warns(InputWarning, match="If this very command began it"):
        assert default_folder(other).resolve() != earlier.resolve()
    write_json(earlier / "work.json", job.identity | {"release": RELEASE + 1})
    with pytest.raises(InputError, match="a later release"):
        solve(job.spec.case, out=earlier)

    folder = shutil.copytree(STORED / "finished", tmp_path / "finished")
    assert solve(STORED / "case.json", out=folder, **UNFINISHED["interrupted"]).summary == load_result(folder).summary
    assert (folder / "work.json").read_bytes() == (STORED / "finished" / "work.json").read_bytes()


@pytest.mark.slow
def test_a_sweep_that_began_with_ipopts_starts_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "interrupted_network_sweep", tmp_path / "run")
    before, scenarios = load_sweep(folder), {"low": [600], "by bus": [0, 250.5, 170, 300, 0], "high": [800]}
    with says_so():
        after = sweep(networks.congested(), scenarios=scenarios, out=folder)
    assert after.summary["complete"]
    assert after.table["min_cost"][0] == before.table["min_cost"][0]
    np.testing.assert_allclose(after.table["min_cost"], sweep(before.case, scenarios=scenarios).table["min_cost"], 1e-6)


@pytest.mark.parametrize("name", ["eed6", "ieee30"])
def test_work_begun_without_labels_or_a_unit_of_emission_is_the_same_work(name):
    now = load_case(name).to_dict() | {"emission_unit": "kg"}
    earlier = load_case(now).to_dict()
    if "network" in now:
        now["units"][0]["labels"] = {"fuel": "coal"}
    else:
        del earlier["emission_unit"]
    job = SimpleNamespace(spec=SimpleNamespace(case=load_case(now)), identity={"case": digest(now)})
    for unit in earlier["units"] if "network" in now else ():
        unit.pop("labels", None)
    assert differences(job, None, {"case": digest(earlier)}) == []
    earlier["units"][0]["p_max"] += 1
    assert differences(job, None, {"case": digest(earlier)}) == ["case"]
