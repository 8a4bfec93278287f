import highspy
import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from jaxdispatch import InputError, bound, check, load_case
from jaxdispatch.models.plants import plant_groups
from jaxdispatch.models.underestimators import cells_of
from jaxdispatch.proofs.choice import prover_of
from jaxdispatch.proofs.commitment_lagrangian import lagrangian
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.proofs.dispatch_lagrangian import _Grid, _lagrangian, _Prices, _relax
from jaxdispatch.results.gaps import farthest_share, least_total
from jaxdispatch.solvers.lagrangian.prices import Prices
from tests import commitments, fleets, networks, plain
from tests.api.test_check_days import by_ipopt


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
        relaxation = _relax(case, (), np.array(case.demand_mw), _Grid(16, 16, 0), np.eye(2))
        for _ in range(20):
            prices = _Prices(rng.normal([7, 2], 3, (4, 2)))
            assert (_lagrangian(relaxation, prices, rng.uniform(0, 120, (4, 2, 2))) <= best).all()


def test_the_proof_holds_near_the_best_prices_on_a_coarse_grid_with_stores_outages_and_points():
    for seed in range(6):
        data = fleets.random_fleet(seed, 5, 6, 2, 0.5, convex=False, quadratic=False, subsidy=20.0 * (seed % 2))
        best = [fleets.score(data, fleets.optimum(data, weights))[m] for m, weights in enumerate(np.eye(2))]
        case, rng = load_case(data), np.random.default_rng(seed)
        relaxation = _relax(case, (), np.array(case.demand_mw), _Grid(5, 5, 0), np.eye(2))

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


def test_commitment_with_ramps_stays_below_brute_force_at_any_prices_and_on_every_line():
    for seed in range(3):
        data, rng = commitments.random_case(seed, periods=3), np.random.default_rng(seed)
        case, lines = load_case(data), np.array(bound(data).front)[::5]
        best = np.array([commitments.optimum(data, line[:2]) for line in lines])
        assert (0.5 * best < lines[:, 2]).all() and (lines[:, 2] <= best).all()
        weights, shapes = np.tile(lines[:, :2], (100, 1)), [(3,), (3, 4), (3, 4)]
        prices = (
            rng.normal(20, 10, (300, 3)),
            *(rng.exponential(3, (300, *s)) * (rng.random((300, *s)) < 0.3) for s in shapes),
        )
        assert (lagrangian(case, np.array(case.demand_mw), weights, Prices(*prices)) <= np.tile(best, 100)).all()


def branched(case, objective):
    case = load_case(case)
    weights = np.eye(1 + case.has_emission)[objective]
    return prover_of(case).branched_bound(case, {"demand_scale": 1.0}, weights, Deadline(600))


def test_branching_on_a_commitment_ends_at_the_optimum():
    for seed in range(8):
        case, m = commitments.random_case(seed, *[(3, 3), (2, 5)][seed % 2]), seed // 6
        best = commitments.optimum(case, np.eye(2)[m])
        assert best == np.inf or best * (1 - 1e-5) <= branched(case, m) <= best
    for case in map(plain.random_commitment, range(2)):
        assert 0 <= 1 - branched(case, 0) / plain.best_commitment(case)[0] < 2e-3


@pytest.mark.parametrize("seed", range(6))
def test_branching_on_a_dispatch_stays_below_brute_force(seed, monkeypatch):
    monkeypatch.setattr("jaxdispatch.proofs.spatial_branching._MOST_OUTPUTS", 1500)
    monkeypatch.setattr("jaxdispatch.proofs.interval_tree._ENTRIES", 3_000_000)
    case, m = plain.random_dispatch(seed, units=2, losses=[None, "definite", "indefinite"][seed % 3]), seed // 5
    if seed % 2:
        case["units"][0]["cost"]["c"] *= -1
        case["units"][1]["emission"]["eta"] *= -1
    best = plain.best_dispatch(case)[m]
    assert 0 <= best - branched(case, m) < 0.01 * abs(best)


