"""What a job searches: a case with a user's extra terms, or a user's own function."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdispatch.algorithms.settings import SETTINGS, Context, context_of
from jaxdispatch.errors import InputError, unknown
from jaxdispatch.formats.loading import load_case
from jaxdispatch.problems.defaults import SearchDefaults, Settings
from jaxdispatch.runs.variations import Variation, varied
from jaxdispatch.schema.case import MAX_MAGNITUDE, Case
from jaxdispatch.schema.curves import is_programme
from jaxdispatch.schema.demand import demand_by_scenario
from jaxdispatch.schema.reach import Peak, within_reach
from jaxdispatch.schema.scenario import Scenario, UnitFigure
from jaxdispatch.solvers.defaults import defaults_of
from jaxdispatch.user_code import Code, is_reference

if TYPE_CHECKING:
    from jaxdispatch.problems.base import Searched

_TAKEN = ("run", "cost", "emission", "violation", "algorithm", "scenario", "hypervolume", "error")
# Further objectives that a user can name on a network, and the array of a schedule that each is.
_NETWORK_OBJECTIVES = dict.fromkeys(("losses", "loss", "loss_mw"), "loss_mw") | dict.fromkeys(
    ("voltage_deviation", "voltage_deviation_pu"), "voltage_deviation_pu"
)
ExtraTerms = Mapping[str, Callable | str] | Sequence[str] | str | None  # as a user gives them
Terms = tuple[tuple[str, Code], ...]


def digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class CaseSpec:
    case: Case
    objectives: Terms = ()
    constraints: Terms = ()
    arguments: tuple[str, ...] = ()  # that name all this on the command line
    goal: Mapping[str, float] = field(default_factory=dict)  # the arguments of `pick`, if one schedule is wanted
    # So that all scenarios have problems of one shape:
    listed: tuple[UnitFigure, ...] = ()  # what some of them give by period
    limits_vary: bool = False
    peak: Peak | None = None  # of all the demands that are searched, if not the case's own

    @property
    def name(self) -> str:
        return self.case.name

    @property
    def objective_names(self) -> list[str]:
        return ["cost", *["emission"] * self.case.has_emission, *(name for name, _ in self.objectives)]

    @cached_property
    def identity(self) -> dict[str, object]:
        terms = {"objectives": self.objectives, "constraints": self.constraints}
        code = {
            f"extra {part}": [[name, code.digest] for name, code in named] for part, named in terms.items() if named
        }
        return {"case": digest(self.case.to_dict()), **code, **self.goal}

    @property
    def user_code(self) -> list[Code]:
        return [code for _, code in (*self.objectives, *self.constraints)]

    @cached_property
    def context(self) -> Context:
        defaults = defaults_of(self.searched_case(Variation()), len(self.objective_names), bool(self.user_code))
        traits = {"sun": any(unit.solar for unit in self.case.units), "has_goal": bool(self.goal)}
        return context_of(defaults) | traits

    @cached_property
    def is_programme(self) -> bool:
        """Whether the exact solver can take it."""
        return not self.user_code and is_programme(self.case)

    def searched_case(self, variation: Variation) -> Case:
        return within_reach(varied(self.case, variation, self.listed), self.peak, bool(self.user_code))

    def problem(self, settings: Settings, variation: Variation) -> "Searched":
        from jaxdispatch.problems.extras import Extras
        from jaxdispatch.problems.goal import Goal
        from jaxdispatch.solvers.choice import problem_of

        of_the_job = {"limits_vary": self.limits_vary, "peak": self.peak}
        problem = problem_of(self.searched_case(variation), {**settings, **of_the_job})
        if self.goal:
            cap = np.array(self.goal["emission_cap"]) if "emission_cap" in self.goal else None
            problem = replace(problem, goal=Goal(np.array(self.goal.get("carbon_price", 0.0)), cap))
        return replace(problem, extras=Extras(self.objectives, self.constraints)) if self.user_code else problem

    @cached_property
    def demand_under(self) -> Callable[[Scenario], np.ndarray]:
        return demand_by_scenario(self.case)

    def demand_figures(self, settings: Settings, scenario: Scenario | None) -> dict[str, np.ndarray]:
        """The leaves of the problem that a run's demand sets."""
        figures = {"demand_scale": np.array(settings["demand_scale"])}
        return figures | ({"demand_mw": self.demand_under(scenario)} if scenario else {})


@dataclass(frozen=True, eq=False)
class FunctionSpec:
    function: Code
    constraints: Code | None
    low: np.ndarray
    high: np.ndarray
    count: int  # of objectives
    case = None
    is_programme = False

    @property
    def user_code(self) -> list[Code]:
        return [code for code in (self.function, self.constraints) if code]

    @property
    def name(self) -> str:
        return self.function.name.strip("<>")

    @property
    def objective_names(self) -> list[str]:
        return [f"f{number}" for number in range(1, self.count + 1)]

    @cached_property
    def identity(self) -> dict[str, object]:
        code = [part and part.digest for part in (self.function, self.constraints)]
        return {"case": digest([self.low.tolist(), self.high.tolist()]), "problem code": code}

    @cached_property
    def context(self) -> Context:
        return context_of(SearchDefaults(len(self.low), self.count))

    def problem(self, settings: Settings, variation: Variation) -> "Searched":
        from jaxdispatch.problems.function import SearchedFunction

        low, high = (np.asarray(end) for end in (self.low, self.high))
        return SearchedFunction(self.function, low, high, self.constraints)  # type: ignore[arg-type]

    def demand_figures(self, settings: Settings, scenario: object) -> dict[str, np.ndarray]:
        return {}


