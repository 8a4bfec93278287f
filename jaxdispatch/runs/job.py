"""A request, checked and spelt out: what to search, by which algorithms and settings, and the seeds."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from jaxdispatch.algorithms.methods import Method, Named, Own, method_of, plain_param
from jaxdispatch.algorithms.presets import default_algorithm
from jaxdispatch.algorithms.settings import SETTINGS, refuse_ignored, whole_number
from jaxdispatch.errors import InputError, located, unknown
from jaxdispatch.kinds import Kind
from jaxdispatch.runs.subjects import CaseSubject, Subject, digest
from jaxdispatch.runs.variations import Change, change_of, changed, figure_of
from jaxdispatch.schema.scenarios import Scenario, digest_of

MAX_RUNS, MAX_VARIANTS, MAX_EVALUATIONS = 10_000_000, 100_000, 2_000_000_000
PRECISIONS, DEVICES = ("float64", "float32"), ("cpu", "gpu")
_PROVEN_AHEAD = 100  # cases. Of more, only those whose runs find nothing are tested for their supply


@dataclass(frozen=True)
class Order:
    """A request as the user gave it."""

    subject: Subject
    algorithm: object = None
    settings: Mapping[str, object] = field(default_factory=dict)
    grid: Mapping[str, Iterable[object]] = field(default_factory=dict)
    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    runs: int = 1
    evaluations: int | None = None
    seed: int = 0
    precision: str = "float64"
    device: str | None = None  # None is JAX's default
    keep_schedules: bool = False
    scenario_file: str = "SCENARIOS.csv"
    keep_prices: bool = False


@dataclass(frozen=True)
class Variant:
    """One point of a sweep's grid; a plain solve has one."""

    label: dict[str, Any]  # the swept values
    method: Method
    settings: dict[str, Any]  # all that have an effect
    evaluations: int
    changes: tuple[Change, ...] = ()
    scenario: Scenario | None = None
    error: str | None = None  # why its case is impossible; it is then not run

    @property
    def program(self) -> tuple:
        """Variants with the same program share one compiled batch, if their problems have the same shapes."""
        return self.method, self.evaluations, self.method.program(self.settings)


@dataclass(frozen=True, eq=False)
class Job:
    subject: Subject
    variants: tuple[Variant, ...]
    runs: int
    seed: int
    precision: str
    device: str | None
    keeps_schedules: bool
    keeps_prices: bool = False
    repeat: str = ""  # the command that makes the same result

    @property
    def is_sweep(self) -> bool:
        return bool(self.variants[0].label)

    @cached_property
    def methods(self) -> list[Method]:
        return list(dict.fromkeys(variant.method for variant in self.variants))

    @property
    def algorithm(self) -> str:
        return ", ".join(method.name for method in self.methods)

    @property
    def has_user_code(self) -> bool:
        return bool(self.subject.user_code) or any(isinstance(method, Own) for method in self.methods)

    @cached_property
    def identity(self) -> dict[str, Any]:
        """All that decides the result, as JSON: a folder is continued only by the same."""
        scenarios = list(dict.fromkeys(variant.scenario for variant in self.variants if variant.scenario))
        optional = {
            "algorithm code": [method.code.digest for method in self.methods if isinstance(method, Own)],
            "scenarios": scenarios and digest_of(scenarios),
            "keep_schedules": self.is_sweep and self.keeps_schedules,
            "keep_prices": self.keeps_prices,
        }
        return {
            "command": "sweep" if self.is_sweep else "solve",
            **self.subject.identity,
            "algorithm": self.algorithm,
            "grid": digest([variant.label for variant in self.variants]),
            "settings": digest([variant.settings for variant in self.variants]),
            "evaluations": max(variant.evaluations for variant in self.variants),
            "runs": self.runs,
            "seed": self.seed,
            "precision": self.precision,
        } | {name: value for name, value in optional.items() if value}


class _Choice(NamedTuple):
    """One value of one axis."""

    label: Any
    value: Any


