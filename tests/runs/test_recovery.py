import errno
import json
import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from jaxdispatch import InputError, Interrupted, load_result, solve, sweep
from jaxdispatch.results.storage import locked
from jaxdispatch.runs import chunk_runs, memory
from tests import plain

SMALL = {"algorithm": "moead-dram", "runs": 2, "evaluations": 4000, "bounds": False}


def ctrl_c_after(share):
    return lambda done: done > share and signal.raise_signal(signal.SIGINT)


def interrupted(folder, **options):
    with pytest.raises(Interrupted) as stopped:
        solve("deed5", out=folder, progress=ctrl_c_after(0.4), **SMALL | options)
    return stopped.value.result


@pytest.mark.parametrize(
    "options", [{}, {"runs": 1}, {"runs": 8, "memory_mb": 5}, {"algorithm": "memetic", "evaluations": 100_000}]
)
@pytest.mark.slow
def test_ctrl_c_leaves_the_fronts_so_far_and_the_same_call_goes_on(tmp_path, options):
    partial = interrupted(tmp_path, **options)
    assert "interrupted" in partial.summary["status"]
    assert np.array_equal(load_result(tmp_path).objectives, partial.objectives)
    progress = []
    resumed, whole = (
        solve("deed5", out=tmp_path, progress=progress.append, **SMALL | options),
        solve("deed5", **SMALL | options),
    )
    assert progress[0] > 0.4
    assert np.array_equal(resumed.solutions["power_mw"], whole.solutions["power_mw"])
    assert np.array_equal(resumed.history["lowest"], whole.history["lowest"])
    assert not (tmp_path / "checkpoint").exists()


@pytest.mark.slow
def test_a_checkpoint_goes_on_with_another_number_of_devices(tmp_path, monkeypatch):
    whole = solve("deed5", **SMALL)
    interrupted(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(Interrupted) as stopped:
        patch.setattr(memory, "find_devices", lambda device: jax.devices()[:1])
        patch.setattr(chunk_runs, "find_devices", lambda device: jax.devices()[:1])
        solve("deed5", out=tmp_path, progress=ctrl_c_after(0.7), **SMALL)
    resumed = solve("deed5", out=tmp_path, **SMALL)
    assert (stopped.value.result.summary["device"], resumed.summary["device"]) == ("1 x cpu", "2 x cpu")
    np.testing.assert_allclose(resumed.objectives, whole.objectives, rtol=1e-9)
    assert np.array_equal(resumed.history["effort"], whole.history["effort"])


@pytest.mark.slow
def test_an_interrupted_sweep_goes_on_with_more_memory(tmp_path):
    options = {"algorithm": "moead", "runs": 4, "evaluations": 1000, "grid": {"scale": [0.2, 0.4, 0.6, 0.8]}}
    with pytest.raises(Interrupted) as stopped:
        sweep("deed5", out=tmp_path, memory_mb=16, progress=ctrl_c_after(0.4), **options)
    assert 0 < len(stopped.value.result.table["run"]) < 16
    resumed, whole = sweep("deed5", out=tmp_path, **options), sweep("deed5", memory_mb=16, **options)
    np.testing.assert_allclose(resumed.table["hypervolume"], whole.table["hypervolume"], rtol=1e-6)


@pytest.mark.slow
def test_the_command_survives_kill_9(tmp_path):
    options = {"algorithm": "moead-dram", "runs": 1, "evaluations": 200_000}
    arguments = [
        "solve",
        "deed5",
        *(f"--{key}={value}" for key, value in options.items()),
        "--no-bounds",
        f"--out={tmp_path}",
    ]
    eager = "import jaxdispatch.runs.execution as e, jaxdispatch.cli as c; e._CHECKPOINT_SECONDS = 0; c.main()"
    with subprocess.Popen([sys.executable, "-c", eager, *arguments]) as process:
        while not (tmp_path / "checkpoint" / "state-0.npz").exists():
            assert process.poll() is None, "the run ended before its first checkpoint"
            time.sleep(0.05)
        process.kill()
    assert not (tmp_path / "summary.json").exists()
    assert plain.command(*arguments).returncode == 0
    assert np.array_equal(load_result(tmp_path).objectives, solve("deed5", bounds=False, **options).objectives)


def test_a_folder_with_other_work_is_refused_and_untouched(tmp_path):
    solve("deed5", out=tmp_path, **SMALL)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    for case, change, word in (
        ("deed6", {}, "case"),
        ("deed5", {"seed": 1}, "seed"),
        ("deed5", {"settings": {"scale": 1}}, "settings"),
    ):
        with pytest.raises(InputError, match=f"holds other work .*{word}"):
            solve(case, out=tmp_path, **SMALL | change)
    with locked(tmp_path), pytest.raises(InputError, match="another process is writing"):
        solve("deed5", out=tmp_path, **SMALL)
    solve("deed5", out=tmp_path, progress=pytest.fail, **SMALL)  # finished work is read back
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    (tmp_path / "work.json").unlink()
    with pytest.raises(InputError, match=r"already holds summary.json"):
        solve("deed5", out=tmp_path, **SMALL)


def test_an_unwritable_folder_is_found_before_the_search(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        solve("deed5", out=tmp_path / "file" / "out", progress=pytest.fail, **SMALL)


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty"])
def test_a_damaged_checkpoint_is_named(tmp_path, damage):
    interrupted(tmp_path)
    path = tmp_path / "checkpoint" / "state-0.npz"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes({"cut": content[:5000], "flipped": content, "empty": b""}[damage])
    with pytest.raises(InputError, match=r"state-0.npz is missing or damaged.*Delete that checkpoint"):
        solve("deed5", out=tmp_path, **SMALL)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="format version 2"):
        load_result(tmp_path)


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    interrupted(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left on device"):
        solve("deed5", out=tmp_path, progress=lambda done: patch.setattr(os, "fsync", full), **SMALL)
    assert not list(tmp_path.rglob("*.partial"))
    assert np.array_equal(solve("deed5", out=tmp_path, **SMALL).objectives, solve("deed5", **SMALL).objectives)
