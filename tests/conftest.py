import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxdispatch

os.environ["JAX_NUM_CPU_DEVICES"] = "2"  # for the commands that tests start
if jax.__version_info__ < (0, 11):
    # Compiling is most of the tests' time, and the older emitters halve it. A search's loop still asks for its own.
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.environ.get('XLA_FLAGS', '')}"
jaxdispatch.configure(cores=2)
if cache := jax.config.jax_compilation_cache_dir:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache  # for Dask's workers
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
