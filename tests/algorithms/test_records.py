"""Schedules from the default solver that are cheaper than the best known before it."""

from pathlib import Path

import numpy as np
import pytest

from jaxdispatch import check
from tests import plain


@pytest.mark.parametrize(
    ("name", "cost"),
    [("deed10", 2_462_833.15), ("deed15", 629_873.78), ("deed30", 3_042_475.83), ("deed40", 2_519_119.16)],
)
def test_record_is_feasible_by_a_plain_loop(name, cost):
    path, case = Path(__file__).parent.parent / "data" / "records" / f"{name}.csv", plain.bundled(name)
    power = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]
    assert plain.dispatch_feasible(case, power)
    assert plain.objectives(case, power)[0] == pytest.approx(cost, abs=0.01)
    assert cost < plain.data("best_known")["cases"][name]["cost"]
    assert check(name, path)[::2] == (pytest.approx(cost, abs=0.01), True)
