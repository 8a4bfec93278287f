import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxdispatch

os.environ["JAX_NUM_CPU_DEVICES"] = "2"  # for the commands that tests start
jaxdispatch.configure(cores=2)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
