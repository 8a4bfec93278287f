"""The trade-off between cost and emission in power generation, batched in JAX.

Names load on first use, so that importing the package starts no JAX. The kernels are in `jaxdispatch.kernels`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxdispatch.api.shared import Interrupted
    from jaxdispatch.api.solving import solve
    from jaxdispatch.cases.loading import bundled_cases, load_case
    from jaxdispatch.cases.schema import Case
    from jaxdispatch.errors import InputError
    from jaxdispatch.reports.result import Result, Solution, load_result
    from jaxdispatch.runs.devices import configure

_HOMES = {
    "api.shared": ["Interrupted"],
    "api.solving": ["solve"],
    "cases.loading": ["bundled_cases", "load_case"],
    "cases.schema": ["Case"],
    "errors": ["InputError"],
    "reports.result": ["Result", "Solution", "load_result"],
    "runs.devices": ["configure"],
}
__all__ = [
    "Case",
    "InputError",
    "Interrupted",
    "Result",
    "Solution",
    "bundled_cases",
    "configure",
    "load_case",
    "load_result",
    "solve",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
