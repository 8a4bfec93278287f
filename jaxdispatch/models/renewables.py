"""Expected shortfall E[(s - A)+] of a renewable scheduled at s with available power A (Biswas et al., section 3).

Every figure broadcasts against the scheduled power, in MW. The surplus follows from the shortfall:
E[(A - s)+] = E[(s - A)+] - s + E[A], and E[A] is the rating less the shortfall at the rating.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads `special` when a plant first needs it
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxdispatch.array_types import Alike, Numbers
from jaxdispatch.arrays import floating

_TINY = 1e-12
_SUN_SCORES, _FLOW_SCORES = (-5, -3.5, -2, -1, 0, 1, 2, 3.5, 5), (-24, -12, -6, -2, 0, 1.5, 3.5)


class Wind(NamedTuple):
    """A wind farm under Weibull wind speeds, in m/s (equations 31 and 34)."""

    rated_mw: ArrayLike
    weibull_scale: ArrayLike
    weibull_shape: ArrayLike
    v_in: ArrayLike
    v_rated: ArrayLike
    v_out: ArrayLike


class Solar(NamedTuple):
    """A solar plant under lognormal irradiance, in W/m^2 (equations 32 and 35). At night its rating is 0."""

    rated_mw: ArrayLike
    lognormal_mu: ArrayLike
    lognormal_sigma: ArrayLike
    g_std: ArrayLike
    r_c: ArrayLike


class Hydro(NamedTuple):
    """A run-of-river plant under a minimum-Gumbel flow, in m^3/s (equations 33 and 36)."""

    rated_mw: ArrayLike
    gumbel_location: ArrayLike
    gumbel_scale: ArrayLike
    efficiency: ArrayLike
    density: ArrayLike
    gravity: ArrayLike
    head_m: ArrayLike


def expected_shortfall(
    scheduled_mw: ArrayLike, wind: Wind | None = None, solar: Solar | None = None, hydro: Hydro | None = None
) -> Array:
    """E[(s - A)+] in MW, for a wind farm, a solar plant, or a solar plant with independent hydro power.

    Wind has point masses at 0 and its rating (equations 37 to 39); solar and hydro power are capped at theirs.
    """
    if (wind is None) == (solar is None) or (wind and hydro):
        raise ValueError("give wind alone, solar alone, or solar with hydro")
    return shortfall(jnp, floating(scheduled_mw), wind, solar, hydro)


def renewable_cost(
    scheduled_mw: ArrayLike,
    direct: ArrayLike,
    reserve: ArrayLike,
    penalty: ArrayLike,
    wind: Wind | None = None,
    solar: Solar | None = None,
    hydro: Hydro | None = None,
    direct_hydro: ArrayLike | None = None,
) -> Array:
    """direct s + reserve E[(s - A)+] + penalty E[(A - s)+] in $/h. On min(s, E[hydro]), `direct_hydro` is paid."""
    scheduled = floating(scheduled_mw)
    rating = jnp.asarray(sum(resource.rated_mw for resource in (wind, solar, hydro) if resource), scheduled.dtype)
    short, at_rating = (expected_shortfall(power, wind, solar, hydro) for power in (scheduled, rating))
    cost = direct * scheduled + reserve * short + penalty * (short - scheduled + rating - at_rating)
    if direct_hydro is not None:
        if hydro is None:
            raise ValueError("direct_hydro needs a hydro plant")
        cost += jnp.subtract(direct_hydro, direct) * jnp.minimum(scheduled, hydro_mean(jnp, hydro, scheduled.dtype))
    return cost.astype(scheduled.dtype)


def hydro_mean(xp: ModuleType, hydro: Hydro, dtype: DTypeLike = float) -> Numbers:
    rated = xp.asarray(hydro.rated_mw, dtype)
    return rated - shortfall(xp, rated, solar=Solar(0.0, 0.0, 1.0, 1.0, 1.0), hydro=hydro)


def shortfall(
    xp: ModuleType, scheduled: Alike, wind: Wind | None = None, solar: Solar | None = None, hydro: Hydro | None = None
) -> Alike:
    """`xp` is jax.numpy, or numpy where a value is needed once and a compilation would cost more."""

    def figures(resource: tuple | None) -> list:
        return [xp.asarray(figure, scheduled.dtype) for figure in resource or ()]

    special = scipy.special if xp is np else jax.scipy.special
    if wind:
        return _wind(xp, special, scheduled, *figures(wind))
    if hydro:
        return _hybrid(xp, special, scheduled, figures(solar), figures(hydro))
    return _solar(xp, special, scheduled, figures(solar))


def _wind(xp: ModuleType, special: ModuleType, scheduled: Alike, *wind: Alike) -> Alike:
    rated, scale, shape, v_in, v_rated, v_out = wind
    inside, per_speed = xp.clip(scheduled, 0, rated), rated / (v_rated - v_in)

    def survival_integral(speed: Alike) -> Alike:
        reduced = (xp.maximum(speed, _TINY) / scale) ** shape
        integral = (
            scale * xp.exp(special.gammaln(1 + 1 / shape)) * special.gammainc(1 / shape, xp.maximum(reduced, _TINY))
        )
        return xp.where(reduced > _TINY, integral, speed)

    speed = v_in + inside / xp.maximum(per_speed, _TINY)
    storm = xp.exp(-((v_out / scale) ** shape))
    return xp.maximum(scheduled, 0) - per_speed * (survival_integral(speed) - survival_integral(v_in)) + storm * inside


def _standard_score(xp: ModuleType, power: Alike, solar: list) -> Alike:
    """The normal score of the irradiance at which the plant gives `power`, for power up to the rating."""
    rated, mu, sigma, g_std, r_c = solar
    linear = xp.log(xp.clip(power / xp.maximum(rated, _TINY), _TINY, 1) * g_std)
    return (xp.maximum(linear, (linear + xp.log(r_c)) / 2) - mu) / sigma


def _solar(xp: ModuleType, special: ModuleType, scheduled: Alike, solar: list) -> Alike:
    (rated, mu, sigma, g_std, r_c), ndtr = solar, special.ndtr
    inside = xp.clip(scheduled, 0, rated)
    score = _standard_score(xp, inside, solar)
    knee = xp.minimum(score, (xp.log(r_c) - mu) / sigma)
    quadratic = xp.exp(2 * mu + 2 * sigma**2) * ndtr(knee - 2 * sigma) / r_c
    linear = xp.exp(mu + sigma**2 / 2) * (ndtr(score - sigma) - ndtr(knee - sigma))
    return xp.maximum(scheduled, 0) - inside * ndtr(-score) - rated / g_std * (quadratic + linear)


def _hybrid(xp: ModuleType, special: ModuleType, scheduled: Alike, solar: list, hydro: list) -> Alike:
    """By parts: S_solar(s - R) + the integral from 0 to the hydro rating R of F_solar(s - h) F_hydro(h) dh.

    Gauss-Legendre takes it piece by piece, between the kinks and quantiles of the two distributions.
    """
    scheduled, *figures = (x[..., None] for x in xp.broadcast_arrays(scheduled, *solar, *hydro))
    solar, (hydro_rated, location, scale, efficiency, density, gravity, head) = figures[:5], figures[5:]
    rated, mu, sigma, g_std, r_c = solar
    per_flow, top = efficiency * density * gravity * head * 1e-6, xp.clip(scheduled, 0, hydro_rated)
    sun_scores, flow_scores = (xp.asarray(scores, scheduled.dtype) for scores in (_SUN_SCORES, _FLOW_SCORES))
    light = xp.concatenate([r_c, g_std, xp.exp(mu + sun_scores * sigma)], -1)
    cuts = [scheduled - rated * light / g_std * xp.minimum(light / r_c, 1), per_flow * (location + flow_scores * scale)]
    edges = xp.concatenate([xp.zeros_like(top), xp.clip(xp.sort(xp.concatenate(cuts, -1)), 0, top), top], -1)
    rule = np.polynomial.legendre.leggauss(12)
    nodes, weights = (xp.asarray(x, scheduled.dtype).reshape(-1, *[1] * edges.ndim) for x in rule)
    half_width = xp.diff(edges) / 2
    water = edges[..., :-1] + (1 + nodes) * half_width
    sun = xp.where(scheduled - water >= rated, 1, special.ndtr(_standard_score(xp, scheduled - water, solar)))
    river = -xp.expm1(-xp.exp(xp.minimum((water / per_flow - location) / scale, 10)))
    integral = (weights * half_width * sun * river).sum((0, -1))
    return _solar(xp, special, scheduled - hydro_rated, solar)[..., 0] + integral


def sample_power(random: np.random.Generator, resource: Wind | Solar | Hydro, count: int) -> np.ndarray:
    """Draws of the available power on the host: [..., count] for figures of shape [...]."""
    rated, *figures = (figure[..., None] for figure in np.broadcast_arrays(*map(np.asarray, resource)))
    shape = (*rated.shape[:-1], count)
    if isinstance(resource, Wind):
        scale, exponent, v_in, v_rated, v_out = figures
        speed = scale * random.weibull(exponent, shape)
        return np.where(speed > v_out, 0, rated * np.clip((speed - v_in) / (v_rated - v_in), 0, 1))
    if isinstance(resource, Solar):
        mu, sigma, g_std, r_c = figures
        irradiance = random.lognormal(mu, sigma, shape)
        return rated * np.minimum(irradiance / g_std * np.minimum(irradiance / r_c, 1), 1)
    flow = figures[0] - figures[1] * random.gumbel(size=shape)
    return np.clip(np.prod(figures[2:], axis=0) * 1e-6 * flow, 0, rated)
