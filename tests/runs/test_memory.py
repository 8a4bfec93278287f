"""A search fits its memory and its device, and gives the same runs however it is cut."""

import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxdispatch import InputError, Interrupted, bound, scorer, solve, sweep
from jaxdispatch.platforms import Target
from jaxdispatch.runs import execution, plan, request
from jaxdispatch.runs.checkpoints import Checkpoints
from jaxdispatch.runs.engine import Engine
from jaxdispatch.runs.memory import bytes_needed
from jaxdispatch.runs.request import Request, make_job
from jaxdispatch.runs.specification import spec_of
from tests import networks, plain
from tests.runs.test_recovery import ctrl_c_after

SEARCH = {"algorithm": "nsga2", "runs": 8, "evaluations": 400, "settings": {"population": 20}, "bounds": False}
EXHAUSTED = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")


@pytest.fixture(scope="module")
def undisturbed():
    return solve("eed6", **SEARCH)


@pytest.fixture
def chunks(monkeypatch):
    """The runs of each chunk that was begun."""
    begun = []
    run_chunk = execution.run_chunk

    def noted(job, chunk, *others):
        begun.append(chunk.runs)
        return run_chunk(job, chunk, *others)

    monkeypatch.setattr(execution, "run_chunk", noted)
    return begun


def assert_same(result, expected):
    assert np.array_equal(result.run, expected.run)
    np.testing.assert_allclose(result.objectives, expected.objectives, rtol=1e-9)
    np.testing.assert_allclose(result.history["lowest"], expected.history["lowest"], rtol=1e-9)


@pytest.mark.slow
def test_no_program_that_is_called_passes_the_budget(monkeypatch, chunks):
    """A network's flows need far more than the copies of its genes, by which the first chunk is sized."""
    needs = []
    call = Engine._callable

    def noted(engine, program):
        needs.append(engine.teams.size * bytes_needed(program.result()))
        return call(engine, program)

    monkeypatch.setattr(Engine, "_callable", noted)
    result = solve("ieee30", memory_mb=0.8, **SEARCH)
    assert (len(chunks[0]), len(chunks[-1]) < 8, len(result.summary["status"])) == (8, True, 8)
    assert 0.2 * 2**20 < max(needs) <= 0.8 * 2**20


@pytest.mark.slow
def test_optimal_power_flows_are_cut_to_the_budget_too(monkeypatch, chunks):
    monkeypatch.setattr(plan, "_USUAL_COPIES", 1)
    options = {"grid": {"demand_scale": np.linspace(0.7, 1, 64).tolist()}}
    cut = sweep(networks.congested(), memory_mb=0.3, **options)
    assert len(chunks[0]) == 64 > len(chunks[-1])
    np.testing.assert_allclose(cut.table["min_cost"], sweep(networks.congested(), **options).table["min_cost"], 1e-8)


def test_a_run_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match=r"one run needs at least 1,831.1 MB, but the memory budget is 100.0 MB"):
        solve("deed10", "nsga2", evaluations=10**7, settings={"population": 10**6}, memory_mb=100)
    with pytest.raises(InputError, match="one run needs at least"):  # this is known only once it is compiled
        solve("eed6", memory_mb=0.002, **SEARCH)


@pytest.mark.parametrize("stage", ["start", "advance", "finish"])
@pytest.mark.slow(keep=1)
def test_a_device_that_runs_out_of_memory_gets_half_the_runs(stage, monkeypatch, chunks, undisturbed, tmp_path):
    work = getattr(Engine, stage)

    def for_two_runs(engine, *arguments):
        if np.prod(engine.state_shapes["members.objectives"].shape[:2]) > 2:
            raise EXHAUSTED
        return work(engine, *arguments)

    monkeypatch.setattr(execution, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(Engine, stage, for_two_runs)
    chunks.clear()
    assert_same(solve("eed6", out=tmp_path, **SEARCH), undisturbed)
    assert list(map(len, chunks)) == [8, 4, 2, 2, 2, 2]


def test_a_device_without_memory_for_one_run_says_so(monkeypatch):
    def start(engine):
        raise EXHAUSTED

    monkeypatch.setattr(Engine, "start", start)
    with pytest.raises(InputError, match="no memory for even one run"):
        solve("eed6", **SEARCH | {"runs": 1})


@pytest.mark.slow
def test_a_resumed_search_is_planned_again_and_keeps_its_work(tmp_path, chunks, undisturbed):
    def stopped(share, **options):
        chunks.clear()
        with pytest.raises(Interrupted):
            solve("eed6", out=tmp_path, progress=ctrl_c_after(share), **SEARCH, **options)
        return list(chunks)

    assert stopped(0.3) == [range(8)]
    assert stopped(0.4, memory_mb=0.05) == [range(2), range(2, 4)]
    chunks.clear()
    progress = []
    assert_same(solve("eed6", out=tmp_path, progress=progress.append, **SEARCH), undisturbed)
    assert chunks == [range(2, 4), range(4, 8)]
    assert progress[0] > 0.4


def test_states_that_overlap_give_each_run_its_latest(tmp_path):
    first = Checkpoints(tmp_path)
    first.save_state(range(6), {"step": 1})
    first.save_finished(range(2), {})
    first.save_state(range(2, 4), {"step": 2})
    again = Checkpoints(tmp_path)
    left = list(again.unfinished(range(9)))
    assert (left, again.finished_runs) == ([range(2, 4), range(4, 6), range(6, 9)], 2)
    assert [again.load(again.state_of(runs).name)["step"] for runs in left[:2]] == [2, 1]
    assert again.state_of(left[2]) is None
    again.save_finished(range(2, 6), {})
    assert not list(tmp_path.rglob("state-*"))


@pytest.mark.slow
def test_every_program_of_every_thread_is_made_for_the_device_that_was_asked_for(monkeypatch):
    defaults = []
    tracing = Target.tracing

    def noted(target):
        defaults.append(jax.config.values["jax_default_device"])
        return tracing(target)

    monkeypatch.setattr(Target, "tracing", noted)
    case = plain.random_commitment(7, units=4)
    for call in (
        lambda: solve(case, evaluations=2000, device="cpu"),
        lambda: bound(plain.random_dispatch(7), 1, device="cpu"),
        lambda: scorer(case, device="cpu").result([scorer(case).low]),
    ):
        defaults.clear()
        call()
        assert set(defaults) == {jax.devices("cpu")[0]}


def test_the_command_line_opens_no_gpu_when_asked_for_the_cpu(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")  # which would fail here, if it were opened
    ended = subprocess.run([sys.executable, "-m", "jaxdispatch", "bound", "eed6", "--device=cpu"], capture_output=True)
    assert ended.returncode == 0, ended.stderr


def test_a_few_runs_of_the_default_solver_stay_on_the_cpu_unless_a_gpu_is_asked_for(monkeypatch):
    def device_of(algorithm="memetic", runs=1, device=None, grid=()):
        return make_job(Request(spec_of("deed5"), algorithm, {}, dict(grid), {}, runs, device=device)).device

    monkeypatch.setattr(request, "sys", SimpleNamespace(modules={}))  # as on the command line, before JAX is loaded
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    assert device_of() == "cpu"
    assert device_of(device="gpu") == "gpu"
    assert [device_of("nsga2"), device_of(runs=2_000), device_of(grid={"heat": [0.1, 0.2]})] == [None] * 3
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    assert device_of() is None
