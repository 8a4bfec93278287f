"""`scorer`, as an algorithm in NumPy uses it."""

import copy

import jax
import numpy as np
import pytest

from jaxdispatch import InputError, check, compare, load_case, load_result, scorer
from jaxdispatch.kernels import FunctionProblem


@pytest.fixture(scope="module")
def six():
    return scorer("eed6")


def members(own, *shape):
    return np.random.default_rng(0).uniform(own.low, own.high, (*shape, len(own.low)))


def test_scores_are_those_of_the_formulas_for_any_batch_with_one_program(six):
    x, case = members(six, 230), load_case("eed6")
    whole, compilations = six(x), []
    a, b, c = (case.column(f"cost.{term}") for term in "abc")
    assert whole.objectives[:, 0] == pytest.approx((a + b * whole.x + c * whole.x**2).sum(1))
    assert (whole.violation == 0).all()
    assert check(case, whole.x[:1]).feasible

    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))
    before = six.evaluations
    assert six(x[7]).objectives == pytest.approx(whole.objectives[7])
    assert six(x[:6].reshape(2, 3, -1).tolist()).violation.shape == (2, 3)
    assert copy.deepcopy(six)(x[:101]).x == pytest.approx(whole.x[:101])
    assert six(x[:0]).objectives.shape == (0, 2)
    assert (six.evaluations - before, compilations) == (108, [])
    assert (x == members(six, 230)).all()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.ones((6, 4)), r"6 genes\], but this has the shape \(6, 4\).*transpose"),
        (3.0, r"has the shape \(\)"),
        (np.where(np.arange(12).reshape(2, 6) == 8, np.nan, 20), r"x\[1, 2\] is NaN"),
        ([["a"] * 6], "real numbers"),
        ([[1] * 6, [1] * 5], "real numbers"),
    ],
)
def test_bad_members_are_named(six, x, message):
    with pytest.raises(InputError, match=message):
        six(x)


def test_final_members_become_a_result_and_a_folder(six, tmp_path):
    runs = [members(six, 150), members(six, 3)]
    result = six.result(runs, "mine", evaluations=500, out=tmp_path / "mine")
    assert [front[0, 0] for front in result.fronts] == pytest.approx([six(x).objectives[:, 0].min() for x in runs])
    assert check("eed6", result.compromise()).feasible
    assert load_result(tmp_path / "mine").objectives == pytest.approx(result.objectives)
    rows = compare([tmp_path / "mine", six.result(runs[1], "other", bounds=False)])
    assert [(row["algorithm"], row["runs"]) for row in rows] == [("mine", 2), ("other", 1)]
    assert rows[0]["evaluations"] == 500
    with pytest.raises(InputError, match="already holds"):
        six.result(runs, out=tmp_path / "mine", bounds=False)
    with pytest.raises(InputError, match="run 1: x is"):
        six.result([runs[0], np.ones(5)])


@pytest.mark.slow
@pytest.mark.parametrize(("case", "settings"), [("uc10", {"demand_scale": 0.9}), ("ieee30", {})])
def test_states_and_networks_are_scored_as_check_does(case, settings):
    own = scorer(case, settings=settings)
    x, rng = members(own, 100), np.random.default_rng(1)
    x[0, own.high == 1] = 1  # all units on
    for _ in range(60):
        best = x[own(x).violation.argmin()]
        x = best + (own.high - own.low) * rng.normal(size=x.shape) * np.linspace(0, 0.1, len(x))[:, None]
    scored, best = own(x), own.result([x], bounds=False).best_cost()
    checked = check(case, best, demand_scale=settings.get("demand_scale", 1))
    assert checked.feasible
    assert checked.cost == pytest.approx(scored.objectives[scored.violation == 0, 0].min(), rel=1e-6)


def test_a_function_and_wrong_settings():
    own = scorer(FunctionProblem(lambda x: x.sum(), np.zeros(2), np.ones(2), lambda x: 0.5 - x[0]))
    scored = own([0.2, 3])
    assert [*scored.x, *scored.objectives, scored.violation] == pytest.approx([0.2, 1, 1.2, 0.3])
    with pytest.raises(InputError, match="a scorer has none"):
        scorer("eed6", settings={"population": 50})
