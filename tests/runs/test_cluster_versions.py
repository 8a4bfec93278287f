"""A Dask worker with another version of the package gets no work."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from distributed import Client, Scheduler, SpecCluster

import jaxdispatch
from jaxdispatch import InputError, sweep
from tests import plain

LOCAL = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert plain.command("--version").stdout.split() == ["jaxdispatch", project["version"]]


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("", "jaxdispatch 0.1.0"),
        ("__version__ = '0.3'", "jaxdispatch 0.3"),
        ("raise ImportError", "no jaxdispatch"),
    ],
)
@pytest.mark.slow(keep=1)
def test_a_worker_of_another_version_is_refused_by_name(source, found, tmp_path):
    (tmp_path / "jaxdispatch.py").write_text(source)
    with SpecCluster(scheduler={"cls": Scheduler, "options": LOCAL}) as cluster, Client(cluster) as client:
        start = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--host", "127.0.0.1"]
        start += ["--name", "node7", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        with subprocess.Popen(start, stderr=subprocess.DEVNULL, cwd=tmp_path, env=environment) as worker:
            try:
                message = f"worker 'node7' at tcp://.* has {found}, and this process has {jaxdispatch.__version__}"
                with pytest.raises(InputError, match=message):
                    sweep("gaing6", "moead", grid={"scale": [0.5]}, scheduler=client)
            finally:
                worker.kill()
