"""Checks a request, and spells it out as a job. Only a user's code starts JAX here."""

import itertools
import math
import os
import shlex
import sys
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.algorithms.methods import Method, Named, Own, method_of, plain_param
from jaxdispatch.algorithms.presets import default_algorithm
from jaxdispatch.algorithms.settings import SETTINGS, refuse_ignored, whole_number
from jaxdispatch.cgroups import usable_cores
from jaxdispatch.errors import InputError, InputWarning, located, unknown
from jaxdispatch.formats.columns import BY_PERIOD, figure_of
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.proofs.supply import check_supply
from jaxdispatch.runs.job import Job, Variant, check_device
from jaxdispatch.runs.specification import CaseSpec, Spec
from jaxdispatch.runs.variations import Change, Variation, change_of, varied
from jaxdispatch.schema.consistency import check_units
from jaxdispatch.schema.demand import total_demand, with_demand
from jaxdispatch.schema.reach import Peak
from jaxdispatch.schema.scenario import Scenario

MAX_RUNS, MAX_VARIANTS, MAX_EVALUATIONS = 10_000_000, 100_000, 2_000_000_000
PRECISIONS = "float64", "float32"
_PROVEN_AHEAD = 100  # cases. Of more, only those whose runs find nothing are tested for their supply


@dataclass(frozen=True)
class Request:
    """As the user gave it."""

    spec: Spec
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
    gap: float | None = None
    seconds: float | None = None


class _Choice(NamedTuple):
    """One value of one axis."""

    label: object
    value: Any


def make_job(request: Request) -> Job:
    spec, budget = request.spec, request.evaluations
    if request.precision not in PRECISIONS:
        raise unknown("precision", request.precision, PRECISIONS)
    check_device(request.device)
    if budget is not None:
        budget = whole_number("evaluations", budget, 1, MAX_EVALUATIONS)
    gap, seconds = checked_limits(request.gap, request.seconds)
    methods = _methods(request)
    axes = _axes(request, methods)
    if isinstance(spec, CaseSpec) and request.scenarios:
        spec = _of_one_shape(spec, request.scenarios)
    variants, resolved = [], dict[tuple, tuple[Settings, int]]()
    for choices in itertools.product(*axes.values()):
        chosen = {key: choice.value for key, choice in zip(axes, choices, strict=True)}
        method, scenario = chosen.pop("algorithm", methods[0]), chosen.pop("scenario", None)
        changes = tuple(chosen.pop(key) for key in list(chosen) if isinstance(chosen[key], Change))
        if (setting := (method, *chosen.values())) not in resolved:
            given = _meant_for(method, methods, {**request.settings, **chosen})
            resolved[setting] = method.resolved({**spec.context, "budget": budget}, given)
        settings, usual = resolved[setting]
        label = {key: choice.label for key, choice in zip(axes, choices, strict=True)}
        variants.append(Variant(label, method, settings, budget or min(usual, MAX_EVALUATIONS), changes, scenario))
    refuse_ignored([key for key in (*request.settings, *axes) if key in SETTINGS], *(v.settings for v in variants))
    runs = whole_number("runs", request.runs, 1, MAX_RUNS // len(variants))
    seed = whole_number("seed", request.seed, 0, 2**32 - 1)
    if isinstance(spec, CaseSpec):
        variants = _checked(spec, variants)
        spec = replace(spec, peak=_peak(spec, variants))
    if request.keep_prices:
        _require_prices(spec, variants)
    keeps_schedules = request.keep_schedules or not axes
    job = Job(
        spec, tuple(variants), runs, seed, request.precision, request.device, keeps_schedules, request.keep_prices
    )
    if any(solves_exactly(spec, method) for method in methods):
        job = replace(job, gap=gap, seconds=seconds)
    elif (gap, seconds) != (None, None):
        message = "gap and seconds have no effect here. They stop the default solver on a case without losses, a "
        message += "network or terms of your own, whose curves are linear, convex quadratic or piecewise linear"
        warnings.warn(message, InputWarning, stacklevel=3)
    job = replace(job, repeat=_repeat_command(request, job))
    return replace(job, device="cpu") if job.device is None and _is_quicker_on_a_cpu(job) else job


def _is_quicker_on_a_cpu(job: Job) -> bool:
    """A few runs of the default solver end on a CPU before their step is compiled for a GPU.

    JAX's own ways to choose a device count as asking for it, and a user's code may hold arrays that are on one.
    """
    jax = sys.modules.get("jax")
    is_chosen = os.environ.get("JAX_PLATFORMS") or (jax and (jax.config.jax_platforms or jax.config.jax_default_device))
    is_few = not job.is_sweep and job.runs <= usable_cores()
    return is_few and job.methods[0].is_default_solver(job.spec.context) and not (is_chosen or job.has_user_code)


def solves_exactly(spec: Spec, method: Method) -> bool:
    return spec.is_programme and method.is_default_solver(spec.context)


def checked_limits(gap: object, seconds: object) -> tuple[float | None, float | None]:
    """The `gap` and the `seconds` of a request."""

    def number(given: object) -> float:
        return float(given) if isinstance(given, Real) and not isinstance(given, bool) else math.nan

    if gap is not None and not 0 <= number(gap) < 1:
        raise InputError(f"gap must be a share from 0 to below 1, such as 0.001 for 0.1%, not {gap!r}")
    if seconds is not None and not 0 < number(seconds) < 1e9:
        raise InputError(f"seconds must be a finite number above 0, not {seconds!r}")
    return None if gap is None else number(gap), None if seconds is None else number(seconds)


def _of_one_shape(spec: CaseSpec, scenarios: Mapping[str, Scenario]) -> CaseSpec:
    figures = {(key, values.ndim) for scenario in scenarios.values() for key, values in scenario.figures.items()}
    listed = [key for key, is_list in figures if is_list]
    limits_vary = any(column in ("p_min", "p_max") for (_, column), _ in figures)
    return replace(spec, listed=tuple(sorted(listed)), limits_vary=limits_vary) if figures else spec


def _peak(spec: CaseSpec, variants: list[Variant]) -> Peak:
    """The case's own demand counts too, so that most rows of a sweep are searched just as `solve` would."""
    scenarios = {Scenario(None), *(variant.scenario for variant in variants if variant.scenario and not variant.error)}
    peaks = [Peak.of(spec.demand_under(scenario), spec.case) for scenario in scenarios]
    scale = max(1.0, *(variant.settings["demand_scale"] for variant in variants))
    return Peak(*np.max(peaks, 0).tolist()).times(scale)


def _require_prices(spec: Spec, variants: list[Variant]) -> None:
    """They come with the default solver's starts."""
    if not (isinstance(spec, CaseSpec) and spec.case.network):
        raise InputError("keep_prices needs a case with a network")
    if spec.constraints:
        raise InputError("keep_prices cannot be given with extra constraints, which the prices would ignore")
    for variant in variants:
        if not (isinstance(variant.method, Named) and "guesses" in variant.settings):
            raise InputError(f"keep_prices needs the default solver: {variant.method.name} finds no prices")


def _values(key: str, given: object) -> list:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"the grid of '{key}' must be a list of values, not {given!r}")
    return list(given)


