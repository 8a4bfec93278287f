import os
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

from jaxdispatch import (
    InputError,
    InputWarning,
    Interrupted,
    check,
    compare,
    kernels,
    load_case,
    load_result,
    solve,
    sweep,
)
from jaxdispatch.user_code import Code
from tests import plain, swarm
from tests.swarm import Swarm

SMALL = {"runs": 3, "evaluations": 800, "settings": {"noise": 0.05}}
SOURCE = Path(swarm.__file__).read_text()
CASE = load_case("gaing6").to_dict()
for unit in CASE["units"]:
    del unit["prohibited_zones"]  # whose repair is slow to trace


def interrupt_halfway(done):
    if done >= 0.5:
        os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.slow
def test_it_is_stopped_goes_on_and_is_compared_like_ours(tmp_path, monkeypatch):
    whole = solve(CASE, Swarm(), bounds=False, **SMALL)
    assert (whole.summary["algorithm"], whole.summary["evaluations"]) == ("Swarm", 800)
    assert len({front[0, 0] for front in whole.fronts}) == 3
    assert check(CASE, whole.best_cost())[::2] == (pytest.approx(whole.best_cost().cost), True)
    assert whole.best_cost().cost == pytest.approx(np.nanmin(whole.history["lowest"]))
    with pytest.raises(Interrupted):
        solve(CASE, Swarm(), out=tmp_path, progress=interrupt_halfway, **SMALL)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="differs in: algorithm code"):
        patch.setattr(swarm, "PULL", 0.6)
        solve(CASE, Swarm(), out=tmp_path, **SMALL)
    progress = []
    np.testing.assert_array_equal(
        solve(CASE, Swarm(), out=tmp_path, progress=progress.append, **SMALL).objectives, whole.objectives
    )
    assert progress[0] > 0.5
    assert "Swarm" in (tmp_path / "report.html").read_text()
    rows = compare([solve(CASE, "nsga2", runs=3, evaluations=800, bounds=False), tmp_path])
    assert [row["algorithm"] for row in rows] == ["nsga2", "Swarm"]


@pytest.mark.parametrize(
    ("case", "precision"), [(plain.random_commitment(1, hours=2), "float64"), ("ieee30", "float32")]
)
@pytest.mark.slow
def test_it_runs_on_every_kind(case, precision):
    result = solve(case, Swarm(64), evaluations=6400, settings={"noise": 0.05}, precision=precision, bounds=False)
    assert check(case, result.best_cost())[::2] == (pytest.approx(result.best_cost().cost), True)


@pytest.mark.slow
def test_ours_as_an_object_finds_what_it_does_by_name():
    with jax.enable_x64(True):
        algorithm, params = kernels.make_algorithm("moead", kernels.make_problem("deed5"), population=20)
    options = {"evaluations": 600, "runs": 2, "bounds": False}
    by_name = solve("deed5", "moead", settings={"population": 20}, **options)
    np.testing.assert_allclose(solve("deed5", algorithm, settings=params, **options).objectives, by_name.objectives)


