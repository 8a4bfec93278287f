"""The linear limits of a dispatch as rows, and the block tridiagonal systems of an interior-point method on them.

A period's variables are the units' outputs and then the stores' levels. A level counts from the initial one, and is
scaled so that one MW moves it by about one.

A store's drain is a kinked function of its output. The rows allow the triangle between that kink and its chord, which
is what a store could do if it were free to take turns at charging and discharging within a period.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdispatch.models.limits import Limits
from jaxdispatch.models.linear import solve_positive

_SIDES = (1, 1, -1)  # the drain lies above both branches of the kink, and below the chord
_OPENING = 1e-4  # of the range. Without losses the triangle is a line, and an interior-point method needs an interior


class Coupling(NamedTuple):
    """The matrix C by which a period's variables meet those of the period before, as -C. Each has the periods first."""

    links: Array  # [variables]: its diagonal
    cross: Any  # None, or [stores]: from each level to its store's output


class _Eliminated(NamedTuple):
    """A period's block and right-hand side, once the periods before it are eliminated."""

    inverse: Array
    solved: Array


class Inequalities:
    """`rows(x) <= bounds`, for x [periods, variables]."""

    def __init__(self, limits: Limits) -> None:
        low, high, stores = limits.low, limits.high, limits.stores
        self.stores, self.units = stores, low.shape[1]
        bounds = [high, -low, *(ramp + 0 * low for ramp in limits.ramps())]
        self.middle = (low + high) / 2
        if stores is not None:
            self.mwh = jnp.sqrt(stores.charging * stores.discharging)  # of one unit of a level
            low, high = low[:, stores.units], high[:, stores.units]
            least, most = (stores.drain(jnp, end) / self.mwh for end in (low, high))
            chord = jnp.where(high > low, (most - least) / jnp.where(high > low, high - low, 1), 1)
            self.slopes = stores.charging / self.mwh, stores.discharging / self.mwh, chord
            ceiling = (stores.capacity - stores.initial) / self.mwh + 0 * low
            floor = (stores.least_levels(jnp, len(low)) - stores.initial) / self.mwh
            bounds += [ceiling, -floor, 0 * low, 0 * low, least - chord * low + _OPENING * (high - low).max(0)]
            self.middle = jnp.c_[self.middle, (floor + ceiling) / 2]
        self.bounds = jnp.concatenate(bounds, 1) + 1e-9

    def rows(self, x: Array) -> Array:
        """The first period has no ramp."""
        power, level = x[:, : self.units], x[:, self.units :]
        change = jnp.diff(power, axis=0, prepend=power[:1])
        rows = [power, -power, change, -change]
        if self.stores is not None:
            output, drain = power[:, self.stores.units], self.drain(x)
            rows += [level, -level]
            rows += [side * (slope * output - drain) for side, slope in zip(_SIDES, self.slopes, strict=True)]
        return jnp.concatenate(rows, 1)

    def columns(self, values: Array) -> Array:
        """The transpose of `rows`."""
        return jax.linear_transpose(self.rows, self.middle)(values)[0]

    def drain(self, x: Array) -> Array:
        level = x[:, self.units :]
        return jnp.pad(level[:-1], ((1, 0), (0, 0))) - level

    def energy_prices(self, dual: Array) -> Any:
        """What the rows' multipliers say that one more unit of level is worth, [periods, stores]."""
        return sum(
            side * part for side, part in zip(_SIDES, jnp.split(dual[:, 4 * self.units :], 5, 1)[2:], strict=True)
        )

    def normal_matrix(self, weights: Array) -> tuple[Array, Coupling]:
        """Of the rows under `weights`: the diagonal, and the coupling, whose `cross` also stands within a period."""
        above, below, up, down = jnp.split(weights[:, : 4 * self.units], 4, 1)
        diagonal, links, cross = above + below, (up + down).at[0].set(0), None
        if self.stores is not None:
            above, below, *sides = jnp.split(weights[:, 4 * self.units :], 5, 1)
            cross, square = (sum(w * slope**n for w, slope in zip(sides, self.slopes, strict=True)) for n in (1, 2))
            diagonal = jnp.c_[diagonal.at[:, self.stores.units].add(square), above + below]
            links = jnp.c_[links, sum(sides)]
        return diagonal + links + jnp.pad(links[1:], ((0, 1), (0, 0))), Coupling(links, cross)

    def solve(self, blocks: Array, coupling: Coupling, right: Array) -> Array:
        """One sweep of small Cholesky factorisations. `blocks` lack the coupling's `cross`."""
        identity, stores = jnp.eye(right.shape[1], dtype=right.dtype), self.stores
        if stores is not None:
            levels = self.units + jnp.arange(len(stores.units))
            blocks = (
                blocks.at[:, stores.units, levels].add(coupling.cross).at[:, levels, stores.units].add(coupling.cross)
            )

        def coupled(period: Coupling, rows: Array) -> Array:
            """Each row times the transpose of C."""
            product = rows * period.links
            return (
                product if stores is None else product.at[..., stores.units].add(period.cross * rows[..., self.units :])
            )

        def forward(before: _Eliminated, period: tuple[Array, Coupling, Array]) -> tuple[_Eliminated, _Eliminated]:
            block, link, side = period
            reduced = block - coupled(link, coupled(link, before.inverse).T)
            both = solve_positive(reduced, jnp.c_[identity, side + coupled(link, before.solved)])
            return (_Eliminated(both[:, :-1], both[:, -1]),) * 2

        def backward(pull: Array, period: tuple[_Eliminated, Coupling]) -> tuple[Array, Array]:
            eliminated, link = period
            step = eliminated.solved + (eliminated.inverse * pull).sum(-1)
            pull = link.links * step
            return pull if stores is None else pull.at[self.units :].add(link.cross * step[stores.units]), step

        nothing = jnp.zeros_like(right[0])
        eliminated = lax.scan(forward, _Eliminated(0 * identity, nothing), (blocks, coupling, right))[1]
        return lax.scan(backward, nothing, (eliminated, coupling), reverse=True)[1]