def _methods(request: Request) -> list[Method]:
    if "algorithm" in request.grid and request.algorithm is not None:
        raise InputError("'algorithm' is both set and swept")
    one = default_algorithm(request.spec.context["problem"]) if request.algorithm is None else request.algorithm
    given = _values("algorithm", request.grid.get("algorithm", [one]))
    methods = [method_of(algorithm, request.spec.case is not None) for algorithm in given]
    names = [method.name for method in methods]
    if not methods or len(set(methods)) < len(methods):
        raise InputError("the grid of 'algorithm' is empty, or holds a value twice")
    return [
        replace(method, name=f"{method.name} ({place})")
        if names.count(method.name) > 1 and isinstance(method, Own)
        else method
        for place, method in enumerate(methods, 1)
    ]


def _meant_for(method: Method, methods: list[Method], given: Settings) -> Settings:
    """In a sweep over our algorithms and a user's, each takes the settings that it can."""
    if len({type(other) for other in methods}) == 1:
        return given
    if isinstance(method, Named):
        return {key: value for key, value in given.items() if key in SETTINGS}
    choices = {
        key for key, setting in SETTINGS.items() if isinstance(setting.allowed[0], str) and not setting.of_problem
    }
    return {key: value for key, value in given.items() if key not in choices}


def _axes(request: Request, methods: list[Method]) -> dict[str, list[_Choice]]:
    axes, case = {}, request.spec.case
    for key, given in request.grid.items():
        if key in request.settings:
            raise InputError(f"'{key}' is both set and swept")
        if key == "algorithm":
            axes[key] = [_Choice(method.name, method) for method in methods]
        elif case and isinstance(key, str) and "." in key:
            with located("the grid"):
                figure = figure_of(case, key)
            changes = [change_of(case, key, figure, value) for value in _values(key, given)]
            factors = any(change.multiplies for change in changes)
            labels = [f"{'x' * c.multiplies}{c.value:.12g}" if factors else c.value for c in changes]
            axes[key] = list(map(_Choice, labels, changes))
        else:
            axes[key] = [_Choice(value, value) for value in _setting_values(key, _values(key, given), methods)]
        if not axes[key] or len({choice.label for choice in axes[key]}) < len(axes[key]):
            raise InputError(f"the grid of '{key}' is empty, or holds a value twice")
    if request.scenarios:
        assert isinstance(request.spec, CaseSpec)
        changes = [choice.value for choices in axes.values() for choice in choices if isinstance(choice.value, Change)]
        swept = set(Variation(tuple(change for change in changes if not change.multiplies)).figures)
        for name, scenario in request.scenarios.items():
            with located(f"scenario {name!r}"):
                request.spec.demand_under(scenario)
                for unit, column in swept.intersection(scenario.figures):
                    key = f"{request.spec.case.units[unit].name}.{column}"
                    raise InputError(f"the grid would overwrite its {key}: sweep that by factors such as x1.2")
        axes["scenario"] = [_Choice(*item) for item in request.scenarios.items()]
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


