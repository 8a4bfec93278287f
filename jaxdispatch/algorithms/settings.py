"""Every setting: its range, where it has an effect, and whether it changes what is compiled. No JAX here."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdispatch.errors import InputError, unknown
from jaxdispatch.problems.defaults import SearchDefaults

Value = int | float | str
Context = Mapping[str, Any]  # the settings so far, with facts of the job: see `context_of`


@dataclass(frozen=True)
class Setting:
    default: Any  # a value, or a function of the settings before it; None leaves it out unless it is given
    allowed: tuple  # the choices, or the lowest and highest number
    needs: str  # in words, for the error when `applies` is false
    applies: Callable[[Context], bool]
    static: bool = False  # changes a shape or the program, so that its values cannot share one batch
    of_problem: bool = False

    def parse(self, name: str, given: object) -> Value:
        if isinstance(self.allowed[0], str):
            if not isinstance(given, str) or given not in self.allowed:
                raise unknown(name, given, self.allowed)
            return given
        whole, (low, high) = isinstance(self.allowed[0], int), self.allowed
        try:
            numerator, slash, denominator = str(given).partition("/")
            value = float(numerator) / (float(denominator) if slash else 1)
        except (ValueError, ZeroDivisionError):
            value = math.nan
        if not low <= value <= high or (whole and not value.is_integer()):
            raise InputError(f"{name} must be a {'whole ' * whole}number from {low:g} to {high:g}, not {given!r}")
        return int(value) if whole else value


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= value <= high or value % 1:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)  # type: ignore[call-overload]


def _when(needs: str, **conditions: object) -> tuple[str, Callable[[Context], bool]]:
    """Each condition is a value or a tuple of values. A setting that does not apply itself meets none."""
    wanted = {key: value if isinstance(value, tuple) else (value,) for key, value in conditions.items()}
    return needs, lambda context: all(context.get(key) in values for key, values in wanted.items())


def _usual_batch(context: Context) -> int:
    """A step also does work for every member, so its children grow with the population, and a child's cost does not.

    The children of one step do not see each other, so a larger share would need more evaluations for the same front.
    """
    population = context["population"]
    return min(max(20, population // 30), population)


_CHANCE = (0.0, 1.0)
_MANY = 1_000_000
_ALL_PAIRS = 400  # up to this population, a MOEA/D compares each child with every subproblem in one table
_ALWAYS = _when("")
_CROSSING = ("moead", "nsga2", "smode", "nsga3", "spea2")  # the families that may cross by DE or by SBX
_EITHER = _when("a MOEA/D, nsga2, nsga3, spea2 or smode-sf", family=_CROSSING)
_BREEDING = _when("a MOEA/D, nsga2, nsga3, spea2, gde3 or smode-sf", family=(*_CROSSING, "gde3"))
_MOPSO, _LSHADE = _when("mopso", family="mopso"), _when("lshade", family="lshade")
_MOEAD = _when("a MOEA/D", family="moead")
_MEMETIC = _when("the memetic algorithm", family="memetic")
_RAND1 = (
    "DE variation, and neither strategy=best1 nor lshade",
    lambda s: s.get("variation") != "sbx" and s.get("strategy") != "best1" and s["family"] not in ("mopso", "lshade"),
)
_BEST1 = _when("strategy=best1, random or adaptive", strategy=("best1", "random", "adaptive"))
_ADAPTIVE = _when("strategy=adaptive", strategy="adaptive")
_UTILITY = _when("allocation=utility", allocation="utility")
_SBX = _when("variation=sbx", variation="sbx")
_MUTATION = (
    "mopso, or mutation=polynomial or bounded",
    lambda s: s["family"] == "mopso" or s.get("mutation") in ("polynomial", "bounded"),
)
_WINDOWS = _when(
    "a commitment case, and another algorithm than memetic",
    has_bits=True,
    family=(*_CROSSING, "gde3", "mopso", "lshade"),
)
_LISTS = (
    "a commitment case with emission data, and another algorithm than memetic",
    lambda s: s["problem"].has_lists and s["family"] != "memetic",
)
_ENCODINGS = (
    "a commitment case that is not classic and has no network, and another algorithm than memetic",
    lambda s: s["problem"].encoding is not None and s["family"] != "memetic",
)
_DISPATCH = _when("a dispatch case", has_repairs=True)
_HISTOGRAM = _when("expectation=histogram", expectation="histogram")

# In order: a default or a condition reads only the settings above it. docs/algorithms.md explains each.
SETTINGS: dict[str, Setting] = {
    "population": Setting(100, (4, _MANY), *_ALWAYS, static=True),
    "encoding": Setting(
        lambda s: s["problem"].encoding, ("priced", "steered", "direct"), *_ENCODINGS, static=True, of_problem=True
    ),
    "variation": Setting("de", ("de", "sbx"), *_EITHER, static=True),
    "strategy": Setting(
        "rand1",
        ("rand1", "best1", "random", "adaptive", "current1"),
        *_when("a MOEA/D with variation=de", family="moead", variation="de"),
        static=True,
    ),
    "scale": Setting(0.5, (0.0, 2.0), *_RAND1),
    "crossover_rate": Setting(0.5, _CHANCE, *_RAND1),
    "best_scale": Setting(0.9, (0.0, 2.0), *_BEST1),
    "best_crossover_rate": Setting(0.1, _CHANCE, *_BEST1),
    "best_from": Setting("population", ("population", "pool"), *_BEST1, static=True),
    "credit": Setting("mean", ("mean", "sum"), *_ADAPTIVE, static=True),
    "learning_rate": Setting(0.5, _CHANCE, *_ADAPTIVE),
    "least_chance": Setting(0.1, (0.0, 0.5), *_ADAPTIVE),
    "sbx_eta": Setting(20.0, (0.0, 1e4), *_SBX),
    "sbx_rate": Setting(0.9, _CHANCE, *_SBX),
    "mutation": Setting("polynomial", ("polynomial", "bounded", "none"), *_BREEDING, static=True),
    "mutation_eta": Setting(20.0, (0.0, 1e4), *_MUTATION),
    "mutation_rate": Setting(
        lambda s: 1 / (s["problem"].priced_genes if s.get("encoding") == "priced" else s["genes"]), _CHANCE, *_MUTATION
    ),
    "window_crossover_rate": Setting(0.6, _CHANCE, *_WINDOWS),
    "window_mutation_rate": Setting(0.25, _CHANCE, *_WINDOWS),
    "initialisation": Setting("priority", ("priority", "random"), *_WINDOWS, static=True),
    "violation_scale": Setting("none", ("none", "running", "population"), *_BREEDING, static=True),
    "batch": Setting(
        _usual_batch,
        (1, _MANY),
        *_when("a MOEA/D or lshade", family=("moead", "lshade")),
        static=True,
    ),
    "weights": Setting("uniform", ("uniform", "cosine", "islands"), *_MOEAD, static=True),
    "neighbours": Setting(lambda s: min(10, s["population"]), (4, _MANY), *_MOEAD),
    "neighbour_chance": Setting(0.9, _CHANCE, *_MOEAD),
    "replacements": Setting(1, (1, _MANY), *_MOEAD),
    "replace_in": Setting("neighbourhood", ("neighbourhood", "pool"), *_MOEAD, static=True),
    "ideal_update": Setting("before", ("before", "after"), *_MOEAD, static=True),
    "objective_scale": Setting("range", ("range", "record", "none"), *_MOEAD, static=True),
    "allocation": Setting("even", ("even", "utility"), *_MOEAD, static=True),
    "end_share": Setting(0.1, _CHANCE, *_UTILITY),
    "utility_period": Setting(10, (1, 10_000), *_UTILITY),
    "bins": Setting(100, (1, 10_000), *_when("smode-sf", family="smode"), static=True),
    "swarm_inertia": Setting(0.1, _CHANCE, *_MOPSO),
    "most_attraction": Setting(2.5, (0.0, 10.0), *_MOPSO),
    "planned_evaluations": Setting(100_000, (1, 2_000_000_000), *_LSHADE),
    "history_size": Setting(6, (1, 1000), *_LSHADE, static=True),
    "archive_rate": Setting(2.6, (0.0, 10.0), *_LSHADE, static=True),
    "elite_share": Setting(0.11, _CHANCE, *_LSHADE),
    "archive": Setting(200, (2, 10_000), *_MEMETIC, static=True),
    "guesses": Setting(1, (1, 1000), *_MEMETIC, static=True),
    "cycle": Setting(32, (1, 10_000), *_MEMETIC),
    "effort": Setting(1000, (1, 10_000_000), *_MEMETIC, static=True),
    "heat": Setting(3.0, (0.0, 100.0), *_MEMETIC),
    "demand_scale": Setting(1.0, (1e-6, 1e6), *_when("a case", has_demand=True), of_problem=True),
    "repair": Setting("fast", ("fast", "pdad", "all", "single"), *_DISPATCH, static=True, of_problem=True),
    "repair_rounds": Setting(100, (1, 10_000), *_DISPATCH, static=True, of_problem=True),
    "priority_list": Setting(
        lambda s: "blended" if s.get("has_goal") else None, ("cost", "blended"), *_LISTS, static=True, of_problem=True
    ),
    "expectation": Setting(
        "exact", ("exact", "histogram"), *_when("a case with a solar plant", sun=True), static=True, of_problem=True
    ),
    "histogram_samples": Setting(8000, (1, 1_000_000), *_HISTOGRAM, static=True, of_problem=True),
    "histogram_bins": Setting(30, (1, 1000), *_HISTOGRAM, static=True, of_problem=True),
    "histogram_seed": Setting(0, (0, 2**31 - 1), *_HISTOGRAM, static=True, of_problem=True),
}


def context_of(problem: SearchDefaults) -> dict[str, Any]:
    """What the defaults and the conditions know of a problem."""
    traits = {"has_bits": problem.has_bits, "has_repairs": problem.has_repairs, "has_demand": problem.units > 0}
    return {"problem": problem, "genes": problem.genes} | traits


def resolve(context: Context, defaults: Mapping[str, Any], given: Mapping[str, object]) -> dict[str, Value]:
    """The settings that have an effect, each as given, or else the preset's default, or else the common one."""
    for name in given:
        if name not in SETTINGS:
            raise unknown("setting", name, SETTINGS)
    known, settings = dict(context), dict[str, Value]()
    for name, setting in SETTINGS.items():
        value = setting.parse(name, given[name]) if name in given else defaults.get(name, setting.default)
        if setting.applies(known) and (value := value(known) if callable(value) else value) is not None:
            known[name] = settings[name] = value
    for name in ("neighbours", "batch"):
        if known.get(name, 0) > known["population"]:
            raise InputError(f"{name} ({known[name]}) is more than the population ({known['population']})")
    return settings


def refuse_ignored(given: Iterable[str], *resolved: Mapping[str, Value]) -> None:
    """Raise for a given setting that has no effect in any of the resolved sets."""
    for name in given:
        if not any(name in settings for settings in resolved):
            raise InputError(f"the setting '{name}' would have no effect here: it needs {SETTINGS[name].needs}")


def sizes_of(settings: Mapping[str, Value]) -> dict[str, Value]:
    """What is compiled into an algorithm of ours. A large MOEA/D also has the size of a neighbourhood there."""
    sizes = {name: value for name, value in settings.items() if SETTINGS[name].static and not SETTINGS[name].of_problem}
    if "neighbours" in settings and int(settings["population"]) > _ALL_PAIRS:
        sizes["compared"] = settings["neighbours"]
    return sizes


def params_of(settings: Mapping[str, Value]) -> dict[str, np.ndarray]:
    """Those that an algorithm of ours takes as its params."""
    return {
        name: np.array(value, np.int32 if isinstance(value, int) else np.float64)
        for name, value in settings.items()
        if not (SETTINGS[name].static or SETTINGS[name].of_problem)
    }
