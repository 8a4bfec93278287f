from types import SimpleNamespace

import numpy as np
import pytest

from jaxdispatch.reports.proofs import gap_lines, rounded_down


@pytest.mark.parametrize(
    ("bound", "text"), [(20_000.006, "20,000.00"), (5.6795089, "5.679508"), (-1.00000001, "-1.000001"), (0, "0")]
)
def test_a_printed_bound_is_still_a_bound(bound, text):
    assert rounded_down(bound) == text


@pytest.mark.parametrize(
    ("found", "bound", "words"),
    [
        (101, 100, "The best cost is within 1.0% of optimal: no schedule is below 100"),
        (228, 100, "is below 100, which is 57% under the best cost. The bound may be weak"),
        (0, -50, "is below -50, which is 50 under the best cost. The bound may be weak"),
    ],
)
def test_a_wide_gap_is_a_doubt_about_the_bound(found, bound, words):
    result = SimpleNamespace(summary={"bounds": {"cost": bound}}, objective_names=["cost"], front=np.array([[found]]))
    (line,) = gap_lines(result)
    assert words in line
