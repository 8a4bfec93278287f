"""Compiles an algorithm for a batch of runs, sharded over devices.

A batch is [shards, width] runs. A device takes one shard, and `vmap`s over its width. Where there are fewer devices
than shards, as on a cluster's worker, they take them in turns.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdispatch.algorithms.base import Algorithm
from jaxdispatch.arrays import cast
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.runs.devices import compiler_options

_SHARED, _SPLIT = PartitionSpec(), PartitionSpec("shards")


class Lanes(NamedTuple):
    """What differs from run to run; each leaf is [shards, width]."""

    seed: Any
    run: Any
    demand_scale: Any
    params: dict[str, Any]

    def key(self, step: Array | int) -> Array:
        return jax.random.fold_in(jax.random.fold_in(jax.random.key(self.seed, impl="threefry2x32"), self.run), step)


def _start(algorithm: Algorithm, problem: FleetProblem, lanes: Lanes) -> Any:
    def one(lane: Lanes) -> Any:
        return algorithm.init(lane.key(0), replace(problem, demand_scale=lane.demand_scale), lane.params)

    return jax.vmap(one)(lanes)


def _advance(algorithm: Algorithm, shared: tuple[FleetProblem, Array], lanes: Lanes, state: Any) -> tuple[Any, Array]:
    """Take the steps from `span[0]` to `span[1]`, which are traced, so that every segment is the same program."""
    problem, span = shared

    def one(step: Array, lane: Lanes, state: Any) -> Any:
        return algorithm.step(lane.key(step + 1), replace(problem, demand_scale=lane.demand_scale), lane.params, state)

    state = lax.fori_loop(span[0], span[1], lambda step, state: jax.vmap(partial(one, step))(lanes, state), state)
    feasible = jnp.where(state.members.feasible[..., None], state.members.objectives, jnp.inf)
    return state, feasible.reshape(len(feasible), -1, feasible.shape[-1]).min(1)


def _finish(algorithm: Algorithm, problem: FleetProblem, lanes: Lanes, state: Any) -> dict[str, Array]:
    """Repair and score the final members once more, exactly and in float64."""

    def one(lane: Lanes, state: Any) -> dict[str, Array]:
        own = replace(problem, demand_scale=lane.demand_scale)
        final = own.evaluate(lane.key(0), cast(algorithm.result(state).genes, jnp.float64))
        return {"objectives": final.objectives, "violation": final.violations.sum(-1), **own.schedules(final.genes)}

    return jax.vmap(one)(lanes, state)


class _Shapes(NamedTuple):
    """The structure and shapes of a pytree, as a cache key."""

    structure: Any
    leaves: tuple

    @classmethod
    def of(cls, tree: Any) -> "_Shapes":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in leaves))

    def tree(self) -> Any:
        return self.structure.unflatten(self.leaves)


def _sharded(function: Callable, algorithm: Algorithm, mesh: Mesh, **jit_options: Any) -> Any:
    """The program for `function(algorithm, shared, *batch)`, with each array of the batch split by shard."""

    def on_device(shared: Any, batch: tuple) -> Any:
        return jax.tree.map(lambda x: x[None], function(algorithm, shared, *jax.tree.map(lambda x: x[0], batch)))

    def program(shared: Any, *batch: Any) -> Any:
        # No run speaks to another, so there is no replication to check.
        split = jax.shard_map(on_device, mesh=mesh, in_specs=(_SHARED, _SPLIT), out_specs=_SPLIT, check_vma=False)
        return split(shared, batch)

    program.__name__ = function.__name__  # for profiles and logs
    return jax.jit(program, out_shardings=NamedSharding(mesh, _SPLIT), **jit_options)


@lru_cache(maxsize=16)
def _compile(algorithm: Algorithm, mesh: Mesh, double: bool, shapes: _Shapes) -> tuple[Any, Any, Any, Any]:
    """The three programs and the state's shapes. Each compiles in a thread while the next is traced."""
    problem, exact, span, lanes, exact_lanes = shapes.tree()
    device, split = mesh.devices.flat[0], NamedSharding(mesh, _SPLIT)
    hot, once = compiler_options(device, hot=True), compiler_options(device, hot=False)
    with ThreadPoolExecutor(3) as pool:
        with jax.enable_x64(double):
            traced = _sharded(_start, algorithm, mesh).trace(problem, lanes)
            start = pool.submit(traced.lower().compile, once)
            state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=split), traced.out_info)
            lowered = _sharded(_advance, algorithm, mesh, donate_argnums=2).lower((problem, span), lanes, state)
            advance = pool.submit(lowered.compile, hot)
        with jax.enable_x64(True):
            finish = pool.submit(_sharded(_finish, algorithm, mesh).lower(exact, exact_lanes, state).compile, once)
        return start.result(), advance.result(), finish.result(), state


