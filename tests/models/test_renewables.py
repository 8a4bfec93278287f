import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxdispatch import load_case
from jaxdispatch.arrays import cast
from jaxdispatch.models.fleet import fleet_of, objectives
from jaxdispatch.models.plants import Sampling
from jaxdispatch.models.renewables import Hydro, Solar, Wind, expected_shortfall
from tests import plain

pytestmark = pytest.mark.usefixtures("x64")
WIND, SOLAR, HYDRO = Wind(**plain.WIND), Solar(**plain.SOLAR), Hydro(**plain.HYDRO)


def quad(function, *points):
    return sum(
        integrate.quad(function, a, b, epsabs=1e-10, limit=200)[0] for a, b in itertools.pairwise(sorted(points))
    )


def wind_by_quadrature(w, s):
    def short(v):
        power = 0 if v > w.v_out else w.rated_mw * np.clip((v - w.v_in) / (w.v_rated - w.v_in), 0, 1)
        return max(s - power, 0) * stats.weibull_min.pdf(v, w.weibull_shape, scale=w.weibull_scale)

    return quad(short, 0, w.v_in, w.v_rated, w.v_out, w.v_in + s / w.rated_mw * (w.v_rated - w.v_in), np.inf)


def solar_by_quadrature(p, s):
    def short(z):
        g = np.exp(p.lognormal_mu + p.lognormal_sigma * z)
        power = min(p.rated_mw, p.rated_mw * (g**2 / (p.g_std * p.r_c) if g < p.r_c else g / p.g_std))
        return max(s - power, 0) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    linear = max(s, 1e-9) / max(p.rated_mw, 1e-9) * p.g_std
    kinks = (np.log([p.r_c, p.g_std, linear, np.sqrt(linear * p.r_c)]) - p.lognormal_mu) / p.lognormal_sigma
    return quad(short, -9, 9, *np.clip(kinks, -9, 9))


def hybrid_by_quadrature(p, h, s):
    per_flow, river = (
        h.efficiency * h.density * h.gravity * h.head_m / 1e6,
        stats.gumbel_l(h.gumbel_location, h.gumbel_scale),
    )
    top = h.rated_mw / per_flow
    kinks = np.clip([s / per_flow, (s - p.rated_mw) / per_flow, h.gumbel_location], 0, top)
    inside = quad(lambda q: solar_by_quadrature(p, s - per_flow * q) * river.pdf(q), 0, top, *kinks)
    return inside + river.cdf(0) * solar_by_quadrature(p, s) + river.sf(top) * solar_by_quadrature(p, s - h.rated_mw)


@pytest.mark.parametrize("wind", [WIND, Wind(20, 14.0, 1.3, 0.0, 11.0, 18.0), Wind(20, 8.0, 6.0, 0.0, 11.0, 11.0)])
def test_wind_matches_quadrature(wind):
    scheduled = np.linspace(0, 1.2 * wind.rated_mw, 7)
    np.testing.assert_allclose(
        expected_shortfall(scheduled, wind), [wind_by_quadrature(wind, s) for s in scheduled], atol=1e-7
    )


@pytest.mark.parametrize("solar", [SOLAR, Solar(30, 6.8, 1.1, 800.0, 150.0), SOLAR._replace(rated_mw=0)])
def test_solar_matches_quadrature(solar):
    scheduled = np.array([0, 0.5, 3, 5.4, 20, 30, 45, 60.0])
    np.testing.assert_allclose(
        expected_shortfall(scheduled, solar=solar), [solar_by_quadrature(solar, s) for s in scheduled], atol=1e-7
    )


@pytest.mark.parametrize(
    ("solar", "hydro"),
    [
        (SOLAR, HYDRO),
        (SOLAR._replace(rated_mw=0), HYDRO),
        (Solar(10, 6.8, 1.1, 800.0, 150.0), HYDRO._replace(rated_mw=30, gumbel_location=120.0, gumbel_scale=60.0)),
    ],
)
def test_hybrid_matches_quadrature(solar, hydro):
    scheduled = np.array([0, 3.1, 15.3, 33, 48.5])
    expected = [hybrid_by_quadrature(solar, hydro, s) for s in scheduled]
    np.testing.assert_allclose(jax.jit(expected_shortfall)(scheduled, None, solar, hydro), expected, atol=1e-7)


@pytest.mark.slow
def test_costs_follow_each_periods_figures_and_the_table_follows_them():
    data = plain.with_renewables(plain.random_dispatch(0))
    fleet = cast(fleet_of(load_case(data), table=True), float)
    power = np.tile([50.0, 50, 50, 30, 10, 12], (4, 1))
    power[[0, 3], 4:] = 0, 2.5
    expected = plain.objectives(data | {"units": data["units"][:3]}, power)[0]
    water = 5 - hybrid_by_quadrature(SOLAR._replace(rated_mw=0), HYDRO, 5)
    for (*_, w, s, h), scale, mu in zip(power, [9, 7, 5, 11], [None, 5.0, 6.0, None], strict=True):
        sun = SOLAR._replace(lognormal_mu=mu) if mu else SOLAR._replace(rated_mw=0)
        for p, short in (
            (w, lambda p, scale=scale: wind_by_quadrature(WIND._replace(weibull_scale=scale), p)),
            (s, lambda p, sun=sun: solar_by_quadrature(sun, p)),
            (h, lambda p, sun=sun: hybrid_by_quadrature(sun, HYDRO, p)),
        ):
            expected += 1.6 * p + 7.4 * short(p) + 1.4 * (100 - short(100) - p)
        expected -= 0.1 * min(h, water)
    assert jax.jit(objectives)(fleet, power)[0] == pytest.approx(expected, abs=1e-5)
    assert fleet.totals(power[..., None])[0, 0] == pytest.approx(expected, abs=1e-3)


def test_the_histogram_is_a_noisy_estimate_of_the_exact_cost():
    case, power = load_case("ieee30"), np.array([[139.048, 53.763, 52.616, 11.558, 17.593, 15.319]])
    score = jax.jit(objectives)
    errors = (
        np.array([score(fleet_of(case, Sampling(seed=s)), power)[0] for s in range(30)])
        - score(fleet_of(case), power)[0]
    )
    assert abs(errors.mean()) < 0.2
    assert 0.1 < errors.std() < 0.5