@pytest.mark.parametrize("seed", range(4))
def test_branching_stays_below_highs_with_outages_points_and_stores(seed, monkeypatch):
    monkeypatch.setattr("jaxdispatch.proofs.spatial_branching._MOST_OUTPUTS", 10_000)
    monkeypatch.setattr("jaxdispatch.proofs.interval_tree._ENTRIES", 3_000_000)
    data = fleets.random_fleet(seed, 5, 6, seed // 3, 0.5, convex=False, quadratic=False, subsidy=20.0 * (seed % 2))
    best = fleets.score(data, fleets.optimum(data, np.eye(2)[0]))[0]
    assert 0 <= best - branched(data, 0) < (0.02 if seed < 3 else 1) * abs(best)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow(keep=1)
def test_with_tariffs_buyers_and_reservoirs_the_bound_is_just_below_highs(seed, monkeypatch):
    monkeypatch.setattr("jaxdispatch.proofs.spatial_branching._MOST_OUTPUTS", 3_000)
    monkeypatch.setattr("jaxdispatch.proofs.interval_tree._ENTRIES", 3_000_000)
    data = fleets.with_market(fleets.random_fleet(seed, 5, 6, 1, 0.5, quadratic=False), seed)
    best = np.array([fleets.score(data, fleets.optimum(data, weights))[m] for m, weights in enumerate(np.eye(2))])
    assert (best - bound(data) >= 0).all() and bound(data) == pytest.approx(best, rel=2e-3, abs=0.1)
    assert branched(data, 0) <= best[0]


def day_on_a_tree(seed):
    """The cone is exact here, so any fault in the rows of ramps and stores shows."""
    rng, ppc = np.random.default_rng(seed), networks.congested()
    ppc["branch"] = ppc["branch"][:4]
    ppc["branch"][:, 5] = 700
    case = networks.day(ppc, rng.uniform(0.7, 0.95, 4), period_hours=rng.choice([0.5, 2]))
    case["units"][3]["cost"]["c"] = rng.uniform(0.01, 0.05, 4).tolist()
    return case


@pytest.mark.parametrize("seed", range(3))
def test_a_days_bound_is_just_below_ipopts_optimum_and_its_windows_stay_below(seed, monkeypatch):
    case = day_on_a_tree(seed)
    best = by_ipopt(case).cost
    assert 0 <= 1 - bound(case).cost / best < 1e-4
    monkeypatch.setattr("jaxdispatch.proofs.network_lagrangian._WINDOW", [5, 10, 10][seed])
    assert 0 <= 1 - bound(case).cost / best < 0.05


def test_a_days_bound_holds_with_dc_lines_zones_valve_points_and_branching():
    case = networks.day(networks.dc_lines())
    case["units"][3]["cost"] |= {"d": 300, "e": 0.03}
    case["units"][3]["prohibited_zones"] = [[300, 420]]
    found = check(case, by_ipopt(case))
    first, later = bound(case), bound(case, 2)
    assert found.feasible and 0.7 * found.cost < first.cost <= later.cost <= found.cost
    assert len(first.front) == 11 and all(line[2] <= np.dot(line[:2], found[:2]) for line in first.front)


def test_what_the_lines_prove_of_a_point_and_of_a_goal():
    rng = np.random.default_rng(0)
    weights = np.c_[np.linspace(1, 0, 11), np.linspace(0, 3, 11)]
    curve = np.array([[50 + 100 / x, 5 + x] for x in np.linspace(1, 9, 50)])
    lines = np.c_[weights, (curve @ weights.T).min(0)]
    for price, cap in zip(rng.exponential(5, 20), rng.uniform(6, 20, 20), strict=True):
        expected = linprog([1, price], -weights, -lines[:, 2], bounds=[(None, None), (None, cap)]).fun
        assert least_total(lines, cap, price) == pytest.approx(expected)
    point = np.array([[90.0, 12.0]])
    assert (point * (1 - farthest_share(lines, point)) @ weights.T - lines[:, 2]).min() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("name", "gap"), [("deed5", 0.02), ("deed6", 1e-4), ("deed10", 0.0025), ("uc10", 0.01)])
def test_bundled_cases(name, gap):
    best = plain.data("best_known")["cases"][name]
    found = bound(name)
    assert best["cost"] * (1 - gap) <= found.cost <= best["cost"]
    assert best["emission"] * 0.999 <= found.emission <= best["emission"]
    assert (len(found.front), found.front[0], found.front[-1]) == (11, [1, 0, found.cost], [0, 1, found.emission])


def test_a_case_without_emission_has_one_line_and_seconds_raise_it():
    cost, emission = found = bound("gaing6")
    assert (cost, emission, found.front) == (pytest.approx(15449.899, abs=0.01), None, [[1, 0, cost]])
    assert bound("uc10", seconds=120).cost == pytest.approx(563_937.69, rel=2e-4)
    with pytest.raises(InputError, match="seconds must be a finite number"):
        bound("gaing6", seconds=-1)
