"""Types for arrays that are NumPy's on the host and JAX's in a program. Importing them starts no JAX."""

from typing import TYPE_CHECKING, TypeAlias, TypeVar, Union

import numpy as np

if TYPE_CHECKING:
    import jax

Numbers: TypeAlias = Union[np.ndarray, "jax.Array"]


Alike = TypeVar("Alike", bound=Numbers)  # for a function that gives the kind of array that it is given, by its `xp`
Index: TypeAlias = "Numbers | int | slice | tuple[Numbers | int | slice | None, ...]"