class Engine:
    """One chunk's runs on their devices. A state is a list, with one entry for each turn.

    The JAX settings that it needs are scoped to each call.
    """

    def __init__(
        self, algorithm: Algorithm, problem: FleetProblem, lanes: Lanes, devices: Sequence[Any], precision: str
    ) -> None:
        shards = len(lanes.run)
        self.devices = max(n for n in range(1, len(devices) + 1) if shards % n == 0)
        self._double = precision == "float64"
        mesh = Mesh(np.array(devices[: self.devices]), ("shards",))
        self._shared, self._split = NamedSharding(mesh, _SHARED), NamedSharding(mesh, _SPLIT)
        self._problem = _put(_in_precision(problem, precision), self._shared)
        self._exact = _put(_in_precision(problem.for_final_scoring(), "float64"), self._shared)
        self._lanes = self.spread(_in_precision(lanes, precision))
        self._exact_lanes = self.spread(_in_precision(lanes._replace(params={}), "float64"))
        shapes = _Shapes.of((self._problem, self._exact, self._span(0, 0), self._lanes[0], self._exact_lanes[0]))
        began = time.perf_counter()
        self._start, self._advance, self._finish, state = _compile(algorithm, mesh, self._double, shapes)
        self.compile_seconds = time.perf_counter() - began
        self.state_shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((shards, *x.shape[1:]), x.dtype), state)

    def spread(self, tree: Any) -> list:
        """Host arrays [shards, width, ...] on the devices, turn by turn. `gathered` undoes it."""
        firsts = range(0, len(jax.tree.leaves(tree)[0]), self.devices)
        turns = [jax.tree.map(itemgetter(slice(first, first + self.devices)), tree) for first in firsts]
        return _put(turns, self._split)

    def start(self) -> list:
        with jax.enable_x64(self._double):
            return [self._start(self._problem, lanes) for lanes in self._lanes]

    def advance(self, state: list, first: int, last: int) -> tuple[list, np.ndarray]:
        """The state after step `last`, and each run's lowest feasible objectives [runs, objectives].

        The given state is used up.
        """
        with jax.enable_x64(self._double):
            turns = list(map(partial(self._advance, (self._problem, self._span(first, last))), self._lanes, state))
        return [own for own, _ in turns], by_run([lowest for _, lowest in turns]).astype(float)

    def finish(self, state: list) -> dict[str, np.ndarray]:
        with jax.enable_x64(True):
            return by_run(list(map(partial(self._finish, self._exact), self._exact_lanes, state)))

    def _span(self, first: int, last: int) -> Array:
        return _put(np.array([first, last], np.int32), self._shared)


def _in_precision(tree: Any, precision: str) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, precision if np.issubdtype(x.dtype, np.floating) else None), tree)


def _put(tree: Any, sharding: NamedSharding) -> Any:
    with jax.enable_x64(True):
        return jax.device_put(tree, sharding)


def gathered(turns: list) -> Any:
    """The turns' arrays as [shards, width, ...] on the host."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *turns)


def by_run(turns: list) -> Any:
    """The turns' arrays as [runs, ...] on the host."""
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), gathered(turns))
