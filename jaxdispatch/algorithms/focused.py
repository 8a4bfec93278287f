"""Any algorithm, spent on a problem's goal alone."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxdispatch.algorithms.base import Algorithm, Footprint, Params
from jaxdispatch.operators.population import Population
from jaxdispatch.problems.goal import GoalAlone


@dataclass(frozen=True)
class Focused:
    algorithm: Algorithm

    @property
    def recorded(self) -> tuple[str, ...]:
        return getattr(self.algorithm, "recorded", ())

    def evaluations(self, problem: Any) -> tuple[int, int]:
        return self.algorithm.evaluations(GoalAlone(problem))

    def footprint(self, problem: Any, params: Params) -> Footprint:
        return self.algorithm.footprint(GoalAlone(problem), params)

    def init(self, key: Array, problem: Any, params: Params) -> Any:
        return self.algorithm.init(key, GoalAlone(problem), params)

    def step(self, key: Array, problem: Any, params: Params, state: Any) -> Any:
        return self.algorithm.step(key, GoalAlone(problem), params, state)

    def result(self, state: Any) -> Population:
        return self.algorithm.result(state)
