"""The trade-off between cost and emission in power generation, batched in JAX.

Names load on first use, so that importing the package starts no JAX. The kernels are in `jaxdispatch.kernels`.
"""

import importlib
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxdispatch.api.bounding import bound
    from jaxdispatch.api.checking import check
    from jaxdispatch.api.comparing import compare
    from jaxdispatch.api.shared import Interrupted
    from jaxdispatch.api.solving import solve
    from jaxdispatch.api.sweeping import sweep
    from jaxdispatch.cases.building import make_case
    from jaxdispatch.cases.export import save_case
    from jaxdispatch.cases.loading import bundled_cases, load_case
    from jaxdispatch.cases.schema import Case
    from jaxdispatch.errors import InputError, InputWarning
    from jaxdispatch.reports.result import Result, Solution, load_result
    from jaxdispatch.reports.sweep import Sweep, load_sweep
    from jaxdispatch.runs.devices import configure

_IMPORTED_AT = time.time()
_HOMES = {
    "api.bounding": ["bound"],
    "api.checking": ["check"],
    "api.comparing": ["compare"],
    "api.shared": ["Interrupted"],
    "api.solving": ["solve"],
    "api.sweeping": ["sweep"],
    "cases.building": ["make_case"],
    "cases.export": ["save_case"],
    "cases.loading": ["bundled_cases", "load_case"],
    "cases.schema": ["Case"],
    "errors": ["InputError", "InputWarning"],
    "reports.result": ["Result", "Solution", "load_result"],
    "reports.sweep": ["Sweep", "load_sweep"],
    "runs.devices": ["configure"],
}
__all__ = [
    "Case",
    "InputError",
    "InputWarning",
    "Interrupted",
    "Result",
    "Solution",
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
    "solve",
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
