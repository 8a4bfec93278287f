"""Limits by period, points, short periods and stores, beside plain NumPy and HiGHS."""

import copy
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import jaxdispatch
from jaxdispatch import InputError, InputWarning, check, kernels, load_case, make_case, save_case, solve
from jaxdispatch.problems.local_search import Episodes
from tests import fleets, plain

ISLAND = plain.bundled("island7")


def edited(case, name, **fields):
    case = copy.deepcopy(case)
    unit = next(unit for unit in case["units"] if unit["name"] == name)
    unit.update(fields)
    for field in [field for field, value in fields.items() if value is None]:
        del unit[field]
    return case


def rough(seed):
    """With valve points on a derated unit, a zone, losses, and a store with a ramp and a cost of wear."""
    case = fleets.random_fleet(seed, 7, 12, 2, 0.25, convex=False)
    first, second, store = case["units"][0], case["units"][1], case["units"][-1]
    first["cost"] = {"a": 50, "b": 30, "d": 200, "e": 0.08}
    first["emission"] = {"alpha": 3, "beta": 0.5, "eta": 2, "delta": 0.01}
    first["p_min"] = (fleets.limits(case, first)[0] * np.linspace(0.5, 1, 12)).tolist()
    top = np.max(second["p_max"])
    second["prohibited_zones"] = [[0.95 * top, 0.98 * top]]
    store |= {"ramp_up": store["p_max"], "cost": {"points": [[-1000, 2000], [0, 0], [1000, 3000]]}}
    return case | {"loss": {"B": (1e-6 * np.eye(7)).tolist()}}


@pytest.mark.slow
def test_check_and_the_repair_agree_with_a_plain_score(x64):
    repair, successes = jax.jit(kernels.repair_dispatch), 0
    for seed in range(3):
        case, rng = rough(seed), np.random.default_rng(seed)
        problem = kernels.make_problem(case)
        wanted = rng.uniform(problem.limits.low, problem.limits.high, (60, 12, 7))
        repaired, unmet = map(np.array, repair(problem.limits, problem.demand_mw, wanted))
        scores = np.array([fleets.score(case, power) for power in repaired])
        assert ((scores[:, 2] <= 1e-5) == (unmet == 0)).all()
        assert np.array(kernels.objectives(problem.fleet, repaired)) == pytest.approx(scores[:, :2])
        successes += (unmet == 0).sum()
        for power in (*wanted[:2], *repaired[:2]):
            found, (cost, emission, worst) = check(case, power), fleets.score(case, power)
            assert (found.cost, found.emission) == pytest.approx((cost, emission))
            assert max((one.size for one in found.violations), default=0) == pytest.approx(worst, abs=1e-5)
    assert successes > 60


def test_an_outage_costs_nothing_and_no_ramp_holds_a_unit_into_or_out_of_it():
    figures = {"a": [100, 0], "b": [10, 50], "alpha": 7, "beta": 0, "ramp_up": [5, None], "ramp_down": [5, None]}
    case = make_case(
        demand_mw=[90] * 3, p_min=[[40, 0, 40], 0], p_max=[[80, 0, 80], 100], p_initial=[80, None], **figures
    )
    assert check(case, [[80, 10], [0, 90], [80, 10]]) == (2 * 900 + 110 * 50, 5 * 7, True, [])
    assert jaxdispatch.bound(case).cost == pytest.approx(7300, rel=1e-5)
    never_out = make_case(demand_mw=[90], p_min=0, p_max=[0, 100], a=[100, 0], b=1)
    assert check(never_out, [[0, 90]]).cost == 190


def test_check_names_what_a_store_misses():
    store = {"kind": [None, "storage"], "energy_mwh": [None, 20], "initial_mwh": [None, 10]}
    store |= {"charge_efficiency": [None, 0.8], "discharge_efficiency": [None, 0.5]}
    case = make_case(demand_mw=[50, 50], p_min=[0, -30], p_max=[100, 30], b=[1, None], period_hours=0.5, **store)
    assert check(case, [[80, -30], [20, 30]]).violations == [
        ("energy_mwh", "G2", 1, 2.0, "MWh"),
        ("empty store", "G2", 2, 8.0, "MWh"),
        ("final_mwh", "G2", 2, 18.0, "MWh"),
    ]


def halved(case):
    def twice(value):
        if isinstance(value, dict):
            return {
                name: item if name in ("points", "prohibited_zones") else twice(item) for name, item in value.items()
            }
        return [item for item in value for _ in range(2)] if isinstance(value, list) else value

    fine = {"demand_mw": twice(case["demand_mw"]), "units": list(map(twice, case["units"]))}
    return case | fine | {"period_hours": case.get("period_hours", 1) / 2}