def make_job(order: Order) -> Job:
    subject, budget = order.subject, order.evaluations
    if order.precision not in PRECISIONS:
        raise unknown("precision", order.precision, PRECISIONS)
    if order.device is not None and order.device not in DEVICES:
        raise unknown("device", order.device, DEVICES)
    if budget is not None:
        budget = whole_number("evaluations", budget, 1, MAX_EVALUATIONS)
    methods = _methods(order)
    axes = _axes(order, methods)
    variants, resolved = [], dict[tuple, tuple[dict[str, Any], int]]()
    for choices in itertools.product(*axes.values()):
        chosen = {key: choice.value for key, choice in zip(axes, choices, strict=True)}
        method, scenario = chosen.pop("algorithm", methods[0]), chosen.pop("scenario", None)
        changes = tuple(chosen.pop(key) for key in list(chosen) if isinstance(chosen[key], Change))
        if (setting := (method, *chosen.values())) not in resolved:
            given = _meant_for(method, methods, {**order.settings, **chosen})
            resolved[setting] = method.resolved(subject.context | {"budget": budget}, given)
        settings, usual = resolved[setting]
        label = {key: choice.label for key, choice in zip(axes, choices, strict=True)}
        variants.append(Variant(label, method, settings, budget or min(usual, MAX_EVALUATIONS), changes, scenario))
    refuse_ignored([key for key in (*order.settings, *axes) if key in SETTINGS], *(v.settings for v in variants))
    runs = whole_number("runs", order.runs, 1, MAX_RUNS // len(variants))
    seed = whole_number("seed", order.seed, 0, 2**32 - 1)
    if isinstance(subject, CaseSubject):
        variants = _checked(subject, variants)
    if order.keep_prices:
        _require_prices(subject, variants)
    keeps_schedules = order.keep_schedules or not axes
    return Job(subject, tuple(variants), runs, seed, order.precision, order.device, keeps_schedules, order.keep_prices)


def _require_prices(subject: Subject, variants: list[Variant]) -> None:
    """They come with the default solver's starts."""
    if not (isinstance(subject, CaseSubject) and subject.case.network):
        raise InputError("keep_prices needs a case with a network")
    if subject.constraints:
        raise InputError("keep_prices cannot be given with extra constraints, which the prices would ignore")
    for variant in variants:
        if not (isinstance(variant.method, Named) and "guesses" in variant.settings):
            raise InputError(f"keep_prices needs the default solver: {variant.method.name} finds no prices")


def _values(key: str, given: object) -> list:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"the grid of '{key}' must be a list of values, not {given!r}")
    return list(given)


def _methods(order: Order) -> list[Method]:
    if "algorithm" in order.grid and order.algorithm is not None:
        raise InputError("'algorithm' is both set and swept")
    one = default_algorithm(order.subject.context["habits"]) if order.algorithm is None else order.algorithm
    given = _values("algorithm", order.grid.get("algorithm", [one]))
    methods = [method_of(algorithm, order.subject.case is not None) for algorithm in given]
    names = [method.name for method in methods]
    if not methods or len(set(methods)) < len(methods):
        raise InputError("the grid of 'algorithm' is empty, or holds a value twice")
    return [
        replace(method, name=f"{method.name} ({place})")
        if names.count(method.name) > 1 and isinstance(method, Own)
        else method
        for place, method in enumerate(methods, 1)
    ]


def _meant_for(method: Method, methods: list[Method], given: dict[str, Any]) -> dict[str, Any]:
    """In a sweep over our algorithms and a user's, each takes the settings that it can."""
    if len({type(other) for other in methods}) == 1:
        return given
    if isinstance(method, Named):
        return {key: value for key, value in given.items() if key in SETTINGS}
    choices = {
        key for key, setting in SETTINGS.items() if isinstance(setting.allowed[0], str) and not setting.of_problem
    }
    return {key: value for key, value in given.items() if key not in choices}


