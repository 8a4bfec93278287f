import gc
import os
from collections import defaultdict

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxdispatch

os.environ["JAX_NUM_CPU_DEVICES"] = "2"  # for the commands that tests start
# Compiling is most of the tests' time. A search's own programs keep their level of optimisation.
QUICK_TO_COMPILE = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
QUICK_TO_COMPILE += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join([*QUICK_TO_COMPILE, os.environ.get("XLA_FLAGS", "")]).strip()
gc.set_threshold(100_000)  # tracing makes many objects and little garbage
jaxdispatch.configure(cores=2)
if cache := jax.config.jax_compilation_cache_dir:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache  # for Dask's workers
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    """Without --all, a slow test runs for `keep` of its parameters, evenly spread."""
    by_function, left_out = defaultdict(list), []
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("all"):
            by_function[item.function].append(item)
    for cases in by_function.values():
        keep = cases[0].get_closest_marker("slow").kwargs.get("keep", 0)
        kept = {number * len(cases) // keep for number in range(keep)}
        left_out += [item for place, item in enumerate(cases) if place not in kept]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def pytest_sessionfinish():
    gc.freeze()  # or pytest's last collections would walk through everything that JAX has cached


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