@pytest.mark.parametrize(
    "case",
    [ISLAND, plain.with_renewables(plain.random_dispatch(1)), plain.random_commitment(2, valves=True)],
    ids=["stores", "plants", "commitment"],
)
def test_a_day_cut_into_halves_costs_the_same(case):
    rng = np.random.default_rng(0)
    low, high = np.transpose([fleets.limits(case, unit)[:2] for unit in case["units"]], (1, 2, 0))
    for _ in range(5):
        power = rng.uniform(low, high) * (rng.random(low.shape) < (0.6 if case["kind"] == "commitment" else 1))
        whole, halves = check(case, power), check(halved(case), power.repeat(2, 0))
        assert halves[:2] == pytest.approx(whole[:2])
        for measure in ("h", "MWh"):
            worst = [
                max((v.size for v in one.violations if v.measure == measure), default=0) for one in (whole, halves)
            ]
            assert worst[1] == pytest.approx(worst[0])


@pytest.mark.parametrize(
    ("options", "found", "proven"),
    [
        ({"seed": 1}, 5e-5, 1e-4),
        ({"seed": 4, "stores": 2, "hours": 0.25, "periods": 16, "subsidy": 25.0}, 1e-3, 5e-3),
        ({"seed": 2, "convex": False, "periods": 12}, 1e-3, 5e-3),
    ],
    ids=["convex", "negative prices", "not convex"],
)
@pytest.mark.slow
def test_the_default_solver_and_the_bound_close_in_on_highs(options, found, proven):
    case = fleets.random_fleet(**options, quadratic=False)
    result = solve(case)
    for m, (name, bound) in enumerate(result.summary["bounds"].items()):
        best, solution = fleets.score(case, fleets.optimum(case, np.eye(2)[m]))[m], result.best(name)
        *objectives, worst = fleets.score(case, solution.power_mw)
        assert worst <= 1e-5
        assert objectives == pytest.approx([solution.cost, solution.emission])
        assert best - proven * abs(best) <= bound <= best
        assert objectives[m] <= best + found * abs(best)
    cap = result.compromise().emission
    assert result.compromise().cost <= (1 + 10 * found) * fleets.score(case, fleets.optimum(case, cap=cap))[0]


@pytest.mark.slow
def test_a_shift_moves_energy_to_the_dear_hours(x64):
    problem, case = kernels.make_problem(ISLAND), edited(ISLAND, "Battery", p_min=0, p_max=0)
    idle = fleets.optimum(case)
    episodes = Episodes(np.zeros(2, np.uint32), np.arange(4), np.tile([1.0, 0], (4, 1)), np.zeros((4, 2)), 256)
    genes, move = (
        problem.sample(episodes.key, 4)._replace(real=np.tile(idle.ravel(), (4, 1))),
        jax.jit(partial(problem.local_search.move, problem)),
    )
    for step in range(6):
        genes = move(replace(episodes, key=np.array([0, step], np.uint32)), genes)
    start, best = (fleets.score(ISLAND, power)[0] for power in (idle, fleets.optimum(ISLAND)))
    for power in np.array(genes.real).reshape((4, 48, 7)):
        cost, _, worst = fleets.score(ISLAND, power)
        assert worst < 1e-2
        assert cost - best < 0.25 * (start - best)


@pytest.mark.slow
def test_points_serve_commitment_and_networks():
    def as_points(unit):
        power = np.linspace(unit["p_min"], unit["p_max"], 7)
        curves = {"cost": plain.unit_cost, "emission": plain.unit_emission}
        return unit | {name: {"points": np.c_[power, curve(unit, power)].tolist()} for name, curve in curves.items()}

    smooth = plain.random_commitment(1)
    case = halved(smooth | {"units": list(map(as_points, smooth["units"]))})
    result = solve(case)
    assert result.front.min(0) == pytest.approx(plain.best_commitment(smooth), rel=0.02)
    assert (list(result.summary["bounds"].values()) <= result.front.min(0)).all()
    assert check(case, result.compromise())[::2] == (pytest.approx(result.compromise().cost), True)

    network = plain.bundled("ieee30")
    network["units"] = [as_points(unit) if "emission" in unit else unit for unit in network["units"]]
    starts = {"evaluations": 34, "bounds": False}
    hour, quarter = (solve(network | {"period_hours": hours}, **starts).front.min(0) for hours in (1, 0.25))
    assert 4 * quarter == pytest.approx(hour, rel=1e-4)
    assert hour[1] == pytest.approx(plain.data("best_known")["cases"]["ieee30"]["emission"], rel=0.01)


