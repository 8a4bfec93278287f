import csv
import os
import subprocess
import sys
import time

import moocore
import numpy as np
import pytest
from distributed import Client, Scheduler, SpecCluster

from jaxdispatch import InputError, load_sweep, solve, sweep
from jaxdispatch.runs import programs
from tests import plain

SMALL = {"algorithm": "moead", "evaluations": 1000, "runs": 3}


@pytest.mark.slow
def test_table_fronts_and_ranking(tmp_path):
    grid = {"repair": ["fast", "pdad"], "scale": [0.3, 0.8], "demand_scale": [0.9, 1]}
    swept = sweep("deed5", grid=grid, out=tmp_path, **SMALL)
    header, *rows = csv.reader((tmp_path / "sweep.csv").read_text().splitlines())
    assert (header, len(rows)) == ([*grid, "run", "min_cost", "min_emission", "hypervolume"], 24)
    fronts = load_sweep(tmp_path).fronts()
    union = np.concatenate(list(fronts.values()))
    for repair, scale, demand, run, *measures in rows:
        front = fronts[repair, float(scale), float(demand), int(run)]
        volume = moocore.hypervolume((front - union.min(0)) / np.ptp(union, axis=0), [1.1, 1.1])
        assert np.array(measures, float) == pytest.approx([*front.min(0), volume], rel=1e-12)
    alone = solve("deed5", settings={"scale": 0.8, "demand_scale": 0.9}, bounds=False, **SMALL)
    for run, front in enumerate(alone.fronts):  # every setting sees the seeds that `solve` does
        np.testing.assert_allclose(fronts["fast", 0.8, 0.9, run], front, rtol=1e-9)
    assert [row["demand_scale"] for row in swept.ranking()] == [0.9] * 4 + [1] * 4
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_numeric_settings_and_all_chunks_share_one_compilation():
    programs.programs_for.cache_clear()
    grid = {"scale": np.linspace(0.1, 1, 5), "neighbours": [5, 20], "replacements": [1, 3]}
    swept = sweep("deed5", grid=grid, memory_mb=16, **SMALL)
    assert programs.programs_for.cache_info().misses == 1 < programs.programs_for.cache_info().hits
    assert len(set(swept.table["min_cost"])) > 50


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "needs a grid"),
        ({"scal": [1]}, "Did you mean 'scale'"),
        ({"scale": [1, 1.0]}, "twice"),
        ({"heat": [1]}, "no effect"),
    ],
)
def test_bad_grid(grid, message):
    with pytest.raises(InputError, match=message):
        sweep("deed5", grid=grid, **SMALL)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_table(tmp_path):
    options = {"grid": {"scale": np.linspace(0.1, 1, 20).tolist()}, "memory_mb": 16} | SMALL | {"evaluations": 20_000}
    spec = {
        "cls": Scheduler,
        "options": {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with SpecCluster(scheduler=spec) as cluster, Client(cluster.scheduler_address) as client:
        start = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--host", "127.0.0.1"]
        start += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        start += ["--local-directory", tmp_path]
        one_device = os.environ | {"JAX_NUM_CPU_DEVICES": "1"}  # so a worker cuts a chunk of two shards in two
        workers = [subprocess.Popen(start, stderr=subprocess.DEVNULL, env=one_device) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            options["progress"] = lambda done: done > 0.2 and workers[0].kill()
            remote = sweep("deed5", scheduler=client, **options)
            assert workers[0].wait(10) == -9
            time.sleep(0.2)
            assert len(client.nthreads()) == 1
            arguments = ["deed5", "--algorithm=moead", "--evaluations=1000", "--grid=scale=0.5", "--scheduler"]
            assert (
                plain.command("sweep", *arguments, cluster.scheduler_address, "--out", tmp_path / "cli").returncode == 0
            )
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    local = sweep("deed5", **options)
    assert all(np.array_equal(remote.table[name], column) for name, column in local.table.items())
