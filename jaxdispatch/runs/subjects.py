"""What a job searches: a case with a user's extra terms, or a user's own function."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from operator import attrgetter
from typing import Any

import numpy as np

from jaxdispatch.algorithms.settings import SETTINGS, context_of
from jaxdispatch.errors import InputError, unknown
from jaxdispatch.formats.loading import load_case
from jaxdispatch.kinds import Kind
from jaxdispatch.problems.habits import LATEST_RELEASE, Habits, Request
from jaxdispatch.problems.starts import HostStarts
from jaxdispatch.runs.variations import Change, changed
from jaxdispatch.schema.case import MAX_MAGNITUDE, Case
from jaxdispatch.schema.scenarios import Scenario
from jaxdispatch.user_code import Code, is_reference

_TAKEN = ("run", "cost", "emission", "violation", "algorithm", "scenario", "hypervolume", "error")
Terms = tuple[tuple[str, Code], ...]


def digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class CaseSubject:
    case: Case
    objectives: Terms = ()
    constraints: Terms = ()
    arguments: tuple[str, ...] = ()  # that name all this on the command line
    release: int = LATEST_RELEASE  # whose defaults it takes
    goal: Mapping[str, float] = field(default_factory=dict)  # the arguments of `pick`, if one schedule is wanted

    @property
    def name(self) -> str:
        return self.case.name

    @property
    def as_released(self) -> bool:
        return self.release == 1

    @property
    def objective_names(self) -> list[str]:
        return ["cost", *["emission"] * self.case.has_emission, *(name for name, _ in self.objectives)]

    @cached_property
    def identity(self) -> dict[str, Any]:
        terms = {"objectives": self.objectives, "constraints": self.constraints}
        code = {
            f"extra {part}": [[name, code.digest] for name, code in named] for part, named in terms.items() if named
        }
        revision = {} if self.as_released else Kind(self.case.kind).rules.revision(self.case, self.release)
        return {"case": digest(self.case.to_dict()), **code, **self.goal, **revision}

    @property
    def user_code(self) -> list[Code]:
        return [code for _, code in (*self.objectives, *self.constraints)]

    @cached_property
    def context(self) -> dict[str, Any]:
        request = Request(len(self.objective_names), bool(self.user_code), self.release)
        traits = {"sun": any(unit.solar for unit in self.case.units), "has_goal": bool(self.goal)}
        return context_of(Kind(self.case.kind).rules.habits_of(self.case, request)) | traits

    def problem(self, settings: Mapping[str, Any], changes: tuple[Change, ...]) -> Any:
        from jaxdispatch.problems.extras import Extras
        from jaxdispatch.problems.goal import Goal

        problem = Kind(self.case.kind).problem.problem_of(changed(self.case, changes), settings, self.as_released)
        if self.goal:
            cap = np.array(self.goal["emission_cap"]) if "emission_cap" in self.goal else None
            problem = replace(problem, goal=Goal(np.array(self.goal.get("carbon_price", 0.0)), cap))
        return replace(problem, extras=Extras(self.objectives, self.constraints)) if self.user_code else problem

    def starts(self, problem: Any, changes: tuple[Change, ...], count: int) -> HostStarts | None:
        return problem.host_starts(changed(self.case, changes), count)

    @cached_property
    def demand_under(self) -> Callable[[np.ndarray], np.ndarray]:
        return Kind(self.case.kind).rules.demand_by_scenario(self.case)

    def demand_figures(self, settings: Mapping[str, Any], scenario: Scenario | None) -> dict[str, np.ndarray]:
        """The leaves of the problem that a run's demand sets."""
        figures = {"demand_scale": np.array(settings["demand_scale"])}
        return figures | ({"demand_mw": self.demand_under(scenario.mw)} if scenario else {})


@dataclass(frozen=True, eq=False)
class FunctionSubject:
    function: Code
    constraints: Code | None
    low: np.ndarray
    high: np.ndarray
    count: int  # of objectives
    case = None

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
    def identity(self) -> dict[str, Any]:
        code = [part and part.digest for part in (self.function, self.constraints)]
        return {"case": digest([self.low.tolist(), self.high.tolist()]), "problem code": code}

    @cached_property
    def context(self) -> dict[str, Any]:
        return context_of(Habits(len(self.low), self.count))

    def problem(self, settings: Mapping[str, Any], changes: tuple[Change, ...]) -> Any:
        from jaxdispatch.problems.function import SearchedFunction

        low, high = (np.asarray(end) for end in (self.low, self.high))
        return SearchedFunction(self.function, low, high, self.constraints)  # type: ignore[arg-type]

    def demand_figures(self, settings: Mapping[str, Any], scenario: object) -> dict[str, np.ndarray]:
        return {}


Subject = CaseSubject | FunctionSubject


def subject_of(given: Any, extra_objectives: Any = None, extra_constraints: Any = None) -> Subject:
    """From whatever `load_case` takes, or from a `FunctionProblem`."""
    if all(hasattr(given, name) for name in ("function", "low", "high")):
        if extra_objectives or extra_constraints:
            raise InputError("extra objectives and constraints are for a case: a FunctionProblem has its own")
        return _function_subject(given)
    case = load_case(given)
    arguments = [os.fspath(given) if isinstance(given, str | os.PathLike) else "CASE.json"]
    objectives = _terms("objective", extra_objectives, case, arguments)
    constraints = _terms("constraint", extra_constraints, case, arguments)
    return CaseSubject(case, objectives, constraints, tuple(arguments))


def with_goal(subject: Subject, emission_cap: object, carbon_price: object) -> Subject:
    given = {"emission_cap": emission_cap, "carbon_price": carbon_price}
    goal, words = {}, []
    for name, value in given.items():
        if value is None:
            continue
        if not isinstance(subject, CaseSubject) or not subject.case.has_emission:
            raise InputError(f"{name} needs a case with emission data, and {subject.name!r} has none")
        if subject.objectives:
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
    if not goal or not isinstance(subject, CaseSubject):
        return subject
    return replace(subject, goal=goal, arguments=(*subject.arguments, *words))


def _function_subject(problem: Any) -> FunctionSubject:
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
    return FunctionSubject(function, constraints, low.copy(), high.copy(), count)


def _terms(what: str, given: Any, case: Case, arguments: list[str]) -> Terms:
    """A function may be FILE.py:NAME, or for an objective one that the kind offers. Each is added to `arguments`."""
    offered = Kind(case.kind).rules.OBJECTIVES if what == "objective" else {}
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
