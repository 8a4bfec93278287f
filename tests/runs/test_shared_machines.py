import math
import os
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from jaxdispatch import InputError, cgroups
from jaxdispatch.results.storage import read_arrays, write_arrays
from jaxdispatch.runs import cache
from jaxdispatch.runs.blas import one_blas_thread


def machine(root, groups, mounts, files):
    lines = [f"30 1 0:2 {top} {root}/{place} rw shared:4 - {system}" for top, place, system in mounts]
    for name, text in {"cgroup": groups, "mountinfo": "\n".join(lines), **files}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return cgroups.free_memory(root), cgroups.cpu_quota(root)


def test_version_2_with_the_limit_on_a_group_above(tmp_path):
    files = {
        "v 2/job/memory.max": 1000,
        "v 2/job/memory.current": 700,
        "v 2/job/memory.stat": "anon 500\ninactive_file 100",
        "v 2/job/cpu.max": "150000 100000",
        "v 2/job/step/memory.max": "max",
        "v 2/job/step/memory.current": 50,
        "v 2/job/step/cpu.max": "max 100000",
        "v 2/other/memory.max": 1,
    }
    assert machine(tmp_path, "0::/job/step", [("/", r"v\0402", "cgroup2 cgroup2 rw")], files) == (400, 1.5)


def test_version_1_in_a_container_whose_mount_starts_at_its_own_group(tmp_path):
    mounts = [("/box", "memory", "cgroup cgroup rw,memory"), ("/", "cpu", "cgroup cgroup rw,cpu,cpuacct")]
    files = {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/task/memory.limit_in_bytes": 800,
        "memory/task/memory.usage_in_bytes": 300,
        "memory/task/memory.stat": "inactive_file 1\ntotal_inactive_file 20",
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "cpu/box/cpu.cfs_quota_us": 200000,
        "cpu/box/cpu.cfs_period_us": 50000,
    }
    assert machine(tmp_path, "5:memory:/box/task\n4:cpu,cpuacct:/box\n0::/", mounts, files) == (520, 4)


def test_without_control_groups_there_is_no_limit(tmp_path):
    assert cgroups.free_memory(tmp_path) == cgroups.cpu_quota(tmp_path) == math.inf


def test_the_cache_loses_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXDISPATCH_CACHE_MB", "0.0025")
    names = "notes.txt", "jit_a-cache", "traced-b.zip", "jit_c-cache", "traced-d.zip"
    for folder, left in ((cache.own_folder(), {names[0], *names[3:]}), (tmp_path / "the user's", set(names))):
        folder.mkdir()
        for age, name in enumerate(names):
            (folder / name).write_bytes(bytes(1000))
            os.utime(folder / name, (age, age))
        cache.prune(folder)
        assert set(os.listdir(folder)) == left
    monkeypatch.setenv("JAXDISPATCH_CACHE_MB", "lots")
    with pytest.raises(InputError, match="JAXDISPATCH_CACHE_MB must be a number"):
        cache.prune(folder)


def test_arrays_are_stored_without_a_stray_flag_and_read_without_one(tmp_path):
    write_arrays(tmp_path / "a.npz", {"x": [1, 2], "file": "text"})
    assert list(np.load(tmp_path / "a.npz")) == ["x", "file"]
    write_arrays(tmp_path / "a.npz", {"x": [1, 2], "allow_pickle": False})
    assert list(read_arrays(tmp_path / "a.npz")) == ["x"]


LISTING_BESIDE_IMPORTS = """
import sys, threading, numpy, threadpoolctl
sys.setswitchinterval(1e-5)
imports = threading.Thread(target=exec, args=("import matplotlib.figure, scipy.optimize, highspy", {}))
imports.start()
for _ in range(50):
    threadpoolctl.ThreadpoolController()
imports.join()
print("highspy" in sys.modules)
"""


def test_the_blas_libraries_can_be_listed_while_another_thread_imports():
    """A solve does both at once. With threadpoolctl 3.6, each thread waits for the other's lock for ever."""
    ended = subprocess.run([sys.executable, "-c", LISTING_BESIDE_IMPORTS], capture_output=True, text=True, timeout=120)
    assert ended.stdout == "True\n", ended.stderr


def test_searches_that_overlap_leave_the_threads_of_blas_as_they_were():
    libraries = ThreadpoolController().select(user_api="blas")
    first, second = one_blas_thread(libraries), one_blas_thread(libraries)
    with libraries.limit(limits=2):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert {library["num_threads"] for library in libraries.info()} == {1}
        second.__exit__(None, None, None)
        assert {library["num_threads"] for library in libraries.info()} == {2}
