import jax
import numpy as np
import pytest
from scipy import stats

from jaxdispatch.operators import draws
from jaxdispatch.operators.real import differential_evolution, polynomial_mutation, simulated_binary_crossover
from jaxdispatch.operators.windows import swap_window_mutation, window_crossover, window_mutation

KEY = jax.random.key(0)


def test_draws_are_uniform_and_unrelated():
    streams = np.array([draws.uniform(key, (20_000,)) for key in (*draws.split(KEY, 6), KEY, jax.random.key(1))])
    assert min(stats.kstest(stream, "uniform").pvalue for stream in streams) > 1e-3
    assert np.abs(np.corrcoef(np.r_[streams[:, 1:], streams[:, :-1]]) - np.eye(16)).max() < 0.03


def test_keys_from_nested_splits_folds_and_next_seeds_draw_unrelated_streams():
    first, second = draws.split(KEY)
    keys = [*draws.split(first), *draws.split(second), draws.split(jax.random.key(1))[0], first]
    keys += [*draws.fold(first, np.arange(3)), *draws.fold(draws.fold(first, np.array(1)), np.arange(3))]
    streams = np.array([draws.uniform(key, (20_000,)) for key in keys])
    assert np.abs(np.corrcoef(np.r_[streams[:, 1:], streams[:, :-1]]) - np.eye(24)).max() < 0.03
    # The first draw of each step is as uniform as the draws within one.
    across_steps = draws.uniform(draws.split(draws.fold(KEY, np.arange(20_000)))[0], (20_000,))
    assert stats.kstest(across_steps, "uniform").pvalue > 1e-3


def test_three_distinct_covers_all_triples_evenly():
    triples, counts = np.unique(np.transpose(draws.three_distinct(KEY, 24_000, 4)), axis=0, return_counts=True)
    assert len(triples) == 24
    assert all(len(set(triple)) == 3 for triple in triples)
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(("rate", "share"), [(0.0, 0.1), (0.5, 0.55), (1.0, 1.0)])
def test_de_takes_its_share_of_genes_from_the_mutant(rate, share):
    ones = np.ones((4000, 10), np.float32)
    child = np.asarray(differential_evolution(KEY, 0 * ones, ones, 5 * ones, 3 * ones, 0.5, rate))
    assert set(child.ravel()) <= {0, 2}
    assert (child == 2).any(1).all()
    assert (child == 2).mean() == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("bounded", [False, True])
def test_mutation_follows_its_equation(bounded):
    u, eta = np.random.default_rng(0).random(20_000), 5.0
    rest = 0.7 ** (eta + 1) * bounded
    step = np.where(
        u < 0.5,
        (2 * u + (1 - 2 * u) * rest) ** (1 / (eta + 1)) - 1,
        1 - (2 * (1 - u) + 2 * (u - 0.5) * rest) ** (1 / (eta + 1)),
    )
    child = np.asarray(polynomial_mutation(KEY, np.full((1000, 100), 3, np.float32), 0.0, 10.0, eta, 0.1, bounded))
    assert (child != 3).mean() == pytest.approx(0.1, abs=0.005)
    assert stats.ks_2samp(child[child != 3], np.clip(3 + 10 * step, 0, 10)).pvalue > 1e-3


def test_sbx_follows_its_equation():
    rng, eta = np.random.default_rng(0), 2.0
    drawn = rng.random(20_000) * (2 - 2.0 ** -(eta + 1))  # beta is 2 for parents 1 and 3 above a limit of 0
    expected = 2 + rng.choice([-1, 1], 20_000) * np.where(drawn <= 1, drawn, 1 / (2 - drawn)) ** (1 / (eta + 1))
    ones = np.ones((2000, 20), np.float32)
    child = np.asarray(simulated_binary_crossover(KEY, ones, 3 * ones, 0.0, 10.0, eta, 0.8))
    assert (child != 1).mean() == pytest.approx(0.4, abs=0.02)
    assert stats.ks_2samp(child[child != 1], expected).pvalue > 1e-3


def is_rectangle(mask):
    rows, columns = np.nonzero(mask)
    return len(rows) == (np.ptp(rows) + 1) * (np.ptp(columns) + 1)


def test_window_operators():
    off = np.zeros((600, 6, 4), bool)
    crossed = np.asarray(window_crossover(KEY, off, ~off, 0.5))
    assert all(is_rectangle(child) for child in crossed if child.any())
    assert crossed.any((1, 2)).mean() == pytest.approx(0.5, abs=0.07)
    assert crossed.any(0).all()
    flipped = np.asarray(window_mutation(KEY, off, 1.0))
    assert all(is_rectangle(child) and child.any(1).sum() == 1 for child in flipped if child.any())
    assert flipped.any((1, 2)).mean() == pytest.approx(0.5, abs=0.07)
    on = np.random.default_rng(0).random(off.shape) < 0.5
    swapped = np.asarray(swap_window_mutation(KEY, on, 1.0))
    assert (swapped.sum(1) == on.sum(1)).all()
    assert set((swapped != on).any(2).sum(1)) == {0, 2}
