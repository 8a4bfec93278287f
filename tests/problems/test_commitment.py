import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import booleans, integers

from jaxdispatch import load_case
from jaxdispatch.arrays import cast
from jaxdispatch.models.commitment import commitment_rules
from jaxdispatch.models.fleet import fleet_of
from jaxdispatch.platforms import Target
from jaxdispatch.problems.commitment import repair_commitment, score_commitment
from jaxdispatch.problems.repair.classic_commitment import balance_by_priority, history
from tests import plain

pytestmark = pytest.mark.usefixtures("x64")
repair, score = jax.jit(repair_commitment), jax.jit(score_commitment)


def test_the_proven_optimum_of_uc10():
    case, power = load_case("uc10"), np.array(plain.data("uc10_optimum")["power_mw"])
    objectives, violations = score(fleet_of(case), commitment_rules(case), np.array(case.demand_mw), power > 0, power)
    np.testing.assert_allclose(objectives, [563_937.68749, 26_990.63898], atol=1e-5, rtol=0)
    assert not violations.any()
    assert history(cast(commitment_rules(case), float), (power > 0).T[None])[0] == 4090


def by_priority(case, on, power, order=None):
    units, power = case["units"], power * on
    if order is None:
        order = np.argsort([plain.unit_cost(unit, unit["p_max"]) / unit["p_max"] for unit in units], stable=True)
    for t, demand in enumerate(case["demand_mw"]):
        for i in order if power[t].sum() < demand else order[::-1]:
            if on[t, i]:
                power[t, i] = np.clip(power[t, i] + demand - power[t].sum(), units[i]["p_min"], units[i]["p_max"])
    return power


@given(integers(0, 500), arrays(bool, (5, 3), elements=booleans()))
def test_kernels_match_plain_loops(seed, on):
    data = plain.random_commitment(seed, valves=True)
    case, on = load_case(data), on | (np.arange(3) < seed % 3)
    given = fleet_of(case), commitment_rules(case), np.array(case.demand_mw), on
    wanted = np.random.default_rng(seed).uniform(case.column("p_min"), case.column("p_max"), on.shape)
    power = np.asarray(repair(*given, wanted))
    np.testing.assert_allclose(power, by_priority(data, on, wanted), atol=1e-9)
    (objectives, violations), (*expected, feasible) = score(*given, power), plain.commitment_score(data, on, power)
    np.testing.assert_allclose(objectives, expected, rtol=1e-12)
    assert (not violations.any()) == feasible
    assert (violations[2] > 0) == any(plain.unit_history(unit, on[:, i])[1] for i, unit in enumerate(data["units"]))


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_each_member_is_balanced_by_its_own_list(platform):
    case, rng = load_case("uc10"), np.random.default_rng(0)
    on = rng.random((7, 24, 10)) < 0.8
    wanted = rng.uniform(case.column("p_min"), case.column("p_max"), on.shape)
    lists, demand = rng.permuted(np.tile(np.arange(10), (7, 1)), axis=1), np.tile(case.demand_mw, (7, 1))
    with Target(platform).tracing():
        power = balance_by_priority(
            *cast((fleet_of(case), commitment_rules(case), demand, on.mT, wanted.mT, lists.T), float)
        )
    expected = [by_priority(case.to_dict(), *member) for member in zip(on, wanted, lists, strict=True)]
    np.testing.assert_allclose(power.mT, np.where(on, expected, wanted), atol=1e-9)
