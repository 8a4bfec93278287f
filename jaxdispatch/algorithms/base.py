"""The interface of an algorithm: two pure functions, with sizes in the object and numbers in `params`."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

from jax import Array

from jaxdispatch.operators.population import Population
from jaxdispatch.problems.base import Problem

Params = Mapping[str, Any]
State = TypeVar("State")  # a pytree of arrays
Work = TypeVar("Work")


class Footprint(NamedTuple):
    """Of one run, for the planner."""

    members: int
    children: int  # in a step


class Algorithm(Protocol[State]):
    """Hashable, so that it can be a static argument of `jit`."""

    def __hash__(self) -> int: ...

    def init(self, key: Array, problem: Problem, params: Params) -> State: ...

    def step(self, key: Array, problem: Problem, params: Params, state: State) -> State: ...

    def result(self, state: State) -> Population:
        """The members that the search would return now. Some may be dominated, repeated or infeasible."""

    def evaluations(self, problem: Problem) -> tuple[int, int]:
        """The evaluations that `init` spends, and those of each `step`."""

    def footprint(self, problem: Problem, params: Params) -> Footprint:
        """A user's algorithm needs none: `Foreign` finds it out."""


@runtime_checkable
class Divisible(Protocol[State, Work]):
    """An algorithm whose step is mostly separate work for each member, so that several cores can share one run.

    Its `step` is `collect` of the `work` of all members.
    """

    @property
    def population(self) -> int: ...

    def work(self, key: Array, problem: Problem, params: Params, state: State, members: Array) -> Work:
        """A pytree with a row for each of `members`, which does not depend on who the others are."""

    def collect(self, key: Array, problem: Problem, params: Params, state: State, work: Work) -> State: ...
