"""Solutions with their scores, and the feasibility rules by which all algorithms compare them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.arrays import Tree, places_among, take_rows
from jaxdispatch.platforms import by_platform, materialise, most_in_batch

_WORST = 1e30


class Genes(NamedTuple):
    real: Array  # [members, genes]
    bits: Array | None = None  # boolean [members, bits]; the problem's `bit_shape` makes them a matrix


class Population(NamedTuple):
    genes: Genes
    objectives: Array  # [members, objectives], all minimised
    violations: Array  # [members, constraints]: zero where met, infinite where a member could not be scored

    @property
    def feasible(self) -> Array:
        return (self.violations <= 0).all(-1)


def scored(genes: Genes, objectives: Array, violations: Array) -> Population:
    """A population in which a NaN or an infinity makes a member infeasible, so that no `argmin` picks it."""
    broken = ~jnp.isfinite(objectives.sum(-1, keepdims=True) + violations.sum(-1, keepdims=True))
    return Population(genes, jnp.where(broken, _WORST, objectives), jnp.where(broken, jnp.inf, violations))


def take(tree: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda leaf: take_rows(leaf, index), tree)


def join(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def choose(mask: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Member by member."""
    return jax.tree.map(lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, otherwise)


def _overwrite_all(members: Tree, replaced: Array, source: Tree, index: Array) -> Tree:
    return choose(replaced, take(source, index), members)


@jax.custom_jvp
def _overwrite_in_chunks(members: Tree, replaced: Array, source: Tree, index: Array) -> Tree:
    """Few places are replaced, so a CPU lists them, and touches no other row."""
    places, chunk = len(index), -(-len(jax.tree.leaves(source)[0]) // 2)
    (rank,), ((count,),) = (counts.astype(jnp.int32) for counts in places_among(replaced[None]))
    listed = jnp.full(places + chunk, places, jnp.int32)
    listed = listed.at[jnp.where(replaced, rank, len(listed))].set(jnp.arange(places, dtype=jnp.int32), mode="drop")

    def write(number: Array, members: Tree) -> Tree:
        rows = lax.dynamic_slice_in_dim(listed, number * chunk, chunk)
        new = take(source, materialise(index.at[rows].get(mode="clip")))
        return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), members, new)

    return lax.fori_loop(0, -(-most_in_batch(count) // chunk), write, members)


# A loop whose length depends on data has no reverse derivative.
_overwrite_in_chunks.defjvp(lambda primals, tangents: jax.jvp(_overwrite_all, primals, tangents))


def overwrite(members: Tree, replaced: Array, source: Tree, index: Array) -> Tree:
    """Members with `source[index]` in the places that are `replaced`."""
    return by_platform(members, replaced, source, index, cpu=_overwrite_in_chunks, gpu=_overwrite_all)


def largest_violations(violations: Array) -> Array:
    """Each constraint's largest finite violation: [constraints]."""
    return jnp.where(violations < jnp.inf, violations, 0).max(0)


def total_violation(violations: Array, largest: Array | None = None) -> Array:
    """[members]. With `largest`, the mean weighted by 1 / largest (Biswas et al., equation 44); else the sum."""
    if largest is None:
        return violations.sum(-1)
    weights = jnp.where(largest > 0, 1 / jnp.maximum(largest, 1e-12), 1e-12)
    return (violations * weights).sum(-1) / weights.sum()


def merit(value: Array, violation: Array) -> Array:
    """One number, lower is better, for the rules: feasible first, by `value` >= 0; then by violation."""
    violation = materialise(jnp.where(violation > 0, jnp.maximum(violation, 1e-30), 0).astype(value.dtype))
    return jnp.where(violation > 0, violation, -1 / (value + 1e-30))


def extremes(objectives: Array, feasible: Array) -> tuple[Array, Array]:
    """Lowest and highest objectives among the feasible members, or among all where none is."""
    counted = (feasible | ~feasible.any())[:, None]
    return jnp.where(counted, objectives, _WORST).min(0), jnp.where(counted, objectives, -_WORST).max(0)


def spread(lowest: Array, highest: Array) -> Array:
    """The range to scale by; never zero."""
    return jnp.maximum(highest - lowest, 1e-9 * jnp.abs(lowest) + 1e-20)
