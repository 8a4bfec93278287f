"""Variation of real genes. Arrays are [children, genes]; rates and scales broadcast against them.

Step sizes are drawn in float32 whatever the genes' dtype: a float64 power for every gene would double a child's cost.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import clip
from jaxdispatch.operators import draws
from jaxdispatch.platforms import materialise

Number = Array | float


def _power(base: Array, exponent: Number) -> Array:
    """base ** exponent for base >= 0, in float32. XLA's logarithm does not vectorise on a CPU; a series does."""
    word = lax.bitcast_convert_type(base.astype(jnp.float32), jnp.int32)
    octave = (word - 0x3F3504F3) >> 23  # leaves a mantissa between sqrt(1/2) and sqrt(2)
    mantissa = lax.bitcast_convert_type(word - (octave << 23), jnp.float32)
    x = (mantissa - 1) / (mantissa + 1)
    logarithm = octave.astype(jnp.float32) * math.log(2) + x * (2 + x * x * (2 / 3 + x * x * (2 / 5 + x * x * 2 / 7)))
    return jnp.exp(logarithm * jnp.asarray(exponent, jnp.float32))


def differential_evolution(
    key: Array, target: Array, base: Array, plus: Array, minus: Array, scale: Number, crossover_rate: Number
) -> Array:
    """base + scale (plus - minus), crossed binomially into the target (Ko et al., equations 10 to 12).

    One gene of each child always comes from the mutant.
    """
    cross_key, forced_key = draws.split(key)
    forced = materialise(draws.below(forced_key, (*target.shape[:-1], 1), target.shape[-1]))
    crossed = draws.chances_by_gene(cross_key, target.shape, crossover_rate)
    crossed |= jnp.arange(target.shape[-1], dtype=jnp.int32) == forced
    return jnp.where(crossed, base + jnp.asarray(scale, target.dtype) * (plus - minus), target)


def simulated_binary_crossover(
    key: Array, first: Array, second: Array, low: Numbers, high: Numbers, eta: Number, rate: Number
) -> Array:
    """Bounded SBX (Lotfi Akbarabadi and Sirjani, equations 46 to 49): one child for each pair of parents.

    A pair is crossed with the chance `rate`, and then each gene with a chance of a half.
    """
    pair_key, gene_key, spread_key = draws.split(key, 3)
    lower, upper = jnp.minimum(first, second), jnp.maximum(first, second)
    beta = 1 + 2 * jnp.maximum(jnp.minimum(lower - low, high - upper), 0) / jnp.maximum(upper - lower, 1e-12)
    drawn = draws.uniform(spread_key, first.shape) * (2 - _power(beta.astype(jnp.float32), -(eta + 1)))
    spread = _power(jnp.where(drawn <= 1, drawn, 1 / (2 - drawn)), 1 / (eta + 1))
    fate = draws.uniform(gene_key, first.shape)
    child = (lower + upper + jnp.where(fate < 0.25, spread, -spread) * (upper - lower)) / 2
    crossed = (fate < 0.5) & draws.chance(pair_key, (*first.shape[:-1], 1), rate)
    return jnp.where(crossed, jnp.clip(child, low, high).astype(first.dtype), first)


def polynomial_mutation(
    key: Array, genes: Array, low: Numbers, high: Numbers, eta: Number, rate: Number, bounded: bool = False
) -> Array:
    """Mutate each gene with the chance `rate`, then clip (Ko et al., equations 13 and 14).

    `bounded` narrows the step near a limit (Lotfi Akbarabadi and Sirjani, equations 50 to 52).
    """
    # One word decides whether a gene mutates and, stretched back to (0, 1), by how much.
    drawn = ((draws.bits(key, genes.shape) >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    drawn *= 1 / jnp.maximum(jnp.asarray(rate, jnp.float32), 1e-30)
    tail, span = 2 * jnp.where(drawn < 0.5, drawn, jnp.abs(1 - drawn)), high - low
    if bounded:
        room = jnp.minimum(genes - low, high - genes) / jnp.maximum(span, 1e-12)
        tail += (1 - tail) * _power(1 - jnp.clip(room, 0, 1).astype(jnp.float32), eta + 1)
    size = 1 - _power(tail, 1 / (eta + 1))
    step = jnp.where(drawn < 1, jnp.where(drawn < 0.5, -size, size), 0)
    return clip(genes + step * span, low, high).astype(genes.dtype)


def sparse_mutation(key: Array, genes: Array, low: Numbers, high: Numbers, eta: Number, rate: Number) -> Array:
    """`polynomial_mutation` with one step drawn for each gene, and not for each gene of each child.

    Each child has the same distribution. Two that mutate the same gene move it alike, so genes must far outnumber them.
    """
    step_key, gene_key = draws.split(key)
    drawn = draws.uniform(step_key, genes.shape[-1:])
    size = 1 - _power(2 * jnp.minimum(drawn, 1 - drawn), 1 / (eta + 1))
    step = materialise((jnp.where(drawn < 0.5, -size, size) * (high - low)).astype(genes.dtype))
    mutated = jnp.where(draws.chances_by_gene(gene_key, genes.shape, rate), genes + step, genes)
    return clip(mutated, low, high).astype(genes.dtype)