def _axes(order: Order, methods: list[Method]) -> dict[str, list[_Choice]]:
    axes, case = {}, order.subject.case
    for key, given in order.grid.items():
        if key in order.settings:
            raise InputError(f"'{key}' is both set and swept")
        if key == "algorithm":
            axes[key] = [_Choice(method.name, method) for method in methods]
        elif case and isinstance(key, str) and "." in key:
            figure = figure_of(case, key)
            changes = [change_of(case, key, figure, value) for value in _values(key, given)]
            factors = any(change.multiplies for change in changes)
            labels = [f"{'x' * c.multiplies}{c.value:.12g}" if factors else c.value for c in changes]
            axes[key] = list(map(_Choice, labels, changes))
        else:
            axes[key] = [_Choice(value, value) for value in _setting_values(key, _values(key, given), methods)]
        if not axes[key] or len({choice.label for choice in axes[key]}) < len(axes[key]):
            raise InputError(f"the grid of '{key}' is empty, or holds a value twice")
    if order.scenarios:
        if not isinstance(order.subject, CaseSubject):
            raise InputError("scenarios of demand are for a case, not for a FunctionProblem")
        for name, scenario in order.scenarios.items():
            with located(f"scenario {name!r}"):
                order.subject.demand_under(scenario.mw)
        axes["scenario"] = [_Choice(*item) for item in order.scenarios.items()]
    if (count := math.prod(map(len, axes.values()))) > MAX_VARIANTS:
        raise InputError(f"the grid has {count:,} points; the limit is {MAX_VARIANTS:,}")
    return axes


def _setting_values(key: str, values: list, methods: list[Method]) -> list:
    owners = [method for method in methods if isinstance(method, Own) and key not in method.problem_settings]
    if key in SETTINGS and len(owners) < len(methods):
        return [SETTINGS[key].parse(key, value) for value in values]
    if not owners:
        raise unknown("setting", key, [*SETTINGS, "algorithm", "UNIT.COLUMN"])
    if key in ("run", "scenario", "hypervolume", "violation", "error"):
        raise InputError(f"'{key}' is a column of a sweep's tables, so it cannot be a key of its grid")
    values = [plain_param(key, value) for value in values]
    if any(isinstance(value, list) for value in values):
        raise InputError(f"the grid of '{key}' must hold single numbers")
    return values if len(set(map(type, values))) == 1 else list(map(float, values))


def _checked(subject: CaseSubject, variants: list[Variant]) -> list[Variant]:
    """An impossible demand scale is an error. An impossible figure or scenario is only that of its own rows."""
    if not (variants[0].changes or variants[0].scenario):
        scales = sorted({float(variant.settings["demand_scale"]) for variant in variants} - {1.0})
        for scale in scales if len(scales) <= _PROVEN_AHEAD else (scales[0], scales[-1]):
            with located(f"demand_scale {scale:g}"):
                Kind(subject.case.kind).rules.check_supply(subject.case, scale)
        return variants
    cases = {(variant.changes, variant.scenario, variant.settings["demand_scale"]): variant for variant in variants}
    errors = {key: case_error(subject, variant, len(cases) <= _PROVEN_AHEAD) for key, variant in cases.items()}
    if all(errors.values()):
        raise InputError(f"every case of the sweep is impossible; the first: {next(iter(errors.values()))}")
    return [replace(v, error=errors[v.changes, v.scenario, v.settings["demand_scale"]]) for v in variants]


def case_error(subject: CaseSubject, variant: Variant, with_supply: bool = True) -> str | None:
    rules = Kind(subject.case.kind).rules
    try:
        case = changed(subject.case, variant.changes)
        if case.has_emission != subject.case.has_emission:
            raise InputError("a sweep cannot add emission to a case that has none")
        if variant.changes:
            rules.total_demand(case)  # which for a network checks that its units fit it
        if variant.scenario and (with_supply or case.demand_mw):
            case = rules.with_demand(case, variant.scenario.values)
        for period, load in enumerate(case.demand_mw or (), 1):
            if load < 0:
                raise InputError(f"demand_mw, period {period}: {load:g} MW is negative")
        if with_supply:
            rules.check_supply(case, variant.settings["demand_scale"])
    except InputError as error:
        return str(error)
    return None