def _checked(spec: CaseSpec, variants: list[Variant]) -> list[Variant]:
    """An impossible demand scale is an error. An impossible figure or scenario is only that of its own rows."""
    if not (variants[0].changes or variants[0].scenario):
        scales = sorted({float(variant.settings["demand_scale"]) for variant in variants} - {1.0})
        for scale in scales if len(scales) <= _PROVEN_AHEAD else (scales[0], scales[-1]):
            with located(f"demand_scale {scale:g}"):
                check_supply(spec.case, scale)
        return variants
    cases = {(variant.changes, variant.scenario, variant.settings["demand_scale"]): variant for variant in variants}
    errors = {key: case_error(spec, variant, len(cases) <= _PROVEN_AHEAD) for key, variant in cases.items()}
    if all(errors.values()):
        label = next(iter(cases.values())).label
        first = f", scenario {label['scenario']!r}" if "scenario" in label else ""
        raise InputError(f"every case of the sweep is impossible; the first{first}: {next(iter(errors.values()))}")
    return [replace(v, error=errors[v.changes, v.scenario, v.settings["demand_scale"]]) for v in variants]


def case_error(spec: CaseSpec, variant: Variant, with_supply: bool = True) -> str | None:
    try:
        case, figures = varied(spec.case, variant.variation), variant.variation.figures
        if figures and case.has_emission != spec.case.has_emission:
            raise InputError("a sweep cannot add emission to a case that has none")
        check_units(case, [case.units[place] for place in sorted({place for place, _ in figures})])
        if any(column not in BY_PERIOD for _, column in figures):
            total_demand(case)  # which for a network checks that its units fit it
        if (scenario := variant.scenario) and scenario.mw is not None and len(scenario.mw) == case.periods:
            for t in np.flatnonzero(scenario.mw < 0):
                raise InputError(f"demand_mw, period {t + 1}: {scenario.mw[t]:g} MW is negative")
        if with_supply:
            check_supply(with_demand(case, scenario) if scenario else case, variant.settings["demand_scale"])
    except InputError as error:
        return str(error)
    return None


def _repeat_command(request: Request, job: Job) -> str:
    """The command that makes the same result. What was built in Python must first be saved, under the names shown."""
    command = "sweep" if job.is_sweep else "solve"
    if not isinstance(job.spec, CaseSpec):
        return f"jaxdispatch.{command}(...) in Python, with your FunctionProblem and the settings below"
    arguments = {method.name: method.argument for method in job.methods}
    words: list = ["jaxdispatch", command, *job.spec.arguments]
    words += ["--algorithm", job.methods[0].argument] * ("algorithm" not in request.grid)
    words += ["--runs", job.runs, "--seed", job.seed]
    words += ["--evaluations", job.variants[0].evaluations] * (request.evaluations is not None)
    for name, value in request.settings.items():
        words += ["--set", f"{name}={value}"]
    for name in request.grid:
        values = dict.fromkeys(str(variant.label[name]) for variant in job.variants)
        words += ["--grid", f"{name}={','.join(arguments.values() if name == 'algorithm' else values)}"]
    words += ["--scenarios", request.scenario_file] * bool(request.scenarios)
    words += ["--keep-schedules"] * request.keep_schedules
    words += ["--keep-prices"] * request.keep_prices
    words += ["--gap", job.gap] * (job.gap is not None) + ["--seconds", job.seconds] * (job.seconds is not None)
    words += ["--precision", job.precision] * (job.precision != "float64") + ["--device", job.device] * bool(job.device)
    return shlex.join(map(str, words))
