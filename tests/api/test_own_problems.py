"""A user's own function, and their own objectives and constraints on a case."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from jaxdispatch import InputError, check, compare, kernels, load_result, load_sweep, make_case, solve, sweep
from jaxdispatch.api.reporting import rebuild_report
from jaxdispatch.reports.wording import alert_lines
from tests import networks, oracle, plain
from tests.swarm import Swarm

FIGURES = {"b": np.array([8.0, 9.5, 11, 14]), "c": np.array([0.004, 0.006, 0.003, 0.01])}
DEMAND, LOW, HIGH = np.array([300.0, 420, 560, 480, 350, 520]), 20, 220
CONVEX = {"demand_mw": DEMAND, "p_min": LOW, "p_max": HIGH, "a": 0, **FIGURES}


def sphere(count):
    """DTLZ2: the front is the unit sphere."""

    def objectives(x):
        angle, radius = x[: count - 1] * jnp.pi / 2, 1 + ((x[count - 1 :] - 0.5) ** 2).sum()
        return radius * jnp.r_[1.0, jnp.cumprod(jnp.cos(angle))] * jnp.r_[jnp.sin(angle), 1.0]

    return kernels.FunctionProblem(objectives, np.zeros(count + 2), np.ones(count + 2))


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.slow(keep=1)
def test_a_function_of_any_number_of_objectives(tmp_path, count):
    problem = sphere(count)
    result, loaded = solve(problem, runs=2, evaluations=20_000, out=tmp_path), load_result(tmp_path)
    assert np.median(np.linalg.norm(result.front, axis=1)) < 1.01
    assert result.front.min(0).max() < 0.01 < 0.99 < result.front.max(0).min()
    np.testing.assert_array_equal(loaded.objectives, result.objectives)
    np.testing.assert_allclose(problem.function(loaded.solution(5).x), loaded.objectives[5], atol=1e-6)
    assert list(loaded.to_pandas()) == ["run", *(f"f{n + 1}" for n in range(count)), "violation"]
    assert len(rebuild_report(tmp_path)) == 5
    if count == 3:
        worse = solve(problem, Swarm(), runs=2, evaluations=160, settings={"noise": 0.5})
        assert 0 <= worse.solutions["x"].min() <= worse.solutions["x"].max() <= 1
        better_row, worse_row = compare([result, worse])
        assert better_row["hypervolume_mean"] > worse_row["hypervolume_mean"] > 0
        assert better_row["igd_mean"] < worse_row["igd_mean"]


def test_a_constrained_function_of_one_objective_is_swept(tmp_path):
    problem = kernels.FunctionProblem(lambda x: x @ x, [-2, -2], [2, 2], lambda x: 1 - x.sum())
    sweep(problem, grid={"scale": [0.4, 0.6]}, evaluations=10_000, keep_schedules=True, out=tmp_path)
    swept = load_sweep(tmp_path)
    np.testing.assert_allclose(swept.table["min_f1"], 0.5, rtol=1e-3)
    np.testing.assert_allclose(swept.solutions["x"], 0.5, atol=0.02)


def lowest(function, *constraints):
    """Of the convex case, by SLSQP."""
    balance = LinearConstraint(np.kron(np.eye(6), np.ones(4)), DEMAND, DEMAND)
    options = {"bounds": [(LOW, HIGH)] * 24, "constraints": [balance, *constraints], "options": {"ftol": 1e-12}}
    return (
        minimize(lambda x: function(x.reshape(6, 4)) / 1e3, DEMAND.repeat(4) / 4, method="SLSQP", **options).fun * 1e3
    )


def cost(power):
    return (power * (FIGURES["b"] + power * FIGURES["c"])).sum()


def wear(power):
    return ((power[1:] - power[:-1]) ** 2 * np.array([4, 1, 1, 1])).sum()


@pytest.mark.parametrize(("algorithm", "gap"), [("memetic", 1e-4), ("moead-dram", 1e-2)])
@pytest.mark.slow
def test_constraints_on_a_dispatch_cost_what_they_must(algorithm, gap):
    extras = {"gas": lambda s: s.power_mw[:, 0].sum() - 900, "line": lambda s: s.power_mw[:, :2].sum(1) - 330}
    best = solve(make_case(**CONVEX), algorithm, extra_constraints=extras, bounds=False).best_cost()
    gas, line = np.tile([1, 0, 0, 0], 6), np.kron(np.eye(6), [1, 1, 0, 0])
    assert best.cost == pytest.approx(lowest(cost, LinearConstraint(gas, ub=900), LinearConstraint(line, ub=330)), gap)
    assert best.excess["gas"] == pytest.approx(best.power_mw[:, 0].sum() - 900, abs=1e-9)
    assert max(best.excess.values()) <= 0
    assert check(make_case(**CONVEX), best).feasible


@pytest.mark.slow
def test_a_third_objective_on_a_dispatch(tmp_path):
    case = make_case(**CONVEX, alpha=0, beta=[1.0, 0.7, 0.3, 0.2], gamma=0.001)
    solve(case, extra_objectives={"wear": lambda s: wear(s.power_mw)}, out=tmp_path)
    result = load_result(tmp_path)
    assert (tmp_path / "fronts.csv").read_text().startswith("run,cost,emission,wear,violation\n")
    assert len(result.front) > 150
    np.testing.assert_allclose(result.objectives[:, 2], [wear(power) for power in result.solutions["power_mw"]])
    assert result.best_cost().cost == pytest.approx(lowest(cost), rel=1e-5)
    assert result.best("wear").objectives["wear"] == pytest.approx(lowest(wear), rel=1e-3)
    between = lowest(lambda power: cost(power) + 0.02 * wear(power))
    assert (result.front @ [1, 0, 0.02]).min() == pytest.approx(between, rel=2e-3)
    assert check(case, tmp_path / "best_wear.csv").feasible


@pytest.mark.slow
def test_a_commitment_under_a_limit_on_hours_and_on_energy():
    case = plain.random_commitment(1)
    free = solve(case, bounds=False).best_cost()
    unit = int(np.argmax(free.power_mw.sum(0)))
    energy, hours = 0.9 * free.power_mw[:, unit].sum(), free.on.sum() + 2
    extras = {"energy": lambda s: s.power_mw[:, unit].sum() - energy, "hours": lambda s: s.on.sum() - hours}
    ours, other = (
        solve(case, name, extra_constraints=extras, bounds=False, evaluations=200_000) for name in (None, "nsga2")
    )
    best = ours.best_cost()
    assert (best.power_mw[:, unit].sum() <= energy, best.on.sum() <= hours, check(case, best).feasible) == (True,) * 3
    assert free.cost < best.cost < 1.001 * other.best_cost().cost


@pytest.mark.slow
def test_a_networks_losses_by_name_under_a_limit_on_a_flow():
    ppc = networks.congested()
    result = solve(ppc, extra_objectives=["losses"], extra_constraints={"first": lambda s: s.branch_mva[::6] - 200})
    ppc["branch"][0, 5] = 200
    assert result.best_cost().cost == pytest.approx(oracle.lowest_cost(ppc), rel=1e-4)
    ppc["gencost"][:, 5] = 1
    assert result.best("losses").network["loss_mw"] == pytest.approx(oracle.lowest_cost(ppc) - 770, rel=1e-3)
    np.testing.assert_allclose(result.objectives[:, 1], result.solutions["loss_mw"])
    oracle.assert_row_holds(ppc, result.compromise())


def test_a_value_that_a_function_reads_may_change_between_calls():
    for units in (slice(0, 1), slice(1, 3)):
        problem = kernels.FunctionProblem(lambda x, units=units: x[units].sum(), np.ones(3), np.ones(3))
        assert solve(problem, evaluations=100).best_cost().cost == units.stop - units.start


@pytest.mark.slow
def test_a_callback_has_no_gradient_and_a_wrong_dtype_is_explained():
    def returning(dtype):
        def total(power):
            return np.array(power)[:, 0].sum().astype(dtype)

        declared = jax.ShapeDtypeStruct((), np.float32)
        return {"first": lambda s: jax.pure_callback(total, declared, s.power_mw, vmap_method="sequential")}

    options = {"evaluations": 3_000, "settings": {"population": 4}, "bounds": False}
    best = solve(make_case(**CONVEX), extra_objectives=returning(np.float32), **options).best("first")
    assert best.objectives["first"] == pytest.approx(best.power_mw[:, 0].sum())
    with pytest.raises(InputError, match="another dtype than it declared"):
        solve(make_case(**CONVEX), "nsga2", extra_objectives=returning(np.int32), **options)


def test_a_constraint_that_cannot_be_met_is_named():
    extras = {"gas": lambda s: s.power_mw[:, 0].sum() - 100}
    result = solve(make_case(**CONVEX), "nsga2", extra_constraints=extras, evaluations=20_000, bounds=False)
    (missed,) = result.summary["missed"]
    assert (missed["constraint"], missed["size"]) == ("gas", pytest.approx(20, abs=0.5))
    assert f"  gas, by {missed['size']:.4g}" in alert_lines(result)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ("deed5", {"extra_objectives": {"w": lambda s: s.power_mw[0]}}, "'w' must return one number, not 5"),
        ("deed5", {"extra_objectives": {"w": lambda s: s.on.sum()}}, "objective 'w' failed.* has power_mw, but no on"),
        ("deed5", {"extra_constraints": {"g": lambda s: float(s.power_mw.sum())}}, "constraint 'g' failed at"),
        ("deed5", {"extra_objectives": {"cost": len}}, "'cost' is taken"),
        ("deed5", {"extra_objectives": {"../w": len}}, "needs a name of letters"),
        ("deed5", {"extra_objectives": ["losses"]}, "must be a function of a schedule"),
        ("ieee30", {"extra_objectives": ["loses"]}, "Did you mean 'losses'"),
        (sphere(2), {"algorithm": "memetic"}, "memetic needs a problem with local moves"),
        (sphere(2), {"settings": {"demand_scale": 2}}, "needs a case"),
        (kernels.FunctionProblem(jnp.sum, [0, 2], [1, 1]), {}, r"low\[1\] \(2\) is above"),
        (kernels.FunctionProblem(lambda x: x @ np.ones(3), [0, 0], [1, 1]), {}, "<lambda> failed at"),
        (kernels.FunctionProblem(jnp.sum, [0], [1], lambda x: x.y), {}, "<lambda> failed at"),
    ],
    ids=range(12),
)
def test_bad_functions_are_refused_before_anything_is_written(tmp_path, given, options, message):
    with pytest.raises(InputError, match=message):
        solve(given, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
