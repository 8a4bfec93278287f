"""Expected shortfall E[(s - A)+] of a renewable scheduled at s with available power A (Biswas et al., section 3).

Every figure broadcasts against the scheduled power, in MW. The surplus follows from the shortfall:
E[(A - s)+] = E[(s - A)+] - s + E[A], and E[A] is the rating less the shortfall at the rating.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaln, ndtr
from jax.typing import ArrayLike

from jaxdispatch.arrays import floating

_TINY = 1e-12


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


def _like(power: Array, figures: tuple[ArrayLike, ...]) -> list[Array]:
    return [jnp.asarray(figure, power.dtype) for figure in figures]


def wind_shortfall(wind: Wind, scheduled: ArrayLike) -> Array:
    """The integral of the distribution function, with its point masses at 0 and the rating (equations 37 to 39)."""
    scheduled = floating(scheduled)
    rated, scale, shape, v_in, v_rated, v_out = _like(scheduled, wind)
    inside, per_speed = jnp.clip(scheduled, 0, rated), rated / (v_rated - v_in)

    def survival_integral(speed: Array) -> Array:
        reduced = jnp.maximum((jnp.maximum(speed, _TINY) / scale) ** shape, 1e-30)
        return scale * jnp.exp(gammaln(1 + 1 / shape)) * gammainc(1 / shape, reduced)

    speed = v_in + inside / jnp.maximum(per_speed, _TINY)
    storm = jnp.exp(-((v_out / scale) ** shape))
    delivered = per_speed * (survival_integral(speed) - survival_integral(v_in)) - storm * inside
    return jnp.maximum(scheduled, 0) - delivered


def _standard_score(solar: Solar, power: Array) -> Array:
    """The normal score of the irradiance at which the plant gives `power`, for power up to the rating."""
    rated, mu, sigma, g_std, r_c = _like(power, solar)
    linear = jnp.log(jnp.clip(power / jnp.maximum(rated, _TINY), _TINY, 1) * g_std)
    return (jnp.maximum(linear, (linear + jnp.log(r_c)) / 2) - mu) / sigma


def solar_shortfall(solar: Solar, scheduled: ArrayLike) -> Array:
    """In closed form, from the partial moments of the lognormal. The output is capped at the rating."""
    scheduled = floating(scheduled)
    rated, mu, sigma, g_std, r_c = _like(scheduled, solar)
    inside = jnp.clip(scheduled, 0, rated)
    score = _standard_score(solar, inside)
    knee = jnp.minimum(score, (jnp.log(r_c) - mu) / sigma)
    quadratic = jnp.exp(2 * mu + 2 * sigma**2) * ndtr(knee - 2 * sigma) / r_c
    linear = jnp.exp(mu + sigma**2 / 2) * (ndtr(score - sigma) - ndtr(knee - sigma))
    return jnp.maximum(scheduled, 0) - inside * ndtr(-score) - rated / g_std * (quadratic + linear)


def hybrid_shortfall(solar: Solar, hydro: Hydro, scheduled: ArrayLike) -> Array:
    """Solar plus independent hydro power H, clipped to 0 and its rating R.

    By parts, the shortfall is S_solar(s - R) + the integral from 0 to R of F_solar(s - h) F_hydro(h) dh.
    Gauss-Legendre takes it piece by piece, between the kinks and quantiles of the two distributions.
    """
    scheduled = floating(scheduled)
    shape = jnp.broadcast_shapes(scheduled.shape, *map(jnp.shape, (*solar, *hydro)))
    scheduled = jnp.broadcast_to(scheduled, shape)
    rated, mu, sigma, g_std, r_c = _like(scheduled, solar)
    hydro_rated, location, scale, efficiency, density, gravity, head = _like(scheduled, hydro)
    per_flow = efficiency * density * gravity * head * 1e-6
    top = jnp.clip(scheduled, 0, hydro_rated)

    irradiances = [r_c, g_std, *(jnp.exp(mu + score * sigma) for score in (-5, -3.5, -2, -1, 0, 1, 2, 3.5, 5))]
    cuts = [scheduled - rated * g / g_std * jnp.minimum(g / r_c, 1) for g in irradiances]
    cuts += [per_flow * (location + score * scale) for score in (-24, -12, -6, -2, 0, 1.5, 3.5)]
    inner = jnp.sort(jnp.stack([jnp.broadcast_to(cut, shape) for cut in cuts]), axis=0)
    edges = jnp.concatenate([jnp.zeros_like(top)[None], jnp.clip(inner, 0, top), top[None]])
    half_width = (edges[1:] - edges[:-1]) / 2

    def add_node(total: Array, rule: Array) -> tuple[Array, None]:
        water = edges[:-1] + (1 + rule[0]) * half_width
        sun = jnp.where(scheduled - water >= rated, 1, ndtr(_standard_score(solar, scheduled - water)))
        river = -jnp.expm1(-jnp.exp(jnp.minimum((water / per_flow - location) / scale, 10)))
        return total + rule[1] * (half_width * sun * river).sum(0), None

    rules = jnp.asarray(np.transpose(np.polynomial.legendre.leggauss(12)), scheduled.dtype)
    return jax.lax.scan(add_node, solar_shortfall(solar, scheduled - hydro_rated), rules)[0]


def hydro_mean(hydro: Hydro) -> Array:
    """E[H] in MW."""
    rated = floating(hydro.rated_mw)
    return rated - hybrid_shortfall(Solar(0.0, 0.0, 1.0, 1.0, 1.0), hydro, rated)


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
