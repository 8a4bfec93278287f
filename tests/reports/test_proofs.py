import pytest

from jaxdispatch.reports.proofs import rounded_down


@pytest.mark.parametrize(
    ("bound", "text"), [(20_000.006, "20,000.00"), (5.6795089, "5.679508"), (-1.00000001, "-1.000001"), (0, "0")]
)
def test_a_printed_bound_is_still_a_bound(bound, text):
    assert rounded_down(bound) == text