def test_every_form_of_a_case_holds_the_new_fields(tmp_path):
    for number, data in enumerate([rough(0), ISLAND]):
        for suffix in ("", ".json", ".xlsx"):
            save_case(data, tmp_path / f"{number}{suffix}")
            assert load_case(tmp_path / f"{number}{suffix}") == load_case(data)
    profiles = tmp_path / "1" / "profiles.csv"
    text = profiles.read_text()
    for wrong, message in [
        (text.replace("Wind:p_max", "Wind:p_max (pu)"), "must be in kW, MW or GW"),
        (text.replace("\n2,15.0,", "\n2,,"), r"profiles.csv, row 3, column 2 \('Biomass:p_min'\): a number is missing"),
    ]:
        profiles.write_text(wrong)
        with pytest.raises(InputError, match=message):
            load_case(tmp_path / "1")


def spike(*periods, mw):
    return [mw if t + 1 in periods else load for t, load in enumerate(ISLAND["demand_mw"])]


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (edited(ISLAND, "Wind", p_max=[50] * 47), "unit 'Wind': p_max has 47 values, but the case has 48"),
        (edited(ISLAND, "Wind", p_max=[50, "x", *[50] * 46]), "unit 'Wind': p_max, period 2"),
        (edited(ISLAND, "Wind", kind="wind"), "For a forecast in p_max, leave kind out"),
        (
            edited(ISLAND, "Biomass", p_min=15),
            r"'Biomass': p_min \(15\) is above p_max \(0\) in period 23. For an outage",
        ),
        (
            edited(ISLAND, "Coal", p_min=[80] * 9 + [200] * 39, p_max=[100] * 9 + [220] * 39, p_initial=90),
            "'Coal', period 10: its ramps",
        ),
        (edited(ISLAND, "Peaker", cost=None), "unit 'Peaker': cost is missing"),
        (edited(ISLAND, "Peaker", emission=None), "unit 'Peaker': 'emission' is missing"),
        (edited(ISLAND, "Gas", emission={"points": [[50, 1], [180, 9]]}), "'Gas': emission.points go from 50 to 180"),
        (edited(ISLAND, "Gas", energy_mwh=5), "'energy_mwh' is not part of a thermal unit"),
        (edited(ISLAND, "Battery", initial_mwh=200), r"'Battery': initial_mwh \(200\) is above energy_mwh"),
        (
            edited(ISLAND, "Battery", charge_efficiency=94),
            "'Battery': charge_efficiency: should be less than or equal to 1",
        ),
        (edited(ISLAND, "Battery", p_min=60), "as a negative number"),
        (edited(ISLAND, "Battery", p_min=-1, final_mwh=180), "'Battery', period 48: it can hold 82.56 MWh by then"),
        (
            edited(ISLAND, "Battery", energy_mwh=5, initial_mwh=5) | {"demand_mw": spike(38, mw=650)},
            "period 38: to serve 650 MW .* 'Battery'",
        ),
        (
            edited(ISLAND, "Battery", final_mwh=180) | {"demand_mw": spike(45, 46, 47, 48, mw=670)},
            "'Battery', period 48: the fleet cannot both",
        ),
        (plain.random_commitment(0) | {"period_hours": 5}, "initial_hours .* is not a whole number of periods of 5"),
    ],
)
def test_impossible_data_is_refused_with_its_place(case, message):
    with pytest.raises(InputError, match=message):
        load_case(case)


def test_a_case_is_refused_only_if_highs_cannot_serve_it():
    refused = 0
    for seed in range(25):
        case = fleets.random_fleet(seed, 5, 8, 2, quadratic=False)
        case["demand_mw"] = (case["demand_mw"] * np.random.default_rng(seed).uniform(0.4, 3.2, 8)).tolist()
        try:
            load_case(case)
        except InputError:
            refused += 1
            assert fleets.optimum(case) is None
        else:
            assert fleets.optimum(case) is not None
    assert 4 < refused < 21


@pytest.mark.slow
def test_a_zone_without_effect_is_a_warning_and_korea140_is_solved():
    with pytest.warns(InputWarning, match=r"unit 'G(8|32)': the zone .* has no effect"):
        load_case(plain.bundled("korea140"))
    assert solve("korea140", bounds=False).best_cost().cost == pytest.approx(1_658_002.9, abs=0.3)
