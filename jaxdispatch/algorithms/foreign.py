"""A user's own algorithm, held to the interface. Its state may be any pytree; the engine sees plain arrays."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdispatch.algorithms.base import Footprint, Params
from jaxdispatch.errors import InputError, InputWarning
from jaxdispatch.operators.population import Genes, Population, scored
from jaxdispatch.problems.base import STATIC, Problem
from jaxdispatch.user_code import Code, blamed

_STATE = "a pytree of arrays (a dataclass needs jax.tree_util.register_dataclass)"
_EXPECTED = {
    "init": f"init(key, problem, params) must work under jit and vmap, and return {_STATE}",
    "step": "step(key, problem, params, state) must work under jit and vmap, and return a state like that of init",
    "result": "result(state) must return what problem.evaluate does, with genes, objectives, violations and feasible",
    "evaluations": "evaluations(problem) must return two whole numbers: those of init, and those of a step (above 0)",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Held:
    """A state as arrays that a checkpoint can store."""

    arrays: list[Array]
    structure: jax.tree_util.PyTreeDef = field(metadata=STATIC)
    dtypes: tuple = field(metadata=STATIC)

    @classmethod
    def of(cls, leaves: list[Array], structure: jax.tree_util.PyTreeDef) -> "_Held":
        def stored(leaf: Array) -> Array:
            if _is_key(leaf.dtype):
                return jax.random.key_data(leaf)
            return leaf.astype(leaf.dtype if leaf.dtype.kind in "biufc" else jnp.float32)

        return cls([stored(leaf) for leaf in leaves], structure, tuple(leaf.dtype for leaf in leaves))

    def state(self) -> object:
        def restored(array: Array, dtype: DTypeLike) -> Array:
            if _is_key(dtype):
                return jax.random.wrap_key_data(array, impl=jax.random.key_impl(jnp.zeros((), dtype)))
            return array.astype(dtype)

        return jax.tree.unflatten(self.structure, map(restored, self.arrays, self.dtypes))


def _is_key(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def _typed(key: Array) -> Array:
    return jax.random.wrap_key_data(key, impl="threefry2x32")


@dataclass(frozen=True)
class Foreign:
    code: Code

    def evaluations(self, problem: Problem) -> tuple[int, int]:
        counts = self._call("evaluations", problem)
        pair = list(counts) if isinstance(counts, tuple | list) else []
        if len(pair) != 2 or not all(isinstance(n, Integral) for n in pair) or pair[0] < 0 or pair[1] < 1:
            raise self._broken("evaluations", f"returned {counts!r}")
        return int(pair[0]), int(pair[1])

    def init(self, key: Array, problem: Problem, params: Params) -> _Held:
        state = self._call("init", _typed(key), problem, params)
        leaves, structure = self._arrays("init", state)
        if any(leaf.weak_type for leaf in leaves):  # a Python number takes the dtype that a step gives it
            later = jax.eval_shape(lambda: self._stepped(key, problem, params, leaves, structure))
            leaves = [old.astype(new.dtype) if old.weak_type else old for old, new in zip(leaves, later, strict=True)]
        return _Held.of(leaves, structure)

    def step(self, key: Array, problem: Problem, params: Params, held: _Held) -> _Held:
        before = jax.tree.leaves(held.state())
        after = self._stepped(key, problem, params, before, held.structure)
        for (path, old), new in zip(jax.tree.leaves_with_path(held.state()), after, strict=True):
            if old.shape != new.shape or (old.dtype != new.dtype and not new.weak_type):
                change = f"from {old.dtype}{list(old.shape)} to {new.dtype}{list(new.shape)}"
                raise self._broken("step", f"changed state{jax.tree_util.keystr(path)} {change}")
        same = [
            new if old.dtype == new.dtype else new.astype(old.dtype) for old, new in zip(before, after, strict=True)
        ]
        return _Held.of(same, held.structure)

    def result(self, held: _Held) -> Population:
        found = self._call("result", held.state())
        with blamed(f"{self.code.name}.result", _EXPECTED["result"]):
            genes = Genes(found.genes.real, found.genes.bits)
            members = scored(genes, found.objectives, found.violations)
        shapes = [leaf.shape for leaf in jax.tree.leaves(members)]
        if {len(shape) for shape in shapes} != {2} or len({shape[0] for shape in shapes}) > 1 or not shapes[0][0]:
            raise self._broken("result", f"returned arrays of the shapes {shapes}, not each [members, n]")
        return members

    def footprint(self, problem: Problem, params: Params) -> Footprint:
        """It traces every method, so a broken one is found here, before anything is written."""

        def whole(key: Array, problem: Problem, params: Params) -> tuple[_Held, Population, Population]:
            held = self.step(key, problem, params, self.init(key, problem, params))
            return held, self.result(held), problem.evaluate(key, problem.sample(key, 1))

        key = np.zeros(2, np.uint32)
        traced = jax.jit(whole).trace(key, problem, params)
        _, members, sample = traced.out_info
        widths = [[x.shape[1] for x in jax.tree.leaves((one.genes, one.objectives))] for one in (members, sample)]
        if widths[0] != widths[1]:
            raise self._broken("result", f"returned genes and objectives of the widths {widths[0]}, not {widths[1]}")
        self._warn_of_unread(traced.jaxpr.jaxpr, params)
        children = min(self.evaluations(problem)[1], 10 * len(members.objectives))
        return Footprint(len(members.objectives), children)

    def _warn_of_unread(self, jaxpr: Any, params: Params) -> None:
        read = {id(value) for equation in jaxpr.eqns for value in equation.invars} | set(map(id, jaxpr.outvars))
        inputs = jaxpr.invars[len(jaxpr.invars) - len(jax.tree.leaves(params)) :]
        for name, values in jax.tree.unflatten(jax.tree.structure(params), map(id, inputs)).items():
            if read.isdisjoint(jax.tree.leaves(values)):
                warnings.warn(f"{self.code.name} never reads the setting {name!r}", InputWarning, stacklevel=2)

    def _stepped(
        self, key: Array, problem: Problem, params: Params, leaves: list, structure: jax.tree_util.PyTreeDef
    ) -> list[Array]:
        state = self._call("step", _typed(key), problem, params, jax.tree.unflatten(structure, leaves))
        after, new_structure = self._arrays("step", state)
        if new_structure != structure:
            raise self._broken("step", f"returned {str(new_structure)[:200]}, but init gave {str(structure)[:200]}")
        return after

    def _arrays(self, method: str, state: object) -> tuple[list[Array], jax.tree_util.PyTreeDef]:
        for path, leaf in jax.tree.leaves_with_path(state):
            if not isinstance(leaf, Array | np.ndarray | np.generic | int | float):
                raise self._broken(method, f"returned a {type(leaf).__name__} as state{jax.tree_util.keystr(path)}")
        leaves, structure = jax.tree.flatten(state)
        if not leaves:
            raise self._broken(method, f"returned {state!r}")
        return [jnp.asarray(leaf) for leaf in leaves], structure

    def _call(self, method: str, *arguments: Any) -> Any:
        function: Callable = getattr(self.code.thing, method)
        given = f" Its params are the settings: {', '.join(arguments[2]) or 'none'}." if len(arguments) > 2 else ""
        with blamed(f"{self.code.name}.{method}", f"{_EXPECTED[method]}.{given}"):
            return function(*arguments)

    def _broken(self, method: str, fault: str) -> InputError:
        return InputError(f"{self.code.name}.{method} {fault}. {_EXPECTED[method]}")


def check_interface(code: Code) -> None:
    if isinstance(code.thing, type):
        raise InputError(f"{code.name} is a class: give an object of it, as in {code.name}()")
    for method, expected in _EXPECTED.items():
        if not callable(getattr(code.thing, method, None)):
            raise InputError(f"the algorithm {code.name} has no method '{method}': {expected}")
