"""Any algorithm, spent on a problem's goal alone."""

from dataclasses import dataclass
from typing import Generic

from jax import Array

from jaxdispatch.algorithms.base import Algorithm, Footprint, Params, State
from jaxdispatch.operators.population import Population
from jaxdispatch.problems.base import Problem
from jaxdispatch.problems.goal import GoalAlone


@dataclass(frozen=True)
class Focused(Generic[State]):
    algorithm: Algorithm[State]

    @property
    def recorded(self) -> tuple[str, ...]:
        return getattr(self.algorithm, "recorded", ())

    def evaluations(self, problem: Problem) -> tuple[int, int]:
        return self.algorithm.evaluations(GoalAlone(problem))

    def footprint(self, problem: Problem, params: Params) -> Footprint:
        return self.algorithm.footprint(GoalAlone(problem), params)

    def init(self, key: Array, problem: Problem, params: Params) -> State:
        return self.algorithm.init(key, GoalAlone(problem), params)

    def step(self, key: Array, problem: Problem, params: Params, state: State) -> State:
        return self.algorithm.step(key, GoalAlone(problem), params, state)

    def result(self, state: State) -> Population:
        return self.algorithm.result(state)
