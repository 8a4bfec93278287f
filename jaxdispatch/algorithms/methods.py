"""An algorithm as a user asks for it: one of ours by name, or their own. Choosing one of ours starts no JAX."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdispatch.algorithms.presets import PRESETS, affordable, preset
from jaxdispatch.algorithms.settings import SETTINGS, Context, params_of, resolve, sizes_of
from jaxdispatch.errors import InputError, unknown
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.user_code import Code, is_reference

if TYPE_CHECKING:
    from jaxdispatch.algorithms.base import Algorithm

_OWN_BUDGET = 100_000


@dataclass(frozen=True)
class Named:
    name: str

    @property
    def argument(self) -> str:
        """As on the command line."""
        return self.name

    def is_default_solver(self, context: Context) -> bool:
        return preset(self.name, context["problem"]).family == "memetic"

    def resolved(self, context: Context, given: Mapping[str, object]) -> tuple[Settings, int]:
        """The settings that have an effect, and the default budget."""
        chosen = preset(self.name, context["problem"])
        context = {**context, "family": chosen.family}
        settings = resolve(context, chosen.defaults, given)
        usual = chosen.evaluations(context | settings)
        budget = affordable(usual, context["problem"], settings)
        if budget < usual and not context.get("budget"):  # some settings are fitted to the budget
            settings = resolve(context | {"budget": budget}, chosen.defaults, given)
        return settings, budget

    def built(self, context: Context, settings: Settings) -> "Algorithm":
        from jaxdispatch.algorithms.assembly import assemble

        family = preset(self.name, context["problem"]).family
        algorithm = assemble(family, settings)
        return algorithm if family == "memetic" else _focused(algorithm, context)  # it aims its own workers

    def params(self, settings: Settings) -> dict[str, np.ndarray]:
        return params_of(settings)

    def program(self, settings: Settings) -> tuple:
        """Settings with the same program share one compiled batch."""
        static = {name: value for name, value in settings.items() if SETTINGS[name].static}
        return tuple((static | sizes_of(settings)).items())


@dataclass(frozen=True)
class Own:
    name: str
    code: Code
    argument: str
    problem_settings: frozenset[str]  # all others are its params

    def is_default_solver(self, context: Context) -> bool:
        return False

    def resolved(self, context: Context, given: Mapping[str, object]) -> tuple[Settings, int]:
        for_problem = {name: value for name, value in given.items() if name in self.problem_settings}
        settings = resolve({**context, "family": ""}, {}, for_problem)
        params = {name: plain_param(name, value) for name, value in given.items() if name not in for_problem}
        of_problem = {name: value for name, value in settings.items() if name in self.problem_settings}
        return of_problem | params, affordable(_OWN_BUDGET, context["problem"], {})

    def built(self, context: Context, settings: Settings) -> "Algorithm":
        from jaxdispatch.algorithms.foreign import Foreign

        return _focused(Foreign(self.code), context)

    def params(self, settings: Settings) -> dict[str, np.ndarray]:
        return {name: _as_param(value) for name, value in settings.items() if name not in self.problem_settings}

    def program(self, settings: Settings) -> tuple:
        of_problem = {name: value for name, value in settings.items() if name in self.problem_settings}
        shapes = tuple((name, value.shape, value.dtype) for name, value in self.params(settings).items())
        return Named("").program(of_problem), shapes


Method = Named | Own


def _focused(algorithm: "Algorithm", context: Context) -> "Algorithm":
    from jaxdispatch.algorithms.focused import Focused

    return Focused(algorithm) if context.get("has_goal") else algorithm


def method_of(algorithm: object, for_case: bool) -> Method:
    """From a name, from FILE.py:NAME, or from an object."""
    if isinstance(algorithm, str) and not is_reference(algorithm):
        if algorithm not in PRESETS:
            raise InputError(f"{unknown('algorithm', algorithm, PRESETS)} Your own is given as FILE.py:NAME.")
        return Named(algorithm)
    if isinstance(algorithm, int | float | list | tuple | dict | None):
        raise unknown("algorithm", algorithm, PRESETS)
    from jaxdispatch.algorithms.foreign import check_interface

    code = Code.from_file(algorithm) if isinstance(algorithm, str) else Code.of(algorithm)
    check_interface(code)
    of_problem = frozenset(name for name, setting in SETTINGS.items() if setting.of_problem and for_case)
    return Own(code.name, code, algorithm if isinstance(algorithm, str) else f"FILE.py:{code.name}", of_problem)


def _as_param(value: object) -> np.ndarray:
    array = np.asarray(value)
    return array.astype(np.int32) if array.dtype.kind in "iu" and np.abs(array).max(initial=0) < 2**31 else array


def plain_param(name: object, value: object) -> Any:
    """A setting of a user's own algorithm as JSON holds it. Text from the command line is read as a number."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = json.loads(re.sub(r"(?<!\d)\.", "0.", value.lower()))
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if not isinstance(name, str) or array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(
            f"the setting {name!r} must be a finite number or an array, not {value!r}: params are traced. "
            "A choice belongs in the algorithm object"
        )
    return array.tolist()
