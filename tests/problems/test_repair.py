import jax
import numpy as np
import pytest

from jaxdispatch import load_case
from jaxdispatch.models.limits import limits_of
from jaxdispatch.problems.repair.dispatch import METHODS, repair_dispatch
from tests import plain

pytestmark = pytest.mark.usefixtures("x64")
repair = jax.jit(repair_dispatch, static_argnames="method")


def repaired(case, method="fast", count=40, rounds=100):
    case = load_case(case)
    low, high = case.column("p_min"), case.column("p_max")
    wanted = np.random.default_rng(1).uniform(low - 10, high + 10, (count, case.periods, len(low)))
    power, unmet = repair(limits_of(case), np.array(case.demand_mw), wanted, method, rounds, jax.random.key(0))
    return wanted, np.asarray(power), np.asarray(unmet)


def printed_repair(case, power, method):
    low, high, up, down = (np.array([u[k] for u in case["units"]]) for k in ("p_min", "p_max", "ramp_up", "ramp_down"))
    share = (high - low) / (high - low).sum() if method == "pdad" else 1 / len(low)
    power, floor, ceiling = power.copy(), low, high
    for t, demand in enumerate(case["demand_mw"]):
        deficit = 0
        for _ in range(2000):
            power[t] = np.clip(power[t] + deficit * share, floor, ceiling)
            if abs(deficit := demand + plain.loss(case, power[t]) - power[t].sum()) < 1e-7:
                break
        floor, ceiling = np.maximum(low, power[t] - down), np.minimum(high, power[t] + up)
    return power


@pytest.mark.parametrize("method", ["pdad", "all"])
def test_printed_repairs_match_a_plain_loop(method):
    wanted, power, unmet = repaired("deed5", method, count=5, rounds=2000)
    assert not unmet.any()
    np.testing.assert_allclose(power, [printed_repair(plain.bundled("deed5"), p, method) for p in wanted], atol=1e-3)


@pytest.mark.parametrize("name", ["deed10", "deed15", "deed40"])
@pytest.mark.slow
def test_fast_repair_reaches_the_printed_fixed_point(name):
    _, fast, fast_unmet = repaired(name)
    _, slow, slow_unmet = repaired(name, "pdad", rounds=5000)
    assert (fast_unmet == 0).tolist() == (slow_unmet == 0).tolist()
    assert (fast_unmet == 0).mean() > 0.9
    np.testing.assert_allclose(fast[fast_unmet == 0], slow[fast_unmet == 0], atol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_success_is_reported_exactly_when_the_schedule_is_feasible(method):
    outcomes = []
    for seed in range(15):
        case = plain.random_dispatch(seed)
        _, power, unmet = repaired(case, method)
        assert [plain.dispatch_feasible(case, p) for p in power] == (unmet == 0).tolist()
        outcomes += (unmet == 0).tolist()
    assert 0.5 < np.mean(outcomes) < 1


def test_zones_are_crossed_where_the_nearest_ranges_cannot_balance():
    assert not repaired("gaing6", count=500)[2].any()


def test_a_balance_just_short_of_the_last_limit_is_found():
    """With losses, a step down overshoots to where no unit is free, and so does the next from far behind."""
    unit = {"p_min": 100, "p_max": 500, "cost": {"a": 0, "b": 1, "c": 0}}
    case = {"format_version": 1, "kind": "dispatch", "units": [unit | {"name": name} for name in "AB"]}
    case |= {"loss": {"B": [[2e-4, 0], [0, 2e-4]]}, "demand_mw": [196.0001]}
    _, power, unmet = repaired(case)
    assert not unmet.any()
    assert all(plain.dispatch_feasible(case, own) for own in power)


def losing_more_than_it_gains():
    """Unit B delivers less the more it gives, so with both units at the top of their ranges the supply falls short."""
    cost = {"a": 0, "b": 1, "c": 0}
    units = [
        {"name": "A", "p_min": 0, "p_max": 200, "cost": cost, "prohibited_zones": [[100, 110]]},
        {"name": "B", "p_min": 0, "p_max": 100, "cost": cost},
    ]
    loss = {"B": [[0, 0], [0, 0.01]]}
    return {"format_version": 1, "kind": "dispatch", "units": units, "loss": loss, "demand_mw": [115]}


def test_no_zone_is_crossed_from_a_balanced_schedule():
    case, balanced = load_case(losing_more_than_it_gains()), np.array([[90.0, 50.0]])
    power, unmet = repair(limits_of(case), np.array(case.demand_mw), balanced)
    assert (power.tolist(), unmet) == (balanced.tolist(), 0)


def test_a_feasible_schedule_is_left_alone():
    case = load_case(plain.random_dispatch(3))
    _, power, unmet = repaired(case)
    again, _ = repair(limits_of(case), np.array(case.demand_mw), power)
    np.testing.assert_allclose(again[unmet == 0], power[unmet == 0], atol=1e-9, rtol=0)


def test_nan_and_impossible_demand_fail_without_disturbing_others():
    case = load_case("deed5")
    power, demand = np.full((3, 24, 5), 100.0), np.tile(case.demand_mw, (3, 1))
    power[0, 3, 2], demand[1, 5] = np.nan, 1e4
    assert (np.asarray(repair(limits_of(case), demand, power)[1]) == 0).tolist() == [False, False, True]


@pytest.mark.parametrize("zones", [False, True])
@pytest.mark.slow
def test_second_derivatives_match_differences_of_the_gradient(zones):
    case = load_case(plain.random_dispatch(5, periods=2, zones=zones))
    limits, wanted = limits_of(case), np.random.default_rng(0).uniform(40, 70, (2, 3))

    def total(wanted):
        return (repair_dispatch(limits, np.array(case.demand_mw), wanted)[0] ** 2).sum()

    gradient, step = jax.jit(jax.grad(total)), np.random.default_rng(1).normal(size=(2, 3))
    curvature = jax.jit(lambda wanted: jax.jvp(gradient, (wanted,), (step,))[1])(wanted)
    assert np.abs(curvature).max() > 0.1
    differences = (gradient(wanted + 1e-3 * step) - gradient(wanted - 1e-3 * step)) / 2e-3
    np.testing.assert_allclose(curvature, differences, atol=1e-3)
