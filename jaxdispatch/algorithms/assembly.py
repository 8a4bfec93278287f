"""From a name and settings to an algorithm and its params."""

from collections.abc import Mapping

from jaxdispatch.algorithms.base import Algorithm, Params
from jaxdispatch.algorithms.gde3 import Gde3
from jaxdispatch.algorithms.generational import Nsga2, Smode
from jaxdispatch.algorithms.lshade import Lshade
from jaxdispatch.algorithms.memetic import Memetic
from jaxdispatch.algorithms.moead import Islands, Moead
from jaxdispatch.algorithms.mopso import Mopso
from jaxdispatch.algorithms.nsga3 import Nsga3
from jaxdispatch.algorithms.presets import preset
from jaxdispatch.algorithms.settings import SETTINGS, Value, context_of, params_of, refuse_ignored, resolve, sizes_of
from jaxdispatch.algorithms.spea2 import Spea2
from jaxdispatch.arrays import cast
from jaxdispatch.errors import InputError
from jaxdispatch.problems.base import Problem
from jaxdispatch.problems.defaults import SearchDefaults

_FAMILIES: dict[str, type] = {"moead": Moead, "nsga2": Nsga2, "smode": Smode, "memetic": Memetic}
_FAMILIES |= {"nsga3": Nsga3, "spea2": Spea2, "mopso": Mopso, "gde3": Gde3, "lshade": Lshade}


def assemble(family: str, settings: Mapping[str, Value]) -> Algorithm:
    sizes = sizes_of(settings)
    algorithm = _FAMILIES[family](**sizes)
    return Islands(algorithm) if sizes.get("weights") == "islands" else algorithm


def make_algorithm(name: str, problem: Problem, **settings: Value) -> tuple[Algorithm, Params]:
    """A named algorithm for a problem, and its params: a dict of scalars that `vmap` can batch.

    Use them as `state = algorithm.init(key, problem, params)` and `algorithm.step(key, problem, params, state)`.
    """
    low = problem.bounds[0]
    defaults = getattr(problem, "search_defaults", None) or SearchDefaults(low.size, problem.n_objectives)
    chosen = preset(name, defaults)
    resolved = resolve(context_of(defaults) | {"family": chosen.family}, chosen.defaults, settings)
    for key in settings:
        if SETTINGS[key].of_problem:
            raise InputError(f"'{key}' is a setting of the problem: give it to make_problem")
    refuse_ignored(settings, resolved)
    return assemble(chosen.family, resolved), cast(params_of(resolved), low.dtype)
