"""A user's own objectives and constraints, as functions of one schedule."""

from collections import namedtuple
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import starmap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdispatch.errors import InputError

Schedules = Mapping[str, Array]  # each has the batch first


class Values(NamedTuple):
    objectives: Array  # [batch, objectives]
    constraints: dict[str, Array]  # each [batch, values]

    @property
    def limits(self) -> Array:
        """All the constraints' values, [batch, values]."""
        return jnp.concatenate([self.objectives[:, :0], *self.constraints.values()], 1)

    @property
    def violations(self) -> Array:
        """[batch, constraints]"""
        excess = [jnp.maximum(values, 0).sum(1, keepdims=True) for values in self.constraints.values()]
        return jnp.concatenate([self.objectives[:, :0], *excess], 1)


@dataclass(frozen=True)
class Extras:
    objectives: tuple[tuple[str, Callable], ...]
    constraints: tuple[tuple[str, Callable], ...]

    def differentiable(self, schedules: Schedules) -> "Extras":
        """With a slope of zero for each function that JAX cannot differentiate, such as a callback."""

        def made_so(name: str, function: Callable) -> tuple[str, Callable]:
            def total(schedules: Schedules) -> Array:
                return Extras((), ((name, function),)).values(schedules).limits.sum()

            try:
                jax.eval_shape(jax.grad(total, allow_int=True), dict(schedules))
            except (InputError, ValueError, NotImplementedError):
                return name, lambda schedule: function(jax.lax.stop_gradient(schedule))
            return name, function

        return Extras(*(tuple(starmap(made_so, terms)) for terms in (self.objectives, self.constraints)))

    def values(self, schedules: Schedules) -> Values:
        power, batch = schedules["power_mw"], _schedule_type(tuple(schedules))(**schedules)

        def applied(function: Callable) -> Array:
            return jax.vmap(lambda schedule: jnp.asarray(function(schedule), power.dtype).ravel())(batch)

        columns = [jnp.zeros((len(power), 0), power.dtype)]
        for name, function in self.objectives:
            columns.append(applied(function))
            if columns[-1].shape[1] != 1:
                raise InputError(f"the extra objective {name!r} must return one number, not {columns[-1].shape[1]}")
        return Values(jnp.concatenate(columns, 1), {name: applied(function) for name, function in self.constraints})


@cache
def _schedule_type(names: tuple[str, ...]) -> Any:
    class Schedule(namedtuple("Schedule", names)):  # type: ignore[misc]
        """Its arrays are attributes, and also items."""

        def __getitem__(self, name: Any) -> Any:
            return getattr(self, name) if isinstance(name, str) else self.__getattr__(repr(name))

        def __getattr__(self, name: str) -> Any:
            raise AttributeError(f"a schedule of this case has {', '.join(names)}, but no {name}")

    return Schedule
