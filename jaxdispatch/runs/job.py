"""A request that has been checked: what to search, by which algorithms and settings, and the seeds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxdispatch.algorithms.methods import Method, Own
from jaxdispatch.errors import unknown
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.runs.specification import Spec, digest
from jaxdispatch.runs.variations import Change, Variation
from jaxdispatch.schema.scenario import Scenario, digest_of

DEVICES = "cpu", "gpu"


def check_device(device: object) -> None:
    if device is not None and device not in DEVICES:
        raise unknown("device", device, DEVICES)


@dataclass(frozen=True)
class Variant:
    """One point of a sweep's grid; a plain solve has one."""

    label: dict[str, Any]  # the swept values
    method: Method
    settings: Settings  # all that have an effect
    evaluations: int
    changes: tuple[Change, ...] = ()
    scenario: Scenario | None = None
    error: str | None = None  # why its case is impossible; it is then not run

    @property
    def variation(self) -> Variation:
        """Variants with the same one differ in no figure but their demand."""
        return Variation(self.changes, self.scenario if self.scenario and self.scenario.figures else None)

    @property
    def program(self) -> tuple:
        """Variants with the same program share one compiled batch, if their problems have the same shapes."""
        return self.method, self.evaluations, self.method.program(self.settings)


@dataclass(frozen=True, eq=False)
class Job:
    spec: Spec
    variants: tuple[Variant, ...]
    runs: int
    seed: int
    precision: str
    device: str | None
    keeps_schedules: bool
    keeps_prices: bool = False
    repeat: str = ""  # the command that makes the same result
    gap: float | None = None  # at which the exact solver stops
    seconds: float | None = None

    @property
    def is_sweep(self) -> bool:
        return bool(self.variants[0].label)

    @property
    def wants_front(self) -> bool:
        """Not so with one objective, a cap or a carbon price, each of which asks for one schedule."""
        return len(self.spec.objective_names) > 1 and not getattr(self.spec, "goal", None)

    @cached_property
    def methods(self) -> list[Method]:
        return list(dict.fromkeys(variant.method for variant in self.variants))

    @property
    def algorithm(self) -> str:
        return ", ".join(method.name for method in self.methods)

    @property
    def has_user_code(self) -> bool:
        return bool(self.spec.user_code) or any(isinstance(method, Own) for method in self.methods)

    @cached_property
    def identity(self) -> dict[str, object]:
        """All that decides the result, as JSON: a folder is continued only by the same."""
        scenarios = list(dict.fromkeys(variant.scenario for variant in self.variants if variant.scenario))
        optional = {
            "algorithm code": [method.code.digest for method in self.methods if isinstance(method, Own)],
            "scenarios": scenarios and digest_of(scenarios),
            "keep_schedules": self.is_sweep and self.keeps_schedules,
            "keep_prices": self.keeps_prices,
            "gap": self.gap is not None and repr(self.gap),
            "seconds": self.seconds,
        }
        return {
            "command": "sweep" if self.is_sweep else "solve",
            **self.spec.identity,
            "algorithm": self.algorithm,
            "grid": digest([variant.label for variant in self.variants]),
            "settings": digest([variant.settings for variant in self.variants]),
            "evaluations": max(variant.evaluations for variant in self.variants),
            "runs": self.runs,
            "seed": self.seed,
            "precision": self.precision,
        } | {name: value for name, value in optional.items() if value}
