"""Solutions with their scores, and the feasibility rules by which all algorithms compare them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.arrays import Tree, take_rows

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
    return jax.tree.map(lambda a, b: jnp.where(mask[:, None], a, b), chosen, otherwise)


def overwrite(members: Tree, replaced: Array, source: Tree, index: Array) -> Tree:
    """Members with `source[index]` in the places that are `replaced`. Only those rows are touched."""
    place = jnp.arange(len(index)) + jnp.where(replaced, 0, len(index))
    return jax.tree.map(
        lambda old, new: old.at[place].set(new, mode="drop", unique_indices=True), members, take(source, index)
    )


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
    return jnp.where(violation > 0, violation, -1 / (value + 1e-30))


def extremes(objectives: Array, feasible: Array) -> tuple[Array, Array]:
    """Lowest and highest objectives among the feasible members, or among all where none is."""
    counted = (feasible | ~feasible.any())[:, None]
    return jnp.where(counted, objectives, _WORST).min(0), jnp.where(counted, objectives, -_WORST).max(0)


def spread(lowest: Array, highest: Array) -> Array:
    """The range to scale by; never zero."""
    return jnp.maximum(highest - lowest, 1e-9 * jnp.abs(lowest) + 1e-20)
