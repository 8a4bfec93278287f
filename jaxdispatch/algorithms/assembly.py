"""From a name and settings to an algorithm and its params."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdispatch.algorithms.base import Algorithm
from jaxdispatch.algorithms.generational import Nsga2, Smode
from jaxdispatch.algorithms.memetic import Memetic
from jaxdispatch.algorithms.moead import Islands, Moead
from jaxdispatch.algorithms.presets import preset
from jaxdispatch.algorithms.settings import SETTINGS, Value, refuse_ignored, resolve
from jaxdispatch.arrays import cast
from jaxdispatch.errors import InputError
from jaxdispatch.problems.base import Problem

_FAMILIES: dict[str, Any] = {"moead": Moead, "nsga2": Nsga2, "smode": Smode, "memetic": Memetic}


def assemble(family: str, settings: Mapping[str, Value]) -> tuple[Algorithm, dict[str, np.ndarray]]:
    own = {name: value for name, value in settings.items() if not SETTINGS[name].of_problem}
    algorithm = _FAMILIES[family](**{name: value for name, value in own.items() if SETTINGS[name].static})
    params = {
        name: np.array(value, np.int32 if isinstance(value, int) else np.float64)
        for name, value in own.items()
        if not SETTINGS[name].static
    }
    return Islands(algorithm) if own.get("weights") == "islands" else algorithm, params


def make_algorithm(name: str, problem: Problem, **settings: Value) -> tuple[Algorithm, dict[str, Any]]:
    """A named algorithm for a problem, and its params: a dict of scalars that `vmap` can batch.

    Use them as `state = algorithm.init(key, problem, params)` and `algorithm.step(key, problem, params, state)`.
    """
    kind, low = getattr(problem, "kind", "own"), problem.bounds[0]
    fleet = getattr(problem, "fleet", None)
    chosen = preset(name, kind, len(fleet.curves.a) if fleet else 0)
    if chosen.family == "memetic" and not (hasattr(problem, "move") and problem.n_objectives <= 2):
        raise InputError("memetic needs a problem with local moves and at most two objectives: use nsga2 or a moead")
    context = {"family": chosen.family, "kind": kind, "genes": low.size, "objectives": problem.n_objectives}
    context["as_released"] = True  # a user's own loop has no starts from the host, and sets its own budget
    resolved = resolve(context, chosen.defaults, settings)
    for key in settings:
        if SETTINGS[key].of_problem:
            raise InputError(f"'{key}' is a setting of the problem: give it to make_problem")
    refuse_ignored(settings, resolved)
    algorithm, params = assemble(chosen.family, resolved)
    return algorithm, cast(params, low.dtype)