Spec = CaseSpec | FunctionSpec


def spec_of(given: Any, extra_objectives: ExtraTerms = None, extra_constraints: ExtraTerms = None) -> Spec:
    """From whatever `load_case` takes, or from a `FunctionProblem`."""
    if all(hasattr(given, name) for name in ("function", "low", "high")):
        if extra_objectives or extra_constraints:
            raise InputError("extra objectives and constraints are for a case: a FunctionProblem has its own")
        return _function_spec(given)
    case = load_case(given)
    arguments = [os.fspath(given) if isinstance(given, str | os.PathLike) else "CASE.json"]
    objectives = _terms("objective", extra_objectives, case, arguments)
    constraints = _terms("constraint", extra_constraints, case, arguments)
    return CaseSpec(case, objectives, constraints, tuple(arguments))


def with_goal(spec: Spec, emission_cap: object, carbon_price: object) -> Spec:
    given = {"emission_cap": emission_cap, "carbon_price": carbon_price}
    goal, words = {}, []
    for name, value in given.items():
        if value is None:
            continue
        if not isinstance(spec, CaseSpec) or not spec.case.has_emission:
            raise InputError(f"{name} needs a case with emission data, and {spec.name!r} has none")
        if spec.objectives:
            raise InputError(f"{name} spends the search on one schedule, which would ignore the extra objectives")
        least = 0 if name == "carbon_price" else -np.inf
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not least <= float(value) < MAX_MAGNITUDE
            or value == -np.inf
        ):
            raise InputError(f"{name} must be a finite number{', 0 or more' * (least == 0)}, not {value!r}")
        goal[name] = float(value)
        words.append(f"--{name.replace('_', '-')}={goal[name]!r}")
    if not goal or not isinstance(spec, CaseSpec):
        return spec
    return replace(spec, goal=goal, arguments=(*spec.arguments, *words))


def _function_spec(problem: Any) -> FunctionSpec:
    import jax

    try:
        low, high = np.broadcast_arrays(np.array(problem.low, float), np.array(problem.high, float))
    except (TypeError, ValueError):
        low = high = np.zeros(0)
    if low.ndim != 1 or not low.size or not np.isfinite([low, high]).all():
        raise InputError("a FunctionProblem's low and high must be finite vectors of one length")
    for gene in np.flatnonzero(low > high):
        raise InputError(f"low[{gene}] ({low[gene]:g}) is above high[{gene}] ({high[gene]:g})")
    function, constraints = Code.of(problem.function), problem.constraints and Code.of(problem.constraints)
    with jax.enable_x64(True):
        count = jax.eval_shape(lambda x: jax.numpy.asarray(function(x)), low).size
    if not count:
        raise InputError(f"{function.name} returns no objective")
    return FunctionSpec(function, constraints, low.copy(), high.copy(), count)


def _terms(what: str, given: ExtraTerms, case: Case, arguments: list[str]) -> Terms:
    """A function may be FILE.py:NAME, or for an objective one that a network offers. Each is added to `arguments`."""
    offered = _NETWORK_OBJECTIVES if case.network and what == "objective" else {}
    if isinstance(given, str | list | tuple):
        texts = [given] if isinstance(given, str) else given
        pairs = [(text.rpartition(":")[2] if isinstance(text, str) else text, text) for text in texts]
    elif isinstance(given, Mapping | None):
        pairs = list((given or {}).items())
    else:
        raise InputError(f'extra_{what}s maps names to functions, as in {{"wear": f}}')
    terms: list[tuple[str, Code]] = []
    for name, function in pairs:
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w .-]{0,59}", name):
            raise InputError(f"an extra {what} needs a name of letters, digits, '_' and '-', not {name!r}")
        if name.lower() in (*_TAKEN, *SETTINGS, *(other.lower() for other, _ in terms)):
            raise InputError(f"the name {name!r} is taken: give the extra {what} another")
        label = f"the extra {what} {name!r}"
        if is_reference(function):
            code = replace(Code.from_file(function), name=label)
        elif isinstance(function, str) and function in offered:
            code = Code(label, offered[function], attrgetter(offered[function]))
        elif isinstance(function, str) and offered:
            raise unknown(f"extra {what}", function, offered)
        else:
            code = Code.of(function, label)
        if not callable(code.thing):
            raise InputError(f"{label} must be a function of a schedule, or FILE.py:NAME, not {function!r}")
        terms.append((name, code))
        arguments += [f"--{what}", function if isinstance(function, str) else f"FILE.py:{name}"]
    return tuple(terms)
