"""A request, checked and spelt out: a case, an algorithm, its settings and the seeds. No JAX here."""

import hashlib
import itertools
import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxdispatch.algorithms.presets import preset
from jaxdispatch.algorithms.settings import SETTINGS, Value, refuse_ignored, resolve, whole_number
from jaxdispatch.cases.network import network_as
from jaxdispatch.cases.schema import Case, Unit
from jaxdispatch.cases.validation import check_supply
from jaxdispatch.errors import InputError, located, unknown

MAX_RUNS, MAX_VARIANTS, MAX_EVALUATIONS = 10_000_000, 100_000, 2_000_000_000
PRECISIONS, DEVICES = ("float64", "float32"), ("cpu", "gpu")


@dataclass(frozen=True)
class Variant:
    """One point of a sweep's grid; a plain solve has one."""

    label: dict[str, Value]  # the swept settings
    settings: dict[str, Value]  # all that have an effect
    evaluations: int

    @property
    def program(self) -> tuple:
        """Variants with the same program share one compiled batch."""
        return self.evaluations, *((name, value) for name, value in self.settings.items() if SETTINGS[name].static)


@dataclass(frozen=True)
class Job:
    case: Case
    algorithm: str
    family: str
    variants: tuple[Variant, ...]
    budget: int | None  # the evaluations that were asked for
    runs: int
    seed: int
    precision: str
    device: str | None  # None is JAX's default
    # Work on a network that version 0.1 began goes on with that version's defaults, and with the network as filed.
    as_released: bool = False
    released: Callable[[], "Job"] | None = field(default=None, compare=False)  # the same request, so made

    @property
    def is_sweep(self) -> bool:
        return bool(self.variants[0].label)

    @cached_property
    def identity(self) -> dict[str, Any]:
        """All that decides the result, as JSON: a folder is continued only by the same."""
        return {
            "command": "sweep" if self.is_sweep else "solve",
            "case": digest(self.case.to_dict()),
            "algorithm": self.algorithm,
            "grid": digest([variant.label for variant in self.variants]),
            "settings": digest([variant.settings for variant in self.variants]),
            "evaluations": max(variant.evaluations for variant in self.variants),
            "runs": self.runs,
            "seed": self.seed,
            "precision": self.precision,
            **({"network": "freed"} if self.case.network and not self.as_released else {}),
        }


def digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


def case_context(case: Case, family: str, as_released: bool = False) -> dict[str, Any]:
    """What the settings' defaults and conditions know of a case."""
    genes = case.periods * len(case.units)
    if case.kind == "network":
        live = network_as(case, as_released)
        genes += len(live.lines.units) + len(live.regulated) - 1
    return {
        "family": family,
        "kind": case.kind,
        "genes": genes,
        "buses": len(case.network.bus) if case.network else 0,
        "kinked": any(map(_has_valleys, case.units)),
        "as_released": as_released,
        "objectives": 1 + case.has_emission,
        "sun": any(unit.solar for unit in case.units),
    }


def _has_valleys(unit: Unit) -> bool:
    """Whether a convex curve would miss something of its cost."""
    bends = np.diff(np.divide(*np.diff(unit.cost.points, axis=0).T[::-1])) if unit.cost.points else np.zeros(1)
    return bool(unit.prohibited_zones or (unit.cost.d and unit.cost.e) or bends.min(initial=0) < -1e-2)


def make_job(
    case: Case,
    algorithm: str,
    settings: Mapping[str, object],
    grid: Mapping[str, Iterable[object]],
    runs: int,
    evaluations: int | None,
    seed: int,
    precision: str,
    device: str | None,
    as_released: bool = False,
) -> Job:
    chosen = preset(algorithm, case.kind, len(case.units))
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    if device is not None and device not in DEVICES:
        raise unknown("device", device, DEVICES)
    if evaluations is not None:
        evaluations = whole_number("evaluations", evaluations, 1, MAX_EVALUATIONS)
    context, variants = case_context(case, chosen.family, as_released) | {"budget": evaluations}, []
    for label in _grid_points(grid, settings):
        resolved = resolve(context, chosen.defaults, {**settings, **label})
        budget = evaluations or min(chosen.evaluations(context | resolved), MAX_EVALUATIONS)
        variants.append(Variant(label, resolved, budget))
    refuse_ignored({**settings, **grid}, *(variant.settings for variant in variants))
    scales = sorted({float(variant.settings["demand_scale"]) for variant in variants} - {1.0})
    for scale in scales if len(scales) <= 100 else (scales[0], scales[-1]):
        with located(f"demand_scale {scale:g}"):
            check_supply(case, scale)
    runs, seed = whole_number("runs", runs, 1, MAX_RUNS // len(variants)), whole_number("seed", seed, 0, 2**32 - 1)
    request = evaluations, runs, seed, precision, device
    axes = {name: list(dict.fromkeys(variant.label[name] for variant in variants)) for name in grid}
    again = partial(make_job, case, algorithm, settings, axes, runs, evaluations, seed, precision, device, True)
    released = again if case.network and not as_released else None
    return Job(case, algorithm, chosen.family, tuple(variants), *request, as_released, released)


def _grid_points(grid: Mapping[str, Iterable[object]], settings: Mapping[str, object]) -> list[dict[str, Value]]:
    axes = {}
    for name, given in grid.items():
        if name not in SETTINGS:
            raise unknown("setting", name, SETTINGS)
        if name in settings:
            raise InputError(f"'{name}' is both set and swept")
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise InputError(f"the grid of '{name}' must be a list of values, not {given!r}")
        axes[name] = [SETTINGS[name].parse(name, value) for value in given]
        if not axes[name] or len(set(axes[name])) < len(axes[name]):
            raise InputError(f"the grid of '{name}' is empty, or holds a value twice")
    if (count := math.prod(map(len, axes.values()))) > MAX_VARIANTS:
        raise InputError(f"the grid has {count:,} points; the limit is {MAX_VARIANTS:,}")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
