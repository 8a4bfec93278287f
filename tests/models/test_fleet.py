import jax
import numpy as np
import pytest

from jaxdispatch import load_case
from jaxdispatch.arrays import abs_sine
from jaxdispatch.models.fleet import fleet_of, objectives
from tests import plain

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", ["deed5", "deed6", "deed15", "deed40", "static40", "gaing6"])
def test_objectives_match_a_plain_loop(name):
    case = load_case(name)
    power = np.random.default_rng(0).uniform(
        case.column("p_min"), case.column("p_max"), (5, case.periods, len(case.units))
    )
    expected = [plain.objectives(case.to_dict(), schedule) for schedule in power]
    np.testing.assert_allclose(jax.jit(objectives)(fleet_of(case), power), expected, rtol=1e-13)


def test_abs_sine_is_exact_to_rounding():
    angle = np.random.default_rng(0).uniform(-200, 200, 10_000)
    np.testing.assert_allclose(jax.jit(abs_sine)(angle), np.abs(np.sin(angle)), atol=1e-13)


def test_a_transposed_schedule_is_refused():
    with pytest.raises(ValueError, match="periods, 5 units"):
        objectives(fleet_of(load_case("deed5")), np.ones((5, 24)))
