"""A request, checked and spelt out: a case, an algorithm, its settings and the seeds. No JAX here."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxdispatch.algorithms.presets import preset
from jaxdispatch.algorithms.settings import SETTINGS, Value, refuse_ignored, resolve, whole_number
from jaxdispatch.cases.network import live_network
from jaxdispatch.cases.schema import Case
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
        }


def digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


def case_context(case: Case, family: str) -> dict[str, Any]:
    """What the settings' defaults and conditions know of a case."""
    genes = case.periods * len(case.units)
    if case.kind == "network":
        live = live_network(case)
        genes += len(set(live.unit_bus[live.regulates])) - 1
    return {
        "family": family,
        "kind": case.kind,
        "genes": genes,
        "objectives": 1 + case.has_emission,
        "sun": any(unit.solar for unit in case.units),
    }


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
) -> Job:
    chosen = preset(algorithm, case.kind, len(case.units))
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    if device is not None and device not in DEVICES:
        raise unknown("device", device, DEVICES)
    if evaluations is not None:
        evaluations = whole_number("evaluations", evaluations, 1, MAX_EVALUATIONS)
    context, variants = case_context(case, chosen.family) | {"budget": evaluations}, []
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
    return Job(case, algorithm, chosen.family, tuple(variants), evaluations, runs, seed, precision, device)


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
