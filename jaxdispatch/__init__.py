"""The trade-off between cost and emission in power generation, batched in JAX.

Names load on first use, so that importing the package starts no JAX. The kernels are in `jaxdispatch.kernels`.
"""

import importlib
from typing import TYPE_CHECKING, Any

import jaxdispatch.import_time  # noqa: F401
from jaxdispatch.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxdispatch.api.answers import Result, Sweep, load_result, load_sweep
    from jaxdispatch.api.bounding import bound
    from jaxdispatch.api.checking import check
    from jaxdispatch.api.comparing import compare
    from jaxdispatch.api.pipeline import Interrupted
    from jaxdispatch.api.scoring import Scorer, scorer
    from jaxdispatch.api.solving import solve
    from jaxdispatch.api.studying import Study, study
    from jaxdispatch.api.sweeping import sweep
    from jaxdispatch.errors import InputError, InputWarning
    from jaxdispatch.formats.building import make_case
    from jaxdispatch.formats.export import save_case
    from jaxdispatch.formats.loading import bundled_cases, load_case
    from jaxdispatch.results.solution import Solution
    from jaxdispatch.runs.devices import configure
    from jaxdispatch.schema.case import Case

_HOMES = {
    "api.answers": ["Result", "Sweep", "load_result", "load_sweep"],
    "api.bounding": ["bound"],
    "api.checking": ["check"],
    "api.comparing": ["compare"],
    "api.pipeline": ["Interrupted"],
    "api.scoring": ["Scorer", "scorer"],
    "api.solving": ["solve"],
    "api.studying": ["Study", "study"],
    "api.sweeping": ["sweep"],
    "formats.building": ["make_case"],
    "formats.export": ["save_case"],
    "formats.loading": ["bundled_cases", "load_case"],
    "schema.case": ["Case"],
    "errors": ["InputError", "InputWarning"],
    "results.solution": ["Solution"],
    "runs.devices": ["configure"],
}
__all__ = [
    "Case",
    "InputError",
    "InputWarning",
    "Interrupted",
    "Result",
    "Scorer",
    "Solution",
    "Study",
    "Sweep",
    "bound",
    "bundled_cases",
    "check",
    "compare",
    "configure",
    "load_case",
    "load_result",
    "load_sweep",
    "make_case",
    "save_case",
    "scorer",
    "solve",
    "study",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "kernels":
        return importlib.import_module(f"{__name__}.kernels")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
