import itertools

import highspy
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxdispatch import bound, load_case
from jaxdispatch.kinds.commitment.bound import _best_paths
from jaxdispatch.kinds.commitment.counters import counters_of
from jaxdispatch.kinds.dispatch.bound import _Grid, _lagrangian, _Prices, _relax
from jaxdispatch.models.commitment import rules_of
from jaxdispatch.models.plants import plant_groups
from jaxdispatch.problems.duality import cells_of
from tests import fleets, plain


@pytest.mark.parametrize("losses", [None, "definite", "indefinite"])
def test_dispatch_bound_is_below_brute_force_and_near_it(losses):
    gaps = []
    for seed in range(5):
        case = plain.random_dispatch(seed, units=2, losses=losses)
        gaps.append(1 - np.array(bound(case)) / plain.best_dispatch(case))
    assert np.min(gaps) >= 0
    assert np.median(gaps) < 0.02


def test_the_proof_holds_at_any_prices_on_a_coarse_grid_with_odd_curves():
    for seed in range(25):
        rng, data = np.random.default_rng(seed), plain.random_dispatch(seed, units=2, losses="indefinite")
        data["units"][0]["cost"]["c"] *= -1
        data["units"][1]["emission"]["eta"] *= -1
        case, best = load_case(data), plain.best_dispatch(data, 200)
        relaxation = _relax(case, (), np.array(case.demand_mw), _Grid(16, 16, 0))
        for _ in range(20):
            prices = _Prices(rng.normal([7, 2], 3, (4, 2)))
            assert (_lagrangian(relaxation, prices, rng.uniform(0, 120, (4, 2, 2))) <= best).all()


def test_the_proof_holds_near_the_best_prices_on_a_coarse_grid_with_stores_outages_and_points():
    for seed in range(6):
        data = fleets.random_fleet(seed, 5, 6, 2, 0.5, convex=False, quadratic=False, subsidy=20.0 * (seed % 2))
        best = [fleets.score(data, fleets.optimum(data, weights))[m] for m, weights in enumerate(np.eye(2))]
        case, rng = load_case(data), np.random.default_rng(seed)
        relaxation = _relax(case, (), np.array(case.demand_mw), _Grid(5, 5, 0))

        def loss(flat, m, relaxation=relaxation):
            prices = np.repeat(flat.reshape(6, 3, 1), 2, -1)
            return -_lagrangian(relaxation, _Prices(prices[:, 0], prices[:, 1:]), np.zeros((6, 5, 2)), True)[m]

        m = seed % 3 // 2
        highest = -minimize(loss, rng.normal([20, 0.3][m], 1, 18), m, "Powell", options={"maxfev": 200}).fun
        assert highest <= best[m]


def test_cells_lie_below_the_curves_of_thermal_and_renewable_units():
    case = load_case(plain.with_renewables(plain.random_dispatch(1)))
    data, plants = case.to_dict(), plant_groups(case)
    cells = cells_of(case, plants, 16)
    for share in np.linspace(0, 1, 41):
        power, line = (
            cells.edges[:, :-1] + share * np.diff(cells.edges),
            cells.left + share * (cells.right - cells.left),
        )
        for i, unit in enumerate(data["units"][:3]):
            assert (
                line[0, :, i] <= np.array([plain.unit_cost(unit, power[i]), plain.unit_emission(unit, power[i])]) + 1e-9
            ).all()
        for group in plants:
            own = np.tile(power[group.units].T[:, None], (1, 4, 1))
            exact = (
                1.6 * own + group.uncertainty_cost(np, own) + group.hydro_premium * np.minimum(own, group.hydro_mean)
            )
            assert (line[:, 0, group.units] <= np.moveaxis(exact, 0, -1)).all()


def test_convex_bound_is_just_below_highs():
    for seed in range(4):
        case, highs = plain.random_dispatch(seed, units=2, valves=False, zones=False, losses=None), highspy.Highs()
        highs.silent()
        before, constant, bends = [unit["p_initial"] for unit in case["units"]], 0, []
        for demand in case["demand_mw"]:
            power = [highs.addVariable(u["p_min"], u["p_max"], u["cost"]["b"]) for u in case["units"]]
            highs.addConstr(power[0] + power[1] == demand)
            for unit, p, earlier in zip(case["units"], power, before, strict=True):
                highs.addConstrs(p - earlier <= unit["ramp_up"], p - earlier >= -unit["ramp_down"])
                constant, bends = constant + unit["cost"]["a"], [*bends, 2 * unit["cost"]["c"]]
            before = power
        highs.passHessian(8, 8, 1, np.arange(9, dtype=np.int32), np.arange(8, dtype=np.int32), np.array(bends))
        highs.run()
        assert 0 <= 1 - bound(case).cost / (highs.getObjectiveValue() + constant) < 5e-4


def test_commitment_bound_is_below_brute_force():
    cases = [plain.random_commitment(seed) for seed in range(4)]
    gaps = [1 - np.array(bound(case)) / plain.best_commitment(case) for case in cases]
    assert np.min(gaps) >= 0
    assert np.median(gaps) < 0.1  # with three units the duality gap is wide


@pytest.mark.filterwarnings("ignore:.*the demand is under 2%")
def test_counters_give_the_cheapest_path_that_the_rules_allow(x64):
    rng, case = np.random.default_rng(0), plain.random_commitment(0, units=150)
    for unit in case["units"]:  # times of zero, and times beyond the horizon
        unit |= {
            name: int(rng.choice([0, 1, 2, 3, 5, 6, 9, 40])) for name in ("min_up", "min_down", "cold_start_hours")
        }
        unit |= {"initial_hours": int(rng.choice([1, 2, 4, 7, 38, 79]) * rng.choice([-1, 1])), "p_min": 0}
    hourly = rng.normal(0, 150, (5, 1, 150))
    found = _best_paths(counters_of(rules_of(load_case(case | {"demand_mw": [100] * 5})), 5), hourly)[0]
    for i, unit in enumerate(case["units"]):
        paths = ((on, *plain.unit_history(unit, on)) for on in itertools.product([False, True], repeat=5))
        assert found[i] == pytest.approx(min(hourly[:, 0, i] @ on + starts for on, starts, short in paths if not short))


@pytest.mark.parametrize(("name", "gap"), [("deed5", 0.02), ("deed6", 1e-4), ("deed10", 0.0025), ("uc10", 0.01)])
def test_bundled_cases(name, gap):
    best = plain.data("best_known")["cases"][name]
    assert best["cost"] * (1 - gap) <= bound(name).cost <= best["cost"]
    assert best["emission"] * 0.999 <= bound(name).emission <= best["emission"]


def test_where_there_is_no_bound():
    assert bound("ieee30") == (None, None)
    assert bound("gaing6") == (pytest.approx(15449.899, abs=0.01), None)
