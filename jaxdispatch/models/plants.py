"""The reserve and penalty costs of a fleet's renewable plants: exact, from a histogram, or from a table for speed."""

from collections.abc import Mapping
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Alike, Index, Numbers
from jaxdispatch.models.renewables import Hydro, Solar, Wind, hydro_mean, sample_power, shortfall
from jaxdispatch.schema.case import Case, Unit, unit_column
from jaxdispatch.schema.figures import by_period
from jaxdispatch.schema.output_limits import rating_mw

_TABLE_CELLS, _TABLE_ENTRIES = 1024, 2**20  # more are closer to the exact cost, and slower to fill


class Sampling(NamedTuple):
    """The papers' estimate of solar and hybrid plants: a histogram of random draws (equations 40 to 43)."""

    samples: int = 8000
    bins: int = 30
    seed: int = 0


def sampling_of(settings: Mapping[str, Any]) -> Sampling | None:
    if settings.get("expectation") != "histogram":
        return None
    return Sampling(*(settings[f"histogram_{name}"] for name in Sampling._fields))


class Group(NamedTuple):
    """Plants of one kind. Each figure is [periods, plants], with one period where nothing changes over time."""

    units: Numbers  # [plants]: their places in the fleet
    rating: Numbers
    reserve: Numbers
    penalty: Numbers
    hydro_premium: Numbers  # direct_hydro - direct, paid on min(s, hydro_mean)
    hydro_mean: Numbers
    wind: Wind | None = None
    solar: Solar | None = None
    hydro: Hydro | None = None
    histogram: tuple[Any, Any] | None = None  # centres and frequencies, [periods, plants, bins]

    def shortfall(self, xp: ModuleType, scheduled: Alike) -> Alike:
        if self.histogram:
            centres, frequencies = self.histogram
            return (xp.maximum(scheduled[..., None] - centres, 0) * frequencies).sum(-1)
        return shortfall(xp, scheduled, self.wind, self.solar, self.hydro)

    def uncertainty_cost(self, xp: ModuleType, scheduled: Alike) -> Alike:
        """reserve E[(s-A)+] + penalty E[(A-s)+], convex in s: $ a period [rows, periods, plants]."""
        rows = xp.concatenate([scheduled, xp.broadcast_to(self.rating, scheduled.shape[1:])[None]])
        pieces = min(len(rows), 1 + rows.size // 2000) if xp is np else 1  # the quadrature is 200 times as large
        both = xp.concatenate([self.shortfall(xp, piece) for piece in xp.array_split(rows, pieces)])
        return self.reserve * both[:-1] + self.penalty * (both[:-1] - scheduled + self.rating - both[-1])

    def extra_cost(self, xp: ModuleType, scheduled: Alike) -> Alike:
        """All that is paid beyond the direct price."""
        return self.uncertainty_cost(xp, scheduled) + self.hydro_premium * xp.minimum(scheduled, self.hydro_mean)


def plant_costs(xp: ModuleType, groups: tuple[Group, ...], power: Alike) -> Alike:
    """What the plants cost beyond their direct price, exactly, for schedules [rows, periods, units]: [rows]."""
    total = xp.zeros(len(power), power.dtype)
    for group in groups:
        total += group.extra_cost(xp, power[..., group.units]).sum((1, 2))
    return total


class CostTable(NamedTuple):
    """Cubic Hermite pieces of each plant's uncertainty cost. Row 0 is all zeros, for thermal units."""

    row: Numbers  # [units]
    cubic: Numbers  # [periods, rows, cells, 4]
    figures: Numbers  # [periods, rows, 3]: cells per MW, hydro premium, hydro mean

    def cost(self, units: Index, period: Array, scheduled: Numbers) -> Array:
        """Uncertainty and hydro cost; `units` indexes the fleet, and broadcasts with `period` against `scheduled`."""
        row, period, cells = jnp.asarray(self.row)[units], period % len(self.cubic), self.cubic.shape[2]
        density, premium, mean = jnp.moveaxis(jnp.asarray(self.figures)[period, row], -1, 0)
        position = scheduled * density
        cell = jnp.clip(position, 0, cells - 1).astype(jnp.int32)
        x = jnp.clip(position - cell, -1, 2)
        c = jnp.asarray(self.cubic).reshape(-1, 4)[(period * self.cubic.shape[1] + row) * cells + cell]
        return c[..., 0] + x * (c[..., 1] + x * (c[..., 2] + x * c[..., 3])) + premium * jnp.minimum(scheduled, mean)


class _Plants(NamedTuple):
    """All that decides their costs. Scenarios that leave it alone share the work."""

    units: tuple[Unit | None, ...]  # None for one that is no plant
    periods: int
    hours: float
    sampling: Sampling | None

    @classmethod
    def of(cls, case: Case, sampling: Sampling | None) -> "_Plants":
        return cls(tuple(u if u.wind or u.solar else None for u in case.units), case.periods, case.hours, sampling)


def plant_groups(case: Case, sampling: Sampling | None = None) -> tuple[Group, ...]:
    """Do not alter them."""
    return _groups(_Plants.of(case, sampling))


def cost_table(case: Case, sampling: Sampling | None = None) -> CostTable:
    """Of a case that has plants. Do not alter it."""
    return _table(_Plants.of(case, sampling))


@lru_cache(maxsize=2)
def _groups(plants: _Plants) -> tuple[Group, ...]:
    units, sampling = {place: unit for place, unit in enumerate(plants.units) if unit}, plants.sampling
    resources = [r for unit in units.values() for r in (unit.wind, unit.solar, unit.hydro) if r]
    changes = any(isinstance(figure, tuple) for r in resources for _, figure in r)
    periods = plants.periods if changes or any(unit.has_profile for unit in units.values()) else 1
    random = np.random.default_rng(sampling.seed if sampling else 0)
    groups = []
    for kind in ("wind", "solar", "solar_hydro"):
        if own := {place: unit for place, unit in units.items() if unit.kind == kind}:
            group = _group(own, periods, plants.hours)
            groups.append(_sampled(group, random, sampling) if sampling and group.solar else group)
    return tuple(groups)


def resource_figures(unit: Unit, periods: int = 1) -> dict[str, Any]:
    """A unit's resources as kernel arguments, each figure [periods]."""
    found: dict[str, Any] = {}
    for name, kind in (("wind", Wind), ("solar", Solar), ("hydro", Hydro)):
        if record := getattr(unit, name):
            figures = {field: by_period(record, field, periods) for field in kind._fields}
            if unit.has_profile:  # in an outage no power is available, so none goes unused
                figures["rated_mw"] = np.where(unit.is_out[:periods], 0, figures["rated_mw"])
            if name == "solar":
                figures["rated_mw"] = np.where(np.isnan(figures["lognormal_mu"]), 0, figures["rated_mw"])
                figures["lognormal_mu"] = np.nan_to_num(figures["lognormal_mu"])
            found[name] = kind(**figures)
    return found


def _group(by_place: dict[int, Unit], periods: int, hours: float) -> Group:
    places, units = list(by_place), list(by_place.values())
    resources = jax.tree.map(lambda *figures: np.stack(figures, -1), *(resource_figures(u, periods) for u in units))
    rating = np.stack([rating_mw(unit, periods) for unit in units], -1)
    premium, mean = np.zeros(len(units)), np.zeros_like(rating)
    if "hydro" in resources:
        premium = hours * (unit_column(units, "cost.direct_hydro") - unit_column(units, "cost.direct"))
        mean = np.asarray(hydro_mean(np, resources["hydro"]))
    reserve, penalty = (hours * unit_column(units, name) for name in ("cost.reserve", "cost.penalty"))
    return Group(np.array(places, np.int32), rating, reserve, penalty, premium, mean, **resources)


def _sampled(group: Group, random: np.random.Generator, sampling: Sampling) -> Group:
    assert group.solar
    available = sample_power(random, group.solar, sampling.samples)
    water = sample_power(random, group.hydro, sampling.samples) if group.hydro else np.zeros_like(available)
    centres, frequencies = np.zeros((2, *group.rating.shape, sampling.bins))
    for place in np.ndindex(group.rating.shape):
        counts, edges = np.histogram(available[place] + water[place], sampling.bins)
        centres[place] = np.clip((edges[1:] + edges[:-1]) / 2, 0, group.rating[place])
        frequencies[place] = counts / sampling.samples
    return group._replace(histogram=(centres, frequencies), hydro_mean=water.mean(-1))


@lru_cache(maxsize=2)
def _table(plants: _Plants) -> CostTable:
    groups, units = _groups(plants), len(plants.units)
    places = np.concatenate([group.units for group in groups])
    periods = len(groups[0].rating)
    cells = int(np.clip(_TABLE_ENTRIES // (periods * len(places)), 32, _TABLE_CELLS))
    # Slopes are differences, one-sided at the ends so that they leave out the point masses there.
    fractions = np.clip(np.linspace(0, 1, cells + 1) + np.array([[0], [-1e-7], [1e-7]]), 0, 1)
    costs = [group.uncertainty_cost(np, fractions.reshape(-1, 1, 1) * group.rating) for group in groups]
    value, before, after = np.moveaxis(np.concatenate(costs, -1).reshape(3, cells + 1, periods, -1), 1, -1)
    slope = (after - before) / (fractions[2] - fractions[1]) / cells
    rise, left, right = np.diff(value), slope[..., :-1], slope[..., 1:]
    cubic = np.stack([value[..., :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], -1)
    columns = [(cells / np.maximum(g.rating, 1e-9), g.hydro_premium, g.hydro_mean) for g in groups]
    figures = np.concatenate([np.stack(np.broadcast_arrays(*column), -1) for column in columns], 1)
    row = np.zeros(units, np.int32)
    row[places] = 1 + np.arange(len(places))
    return CostTable(row, *(np.insert(table, 0, 0.0, axis=1) for table in (cubic, figures)))
