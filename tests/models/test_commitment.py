import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import booleans, integers

from jaxdispatch import load_case
from jaxdispatch.arrays import cast
from jaxdispatch.models.commitment import history, repair_commitment, rules_of, score_commitment
from jaxdispatch.models.fleet import fleet_of
from tests import plain

pytestmark = pytest.mark.usefixtures("x64")
repair, score = jax.jit(repair_commitment), jax.jit(score_commitment)


def test_the_proven_optimum_of_uc10():
    case, power = load_case("uc10"), np.array(plain.data("uc10_optimum")["power_mw"])
    objectives, violations = score(fleet_of(case), rules_of(case), np.array(case.demand_mw), power > 0, power)
    np.testing.assert_allclose(objectives, [563_937.68749, 26_990.63898], atol=1e-5, rtol=0)
    assert not violations.any()
    assert history(cast(rules_of(case), float), (power > 0).T[None])[0] == 4090


def by_priority(case, on, power):
    units, power = case["units"], power * on
    order = sorted(range(len(units)), key=lambda i: plain.unit_cost(units[i], units[i]["p_max"]) / units[i]["p_max"])
    for t, demand in enumerate(case["demand_mw"]):
        for i in order if power[t].sum() < demand else order[::-1]:
            if on[t, i]:
                power[t, i] = np.clip(power[t, i] + demand - power[t].sum(), units[i]["p_min"], units[i]["p_max"])
    return power


@given(integers(0, 500), arrays(bool, (5, 3), elements=booleans()))
def test_kernels_match_plain_loops(seed, on):
    data = plain.random_commitment(seed, valves=True)
    case, on = load_case(data), on | (np.arange(3) < seed % 3)
    given = fleet_of(case), rules_of(case), np.array(case.demand_mw), on
    wanted = np.random.default_rng(seed).uniform(case.column("p_min"), case.column("p_max"), on.shape)
    power = np.asarray(repair(*given, wanted))
    np.testing.assert_allclose(power, by_priority(data, on, wanted), atol=1e-9)
    (objectives, violations), (*expected, feasible) = score(*given, power), plain.commitment_score(data, on, power)
    np.testing.assert_allclose(objectives, expected, rtol=1e-12)
    assert (not violations.any()) == feasible
    assert (violations[2] > 0) == any(plain.unit_history(unit, on[:, i])[1] for i, unit in enumerate(data["units"]))
