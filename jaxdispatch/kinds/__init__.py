"""The kinds of problem. Each is a folder with the modules that `interface.py` describes, and a name in KINDS."""

import importlib
from dataclasses import dataclass
from typing import Any

from jaxdispatch.errors import unknown
from jaxdispatch.kinds.interface import AuditModule, BoundModule, PictureModule, ProblemModule, RulesModule

KINDS = ("dispatch", "network", "commitment")  # tables that bear the marks of no other are of the first


@dataclass(frozen=True)
class Kind:
    """Its modules load on first use, so that reading a case starts neither JAX nor Matplotlib."""

    name: str

    def __post_init__(self) -> None:
        if self.name not in KINDS:
            raise unknown("kind", self.name, KINDS)

    def _module(self, part: str) -> Any:
        return importlib.import_module(f"{__name__}.{self.name}.{part}")

    @property
    def rules(self) -> RulesModule:
        return self._module("rules")

    @property
    def problem(self) -> ProblemModule:
        return self._module("problem")

    @property
    def bound(self) -> BoundModule:
        return self._module("bound")

    @property
    def audit(self) -> AuditModule:
        return self._module("audit")

    @property
    def picture(self) -> PictureModule:
        return self._module("picture")


def all_kinds() -> list[Kind]:
    return [Kind(name) for name in KINDS]