@pytest.mark.slow
def test_a_file_on_the_command_line_and_its_folder_without_the_file(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(SOURCE + "\nopen('ran', 'w').close()\n")
    words = [
        "solve",
        "gaing6",
        "--algorithm",
        "mine.py:Swarm",
        "--set",
        "noise=.05",
        "--evaluations",
        "800",
        "--out",
        "r",
    ]
    words += ["--objective", "mine.py:spread", "--constraint", "mine.py:first_unit_cap", "--no-bounds"]
    assert plain.command(*words, cwd=tmp_path).returncode == 0
    file.write_text(file.read_text().replace("PULL = 0.5", "PULL = 0.4"))
    changed = plain.command(*words, cwd=tmp_path)
    assert (changed.returncode, "algorithm code" in changed.stderr) == (2, True)
    (tmp_path / "ran").unlink()
    assert plain.command("report", "r", cwd=tmp_path).returncode == 0
    assert not (tmp_path / "ran").exists()
    best = load_result(tmp_path / "r").best("spread")
    assert (best.objectives["spread"], best.excess["first_unit_cap"] <= 0) == (pytest.approx(best.power_mw.std()), True)


@pytest.mark.slow
def test_a_sweep_over_its_params_and_over_algorithms_on_a_cluster(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (file := tmp_path / "mine.py").write_text(SOURCE)
    options = {"grid": {"algorithm": ["nsga2", f"{file}:Swarm"], "G1.b": [7, 9]}, "settings": {"noise": 0.05}}
    options |= {"runs": 2, "evaluations": 800}
    here = sweep(CASE, **options)
    assert here.table["algorithm"].tolist() == ["nsga2"] * 4 + ["Swarm"] * 4
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
    with cluster, Client(cluster) as client:
        np.testing.assert_allclose(sweep(CASE, scheduler=client, **options).table["min_cost"], here.table["min_cost"])
    swept = sweep(CASE, Swarm(), grid={"noise": [0, 0.05]}, runs=3, evaluations=800)
    np.testing.assert_allclose(
        swept.table["min_cost"][3:], solve(CASE, Swarm(), bounds=False, **SMALL).objectives[:, 0]
    )
    assert swept.table["min_cost"][:3].mean() != swept.table["min_cost"][3:].mean()


def broken(**methods):
    return dataclass(frozen=True)(type("Broken", (Swarm,), methods))()


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (object(), "object has no method 'init'"),
        (Swarm, r"as in Swarm\(\)"),
        (broken(result=None), "no method 'result'"),
        (broken(evaluations=lambda *_: 16), r"Broken.evaluations returned 16. evaluations\(problem\) must return two"),
        (broken(evaluations=lambda *_: (16, 0)), "Broken.evaluations returned"),
        (broken(init=lambda self, key: 0), r"Broken.init failed.*init\(key, problem, params\)"),
        (broken(init=lambda *_: {"x": "text"}), r"Broken.init returned a str as state\['x'\]"),
        (broken(step=lambda *_: None), "Broken.step returned None"),
        (broken(step=lambda *given: (given[-1],)), "Broken.step returned .* but init gave"),
        (broken(step=lambda *given: jax.tree.map(lambda x: x[None], given[-1])), "Broken.step changed state.best"),
        (broken(step=lambda *given: given[-2]["inertia"]), "step failed at .* line .*KeyError: 'inertia'.*: noise"),
        (broken(step=lambda *given: given[-1] if given[-2]["noise"] else 0), "Broken.step failed.* under jit"),
        (broken(result=lambda self, state: state.best.objectives), "Broken.result failed.*genes"),
        (broken(result=lambda self, state: state.best._replace(objectives=jnp.ones((16, 5)))), "result .* widths"),
        ("absent.py:Swarm", "absent.py cannot be read"),
        (f"{swarm.__file__}:Swarn", "Did you mean 'Swarm'"),
    ],
    ids=range(16),
)
def test_a_broken_one_is_refused_before_anything_is_written(tmp_path, algorithm, message):
    with pytest.raises(InputError, match=message):
        solve("gaing6", algorithm, out=tmp_path / "out", **SMALL)
    assert not (tmp_path / "out").exists()


def test_settings_that_it_cannot_or_does_not_use():
    with pytest.raises(InputError, match="the setting 'noise' must be a finite number"):
        solve("gaing6", Swarm(), settings={"noise": "loud"})
    with (
        pytest.warns(InputWarning, match="Swarm never reads the setting 'nose'"),
        pytest.raises(InputError, match="MB"),
    ):
        solve("gaing6", Swarm(), settings={"noise": 0.1, "nose": 0.2}, memory_mb=1e-3)


def test_a_fingerprint_sees_code_and_values_but_no_comments():
    def digest(text, **space):
        exec(text, space)
        return Code.of(space["f"]).digest

    helper = "import numpy as np\nw = np.ones(3000)\ndef g(x, k=2): return k * w @ x\nf = lambda x: g(x)\n"
    others = [helper.replace(*pair) for pair in (("k=2", "k=3"), ("k * w", "k + w"), ("3000)", "3000); w[1500] = 2"))]
    closures = [f"f = (lambda a: lambda x: a * x)({a})" for a in (1, 1.0, 2)]
    wrapped = [f"import jax\nf = jax.{wrap}(lambda x: {a} * x)" for wrap in ("jit", "vmap") for a in (1, 2)]
    partials = [f"import functools\nf = functools.partial(max, {a})" for a in (1, 2)]
    opaque = ("slice({})", "range({})", "dict(a={}).get", "np.random.default_rng({})", "[len, abs, [len, abs][{} - 1]]")
    held = [f"import numpy as np\nv = {text.format(a)}\nf = lambda: v" for text in opaque for a in (1, 2)]
    wrapper = "class W:\n func = abs\n def __call__(self, x): return self.w * x\nf = W()\nf.w = "
    texts = [helper, *others, *closures, *wrapped, *partials, *held, wrapper + "1", wrapper + "2"]
    assert len(set(map(digest, texts))) == len(texts)
    assert digest(helper) == digest(f"# a comment\n\n{helper}unused = 1")
    assert Code.of(Swarm()) == Code.of(Swarm()) != Code.of(Swarm(8))
