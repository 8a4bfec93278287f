"""A batch of schedules as a longer batch of single periods, so that the code for one period serves a whole day."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers


class PeriodLanes(NamedTuple):
    """The lanes of the first period come first. An array with one lane stands for all, and stays so where it can."""

    periods: int
    schedules: int

    @property
    def period(self) -> Array:
        """Of each lane."""
        if self.periods == 1:
            return jnp.zeros(1, np.int32)
        return jnp.repeat(jnp.arange(self.periods, dtype=np.int32), self.schedules)

    def joined(self, values: Numbers) -> Array:
        """[..., periods, schedules] as [..., lanes]. Either axis may have one entry for all."""
        *shape, periods, schedules = values.shape
        if self.periods == 1 or periods == schedules == 1:
            return jnp.asarray(values)[..., 0, :]
        return jnp.broadcast_to(values, (*shape, *self)).reshape(*shape, self.periods * self.schedules)

    def parted(self, values: Numbers) -> Array:
        """The inverse of `joined`."""
        return jnp.reshape(values, (*values.shape[:-1], *((1, 1) if values.shape[-1] == 1 else self)))

    def in_each(self, values: Numbers) -> Array:
        """[..., schedules], the same in every period, as [..., lanes]."""
        return self.joined(values[..., None, :])

    def of(self, values: Numbers) -> Array:
        """[periods, ..., schedules] as [..., lanes]."""
        return self.joined(jnp.moveaxis(values, 0, -2))

    def of_flat(self, values: Numbers) -> Array:
        """[periods * n, schedules] as [n, lanes]."""
        return self.of(values.reshape(self.periods, -1, values.shape[-1]))

    def by_period(self, values: Numbers) -> Array:
        """The inverse of `of`."""
        return jnp.moveaxis(self.parted(values), -2, 0)

    def flat(self, values: Numbers) -> Array:
        """The inverse of `of_flat`."""
        return self.by_period(values).reshape(-1, self.schedules)
