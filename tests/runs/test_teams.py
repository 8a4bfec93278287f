"""One run of the default solver on several devices."""

import jax
import numpy as np
import pytest

from jaxdispatch import solve
from jaxdispatch.runs import chunk_runs
from tests import plain


@pytest.mark.parametrize("case", [plain.random_dispatch(1), plain.random_commitment(1)], ids=lambda case: case["kind"])
@pytest.mark.slow
def test_a_team_finds_what_one_device_does(case, monkeypatch):
    options = {"evaluations": 5_000, "settings": {"population": 7}, "bounds": False}  # the shares are uneven
    shared = solve(case, **options)
    monkeypatch.setattr(chunk_runs, "find_devices", lambda device: jax.devices()[:1])
    alone = solve(case, **options)
    assert (shared.summary["device"], alone.summary["device"]) == ("2 x cpu", "1 x cpu")
    np.testing.assert_allclose(shared.history["lowest"], alone.history["lowest"], rtol=1e-6)
